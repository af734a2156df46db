//! A lane as requests see it: its state, and the one task that it has in hand.

use super::{Hub, lock, tray::Tray};
use crate::{
    Amount, Kind, Transaction,
    error::{Error, Result},
    readers::ReaderName,
    receipt::Slip,
    settings,
};
use fenpos_pboc::{Pin, TerminalId, named_enum};
use fenpos_reader::Slot;
use fenpos_terminal::{Delivery, Request, TransactionId};
use serde::Serialize;
use std::sync::{Condvar, Mutex, MutexGuard, mpsc};
use tokio::sync::oneshot;
use utoipa::ToSchema;

const PRINT_QUEUE: usize = 64;

named_enum! {
    #[derive(Default)]
    pub(super) enum State {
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
pub(super) enum Task {
    Sell(Request),
    ReportFuel(TransactionId, Amount),
    FinishFuel(TransactionId, Amount, Delivery),
    Recover,
}

impl Task {
    fn order(&self) -> Option<&String> {
        if let Self::Sell(request) = self {
            request.order.as_ref()
        } else {
            None
        }
    }
}

/// The transactions that were looked at. The last is the one that was asked for.
pub(super) type Answer = Result<Vec<Transaction>>;

pub(super) struct InHand {
    pub(super) task: Task,
    pub(super) pin: Option<Pin>,
    pub(super) cancelled: bool,
    /// An intent has been journalled, so money may have moved.
    pub(super) committed: bool,
    pub(super) waiters: Vec<oneshot::Sender<Answer>>,
}

#[derive(Default)]
pub(super) struct Desk {
    pub(super) state: State,
    pub(super) in_hand: Option<InHand>,
    pub(super) open_fuel: Option<Transaction>,
    pub(super) last: Option<Transaction>,
    pub(super) terminal: Option<TerminalId>,
    pub(super) psam_tries_left: Option<u8>,
    pub(super) fault: Option<String>,
    pub(super) printer_fault: Option<String>,
    /// Its thread has ended.
    pub(super) closed: bool,
}

#[derive(Clone, Serialize, ToSchema)]
pub(super) struct LaneView {
    pub(super) name: String,
    /// idle, present_card, enter_pin, working, present_same_card or fuelling.
    state: State,
    terminal_id: Option<TerminalId>,
    /// Why its PSAM cannot be used, if it cannot.
    pub(super) fault: Option<String>,
    printer_fault: Option<String>,
    pub(super) psam_tries_left: Option<u8>,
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
}

pub(super) struct Lane {
    pub(super) settings: settings::Lane,
    pub(super) slot: Option<Slot>,
    desk: Mutex<Desk>,
    pub(super) changed: Condvar,
    printer: Mutex<Option<mpsc::SyncSender<Slip>>>,
}

pub(super) fn not_in_hand<'a>(
    order: &str,
    lanes: impl IntoIterator<Item = &'a Lane>,
) -> Result<()> {
    match lanes
        .into_iter()
        .find(|lane| lane.order_in_hand().as_deref() == Some(order))
    {
        Some(lane) => Err(Error::conflict(
            "order_in_progress",
            format_args!(
                "that order is in hand at lane {}, and may still be paid",
                lane.settings.name
            ),
        )),
        None => Ok(()),
    }
}

impl Lane {
    pub(super) fn new(settings: &settings::Lane) -> (Self, mpsc::Receiver<Slip>) {
        let slot =
            matches!(settings.card, ReaderName::Sim(_) | ReaderName::Tray).then(Slot::default);
        let (printer, slips) = mpsc::sync_channel(PRINT_QUEUE);
        let printer = Mutex::new(settings.printer.as_ref().map(|_| printer));
        (
            Self {
                settings: settings.clone(),
                slot,
                desk: Mutex::default(),
                changed: Condvar::new(),
                printer,
            },
            slips,
        )
    }

    pub(super) fn desk(&self) -> MutexGuard<'_, Desk> {
        lock(&self.desk)
    }

    /// Under the lock, so that a thread which is about to wait cannot miss it.
    pub(super) fn wake(&self) {
        let _desk = self.desk();
        self.changed.notify_all();
    }

    pub(super) fn order_in_hand(&self) -> Option<String> {
        self.desk().in_hand.as_ref()?.task.order().cloned()
    }

    pub(super) fn view(&self, tray: &Tray) -> LaneView {
        let tray_card = tray.card_on(self);
        let desk = self.desk();
        let task = desk.in_hand.as_ref().map(|in_hand| &in_hand.task);
        let (kind, amount_fen) = match task {
            Some(Task::Sell(request)) => (Some(request.terms().0), request.terms().2),
            Some(Task::FinishFuel(_, total, _)) => (Some(Kind::Fuel), Some(*total)),
            _ => (None, None),
        };
        LaneView {
            name: self.settings.name.clone(),
            state: if desk.state == State::Idle && desk.open_fuel.is_some() {
                State::Fuelling
            } else {
                desk.state
            },
            terminal_id: desk.terminal,
            fault: desk.fault.clone(),
            printer_fault: desk.printer_fault.clone(),
            psam_tries_left: desk.psam_tries_left,
            order: task.and_then(Task::order).cloned(),
            kind,
            amount_fen,
            fuel: desk.open_fuel.clone(),
            last: desk.last.clone(),
            simulated: self.slot.is_some(),
            tray_card,
        }
    }

    /// Gives the lane a task, or joins the same one if that is already in hand. `None` if the lane
    /// is only journalling a total, and will be free in a moment.
    pub(super) fn submit(
        &self,
        hub: &Hub,
        task: &Task,
        pin: Option<&Pin>,
    ) -> Result<Option<oneshot::Receiver<Answer>>> {
        let _admission = lock(&hub.admission);
        if let Some(order) = task.order() {
            not_in_hand(
                order,
                hub.lanes.iter().filter(|other| !std::ptr::eq(*other, self)),
            )?;
        }
        let (waiter, answer) = oneshot::channel();
        let desk = &mut *self.desk();
        match (&mut desk.in_hand, &desk.open_fuel) {
            _ if desk.closed || hub.is_stopping() => {
                return Err(Error::new("unavailable", "the service is stopping"));
            }
            (Some(in_hand), _) if in_hand.task == *task => {
                in_hand.waiters.retain(|waiter| !waiter.is_closed());
                in_hand.waiters.push(waiter);
                in_hand.pin = in_hand.pin.take().or(pin.cloned());
            }
            (
                Some(InHand {
                    task: Task::ReportFuel(..),
                    ..
                }),
                _,
            ) => return Ok(None),
            (Some(_), _) => {
                return Err(Error::conflict(
                    "lane_busy",
                    "the lane has another sale in hand; wait for it, or cancel it",
                ));
            }
            (None, Some(open))
                if matches!(task, Task::Sell(_)) && task.order() != open.order.as_ref() =>
            {
                return Err(Error::conflict(
                    "lane_busy",
                    format_args!("fuel sale {} is open; finish it first", open.id),
                ));
            }
            (None, _) => {
                desk.in_hand = Some(InHand {
                    task: task.clone(),
                    pin: pin.cloned(),
                    cancelled: false,
                    committed: false,
                    waiters: vec![waiter],
                });
            }
        }
        self.changed.notify_all();
        Ok(Some(answer))
    }

    pub(super) fn enter_pin(&self, pin: Pin) -> Result<()> {
        let desk = &mut *self.desk();
        let asking = desk
            .in_hand
            .as_mut()
            .filter(|_| desk.state == State::EnterPin);
        asking
            .ok_or_else(|| Error::conflict("no_pin_wanted", "the lane is not asking for a PIN"))?
            .pin = Some(pin);
        self.changed.notify_all();
        Ok(())
    }

    /// `true` if no money can move. After a tear it only ends the wait, and the sale stays in doubt.
    pub(super) fn cancel(&self) -> Result<bool> {
        let desk = &mut *self.desk();
        let in_hand = desk
            .in_hand
            .as_mut()
            .ok_or_else(|| Error::conflict("lane_idle", "the lane has nothing in hand"))?;
        let is_new_sale = matches!(in_hand.task, Task::Sell(_))
            && !in_hand.committed
            && desk.state != State::PresentSameCard;
        if in_hand.committed && desk.state == State::Working {
            return Err(Error::conflict(
                "too_late",
                "the debit has been sent; wait for its result",
            ));
        }
        in_hand.cancelled = true;
        self.changed.notify_all();
        Ok(is_new_sale)
    }

    pub(super) fn print(&self, slip: Slip) -> Result<()> {
        let printer = lock(&self.printer);
        let printer = printer.as_ref().ok_or_else(|| {
            Error::conflict("no_printer", "this lane has no `printer` in the settings")
        })?;
        printer.try_send(slip).map_err(|_| {
            Error::new(
                "printer_failed",
                "the printer has stopped taking receipts; check its paper",
            )
        })
    }

    pub(super) fn close_printer(&self) {
        lock(&self.printer).take();
    }
}
