//! Taking an old year out of the books, on PostgreSQL.
//!
//! The cards' rows stay, and they alone decide whether a counter was used. So a record of that year
//! that comes again is never booked twice.

use super::{
    accounts::{archived_balance_row, read_archived_balance},
    columns::{counters_column, read_card},
    pool::Store,
    records::read_records,
    sql::{Access, Engine, Sql, Value, decode},
    years::{self, NUMBERS_A_YEAR},
};
use crate::{
    error::{BooksError, Stored, invalid},
    progress::Progress,
    rules::{
        card_balance::{Balance, balances_of},
        card_summary::Cards,
        filed::Filed,
    },
};
use fenpos_pboc::{Account, Serial};
use std::collections::{BTreeMap, BTreeSet};

/// Held while a year is archived, or the books are moved.
pub(super) const ARCHIVE_LOCK: i64 = -4;

fn require_archivable(sql: &mut dyn Sql, year: i64) -> Result<(), BooksError> {
    match years::live(sql)?[..] {
        [oldest, _, ..] if oldest == year => {}
        [only] if only == year => {
            return invalid(format_args!("the books are still being written in {year}"));
        }
        [oldest, ..] if oldest < year => return invalid(format_args!("archive {oldest} first")),
        _ => return invalid(format_args!("the books hold nothing of {year}")),
    }
    let statement = "SELECT count(*) FROM listed_records WHERE number < $1";
    match sql.integer(statement, &[Value::Integer((year + 1) * NUMBERS_A_YEAR)])? {
        Some(waiting @ 1..) => invalid(format_args!(
            "{waiting} of the records of {year} are still under `doubts`, `parked` or `refunds`; decide them first"
        )),
        _ => Ok(()),
    }
}

/// Adds the year's records to what earlier archives left of each card.
fn carry_cards_forward(sql: &mut dyn Sql, year: i64, progress: Progress<'_>) -> Stored<()> {
    let total = sql.integer(&format!("SELECT count(*) FROM record_log_{year}"), &[])?;
    // The last card of one part of the scan may go on in the next.
    let (mut unfinished, mut done): (Vec<Filed>, u64) = (Vec::new(), 0);
    let in_order = format!("SELECT * FROM record_log_{year} ORDER BY card, number");
    sql.scan(&in_order, &mut |sql, rows| {
        done += rows.len() as u64;
        progress(done, total.unwrap_or(0).unsigned_abs());
        let mut records = std::mem::take(&mut unfinished);
        records.extend(read_records(rows)?);
        let last_card = records.last().map(|last| last.record.card);
        unfinished = records
            .split_off(records.partition_point(|filed| Some(filed.record.card) != last_card));
        carry_forward(sql, &records)
    })?;
    carry_forward(sql, &unfinished)
}

/// `rows` are all that the year has of some cards, by card and number.
fn carry_forward(sql: &mut dyn Sql, rows: &[Filed]) -> Stored<()> {
    let serials: BTreeSet<Serial> = rows.iter().map(|filed| filed.record.card).collect();
    let mut earlier = |table: &str| {
        sql.query(
            &format!("SELECT * FROM {table} WHERE card = ANY($1)"),
            &[Value::texts(&serials)],
        )
    };
    let mut cards = Cards::from_iter(decode(earlier("archived_cards")?, read_card)?);
    let mut balances: BTreeMap<Serial, BTreeMap<Account, Balance>> = BTreeMap::new();
    for (card, account, balance) in decode(earlier("archived_balances")?, read_archived_balance)? {
        balances.entry(card).or_default().insert(account, balance);
    }

    let (mut card_rows, mut balance_rows) = (Vec::new(), Vec::new());
    for of_card in rows.chunk_by(|one, next| one.record.card == next.record.card) {
        let Some(card) = of_card.first().map(|filed| filed.record.card) else {
            continue;
        };
        let mut summary = cards.remove(&card).unwrap_or_default();
        let newest_rows: BTreeMap<_, &Filed> = of_card
            .iter()
            .map(|filed| ((filed.slot(), filed.record.id), filed))
            .collect();
        let carried = balances.remove(&card).unwrap_or_default();
        for (account, balance) in balances_of(newest_rows.into_values(), &summary, &carried) {
            balance_rows.push(archived_balance_row(card, account, &balance));
        }
        for filed in of_card {
            summary.add(filed, filed.row.unwrap_or_default());
        }
        card_rows.push(vec![Value::text(card), counters_column(&summary)?]);
    }
    let replace = "ON CONFLICT (card) DO UPDATE SET counters = excluded.counters";
    sql.upsert("archived_cards", &card_rows, replace)?;
    let replace = "ON CONFLICT (card, account) DO UPDATE SET balance = excluded.balance,
        is_signed = excluded.is_signed, overdraft = excluded.overdraft, debits_from = excluded.debits_from";
    sql.upsert("archived_balances", &balance_rows, replace)
}

impl Store {
    /// Detaches a past year's two tables, which can then be dumped and dropped, and returns their names.
    pub fn archive(
        &self,
        year: i64,
        this_year: i64,
        progress: Progress<'_>,
    ) -> Result<[String; 2], BooksError> {
        self.begin_year(this_year)?;
        let [records, entries] = [format!("record_log_{year}"), format!("entry_log_{year}")];
        self.run_here(Access::Upkeep, |sql| {
            if sql.engine() != Engine::Postgres {
                return invalid("only books on PostgreSQL are partitioned; `fenpos issuer migrate --to` moves them there");
            }
            sql.lock(&[ARCHIVE_LOCK])?;
            if sql.has_row("SELECT year FROM years WHERE year = $1 AND archived = 1", &[Value::Integer(year)])? {
                return Ok(());
            }
            require_archivable(sql, year)?;
            carry_cards_forward(sql, year, progress)?;
            // Detaching stops all other work while it waits, so it gives way to a long audit or backup.
            Ok(sql.batch(&format!(
                "INSERT INTO archived_entries
                    SELECT debit, credit, purpose, day, terminal, merchant, late_from, count(*), sum(amount)
                    FROM {entries} GROUP BY 1, 2, 3, 4, 5, 6, 7;
                UPDATE years SET archived = 1 WHERE year = {year};
                SET LOCAL lock_timeout = '2s';
                ALTER TABLE record_log DETACH PARTITION {records};
                ALTER TABLE entry_log DETACH PARTITION {entries}"
            ))?)
        })?;
        Ok([records, entries])
    }
}
