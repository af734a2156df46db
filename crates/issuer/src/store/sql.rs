//! One set of SQL over two databases. Only batches and locks differ between them.

use crate::error::StoreError;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    Null,
    Integer(i64),
    Text(String),
}

impl Value {
    pub(super) fn text(value: impl ToString) -> Self {
        Self::Text(value.to_string())
    }

    pub(super) fn optional(value: Option<impl ToString>) -> Self {
        value.map_or(Self::Null, Self::text)
    }

    pub(super) fn integer(&self) -> Option<i64> {
        if let Self::Integer(integer) = self {
            Some(*integer)
        } else {
            None
        }
    }

    pub(super) fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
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

pub(super) type Rows = Vec<Vec<Value>>;

/// A connection. Statements number their parameters `$1`, `$2`…
pub(super) trait Sql: Send {
    fn batch(&mut self, statements: &str) -> Result<(), StoreError>;
    fn begin(&mut self, writes: bool) -> Result<(), StoreError>;
    fn query(&mut self, statement: &str, parameters: &[Value]) -> Result<Rows, StoreError>;
    /// Inserts rows. Unless they are known to be new, each replaces the row that has its key.
    fn write(&mut self, shape: &Shape, rows: &Rows, all_new: bool) -> Result<(), StoreError>;
    /// These columns of the records with these cards and slots.
    fn records_in(&mut self, columns: &str, slots: &[(String, i64)]) -> Result<Rows, StoreError>;
    /// Keeps other hosts off these keys until the transaction ends.
    fn lock(&mut self, keys: &[i64]) -> Result<(), StoreError>;
    fn dialect(&self) -> &'static Dialect;

    fn first(
        &mut self,
        statement: &str,
        parameters: &[Value],
    ) -> Result<Option<Value>, StoreError> {
        Ok(self
            .query(statement, parameters)?
            .into_iter()
            .next()
            .and_then(|row| row.into_iter().next()))
    }
}

pub(super) struct Dialect {
    pub(super) name_type: &'static str,
    pub(super) keyed: &'static str,
    /// Lists the tables.
    pub(super) tables: &'static str,
}

/// A table that is written in batches. Its key is its first `key` columns.
pub(super) struct Shape {
    pub(super) table: &'static str,
    pub(super) key: usize,
    /// Each column's name, and whether it is an integer.
    pub(super) columns: &'static [(&'static str, bool)],
}

impl Shape {
    pub(super) fn on_conflict(&self, all_new: bool) -> String {
        if all_new {
            return String::new();
        }
        let names = self.columns.iter().map(|(name, _)| *name);
        let key: Vec<&str> = names.clone().take(self.key).collect();
        let rest: Vec<String> = names
            .skip(self.key)
            .map(|name| format!("{name} = excluded.{name}"))
            .collect();
        format!(
            "ON CONFLICT ({}) DO UPDATE SET {}",
            key.join(", "),
            rest.join(", ")
        )
    }
}
