//! What one purchase costs: on the wire, in the processor, and on the disk.

use crate::{figure::Figure, lane::Lane, timing::race};
use fenpos_floors::{Ciphers, Commits};
use fenpos_journal::MemoryJournal;
use fenpos_reader::{Link, WireClock};
use fenpos_station::{failure::Result, home::Home};
use std::sync::Arc;

pub(crate) fn on_the_wire(home: &Home) -> Result<Vec<Figure>> {
    let modelled = |name: &str, card_link: Link| {
        let (wire, journal) = (WireClock::default(), Arc::new(MemoryJournal::default()));
        let mut lane = Lane::new(home, journal, [card_link, Link::T0], &wire)?;
        wire.take();
        lane.tap()?;
        let milliseconds = wire.take().as_secs_f64() * 1e3;
        Result::<_>::Ok(Figure::new(name, milliseconds, "ms", None, Some(400.0)))
    };
    Ok(vec![
        modelled("tap on the wire, contactless card", Link::Contactless)?,
        modelled("tap on the wire, contact card", Link::T0)?,
    ])
}

pub(crate) fn in_memory(home: &Home) -> Result<Figure> {
    let journal = Arc::new(MemoryJournal::default());
    let mut lane = Lane::direct(home, journal.clone())?;
    let mut taps = 0_u32;
    let tap = || {
        // Emptied now and then, at the tap's own cost, so that its growth is not what is measured.
        taps += 1;
        if taps.is_multiple_of(100) {
            journal.clear();
        }
        lane.tap().map(drop)
    };
    let ciphers = Ciphers::default();
    let floor = || {
        ciphers.purchase();
        Ok(())
    };
    let times = race(301, 100, tap, floor)?;
    Ok(Figure::timed(
        "tap in memory, beside DES for one level",
        times,
        Some(1.5),
    ))
}

pub(crate) fn on_disk(home: &Home) -> Result<Figure> {
    let journal = fenpos_journal::SqliteJournal::open(&home.path.join("journal.db"))?;
    let mut lane = Lane::direct(home, Arc::new(journal))?;
    let bare = Commits::open(&home.path.join("bare.db"))?;
    let times = race(301, 10, || lane.tap().map(drop), || Ok(bare.two()?))?;
    Ok(Figure::timed(
        "tap on disk, beside two bare commits",
        times,
        Some(1.25),
    ))
}
