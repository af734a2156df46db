//! The database's tables, in each version of its format. A released version never changes.
//!
//! `create` replaces these words for each database:
//! `NAME` is text that sorts by its bytes, `KEYED` stores a table in the order of its key, `ROOMY`
//! leaves each page room to rewrite its rows, and `BY_YEAR (column)` partitions a table.

use super::sql::{Engine, Sql};
use crate::error::{StoreError, Stored};

pub(super) const CURRENT_VERSION: i64 = 3;

pub(super) const FORMAT_1: &str = "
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
";

/// What format 2 adds. Its migration then moves `records` and `entries` into the two logs.
pub(super) const FORMAT_2: &str = "
    -- Whether the books are `here`, `arriving` from another database, or have `left` for one.
    ALTER TABLE fenpos_issuer ADD COLUMN custody TEXT NOT NULL DEFAULT 'here';
    ALTER TABLE fenpos_issuer ADD COLUMN move_id TEXT;
    ALTER TABLE fenpos_issuer ADD COLUMN zone TEXT NOT NULL DEFAULT 'terminal';
    ALTER TABLE fenpos_issuer ADD COLUMN cut_off TEXT NOT NULL DEFAULT '00:00';
    CREATE TABLE closings (day NAME PRIMARY KEY, operator TEXT NOT NULL, time BIGINT NOT NULL);
    CREATE TABLE years (year BIGINT PRIMARY KEY, archived BIGINT NOT NULL);

    -- The two logs are only ever added to. A record whose standing changes gets a further row.
    CREATE TABLE record_log (
        -- The year of its arrival times 10^12, plus a serial number.
        number ROW_NUMBER,
        -- The row before it on the same counter of the same card.
        previous BIGINT,
        card NAME NOT NULL,
        -- The account and the kind of counter, times 65536, plus the counter.
        slot BIGINT NOT NULL,
        id NAME NOT NULL,
        state TEXT NOT NULL,
        -- The sum of: 1 it took the counter, 2 its proof was verified, 4 its funds are in suspense,
        -- 8 its refund is, 16 no earlier row has its slot.
        flags BIGINT NOT NULL,
        reason TEXT,
        backing TEXT,
        -- How many ledger entries it has.
        steps BIGINT NOT NULL,
        received BIGINT NOT NULL,
        -- Its terminal, if it names an order.
        order_terminal NAME,
        body TEXT NOT NULL
    ) BY_YEAR (number);
    CREATE INDEX with_orders ON record_log (order_terminal, received, number) WHERE order_terminal IS NOT NULL;
    CREATE TABLE entry_log (
        card NAME NOT NULL, slot BIGINT NOT NULL, id NAME NOT NULL, step BIGINT NOT NULL,
        debit NAME NOT NULL, credit NAME NOT NULL, amount BIGINT NOT NULL CHECK (amount >= 0),
        purpose NAME NOT NULL, day NAME NOT NULL, terminal NAME NOT NULL, merchant NAME NOT NULL,
        -- Its own business day, if that was closed before it came.
        late_from TEXT,
        year BIGINT NOT NULL
    ) BY_YEAR (year);
    CREATE INDEX late ON entry_log (day, card, slot, id, step) WHERE late_from IS NOT NULL;

    -- These are worked out from the logs, in the same transaction.
    CREATE TABLE cards (card NAME PRIMARY KEY, counters TEXT NOT NULL, has_gaps BIGINT NOT NULL) KEYED ROOMY;
    CREATE INDEX with_gaps ON cards (card) WHERE has_gaps = 1;
    CREATE TABLE listed_records (
        card NAME NOT NULL, number BIGINT PRIMARY KEY, list NAME NOT NULL, position NAME NOT NULL, id NAME NOT NULL
    );
    CREATE INDEX listed_in_order ON listed_records (list, position);
    CREATE INDEX listed_by_id ON listed_records (id);
    -- An account has a row for each terminal, so that terminals do not queue for one row of `float`.
    CREATE TABLE balances (
        account NAME NOT NULL, terminal NAME NOT NULL, debit BIGINT NOT NULL, credit BIGINT NOT NULL,
        PRIMARY KEY (account, terminal)
    ) KEYED ROOMY;
    CREATE TABLE day_totals (
        day NAME NOT NULL, merchant NAME NOT NULL, terminal NAME NOT NULL, purpose NAME NOT NULL,
        count BIGINT NOT NULL, amount BIGINT NOT NULL, late_count BIGINT NOT NULL, late_amount BIGINT NOT NULL,
        PRIMARY KEY (day, merchant, terminal, purpose)
    ) KEYED ROOMY;

    CREATE TABLE fundings (reference NAME PRIMARY KEY, account NAME NOT NULL, amount BIGINT NOT NULL);
    CREATE INDEX decided_by_id ON decisions (id);

    -- What the archived years came to, for an audit to start from.
    CREATE TABLE archived_cards (card NAME PRIMARY KEY, counters TEXT NOT NULL) KEYED;
    CREATE TABLE archived_entries (
        debit NAME NOT NULL, credit NAME NOT NULL, purpose NAME NOT NULL, day NAME NOT NULL,
        terminal NAME NOT NULL, merchant NAME NOT NULL, late_from TEXT, count BIGINT NOT NULL, amount BIGINT NOT NULL
    );
