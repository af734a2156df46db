//! A lane as requests see it: its state, and the one task that it has in hand.

use crate::{mutex::lock, pump_view::PumpView};
use fenpos_messages::{Kind, TransactionId};
use fenpos_pboc::{Amount, Pin, TerminalId, named_enum};
use fenpos_reader::Slot;
use fenpos_station::{
    Transaction,
    failure::{Failure, Result},
    pump_lines::PumpHandle,
    readers::ReaderName,
    receipt::Slip,
    settings,
    warnings::Warning,
};
use fenpos_terminal::{Request, Staff, state::Delivery};
use serde::Serialize;
use std::{
    sync::{Condvar, Mutex, MutexGuard, PoisonError, mpsc},
    time::{Duration, Instant},
};
use tokio::sync::oneshot;
use utoipa::ToSchema;

const PRINT_QUEUE: usize = 64;

named_enum! {
    #[derive(Default)]
    pub(crate) enum State {
        #[default]
        Idle = "idle",
        PresentCard = "present_card",
        EnterPin = "enter_pin",
        Working = "working",
        PresentSameCard = "present_same_card",
        Fuelling = "fuelling",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Task {
    Sell(Request),
    ReportFuel(TransactionId, Amount),
    FinishFuel(TransactionId, Amount, Delivery),
    Recover,
}

impl Task {
    pub(crate) fn order(&self) -> Option<&String> {
        match self {
            Self::Sell(request) => request.order.as_ref(),
            _ => None,
        }
    }
}

/// The transactions that were looked at. The last is the one that was asked for.
pub(crate) type Answer = Result<Vec<Transaction>>;

pub(crate) struct InHand {
    pub(crate) task: Task,
    pub(crate) pin: Option<Pin>,
    pub(crate) staff: Staff,
    pub(crate) cancelled: bool,
    /// An intent has been journalled, so money may have moved.
    pub(crate) committed: bool,
    pub(crate) waiters: Vec<oneshot::Sender<Answer>>,
}

impl InHand {
    /// For a task that nobody has asked for.
    pub(crate) fn of(task: Task) -> Self {
        Self {
            task,
            pin: None,
            staff: Staff::default(),
            cancelled: false,
            committed: false,
            waiters: Vec::new(),
        }
    }
}

/// What a lane's thread and the requests to it both read and write.
#[derive(Default)]
pub(crate) struct LaneStatus {
    pub(crate) state: State,
    pub(crate) in_hand: Option<InHand>,
    pub(crate) open_fuel: Option<Transaction>,
    pub(crate) last: Option<Transaction>,
    pub(crate) terminal: Option<TerminalId>,
    pub(crate) psam_tries_left: Option<u8>,
    /// What a fixed-price lane charges now.
    pub(crate) price: Option<Amount>,
    pub(crate) pump: Option<PumpView>,
    pub(crate) pump_announced: Option<Instant>,
    /// The most that the next customer at its pump wants.
    pub(crate) preset: Option<Amount>,
    pub(crate) must_stop_pump: bool,
    /// How many of its pump's baselines the lane has been through.
    pub(crate) baselines_followed: u64,
    pub(crate) fault: Option<String>,
    pub(crate) warning: Option<Warning>,
    pub(crate) printer_fault: Option<String>,
    /// It takes no more tasks.
    pub(crate) stopping: bool,
}

#[derive(Clone, Serialize, ToSchema)]
pub(crate) struct LaneView {
    name: String,
    /// idle, present_card, enter_pin, working, present_same_card or fuelling.
    state: State,
    terminal_id: Option<TerminalId>,
    /// Why its PSAM cannot be used, if it cannot.
    fault: Option<String>,
    /// What somebody must do soon, though the lane still works.
    warning: Option<Warning>,
    printer_fault: Option<String>,
    psam_tries_left: Option<u8>,
    /// Of the sale in hand.
    order: Option<String>,
    kind: Option<Kind>,
    amount_fen: Option<Amount>,
    /// The fuel sale that is open.
    fuel: Option<Transaction>,
    last: Option<Transaction>,
    /// Whether its cards come from the tray.
    simulated: bool,
    /// The tray's card that lies on its reader.
    tray_card: Option<String>,
    /// For a lane that charges each card with no till.
    fixed_price: Option<FixedPrice>,
    /// For a lane that runs its own pump.
    pump: Option<PumpView>,
    /// The most that the next sale at that pump may come to.
    preset_fen: Option<Amount>,
}

#[derive(Clone, Serialize, ToSchema)]
pub(crate) struct FixedPrice {
    /// What it charges now. Null outside its hours.
    amount_fen: Option<Amount>,
}

pub(crate) struct Lane {
    pub(crate) settings: settings::Lane,
    /// Its reader, if that is simulated.
    pub(crate) slot: Option<Slot>,
    pub(crate) pump: Option<PumpHandle>,
    status: Mutex<LaneStatus>,
    changed: Condvar,
    printer: Mutex<Option<mpsc::SyncSender<Slip>>>,
}

impl Lane {
    /// Also returns the queue of what it prints.
    pub(crate) fn new(
        settings: &settings::Lane,
        pump: Option<PumpHandle>,
    ) -> (Self, mpsc::Receiver<Slip>) {
        let is_simulated = matches!(settings.card, ReaderName::Sim(_) | ReaderName::Tray);
        let (printer, slips) = mpsc::sync_channel(PRINT_QUEUE);
        let lane = Self {
            settings: settings.clone(),
            slot: is_simulated.then(Slot::default),
            pump,
            status: Mutex::default(),
            changed: Condvar::new(),
            printer: Mutex::new(settings.printer.is_some().then_some(printer)),
        };
        (lane, slips)
    }

    pub(crate) fn name(&self) -> &str {
        &self.settings.name
    }

    pub(crate) fn status(&self) -> MutexGuard<'_, LaneStatus> {
        lock(&self.status)
    }

    /// It also returns when the time is up, or the lane is stopping.
    pub(crate) fn wait_until(
        &self,
        patience: Duration,
        is_ready: impl Fn(&LaneStatus) -> bool,
    ) -> MutexGuard<'_, LaneStatus> {
        let must_wait = |status: &mut LaneStatus| !status.stopping && !is_ready(status);
        let waited = self
            .changed
            .wait_timeout_while(self.status(), patience, must_wait);
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    pub(crate) fn stop(&self) {
        self.status().stopping = true;
        self.changed.notify_all();
    }

    pub(crate) fn note_baselines_followed(&self, count: u64) {
        if std::mem::replace(&mut self.status().baselines_followed, count) != count {
            self.changed.notify_all();
        }
    }

    pub(crate) fn order_in_hand(&self) -> Option<String> {
        self.status().in_hand.as_ref()?.task.order().cloned()
    }

    pub(crate) fn require_not_in_hand(&self, order: &str) -> Result<()> {
        if self.order_in_hand().as_deref() == Some(order) {
            let message = format!(
                "that order is in hand at lane {}, and may still be paid",
                self.name()
            );
            return Err(Failure::conflict("order_in_progress", message));
        }
        Ok(())
    }

    pub(crate) fn view(&self, tray_card: Option<String>) -> LaneView {
        let status = self.status();
        let task = status.in_hand.as_ref().map(|in_hand| &in_hand.task);
        let (kind, amount_fen) = match task {
            Some(Task::Sell(request)) => (Some(request.terms().kind), request.terms().amount),
            Some(Task::FinishFuel(_, total, _)) => (Some(Kind::Fuel), Some(*total)),
            _ => (None, None),
        };
        LaneView {
            name: self.settings.name.clone(),
            state: match status.state {
                State::Idle if status.open_fuel.is_some() => State::Fuelling,
                state => state,
            },
            terminal_id: status.terminal,
            fault: status.fault.clone(),
            warning: status.warning.clone(),
            printer_fault: status.printer_fault.clone(),
            psam_tries_left: status.psam_tries_left,
            order: task.and_then(Task::order).cloned(),
            kind,
            amount_fen,
            fuel: status.open_fuel.clone(),
            last: status.last.clone(),
            simulated: self.slot.is_some(),
            tray_card,
            pump: status.pump.clone(),
            preset_fen: status.preset,
            fixed_price: self.settings.has_fixed_price().then_some(FixedPrice {
                amount_fen: status.price,
            }),
        }
    }

    /// Gives the lane a task, or joins the same one if that is already in hand. `None` if the lane
    /// is only journalling a total, and will be free in a moment.
    pub(crate) fn submit(
        &self,
        task: &Task,
        pin: Option<&Pin>,
        staff: &Staff,
    ) -> Result<Option<oneshot::Receiver<Answer>>> {
        let (waiter, answer) = oneshot::channel();
        let status = &mut *self.status();
        if status.stopping {
            return Err(Failure::new("unavailable", "the service is stopping"));
        }
        match (&mut status.in_hand, &status.open_fuel) {
            (Some(in_hand), _) if in_hand.task == *task => {
                in_hand.waiters.retain(|waiter| !waiter.is_closed());
                in_hand.waiters.push(waiter);
                in_hand.pin = in_hand.pin.take().or(pin.cloned());
            }
            (Some(in_hand), _) if matches!(in_hand.task, Task::ReportFuel(..)) => return Ok(None),
            (Some(_), _) => {
                let message = "the lane has another sale in hand; wait for it, or cancel it";
                return Err(Failure::conflict("lane_busy", message));
            }
            (None, Some(open))
                if matches!(task, Task::Sell(_))
                    && (task.order().is_none() || task.order() != open.order.as_ref()) =>
            {
                let message = format!("fuel sale {} is open; finish it first", open.id);
                return Err(Failure::conflict("lane_busy", message));
            }
            (None, _) => {
                status.in_hand = Some(InHand {
                    pin: pin.cloned(),
                    staff: staff.clone(),
                    waiters: vec![waiter],
                    ..InHand::of(task.clone())
                });
            }
        }
        self.changed.notify_all();
        Ok(Some(answer))
    }

    pub(crate) fn enter_pin(&self, pin: Pin) -> Result<()> {
        let status = &mut *self.status();
        let (State::EnterPin, Some(in_hand)) = (status.state, &mut status.in_hand) else {
            return Err(Failure::conflict(
                "no_pin_wanted",
                "the lane is not asking for a PIN",
            ));
        };
        in_hand.pin = Some(pin);
        self.changed.notify_all();
        Ok(())
    }

    /// `true` if no money can move. After a tear it only ends the wait, and the sale stays in doubt.
    pub(crate) fn cancel(&self) -> Result<bool> {
        let status = &mut *self.status();
        let Some(in_hand) = &mut status.in_hand else {
            if self.pump.is_some() && status.open_fuel.is_some() {
                status.must_stop_pump = true;
                return Ok(false);
            }
            return Err(Failure::conflict(
                "lane_idle",
                "the lane has nothing in hand",
            ));
        };
        if in_hand.committed && status.state == State::Working {
            return Err(Failure::conflict(
                "too_late",
                "the debit has been sent; wait for its result",
            ));
        }
        in_hand.cancelled = true;
        self.changed.notify_all();
        let may_have_debited = in_hand.committed || status.state == State::PresentSameCard;
        Ok(matches!(in_hand.task, Task::Sell(_)) && !may_have_debited)
    }

    pub(crate) fn print(&self, slip: Slip) -> Result<()> {
        let Some(printer) = &*lock(&self.printer) else {
            return Err(Failure::conflict(
                "no_printer",
                "this lane has no `printer` in the settings",
            ));
        };
        printer.try_send(slip).map_err(|_| {
            Failure::new(
                "printer_failed",
                "the printer has stopped taking receipts; check its paper",
            )
        })
    }

    pub(crate) fn close_printer(&self) {
        lock(&self.printer).take();
    }
}
