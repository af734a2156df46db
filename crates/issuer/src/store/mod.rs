//! One set of SQL over two databases. Only batches and locks differ between them.

mod postgres;
mod schema;
mod sqlite;

pub(crate) use schema::{ENTRIES, RECORDS, Shape};

use std::{
    path::Path,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
};

const POSTGRES_CONNECTIONS: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("the issuer's database: {0}")]
pub struct StoreError(pub(crate) String);

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Null,
    Integer(i64),
    Text(String),
}

impl Value {
    pub(crate) fn text(value: impl ToString) -> Self {
        Self::Text(value.to_string())
    }

    pub(crate) fn optional(value: Option<impl ToString>) -> Self {
        value.map_or(Self::Null, Self::text)
    }

    pub(crate) fn integer(&self) -> Option<i64> {
        if let Self::Integer(integer) = self {
            Some(*integer)
        } else {
            None
        }
    }

    pub(crate) fn str(&self) -> Option<&str> {
        if let Self::Text(text) = self {
            Some(text)
        } else {
            None
        }
    }
}

pub(crate) type Rows = Vec<Vec<Value>>;

/// A connection. Statements number their parameters `$1`, `$2`…
pub(crate) trait Sql: Send {
    fn batch(&mut self, statements: &str) -> Result<(), StoreError>;
    fn begin(&mut self, writes: bool) -> Result<(), StoreError>;
    fn query(&mut self, statement: &str, parameters: &[Value]) -> Result<Rows, StoreError>;
    /// Inserts rows. Unless they are known to be new, each replaces the row that has its key.
    fn write(&mut self, shape: &Shape, rows: &Rows, all_new: bool) -> Result<(), StoreError>;
    /// These columns of the records with these cards and slots.
    fn records_in(&mut self, columns: &str, slots: &[(String, i64)]) -> Result<Rows, StoreError>;
    /// Keeps other hosts off these keys until the transaction ends.
    fn lock(&mut self, keys: &[i64]) -> Result<(), StoreError>;
    fn dialect(&self) -> &'static schema::Dialect;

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

type Connect = Box<dyn Fn() -> Result<Box<dyn Sql>, StoreError> + Send + Sync>;

pub struct Store {
    connect: Connect,
    pool: Vec<Mutex<Option<Box<dyn Sql>>>>,
    turn: AtomicUsize,
}

impl Store {
    /// Opens the file, or makes it.
    pub fn sqlite(path: &Path) -> Result<Self, StoreError> {
        let file = path.to_owned();
        let opened = Self::with(1, Box::new(move || sqlite::open(Some(&file))));
        opened.map_err(|error| StoreError(format!("{}: {}", path.display(), error.0)))
    }

    pub fn in_memory() -> Result<Self, StoreError> {
        Self::with(1, Box::new(|| sqlite::open(None)))
    }

    pub fn postgres(url: &str) -> Result<Self, StoreError> {
        let config = postgres::configure(url)?;
        Self::with(
            POSTGRES_CONNECTIONS,
            Box::new(move || postgres::open(&config)),
        )
    }

    /// A PostgreSQL URL, or else the path of an SQLite file under `folder`.
    pub fn open(location: &str, folder: &Path) -> Result<Self, StoreError> {
        let is_url = location.starts_with("postgres://") || location.starts_with("postgresql://");
        if is_url {
            Self::postgres(location)
        } else {
            Self::sqlite(&folder.join(location))
        }
    }

    fn with(connections: usize, connect: Connect) -> Result<Self, StoreError> {
        let store = Self {
            connect,
            pool: (0..connections).map(|_| Mutex::new(None)).collect(),
            turn: AtomicUsize::new(0),
        };
        if !store.read(schema::is_current)? {
            store.transact(schema::migrate)?;
        }
        Ok(store)
    }

    pub(crate) fn read<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run(false, work)
    }

    /// Commits all of `work`, or none.
    pub(crate) fn transact<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run(true, work)
    }

    fn run<T, E: From<StoreError>>(
        &self,
        writes: bool,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        let waited_for = || {
            let slot = self
                .pool
                .get(self.turn.fetch_add(1, Ordering::Relaxed) % self.pool.len())?;
            Some(slot.lock().unwrap_or_else(PoisonError::into_inner))
        };
        let free = self.pool.iter().find_map(|slot| slot.try_lock().ok());
        let mut slot = free
            .or_else(waited_for)
            .ok_or_else(|| StoreError("it has no connections".into()))?;
        // A connection from before the database restarted fails here, and is made anew.
        let mut sql = match slot
            .take()
            .and_then(|mut sql| sql.begin(writes).is_ok().then_some(sql))
        {
            Some(sql) => sql,
            None => (self.connect)().and_then(|mut sql| sql.begin(writes).map(|()| sql))?,
        };
        let result = work(&mut *sql).and_then(|value| Ok(sql.batch("COMMIT").map(|()| value)?));
        if result.is_ok() || sql.batch("ROLLBACK").is_ok() {
            *slot = Some(sql);
        }
        result
    }
}
