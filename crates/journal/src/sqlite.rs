//! What a terminal reads and writes, in SQL.

use crate::{
    database::SqliteJournal,
    facts, pumps, restore,
    sql::{column, execute, one, storage, transactions},
    stored, timeline,
};
use fenpos_messages::{DenyChanges, SpentOrder, TransactionId};
use fenpos_pboc::{Serial, TerminalId};
use fenpos_terminal::{
    Event, IssuerLink, Journal, JournalError, Mac2Tries, PumpRecord, ReaderUse, Restoration,
    Transaction, UnpaidFuel, Write,
};
use rusqlite::{Connection, OptionalExtension, Params, params};

/// Past this many bytes, a timeline gains no more events. The transaction itself is always written.
const TIMELINE_LIMIT: u32 = 256 << 10;
/// No index leads from a card to all its transactions, so only this many of the newest are searched.
const RECENT_TRANSACTIONS: u32 = 100_000;
/// So that a start costs little, even for a PSAM that is new here.
const SEARCHED_FOR_SEQUENCE: i64 = 2000;
const RECENT_OF_CARD: u32 = 50;

/// The column `attention`. Each level includes those below it.
fn attention(transaction: &Transaction) -> u8 {
    u8::from(transaction.must_be_examined())
        + u8::from(!transaction.is_settled())
        + u8::from(transaction.state.can_be_resumed())
}

/// Returns the row's number if it is a new one.
fn store(
    connection: &Connection,
    transaction: &Transaction,
    event: &Event,
) -> Result<Option<i64>, JournalError> {
    let body = stored::encode(transaction).map_err(storage)?;
    let event = timeline::encode(event).map_err(storage)?;
    let (id, edition, attention) = (
        transaction.id.0,
        transaction.edition,
        attention(transaction),
    );
    let is_new = transaction.revision == 1;
    let changed = if is_new {
        let sql = "INSERT INTO transactions
                (id, revision, attention, edition, body, timeline, order_id, card, shift, number)
            VALUES (?, 1, ?, ?, ?, ?, ?, ?, (SELECT max(number) FROM shifts),
                1 + (SELECT number FROM highest_number))
            ON CONFLICT DO NOTHING";
        let card = transaction.card().map(|card| card.0);
        execute(
            connection,
            sql,
            params![
                id,
                attention,
                edition,
                body,
                event,
                transaction.order(),
                card
            ],
        )?
    } else {
        let sql = "UPDATE transactions SET revision = ?2, attention = ?3, edition = ?4, body = ?5,
                timeline = CASE WHEN length(timeline) < ?7 THEN timeline || ?6 ELSE timeline END,
                shift = CASE WHEN attention < 2 AND body ->> 'status' = ?8 THEN shift
                    ELSE (SELECT max(number) FROM shifts) END
            WHERE id = ?1 AND revision = ?2 - 1";
        let (revision, status) = (transaction.revision, transaction.status().name());
        execute(
            connection,
            sql,
            params![
                id,
                revision,
                attention,
                edition,
                body,
                event,
                TIMELINE_LIMIT,
                status
            ],
        )?
    };
    if changed != 1 {
        return Err(JournalError::Conflict);
    }
    Ok(is_new.then(|| connection.last_insert_rowid()))
}

/// An order that is paid stays so, whatever else is learnt of it.
pub(crate) fn keep_spent_order(
    connection: &Connection,
    order: &SpentOrder,
) -> Result<(), JournalError> {
    let sql = "INSERT INTO spent_orders VALUES (?1, ?2, ?3)
        ON CONFLICT DO UPDATE SET card = ?2, body = ?3 WHERE body ->> 'status' != 'approved'";
    let body = serde_json::to_string(order).map_err(storage)?;
    execute(
        connection,
        sql,
        (&order.order, order.card.map(|card| card.0), body),
    )
    .map(drop)
}

impl SqliteJournal {
    fn list(&self, sql: &str, parameters: impl Params) -> Result<Vec<Transaction>, JournalError> {
        transactions(&self.lock(), sql, parameters)
    }

    fn spent_orders(
        &self,
        sql: &str,
        parameters: impl Params,
    ) -> Result<Vec<SpentOrder>, JournalError> {
        let bodies: Vec<String> = column(&self.lock(), sql, parameters)?;
        bodies
            .iter()
            .map(|body| serde_json::from_str(body).map_err(storage))
            .collect()
    }
}

