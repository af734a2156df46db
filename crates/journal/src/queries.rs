//! What people ask of a journal: listing, searching, timelines and shifts.

use crate::{
    database::SqliteJournal,
    pumps::{self, TotaliserReading},
    sql::{one, storage, transactions},
    stored::decode,
    timeline,
};
use chrono::{DateTime, FixedOffset};
use fenpos_messages::{Kind, Status, TransactionId};
use fenpos_terminal::{Event, JournalError, Transaction, UnpaidFuel};
use rusqlite::{Connection, OptionalExtension, Params, params};
use serde::{Deserialize, Serialize};

const PAGE: u32 = 500;

#[derive(Clone, Debug, Default)]
pub struct Search {
    /// Part of an id, an order id or a card serial.
    pub text: Option<String>,
    pub status: Option<Status>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Total {
    pub kind: Kind,
    pub status: Status,
    pub count: u64,
    pub amount_fen: u64,
}

/// A transaction counts in the shift in which it was settled, so a closed shift never changes.
/// What is unsettled is shown in every shift until then.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shift {
    pub shift: u32,
    pub closed: Option<DateTime<FixedOffset>>,
    pub totals: Vec<Total>,
    /// Where lanes run their own pumps.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub totalisers: Vec<TotaliserReading>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unpaid_fuel: Vec<UnpaidFuel>,
}

fn open_shift(connection: &Connection) -> Result<Shift, JournalError> {
    let sql = "SELECT number, first_transaction FROM shifts ORDER BY number DESC LIMIT 1";
    let (shift, first): (u32, i64) = connection
        .query_row(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))
        .map_err(storage)?;
    let totals = totals(
        connection,
        "number >= ?2 AND (shift = ?1 OR attention > 1)",
        params![shift, first],
    )?;
    Ok(Shift {
        shift,
        closed: None,
        totals,
        totalisers: pumps::totalisers(connection)?,
        unpaid_fuel: pumps::unpaid_in(connection, shift)?,
    })
}

fn totals(
    connection: &Connection,
    condition: &str,
    parameters: impl Params,
) -> Result<Vec<Total>, JournalError> {
    let sql = format!(
        "SELECT body ->> 'kind', body ->> 'status', count(*), sum(body ->> 'amount') FROM transactions
         WHERE {condition} GROUP BY 1, 2 ORDER BY 1, 2"
    );
    let mut statement = connection.prepare_cached(&sql).map_err(storage)?;
    let read = |row: &rusqlite::Row<'_>| <(String, String, i64, i64)>::try_from(row);
    let totals = statement
        .query_map(parameters, read)
        .map_err(storage)?
        .map(|row| {
            let (kind, status, count, amount) = row.map_err(storage)?;
            let (kind, status) = (
                kind.parse().map_err(storage)?,
                status.parse().map_err(storage)?,
            );
            Ok(Total {
                kind,
                status,
                count: count.unsigned_abs(),
                amount_fen: amount.unsigned_abs(),
            })
        });
    totals.collect()
}

impl SqliteJournal {
    /// Up to `most` matches on one side of a position, and the position of the last.
    fn page(
        &self,
        search: &Search,
        newest_first: bool,
        from: i64,
        most: u32,
    ) -> Result<Vec<(i64, Transaction)>, JournalError> {
        let (beyond, direction) = if newest_first {
            ("<", "DESC")
        } else {
            (">", "ASC")
        };
        let sql = format!(
            "SELECT number, body FROM transactions WHERE number {beyond} ?1
                AND (?2 IS NULL OR instr(order_id, ?2) OR instr(hex(id), upper(?2)) OR instr(hex(card), upper(?2)))
                AND (?3 IS NULL OR body ->> 'status' = ?3)
            ORDER BY number {direction} LIMIT ?4"
        );
        let connection = self.lock();
        let mut statement = connection.prepare_cached(&sql).map_err(storage)?;
        let parameters = params![from, search.text, search.status.map(Status::name), most];
        let rows = statement
            .query_map(parameters, |row| <(i64, String)>::try_from(row))
            .map_err(storage)?;
        rows.map(|row| {
            row.map_err(storage)
                .and_then(|(number, body)| Ok((number, decode(&body)?)))
        })
        .collect()
    }

