//! Running one statement, with the journal's own errors.

use crate::stored::decode;
use fenpos_terminal::{JournalError, Transaction};
use rusqlite::{Connection, OptionalExtension, Params, types::FromSql};

pub(crate) fn storage(error: impl std::fmt::Display) -> JournalError {
    JournalError::Storage(error.to_string())
}

/// Returns how many rows it changed.
pub(crate) fn execute(
    connection: &Connection,
    sql: &str,
    parameters: impl Params,
) -> Result<usize, JournalError> {
    let mut statement = connection.prepare_cached(sql).map_err(storage)?;
    statement.execute(parameters).map_err(storage)
}

/// The first column of the first row.
pub(crate) fn one<T: FromSql>(
    connection: &Connection,
    sql: &str,
    parameters: impl Params,
) -> Result<Option<T>, JournalError> {
    let mut statement = connection.prepare_cached(sql).map_err(storage)?;
    statement
        .query_row(parameters, |row| row.get(0))
        .optional()
        .map_err(storage)
}

/// The first column of every row.
pub(crate) fn column<T: FromSql>(
    connection: &Connection,
    sql: &str,
    parameters: impl Params,
) -> Result<Vec<T>, JournalError> {
    let mut statement = connection.prepare_cached(sql).map_err(storage)?;
    let rows = statement
        .query_map(parameters, |row| row.get(0))
        .map_err(storage)?;
    rows.collect::<Result<_, _>>().map_err(storage)
}

/// For a statement that selects `body`.
pub(crate) fn transactions(
    connection: &Connection,
    sql: &str,
    parameters: impl Params,
) -> Result<Vec<Transaction>, JournalError> {
    let bodies: Vec<String> = column(connection, sql, parameters)?;
    bodies.iter().map(|body| decode(body)).collect()
}
