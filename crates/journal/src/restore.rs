//! Noticing that the journal has been replaced by an older copy of itself.

use crate::{
    facts,
    sql::{column, execute, one, storage, transactions},
};
use fenpos_pboc::TerminalId;
use fenpos_terminal::{JournalError, Mac2Tries, Restoration};
use rusqlite::{Connection, TransactionBehavior};
use std::{
    fs::File,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

/// The fact that holds the number of the newest transaction that the last restore kept.
pub(crate) const RESTORED_THROUGH: &str = "restored_through";
const HEADING: &str = "fenpos journal mark 1 ";

/// Holds orders until the issuer has been asked. It touches only tables that every format has.
pub(crate) fn note_restored(connection: &mut Connection) -> Result<(), JournalError> {
    let transaction = connection
        .transaction_with_behavior(TransactionBehavior::Immediate)
        .map_err(storage)?;
    let newest = transactions(
        &transaction,
        "SELECT body FROM transactions ORDER BY number DESC LIMIT 1",
        [],
    )?
    .pop();
    // The copy may itself have been taken before an earlier restore was made good.
    let mut newest_kept = newest.map(|newest| newest.time);
    if let Some(earlier) = facts::restoration(&transaction)? {
        newest_kept = newest_kept.min(earlier.newest_kept);
    }
    let sql = "SELECT DISTINCT terminal FROM (
            SELECT body ->> 'terminal' AS terminal FROM transactions ORDER BY number DESC LIMIT 20000
        ) WHERE terminal IS NOT NULL";
    let terminals: Vec<String> = column(&transaction, sql, [])?;
    let to_ask: Vec<TerminalId> = terminals.iter().filter_map(|id| id.parse().ok()).collect();
    for terminal in &to_ask {
        let row = (
            terminal.0,
            Mac2Tries::UNKNOWN.known_spent,
            Mac2Tries::UNKNOWN.possibly_spent,
        );
        execute(
            &transaction,
            "INSERT OR REPLACE INTO psams VALUES (?, ?, ?)",
            row,
        )?;
    }
    let restoration = Restoration {
        newest_kept,
        to_ask,
        ..Restoration::default()
    };
    facts::set_restoration(&transaction, Some(&restoration))?;
    let newest_number = "SELECT coalesce(max(number), 0) FROM transactions";
    let newest_number: Option<i64> = one(&transaction, newest_number, [])?;
    facts::write(&transaction, RESTORED_THROUGH, &newest_number)?;
    facts::note_events_missing_through(&transaction, chrono::Utc::now().timestamp_micros())?;
    transaction.commit().map_err(storage)
}

/// A file beside the journal with the number of its newest transaction. A journal that has fewer was
/// copied back, however that copy was made.
///
/// It is never synced, and a failure to write it is ignored. It can then only lag, which raises no
/// false alarm and holds up no sale.
pub(crate) struct HighWaterMark(Option<File>);

impl HighWaterMark {
    pub(crate) fn check(journal: &Path, connection: &mut Connection) -> Result<Self, JournalError> {
        let mut path = PathBuf::from(journal);
        path.as_mut_os_string().push("-mark");
        // Read before the journal is, since another process may be adding to both.
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        let marked = text
            .strip_prefix(HEADING)
            .and_then(|number| number.trim().parse::<i64>().ok());
        if marked.is_none()
            && text.starts_with(HEADING.trim_end_matches("1 "))
            && !text.starts_with(HEADING)
        {
            return Err(storage(format_args!(
                "{} is from a newer fenpos; upgrade to open it",
                path.display()
            )));
        }
        let mut options = File::options();
        let mark = Self(
            options
                .write(true)
                .create(true)
                .mode(0o600)
                .open(&path)
                .ok(),
        );

        let newest: i64 = one(connection, "SELECT number FROM highest_number", [])?.unwrap_or(0);
        if marked.is_some_and(|marked| marked > newest) {
            note_restored(connection)?;
            mark.set(newest);
        }
        Ok(mark)
    }

    pub(crate) fn set(&self, number: i64) {
        if let Some(file) = &self.0 {
            file.write_all_at(format!("{HEADING}{number:020}\n").as_bytes(), 0)
                .ok();
        }
    }
}
