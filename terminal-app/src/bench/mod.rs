//! Each figure beside its floor, in the same run. `docs/performance.md` gives the methods.

mod floors;
mod scale;

use crate::{
    Account, Amount, Sale, Status,
    books::LazyIssuer,
    clock::SystemClock,
    error::{Error, Result},
    home::Home,
    setup::{self, Profile},
};
use fenpos_issuer::{Books, Store};
use fenpos_journal::{MemoryJournal, SqliteJournal};
use fenpos_keys::{KeyFile, KeyRing};
use fenpos_pboc::named_enum;
use fenpos_reader::{Link, SimReader, WireClock};
use fenpos_terminal::{Journal, Record, Request, Terminal, Transaction, Unattended};
use serde::Serialize;
use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

const RICH_CARD: &str = "issuer = '8475310000000001'\npin = '123456'\nstart = 2020-01-01\nexpiry = 2099-12-31\n\
                         application = [{ kind = 'purse', purse.balance = 100000 }]";

named_enum! {
    pub(crate) enum Part {
        Wire = "wire",
        Memory = "memory",
        Durable = "durable",
        Scale = "scale",
        Clearing = "clearing",
    }
}

#[derive(Serialize)]
pub(crate) struct Figure {
    pub(crate) name: String,
    pub(crate) value: f64,
    pub(crate) unit: &'static str,
    pub(crate) floor: Option<f64>,
    pub(crate) ratio: Option<f64>,
    /// Of the ratio or, where there is none, of the value.
    pub(crate) limit: Option<f64>,
    pub(crate) met: Option<bool>,
}

impl Figure {
    fn new(
        name: &str,
        value: f64,
        unit: &'static str,
        floor: Option<f64>,
        limit: Option<f64>,
    ) -> Self {
        let ratio = floor.map(|floor| value / floor);
        Self {
            name: name.into(),
            value,
            unit,
            floor,
            ratio,
            limit,
            met: limit.map(|limit| ratio.unwrap_or(value) <= limit),
        }
    }

    fn timed(name: &str, (time, floor): (Duration, Duration), limit: Option<f64>) -> Self {
        Self::new(
            name,
            time.as_secs_f64() * 1e6,
            "µs",
            Some(floor.as_secs_f64() * 1e6),
            limit,
        )
    }
}

/// A warm lane with its card and three-level PSAM in memory.
struct Lane {
    terminal: Terminal,
    purchase: Request,
}

impl Lane {
    fn new(
        home: &Home,
        journal: Arc<dyn Journal>,
        links: [Link; 2],
        wire: &WireClock,
    ) -> Result<Self> {
        let (keys, [card_link, psam_link]) = (KeyFile::seeded(1), links);
        let card = card_link.attach(
            setup::new_card(&Profile::parse(RICH_CARD)?, setup::random_serial()?, &keys)?,
            wire,
        );
        let psam = psam_link.attach(setup::station_psam(setup::random_terminal()?, &keys)?, wire);
        let (card, psam) = (
            Box::new(SimReader::new(card)),
            Box::new(SimReader::new(psam)),
        );
        let terminal = Terminal::new(
            card,
            psam,
            journal,
            Arc::new(LazyIssuer::new(home)),
            Arc::new(SystemClock),
            home.policy()?,
        );
        let mut lane = Self {
            terminal,
            purchase: Sale::purchase(Amount::from_fen(1), Account::Purse).request()?,
        };
        lane.tap()?;
        Ok(lane)
    }

    fn direct(home: &Home, journal: Arc<dyn Journal>) -> Result<Self> {
        Self::new(home, journal, [Link::Direct; 2], &WireClock::default())
    }

    fn tap(&mut self) -> Result<Transaction> {
        let paid = self
            .terminal
            .run(&self.purchase, &mut Unattended(None))?
            .transaction;
        if paid.status == Status::Approved {
            Ok(paid)
        } else {
            Err(Error::new(
                "bench_failed",
                format_args!("a purchase was {}", paid.status),
            ))
        }
    }
}

/// The median cost of each of two things, which take turns so that both meet the same noise.
fn race(
    rounds: u32,
    each: u32,
    mut work: impl FnMut() -> Result<()>,
    mut floor: impl FnMut() -> Result<()>,
) -> Result<(Duration, Duration)> {
    let time = |work: &mut dyn FnMut() -> Result<()>| {
        let start = Instant::now();
        (0..each)
            .try_for_each(|_| work())
            .map(|()| start.elapsed() / each)
    };
    let (mut works, mut floors): (Vec<_>, Vec<_>) = (0..rounds)
        .map(|_| Ok((time(&mut work)?, time(&mut floor)?)))
        .collect::<Result<_>>()?;
    let median = |times: &mut Vec<Duration>| *times.select_nth_unstable(rounds as usize / 2).1;
    Ok((median(&mut works), median(&mut floors)))
}