    /// Every match, oldest first, a page at a time.
    pub fn each(&self, search: &Search) -> impl Iterator<Item = Result<Transaction, JournalError>> {
        let mut from = Some(0);
        let pages = std::iter::from_fn(move || {
            let page = self.page(search, false, from.take()?, PAGE);
            from = page
                .as_ref()
                .ok()
                .and_then(|page| page.last())
                .map(|(number, _)| *number);
            Some(page)
        });
        pages.flat_map(|page| match page {
            Ok(page) => page
                .into_iter()
                .map(|(_, transaction)| Ok(transaction))
                .collect(),
            Err(error) => vec![Err(error)],
        })
    }

    /// The newest matches, newest first.
    pub fn newest(&self, search: &Search, most: u32) -> Result<Vec<Transaction>, JournalError> {
        Ok(self.older_than(i64::MAX, search, most)?.0)
    }

    /// The newest matches before a position. If there are more, also the position to go on from.
    pub fn older_than(
        &self,
        position: i64,
        search: &Search,
        most: u32,
    ) -> Result<(Vec<Transaction>, Option<i64>), JournalError> {
        let mut page = self.page(search, true, position, most.saturating_add(1))?;
        let has_more = page.len() > most as usize;
        page.truncate(most as usize);
        let next = has_more.then(|| page.last().map_or(position, |(number, _)| *number));
        Ok((
            page.into_iter()
                .map(|(_, transaction)| transaction)
                .collect(),
            next,
        ))
    }

    /// The one that a support engineer most likely wants: the newest unsettled, or else the newest.
    pub fn most_interesting(&self) -> Result<Option<Transaction>, JournalError> {
        let sql = "SELECT body FROM transactions INDEXED BY watched WHERE attention > 0 AND attention > 1 ORDER BY number DESC LIMIT 1";
        let unsettled = transactions(&self.lock(), sql, [])?.pop();
        Ok(unsettled.or(self.newest(&Search::default(), 1)?.pop()))
    }

    /// The totals of what began at or after a moment. An id starts with its second, so this is a range.
    pub fn totals_since(&self, time: DateTime<FixedOffset>) -> Result<Vec<Total>, JournalError> {
        totals(
            &self.lock(),
            "id >= ?",
            [(time.timestamp() as u32).to_be_bytes()],
        )
    }

    /// A closed shift by its number, or the open one.
    pub fn shift(&self, number: Option<u32>) -> Result<Option<Shift>, JournalError> {
        let connection = self.lock();
        let sql = "SELECT report FROM shifts WHERE number = coalesce(?, (SELECT max(number) FROM shifts))";
        match connection
            .query_row(sql, [number], |row| row.get::<_, Option<String>>(0))
            .optional()
            .map_err(storage)?
        {
            Some(Some(report)) => serde_json::from_str(&report).map_err(storage),
            Some(None) => open_shift(&connection).map(Some),
            None => Ok(None),
        }
    }

    pub fn close_shift(&self, now: DateTime<FixedOffset>) -> Result<Shift, JournalError> {
        self.commit(|connection| {
            let shift = Shift {
                closed: Some(chrono::SubsecRound::trunc_subsecs(now, 0)),
                ..open_shift(connection)?
            };
            let report = serde_json::to_string(&shift).map_err(storage)?;
            connection
                .execute(
                    "UPDATE shifts SET report = ? WHERE number = ?",
                    params![report, shift.shift],
                )
                .map_err(storage)?;
            // The next shift's transactions are the new ones, and the old that may still change.
            let sql = "INSERT INTO shifts (first_transaction) SELECT coalesce(
                (SELECT min(number) FROM transactions INDEXED BY watched WHERE attention > 0),
                (SELECT max(number) FROM transactions), 0)";
            connection.execute(sql, []).map_err(storage)?;
            Ok(shift)
        })
    }

    pub fn timeline(&self, id: TransactionId) -> Result<Vec<Event>, JournalError> {
        let sql = "SELECT timeline FROM transactions WHERE id = ?";
        let text: Option<String> = one(&self.lock(), sql, [id.0])?;
        timeline::decode(&text.unwrap_or_default()).map_err(storage)
    }
}
