//! PostgreSQL, where any number of hosts work side by side under advisory locks.
//!
//! Nothing here outlives a transaction: no setting, lock or named statement. So it also works
//! through a pooler that gives each transaction another server connection.

mod address;
mod encoding;
mod tls;

pub(super) use address::Address;

use super::sql::{Access, Engine, Row, SCANNED_AT_ONCE, Scanner, Sql, Value};
use crate::error::{StoreError, Stored};
use postgres::{
    Client,
    types::{ToSql, Type},
};
use std::io::Write;

/// Every writer shares this lock, and one that must be alone takes it whole.
const WRITERS_LOCK: i64 = -3;

/// A host that hangs must not keep its cards locked, and a receipt must mean that it is on disk.
/// Under READ COMMITTED, what is read after a lock includes all that its last holder wrote.
const BEGIN_WRITING: &str = "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE;
    SET LOCAL idle_in_transaction_session_timeout = '60s'; SET LOCAL jit = off;
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";

pub(super) struct Postgres(Client);

impl Postgres {
    pub(super) fn open(address: &Address) -> Stored<Self> {
        address.connect().map(Self)
    }
}

impl Sql for Postgres {
    fn batch(&mut self, statements: &str) -> Stored<()> {
        Ok(self.0.batch_execute(statements)?)
    }

    fn begin(&mut self, access: Access) -> Stored<()> {
        self.batch(&match access {
            Access::Read => {
                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off".into()
            }
            // A batch names a thousand keys, which the planner would sooner find by reading a table.
            Access::Write => format!(
                "{BEGIN_WRITING}; SET LOCAL enable_seqscan = off;
                SELECT pg_advisory_xact_lock_shared({WRITERS_LOCK})"
            ),
            Access::WriteAlone => {
                format!("{BEGIN_WRITING}; SELECT pg_advisory_xact_lock({WRITERS_LOCK})")
            }
            Access::Upkeep => BEGIN_WRITING.into(),
        })
    }

    fn query(&mut self, statement: &str, parameters: &[Value]) -> Stored<Vec<Row>> {
        let parameters: Vec<(&(dyn ToSql + Sync), Type)> = parameters
            .iter()
            .map(|value| (value as _, encoding::type_of(value)))
            .collect();
        let rows = self.0.query_typed(statement, &parameters)?;
        rows.iter().map(encoding::read_row).collect()
    }

    fn scan(&mut self, statement: &str, each: Scanner<'_>) -> Stored<()> {
        self.batch(&format!(
            "SET LOCAL cursor_tuple_fraction = 1; DECLARE scan NO SCROLL CURSOR FOR {statement}"
        ))?;
        loop {
            let part = self.query(&format!("FETCH {SCANNED_AT_ONCE} FROM scan"), &[])?;
            if part.is_empty() {
                return self.batch("CLOSE scan");
            }
            each(self, part)?;
        }
    }

    fn append(&mut self, table: &str, rows: &[Row]) -> Stored<()> {
        if let [row] = rows {
            // One round trip, where COPY takes three.
            let places: Vec<String> = (1..=row.len()).map(|place| format!("${place}")).collect();
            let statement = format!("INSERT INTO {table} VALUES ({})", places.join(", "));
            return self.execute(&statement, row);
        }
        if !rows.is_empty() {
            let statement = format!("COPY {table} FROM STDIN (FORMAT binary)");
            let mut copy = self.0.copy_in(&statement)?;
            copy.write_all(&encoding::copy_data(rows))
                .map_err(|error| StoreError(error.to_string()))?;
            copy.finish()?;
        }
        Ok(())
    }

    fn upsert(&mut self, table: &str, rows: &[Row], on_conflict: &str) -> Stored<()> {
        let Some(first) = rows.first() else {
            return Ok(());
        };
        let column = |index: usize| {
            rows.iter()
                .filter_map(|row| row.get(index))
                .cloned()
                .collect()
        };
        let columns: Row = (0..first.len()).map(column).map(Value::List).collect();
        let places: Vec<String> = (1..=first.len()).map(|place| format!("${place}")).collect();
        let statement = format!(
            "INSERT INTO {table} SELECT * FROM unnest({}) {on_conflict}",
            places.join(", ")
        );
        self.execute(&statement, &columns)
    }

    fn lock(&mut self, keys: &[i64]) -> Stored<()> {
        if keys.is_empty() {
            return Ok(());
        }
        let statement = "SELECT count(pg_advisory_xact_lock(key)) FROM unnest($1) AS key";
        self.execute(statement, &[Value::integers(keys.iter().copied())])
    }

    fn engine(&self) -> Engine {
        Engine::Postgres
    }
}