pub(crate) fn measure(
    part: Part,
    folder: &Path,
    size: u32,
    postgres: &[String],
    progress: &mut dyn FnMut(u32),
) -> Result<Vec<Figure>> {
    let home = Home::open(folder)?;
    match part {
        Part::Wire => [
            ("tap on the wire, contactless card", Link::Contactless),
            ("tap on the wire, contact card", Link::T0),
        ]
        .into_iter()
        .map(|(name, link)| {
            let wire = WireClock::default();
            let mut lane = Lane::new(
                &home,
                Arc::new(MemoryJournal::default()),
                [link, Link::T0],
                &wire,
            )?;
            wire.take();
            lane.tap()?;
            Ok(Figure::new(
                name,
                wire.take().as_secs_f64() * 1e3,
                "ms",
                None,
                Some(400.0),
            ))
        })
        .collect(),
        Part::Memory => {
            let journal = Arc::new(MemoryJournal::default());
            let (mut lane, floor) = (
                Lane::direct(&home, journal.clone())?,
                floors::Ciphers::default(),
            );
            let mut against = |levels: usize| {
                let mut taps = 0_u32;
                let tap = || {
                    // Emptied now and then, at the tap's own cost, so that its growth is not what is measured.
                    taps += 1;
                    taps.is_multiple_of(100).then(|| journal.clear());
                    lane.tap().map(drop)
                };
                let floor = || {
                    floor.purchase(levels);
                    Ok(())
                };
                race(301, 100, tap, floor)
            };
            Ok(vec![
                Figure::timed(
                    "tap in memory, beside DES for three levels",
                    against(3)?,
                    Some(1.3),
                ),
                Figure::timed("tap in memory, beside DES for one level", against(1)?, None),
            ])
        }
        Part::Durable => {
            let mut lane = Lane::direct(
                &home,
                Arc::new(SqliteJournal::open(&folder.join("journal.db"))?),
            )?;
            let bare = floors::Commits::open(&folder.join("bare.db"))?;
            Ok(vec![Figure::timed(
                "tap on disk, beside two bare commits",
                race(301, 10, || lane.tap().map(drop), || bare.two())?,
                Some(1.25),
            )])
        }
        Part::Scale => scale::measure(folder, size, progress),
        Part::Clearing => clearing(&home, size, postgres, progress),
    }
}

fn clearing(
    home: &Home,
    size: u32,
    postgres: &[String],
    progress: &mut dyn FnMut(u32),
) -> Result<Vec<Figure>> {
    let (store, books, bare) = match postgres {
        [books, bare] => (
            "PostgreSQL",
            Store::postgres(books)?,
            Store::postgres(bare)?,
        ),
        _ => (
            "SQLite",
            Store::sqlite(&home.path.join("books.db"))?,
            Store::sqlite(&home.path.join("bare.db"))?,
        ),
    };
    let books = Books::new(
        books,
        Arc::new(KeyRing::new(&[KeyFile::seeded(1)])?),
        Arc::new(SystemClock),
    );
    let model = Lane::direct(home, Arc::new(MemoryJournal::default()))?.tap()?;
    let model = Record::of(&model)
        .ok_or_else(|| Error::new("bench_failed", "the purchase has no record"))?;
    let mut first_tenth = None;
    let whole = fenpos_issuer::bench::clear(&books, &bare, &model, size, |timing| {
        first_tenth = first_tenth.or(Some(timing).filter(|timing| timing.records >= size / 10));
        progress(timing.records);
    })?;
    let each = |timing: fenpos_issuer::bench::Timing| {
        (
            timing.clearing / timing.records,
            timing.bare / timing.records,
        )
    };
    let tenth = first_tenth.unwrap_or(whole);
    Ok(vec![
        Figure::timed(
            &format!("clearing a record on {store}, of {}", tenth.records),
            each(tenth),
            Some(2.0),
        ),
        Figure::timed(
            &format!("clearing a record on {store}, of {size}"),
            each(whole),
            Some(2.0),
        ),
        Figure::new(
            "peak memory of this process",
            peak_megabytes(std::process::id()),
            "MB",
            None,
            Some(200.0),
        ),
    ])
}

/// Not a number where there is no /proc.
fn peak_megabytes(process: u32) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let kilobytes = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?
            .split_whitespace()
            .next()?
            .parse::<f64>()
            .ok()
    });
    kilobytes.map_or(f64::NAN, |kilobytes| kilobytes / 1024.0)
}
