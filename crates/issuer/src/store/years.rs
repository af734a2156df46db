//! The logs are kept by year of arrival, which on PostgreSQL makes each year a partition.

use super::sql::{Engine, Sql, Value, damaged, decode};
use crate::{error::Stored, rules::filed::RowNumber};

/// A row's number starts with its year, so that the number alone finds its partition.
pub(super) const NUMBERS_A_YEAR: i64 = 1_000_000_000_000;

/// The year that new rows go to. It never goes back, even if a host's clock does.
pub(super) fn newest(sql: &mut dyn Sql) -> Stored<Option<i64>> {
    sql.integer("SELECT max(year) FROM years", &[])
}

/// Those that are not archived, oldest first.
pub(super) fn live(sql: &mut dyn Sql) -> Stored<Vec<i64>> {
    let rows = sql.query(
        "SELECT year FROM years WHERE archived = 0 ORDER BY year",
        &[],
    )?;
    decode(rows, |row| row.first()?.integer())
}

/// Begins a year, unless a later one has begun. No other writer may be running.
pub(super) fn begin(sql: &mut dyn Sql, year: i64) -> Stored<()> {
    let year = year.clamp(1970, 9000);
    if newest(sql)? >= Some(year) {
        return Ok(());
    }
    sql.execute("INSERT INTO years VALUES ($1, 0)", &[Value::Integer(year)])?;
    add_partitions(sql, year)
}

pub(super) fn add_partitions(sql: &mut dyn Sql, year: i64) -> Stored<()> {
    if sql.engine() == Engine::Sqlite {
        return Ok(());
    }
    // Attaching a table, unlike creating it in place, does not wait for a long audit or backup.
    for (log, scale) in [("record_log", NUMBERS_A_YEAR), ("entry_log", 1)] {
        let (from, to) = (year * scale, (year + 1) * scale);
        sql.batch(&format!(
            "CREATE TABLE {log}_{year} (LIKE {log} INCLUDING CONSTRAINTS);
            ALTER TABLE {log} ATTACH PARTITION {log}_{year} FOR VALUES FROM ({from}) TO ({to})"
        ))?;
    }
    Ok(())
}

pub(super) fn drop_partitions(sql: &mut dyn Sql) -> Stored<()> {
    if sql.engine() == Engine::Postgres {
        for year in live(sql)? {
            sql.batch(&format!("DROP TABLE record_log_{year}, entry_log_{year}"))?;
        }
    }
    Ok(())
}

/// Numbers for so many new rows of `record_log`, in rising order.
pub(super) fn new_numbers(sql: &mut dyn Sql, count: usize) -> Stored<Vec<RowNumber>> {
    let span = Value::Integer(NUMBERS_A_YEAR);
    if sql.engine() == Engine::Postgres {
        let statement = "SELECT (SELECT max(year) FROM years) * $1 + nextval('record_numbers')
            FROM generate_series(1, $2)";
        let rows = sql.query(statement, &[span, Value::count(count)])?;
        return decode(rows, |row| row.first()?.integer());
    }
    let statement = "SELECT max((SELECT max(year) FROM years) * $1,
        (SELECT coalesce(max(number), 0) FROM record_log))";
    let last = sql.integer(statement, &[span])?.ok_or_else(damaged)?;
    Ok((last + 1..).take(count).collect())
}

/// Makes new numbers follow those of the rows that are there.
pub(super) fn restart_numbers(sql: &mut dyn Sql) -> Stored<()> {
    if sql.engine() == Engine::Sqlite {
        return Ok(());
    }
    sql.batch(&format!(
        "CREATE SEQUENCE IF NOT EXISTS record_numbers;
        SELECT setval('record_numbers', max(number) % {NUMBERS_A_YEAR}) FROM record_log"
    ))
}
