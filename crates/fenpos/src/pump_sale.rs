//! A lane's terminal and its pump, put together.

use crate::{
    failure::{Failure, Result},
    home::{Home, Tenure},
    lane::{OpenHome, OpenLane},
    pump_lines::{self, PumpHandle},
    pump_name::{PumpName, PumpPlan},
    readers::Wiring,
};
use fenpos_messages::{Reason, Status};
use fenpos_pboc::{Amount, TerminalId};
use fenpos_pump::{Phase, Report};
use fenpos_reader::Peer;
use fenpos_terminal::{Attendant, FinalTotal, Journal, PumpLane, Request, Terminal, Transaction};
use std::time::{Duration, Instant};

/// Far more than a pump needs to tell all about itself, with every other on its line doing so too.
pub(crate) const FIRST_REPORT: Duration = Duration::from_secs(20);
const STEP: Duration = Duration::from_millis(20);

/// Whether a report says how a pump stands, for better or worse.
pub(crate) fn is_telling(report: &Report) -> bool {
    let is_in_use = report
        .reading
        .is_some_and(|reading| reading.phase.may_give_fuel());
    report.fault.is_some() || report.baseline.is_some() || is_in_use
}

/// Why a pump cannot begin a sale, if it cannot.
pub fn obstacle(report: &Report) -> Option<String> {
    match (&report.fault, report.reading.map(|reading| reading.phase)) {
        (Some(fault), _) => Some(fault.to_string()),
        (None, None) => Some("it has not answered yet".into()),
        (None, Some(Phase::Unprogrammed)) => {
            Some("it has no prices; give its lane `prices`, which `fenpos serve` sends".into())
        }
        (None, Some(phase)) if phase.may_give_fuel() => {
            Some("it is giving fuel; hang its nozzle up".into())
        }
        _ => None,
    }
}

/// A card is locked only for a pump that is ready. An order that has had its turn needs none.
pub fn require_ready(
    pump: &PumpName,
    report: &Report,
    journal: &dyn Journal,
    request: &Request,
) -> Result<()> {
    let attempts = request
        .order
        .as_ref()
        .map(|order| journal.by_order(order))
        .transpose()?;
    let needs_no_pump = |attempt: &Transaction| {
        matches!(
            attempt.status(),
            Status::Approved | Status::Open | Status::Owed
        )
    };
    match obstacle(report) {
        Some(cause) if !attempts.unwrap_or_default().iter().any(needs_no_pump) => Err(
            Failure::refused(Reason::PumpUnavailable, format_args!("{pump}: {cause}")),
        ),
        _ => Ok(()),
    }
}

pub struct AttendedPump {
    pub lane: PumpLane,
    handle: PumpHandle,
}

impl AttendedPump {
    pub fn new(
        plan: &PumpPlan,
        handle: PumpHandle,
        terminal: &mut Terminal,
        id: TerminalId,
    ) -> Result<Self> {
        let lane = PumpLane::new(plan.setup.clone(), terminal, id)?;
        Ok(Self { lane, handle })
    }

    /// Journals the pump's last report, and hands it the lane's order.
    pub fn step(&mut self, terminal: &mut Terminal) -> (Report, Result<Option<FinalTotal>>) {
        let report = self.handle.report();
        let followed = self.lane.follow(terminal, &report);
        self.handle.give(self.lane.order());
        (report, followed.map_err(Failure::from))
    }
}

/// A command that runs a pump itself, with no service.
pub struct PumpCommand<'a> {
    open: &'a mut OpenLane,
    plan: PumpPlan,
    pump: AttendedPump,
}

impl<'a> PumpCommand<'a> {
    pub fn new(open: &'a mut OpenLane, plan: PumpPlan) -> Result<Self> {
        let id = open.terminal.warm_up()?.terminal;
        // A line may have another name after a replug, but a sale belongs to one pump on it.
        let is_this_pump = |bound: &PumpName| {
            (bound.protocol, bound.number) == (plan.name.protocol, plan.name.number)
        };
        if let Some(bound) =
            pump_of_open_sale(&*open.home.journal, id)?.filter(|bound| !is_this_pump(bound))
        {
            let detail =
                format_args!("this PSAM has a sale open at {bound}; end it with `fenpos recover`");
            return Err(Failure::refused(Reason::PumpUnavailable, detail));
        }
        let handle = pump_lines::start(std::slice::from_ref(&plan))?
            .pop()
            .unwrap_or_default();
        let pump = AttendedPump::new(&plan, handle, &mut open.terminal, id)?;
        Ok(Self { open, plan, pump })
    }