impl Journal for SqliteJournal {
    fn save(&self, write: Write<'_>) -> Result<(), JournalError> {
        let store_all = |connection: &Connection| {
            let number = store(connection, write.transaction, &write.event)?;
            if let Some((terminal, tries)) = write.tries {
                let row = (terminal.0, tries.known_spent, tries.possibly_spent);
                execute(
                    connection,
                    "INSERT OR REPLACE INTO psams VALUES (?, ?, ?)",
                    row,
                )?;
            }
            if let Some((lane, last)) = write.reader_use {
                let row = (lane, last.card.0, last.transaction.0);
                execute(
                    connection,
                    "INSERT OR REPLACE INTO readers VALUES (?, ?, ?)",
                    row,
                )?;
            }
            Ok(number)
        };
        let is_one_statement = write.tries.is_none() && write.reader_use.is_none();
        let number = if is_one_statement {
            store_all(&self.lock())?
        } else {
            self.commit(store_all)?
        };
        if let Some(number) = number {
            self.high_water.set(number);
        }
        Ok(())
    }

    fn get(&self, id: TransactionId) -> Result<Option<Transaction>, JournalError> {
        Ok(self
            .list("SELECT body FROM transactions WHERE id = ?", [id.0])?
            .pop())
    }

    fn by_order(&self, order: &str) -> Result<Vec<Transaction>, JournalError> {
        self.list(
            "SELECT body FROM transactions INDEXED BY by_order WHERE order_id = ? ORDER BY number",
            [order],
        )
    }

