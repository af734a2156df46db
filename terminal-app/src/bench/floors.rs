//! The least that a purchase could cost, with none of our own code in it.

use crate::error::Result;
use des::{
    Des, TdesEde2,
    cipher::{BlockCipherEncrypt, KeyInit},
};
use rusqlite::Connection;
use std::{hint::black_box, path::Path};

/// The keys whose schedules never change: the PSAM's master, and the card's purchase and TAC keys.
pub(super) struct Ciphers {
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
    /// The DES operations of both chips, when the PSAM diversifies through this many levels.
    pub(super) fn purchase(&self, levels: usize) {
        let mut child = None;
        for _ in 0..levels {
            let parent = child.as_ref().unwrap_or(&self.master);
            let halves = [encrypted(parent, 1), encrypted(parent, 1)];
            child = TdesEde2::new_from_slice(halves.as_flattened()).ok();
        }
        for key in child.iter().chain([&self.card]) {
            // MAC1 has three blocks, and MAC2 one.
            encrypted(&Des::new(&encrypted(key, 1).into()), 4);
        }
        encrypted(&self.tac, 3);
    }
}

/// A database with the journal's durability, and one small table.
pub(super) struct Commits(Connection);

impl Commits {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; CREATE TABLE sales (body TEXT)")?;
        Ok(Self(connection))
    }

    pub(super) fn two(&self) -> Result<()> {
        self.0
            .prepare_cached("INSERT INTO sales VALUES ('intent')")?
            .execute([])?;
        self.0
            .prepare_cached("UPDATE sales SET body = 'result' WHERE rowid = last_insert_rowid()")?
            .execute([])?;
        Ok(())
    }
}
