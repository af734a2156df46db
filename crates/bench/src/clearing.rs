//! Clearing, beside a bare batched insert of the same records.

use crate::{
    figure::Figure,
    lane::{Lane, keys},
    timing::{failed, peak_megabytes},
};
use fenpos_floors::{BARE_RECORDS, Inserts, Rows};
use fenpos_issuer::{Books, Caller, Instruction, Store};
use fenpos_journal::MemoryJournal;
use fenpos_keys::{KeyRing, Role};
use fenpos_messages::{Disposition, Record, TransactionId};
use fenpos_pboc::{
    Algorithm, Cipher, Counter, Sequence, Serial, TransactionType, formula::Offline,
};
use fenpos_station::{clock::SystemClock, failure::Result, home::Home};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

const BATCH: u32 = 1000;
const CARDS: u32 = 100_000;

#[derive(Clone, Copy, Default)]
struct Totals {
    records: u32,
    clearing: Duration,
    bare: Duration,
}

impl Totals {
    fn figure(self, store: &str) -> Figure {
        let name = format!("clearing a record on {store}, of {}", self.records);
        let each = (self.clearing / self.records, self.bare / self.records);
        Figure::timed(&name, each, Some(3.0))
    }
}

enum Bare {
    Sqlite(Inserts),
    Postgres(Box<postgres::Client>),
}

impl Bare {
    fn postgres(url: &str) -> Result<Self> {
        let mut client = postgres::Client::connect(url, postgres::NoTls).map_err(failed)?;
        client
            .batch_execute("SET synchronous_commit = on")
            .map_err(failed)?;
        client
            .batch_execute(BARE_RECORDS)
            .map_err(|_| failed("the benchmark needs an empty database"))?;
        Ok(Self::Postgres(Box::new(client)))
    }

    fn insert(&mut self, rows: &Rows) -> Result<()> {
        match self {
            Self::Sqlite(inserts) => Ok(inserts.insert(rows)?),
            Self::Postgres(client) => {
                let sql = "INSERT INTO bare_records SELECT * FROM unnest($1::bytea[], $2::int[], $3::text[])";
                let inserted = client.execute(sql, &[&rows.cards, &rows.counters, &rows.bodies]);
                inserted.map(drop).map_err(failed)
            }
        }
    }
}

/// The cards take turns, in an order that is scattered over the index as a day's sales are.
fn purchase(model: &Record, tac_master: &Cipher, number: u32) -> Record {
    let [_, _, _, _, _, _, card @ ..] =
        u128::from((number % CARDS).wrapping_mul(2_654_435_761)).to_be_bytes();
    let [_, _, _, _, id @ ..] = u128::from(number).to_be_bytes();
    let (card, sequence) = (Serial(card), Sequence(number));
    let sale = Offline {
        kind: TransactionType::PURSE_PURCHASE,
        amount: model.amount,
        terminal: model.terminal,
        sequence,
        when: model.when,
    };
    let tac_key = Cipher::for_tac(tac_master.algorithm(), &tac_master.diversify(card.factor()));
    Record {
        id: TransactionId(id),
        card,
        counter: Counter((number / CARDS) as u16),
        sequence: Some(sequence),
        proof: Some(tac_key.mac(&sale.tac_input())),
        ..model.clone()
    }
}

fn rows_of(records: &[Record]) -> Rows {
    let mut rows = Rows::default();
    for record in records {
        rows.cards.push(record.card.0.to_vec());
        rows.counters.push(record.counter.0.into());
        rows.bodies
            .push(serde_json::to_string(record).unwrap_or_default());
    }
    rows
}

pub(crate) fn measure(
    home: &Home,
    size: u32,
    postgres: &[String],
    progress: &mut dyn FnMut(u32),
) -> Result<Vec<Figure>> {
    let (store_name, store, mut bare) = match postgres {
        [books, bare] => ("PostgreSQL", Store::postgres(books)?, Bare::postgres(bare)?),
        _ => (
            "SQLite",
            Store::sqlite(&home.path.join("books.db"))?,
            Bare::Sqlite(Inserts::open(&home.path.join("bare.db"))?),
        ),
    };
    let books = Books::new(
        store,
        Arc::new(KeyRing::new(&[keys()])?),
        Arc::new(SystemClock),
    );
    let ledger = books.instruct(&Caller::Local, &Instruction::Ledger)?;
    if ledger
        .rows
        .iter()
        .any(|row| ledger.cell(row, "debit_fen") != 0)
    {
        return Err(failed("the benchmark needs an empty database"));
    }
    let model = Lane::direct(home, Arc::new(MemoryJournal::default()))?
        .tap()?
        .record();
    let model = model.ok_or_else(|| failed("the purchase has no record"))?;
    let tac_master = Cipher::new(Algorithm::Des, keys().master(Role::Tac)?);

    let (mut totals, mut first_tenth) = (Totals::default(), None);
    while totals.records < size {
        let numbers = totals.records..size.min(totals.records + BATCH);
        totals.records = numbers.end;
        let records: Vec<Record> = numbers
            .map(|number| purchase(&model, &tac_master, number))
            .collect();
        let rows = rows_of(&records);

        let start = Instant::now();
        let receipts = books.upload(&Caller::Local, &records, false)?;
        totals.clearing += start.elapsed();
        let booked = receipts
            .iter()
            .filter(|receipt| receipt.disposition == Disposition::Booked);
        if booked.count() != records.len() {
            return Err(failed("a record was not booked"));
        }

        let start = Instant::now();
        bare.insert(&rows)?;
        totals.bare += start.elapsed();
        if totals.records >= size / 10 {
            first_tenth.get_or_insert(totals);
        }
        progress(totals.records);
    }
    let memory = peak_megabytes(std::process::id());
    Ok(vec![
        first_tenth.unwrap_or(totals).figure(store_name),
        totals.figure(store_name),
        Figure::new(
            "peak memory of this process",
            memory,
            "MB",
            None,
            Some(200.0),
        ),
    ])
}
