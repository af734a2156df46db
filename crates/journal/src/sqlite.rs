//! The journal in SQLite: write-ahead log, and one sync at each commit.

use crate::{schema, timeline};
use fenpos_pboc::{Serial, TerminalId};
use fenpos_terminal::{
    DenyChanges, Event, Journal, JournalError, Standing, Transaction, TransactionId, Wear,
};
use rusqlite::{Connection, OptionalExtension, Params, TransactionBehavior, params};
use std::{
    path::Path,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

/// Past this many bytes, a timeline gains no more events. The transaction itself is always written.
const TIMELINE_LIMIT: u32 = 256 << 10;

pub struct SqliteJournal {
    connection: Mutex<Connection>,
}

pub(crate) fn storage(error: impl std::fmt::Display) -> JournalError {
    JournalError::Storage(error.to_string())
}

fn attention(transaction: &Transaction) -> u8 {
    u8::from(transaction.is_watched())
        + u8::from(!transaction.status.is_settled())
        + u8::from(transaction.is_resumable())
}

pub(crate) fn list(
    connection: &Connection,
    sql: &str,
    parameters: impl Params,
) -> Result<Vec<Transaction>, JournalError> {
    let mut statement = connection.prepare_cached(sql).map_err(storage)?;
    let bodies = statement
        .query_map(parameters, |row| row.get::<_, String>(0))
        .map_err(storage)?;
    bodies
        .map(|body| serde_json::from_str(&body.map_err(storage)?).map_err(storage))
        .collect()
}

impl SqliteJournal {
    /// Opens the journal, or makes it, readable by its owner only.
    pub fn open(path: &Path) -> Result<Self, JournalError> {
        let open = || {
            if !path.exists() {
                // Another process may make it first, and any other failure shows again just below.
                fenpos_input::create_private(path, &[]).ok();
            }
            let mut connection = Connection::open(path).map_err(storage)?;
            connection
                .busy_timeout(Duration::from_secs(10))
                .map_err(storage)?;
            schema::version(&connection)?;
            connection
                .execute_batch(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;",
                )
                .map_err(storage)?;
            connection.set_prepared_statement_cache_capacity(32);
            schema::migrate(&mut connection)?;
            Ok(Self {
                connection: Mutex::new(connection),
            })
        };
        open().map_err(|error| match error {
            JournalError::Storage(cause) => storage(format_args!("{}: {cause}", path.display())),
            other => other,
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

    /// Proves that the journal can be written. It also takes the extra syncs of a new write-ahead
    /// log, so that they do not fall inside the first tap.
    pub fn prove_writable(&self) -> Result<(), JournalError> {
        let sql =
            "INSERT INTO facts VALUES ('starts', 1) ON CONFLICT DO UPDATE SET value = value + 1";
        self.lock().execute(sql, []).map(drop).map_err(storage)
    }

    fn one<T: rusqlite::types::FromSql>(
        &self,
        sql: &str,
        parameters: impl Params,
    ) -> Result<Option<T>, JournalError> {
        let connection = self.lock();
        let mut statement = connection.prepare_cached(sql).map_err(storage)?;
        statement
            .query_row(parameters, |row| row.get(0))
            .optional()
            .map_err(storage)
    }

    /// For a PSAM that has been unblocked, and so has all its tries again.
    pub fn forget_wear(&self, terminal: TerminalId) -> Result<(), JournalError> {
        self.lock()
            .execute("DELETE FROM psams WHERE terminal = ?", [terminal.0])
            .map(drop)
            .map_err(storage)
    }

    pub fn timeline(&self, id: TransactionId) -> Result<Vec<Event>, JournalError> {
        let text: Option<String> =
            self.one("SELECT timeline FROM transactions WHERE id = ?", [id.0])?;
        timeline::decode(&text.unwrap_or_default()).map_err(storage)
    }
}

fn store(
    connection: &Connection,
    transaction: &Transaction,
    event: &Event,
) -> Result<(), JournalError> {
    let (body, event) = (
        serde_json::to_string(transaction).map_err(storage)?,
        timeline::encode(event).map_err(storage)?,
    );
    let Transaction {
        id,
        revision,
        edition,
        order,
        card,
        status,
        ..
    } = transaction;
    let changed = if *revision == 1 {
        // Numbers must not fall below the open shift's first, even after a prune. AUTOINCREMENT would
        // see to that too, at the cost of one more page in every tap.
        let sql = "INSERT INTO transactions (id, revision, attention, edition, body, timeline, order_id, card, shift, number)
            SELECT ?, 1, ?, ?, ?, ?, ?, ?, number, 1 + max(first_transaction, coalesce((SELECT max(number) FROM transactions), 0))
            FROM shifts WHERE number = (SELECT max(number) FROM shifts) ON CONFLICT DO NOTHING";
        let row = params![
            id.0,
            attention(transaction),
            edition,
            body,
            event,
            order,
            card.map(|card| card.0)
        ];
        connection
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(row))
    } else {
        let sql = "UPDATE transactions SET revision = ?2, attention = ?3, edition = ?4, body = ?5,
                timeline = CASE WHEN length(timeline) < ?7 THEN timeline || ?6 ELSE timeline END,
                shift = CASE WHEN attention < 2 AND body ->> 'status' = ?8 THEN shift ELSE (SELECT max(number) FROM shifts) END
            WHERE id = ?1 AND revision = ?2 - 1";
        let row = params![
            id.0,
            revision,
            attention(transaction),
            edition,
            body,
            event,
            TIMELINE_LIMIT,
            status.name()
        ];
        connection
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(row))
    };
    if changed.map_err(storage)? == 1 {
        Ok(())
    } else {
        Err(JournalError::Conflict)
    }
}

impl Journal for SqliteJournal {
    fn save(
        &self,
        transaction: &Transaction,
        event: Event,
        wear: Option<(TerminalId, Wear)>,
    ) -> Result<(), JournalError> {
        let Some((terminal, wear)) = wear else {
            return store(&self.lock(), transaction, &event);
        };
        self.commit(|connection| {
            store(connection, transaction, &event)?;
            let row = params![terminal.0, wear.known, wear.possible];
            connection
                .execute("INSERT OR REPLACE INTO psams VALUES (?, ?, ?)", row)
                .map(drop)
                .map_err(storage)
        })
    }

    fn get(&self, id: TransactionId) -> Result<Option<Transaction>, JournalError> {
        Ok(list(
            &self.lock(),
            "SELECT body FROM transactions WHERE id = ?",
            [id.0],
        )?
        .pop())
    }

    fn by_order(&self, order: &str) -> Result<Vec<Transaction>, JournalError> {
        list(
            &self.lock(),
            "SELECT body FROM transactions INDEXED BY by_order WHERE order_id = ? ORDER BY number",
            [order],
        )
    }

    /// An id starts with its second.
    fn just_before(&self, id: TransactionId) -> Result<Vec<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions WHERE id BETWEEN ?2 AND ?3
            AND +number < (SELECT number FROM transactions WHERE id = ?1) ORDER BY +number";
        let [a, b, c, d, ..] = id.0;
        list(
            &self.lock(),
            sql,
            params![id.0, [a, b, c, d], [&[a, b, c, d][..], &[0xFF; 8]].concat()],
        )
    }

    fn watched(&self, card: Serial) -> Result<Vec<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions INDEXED BY watched WHERE card = ? AND attention > 0 ORDER BY number";
        list(&self.lock(), sql, [card.0])
    }

    fn resumable(&self) -> Result<Vec<Transaction>, JournalError> {
        list(
            &self.lock(),
            "SELECT body FROM transactions INDEXED BY watched WHERE attention > 0 AND attention = 3 ORDER BY number",
            [],
        )
    }

    fn unsettled(&self) -> Result<Vec<Transaction>, JournalError> {
        list(
            &self.lock(),
            "SELECT body FROM transactions INDEXED BY watched WHERE attention > 0 AND attention > 1 ORDER BY number",
            [],
        )
    }

    fn wear(&self, terminal: TerminalId) -> Result<Wear, JournalError> {
        let read = |row: &rusqlite::Row<'_>| {
            Ok(Wear {
                known: row.get(0)?,
                possible: row.get(1)?,
            })
        };
        let wear = self.lock().query_row(
            "SELECT known, possible FROM psams WHERE terminal = ?",
            [terminal.0],
            read,
        );
        Ok(wear.optional().map_err(storage)?.unwrap_or_default())
    }

    fn outbox(&self, skip: usize, most: usize) -> Result<Vec<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions INDEXED BY outbox WHERE edition > acknowledged ORDER BY number LIMIT ? OFFSET ?";
        list(&self.lock(), sql, [most as i64, skip as i64])
    }

    fn is_in_outbox(&self, id: TransactionId) -> Result<bool, JournalError> {
        Ok(self.one(
            "SELECT edition > acknowledged FROM transactions WHERE id = ?",
            [id.0],
        )? == Some(true))
    }

    fn backlog(&self, most: u64) -> Result<u64, JournalError> {
        let sql = "SELECT count(*) FROM (SELECT 1 FROM transactions INDEXED BY outbox WHERE edition > acknowledged LIMIT ?)";
        Ok(self
            .one::<i64>(sql, [i64::try_from(most).unwrap_or(i64::MAX)])?
            .unwrap_or(0)
            .unsigned_abs())
    }

    fn acknowledge(&self, editions: &[(TransactionId, u32)]) -> Result<(), JournalError> {
        self.commit(|connection| {
            let sql = "UPDATE transactions SET acknowledged = ?2 WHERE id = ?1 AND acknowledged < ?2 AND edition >= ?2";
            let mut statement = connection.prepare_cached(sql).map_err(storage)?;
            editions.iter().try_for_each(|(id, edition)| statement.execute(params![id.0, edition]).map(drop)).map_err(storage)
        })
    }

    fn is_denied(&self, card: Serial) -> Result<bool, JournalError> {
        Ok(self
            .one::<bool>("SELECT 1 FROM denied WHERE card = ?", [card.0])?
            .is_some())
    }

    fn standing(&self) -> Result<Standing, JournalError> {
        let text: Option<String> =
            self.one("SELECT value FROM facts WHERE name = 'standing'", [])?;
        text.map_or(Ok(Standing::default()), |text| {
            serde_json::from_str(&text).map_err(storage)
        })
    }

    fn update_standing(
        &self,
        standing: Standing,
        changes: &DenyChanges,
    ) -> Result<(), JournalError> {
        let standing = serde_json::to_string(&standing).map_err(storage)?;
        self.commit(|connection| {
            let lists = [
                ("INSERT OR IGNORE INTO denied VALUES (?)", &changes.denied),
                ("DELETE FROM denied WHERE card = ?", &changes.allowed),
            ];
            for (sql, cards) in lists {
                let mut statement = connection.prepare_cached(sql).map_err(storage)?;
                cards
                    .iter()
                    .try_for_each(|card| statement.execute([card.0]).map(drop))
                    .map_err(storage)?;
            }
            connection
                .execute(
                    "INSERT OR REPLACE INTO facts VALUES ('standing', ?)",
                    [standing],
                )
                .map(drop)
                .map_err(storage)
        })
    }
}
