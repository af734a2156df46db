//! Backing the journal up, pruning it, and checking its file.

use crate::{
    announcements,
    database::SqliteJournal,
    facts,
    sql::{column, execute, storage, transactions},
    sqlite::keep_spent_order,
};
use chrono::{DateTime, FixedOffset, NaiveDate};
use fenpos_pboc::TerminalId;
use fenpos_terminal::JournalError;
use rusqlite::{Connection, OpenFlags};
use std::path::Path;

/// So that a sale never waits long for this work.
const CHANGED_AT_ONCE: u32 = 500;

impl SqliteJournal {
    /// Copies the journal as of one moment, while sales go on, to a file that must not exist.
    pub fn back_up(&self, destination: &Path) -> Result<(), JournalError> {
        let at = |error: &dyn std::fmt::Display| {
            storage(format_args!("{}: {error}", destination.display()))
        };
        let source = self.lock().path().map(str::to_owned).unwrap_or_default();
        let folder = destination
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        let staged = tempfile::NamedTempFile::new_in(folder.unwrap_or(Path::new(".")))
            .map_err(|error| at(&error))?;
        let reader = Connection::open_with_flags(source, OpenFlags::SQLITE_OPEN_READ_ONLY)
            .map_err(storage)?;
        reader
            .execute("VACUUM INTO ?", [staged.path().to_string_lossy()])
            .map_err(|error| at(&error))?;
        staged.as_file().sync_all().map_err(|error| at(&error))?;
        staged
            .persist_noclobber(destination)
            .map(drop)
            .map_err(|error| at(&error.error))
    }

    /// Deletes what is older than `before`, settled, acknowledged by the issuer and in a closed
    /// shift. An order that still has an unsettled attempt keeps all its attempts, and one that was
    /// paid is kept as a spent order.
    pub fn prune(&self, before: DateTime<FixedOffset>) -> Result<u64, JournalError> {
        let some = "SELECT number FROM transactions AS old
            WHERE attention = 0 AND edition <= acknowledged
            AND shift < (SELECT max(number) FROM shifts) AND unixepoch(body ->> 'time') < ?1
            AND NOT EXISTS (SELECT 1 FROM transactions WHERE order_id = old.order_id AND attention > 1)
            ORDER BY number LIMIT ?2";
        let note_highest = format!(
            "UPDATE pruned SET highest_number =
                max(highest_number, (SELECT coalesce(max(number), 0) FROM ({some})))"
        );
        let delete = format!("DELETE FROM transactions WHERE number IN ({some}) RETURNING body");
        let prune_some = |connection: &Connection| {
            let limits = (before.timestamp(), CHANGED_AT_ONCE);
            execute(connection, &note_highest, limits)?;
            let deleted = transactions(connection, &delete, limits)?;
            for order in deleted
                .iter()
                .filter_map(|transaction| transaction.spent_order())
            {
                keep_spent_order(connection, &order)?;
            }
            Ok(deleted.len() as u64)
        };
        self.commit(|connection| {
            announcements::forget_through(connection, before.timestamp_micros())
        })?;
        let mut pruned = 0;
        loop {
            match self.commit(prune_some)? {
                0 => return Ok(pruned),
                deleted => pruned += deleted,
            }
        }
    }

    /// For an issuer that has lost what it acknowledged. The deny list is fetched anew as well, since
    /// the issuer will use its version numbers again.
    pub fn queue_again(&self, since: Option<NaiveDate>) -> Result<u64, JournalError> {
        let since = since.map(|day| day.to_string()).unwrap_or_default();
        let sql = "UPDATE transactions SET acknowledged = 0 WHERE number IN (
            SELECT number FROM transactions WHERE number > ?1 AND acknowledged > 0 AND body ->> 'time' >= ?2
            ORDER BY number LIMIT ?3) RETURNING number";
        let (mut queued, mut after) = (0, 0);
        loop {
            let numbers: Vec<i64> = self
                .commit(|connection| column(connection, sql, (after, &since, CHANGED_AT_ONCE)))?;
            queued += numbers.len() as u64;
            let Some(&last) = numbers.iter().max() else {
                break;
            };
            after = last;
        }
        self.commit(|connection| {
            let mut link = facts::issuer_link(connection)?;
            link.deny_list_version = 0;
            facts::set_issuer_link(connection, link)
        })?;
        Ok(queued)
    }

    /// Proves that the journal can be written. It also takes the extra syncs of a new write-ahead
    /// log, so that they do not fall inside the first tap.
    pub fn prove_writable(&self) -> Result<(), JournalError> {
        let sql =
            "INSERT INTO facts VALUES ('starts', 1) ON CONFLICT DO UPDATE SET value = value + 1";
        execute(&self.lock(), sql, []).map(drop)
    }

    /// For a PSAM that has been unblocked, and so has all its tries again.
    pub fn restore_tries(&self, terminal: TerminalId) -> Result<(), JournalError> {
        execute(
            &self.lock(),
            "DELETE FROM psams WHERE terminal = ?",
            [terminal.0],
        )
        .map(drop)
    }

    /// SQLite's own check of the file. `None` if it is sound.
    pub fn damage(&self) -> Result<Option<String>, JournalError> {
        let verdict: String = self
            .lock()
            .query_row("PRAGMA quick_check(1)", [], |row| row.get(0))
            .map_err(storage)?;
        Ok((verdict != "ok").then_some(verdict))
    }
}
