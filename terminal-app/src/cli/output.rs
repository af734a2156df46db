//! What commands print: text for people, or one JSON object per line.

use fenpos_input::printable;
use fenpos_issuer::Table;
use fenpos_messages::Status;
use fenpos_station::{
    Transaction,
    failure::{Failure, Result},
    receipt::yuan,
};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use serde_json::{Map, Value, json};
use std::{
    io::{self, IsTerminal, Write},
    sync::OnceLock,
};
use unicode_width::UnicodeWidthStr;

static FAILURE: OnceLock<io::Error> = OnceLock::new();

/// It never fails or panics: a payment must not stop because its output has nowhere to go.
pub(super) fn print(text: &str) {
    note_failure(writeln!(io::stdout(), "{text}"));
}

fn note_failure(result: io::Result<()>) {
    if let Err(error) = result {
        FAILURE.set(error).ok();
    }
}

pub(super) fn tell(text: &str) {
    writeln!(io::stderr(), "{text}").ok();
}

/// Says so if output was lost. A transaction's own exit code must still tell what became of the
/// money, so the code stays as it is.
pub(super) fn finish(code: u8) -> u8 {
    if let Some(error) = FAILURE
        .get()
        .filter(|error| error.kind() != io::ErrorKind::BrokenPipe)
    {
        tell(&format!("fenpos: the output is incomplete: {error}"));
    }
    code
}

pub(super) fn exit_code(status: Status) -> u8 {
    match status {
        Status::Approved => 0,
        settled if settled.is_settled() => 3,
        _ => 4,
    }
}

/// A bar on a terminal, and elsewhere a line at each tenth.
pub(super) struct Progress {
    bar: ProgressBar,
    what: &'static str,
    tenths: u64,
}

impl Progress {
    pub(super) fn new(what: &'static str, total: u64) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}, {eta} left");
        let bar = ProgressBar::new(total)
            .with_message(what)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        Self {
            bar,
            what,
            tenths: 0,
        }
    }

    /// For work that tells its own total, and is shown only once it does.
    pub(super) fn following(what: &'static str) -> impl FnMut(u64, u64) {
        let mut shown = None;
        move |done, total| {
            shown
                .get_or_insert_with(|| Self::new(what, total))
                .set(done)
        }
    }

    pub(super) fn set(&mut self, done: u64) {
        self.bar.set_position(done);
        let total = self.bar.length().unwrap_or(0).max(1);
        let tenths = done.saturating_mul(10) / total;
        if tenths > std::mem::replace(&mut self.tenths, tenths) && !io::stderr().is_terminal() {
            tell(&format!("{}: {done}/{total}", self.what));
        }
    }

