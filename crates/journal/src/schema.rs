//! The journal's file format and its versions.

use fenpos_terminal::JournalError;
use rusqlite::{Connection, TransactionBehavior};

/// "FENJ".
const APPLICATION_ID: i32 = 0x4645_4E4A;

/// Each entry takes the schema from one version to the next. A released one never changes.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE transactions (
        number INTEGER PRIMARY KEY,
        id BLOB NOT NULL UNIQUE,
        revision INTEGER NOT NULL,
        order_id TEXT,
        card BLOB,
        -- 1: its card must be examined. 2: it is unsettled too. 3: some of that work needs no card.
        attention INTEGER NOT NULL,
        edition INTEGER NOT NULL,
        acknowledged INTEGER NOT NULL DEFAULT 0,
        -- The shift in which it was last settled.
        shift INTEGER NOT NULL,
        body TEXT NOT NULL,
        timeline TEXT NOT NULL
    );
    CREATE INDEX by_order ON transactions (order_id) WHERE order_id IS NOT NULL;
    CREATE INDEX watched ON transactions (card) WHERE attention > 0;
    CREATE INDEX outbox ON transactions (number) WHERE edition > acknowledged;
    CREATE TABLE denied (card BLOB PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE psams (terminal BLOB PRIMARY KEY, known INTEGER NOT NULL, possible INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE shifts (number INTEGER PRIMARY KEY, first_transaction INTEGER NOT NULL, report TEXT);
    INSERT INTO shifts VALUES (1, 0, NULL);
    CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
", "
    -- Orders that may not be paid again, although `transactions` lacks them.
    CREATE TABLE spent_orders (order_id TEXT PRIMARY KEY, card BLOB, body TEXT NOT NULL) WITHOUT ROWID;
    CREATE INDEX spent_by_card ON spent_orders (card) WHERE card IS NOT NULL;
    -- The card that each of the service's lanes last served.
    CREATE TABLE readers (lane TEXT PRIMARY KEY, card BLOB NOT NULL, transaction_id BLOB NOT NULL) WITHOUT ROWID;
    -- A transaction's number is never given again, even after a prune. AUTOINCREMENT would see to
    -- that too, at the cost of one more page in every tap.
    CREATE TABLE pruned (highest_number INTEGER NOT NULL);
    INSERT INTO pruned SELECT max(first_transaction) FROM shifts;
    CREATE VIEW highest_number (number) AS
        SELECT max(highest_number, coalesce((SELECT max(number) FROM transactions), 0)) FROM pruned;
    CREATE TABLE announcements (
        place INTEGER PRIMARY KEY,
        number INTEGER NOT NULL,
        transaction_id BLOB NOT NULL,
        json TEXT NOT NULL
    );
", "
    -- The terminals whose transactions the issuer has acknowledged. From this format on, a body may
    -- also be a refund, a collection or a redemption, and may name who made it.
    CREATE TABLE terminals (id TEXT PRIMARY KEY) WITHOUT ROWID;
    INSERT OR IGNORE INTO terminals SELECT body ->> 'terminal' FROM transactions WHERE acknowledged > 0;
", "
    -- By terminal, how its lane's pump stands. From this format on, a body may lock a purse.
    CREATE TABLE pumps (terminal BLOB PRIMARY KEY, body TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE unpaid_fuel (number INTEGER PRIMARY KEY, shift INTEGER NOT NULL, body TEXT NOT NULL);
"];

/// Refuses, before anything is written, a file that this version must not touch.
pub(crate) fn version(connection: &Connection) -> Result<usize, JournalError> {
    let read = |sql: &str| {
        connection
            .query_row(sql, [], |row| row.get::<_, i32>(0))
            .map_err(crate::sql::storage)
    };
    let (application, version) = (
        read("PRAGMA application_id")?,
        read("PRAGMA user_version")?.unsigned_abs() as usize,
    );
    if application != APPLICATION_ID
        && (version != 0 || read("SELECT count(*) FROM sqlite_schema")? != 0)
    {
        return Err(JournalError::Storage(
            "it is a database, but not a fenpos journal".into(),
        ));
    }
    if version > MIGRATIONS.len() {
        return Err(JournalError::Storage(format!(
            "its format is version {version}, from a newer fenpos; upgrade to open it"
        )));
    }
    Ok(version)
}

pub(crate) fn migrate(connection: &mut Connection) -> Result<(), JournalError> {
    let storage = crate::sql::storage;
    if version(connection)? == MIGRATIONS.len() {
        return Ok(());
    }
    let transaction = connection
        .transaction_with_behavior(TransactionBehavior::Immediate)
        .map_err(storage)?;
    // Read again under the lock: another process may have got there first.
    for migration in MIGRATIONS.iter().skip(version(&transaction)?) {
        transaction.execute_batch(migration).map_err(storage)?;
    }
    let stamp = format!(
        "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {};",
        MIGRATIONS.len()
    );
    transaction
        .execute_batch(&stamp)
        .and_then(|()| transaction.commit())
        .map_err(storage)
}
