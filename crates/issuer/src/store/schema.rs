//! The database's format and its versions. Every busy table's key starts with the card.

use super::sql::{Dialect, Shape, Sql, Value};
use crate::error::StoreError;

/// Each entry takes the schema from one version to the next. A released one never changes.
/// `NAME` is text that sorts by its bytes, and `KEYED` stores a table in the order of its key.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE fenpos_issuer (version BIGINT NOT NULL);
    INSERT INTO fenpos_issuer VALUES (0);
    CREATE TABLE records (
        card NAME NOT NULL,
        -- The account and the kind of counter, times 65536, plus the counter.
        slot BIGINT NOT NULL,
        id NAME NOT NULL,
        state NAME NOT NULL,
        -- The sum of: 1 it took the counter, 2 its proof was verified, 4 its funds are in suspense.
        flags BIGINT NOT NULL,
        -- The operator's list that it is on: doubts, parked or refunds.
        list NAME,
        reason TEXT,
        backing TEXT,
        -- How many ledger entries it has.
        steps BIGINT NOT NULL,
        received BIGINT NOT NULL,
        body TEXT NOT NULL,
        PRIMARY KEY (card, slot, id)
    ) KEYED;
    CREATE INDEX listed ON records (list, card) WHERE list IS NOT NULL;
    CREATE TABLE entries (
        card NAME NOT NULL, slot BIGINT NOT NULL, id NAME NOT NULL, step BIGINT NOT NULL,
        debit TEXT NOT NULL, credit TEXT NOT NULL, amount BIGINT NOT NULL CHECK (amount >= 0),
        purpose TEXT NOT NULL, day TEXT NOT NULL, terminal TEXT NOT NULL, merchant TEXT NOT NULL,
        PRIMARY KEY (card, slot, id, step)
    ) KEYED;
    CREATE TABLE decisions (
        card NAME NOT NULL, id NAME NOT NULL, list TEXT NOT NULL, paid BIGINT NOT NULL,
        operator TEXT NOT NULL, reason TEXT NOT NULL, time BIGINT NOT NULL
    );
    CREATE INDEX decided ON decisions (card, id);
    CREATE TABLE unreadable (digest NAME PRIMARY KEY, sender TEXT NOT NULL, reason TEXT NOT NULL, body TEXT NOT NULL, received BIGINT NOT NULL);
    CREATE TABLE holders (name NAME PRIMARY KEY, balance BIGINT NOT NULL CHECK (balance >= 0));
    CREATE TABLE terminals (id NAME PRIMARY KEY, merchant TEXT NOT NULL, token_hash NAME UNIQUE, drained BIGINT NOT NULL);
    CREATE TABLE operators (name NAME PRIMARY KEY, token_hash NAME UNIQUE);
    CREATE TABLE denied (card NAME PRIMARY KEY, denied BIGINT NOT NULL, version BIGINT NOT NULL UNIQUE, reason TEXT NOT NULL);
"];

/// The lock under which hosts take turns to migrate.
const SCHEMA_LOCK: i64 = -1;

pub(super) const RECORDS: Shape = Shape {
    table: "records",
    key: 3,
    columns: &[
        ("card", false),
        ("slot", true),
        ("id", false),
        ("state", false),
        ("flags", true),
        ("list", false),
        ("reason", false),
        ("backing", false),
        ("steps", true),
        ("received", true),
        ("body", false),
    ],
};

pub(super) const ENTRIES: Shape = Shape {
    table: "entries",
    key: 4,
    columns: &[
        ("card", false),
        ("slot", true),
        ("id", false),
        ("step", true),
        ("debit", false),
        ("credit", false),
        ("amount", true),
        ("purpose", false),
        ("day", false),
        ("terminal", false),
        ("merchant", false),
    ],
};

/// Refuses a database that this version must not touch.
pub(super) fn version(sql: &mut dyn Sql) -> Result<usize, StoreError> {
    let tables = sql.query(sql.dialect().tables, &[])?;
    if !tables
        .iter()
        .flatten()
        .any(|name| name.str() == Some("fenpos_issuer"))
    {
        return if tables.is_empty() {
            Ok(0)
        } else {
            Err(StoreError(
                "it holds tables, and none is a fenpos issuer's".into(),
            ))
        };
    }
    let version = sql
        .first("SELECT version FROM fenpos_issuer", &[])?
        .and_then(|version| version.integer());
    match version.map(|version| version.unsigned_abs() as usize) {
        Some(version) if version <= MIGRATIONS.len() => Ok(version),
        Some(newer) => Err(StoreError(format!(
            "its format is version {newer}, from a newer fenpos; upgrade to open it"
        ))),
        None => Err(StoreError("it does not say its version".into())),
    }
}

pub(super) fn is_current(sql: &mut dyn Sql) -> Result<bool, StoreError> {
    Ok(version(sql)? == MIGRATIONS.len())
}

pub(super) fn migrate(sql: &mut dyn Sql) -> Result<(), StoreError> {
    sql.lock(&[SCHEMA_LOCK])?;
    let Dialect {
        name_type, keyed, ..
    } = sql.dialect();
    for migration in MIGRATIONS.iter().skip(version(sql)?) {
        sql.batch(&migration.replace("NAME", name_type).replace("KEYED", keyed))?;
    }
    sql.query(
        "UPDATE fenpos_issuer SET version = $1",
        &[Value::Integer(MIGRATIONS.len() as i64)],
    )
    .map(drop)
}
