//! One thread for each line, which alone speaks on it, and gives its pumps their turns.

use crate::{
    failure::Result,
    pump_name::{LineName, PumpPlan},
};
use fenpos_pump::{Order, Pump, Report};
use fenpos_serial::{Device, Line, Socket};
use std::{
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak},
    time::{Duration, Instant},
};

/// A line that takes no time, as a simulated one may, must not be polled without end.
const SHORTEST_ROUND: Duration = Duration::from_millis(10);
/// A pump that does not answer keeps the others waiting, so it is asked less often.
const RETRY_DURING_SALE: Duration = Duration::from_millis(500);
const RETRY_AT_REST: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Letters {
    order: Option<Order>,
    wants_new_baseline: bool,
    report: Report,
}

#[derive(Default)]
struct Mailbox {
    letters: Mutex<Letters>,
    has_new_report: Condvar,
}

impl Mailbox {
    fn open(&self) -> MutexGuard<'_, Letters> {
        self.letters.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A lane's end of its pump. The line's thread ends once all of its pumps' handles are dropped.
#[derive(Clone, Default)]
pub struct PumpHandle(Arc<Mailbox>);

impl PumpHandle {
    pub fn report(&self) -> Report {
        self.0.open().report.clone()
    }

    pub(crate) fn give(&self, order: Option<Order>) {
        self.0.open().order = order;
    }

    /// Has its totalisers read again. Returns how many baselines had been read by then.
    pub fn read_again(&self) -> u64 {
        let mut letters = self.0.open();
        letters.wants_new_baseline = true;
        letters.report.baselines_read
    }

    /// The first report that `is_wanted`, or else the last when the time is up.
    pub fn await_report(&self, patience: Duration, is_wanted: impl Fn(&Report) -> bool) -> Report {
        let must_wait = |letters: &mut Letters| !is_wanted(&letters.report);
        let waited = self
            .0
            .has_new_report
            .wait_timeout_while(self.0.open(), patience, must_wait);
        waited
            .unwrap_or_else(PoisonError::into_inner)
            .0
            .report
            .clone()
    }
}

struct Position {
    pump: Pump,
    mailbox: Weak<Mailbox>,
    failed_at: Option<Instant>,
}

impl Position {
    /// `false` once nobody wants it.
    fn take_turn(&mut self, line: &mut dyn Line, start: Instant) -> bool {
        let Some(mailbox) = self.mailbox.upgrade() else {
            return false;
        };
        let mut letters = mailbox.open();
        let (order, wants_new_baseline) = (
            letters.order.clone(),
            std::mem::take(&mut letters.wants_new_baseline),
        );
        drop(letters);
        let retry = if order.is_some() {
            RETRY_DURING_SALE
        } else {
            RETRY_AT_REST
        };
        if wants_new_baseline {
            self.pump.forget_baseline();
        } else if self
            .failed_at
            .is_some_and(|failed| failed.elapsed() < retry)
        {
            return true;
        }
        let report = self.pump.attend(line, order.as_ref(), start.elapsed());
        self.failed_at = report.fault.is_some().then(Instant::now);
        mailbox.open().report = report;
        mailbox.has_new_report.notify_all();
        true
    }
}

fn run_line(mut line: Box<dyn Line>, mut positions: Vec<Position>) {
    let start = Instant::now();
    while !positions.is_empty() {
        let round = Instant::now();
        positions.retain_mut(|position| position.take_turn(&mut *line, start));
        std::thread::sleep(SHORTEST_ROUND.saturating_sub(round.elapsed()));
    }
}

/// Gives a handle for each plan, in order. A line that is down shows in its pumps' reports.
pub fn start(plans: &[PumpPlan]) -> Result<Vec<PumpHandle>> {
    let handles: Vec<PumpHandle> = plans.iter().map(|_| PumpHandle::default()).collect();
    let mut left: Vec<_> = plans.iter().zip(&handles).collect();
    while let Some(&(first, _)) = left.first() {
        let on_this_line = left.extract_if(.., |(plan, _)| plan.name.line == first.name.line);
        let positions = on_this_line.map(|(plan, handle)| Position {
            pump: Pump::new(
                plan.name.protocol.dispenser(plan.name.number),
                plan.setup.decimals,
                plan.prices.clone(),
            ),
            mailbox: Arc::downgrade(&handle.0),
            failed_at: None,
        });
        let positions = positions.collect();
        let line: Box<dyn Line> = match &first.name.line {
            LineName::Device(path) => Box::new(Device::new(path, first.format)),
            LineName::Tcp(address) => Box::new(Socket::new(address)),
        };
        std::thread::Builder::new()
            .name("pump line".into())
            .spawn(move || run_line(line, positions))?;
    }
    Ok(handles)
}
