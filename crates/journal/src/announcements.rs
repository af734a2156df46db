//! The results that the service has announced, kept for a till that missed them.

use crate::{
    database::SqliteJournal,
    facts,
    sql::{execute, one, storage},
};
use fenpos_messages::TransactionId;
use fenpos_terminal::JournalError;
use rusqlite::Connection;

/// How many are kept, give or take `TRIM_EVERY`.
const KEPT: i64 = 10_000;
const TRIM_EVERY: i64 = 256;

#[derive(Clone)]
pub struct Announcement {
    /// The event's id. It always rises, and is about the Unix time in microseconds.
    pub number: i64,
    pub json: String,
}

/// Deletes those up to this number.
pub(crate) fn forget_through(connection: &Connection, number: i64) -> Result<(), JournalError> {
    let sql = "SELECT max(number) FROM announcements WHERE number <= ?";
    if let Some(Some(newest)) = one::<Option<i64>>(connection, sql, [number])? {
        facts::note_events_missing_through(connection, newest)?;
        execute(
            connection,
            "DELETE FROM announcements WHERE number <= ?",
            [newest],
        )?;
    }
    Ok(())
}

impl SqliteJournal {
    /// It is not synced, so that a tap still costs two syncs. The next one takes it to disk.
    pub fn keep_announcement(
        &self,
        about: TransactionId,
        announcement: &Announcement,
    ) -> Result<(), JournalError> {
        let connection = self.lock();
        let keep = || {
            let row = (announcement.number, about.0, &announcement.json);
            execute(
                &connection,
                "INSERT INTO announcements VALUES (NULL, ?, ?, ?)",
                row,
            )?;
            let place = connection.last_insert_rowid();
            if place % TRIM_EVERY == 0 {
                let sql = "SELECT number FROM announcements WHERE place = ?";
                if let Some(oldest) = one(&connection, sql, [place - KEPT])? {
                    forget_through(&connection, oldest)?;
                }
            }
            Ok(())
        };
        connection
            .execute_batch("PRAGMA synchronous = NORMAL")
            .map_err(storage)?;
        let kept = keep();
        connection
            .execute_batch("PRAGMA synchronous = FULL")
            .map_err(storage)?;
        kept
    }

    /// Those after this number, oldest first. `true` with them if some are no longer kept.
    pub fn announcements_after(
        &self,
        number: i64,
    ) -> Result<(Vec<Announcement>, bool), JournalError> {
        let connection = self.lock();
        let sql = "SELECT number, json FROM announcements WHERE number > ? ORDER BY place";
        let mut statement = connection.prepare_cached(sql).map_err(storage)?;
        let rows = statement.query_map([number], |row| {
            Ok(Announcement {
                number: row.get(0)?,
                json: row.get(1)?,
            })
        });
        let kept = rows.and_then(Iterator::collect).map_err(storage)?;
        let forgotten: Option<i64> = facts::events_missing_through(&connection)?;
        Ok((kept, forgotten.is_some_and(|forgotten| forgotten > number)))
    }

    pub fn last_announcement_number(&self) -> Result<Option<i64>, JournalError> {
        one(
            &self.lock(),
            "SELECT number FROM announcements ORDER BY place DESC LIMIT 1",
            [],
        )
    }
}
