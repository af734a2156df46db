//! Clearing measured beside its floor: a bare batched insert of the very same rows.

use crate::{
    Books, BooksError, Caller, Store,
    desk::{Desk, Slot},
    proofs,
    store::{ENTRIES, RECORDS, Value},
};
use fenpos_pboc::{Counter, Sequence, Serial};
use fenpos_terminal::{Disposition, Record, TransactionId};
use std::time::{Duration, Instant};

const BATCH: u32 = 1000;
const CARDS: u32 = 50_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    pub records: u32,
    pub clearing: Duration,
    pub bare: Duration,
}

/// Clears `count` purchases like `model` into `books`, and inserts each batch's rows into `bare`.
/// Both must be empty. `progress` sees the totals after every batch.
pub fn clear(
    books: &Books,
    bare: &Store,
    model: &Record,
    count: u32,
    mut progress: impl FnMut(Timing),
) -> Result<Timing, BooksError> {
    for store in [&books.store, bare] {
        if store
            .read(|sql| sql.first("SELECT card FROM records LIMIT 1", &[]))?
            .is_some_and(|card| card != Value::Null)
        {
            return Err(BooksError::Invalid(
                "the benchmark needs an empty database".into(),
            ));
        }
    }
    let mut timing = Timing::default();
    while timing.records < count {
        let numbers = timing.records..count.min(timing.records + BATCH);
        let records = numbers
            .map(|number| purchase(books, model, number))
            .collect::<Result<Vec<_>, _>>()?;

        let start = Instant::now();
        let (checked, _) = books.check_all(&Caller::Local, &records)?;
        let (receipts, (rows, entries)) = books.store.transact(|sql| {
            let mut desk = Desk::open(
                sql,
                records.iter().flat_map(Slot::all_of).collect(),
                books.now(),
            )?;
            Ok::<_, BooksError>((desk.clear_all(&checked)?, desk.close()?))
        })?;
        timing.clearing += start.elapsed();
        if receipts
            .iter()
            .flatten()
            .filter(|receipt| receipt.disposition == Disposition::Booked)
            .count()
            != records.len()
        {
            return Err(BooksError::Invalid("a record was not booked".into()));
        }

        let start = Instant::now();
        bare.transact(|sql| {
            sql.write(&RECORDS, &rows, true)
                .and_then(|()| sql.write(&ENTRIES, &entries, true))
        })?;
        timing.bare += start.elapsed();
        timing.records += records.len() as u32;
        progress(timing);
    }
    Ok(timing)
}

/// The cards take turns, in an order that is scattered over the index as a day's sales are.
fn purchase(books: &Books, model: &Record, number: u32) -> Result<Record, BooksError> {
    let [_, _, _, _, _, _, card @ ..] =
        u128::from((number % CARDS).wrapping_mul(2_654_435_761)).to_be_bytes();
    let [_, _, _, _, id @ ..] = u128::from(number).to_be_bytes();
    let (counter, sequence) = (Counter((number / CARDS) as u16), Some(Sequence(number)));
    let record = Record {
        id: TransactionId(id),
        card: Serial(card),
        counter,
        sequence,
        ..model.clone()
    };
    let key = proofs::tac_key(&*books.vault, &record)?;
    Ok(Record {
        proof: proofs::offline(&record).map(|sale| key.mac(&sale.tac_input())),
        ..record
    })
}
