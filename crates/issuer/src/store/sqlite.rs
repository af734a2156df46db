//! SQLite, where one writer at a time makes locks needless.

use super::{
    schema,
    sql::{Dialect, Rows, Shape, Sql, Value},
};
use crate::error::StoreError;
use rusqlite::{
    CachedStatement, Connection,
    types::{Assign, ValueRef},
};
use std::{path::Path, time::Duration};

const DIALECT: Dialect = Dialect {
    name_type: "TEXT",
    keyed: "WITHOUT ROWID",
    tables: "SELECT name FROM sqlite_schema WHERE type = 'table'",
};

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self(error.to_string())
    }
}

impl rusqlite::ToSql for Value {
    fn to_sql(&self, parameter: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => parameter.assign_null(),
            Self::Integer(integer) => integer.to_sql(parameter),
            Self::Text(text) => text.to_sql(parameter),
        }
    }
}

pub(super) fn open(path: Option<&Path>) -> Result<Box<dyn Sql>, StoreError> {
    if let Some(path) = path.filter(|path| !path.exists()) {
        // Another process may make it first, and any other failure shows again just below.
        fenpos_input::create_private(path, &[]).ok();
    }
    let mut connection = path.map_or_else(Connection::open_in_memory, Connection::open)?;
    connection.busy_timeout(Duration::from_secs(30))?;
    connection.set_prepared_statement_cache_capacity(64);
    schema::version(&mut connection)?;
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;",
    )?;
    Ok(Box::new(connection))
}

fn collect(
    statement: &mut CachedStatement<'_>,
    parameters: impl rusqlite::Params,
    found: &mut Rows,
) -> Result<(), StoreError> {
    let width = statement.column_count();
    let mut rows = statement.query(parameters)?;
    while let Some(row) = rows.next()? {
        let value = |column: usize| match row.get_ref(column)? {
            ValueRef::Integer(integer) => Ok(Value::Integer(integer)),
            ValueRef::Null => Ok(Value::Null),
            _ => row.get(column).map(Value::Text),
        };
        found.push((0..width).map(value).collect::<Result<_, _>>()?);
    }
    Ok(())
}

impl Sql for Connection {
    fn batch(&mut self, statements: &str) -> Result<(), StoreError> {
        Ok(self.execute_batch(statements)?)
    }

    fn begin(&mut self, writes: bool) -> Result<(), StoreError> {
        self.batch(if writes { "BEGIN IMMEDIATE" } else { "BEGIN" })
    }

    fn query(&mut self, statement: &str, parameters: &[Value]) -> Result<Rows, StoreError> {
        let mut found = Rows::new();
        collect(
            &mut self.prepare_cached(&statement.replace('$', "?"))?,
            rusqlite::params_from_iter(parameters),
            &mut found,
        )?;
        Ok(found)
    }

    fn write(&mut self, shape: &Shape, rows: &Rows, all_new: bool) -> Result<(), StoreError> {
        let places = vec!["?"; shape.columns.len()].join(", ");
        let mut statement = self.prepare_cached(&format!(
            "INSERT INTO {} VALUES ({places}) {}",
            shape.table,
            shape.on_conflict(all_new)
        ))?;
        Ok(rows
            .iter()
            .try_for_each(|row| statement.execute(rusqlite::params_from_iter(row)).map(drop))?)
    }

    fn records_in(&mut self, columns: &str, slots: &[(String, i64)]) -> Result<Rows, StoreError> {
        let mut statement = self.prepare_cached(&format!(
            "SELECT {columns} FROM records WHERE card = ? AND slot = ?"
        ))?;
        let mut found = Rows::new();
        slots
            .iter()
            .try_for_each(|(card, slot)| collect(&mut statement, (card, slot), &mut found))?;
        Ok(found)
    }

    fn lock(&mut self, _: &[i64]) -> Result<(), StoreError> {
        Ok(())
    }

    fn dialect(&self) -> &'static Dialect {
        &DIALECT
    }
}