    /// Ends a sale that an earlier process left open, and then makes this one, unless they are the same.
    /// Returns all that was looked at, and the sale last. `show` is given each of the pump's reports.
    pub fn sell(
        &mut self,
        request: &Request,
        limit: Option<Amount>,
        attendant: &mut dyn Attendant,
        show: &mut dyn FnMut(&Report),
    ) -> Result<Vec<Transaction>> {
        let mut all = self.see_through(attendant, show)?;
        let is_the_result = |last: &Transaction| {
            last.status() == Status::Open
                || (last.order().is_some()
                    && last.order() == request.order.as_deref()
                    && last.amount() > Amount::ZERO)
        };
        if all.last().is_some_and(is_the_result) {
            return Ok(all);
        }
        let report = self.pump.handle.await_report(FIRST_REPORT, is_telling);
        require_ready(&self.plan.name, &report, &*self.open.home.journal, request)?;
        let locked = self.open.terminal.run(request, attendant)?;
        self.pump
            .lane
            .begin(&mut self.open.terminal, &locked.transaction, limit);
        all.extend(locked.into_all());
        all.pop_if(|_| self.pump.lane.open_sale().is_some());
        all.extend(self.see_through(attendant, show)?);
        Ok(all)
    }

    /// Follows the open sale, if there is one, to its end. It stays open if the pump stays silent.
    pub fn see_through(
        &mut self,
        attendant: &mut dyn Attendant,
        show: &mut dyn FnMut(&Report),
    ) -> Result<Vec<Transaction>> {
        let grace = Duration::from_secs(
            self.open
                .home
                .folder
                .settings
                .service
                .pump_grace_seconds
                .into(),
        );
        let mut heard = Instant::now();
        while let Some(id) = self.pump.lane.open_sale() {
            let (report, followed) = self.pump.step(&mut self.open.terminal);
            let is_silent = report.fault.is_some() && heard.elapsed() > grace;
            match followed {
                Ok(Some(end)) => {
                    let finished = self.open.terminal.finish_fuel(
                        end.sale,
                        end.total,
                        end.delivery,
                        attendant,
                    )?;
                    // Only so that the lane sees that its sale has ended.
                    self.pump.step(&mut self.open.terminal).1.ok();
                    return Ok(finished.into_all());
                }
                Err(failure) => {
                    let is_stopped = |report: &Report| {
                        report
                            .reading
                            .is_none_or(|reading| !reading.phase.may_give_fuel())
                    };
                    self.pump.handle.await_report(FIRST_REPORT, is_stopped);
                    return Err(failure);
                }
                Ok(None) if is_silent && self.pump.lane.may_have_given_fuel(&report) => {
                    return Ok(Vec::from_iter(self.open.home.journal.get(id)?));
                }
                Ok(None) if is_silent => self.pump.lane.stop(),
                Ok(None) if report.fault.is_none() => heard = Instant::now(),
                Ok(None) => {}
            }
            show(&report);
            std::thread::sleep(STEP);
        }
        Ok(Vec::new())
    }
}

/// The pump at which this PSAM has a sale open, if it has one.
pub fn pump_of_open_sale(journal: &dyn Journal, terminal: TerminalId) -> Result<Option<PumpName>> {
    let Some((name, sale)) = journal
        .pump_record(terminal)?
        .and_then(|record| Some((record.pump, record.sale?)))
    else {
        return Ok(None);
    };
    let is_open = journal
        .get(sale.id)?
        .is_some_and(|sale| sale.status() == Status::Open);
    Ok(is_open.then(|| name.parse()).transpose()?)
}

/// Brings the journal up to date with each lane's totalisers, unless a service is doing that already.
/// Returns what could not be read.
pub fn read_totalisers(home: &Home, wiring: &Wiring) -> Result<Vec<String>> {
    let (lanes, plans): (Vec<_>, Vec<_>) = home.settings.pumps().unzip();
    if plans.is_empty() || home.try_lock(Tenure::Command)?.is_none() {
        return Ok(Vec::new());
    }
    let (open, mut failures) = (OpenHome::take(home, Tenure::Command)?, Vec::new());
    for ((lane, plan), handle) in lanes.iter().zip(&plans).zip(pump_lines::start(&plans)?) {
        let (card, psam) = (
            wiring.reader(&lane.card, Peer::Card),
            wiring.reader(&lane.psam, Peer::Psam),
        );
        let mut terminal = open.terminal(card, psam, home.policy()?);
        let report = handle.await_report(FIRST_REPORT, is_telling);
        let read = || {
            let id = terminal.warm_up()?.terminal;
            AttendedPump::new(plan, handle, &mut terminal, id)?
                .step(&mut terminal)
                .1
        };
        let cause = read().err().map(|failure| failure.to_string());
        let cause = cause.or(obstacle(&report).filter(|_| report.baseline.is_none()));
        failures.extend(cause.map(|cause| format!("{}: {cause}", plan.name)));
    }
    Ok(failures)
}
