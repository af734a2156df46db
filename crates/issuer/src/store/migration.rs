//! Bringing a database to the current format.
//!
//! It is all one transaction. If it is killed, the old books are as they were.

use super::{
    columns::read_format_1_record,
    ledger::{self, read_line},
    records,
    schema::{self, CURRENT_VERSION},
    sql::{Engine, Row, Sql, Value, damaged},
    years,
};
use crate::{error::Stored, progress::Progress};
use chrono::{DateTime, Datelike};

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

    let records = "SELECT received, state, flags, list, reason, backing, steps, body FROM records
        ORDER BY received, card, slot, id";
    sql.scan(records, &mut |sql, rows| {
        for of_one_year in rows.chunk_by(|one, next| year_of(one) == year_of(next)) {
            move_records(sql, of_one_year)?;
        }
        advance(rows.len());
        Ok(())
    })?;

    // An entry goes to the year of its record, and a payment into an account to the newest.
    let entries = "SELECT received, card, slot, id, step, debit, credit, amount, purpose, day, terminal, merchant, NULL
        FROM entries LEFT JOIN records USING (card, slot, id) ORDER BY received, card, slot, id, step";
    sql.scan(entries, &mut |sql, rows| {
        for of_one_year in rows.chunk_by(|one, next| year_of(one) == year_of(next)) {
            move_entries(sql, of_one_year)?;
        }
        advance(rows.len());
        Ok(())
    })?;
    sql.batch(
        "INSERT INTO fundings SELECT id, credit, amount FROM entries WHERE purpose = 'funding';
        DROP TABLE records; DROP TABLE entries",
    )
}

/// From a row that starts with the time of its arrival.
fn year_of(row: &Row) -> Option<i64> {
    let received = DateTime::from_timestamp(row.first()?.integer()?, 0)?;
    Some(received.year().into())
}

fn move_records(sql: &mut dyn Sql, rows: &[Row]) -> Stored<()> {
    years::begin(sql, rows.first().and_then(year_of).ok_or_else(damaged)?)?;
    let read: Option<Vec<_>> = rows.iter().map(|row| read_format_1_record(row)).collect();
    let read = read.ok_or_else(damaged)?;
    let cards = records::read_cards(sql, read.iter().map(|filed| filed.record.card))?;
    records::append(sql, cards, &Vec::from_iter(&read))
}

fn move_entries(sql: &mut dyn Sql, rows: &[Row]) -> Stored<()> {
    let lines: Option<Vec<_>> = rows.iter().map(|row| read_line(row.get(1..)?)).collect();
    let lines = lines.ok_or_else(damaged)?;
    let year = match rows.first().and_then(year_of).or(years::newest(sql)?) {
        Some(year) => year,
        None => {
            let first = lines.first().ok_or_else(damaged)?.day.year().into();
            years::begin(sql, first)?;
            first
        }
    };
    ledger::append_in_year(sql, &lines, year)
}
