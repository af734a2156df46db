//! A lane's thread, which alone touches its readers.

use crate::{
    attendant::RemoteAttendant,
    lane::{Answer, InHand, Lane, State, Task},
    mutex::lock,
    pumping::Pumping,
    shared::Shared,
};
use fenpos_messages::{Clock, Kind, Status};
use fenpos_pboc::Pin;
use fenpos_station::{
    Transaction,
    clock::SystemClock,
    failure::{Failure, Result},
    receipt::Slip,
    warnings,
};
use fenpos_terminal::{Journal, Operation, Request, Staff, Terminal};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// How often an idle lane looks at its PSAM and its card reader.
const IDLE_CHECK: Duration = Duration::from_secs(1);
/// The same, while the reader cannot say whether the last card is still on it.
const QUICK_IDLE_CHECK: Duration = Duration::from_millis(100);
/// How often a lane with no till looks for a card.
const CARD_WATCH: Duration = Duration::from_millis(50);
/// How often it takes up what is unsettled and needs no card.
const RESUMING: Duration = Duration::from_secs(15);

pub(crate) struct Worker {
    shared: Arc<Shared>,
    lane: Arc<Lane>,
    terminal: Terminal,
    /// The PIN of the open fuel sale, which its unlock needs again.
    fuel_pin: Option<Pin>,
    /// Until when a fuel sale from before this start waits for its pump to be heard from.
    pump_deadline: Option<Instant>,
    pumping: Option<Pumping>,
    resumed: Option<Instant>,
    checked: Instant,
}

impl Worker {
    pub(crate) fn new(shared: Arc<Shared>, lane: Arc<Lane>, terminal: Terminal) -> Self {
        let grace = Duration::from_secs(shared.home.settings.service.pump_grace_seconds.into());
        let pumping = Pumping::of(&lane);
        Self {
            shared,
            lane,
            terminal,
            fuel_pin: None,
            pump_deadline: pumping.is_none().then(|| Instant::now() + grace),
            pumping,
            resumed: None,
            checked: Instant::now(),
        }
    }

    /// Calls `ready` once it has looked at its readers. Returns when the service stops.
    pub(crate) fn run(mut self, ready: impl FnOnce()) {
        let mut pause = self.check_while_idle();
        if self.needs_no_till() {
            // A card that was left on the reader has not been tapped.
            self.terminal.has_new_card();
            pause = self.watch_for_card();
        }
        ready();
        loop {
            let status = self
                .lane
                .wait_until(pause, |status| status.in_hand.is_some());
            let task = status.in_hand.as_ref().map(|in_hand| in_hand.task.clone());
            let is_stopping = status.stopping;
            drop(status);
            match task {
                Some(task) => {
                    self.serve(&task);
                    pause = QUICK_IDLE_CHECK;
                }
                None if is_stopping && self.pumping.as_mut().is_none_or(Pumping::may_be_left) => {
                    return;
                }
                None if self.needs_no_till() => pause = self.watch_for_card(),
                None => pause = self.check_while_idle(),
            }
        }
    }

    fn needs_no_till(&self) -> bool {
        self.lane.settings.has_fixed_price() || self.pumping.is_some()
    }

    /// Gives a lane with no till its own task when a card comes. Returns how long to wait.
    fn watch_for_card(&mut self) -> Duration {
        if self.checked.elapsed() >= IDLE_CHECK {
            self.check_while_idle();
        }
        if self.pumping.is_some() {
            self.follow_pump();
        } else {
            self.charge_fixed_price();
        }
        CARD_WATCH
    }

    fn follow_pump(&mut self) {
        let Some(pumping) = &mut self.pumping else {
            return;
        };
        match pumping.step(&self.shared, &self.lane, &mut self.terminal) {
            // A till's task that has just come goes first.
            Ok(Some(task)) => drop(self.lane.status().in_hand.get_or_insert(InHand::of(task))),
            Ok(None) => {}
            Err(error) => {
                tracing::error!(lane = self.lane.name(), %error, "the pump could not be followed")
            }
        }
        // A lane that is stopping no longer waits by itself.
        if self.lane.status().stopping {
            std::thread::sleep(CARD_WATCH);
        }
    }

