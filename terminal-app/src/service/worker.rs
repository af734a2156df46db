//! A lane's thread, which alone touches its readers.

use super::{
    Hub,
    lane::{Answer, Lane, State, Task},
    lock,
};
use crate::{
    Kind, Status, Transaction,
    error::{Error, Result},
    receipt::Slip,
};
use fenpos_pboc::{Pin, psam::MAC2_TRIES};
use fenpos_terminal::{Attendant, Journal, Outcome, Prompt, Terminal};
use std::{
    sync::PoisonError,
    time::{Duration, Instant},
};

/// How often an idle lane looks at its PSAM.
const TENDING: Duration = Duration::from_secs(1);
/// How often it takes up what is unsettled and needs no card.
const RESUMING: Duration = Duration::from_secs(15);
const PIN_PATIENCE: Duration = Duration::from_secs(60);

struct Worker<'a> {
    hub: &'a Hub,
    lane: &'a Lane,
    terminal: Terminal,
    /// The PIN of the open fuel sale, which its unlock needs again.
    fuel_pin: Option<Pin>,
    /// Until when a fuel sale from before this start waits for its pump to be heard from.
    pump_deadline: Option<Instant>,
    resumed: Option<Instant>,
}

pub(super) fn run(hub: &Hub, lane: &Lane, terminal: Terminal) {
    let pump_deadline = Some(
        Instant::now() + Duration::from_secs(hub.home.settings.service.pump_grace_seconds.into()),
    );
    let mut worker = Worker {
        hub,
        lane,
        terminal,
        fuel_pin: None,
        pump_deadline,
        resumed: None,
    };
    worker.tend();
    loop {
        let waited = lane
            .changed
            .wait_timeout_while(lane.desk(), TENDING, |desk| {
                desk.in_hand.is_none() && !hub.is_stopping()
            });
        let mut desk = waited.unwrap_or_else(PoisonError::into_inner).0;
        let task = desk.in_hand.as_ref().map(|in_hand| in_hand.task.clone());
        desk.closed = task.is_none() && hub.is_stopping();
        if desk.closed {
            return;
        }
        drop(desk);
        match task {
            Some(task) => worker.serve(&task),
            None => worker.tend(),
        }
    }
}

impl Worker<'_> {
    /// Two lanes with one terminal id would take each other's sales for their own.
    fn check_psam(&mut self) -> Result<()> {
        let state = self.terminal.warm_up().map_err(Error::from);
        let _admission = lock(&self.hub.admission);
        let id = state.as_ref().ok().map(|state| state.terminal);
        let twin = self.hub.lanes.iter().find(|other| {
            id.is_some() && !std::ptr::eq(*other, self.lane) && other.desk().terminal == id
        });
        let twin = twin.map(|twin| {
            Error::conflict(
                "psam_shared",
                format_args!(
                    "lane {}'s PSAM has the same terminal id; each needs its own",
                    twin.settings.name
                ),
            )
        });
        let fault = state.as_ref().err().or(twin.as_ref()).map(Error::to_string);

        let mut desk = self.lane.desk();
        desk.terminal = desk.terminal.or(id.filter(|_| twin.is_none()));
        desk.psam_tries_left = state
            .ok()
            .map(|state| MAC2_TRIES.saturating_sub(state.wear.known));
        let changed = std::mem::replace(&mut desk.fault, fault.clone()) != fault;
        drop(desk);
        if changed {
            tracing::warn!(
                lane = self.lane.settings.name,
                fault,
                "the PSAM's state has changed"
            );
            self.resumed = None;
            self.hub.announce_lane(self.lane);
        }
        twin.map_or(Ok(()), Err)
    }

    fn tend(&mut self) {
        if self.check_psam().is_err() || self.lane.desk().fault.is_some() {
            return;
        }
        let pump_is_silent = self
            .pump_deadline
            .take_if(|deadline| Instant::now() >= *deadline)
            .is_some();
        if !pump_is_silent
            && self
                .resumed
                .is_some_and(|resumed| resumed.elapsed() < RESUMING)
        {
            return;
        }
        self.resumed = Some(Instant::now());
        match self.terminal.resume(pump_is_silent) {
            Ok(resumed) => resumed
                .iter()
                .for_each(|transaction| self.hub.announce(&Transaction::of(transaction))),
            Err(error) => {
                tracing::error!(lane = self.lane.settings.name, %error, "unsettled work could not be resumed")
            }
        }
        self.find_open_fuel();
        self.hub.announce_lane(self.lane);
    }

    fn find_open_fuel(&mut self) {
        let Ok(resumable) = self.hub.journal.resumable() else {
            return;
        };
        let mut desk = self.lane.desk();
        let open = resumable
            .iter()
            .find(|found| found.status == Status::Open && found.terminal == desk.terminal);
        desk.open_fuel = open.map(Transaction::of);
        if open.is_none() {
            (self.fuel_pin, self.pump_deadline) = (None, None);
        }
    }

    fn serve(&mut self, task: &Task) {
        let mut clerk = Clerk {
            hub: self.hub,
            lane: self.lane,
            card_came: None,
            pin: None,
            can_wait: !self.terminal.policy_mut().wait.is_zero(),
        };
        let is_ready = self.lane.desk().fault.is_none();
        let answer = if is_ready { Ok(()) } else { self.check_psam() }
            .and_then(|()| self.perform(task, &mut clerk));
        let result = answer.as_ref().ok().and_then(|all| all.last());
        if result.is_some_and(|result| result.status == Status::Open) {
            (self.fuel_pin, self.pump_deadline) = (clerk.pin.take().or(self.fuel_pin.take()), None);
        }
        if result.is_none_or(|result| result.kind == Kind::Fuel || *task == Task::Recover) {
            self.find_open_fuel();
        }
        match &answer {
            Ok(_) if matches!(task, Task::ReportFuel(..)) => {}
            Ok(all) => self.report(all, clerk.card_came),
            Err(error) => {
                tracing::warn!(lane = self.lane.settings.name, %error, "a request failed")
            }
        }
        let mut desk = self.lane.desk();
        (desk.state, desk.last) = (State::Idle, result.cloned().or(desk.last.take()));
        let waiters = desk
            .in_hand
            .take()
            .map(|in_hand| in_hand.waiters)
            .unwrap_or_default();
        drop(desk);
        self.hub.announce_lane(self.lane);
        for waiter in waiters {
            waiter
                .send(answer.as_ref().map(Vec::clone).map_err(Error::duplicate))
                .ok();
        }
    }

    fn perform(&mut self, task: &Task, clerk: &mut Clerk<'_>) -> Answer {
        let all = |Outcome {
                       transaction,
                       mut earlier,
                   }| {
            earlier.push(transaction);
            earlier
        };
        let looked_at = match task {
            Task::Sell(request) => all(self.terminal.run(request, clerk)?),
            Task::ReportFuel(id, total) => vec![self.terminal.report_fuel(*id, *total)?],
            Task::FinishFuel(id, total, delivery) => {
                let is_open_here = self
                    .lane
                    .desk()
                    .open_fuel
                    .as_ref()
                    .is_some_and(|open| open.id == id.to_string());
                clerk.pin = self.fuel_pin.clone().filter(|_| is_open_here);
                all(self
                    .terminal
                    .finish_fuel(*id, *total, delivery.clone(), clerk)?)
            }
            Task::Recover => self.terminal.recover(clerk)?.0,
        };
        Ok(looked_at.iter().map(Transaction::of).collect())
    }

    /// An order that is only asked about again touches no card, and is not counted or printed again.
    fn report(&self, all: &[Transaction], card_came: Option<Instant>) {
        all.iter()
            .for_each(|transaction| self.hub.announce(transaction));
        let Some(result) = all
            .last()
            .filter(|result| card_came.is_some() || result.status != Status::Approved)
        else {
            return;
        };
        lock(&self.hub.counts).count(
            &self.lane.settings.name,
            result.status,
            card_came.map(|came| came.elapsed()),
        );
        if self.lane.settings.printer.is_some()
            && matches!(
                result.status,
                Status::Approved | Status::InDoubt | Status::Owed
            )
            && let Err(error) = self.lane.print(Slip::receipt(
                &self.hub.home.settings.merchant,
                result,
                false,
            ))
        {
            self.lane.desk().printer_fault = Some(error.to_string());
        }
        // The next station that sees this card needs the record.
        if result.status == Status::Owed {
            self.hub.wake_uploader.try_send(()).ok();
        }
    }
}

