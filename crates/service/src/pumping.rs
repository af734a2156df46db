//! What a lane's thread does for a lane that runs its own pump.

use crate::{
    lane::{Lane, Task},
    pump_view::PumpView,
    shared::Shared,
};
use fenpos_messages::{Kind, Reason};
use fenpos_pboc::Account;
use fenpos_station::{
    failure::{Failure, Result},
    pump_lines::PumpHandle,
    pump_name::PumpPlan,
    pump_sale::{AttendedPump, obstacle, require_ready},
};
use fenpos_terminal::{Journal, Operation, Request, Terminal, Transaction};
use std::time::{Duration, Instant};

/// How often a running amount is announced, and a sale that could not be finished is tried again.
const ANNOUNCING: Duration = Duration::from_millis(250);
const FINISHING: Duration = Duration::from_secs(2);
/// How long a service that is stopping waits for its pump's last word.
const LAST_WORD: Duration = Duration::from_secs(10);

pub(crate) struct Pumping {
    plan: PumpPlan,
    handle: PumpHandle,
    /// Once the lane's PSAM has said which terminal this is.
    attended: Option<AttendedPump>,
    tried_to_finish: Option<Instant>,
    stopping_since: Option<Instant>,
}

impl Pumping {
    pub(crate) fn of(lane: &Lane) -> Option<Self> {
        Some(Self {
            plan: lane.settings.pump_plan.clone()?,
            handle: lane.pump.clone()?,
            attended: None,
            tried_to_finish: None,
            stopping_since: None,
        })
    }

    fn has_open_sale(&self) -> bool {
        self.attended
            .as_ref()
            .is_some_and(|pump| pump.lane.open_sale().is_some())
    }

    /// For a service that is stopping. A sale that is left open is taken up at the next start.
    pub(crate) fn may_be_left(&mut self) -> bool {
        self.stopping_since
            .get_or_insert_with(Instant::now)
            .elapsed()
            > LAST_WORD
            || !self.has_open_sale()
    }

    fn attend(
        &mut self,
        lane: &Lane,
        terminal: &mut Terminal,
    ) -> Result<Option<&mut AttendedPump>> {
        let id = lane.status().terminal;
        if let (None, Some(id)) = (&self.attended, id) {
            self.attended = Some(AttendedPump::new(
                &self.plan,
                self.handle.clone(),
                terminal,
                id,
            )?);
        }
        Ok(self.attended.as_mut())
    }

    /// Follows the pump, and returns what the lane is to do next, if anything.
    pub(crate) fn step(
        &mut self,
        shared: &Shared,
        lane: &Lane,
        terminal: &mut Terminal,
    ) -> Result<Option<Task>> {
        let must_stop =
            std::mem::take(&mut lane.status().must_stop_pump) || self.stopping_since.is_some();
        let Some(pump) = self.attend(lane, terminal)? else {
            show_pump(shared, lane);
            return Ok(None);
        };
        if must_stop {
            pump.lane.stop();
        }
        let (report, followed) = pump.step(terminal);
        show_pump(shared, lane);
        let end = followed?;
        lane.note_baselines_followed(report.baselines_read);
        match end {
            Some(_)
                if self
                    .tried_to_finish
                    .is_some_and(|tried| tried.elapsed() < FINISHING) =>
            {
                Ok(None)
            }
            Some(end) => {
                self.tried_to_finish = Some(Instant::now());
                Ok(Some(Task::FinishFuel(end.sale, end.total, end.delivery)))
            }
            None if self.has_open_sale() || must_stop || obstacle(&report).is_some() => Ok(None),
            None => {
                self.tried_to_finish = None;
                terminal
                    .has_new_card()
                    .then(|| task_for_new_card(shared, lane, terminal))
                    .transpose()
            }
        }
    }

    /// Refuses what would take a sale away from its pump, or lock a card for a pump that is not ready.
    pub(crate) fn admit(
        &mut self,
        shared: &Shared,
        lane: &Lane,
        terminal: &mut Terminal,
        task: &Task,
    ) -> Result<()> {
        self.attend(lane, terminal)?;
        match task {
            Task::Sell(
                request @ Request {
                    operation: Operation::Fuel { amount: None, .. },
                    ..
                },
            ) => require_ready(
                &self.plan.name,
                &self.handle.report(),
                &*shared.journal,
                request,
            ),
            Task::ReportFuel(..) => Err(Failure::conflict(
                Reason::PumpUnavailable.name(),
                "this lane has its totals from its own pump",
            )),
            _ => Ok(()),
        }
    }

    /// For the result of a request, which may have locked a card.
    pub(crate) fn take_over(&mut self, lane: &Lane, terminal: &mut Terminal, result: &Transaction) {
        if let Some(pump) = self
            .attended
            .as_mut()
            .filter(|pump| result.most_fuel().is_some() && pump.lane.open_sale() != Some(result.id))
        {
            let mut status = lane.status();
            let preset = status
                .preset
                .take()
                .into_iter()
                .chain(lane.settings.fuel_limit)
                .min();
            status.must_stop_pump = false;
            drop(status);
            pump.lane.begin(terminal, result, preset);
        }
    }
}

/// Announces how a lane's pump stands, if it has one and that is news.
pub(crate) fn show_pump(shared: &Shared, lane: &Lane) {
    let Some((plan, handle)) = lane.settings.pump_plan.as_ref().zip(lane.pump.as_ref()) else {
        return;
    };
    let report = handle.report();
    let (view, mut status) = (PumpView::of(plan, &report), lane.status());
    let is_same_state = status
        .pump
        .as_ref()
        .is_some_and(|shown| shown.state == view.state);
    let is_too_soon = status
        .pump_announced
        .is_some_and(|then| then.elapsed() < ANNOUNCING);
    if status.pump.as_ref() == Some(&view) || (is_same_state && is_too_soon) {
        return;
    }
    if report.fault.is_some() {
        tracing::warn!(
            lane = lane.name(),
            fault = view.fault,
            "the pump is out of order"
        );
    }
    (status.pump, status.pump_announced) = (Some(view), Some(Instant::now()));
    drop(status);
    shared.announce_lane(lane);
}

/// A card that comes back to pay for its fuel is only freed. Locking it again would only have it pulled again.
fn task_for_new_card(shared: &Shared, lane: &Lane, terminal: &mut Terminal) -> Result<Task> {
    let account = lane.settings.fuel_account.unwrap_or(Account::Fuel);
    if let Ok(card) = terminal.card_in_reader(account) {
        let is_unpaid_fuel = |earlier: &Transaction| {
            earlier.terms.kind == Kind::Fuel
                && earlier.state.debt().is_some()
                && !earlier.is_settled()
        };
        if shared.journal.to_examine(card)?.iter().any(is_unpaid_fuel) {
            return Ok(Task::Recover);
        }
    }
    Ok(Task::Sell(Request {
        operation: Operation::Fuel {
            amount: None,
            account,
        },
        order: None,
        card: None,
    }))
}