    fn charge_fixed_price(&mut self) {
        let price = self.lane.settings.price_at(SystemClock.now().time());
        if std::mem::replace(&mut self.lane.status().price, price) != price {
            self.shared.announce_lane(&self.lane);
        }
        // Asked outside its hours too, so that a card left lying is not charged when they begin.
        if let (true, Some(amount)) = (self.terminal.has_new_card(), price) {
            let once_in = self.lane.settings.repeat_window();
            let sale = Request {
                operation: Operation::FixedPrice { amount, once_in },
                order: None,
                card: None,
            };
            // A till's task that has just come takes the card in its place.
            self.shared
                .submit(&self.lane, &Task::Sell(sale), None, &Staff::default())
                .ok();
        }
    }

    /// Returns how long to wait before the next check.
    fn check_while_idle(&mut self) -> Duration {
        self.checked = Instant::now();
        self.terminal.look_at_reader();
        if self.check_psam().is_ok() && self.lane.status().fault.is_none() {
            self.resume_if_due();
        }
        if self.terminal.is_unsure_of_reader() {
            QUICK_IDLE_CHECK
        } else {
            IDLE_CHECK
        }
    }

    /// Shows any fault on the lane. It fails only if the lane must take no sale. If its PSAM is
    /// merely missing, the terminal declines the sale itself.
    fn check_psam(&mut self) -> Result<()> {
        let psam = self.terminal.warm_up().map_err(Failure::from);
        let claim = match &psam {
            Ok(psam) => self.shared.claim_terminal(&self.lane, psam.terminal),
            Err(_) => Ok(()),
        };
        let fault = psam
            .as_ref()
            .err()
            .or(claim.as_ref().err())
            .map(Failure::to_string);
        let fault_changed =
            std::mem::replace(&mut self.lane.status().fault, fault.clone()) != fault;
        if fault_changed {
            tracing::warn!(
                lane = self.lane.name(),
                fault,
                "the PSAM's state has changed"
            );
            self.resumed = None;
        }
        if self.refresh_warning() || fault_changed {
            self.shared.announce_lane(&self.lane);
        }
        claim
    }

    /// `true` if it has changed.
    fn refresh_warning(&self) -> bool {
        let journal = &*self.shared.journal;
        let status = self.lane.status();
        let terminal = status.terminal.filter(|_| status.fault.is_none());
        drop(status);
        let tries = terminal.and_then(|terminal| journal.tries(terminal).ok());
        let warning = tries
            .and_then(warnings::of_psam)
            .or_else(|| warnings::of_journal(journal).ok()?);

        let mut status = self.lane.status();
        status.psam_tries_left = tries.map(|tries| tries.most_left());
        let changed = status.warning != warning;
        if let (true, Some(warning)) = (changed, &warning) {
            tracing::warn!(
                lane = self.lane.name(),
                reason = warning.reason,
                "{}",
                warning.message
            );
        }
        status.warning = warning;
        changed
    }

    fn resume_if_due(&mut self) {
        let pump_is_silent = self
            .pump_deadline
            .take_if(|deadline| Instant::now() >= *deadline)
            .is_some();
        let is_due = self
            .resumed
            .is_none_or(|resumed| resumed.elapsed() >= RESUMING);
        if !is_due && !pump_is_silent {
            return;
        }
        self.resumed = Some(Instant::now());
        match self.terminal.resume(pump_is_silent) {
            Ok(resumed) => {
                for transaction in &resumed {
                    self.shared.announce(&Transaction::from(transaction));
                }
            }
            Err(error) => {
                tracing::error!(lane = self.lane.name(), %error, "unsettled work could not be resumed")
            }
        }
        self.find_open_fuel();
        self.shared.announce_lane(&self.lane);
    }

    fn find_open_fuel(&mut self) {
        let Ok(resumable) = self.shared.journal.resumable() else {
            return;
        };
        let mut status = self.lane.status();
        let open = resumable
            .iter()
            .find(|found| found.status() == Status::Open && found.terminal() == status.terminal);
        status.open_fuel = open.map(Transaction::from);
        if open.is_none() {
            self.fuel_pin = None;
            self.pump_deadline = None;
        }
    }

