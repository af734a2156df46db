//! A database's connections, and its transactions.

use super::{
    head::Head,
    migration,
    schema::{self, CURRENT_VERSION},
    sql::{Access, Queries, Sql},
    sqlite::Sqlite,
    tables::Tables,
    years,
};
use crate::{
    error::{StoreError, Stored},
    progress::Progress,
};
use std::{
    path::Path,
    sync::{
        Condvar, Mutex, PoisonError,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

type Connection = Box<dyn Sql + Send>;
type Connect = Box<dyn Fn() -> Stored<Connection> + Send + Sync>;

/// A place is empty until it is first used, and after its connection has failed.
struct Pool {
    free: Mutex<Vec<Option<Connection>>>,
    freed: Condvar,
}

/// Goes back to its pool when it is dropped.
struct Place<'a> {
    pool: &'a Pool,
    connection: Option<Connection>,
}

impl Pool {
    fn new(places: usize) -> Self {
        Self {
            free: Mutex::new((0..places).map(|_| None).collect()),
            freed: Condvar::new(),
        }
    }

    fn take(&self) -> Place<'_> {
        let free = self.free.lock().unwrap_or_else(PoisonError::into_inner);
        let free = self.freed.wait_while(free, |free| free.is_empty());
        Place {
            pool: self,
            connection: free.unwrap_or_else(PoisonError::into_inner).pop().flatten(),
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut free = self
            .pool
            .free
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        free.push(self.connection.take());
        self.pool.freed.notify_one();
    }
}

pub struct Store {
    connect: Connect,
    writers: Pool,
    /// Their own, so that a long report holds up no load. Books in memory have none.
    readers: Option<Pool>,
    /// How many transactions can write at once.
    pub(crate) most_writers: usize,
    /// The newest year that this process knows to have begun.
    year: AtomicI64,
}

impl Store {
    /// The version of the format that an opened store has.
    pub const FORMAT: i64 = CURRENT_VERSION;

    /// A PostgreSQL URL, or else the path of an SQLite file under `folder`, which is made if it is
    /// not there. An older format is migrated first, which `progress` follows.
    pub fn open(location: &str, folder: &Path, progress: Progress<'_>) -> Stored<Self> {
        if location.starts_with("postgres://") || location.starts_with("postgresql://") {
            return Self::postgres(location, folder)?.migrated(progress);
        }
        let path = folder.join(location);
        let name = path.display().to_string();
        let connect: Connect = Box::new(move || Ok(Box::new(Sqlite::open(Some(&path))?)));
        let opened = Self::new(connect, 1, Some(3)).migrated(progress);
        opened.map_err(|error| StoreError(format!("{name}: {}", error.0)))
    }

    pub fn in_memory() -> Stored<Self> {
        let connect: Connect = Box::new(|| Ok(Box::new(Sqlite::open(None)?)));
        Self::new(connect, 1, None).migrated(&mut |_, _| ())
    }

    #[cfg(feature = "postgres")]
    fn postgres(url: &str, folder: &Path) -> Stored<Self> {
        use super::postgres::{Address, Postgres};
        let address = Address::parse(url, folder)?;
        let connect: Connect = Box::new(move || Ok(Box::new(Postgres::open(&address)?)));
        Ok(Self::new(connect, 8, Some(4)))
    }

    #[cfg(not(feature = "postgres"))]
    fn postgres(_url: &str, _folder: &Path) -> Stored<Self> {
        Err(StoreError(
            "it is PostgreSQL, which this build leaves out; turn on fenpos's feature `postgres`"
                .into(),
        ))
    }

    fn new(connect: Connect, writers: usize, readers: Option<usize>) -> Self {
        Self {
            connect,
            writers: Pool::new(writers),
            readers: readers.map(Pool::new),
            most_writers: writers,
            year: AtomicI64::new(0),
        }
    }

    fn migrated(self, progress: Progress<'_>) -> Stored<Self> {
        if self.run(Access::Read, schema::version)? < CURRENT_VERSION {
            self.run(Access::WriteAlone, |sql| migration::migrate(sql, progress))?;
        }
        Ok(self)
    }

    /// Must come before a transaction that adds to the logs.
    pub(crate) fn begin_year(&self, year: i64) -> Stored<()> {
        if self.year.load(Relaxed) < year {
            if self.run(Access::Read, years::newest)? < Some(year) {
                self.run_here(Access::WriteAlone, |sql| years::begin(sql, year))?;
            }
            self.year.store(year, Relaxed);
        }
        Ok(())
    }

    pub(crate) fn read<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&mut dyn Tables) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run_here(Access::Read, |sql| work(&mut Queries::new(sql)))
    }

    /// Commits all of `work`, or none.
    pub(crate) fn transact<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&mut dyn Tables) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run_here(Access::Write, |sql| work(&mut Queries::new(sql)))
    }

    /// The same, once every other writer on every host has finished.
    pub(crate) fn transact_alone<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&mut dyn Tables) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run_here(Access::WriteAlone, |sql| work(&mut Queries::new(sql)))
    }

    /// Refuses books that have moved away, or have yet to arrive.
    pub(super) fn run_here<T, E: From<StoreError>>(
        &self,
        access: Access,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run(access, |sql| {
            Head::read(sql)?.require_here()?;
            work(sql)
        })
    }

    pub(super) fn run<T, E: From<StoreError>>(
        &self,
        access: Access,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        let readers = self.readers.as_ref().filter(|_| access == Access::Read);
        let mut place = readers.unwrap_or(&self.writers).take();
        let mut sql = self.begin(place.connection.take(), access)?;
        let result = work(&mut *sql).and_then(|value| {
            sql.batch("COMMIT")?;
            Ok(value)
        });
        if result.is_ok() || sql.batch("ROLLBACK").is_ok() {
            place.connection = Some(sql);
        }
        result
    }

    /// A connection from before a restart or a failover fails here, and is made anew.
    fn begin(&self, kept: Option<Connection>, access: Access) -> Stored<Connection> {
        if let Some(mut sql) = kept
            && sql.begin(access).is_ok()
        {
            return Ok(sql);
        }
        let mut sql = (self.connect)()?;
        sql.begin(access)?;
        Ok(sql)
    }
}
