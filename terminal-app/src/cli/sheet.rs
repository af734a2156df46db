//! A command's table for a spreadsheet: as CSV on standard output, or as a workbook in a file.

use super::output::{Output, label, shown};
use clap::Args;
use fenpos_input::{Cell, create_private, write_workbook};
use fenpos_issuer::Table;
use fenpos_station::failure::{Failure, Result, must_be_new};
use serde_json::{Value, json};
use std::path::PathBuf;

#[derive(Args)]
pub(super) struct SheetOptions {
    /// Print the table as CSV, for a spreadsheet
    #[arg(long, global = true)]
    pub(super) csv: bool,
    /// Write the table to a new workbook
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "csv")]
    pub(super) xlsx: Option<PathBuf>,
}

fn cell(column: &str, value: &Value) -> Cell {
    match value.as_i64() {
        Some(fen) if column.ends_with("_fen") => Cell::Fen(fen),
        Some(count) => Cell::Count(count),
        None => Cell::Text(shown(column, value)),
    }
}

impl SheetOptions {
    pub(super) fn is_wanted(&self) -> bool {
        self.csv || self.xlsx.is_some()
    }

    /// For before a command changes anything.
    pub(super) fn check(&self) -> Result<()> {
        self.xlsx.as_deref().map_or(Ok(()), must_be_new)
    }

    pub(super) fn show(
        &self,
        out: Output,
        pages: impl IntoIterator<Item = Result<Table>>,
    ) -> Result<()> {
        let Some(path) = &self.xlsx else {
            return out.pages(pages, self.csv);
        };
        let (mut columns, mut rows) = (Vec::new(), Vec::new());
        for page in pages {
            let page = page?;
            columns = page.columns;
            rows.extend(page.rows);
        }
        let header: Vec<&str> = columns.iter().map(|column| label(column)).collect();
        let cells = |row: &Vec<Value>| {
            let named = columns.iter().zip(row);
            named.map(|(column, value)| cell(column, value)).collect()
        };
        write_workbook(&header, rows.iter().map(cells))
            .and_then(|workbook| create_private(path, &workbook))
            .map_err(|error| Failure::file(path, error))?;
        let file = path.display().to_string();
        out.emit(&json!({ "file": file, "rows": rows.len() }), || {
            format!("Rows written to {file}: {}", rows.len())
        });
        Ok(())
    }
}
