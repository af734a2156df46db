//! SQLite, where one writer at a time makes locks needless.

use super::{
    schema,
    sql::{Access, Engine, Row, SCANNED_AT_ONCE, Scanner, Sql, Value},
};
use crate::error::{StoreError, Stored};
use rusqlite::{
    Connection, params_from_iter,
    types::{Assign, ValueRef},
};
use std::{borrow::Borrow, path::Path, time::Duration};

/// It owns its connection, except while a scan lends it out.
pub(super) struct Sqlite<C = Connection>(C);

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self(error.to_string())
    }
}

fn as_json(value: &Value) -> serde_json::Value {
    match value {
        Value::Null => serde_json::Value::Null,
        Value::Integer(integer) => (*integer).into(),
        Value::Text(text) => text.as_str().into(),
        Value::List(items) => items.iter().map(as_json).collect(),
    }
}

impl rusqlite::ToSql for Value {
    fn to_sql(&self, parameter: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => parameter.assign_null(),
            Self::Integer(integer) => integer.to_sql(parameter),
            Self::Text(text) => text.to_sql(parameter),
            Self::List(_) => as_json(self).to_string().to_sql(parameter),
        }
    }
}

impl Sqlite {
    /// Without a path, it is in memory.
    pub(super) fn open(path: Option<&Path>) -> Stored<Self> {
        if let Some(path) = path.filter(|path| !path.exists()) {
            // Another process may make it first, and any other failure shows again just below.
            fenpos_input::create_private(path, &[]).ok();
        }
        let connection = path.map_or_else(Connection::open_in_memory, Connection::open)?;
        connection.busy_timeout(Duration::from_secs(30))?;
        connection.set_prepared_statement_cache_capacity(64);
        let mut sqlite = Self(connection);
        schema::version(&mut sqlite)?;
        // A batch rewrites cards all over their table. The cache keeps those pages at hand, and a
        // long log lets one checkpoint copy each of them once for several batches.
        sqlite.batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
            PRAGMA cache_size = -24000; PRAGMA wal_autocheckpoint = 8000;
            PRAGMA journal_size_limit = 67108864",
        )?;
        Ok(sqlite)
    }

    /// With no write-ahead log, so that the one file is whole as soon as it has committed.
    pub(super) fn open_for_backup(path: &Path) -> Stored<Self> {
        Ok(Self(Connection::open(path)?))
    }
}

fn read_row(row: &rusqlite::Row<'_>) -> rusqlite::Result<Row> {
    let value = |column: usize| match row.get_ref(column)? {
        ValueRef::Integer(integer) => Ok(Value::Integer(integer)),
        ValueRef::Null => Ok(Value::Null),
        _ => row.get(column).map(Value::Text),
    };
    (0..row.as_ref().column_count()).map(value).collect()
}

impl<C: Borrow<Connection>> Sql for Sqlite<C> {
    fn batch(&mut self, statements: &str) -> Stored<()> {
        Ok(self.0.borrow().execute_batch(statements)?)
    }

    fn begin(&mut self, access: Access) -> Stored<()> {
        self.batch(match access {
            Access::Read => "BEGIN",
            Access::Write | Access::WriteAlone | Access::Upkeep => "BEGIN IMMEDIATE",
        })
    }

    fn query(&mut self, statement: &str, parameters: &[Value]) -> Stored<Vec<Row>> {
        let statement = statement
            .replace("= ANY($1)", "IN (SELECT value FROM json_each($1))")
            .replace('$', "?");
        let mut statement = self.0.borrow().prepare_cached(&statement)?;
        let rows = statement.query_map(params_from_iter(parameters), read_row)?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn scan(&mut self, statement: &str, each: Scanner<'_>) -> Stored<()> {
        let connection: &Connection = self.0.borrow();
        let mut statement = connection.prepare(statement)?;
        let mut rows = statement.query_map([], read_row)?.fuse();
        loop {
            let part = rows.by_ref().take(SCANNED_AT_ONCE);
            let part: Vec<Row> = part.collect::<Result<_, _>>()?;
            if part.is_empty() {
                return Ok(());
            }
            each(&mut Sqlite(connection), part)?;
        }
    }

    fn append(&mut self, table: &str, rows: &[Row]) -> Stored<()> {
        self.upsert(table, rows, "")
    }

    fn upsert(&mut self, table: &str, rows: &[Row], on_conflict: &str) -> Stored<()> {
        let Some(first) = rows.first() else {
            return Ok(());
        };
        let places = vec!["?"; first.len()].join(", ");
        let statement = format!("INSERT INTO {table} VALUES ({places}) {on_conflict}");
        let mut statement = self.0.borrow().prepare_cached(&statement)?;
        for row in rows {
            statement.execute(params_from_iter(row))?;
        }
        Ok(())
    }

    fn lock(&mut self, _: &[i64]) -> Stored<()> {
        Ok(())
    }

    fn engine(&self) -> Engine {
        Engine::Sqlite
    }
}
