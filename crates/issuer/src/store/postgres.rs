//! PostgreSQL, where any number of hosts work side by side under advisory locks.

use super::sql::{Dialect, Rows, Shape, Sql, Value};
use crate::error::StoreError;
use postgres::{
    Client, Config, NoTls, Statement,
    types::{ToSql, Type},
};
use std::{collections::HashMap, error::Error, time::Duration};

pub(super) const CONNECTIONS: usize = 8;

const DIALECT: Dialect = Dialect {
    name_type: "TEXT COLLATE \"C\"",
    keyed: "",
    tables: "SELECT CAST(tablename AS TEXT) FROM pg_tables WHERE schemaname = current_schema()",
};

impl From<postgres::Error> for StoreError {
    fn from(error: postgres::Error) -> Self {
        Self(
            error
                .source()
                .map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}")),
        )
    }
}

struct Connection {
    client: Client,
    statements: HashMap<String, Statement>,
}

/// The error never quotes the URL, which may hold a password.
pub(super) fn configure(url: &str) -> Result<Config, StoreError> {
    let mut config: Config = url
        .parse()
        .map_err(|_| StoreError("its URL is not like postgres://USER@HOST:PORT/DATABASE".into()))?;
    config
        .connect_timeout(Duration::from_secs(5))
        .tcp_user_timeout(Duration::from_secs(30));
    Ok(config)
}

pub(super) fn open(config: &Config) -> Result<Box<dyn Sql>, StoreError> {
    let mut client = config.connect(NoTls)?;
    // A host that hangs must not keep its cards locked, and a receipt must mean that it is on disk.
    client.batch_execute(
        "SET idle_in_transaction_session_timeout = '60s'; SET jit = off;
        SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
    )?;
    Ok(Box::new(Connection {
        client,
        statements: HashMap::new(),
    }))
}

impl Connection {
    fn prepared(&mut self, text: &str) -> Result<Statement, StoreError> {
        if let Some(statement) = self.statements.get(text) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(text)?;
        self.statements.insert(text.to_owned(), statement.clone());
        Ok(statement)
    }

    fn run(
        &mut self,
        text: &str,
        parameters: &[Box<dyn ToSql + Sync + '_>],
    ) -> Result<Rows, StoreError> {
        let statement = self.prepared(text)?;
        let parameters: Vec<&(dyn ToSql + Sync)> =
            parameters.iter().map(|parameter| &**parameter).collect();
        let value = |row: &postgres::Row, column: usize, kind: &Type| match *kind {
            Type::INT8 => row
                .try_get::<_, Option<i64>>(column)
                .map(|found| found.map_or(Value::Null, Value::Integer)),
            Type::VOID => Ok(Value::Null),
            _ => row
                .try_get::<_, Option<String>>(column)
                .map(|found| found.map_or(Value::Null, Value::Text)),
        };
        let values = |row: &postgres::Row| {
            row.columns()
                .iter()
                .enumerate()
                .map(|(at, column)| value(row, at, column.type_()))
                .collect()
        };
        Ok(self
            .client
            .query(&statement, &parameters)?
            .iter()
            .map(values)
            .collect::<Result<_, _>>()?)
    }
}

impl Sql for Connection {
    fn batch(&mut self, statements: &str) -> Result<(), StoreError> {
        Ok(self.client.batch_execute(statements)?)
    }

    /// Under READ COMMITTED, what is read after a lock is taken includes all that its last holder wrote.
    fn begin(&mut self, writes: bool) -> Result<(), StoreError> {
        self.batch(if writes {
            "BEGIN ISOLATION LEVEL READ COMMITTED"
        } else {
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        })
    }

    fn query(&mut self, statement: &str, parameters: &[Value]) -> Result<Rows, StoreError> {
        let parameters = parameters.iter().map(|value| -> Box<dyn ToSql + Sync> {
            if let Value::Integer(integer) = value {
                Box::new(*integer)
            } else {
                Box::new(value.str())
            }
        });
        self.run(statement, &parameters.collect::<Vec<_>>())
    }

    fn write(&mut self, shape: &Shape, rows: &Rows, all_new: bool) -> Result<(), StoreError> {
        let (mut arrays, mut parameters) = (Vec::new(), Vec::<Box<dyn ToSql + Sync>>::new());
        for (index, (_, is_integer)) in shape.columns.iter().enumerate() {
            let column = rows
                .iter()
                .map(|row| row.get(index).unwrap_or(&Value::Null));
            arrays.push(format!(
                "${}::{}[]",
                index + 1,
                if *is_integer { "bigint" } else { "text" }
            ));
            parameters.push(match is_integer {
                true => Box::new(column.map(Value::integer).collect::<Vec<_>>()),
                false => Box::new(column.map(Value::str).collect::<Vec<_>>()),
            });
        }
        let statement = format!(
            "INSERT INTO {} SELECT * FROM unnest({}) {}",
            shape.table,
            arrays.join(", "),
            shape.on_conflict(all_new)
        );
        self.run(&statement, &parameters).map(drop)
    }

    fn records_in(&mut self, columns: &str, slots: &[(String, i64)]) -> Result<Rows, StoreError> {
        let (cards, slots): (Vec<&str>, Vec<i64>) = slots
            .iter()
            .map(|(card, slot)| (card.as_str(), *slot))
            .unzip();
        // OFFSET 0 keeps it one index probe for each slot, however stale the planner's statistics are.
        let statement = format!(
            "SELECT found.* FROM unnest($1::text[], $2::bigint[]) AS wanted (c, s),
                LATERAL (SELECT {columns} FROM records WHERE card = c AND slot = s OFFSET 0) AS found"
        );
        self.run(&statement, &[Box::new(cards), Box::new(slots)])
    }

    fn lock(&mut self, keys: &[i64]) -> Result<(), StoreError> {
        self.run(
            "SELECT count(pg_advisory_xact_lock(key)) FROM unnest($1::bigint[]) AS key",
            &[Box::new(keys)],
        )
        .map(drop)
    }

    fn dialect(&self) -> &'static Dialect {
        &DIALECT
    }
}
