//! The journal's SQLite file: write-ahead log, and one sync at each commit.

use crate::{restore::HighWaterMark, schema, sql::storage};
use fenpos_terminal::JournalError;
use rusqlite::{Connection, TransactionBehavior};
use std::{
    path::Path,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

pub struct SqliteJournal {
    connection: Mutex<Connection>,
    pub(crate) high_water: HighWaterMark,
}

impl SqliteJournal {
    /// Opens the journal, or makes it, readable by its owner only.
    pub fn open(path: &Path) -> Result<Self, JournalError> {
        Self::open_file(path).map_err(|error| match error {
            JournalError::Storage(cause) => storage(format_args!("{}: {cause}", path.display())),
            other => other,
        })
    }

    fn open_file(path: &Path) -> Result<Self, JournalError> {
        if !path.exists() {
            // Another process may make it first, and any other failure shows again just below.
            fenpos_input::create_private(path, &[]).ok();
        }
        let mut connection = Connection::open(path).map_err(storage)?;
        connection
            .busy_timeout(Duration::from_secs(10))
            .map_err(storage)?;
        connection.set_prepared_statement_cache_capacity(48);
        let version = schema::version(&connection)?;
        connection
            .execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;")
            .map_err(storage)?;

        // `back_up` leaves its copy without a write-ahead log. That sign is lost at the change of
        // mode, so the restore is noted first.
        let mode: String = connection
            .query_row("PRAGMA journal_mode", [], |row| row.get(0))
            .map_err(storage)?;
        if version > 0 && mode != "wal" {
            crate::restore::note_restored(&mut connection)?;
        }
        connection
            .execute_batch("PRAGMA journal_mode = WAL")
            .map_err(storage)?;
        schema::migrate(&mut connection)?;
        let high_water = HighWaterMark::check(path, &mut connection)?;
        Ok(Self {
            connection: Mutex::new(connection),
            high_water,
        })
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Connection> {
        self.connection
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `work` in one transaction, which is on disk when this returns.
    pub(crate) fn commit<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, JournalError>,
    ) -> Result<T, JournalError> {
        let mut connection = self.lock();
        let transaction = connection
            .transaction_with_behavior(TransactionBehavior::Immediate)
            .map_err(storage)?;
        let result = work(&transaction)?;
        transaction.commit().map_err(storage)?;
        Ok(result)
    }
}
