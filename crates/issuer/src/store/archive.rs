//! Taking an old year out of the books, on PostgreSQL.
//!
//! The cards' rows stay, and they alone decide whether a counter was used. So a record of that year
//! that comes again is never booked twice.

use super::{
    columns::{counters_column, read_card, read_record},
    pool::Store,
    sql::{Access, Engine, Row, Sql, Value, decode},
    years::{self, NUMBERS_A_YEAR},
};
use crate::{
    error::{BooksError, Stored, invalid},
    progress::Progress,
    rules::card_summary::Cards,
};
use std::collections::BTreeSet;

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
    let mut done = 0;
    sql.scan(
        &format!("SELECT * FROM record_log_{year} ORDER BY card, number"),
        &mut |sql, rows| {
            done += rows.len() as u64;
            let records = decode(rows, read_record)?;
            let serials: BTreeSet<_> = records.iter().map(|(filed, _)| filed.record.card).collect();
            let statement = "SELECT * FROM archived_cards WHERE card = ANY($1)";
            let known = decode(sql.query(statement, &[Value::texts(serials)])?, read_card)?;
            let mut cards = Cards::from_iter(known);
            for (filed, _) in &records {
                let summary = cards.entry(filed.record.card).or_default();
                summary.add(filed, filed.row.unwrap_or_default());
            }
            let rows: Stored<Vec<Row>> = cards
                .iter()
                .map(|(card, summary)| Ok(vec![Value::text(card), counters_column(summary)?]))
                .collect();
            let replace = "ON CONFLICT (card) DO UPDATE SET counters = excluded.counters";
            progress(done, total.unwrap_or(0).unsigned_abs());
            sql.upsert("archived_cards", &rows?, replace)
        },
    )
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