    fn serve(&mut self, task: &Task) {
        let (shared, lane) = (Arc::clone(&self.shared), Arc::clone(&self.lane));
        // Nobody stands by to enter a PIN where there is no till.
        let is_unattended = matches!(
            task,
            Task::Sell(Request {
                operation: Operation::FixedPrice { .. },
                ..
            })
        );
        let can_wait = !self.terminal.policy_mut().wait.is_zero() && !is_unattended;
        let mut attendant = RemoteAttendant::new(&shared, &lane, can_wait);
        let is_unpaid = |order: &String| {
            let attempts = shared.journal.by_order(order).unwrap_or_default();
            !attempts.iter().any(|attempt| attempt.pays_its_order())
        };
        let is_cash_refund =
            matches!(task, Task::Sell(request) if request.terms().kind == Kind::CashRefund);
        let is_new_cash_refund = is_cash_refund && task.order().is_none_or(is_unpaid);
        let answer = self.perform(task, &mut attendant);

        let result = answer.as_ref().ok().and_then(|all| all.last());
        if result.is_some_and(|result| result.status == Status::Open) {
            self.fuel_pin = attendant.pin.take().or(self.fuel_pin.take());
            self.pump_deadline = None;
        }
        if result.is_none_or(|result| result.kind == Kind::Fuel || *task == Task::Recover) {
            self.find_open_fuel();
        }
        match &answer {
            Ok(_) if matches!(task, Task::ReportFuel(..)) => {}
            Ok(all) => self.report(
                all,
                attendant.card_came.is_some() || is_new_cash_refund,
                attendant.card_came,
            ),
            Err(error) => tracing::warn!(lane = lane.name(), %error, "a request failed"),
        }
        self.refresh_warning();

        let mut status = lane.status();
        status.state = State::Idle;
        status.last = result.cloned().or(status.last.take());
        let finished = status.in_hand.take();
        drop(status);
        shared.announce_lane(&lane);
        for waiter in finished.into_iter().flat_map(|finished| finished.waiters) {
            waiter.send(answer.clone()).ok();
        }
    }

    fn perform(&mut self, task: &Task, attendant: &mut RemoteAttendant<'_>) -> Answer {
        if self.lane.status().fault.is_some() {
            self.check_psam()?;
        }
        if let Some(pumping) = &mut self.pumping {
            pumping.admit(&self.shared, &self.lane, &mut self.terminal, task)?;
        }
        let looked_at = match task {
            Task::Sell(request) => {
                let outcome = self.terminal.run(request, attendant)?;
                if let Some(pumping) = &mut self.pumping {
                    pumping.take_over(&self.lane, &mut self.terminal, &outcome.transaction);
                }
                outcome.into_all()
            }
            Task::ReportFuel(id, total) => vec![self.terminal.report_fuel(*id, *total)?],
            Task::FinishFuel(id, total, delivery) => {
                let open_here = self
                    .lane
                    .status()
                    .open_fuel
                    .as_ref()
                    .map(|open| open.id.clone());
                if open_here == Some(id.to_string()) {
                    attendant.pin = self.fuel_pin.clone();
                }
                self.terminal
                    .finish_fuel(*id, *total, delivery.clone(), attendant)?
                    .into_all()
            }
            Task::Recover => self.terminal.recover(attendant)?.0,
        };
        Ok(looked_at.iter().map(Transaction::from).collect())
    }

    fn report(&self, all: &[Transaction], is_new: bool, card_came: Option<Instant>) {
        for transaction in all {
            self.shared.announce(transaction);
        }
        let Some(result) = all.last() else { return };
        // A paid order that is only asked about again is not counted or printed again.
        if result.status == Status::Approved && !is_new {
            return;
        }
        let tap_time = card_came.map(|came| came.elapsed());
        lock(&self.shared.counts).count(self.lane.name(), result.status, tap_time);

        let needs_receipt = matches!(
            result.status,
            Status::Approved | Status::InDoubt | Status::Owed
        );
        if needs_receipt && self.lane.settings.printer.is_some() {
            let receipt = Slip::receipt(&self.shared.home.settings.merchant, result, false);
            if let Err(error) = self.lane.print(receipt) {
                self.lane.status().printer_fault = Some(error.to_string());
            }
        }
        // The next station that sees this card needs the record.
        if result.status == Status::Owed {
            self.shared.wake_uploader.try_send(()).ok();
        }
    }
}