/// The terminal's attendant: whoever calls the API.
struct Clerk<'a> {
    hub: &'a Hub,
    lane: &'a Lane,
    card_came: Option<Instant>,
    /// The last PIN that was given out.
    pin: Option<Pin>,
    can_wait: bool,
}

impl Clerk<'_> {
    fn enter(&self, state: State) {
        self.lane.desk().state = state;
        self.hub.announce_lane(self.lane);
    }
}

impl Attendant for Clerk<'_> {
    fn pin(&mut self) -> Option<Pin> {
        let given = self
            .lane
            .desk()
            .in_hand
            .as_mut()
            .and_then(|in_hand| in_hand.pin.take());
        self.pin = given.or(self.pin.take());
        self.pin.clone()
    }

    fn ask_pin(&mut self) -> Option<Pin> {
        self.enter(State::EnterPin);
        let is_awaited = |desk: &mut super::lane::Desk| {
            !self.hub.is_stopping()
                && desk
                    .in_hand
                    .as_ref()
                    .is_some_and(|in_hand| in_hand.pin.is_none() && !in_hand.cancelled)
        };
        drop(
            self.lane
                .changed
                .wait_timeout_while(self.lane.desk(), PIN_PATIENCE, is_awaited),
        );
        self.pin = None;
        self.pin()
    }

    fn can_ask_pin(&self) -> bool {
        self.can_wait
    }

    fn prompt(&mut self, prompt: Prompt) {
        self.enter(match prompt {
            Prompt::PresentCard => State::PresentCard,
            Prompt::PresentSameCard => State::PresentSameCard,
            Prompt::Working => State::Working,
        });
        if prompt == Prompt::Working {
            self.card_came = Some(Instant::now());
        }
    }

    fn is_cancelled(&self) -> bool {
        self.hub.is_stopping()
            || self
                .lane
                .desk()
                .in_hand
                .as_ref()
                .is_none_or(|in_hand| in_hand.cancelled)
    }

    /// One lock decides between this and a cancellation, so exactly one of them wins.
    fn proceed(&mut self) -> bool {
        self.lane.desk().in_hand.as_mut().is_some_and(|in_hand| {
            in_hand.committed |= !in_hand.cancelled;
            !in_hand.cancelled
        })
    }
}
