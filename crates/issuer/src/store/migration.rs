//! Bringing a database to the current format.
//!
//! It is all one transaction. If it is killed, the old books are as they were.

use super::{
    cards,
    columns::read_format_1_record,
    ledger::{line_row, read_line},
    records,
    schema::{self, CURRENT_VERSION},
    sql::{Engine, Row, RowAddresses, Sql, Value, damaged, decode},
    years,
};
use crate::{error::Stored, progress::Progress};
use chrono::{DateTime, Datelike, TimeZone, Utc};

/// Hosts of format 1 take turns to migrate under this lock.
const SCHEMA_LOCK: i64 = -1;

pub(super) fn migrate(sql: &mut dyn Sql, progress: Progress<'_>) -> Stored<()> {
    sql.lock(&[SCHEMA_LOCK])?;
    let version = schema::version(sql)?;
    if version < 1 {
        schema::create(sql, schema::FORMAT_1)?;
    }
    if version < 2 {
        to_format_2(sql, progress)?;
    }
    if version < 3 {
        schema::create(sql, schema::FORMAT_3)?;
    }
    let stamp = "UPDATE fenpos_issuer SET version = $1";
    sql.execute(stamp, &[Value::Integer(CURRENT_VERSION)])
}

fn to_format_2(sql: &mut dyn Sql, progress: Progress<'_>) -> Stored<()> {
    if sql.engine() == Engine::Postgres {
        // A host of format 1 that is still running waits here, and then finds its tables gone.
        sql.batch("LOCK TABLE records, entries IN ACCESS EXCLUSIVE MODE")?;
    }
    schema::create(sql, schema::FORMAT_2)?;
    years::restart_numbers(sql)?;
    let count = "SELECT (SELECT count(*) FROM records) + (SELECT count(*) FROM entries)";
    let total = sql.integer(count, &[])?.unwrap_or(0).unsigned_abs();
    let mut done = 0;
    let mut advance = |rows: usize| {
        done += rows as u64;
        progress(done, total);
    };
    if total > 0 {
        advance(0);
    }

    // PostgreSQL keeps every version of a row until the transaction ends, and must step over them all
    // to find the newest. So a card's row is written about once a year, and a total just once.
    let mut moved_before = i64::MIN;
    let earliest = "SELECT min(received) FROM records WHERE received >= $1";
    while let Some(first) = sql.integer(earliest, &[Value::Integer(moved_before)])? {
        let year = year_of(first).ok_or_else(damaged)?;
        moved_before = start_of(year + 1).ok_or_else(damaged)?;
        years::begin(sql, year.into())?;
        let of_year = format!(
            "SELECT received, state, flags, list, reason, backing, steps, body FROM records
            WHERE received >= {first} AND received < {moved_before} ORDER BY card, slot, id"
        );
        sql.scan(&of_year, &mut |sql, rows| {
            advance(rows.len());
            move_records(sql, rows)
        })?;
    }

    let entries = "SELECT received, card, slot, id, step, debit, credit, amount, purpose, day, terminal, merchant, NULL
        FROM entries LEFT JOIN records USING (card, slot, id)";
    sql.scan(entries, &mut |sql, rows| {
        advance(rows.len());
        move_entries(sql, &rows)
    })?;
    sql.batch(TOTALS_OF_FORMAT_1)?;
    sql.batch("DROP TABLE records; DROP TABLE entries")
}

const TOTALS_OF_FORMAT_1: &str = "
    INSERT INTO fundings SELECT id, credit, amount FROM entries WHERE purpose = 'funding';
    INSERT INTO balances SELECT account, terminal, sum(debit), sum(credit) FROM (
        SELECT debit AS account, terminal, sum(amount) AS debit, 0 AS credit FROM entries GROUP BY 1, 2
        UNION ALL SELECT credit, terminal, 0, sum(amount) FROM entries GROUP BY 1, 2
    ) AS sides GROUP BY 1, 2;
    INSERT INTO day_totals SELECT day, merchant, terminal, purpose, count(*), sum(amount), 0, 0 FROM entries
        WHERE purpose NOT IN ('hold', 'release', 'funding') GROUP BY 1, 2, 3, 4";

fn year_of(received: i64) -> Option<i32> {
    Some(DateTime::from_timestamp(received, 0)?.year())
}

fn start_of(year: i32) -> Option<i64> {
    let start = Utc.with_ymd_and_hms(year, 1, 1, 0, 0, 0);
    Some(start.single()?.timestamp())
}

fn move_records(sql: &mut dyn Sql, rows: Vec<Row>) -> Stored<()> {
    let read = decode(rows, read_format_1_record)?;
    let cards = cards::read(sql, read.iter().map(|filed| filed.record.card))?;
    records::append(sql, (cards, RowAddresses::new()), &Vec::from_iter(&read))
}

/// An entry goes to the year of its record, and a payment into an account to the newest.
fn move_entries(sql: &mut dyn Sql, rows: &[Row]) -> Stored<()> {
    let mut newest = years::newest(sql)?;
    let mut moved = Vec::with_capacity(rows.len());
    for row in rows {
        let (received, line) = row.split_first().ok_or_else(damaged)?;
        let line = read_line(line).ok_or_else(damaged)?;
        let year = match received
            .integer()
            .and_then(year_of)
            .map(i64::from)
            .or(newest)
        {
            Some(year) => year,
            None => {
                years::begin(sql, line.day.year().into())?;
                *newest.insert(line.day.year().into())
            }
        };
        moved.push(line_row(line, year));
    }
    sql.append("entry_log", &moved)
}
