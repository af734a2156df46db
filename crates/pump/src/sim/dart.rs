//! A simulated pump's side of Dart.

use super::hydraulics::Hydraulics;
use crate::{
    dart::{Control, FromPump, ToPump, command, next_number, status},
    dispenser::Figures,
};

/// Until this much has flowed, its status stays "authorised".
const SLOW_START_MILLILITRES: u32 = 100;
const MOST_IN_A_BLOCK: usize = 8;
/// With nobody polling, the oldest news is dropped.
const MOST_WAITING: usize = 64;

pub(super) struct DartPump {
    status: u8,
    /// As last told.
    told: (Option<u8>, Figures),
    news: Vec<FromPump>,
    /// Sent again unchanged until it is acknowledged.
    unacknowledged: Option<Vec<u8>>,
    number: u8,
    last_received: Option<u8>,
    preset: Option<u32>,
    allowed: Option<Vec<u8>>,
}

fn figures(pump: &Hydraulics) -> Figures {
    Figures {
        volume: pump.display.millilitres / 10,
        amount: pump.display.fen,
    }
}

fn nozzle_news(pump: &mut Hydraulics) -> FromPump {
    let nozzle = pump
        .lifted
        .map_or(pump.display.nozzle, |(nozzle, _)| nozzle);
    FromPump::Nozzle {
        price: pump.nozzle(nozzle).map_or(0, |nozzle| nozzle.price),
        nozzle,
        is_lifted: pump.is_lifted(),
    }
}

impl DartPump {
    pub(super) fn new(pump: &Hydraulics, is_programmed: bool) -> Self {
        let status = if is_programmed {
            status::COMPLETED
        } else {
            status::NOT_PROGRAMMED
        };
        Self {
            status,
            told: (None, figures(pump)),
            news: vec![FromPump::Filled(figures(pump)), FromPump::Status(status)],
            unacknowledged: None,
            number: 0,
            last_received: None,
            preset: None,
            allowed: None,
        }
    }

    fn enter(&mut self, status: u8) {
        self.status = status;
        self.news.push(FromPump::Status(status));
    }

    /// Queues the news of whatever the pump has done since this was last called.
    pub(super) fn follow(&mut self, pump: &mut Hydraulics) {
        let lifted = pump.lifted.map(|(nozzle, _)| nozzle);
        if std::mem::replace(&mut self.told.0, lifted) != lifted {
            self.news.push(nozzle_news(pump));
        }
        let is_selling = matches!(self.status, status::AUTHORISED | status::FILLING);
        if pump.is_open() && !is_selling {
            self.enter(status::AUTHORISED);
        }
        if std::mem::replace(&mut self.told.1, figures(pump)) != figures(pump) {
            self.news.pop_if(|last| matches!(last, FromPump::Filled(_)));
            self.news.push(FromPump::Filled(figures(pump)));
        }
        if self.status == status::AUTHORISED && pump.display.millilitres >= SLOW_START_MILLILITRES {
            self.enter(status::FILLING);
        }
        // "Preset reached" comes only at the hang-up, with "completed" after it.
        if is_selling && !pump.is_open() {
            if pump.display.has_reached_preset {
                self.enter(status::PRESET_REACHED);
            }
            self.enter(status::COMPLETED);
        }
        self.news
            .drain(..self.news.len().saturating_sub(MOST_WAITING));
    }

    fn obey(&mut self, pump: &mut Hydraulics, transaction: ToPump) {
        let is_at_rest = !pump.is_open();
        match transaction {
            ToPump::Command(command::RETURN_STATUS) => self
                .news
                .extend([FromPump::Status(self.status), nozzle_news(pump)]),
            ToPump::Command(command::RETURN_FILLING) => self
                .news
                .extend([FromPump::Filled(figures(pump)), nozzle_news(pump)]),
            // The block that says "reset" still has the amount of the sale before.
            ToPump::Command(command::RESET)
                if is_at_rest && self.status != status::NOT_PROGRAMMED =>
            {
                (self.preset, self.allowed) = (None, None);
                self.news
                    .extend([FromPump::Filled(figures(pump)), nozzle_news(pump)]);
                self.enter(status::RESET);
            }
            ToPump::Command(command::AUTHORISE) if self.status == status::RESET => {
                let is_allowed = |(nozzle, _): (u8, u32)| {
                    self.allowed
                        .as_ref()
                        .is_none_or(|allowed| allowed.contains(&nozzle))
                };
                if pump.lifted.is_some_and(is_allowed) {
                    pump.open(self.preset);
                }
            }
            ToPump::Command(command::STOP) if self.status == status::RESET => {
                self.enter(status::COMPLETED)
            }
            ToPump::Command(command::STOP) => pump.shut(),
            ToPump::AllowedNozzles(nozzles) => self.allowed = Some(nozzles),
            ToPump::AmountPreset(amount) => self.preset = Some(amount),
            ToPump::Prices(prices) if is_at_rest => {
                pump.nozzles
                    .iter_mut()
                    .zip(prices)
                    .for_each(|(nozzle, price)| nozzle.price = price);
                if self.status == status::NOT_PROGRAMMED {
                    self.enter(status::COMPLETED);
                }
            }
            ToPump::AskTotals(nozzle) => {
                let counts = pump
                    .nozzle(nozzle)
                    .map(|found| vec![found.millilitres / 10, found.millilitres / 10, 0]);
                self.news
                    .extend(counts.map(|counts| FromPump::Totals { nozzle, counts }));
            }
            _ => {}
        }
        self.follow(pump);
    }

    /// The number and the kind of its answer to a frame, if it has one.
    pub(super) fn answer(
        &mut self,
        pump: &mut Hydraulics,
        number: u8,
        control: Control,
    ) -> Option<(u8, Control)> {
        match control {
            Control::Poll => {
                if self.unacknowledged.is_none() && !self.news.is_empty() {
                    let told: Vec<FromPump> = self
                        .news
                        .drain(..self.news.len().min(MOST_IN_A_BLOCK))
                        .collect();
                    self.unacknowledged = Some(FromPump::encode(&told));
                }
                Some(
                    self.unacknowledged
                        .clone()
                        .map_or((0, Control::Nothing), |block| {
                            (self.number, Control::Block(block))
                        }),
                )
            }
            Control::Acknowledge if number == self.number || number == 0 => {
                if self.unacknowledged.take().is_some() {
                    self.number = next_number(self.number);
                }
                None
            }
            Control::Block(_) if number != 0 && self.last_received == Some(number) => {
                Some((number, Control::Acknowledge))
            }
            Control::Block(_)
                if number != 0 && self.last_received.map(next_number) != Some(number) =>
            {
                Some((number, Control::Refuse))
            }
            Control::Block(block) => {
                self.last_received = Some(number);
                for transaction in ToPump::decode(&block).unwrap_or_default() {
                    self.obey(pump, transaction);
                }
                Some((number, Control::Acknowledge))
            }
            _ => None,
        }
    }
}
