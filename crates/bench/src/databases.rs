//! The databases that the issuer's benchmarks fill: SQLite files, or two given PostgreSQL databases.

use crate::{lane::keys, timing::failed};
use fenpos_floors::{BARE_RECORDS, Inserts, Rows};
use fenpos_issuer::{Books, Caller, Instruction, Store};
use fenpos_keys::KeyRing;
use fenpos_messages::Record;
use fenpos_station::{clock::SystemClock, failure::Result};
use std::{
    io::Write,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

const NOT_EMPTY: &str = "the benchmark needs an empty database";

#[derive(Clone, Copy)]
pub(crate) struct Databases<'a> {
    pub(crate) folder: &'a Path,
    /// The books' URL and that of everything else, or none.
    pub(crate) postgres: &'a [String],
}

pub(crate) enum Bare {
    Sqlite(Inserts),
    Postgres(Box<postgres::Client>),
}

fn connect(url: &str) -> Result<postgres::Client> {
    postgres::Client::connect(url, postgres::NoTls).map_err(failed)
}

impl Databases<'_> {
    pub(crate) fn name(self) -> &'static str {
        if self.postgres.is_empty() {
            "SQLite"
        } else {
            "PostgreSQL"
        }
    }

    pub(crate) fn main(self) -> String {
        self.postgres.first().cloned().unwrap_or("books.db".into())
    }

    /// A file of that name, or a schema in the second database.
    pub(crate) fn beside(self, name: &str) -> Result<String> {
        let Some(url) = self.postgres.get(1) else {
            return Ok(format!("{name}.db"));
        };
        let made = connect(url)?.batch_execute(&format!("CREATE SCHEMA {name}"));
        made.map_err(|_| failed(NOT_EMPTY))?;
        let separator = if url.contains('?') { '&' } else { '?' };
        Ok(format!("{url}{separator}options=-csearch_path%3D{name}"))
    }

    pub(crate) fn books(self, location: &str) -> Result<Books> {
        let store = Store::open(location, self.folder, &mut |_, _| ())?;
        let books = Books::new(
            store,
            Arc::new(KeyRing::new(&[keys()])?),
            Arc::new(SystemClock),
        );
        if !books
            .instruct(&Caller::Local, &Instruction::Ledger)?
            .rows
            .is_empty()
        {
            return Err(failed(NOT_EMPTY));
        }
        Ok(books)
    }

    pub(crate) fn floor(self, name: &str) -> Result<Bare> {
        let location = self.beside(name)?;
        if self.postgres.is_empty() {
            return Ok(Bare::Sqlite(Inserts::open(&self.folder.join(location))?));
        }
        let mut client = connect(&location)?;
        let made = client.batch_execute(&format!("SET synchronous_commit = on; {BARE_RECORDS}"));
        made.map_err(failed)?;
        Ok(Bare::Postgres(Box::new(client)))
    }
}

impl Bare {
    /// How long one transaction takes to insert them, once they are encoded.
    pub(crate) fn time_insert(&mut self, records: &[Record]) -> Result<Duration> {
        let mut rows = Rows::default();
        for record in records {
            rows.cards.push(record.card.0.to_vec());
            rows.counters.push(record.counter.0.into());
            rows.bodies
                .push(serde_json::to_string(record).unwrap_or_default());
        }
        let data = rows.copy_data();
        let start = Instant::now();
        match self {
            Self::Sqlite(inserts) => inserts.insert(&rows)?,
            Self::Postgres(client) => {
                let copy = client.copy_in("COPY bare_records FROM STDIN (FORMAT binary)");
                let mut copy = copy.map_err(failed)?;
                copy.write_all(&data)?;
                copy.finish().map_err(failed)?;
            }
        }
        Ok(start.elapsed())
    }
}