    fn of_card_since(&self, card: Serial, second: i64) -> Result<Vec<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions WHERE id >= ? AND card = ? ORDER BY +number";
        self.list(sql, (TransactionId::of_second(second).start().0, card.0))
    }

    fn began_in(&self, second: i64) -> Result<Vec<Transaction>, JournalError> {
        let (first, last) = TransactionId::of_second(second).into_inner();
        self.list(
            "SELECT body FROM transactions WHERE id BETWEEN ? AND ? ORDER BY +number",
            (first.0, last.0),
        )
    }

    fn to_examine(&self, card: Serial) -> Result<Vec<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions INDEXED BY watched
            WHERE card = ? AND attention > 0 ORDER BY number";
        self.list(sql, [card.0])
    }

    fn recent_of_card(&self, card: Serial) -> Result<Vec<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions
            WHERE number > (SELECT max(number) FROM transactions) - ? AND card = ?
            ORDER BY number DESC LIMIT ?";
        self.list(sql, (RECENT_TRANSACTIONS, card.0, RECENT_OF_CARD))
    }

    fn resumable(&self) -> Result<Vec<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions INDEXED BY watched
            WHERE attention > 0 AND attention = 3 ORDER BY number";
        self.list(sql, [])
    }

    fn unsettled(&self) -> Result<Vec<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions INDEXED BY watched
            WHERE attention > 0 AND attention > 1 ORDER BY number";
        self.list(sql, [])
    }

    fn tries(&self, terminal: TerminalId) -> Result<Mac2Tries, JournalError> {
        let connection = self.lock();
        let sql = "SELECT known, possible FROM psams WHERE terminal = ?";
        let tries =
            connection
                .prepare_cached(sql)
                .map_err(storage)?
                .query_row([terminal.0], |row| {
                    Ok(Mac2Tries {
                        known_spent: row.get(0)?,
                        possibly_spent: row.get(1)?,
                    })
                });
        Ok(tries.optional().map_err(storage)?.unwrap_or_default())
    }

    fn pump_record(&self, terminal: TerminalId) -> Result<Option<PumpRecord>, JournalError> {
        pumps::record(&self.lock(), terminal)
    }

    fn save_pump_record(
        &self,
        terminal: TerminalId,
        record: &PumpRecord,
        unpaid: &[UnpaidFuel],
    ) -> Result<(), JournalError> {
        self.commit(|connection| pumps::save(connection, terminal, record, unpaid))
    }

    fn last_reader_use(&self, lane: &str) -> Result<Option<ReaderUse>, JournalError> {
        let sql = "SELECT card, transaction_id FROM readers WHERE lane = ?";
        let last = self.lock().query_row(sql, [lane], |row| {
            Ok(ReaderUse {
                card: Serial(row.get(0)?),
                transaction: TransactionId(row.get(1)?),
            })
        });
        last.optional().map_err(storage)
    }

    fn outbox(&self, skip: usize, most: usize) -> Result<Vec<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions INDEXED BY outbox
            WHERE edition > acknowledged ORDER BY number LIMIT ? OFFSET ?";
        self.list(sql, [most as i64, skip as i64])
    }

    fn is_in_outbox(&self, id: TransactionId) -> Result<bool, JournalError> {
        let sql = "SELECT edition > acknowledged FROM transactions WHERE id = ?";
        Ok(one(&self.lock(), sql, [id.0])? == Some(true))
    }

    fn backlog(&self, most: u64) -> Result<u64, JournalError> {
        let sql = "SELECT count(*) FROM (
            SELECT 1 FROM transactions INDEXED BY outbox WHERE edition > acknowledged LIMIT ?)";
        let count: Option<i64> = one(&self.lock(), sql, [i64::try_from(most).unwrap_or(i64::MAX)])?;
        Ok(count.unwrap_or(0).unsigned_abs())
    }

    fn acknowledge(&self, editions: &[(TransactionId, u32)]) -> Result<(), JournalError> {
        let sql = "UPDATE transactions SET acknowledged = ?2
            WHERE id = ?1 AND acknowledged < ?2 AND edition >= ?2";
        let note_terminal = "INSERT OR IGNORE INTO terminals SELECT body ->> 'terminal' FROM transactions WHERE id = ?";
        self.commit(|connection| {
            for (id, edition) in editions {
                execute(connection, sql, (id.0, edition))?;
                execute(connection, note_terminal, [id.0])?;
            }
            Ok(())
        })
    }

    fn terminals(&self) -> Result<Vec<TerminalId>, JournalError> {
        let sql = "SELECT id FROM terminals UNION
            SELECT body ->> 'terminal' FROM transactions INDEXED BY outbox WHERE edition > acknowledged";
        let ids: Vec<Option<String>> = column(&self.lock(), sql, [])?;
        Ok(ids
            .iter()
            .flatten()
            .filter_map(|id| id.parse().ok())
            .collect())
    }

    fn is_denied(&self, card: Serial) -> Result<bool, JournalError> {
        Ok(one(
            &self.lock(),
            "SELECT 1 FROM denied WHERE card = ?",
            [card.0],
        )? == Some(true))
    }

    fn issuer_link(&self) -> Result<IssuerLink, JournalError> {
        facts::issuer_link(&self.lock())
    }

    fn update_issuer_link(
        &self,
        link: IssuerLink,
        changes: &DenyChanges,
    ) -> Result<(), JournalError> {
        self.commit(|connection| {
            for card in &changes.denied {
                execute(
                    connection,
                    "INSERT OR IGNORE INTO denied VALUES (?)",
                    [card.0],
                )?;
            }
            for card in &changes.allowed {
                execute(connection, "DELETE FROM denied WHERE card = ?", [card.0])?;
            }
            facts::set_issuer_link(connection, link)
        })
    }

    fn spent_order(&self, order: &str) -> Result<Option<SpentOrder>, JournalError> {
        Ok(self
            .spent_orders("SELECT body FROM spent_orders WHERE order_id = ?", [order])?
            .pop())
    }

    fn spent_orders_of_card(&self, card: Serial) -> Result<Vec<SpentOrder>, JournalError> {
        self.spent_orders("SELECT body FROM spent_orders WHERE card = ?", [card.0])
    }

    fn keep_spent_orders(&self, orders: &[SpentOrder]) -> Result<(), JournalError> {
        self.commit(|connection| {
            orders
                .iter()
                .try_for_each(|order| keep_spent_order(connection, order))
        })
    }

    fn last_signed(&self, terminal: TerminalId) -> Result<Option<Transaction>, JournalError> {
        let restored_through: Option<i64> = facts::read(&self.lock(), restore::RESTORED_THROUGH)?;
        let sql = "SELECT body FROM transactions
            WHERE number > max(?, (SELECT highest_number FROM pruned), (SELECT max(number) FROM transactions) - ?)
            AND body ->> 'terminal' = ? AND body ->> 'kind' <> 'unlock' AND body ->> '$.intent.sequence' IS NOT NULL
            ORDER BY number DESC LIMIT 1";
        let newest = self.list(
            sql,
            (
                restored_through.unwrap_or(0),
                SEARCHED_FOR_SEQUENCE,
                terminal.to_string(),
            ),
        )?;
        Ok(newest.into_iter().next())
    }

    fn has_recent_fuel_sale(&self, terminal: TerminalId) -> Result<bool, JournalError> {
        let sql = "SELECT body FROM transactions WHERE number > (SELECT max(number) FROM transactions) - ?
            AND body ->> 'terminal' = ? AND body ->> 'kind' = 'fuel' LIMIT 1";
        Ok(!self
            .list(sql, (SEARCHED_FOR_SEQUENCE, terminal.to_string()))?
            .is_empty())
    }

    fn note_restored(&self) -> Result<(), JournalError> {
        restore::note_restored(&mut self.lock())
    }

    fn restoration(&self) -> Result<Option<Restoration>, JournalError> {
        facts::restoration(&self.lock())
    }

    fn update_restoration(&self, restoration: Option<&Restoration>) -> Result<(), JournalError> {
        self.commit(|connection| match facts::restoration(connection)? {
            Some(_) => facts::set_restoration(connection, restoration),
            None => Ok(()),
        })
    }
}
