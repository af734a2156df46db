//! Input as people type and save it. Every file and amount from a user passes through here, so that
//! all of them tolerate the same things and have stated limits.

mod amount;
mod document;
mod file;
mod table;
mod text;
mod value;

pub use amount::{parse_fen, yuan};
pub use document::{parse_toml, read_toml, suggestion, typed};
pub use file::{create_private, replace_private};
pub use table::{Column, Row, read_rows, read_table, write_csv};
pub use text::{LIST_LIMIT, SETTINGS_LIMIT, decode, narrow, printable, read_log, read_text};
pub use value::{parse_date, parse_hex, parse_identifier};

/// What is wrong with an input, in words for the person who made it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InputError(pub String);

impl InputError {
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    /// Says where the fault is: a file, a line or a field.
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        Self(format!("{place}: {}", self.0))
    }
}
