//! One set of SQL over two databases. Only batches, cursors and locks differ between them.

use crate::error::{StoreError, Stored};
use fenpos_pboc::{Amount, Serial};
use std::collections::BTreeMap;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    Null,
    Integer(i64),
    Text(String),
    /// For `= ANY($1)`. Its items are all integers, or all text.
    List(Vec<Value>),
}

impl Value {
    pub(super) fn text(value: impl ToString) -> Self {
        Self::Text(value.to_string())
    }

    pub(super) fn optional(value: Option<impl ToString>) -> Self {
        value.map_or(Self::Null, Self::text)
    }

    pub(super) fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    pub(super) fn fen(amount: Amount) -> Self {
        Self::Integer(amount.fen().into())
    }

    pub(super) fn integers(integers: impl IntoIterator<Item = i64>) -> Self {
        Self::List(integers.into_iter().map(Self::Integer).collect())
    }

    pub(super) fn texts(texts: impl IntoIterator<Item = impl ToString>) -> Self {
        Self::List(texts.into_iter().map(Self::text).collect())
    }

    pub(super) fn integer(&self) -> Option<i64> {
        if let Self::Integer(integer) = self {
            Some(*integer)
        } else {
            None
        }
    }

    pub(super) fn amount(&self) -> Option<Amount> {
        self.integer()?.try_into().ok().map(Amount::from_fen)
    }

    /// The outer `None` is for text that cannot be read, and the inner for null.
    pub(super) fn parse_optional<T: std::str::FromStr>(&self) -> Option<Option<T>> {
        self.str().map(str::parse).transpose().ok()
    }

    pub(super) fn parse<T: std::str::FromStr>(&self) -> Option<T> {
        self.str()?.parse().ok()
    }

    pub(super) fn str(&self) -> Option<&str> {
        if let Self::Text(text) = self {
            Some(text)
        } else {
            None
        }
    }
}

pub(super) type Row = Vec<Value>;

/// How many rows a scan holds in memory.
pub(super) const SCANNED_AT_ONCE: usize = 2000;

/// What a transaction may do, and beside which others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// It sees the books as of one moment, and holds nobody up.
    Read,
    /// It runs beside other writers, and locks the cards that it works on.
    Write,
    /// No other writer runs until it ends.
    WriteAlone,
    /// For long work that no writer has to know of. Even one that must be alone does not wait for it.
    Upkeep,
}

/// Takes each part of a scan, with the connection so that it can write meanwhile.
pub(super) type Scanner<'a> = &'a mut dyn FnMut(&mut dyn Sql, Vec<Row>) -> Stored<()>;

/// A connection. Statements number their parameters `$1`, `$2`…
pub(super) trait Sql {
    fn batch(&mut self, statements: &str) -> Stored<()>;
    fn begin(&mut self, access: Access) -> Stored<()>;
    fn query(&mut self, statement: &str, parameters: &[Value]) -> Stored<Vec<Row>>;
    /// Runs a query whose answer may not fit in memory.
    fn scan(&mut self, statement: &str, each: Scanner<'_>) -> Stored<()>;
    /// Adds new rows, each with all the table's columns.
    fn append(&mut self, table: &str, rows: &[Row]) -> Stored<()>;
    /// Adds rows that hold no null, in their order. `on_conflict` says what a known key does.
    fn upsert(&mut self, table: &str, rows: &[Row], on_conflict: &str) -> Stored<()>;
    /// Keeps other hosts off these keys until the transaction ends.
    fn lock(&mut self, keys: &[i64]) -> Stored<()>;
    fn engine(&self) -> Engine;

    fn execute(&mut self, statement: &str, parameters: &[Value]) -> Stored<()> {
        self.query(statement, parameters).map(drop)
    }

    /// The first column of the first row.
    fn first(&mut self, statement: &str, parameters: &[Value]) -> Stored<Option<Value>> {
        let mut rows = self.query(statement, parameters)?.into_iter();
        Ok(rows.next().and_then(|row| row.into_iter().next()))
    }

    fn has_row(&mut self, statement: &str, parameters: &[Value]) -> Stored<bool> {
        Ok(self.first(statement, parameters)?.is_some())
    }

    fn integer(&mut self, statement: &str, parameters: &[Value]) -> Stored<Option<i64>> {
        let found = self.first(statement, parameters)?;
        Ok(found.and_then(|value| value.integer()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Engine {
    Sqlite,
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Postgres,
}

impl Engine {
    /// The function that gives where its second text is in its first, or 0.
    pub(super) fn substring_search(self) -> &'static str {
        match self {
            Self::Sqlite => "instr",
            Self::Postgres => "strpos",
        }
    }
}

/// The typed tables of one transaction, over its connection.
pub(super) struct Queries<'a> {
    pub(super) sql: &'a mut dyn Sql,
    pub(super) locked_cards: RowAddresses,
}

/// Where PostgreSQL has the rows of cards. One stays there for as long as its card is locked.
pub(super) type RowAddresses = BTreeMap<Serial, Value>;

impl<'a> Queries<'a> {
    pub(super) fn new(sql: &'a mut dyn Sql) -> Self {
        Self {
            sql,
            locked_cards: RowAddresses::new(),
        }
    }
}

pub(super) fn damaged() -> StoreError {
    StoreError("a stored row is damaged; `fenpos issuer audit` says which".into())
}

pub(super) fn decode<T>(rows: Vec<Row>, read: impl Fn(&[Value]) -> Option<T>) -> Stored<Vec<T>> {
    let decoded: Option<Vec<T>> = rows.iter().map(|row| read(row)).collect();
    decoded.ok_or_else(damaged)
}