";

pub(super) const FORMAT_3: &str = "
    -- An id starts with its second, so this index grows at its end.
    CREATE INDEX records_by_id ON record_log (id);
    -- Each refund that counts against its sale. One that comes to nothing is taken out.
    CREATE TABLE refunds (
        sale NAME NOT NULL, id NAME NOT NULL, amount BIGINT NOT NULL, sale_amount BIGINT NOT NULL, order_id TEXT,
        PRIMARY KEY (sale, id)
    ) KEYED;
    CREATE TABLE credits (
        card NAME NOT NULL, reference NAME NOT NULL, payee NAME NOT NULL, account TEXT NOT NULL,
        amount BIGINT NOT NULL CHECK (amount > 0), source TEXT NOT NULL, state TEXT NOT NULL,
        expires NAME, granted BIGINT NOT NULL, operator TEXT NOT NULL,
        -- The record that last took it, even if that was voided.
        collection NAME,
        PRIMARY KEY (card, reference)
    ) KEYED;
    CREATE INDEX credits_by_payee ON credits (payee, reference);
    CREATE INDEX credits_waiting ON credits (payee) WHERE state = 'waiting';
    CREATE INDEX credits_by_collection ON credits (collection) WHERE collection IS NOT NULL;
    CREATE TABLE card_holders (card NAME PRIMARY KEY, name TEXT, number NAME) KEYED;
    CREATE TABLE retired_cards (
        card NAME PRIMARY KEY, successor NAME,
        -- For each account, in JSON: what was credited to the successor, and what was lost.
        moved TEXT NOT NULL, operator TEXT NOT NULL, override_reason TEXT
    ) KEYED;
    CREATE TABLE terminal_reports (
        id NAME PRIMARY KEY, heard BIGINT NOT NULL, backlog BIGINT NOT NULL, deny_list BIGINT NOT NULL,
        -- The version of the deny list that it had when it last held nothing back.
        drained_with BIGINT NOT NULL
    ) KEYED ROOMY;
    CREATE TABLE archived_balances (
        card NAME NOT NULL, account NAME NOT NULL, balance BIGINT NOT NULL, is_signed BIGINT NOT NULL,
        overdraft BIGINT NOT NULL, debits_from BIGINT NOT NULL, PRIMARY KEY (card, account)
    ) KEYED;
";

/// Every table of the current format, but for the one row of `fenpos_issuer`.
pub(super) const TABLES: [&str; 23] = [
    "years",
    "closings",
    "record_log",
    "entry_log",
    "cards",
    "listed_records",
    "balances",
    "day_totals",
    "fundings",
    "archived_cards",
    "archived_entries",
    "decisions",
    "unreadable",
    "holders",
    "terminals",
    "operators",
    "denied",
    "refunds",
    "credits",
    "card_holders",
    "retired_cards",
    "terminal_reports",
    "archived_balances",
];

pub(super) fn create(sql: &mut dyn Sql, definitions: &str) -> Stored<()> {
    let words = [
        ("NAME", "TEXT", "TEXT COLLATE \"C\""),
        ("ROW_NUMBER", "INTEGER PRIMARY KEY", "BIGINT PRIMARY KEY"),
        ("KEYED", "WITHOUT ROWID", ""),
        ("ROOMY", "", "WITH (fillfactor = 70)"),
        ("BY_YEAR (number)", "", "PARTITION BY RANGE (number)"),
        ("BY_YEAR (year)", "", "PARTITION BY RANGE (year)"),
    ];
    let mut statements = definitions.to_owned();
    for (word, in_sqlite, in_postgres) in words {
        statements = match sql.engine() {
            Engine::Sqlite => statements.replace(word, in_sqlite),
            Engine::Postgres => statements.replace(word, in_postgres),
        };
    }
    sql.batch(&statements)
}

/// 0 for an empty database. Refuses one that this version must not touch.
pub(super) fn version(sql: &mut dyn Sql) -> Stored<i64> {
    let list_tables = match sql.engine() {
        Engine::Sqlite => "SELECT name FROM sqlite_schema WHERE type = 'table'",
        Engine::Postgres => {
            "SELECT CAST(tablename AS TEXT) FROM pg_tables WHERE schemaname = current_schema()"
        }
    };
    let tables = sql.query(list_tables, &[])?;
    if tables.is_empty() {
        return Ok(0);
    }
    let mut names = tables.iter().flatten();
    if !names.any(|name| name.str() == Some("fenpos_issuer")) {
        return Err(StoreError(
            "it holds tables, and none is a fenpos issuer's".into(),
        ));
    }
    known_version(sql.integer("SELECT version FROM fenpos_issuer", &[])?)
}

pub(super) fn known_version(stated: Option<i64>) -> Stored<i64> {
    match stated {
        Some(version @ 1..=CURRENT_VERSION) => Ok(version),
        Some(newer @ 1..) => Err(StoreError(format!(
            "its format is version {newer}, from a newer fenpos; upgrade to open it"
        ))),
        _ => Err(StoreError("it does not say its version".into())),
    }
}
