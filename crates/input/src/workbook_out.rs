//! A table as an .xlsx workbook, in which amounts can be added up and serials keep their digits.

use crate::{printable, yuan};
use rust_xlsxwriter::{Format, Workbook, XlsxError};
use std::io;

pub enum Cell {
    /// Never a number or a formula, whatever it looks like.
    Text(String),
    Count(i64),
    Fen(i64),
}

impl Cell {
    /// As it is written in CSV.
    pub fn into_text(self) -> String {
        match self {
            Self::Text(text) => text,
            Self::Count(count) => count.to_string(),
            Self::Fen(fen) => yuan(fen),
        }
    }
}

pub fn write_workbook(
    header: &[&str],
    rows: impl IntoIterator<Item = Vec<Cell>>,
) -> io::Result<Vec<u8>> {
    workbook(header, rows).map_err(|error| match error {
        XlsxError::RowColumnLimitError => {
            io::Error::other("a sheet holds at most 1,048,576 rows; ask for CSV")
        }
        other => io::Error::other(other),
    })
}

fn workbook(
    header: &[&str],
    rows: impl IntoIterator<Item = Vec<Cell>>,
) -> Result<Vec<u8>, XlsxError> {
    let bold = Format::new().set_bold();
    // A serial that is edited in a cell of text stays text.
    let [text, money] = ["@", "0.00"].map(|format| Format::new().set_num_format(format));
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    sheet.write_row_with_format(0, 0, header.iter().copied(), &bold)?;
    for (row, cells) in (1..).zip(rows) {
        for (column, cell) in (0..).zip(cells) {
            match cell {
                Cell::Text(words) => {
                    sheet.write_string_with_format(row, column, printable(&words), &text)
                }
                Cell::Count(count) => sheet.write_number(row, column, count as f64),
                Cell::Fen(fen) => {
                    sheet.write_number_with_format(row, column, fen as f64 / 100.0, &money)
                }
            }?;
        }
    }
    sheet.set_freeze_panes(1, 0)?.autofit();
    workbook.save_to_buffer()
}
