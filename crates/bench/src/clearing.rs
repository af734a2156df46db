//! Clearing beside a bare insert of the same records, and full books beside a tenth of them.

use crate::{
    databases::Databases,
    figure::Figure,
    timing::{failed, peak_megabytes, race},
    trade::{Trade, terminal},
};
use fenpos_issuer::{Books, Caller, Instruction};
use fenpos_messages::{Disposition, Record, Status};
use fenpos_station::failure::Result;
use std::{
    ops::Range,
    time::{Duration, Instant},
};

const BATCH: u32 = 1000;
const TERMINALS: u32 = 100;
/// The doubts, the gaps and one card's records that both books have, so that their reports are as long.
const REPORTED: u16 = 20;

fn time_clearing(books: &Books, records: &[Record]) -> Result<Duration> {
    let start = Instant::now();
    let receipts = books.upload(&Caller::Local, records, false)?;
    let time = start.elapsed();
    let booked = receipts
        .iter()
        .filter(|receipt| receipt.disposition == Disposition::Booked);
    if booked.count() != records.len() {
        return Err(failed("a record was not booked"));
    }
    Ok(time)
}

/// Each batch is one terminal's.
fn batches(trade: &Trade, numbers: Range<u32>) -> impl Iterator<Item = Vec<Record>> {
    numbers.clone().step_by(BATCH as usize).map(move |first| {
        let sender = terminal(first / BATCH % TERMINALS);
        (first..numbers.end.min(first + BATCH))
            .map(|number| trade.sale(number, sender))
            .collect()
    })
}

/// Gives the books something to report, and returns the reports to time.
fn plant_reports(trade: &Trade, books: &Books) -> Result<[(&'static str, Instruction); 5]> {
    let mut records: Vec<Record> = (0..REPORTED)
        .map(|counter| trade.sale_aside(0, counter))
        .collect();
    for card in 1..=u32::from(REPORTED) {
        let torn = Record {
            status: Status::InDoubt,
            proof: None,
            backing: None,
            ..trade.sale_aside(card, 1)
        };
        records.extend([trade.sale_aside(card, 0), torn, trade.sale_aside(card, 2)]);
    }
    books.upload(&Caller::Local, &records, false)?;
    let first = trade.sale_aside(0, 0);
    Ok([
        ("ledger", Instruction::Ledger),
        (
            "a day's settlement",
            Instruction::Settlement {
                day: first.time.date_naive(),
            },
        ),
        ("gaps", Instruction::Gaps),
        ("doubts", Instruction::Doubts),
        (
            "a card's history",
            Instruction::History { card: first.card },
        ),
    ])
}

pub(crate) fn measure(
    trade: &Trade,
    databases: Databases<'_>,
    size: u32,
    progress: &mut dyn FnMut(u32),
) -> Result<Vec<Figure>> {
    let full = databases.books(&databases.main())?;
    let tenth = databases.books(&databases.beside("tenth")?)?;
    let mut bare = databases.floor("bare")?;
    let reports = plant_reports(trade, &full)?;
    plant_reports(trade, &tenth)?;

    // Both books clear their last stretch by turns, so that they meet the same noise.
    let stretch = size / 20;
    for batch in batches(trade, 0..size / 10 - stretch) {
        time_clearing(&tenth, &batch)?;
    }
    let mut last_of_tenth = batches(trade, size / 10 - stretch..size / 10);
    let [mut clearing, mut floor, mut when_full, mut at_a_tenth] = [Duration::ZERO; 4];
    let mut done = 0;
    for batch in batches(trade, 0..size - stretch).chain(batches(trade, size - stretch..size)) {
        let time = time_clearing(&full, &batch)?;
        clearing += time;
        floor += bare.time_insert(&batch)?;
        if done >= size - stretch {
            when_full += time;
            at_a_tenth += time_clearing(&tenth, &last_of_tenth.next().unwrap_or_default())?;
        }
        done += batch.len() as u32;
        progress(done);
    }

    let mut figures = vec![
        Figure::timed(
            &format!("clearing a record on {}, of {size}", databases.name()),
            (clearing / size, floor / size),
            Some(3.0),
        ),
        Figure::timed(
            "a record, beside a tenth of the books",
            (when_full / stretch, at_a_tenth / stretch),
            Some(1.3),
        ),
    ];
    for (name, instruction) in &reports {
        let report = |books: &Books| match books.instruct(&Caller::Local, instruction)?.rows.len() {
            0 => Err(failed(format_args!("{name} is empty"))),
            _ => Ok(()),
        };
        let times = race(101, 1, || report(&full), || report(&tenth))?;
        figures.push(Figure::timed(
            &format!("{name}, beside a tenth"),
            times,
            Some(1.5),
        ));
    }
    let memory = peak_megabytes(std::process::id());
    figures.push(Figure::new(
        "peak memory of this process",
        memory,
        "MB",
        None,
        Some(200.0),
    ));
    Ok(figures)
}
