//! Input as people type and save it. Every file and amount from a user passes through here, so that
//! all of them tolerate the same things and have stated limits.

mod amount;
mod cells;
mod csv_out;
mod document;
mod file;
mod header;
pub mod headings;
mod saved;
mod table;
mod text;
mod value;
#[cfg(feature = "workbooks")]
mod workbook;
#[cfg(feature = "workbooks")]
mod workbook_out;

pub use amount::{parse_fen, yuan};
pub use csv_out::write_csv;
pub use document::{parse_toml, read_toml, suggestion, typed};
pub use file::{create_private, replace_private};
pub use header::Column;
pub use saved::{decode_saved, read_log, read_text};
pub use table::{Row, read_rows, read_table};
pub use text::{LIST_LIMIT, SETTINGS_LIMIT, decode, narrow, printable};
pub use value::{parse_date, parse_hex, parse_identifier};
#[cfg(feature = "workbooks")]
pub use workbook_out::{Cell, write_workbook};

/// What is wrong with an input, in words for the person who made it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InputError(pub String);

impl InputError {
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    /// All the bad rows of a list, if it has any.
    pub fn of_lines(faults: Vec<(u64, Self)>) -> Result<(), Self> {
        let named = |(line, fault): (u64, Self)| fault.at(format_args!("line {line}")).0;
        match Vec::from_iter(faults.into_iter().map(named)).join("\n") {
            none if none.is_empty() => Ok(()),
            faults => Err(Self(faults)),
        }
    }

    /// Says where the fault is: a file, a line or a field.
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        Self(format!("{place}: {}", self.0))
    }
}
