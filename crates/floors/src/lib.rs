//! The least that each job could cost, with none of our own code in it.

use des::{
    Des, TdesEde2,
    cipher::{BlockCipherEncrypt, KeyInit},
};
use rusqlite::{Connection, Result};
use std::{hint::black_box, path::Path};

/// The keys whose schedules never change: the PSAM's bank-level key, and the card's purchase and TAC keys.
pub struct Ciphers {
    master: TdesEde2,
    card: TdesEde2,
    tac: Des,
}

impl Default for Ciphers {
    fn default() -> Self {
        let key = black_box([0x5A; 16]);
        Self {
            master: TdesEde2::new(&key.into()),
            card: TdesEde2::new(&key.into()),
            tac: Des::new(&[0x3C; 8].into()),
        }
    }
}

fn encrypted(
    cipher: &impl BlockCipherEncrypt<BlockSize = des::cipher::consts::U8>,
    times: usize,
) -> [u8; 8] {
    let mut block = black_box([0x11; 8]);
    (0..times).for_each(|_| cipher.encrypt_block((&mut block).into()));
    black_box(block)
}

impl Ciphers {
    /// The DES operations of both chips. A warm PSAM diversifies through the last level alone.
    pub fn purchase(&self) {
        let halves = [encrypted(&self.master, 1), encrypted(&self.master, 1)];
        let child = TdesEde2::new_from_slice(halves.as_flattened()).ok();
        for key in child.iter().chain([&self.card]) {
            // MAC1 has three blocks, and MAC2 one.
            encrypted(&Des::new(&encrypted(key, 1).into()), 4);
        }
        encrypted(&self.tac, 3);
    }
}

/// A database with the journal's durability, and one small table.
pub struct Commits(Connection);

fn durable_sqlite(path: &Path, schema: &str) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON",
    )?;
    connection.execute_batch(schema)?;
    Ok(connection)
}

impl Commits {
    pub fn open(path: &Path) -> Result<Self> {
        durable_sqlite(path, "CREATE TABLE sales (body TEXT)").map(Self)
    }

    pub fn two(&self) -> Result<()> {
        self.0
            .prepare_cached("INSERT INTO sales VALUES ('intent')")?
            .execute([])?;
        self.0
            .prepare_cached("UPDATE sales SET body = 'result' WHERE rowid = last_insert_rowid()")?
            .execute([])?;
        Ok(())
    }
}

/// Records, a column at a time.
#[derive(Default)]
pub struct Rows {
    pub cards: Vec<Vec<u8>>,
    pub counters: Vec<i32>,
    pub bodies: Vec<String>,
}

impl Rows {
    /// For PostgreSQL's `COPY bare_records FROM STDIN (FORMAT binary)`.
    pub fn copy_data(&self) -> Vec<u8> {
        let mut data = b"PGCOPY\n\xFF\r\n\0\0\0\0\0\0\0\0\0".to_vec();
        for ((card, counter), body) in self.cards.iter().zip(&self.counters).zip(&self.bodies) {
            data.extend(3_i16.to_be_bytes());
            for field in [card, &counter.to_be_bytes()[..], body.as_bytes()] {
                data.extend((field.len() as i32).to_be_bytes());
                data.extend(field);
            }
        }
        data.extend((-1_i16).to_be_bytes());
        data
    }
}

/// One table that keeps records in the order of their arrival, and refuses a card's counter twice.
/// PostgreSQL takes the same statements.
pub const BARE_RECORDS: &str = "CREATE TABLE bare_records (card BYTEA, counter INTEGER, body TEXT);
    CREATE UNIQUE INDEX once ON bare_records (card, counter)";

pub struct Inserts(Connection);

impl Inserts {
    pub fn open(path: &Path) -> Result<Self> {
        // The same cache and checkpoints as the books have.
        let tuning = "PRAGMA cache_size = -24000; PRAGMA wal_autocheckpoint = 8000";
        durable_sqlite(path, &format!("{tuning}; {BARE_RECORDS}")).map(Self)
    }

    /// In one transaction.
    pub fn insert(&mut self, rows: &Rows) -> Result<()> {
        let batch = self.0.transaction()?;
        let mut insert = batch.prepare_cached("INSERT INTO bare_records VALUES (?, ?, ?)")?;
        for ((card, counter), body) in rows.cards.iter().zip(&rows.counters).zip(&rows.bodies) {
            insert.execute((card, counter, body))?;
        }
        drop(insert);
        batch.commit()
    }
}