    pub(super) fn suspend(&self, work: impl FnOnce()) {
        self.bar.suspend(work);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// A value as people read it. Whatever is named `…_fen` is shown in yuan.
pub(super) fn shown(name: &str, value: &Value) -> String {
    match (value, value.as_i64().filter(|_| name.ends_with("_fen"))) {
        (_, Some(fen)) => yuan(fen),
        (Value::Null, _) => String::new(),
        (Value::String(text), _) => printable(text),
        (other, _) => other.to_string(),
    }
}

pub(super) fn label(name: &str) -> &str {
    name.trim_end_matches("_fen")
}

/// One line for each field that has a value.
pub(super) fn listed(fields: &Map<String, Value>, indent: &str) -> Vec<String> {
    let present = fields.iter().filter(|(_, value)| !value.is_null());
    present
        .map(|(name, value)| format!("{indent}{:<20} {}", label(name), shown(name, value)))
        .collect()
}

/// The header, then each row.
fn cells(table: &Table) -> impl Iterator<Item = Vec<String>> {
    let header = table
        .columns
        .iter()
        .map(|name| label(name).to_owned())
        .collect();
    let row = |row: &Vec<Value>| {
        table
            .columns
            .iter()
            .zip(row)
            .map(|(name, value)| shown(name, value))
            .collect()
    };
    std::iter::once(header).chain(table.rows.iter().map(row))
}

pub(super) fn aligned(table: &Table) -> Vec<String> {
    let mut widths = vec![0; table.columns.len()];
    cells(table).for_each(|row| {
        widths
            .iter_mut()
            .zip(row)
            .for_each(|(width, cell)| *width = cell.width().max(*width))
    });
    let line = |row: Vec<String>| {
        let padded = row
            .iter()
            .zip(&widths)
            .zip(&table.columns)
            .map(|((cell, width), name)| {
                let gap = " ".repeat(width - cell.width());
                if name.ends_with("_fen") {
                    format!("{gap}{cell}")
                } else {
                    format!("{cell}{gap}")
                }
            });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    cells(table).map(line).collect()
}

pub(super) fn csv(rows: impl IntoIterator<Item = Vec<String>>) -> Result<()> {
    match fenpos_input::write_csv(io::stdout().lock(), rows) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
}

impl Output {
    pub(super) fn emit(self, value: &impl Serialize, text: impl FnOnce() -> String) {
        print(&if self.json {
            serde_json::to_string(value).unwrap_or_default()
        } else {
            text()
        });
    }

    /// Words that a program has no use for.
    pub(super) fn say(self, text: &str) {
        if !self.json {
            print(text);
        }
    }

    pub(super) fn transaction(self, transaction: &Transaction) {
        self.emit(transaction, || {
            let facts = [
                ("id", Some(&transaction.id)),
                ("card", transaction.card.as_ref()),
                ("TAC", transaction.tac.as_ref()),
            ];
            let facts: Vec<String> = facts
                .iter()
                .filter_map(|(name, value)| Some(format!("{name} {}", (*value)?)))
                .collect();
            let advice = transaction.reason.zip(transaction.message.as_ref());
            let advice =
                advice.map(|(reason, message)| format!("\n  {reason}: {}", printable(message)));
            format!(
                "{transaction}\n  {}{}",
                facts.join(", "),
                advice.unwrap_or_default()
            )
        });
    }

    pub(super) fn table(self, table: &Table, as_csv: bool) -> Result<()> {
        self.pages([Ok(table.clone())], as_csv)
    }

    /// Prints one table, holding only a page of it at a time.
    pub(super) fn pages(
        self,
        pages: impl IntoIterator<Item = Result<Table>>,
        as_csv: bool,
    ) -> Result<()> {
        let mut failure = None;
        let pages = pages.into_iter().take_while(|_| FAILURE.get().is_none());
        let pages = pages.map_while(|page| page.map_err(|error| failure = Some(error)).ok());
        // Every page has the header, and only the first prints it.
        let header_rows = |number: usize| usize::from(number > 0);
        if self.json {
            for page in pages {
                for row in page.rows {
                    let object: Map<_, _> = page.columns.iter().cloned().zip(row).collect();
                    self.emit(&object, String::new);
                }
            }
        } else if as_csv {
            let rows = |(number, page): (usize, Table)| {
                Vec::from_iter(cells(&page).skip(header_rows(number)))
            };
            csv(pages.enumerate().flat_map(rows))?;
        } else {
            let mut is_empty = true;
            for (number, page) in pages.filter(|page| !page.rows.is_empty()).enumerate() {
                is_empty = false;
                aligned(&page)
                    .iter()
                    .skip(header_rows(number))
                    .for_each(|line| print(line));
            }
            if is_empty && failure.is_none() {
                print("There are none.");
            }
        }
        failure.map_or(Ok(()), Err)
    }

    pub(super) fn error(self, failure: &Failure) {
        let lines: Vec<String> = failure.to_string().lines().map(printable).collect();
        tell(&format!("fenpos: {}", lines.join("\n")));
        if self.json {
            self.error_object(failure);
        }
    }

    pub(super) fn error_object(self, failure: &Failure) {
        let problem = json!({
            "error": true,
            "reason": failure.reason,
            "message": failure.to_string(),
            "tries_left": failure.tries_left,
        });
        self.emit(&problem, String::new);
    }
}
