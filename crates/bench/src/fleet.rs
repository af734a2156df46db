//! One real host on loopback, under terminals that upload sales and ask for loads.

use crate::{
    databases::Databases,
    figure::Figure,
    lane::keys,
    server::Server,
    timing::{failed, percentile},
    trade::{Trade, terminal},
};
use fenpos_issuer::{Caller, Instruction};
use fenpos_issuer_host::{Client, Credential};
use fenpos_messages::{Disposition, Issuer, Record};
use fenpos_pboc::TerminalId;
use fenpos_station::failure::Result;
use std::{
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

/// In trade, one terminal after another takes its turn this often: a load, and then an upload.
const TURN: Duration = Duration::from_millis(10);
const ROUNDS: u32 = 3;
const SALES_A_TURN: u32 = 10;
/// What each terminal holds after an outage.
const BACKLOG: u32 = 200;

struct Till {
    place: u32,
    id: TerminalId,
    client: Client,
}

struct Fleet<'a> {
    trade: &'a Trade,
    tills: Vec<Till>,
    sales: AtomicU32,
    loads: AtomicU32,
}

impl Till {
    fn upload(&self, records: &[Record]) -> Result<()> {
        let receipts = self.client.upload(records, true)?;
        let booked = receipts
            .iter()
            .filter(|receipt| receipt.disposition == Disposition::Booked);
        if booked.count() != records.len() {
            return Err(failed("a record was not booked"));
        }
        Ok(())
    }
}

/// Runs `work` for each item, each on a thread of its own.
fn all_at_once<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    thread::scope(|scope| {
        let work = &work;
        let start = |item| thread::Builder::new().spawn_scoped(scope, move || work(item));
        let threads: Vec<_> = items.iter().map(start).collect();
        let finish = |thread: thread::ScopedJoinHandle<'_, _>| {
            thread.join().map_err(|_| failed("a terminal failed"))?
        };
        threads.into_iter().map(|thread| finish(thread?)).collect()
    })
}

impl Fleet<'_> {
    fn sales(&self, till: &Till, count: u32) -> Vec<Record> {
        let first = self.sales.fetch_add(count, Relaxed);
        (first..first + count)
            .map(|number| self.trade.sale(number, till.id))
            .collect()
    }

    /// Timed from when it was due, so that a slow host cannot hide by holding up the next request.
    fn load(&self, till: &Till, due: Instant) -> Result<(Duration, Record)> {
        let load = self.trade.load(self.loads.fetch_add(1, Relaxed), till.id);
        thread::sleep(due.saturating_duration_since(Instant::now()));
        till.client.authorise(&load.request, load.mac1)?;
        Ok((due.elapsed(), load.done))
    }

    /// Returns how long each load waited.
    fn trade(&self) -> Result<Vec<Duration>> {
        let (start, tills) = (
            Instant::now() + Duration::from_millis(500),
            self.tills.len() as u32,
        );
        let waits = all_at_once(&self.tills, |till| {
            let turn = |round: u32| {
                let mut records = self.sales(till, SALES_A_TURN);
                let (wait, loaded) =
                    self.load(till, start + TURN * (round * tills + till.place))?;
                records.push(loaded);
                till.upload(&records).map(|()| wait)
            };
            (0..ROUNDS).map(turn).collect::<Result<Vec<_>>>()
        })?;
        Ok(waits.concat())
    }

    /// Every terminal sends its backlog at once, while loads go on, one after another.
    fn catch_up(&self, backlogs: &[(&Till, Vec<Record>)]) -> Result<(Duration, Vec<Duration>)> {
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            let loads = scope.spawn(|| {
                let mut waits = Vec::new();
                for till in self.tills.iter().cycle() {
                    waits.push(self.load(till, Instant::now() + TURN)?.0);
                    if is_done.load(Relaxed) {
                        break;
                    }
                }
                Result::<_>::Ok(waits)
            });
            let start = Instant::now();
            let uploaded = all_at_once(backlogs, |(till, backlog)| till.upload(backlog));
            let time = start.elapsed();
            is_done.store(true, Relaxed);
            let waits = loads.join().map_err(|_| failed("a terminal failed"))??;
            uploaded.map(|_| (time, waits))
        })
    }
}

pub(crate) fn measure(
    trade: &Trade,
    databases: Databases<'_>,
    size: u32,
    progress: &mut dyn FnMut(u32),
) -> Result<Vec<Figure>> {
    let count = (size / 1000).clamp(5, 1000);
    fenpos_web::allow_open_files(u64::from(count) * 2 + 100);
    let (location, mut bare) = (databases.beside("fleet")?, databases.floor("fleet_bare")?);
    let books = databases.books(&location)?;
    keys().create(&databases.folder.join("keys.toml"))?;
    let host = Server::start(&["issuer", "serve"], databases.folder, &location)?;
    let enrol = |place: u32| {
        let id = terminal(place);
        let credential = Credential::generate(Some(id))?;
        let enrolment = Instruction::Enrol {
            terminal: id,
            merchant: format!("shop {}", place / 4),
            token_hash: credential.token_hash(),
        };
        books.instruct(&Caller::Local, &enrolment)?;
        let client = Client::new(
            std::slice::from_ref(&host.url),
            vec![credential],
            None,
            false,
        )?;
        Ok(Till { place, id, client })
    };
    let fleet = Fleet {
        trade,
        tills: (0..count).map(enrol).collect::<Result<_>>()?,
        sales: AtomicU32::new(0),
        loads: AtomicU32::new(0),
    };

    let mut in_trade = fleet.trade()?;
    let one_commit = |till: &Till| bare.time_insert(&fleet.sales(till, 1));
    let mut commits: Vec<Duration> = fleet.tills.iter().map(one_commit).collect::<Result<_>>()?;
    progress(size / 2);
    let backlogs: Vec<_> = fleet
        .tills
        .iter()
        .map(|till| (till, fleet.sales(till, BACKLOG)))
        .collect();
    let (time, mut behind_backlog) = fleet.catch_up(&backlogs)?;
    let floor: Duration = backlogs
        .iter()
        .map(|(_, backlog)| bare.time_insert(backlog))
        .sum::<Result<_>>()?;
    progress(size);

    let a_second = |time: Duration| f64::from(count * BACKLOG) / time.as_secs_f64();
    let name = format!("{count} terminals catching up, on {}", databases.name());
    let mut figures = vec![Figure::new(
        &name,
        a_second(time),
        "records a second",
        Some(a_second(floor)),
        None,
    )];
    for (when, waits) in [
        ("in trade", &mut in_trade),
        ("while they catch up", &mut behind_backlog),
    ] {
        for (which, percent) in [("median", 50), ("99th percentile", 99)] {
            let times = (
                percentile(waits, percent),
                percentile(&mut commits, percent),
            );
            figures.push(Figure::timed(
                &format!("a load {when}, {which}"),
                times,
                None,
            ));
        }
    }
    figures.push(Figure::new(
        "peak memory of the host",
        host.peak_megabytes(),
        "MB",
        None,
        None,
    ));
    Ok(figures)
}
