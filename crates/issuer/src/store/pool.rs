//! A database's connections, and its transactions.

use super::{queries::Queries, schema, sql::Sql, sqlite, tables::Tables};
use crate::error::StoreError;
use std::{
    path::Path,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
};

type Connect = Box<dyn Fn() -> Result<Box<dyn Sql>, StoreError> + Send + Sync>;
/// Empty until it is first used, and after its connection has failed.
type Place = Option<Box<dyn Sql>>;

pub struct Store {
    connect: Connect,
    pool: Vec<Mutex<Place>>,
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

    #[cfg(feature = "postgres")]
    pub fn postgres(url: &str) -> Result<Self, StoreError> {
        use super::postgres::{CONNECTIONS, configure, open};
        let config = configure(url)?;
        Self::with(CONNECTIONS, Box::new(move || open(&config)))
    }

    #[cfg(not(feature = "postgres"))]
    pub fn postgres(_url: &str) -> Result<Self, StoreError> {
        Err(StoreError(
            "it is PostgreSQL, which this build leaves out; turn on fenpos's feature `postgres`"
                .into(),
        ))
    }

    /// A PostgreSQL URL, or else the path of an SQLite file under `folder`.
    pub fn open(location: &str, folder: &Path) -> Result<Self, StoreError> {
        if location.starts_with("postgres://") || location.starts_with("postgresql://") {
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
        if !store.run(false, schema::is_current)? {
            store.run(true, schema::migrate)?;
        }
        Ok(store)
    }

    pub(crate) fn read<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&mut dyn Tables) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run(false, |sql| work(&mut Queries(sql)))
    }

    /// Commits all of `work`, or none.
    pub(crate) fn transact<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&mut dyn Tables) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run(true, |sql| work(&mut Queries(sql)))
    }

    fn run<T, E: From<StoreError>>(
        &self,
        writes: bool,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut place = self.free_place()?;
        let mut sql = self.begin(place.take(), writes)?;
        let result = work(&mut *sql).and_then(|value| {
            sql.batch("COMMIT")?;
            Ok(value)
        });
        if result.is_ok() || sql.batch("ROLLBACK").is_ok() {
            *place = Some(sql);
        }
        result
    }

    /// One that nobody is using, or else the next in turn.
    fn free_place(&self) -> Result<MutexGuard<'_, Place>, StoreError> {
        if let Some(free) = self.pool.iter().find_map(|place| place.try_lock().ok()) {
            return Ok(free);
        }
        let turn = self.turn.fetch_add(1, Ordering::Relaxed) % self.pool.len();
        let place = self
            .pool
            .get(turn)
            .ok_or_else(|| StoreError("it has no connections".into()))?;
        Ok(place.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// A connection from before the database restarted fails here, and is made anew.
    fn begin(&self, kept: Place, writes: bool) -> Result<Box<dyn Sql>, StoreError> {
        if let Some(mut sql) = kept
            && sql.begin(writes).is_ok()
        {
            return Ok(sql);
        }
        let mut sql = (self.connect)()?;
        sql.begin(writes)?;
        Ok(sql)
    }
}
