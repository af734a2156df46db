//! A lane that runs its own pump: from a card that is locked to the amount that it is to pay.
//!
//! The caller locks the card and debits it, as for any fuel sale. In between it calls `follow` with
//! each of the pump's reports, and hands the pump the `order`.

use crate::{
    error::{Error, JournalError},
    pump_record::{PumpRecord, PumpSale, UnpaidCause, UnpaidFuel},
    state::Delivery,
    terminal::Terminal,
    transaction::Transaction,
};
use fenpos_messages::{Status, TransactionId};
use fenpos_pboc::{Amount, TerminalId};
use fenpos_pump::{Baseline, Decimals, Delivered, Fuel, Meter, Order, Progress, Report};
use std::time::Duration;

/// Each running total costs a sync, and each look at the card an exchange with its reader.
const LEAST_PAUSE: Duration = Duration::from_millis(200);

/// How a site has set its pump up.
#[derive(Clone, Debug)]
pub struct PumpSetup {
    pub name: String,
    pub decimals: Decimals,
    /// For receipts, by nozzle.
    pub grades: Vec<String>,
    /// How long a locked card waits for its nozzle to be lifted.
    pub nozzle_wait: Duration,
}

/// What `Terminal::finish_fuel` is to be called with.
#[derive(Clone, Debug, PartialEq)]
pub struct FinalTotal {
    pub sale: TransactionId,
    pub total: Amount,
    pub delivery: Delivery,
}

/// The open sale.
struct Open {
    id: TransactionId,
    most: Amount,
    preset: Amount,
    journalled: Amount,
    /// The running total that an earlier process left, if it was that one's sale.
    resumed_at: Option<Amount>,
    /// The reader's count of presentations while the card is in.
    presentation: Option<u64>,
    must_stop: bool,
    began: Duration,
    last_look: Duration,
}

pub struct PumpLane {
    setup: PumpSetup,
    terminal_id: TerminalId,
    /// As it is on disk.
    record: PumpRecord,
    open: Option<Open>,
}

fn amount(fen: u64) -> Amount {
    Amount::from_fen(fen.try_into().unwrap_or(u32::MAX))
}

impl PumpLane {
    /// Takes up the sale that this PSAM has open, if it has one.
    pub fn new(
        setup: PumpSetup,
        terminal: &mut Terminal,
        terminal_id: TerminalId,
    ) -> Result<Self, JournalError> {
        let stored = terminal.journal().pump_record(terminal_id)?;
        let (name, decimals) = (setup.name.clone(), setup.decimals);
        let record = PumpRecord {
            // Another pump's totalisers say nothing of this one's.
            meter: stored
                .as_ref()
                .filter(|stored| stored.pump == name)
                .and_then(|stored| stored.meter.clone()),
            sale: stored.and_then(|stored| stored.sale),
            pump: name,
            decimals,
        };
        let mut lane = Self {
            setup,
            terminal_id,
            record,
            open: None,
        };
        let is_open_here = |sale: &Transaction| {
            sale.status() == Status::Open && sale.terminal() == Some(terminal_id)
        };
        if let Some(sale) = terminal
            .journal()
            .resumable()?
            .into_iter()
            .find(is_open_here)
        {
            let preset = lane.bound_sale(sale.id).map(|bound| bound.preset);
            lane.take_up(terminal, &sale, preset, Some(sale.amount()));
        }
        Ok(lane)
    }

    fn bound_sale(&self, id: TransactionId) -> Option<&PumpSale> {
        self.record.sale.as_ref().filter(|sale| sale.id == id)
    }

    fn take_up(
        &mut self,
        terminal: &mut Terminal,
        sale: &Transaction,
        limit: Option<Amount>,
        resumed_at: Option<Amount>,
    ) {
        let (most, now) = (
            sale.most_fuel().unwrap_or_default(),
            terminal.clock().elapsed(),
        );
        self.open = Some(Open {
            id: sale.id,
            most,
            preset: limit.map_or(most, |limit| limit.min(most)),
            journalled: sale.amount(),
            resumed_at,
            presentation: terminal.card_presentation(),
            must_stop: false,
            began: now,
            last_look: now,
        });
    }

    /// For a card that has just been locked. The pump gives no more than `limit`, or than the card can pay.
    pub fn begin(&mut self, terminal: &mut Terminal, sale: &Transaction, limit: Option<Amount>) {
        if sale.status() == Status::Open && self.open_sale() != Some(sale.id) {
            self.take_up(terminal, sale, limit, None);
        }
    }

    pub fn open_sale(&self) -> Option<TransactionId> {
        self.open.as_ref().map(|open| open.id)
    }

    /// `false` only while the open sale is known never to have been authorised.
    pub fn may_have_given_fuel(&self, report: &Report) -> bool {
        self.order().is_some_and(|order| {
            order.resumed_at_fen.is_some()
                || report.progress != Some((order.sale, Progress::AwaitingNozzle))
        })
    }

    /// Ends the open sale at whatever the pump has given.
    pub fn stop(&mut self) {
        self.open.iter_mut().for_each(|open| open.must_stop = true);
    }

    /// There is none until the pump's baseline is on disk.
    pub fn order(&self) -> Option<Order> {
        let open = self.open.as_ref()?;
        let sale = self
            .bound_sale(open.id)
            .filter(|sale| sale.delivered.is_none())?;
        Some(Order {
            sale: open.id.0,
            baseline: sale.baseline.clone(),
            preset_fen: sale.preset.fen(),
            resumed_at_fen: open.resumed_at.map(Amount::fen),
            must_stop: open.must_stop,
        })
    }

    /// Journals what the report shows. It gives the final total until the sale has been finished with it.
    pub fn follow(
        &mut self,
        terminal: &mut Terminal,
        report: &Report,
    ) -> Result<Option<FinalTotal>, Error> {
        let has_ended = |id: TransactionId| {
            let stored = terminal.journal().get(id);
            stored.is_ok_and(|sale| sale.is_none_or(|sale| sale.status() != Status::Open))
        };
        let followed = match self.open.take() {
            Some(open) if has_ended(open.id) => Ok(None),
            Some(mut open) => {
                let followed = self.follow_sale(terminal, &mut open, report);
                self.open = Some(open);
                followed
            }
            None => self.follow_rest(terminal, report).map(|()| None),
        };
        // No more fuel flows while it cannot be journalled.
        followed.inspect_err(|_| self.stop())
    }

    fn follow_rest(&mut self, terminal: &Terminal, report: &Report) -> Result<(), Error> {
        let is_unaccounted = |sale: &PumpSale| sale.delivered.is_none();
        match &report.baseline {
            Some(baseline)
                if self.record.meter.as_ref() != Some(&baseline.meter)
                    || self.record.sale.as_ref().is_some_and(is_unaccounted) =>
            {
                Ok(self.account_up_to(terminal, baseline, None)?)
            }
            _ => Ok(()),
        }
    }

    fn follow_sale(
        &mut self,
        terminal: &mut Terminal,
        open: &mut Open,
        report: &Report,
    ) -> Result<Option<FinalTotal>, Error> {
        let now = terminal.clock().elapsed();
        let is_due = now.saturating_sub(open.last_look) >= LEAST_PAUSE;
        if is_due {
            open.last_look = now;
            open.must_stop |=
                open.presentation.is_none() || terminal.card_presentation() != open.presentation;
        }
        let progress = report
            .progress
            .as_ref()
            .filter(|(id, _)| *id == open.id.0)
            .map(|(_, progress)| progress);
        let bound = self.bound_sale(open.id);
        match (bound, progress) {
            (
                Some(PumpSale {
                    delivered: Some(delivered),
                    ..
                }),
                _,
            ) => return self.as_delivered(terminal, open, delivered).map(Some),
            // It was never handed to the pump.
            (None, _) if open.must_stop || open.resumed_at.is_some() => {
                return Ok(Some(self.final_total(open, &Delivered::default())));
            }
            (None, _) | (_, Some(Progress::AwaitingNozzle)) => {
                open.must_stop |= now.saturating_sub(open.began) > self.setup.nozzle_wait;
                if let Some(baseline) = report
                    .baseline
                    .as_ref()
                    .filter(|now| bound.is_none_or(|sale| sale.baseline != **now))
                {
                    let sale = PumpSale {
                        id: open.id,
                        baseline: baseline.clone(),
                        preset: open.preset,
                        delivered: None,
                    };
                    self.account_up_to(terminal, baseline, Some(sale))?;
                }
            }
            (Some(_), Some(Progress::Running { fen })) if is_due => {
                let total = amount(*fen).min(open.most);
                if total > open.journalled {
                    terminal.report_fuel(open.id, total)?;
                    open.journalled = total;
                }
            }
            (Some(sale), Some(Progress::Ended(delivered))) => {
                self.record_end(terminal, open, sale.clone(), delivered)?;
                return self.as_delivered(terminal, open, delivered).map(Some);
            }
            (Some(_), _) => {}
        }
        Ok(None)
    }

    fn as_delivered(
        &self,
        terminal: &mut Terminal,
        open: &mut Open,
        delivered: &Delivered,
    ) -> Result<FinalTotal, Error> {
        let given = amount(delivered.fen);
        if Amount::ZERO < given && given < open.journalled {
            terminal.lower_running_total(open.id, given)?;
            open.journalled = given;
        }
        Ok(self.final_total(open, delivered))
    }

    fn final_total(&self, open: &Open, delivered: &Delivered) -> FinalTotal {
        let grade = |nozzle: u8| {
            let named = self.setup.grades.get(usize::from(nozzle).wrapping_sub(1));
            named.cloned().unwrap_or_else(|| nozzle.to_string())
        };
        FinalTotal {
            sale: open.id,
            total: amount(delivered.fen).min(open.most).max(open.journalled),
            delivery: Delivery {
                grade: delivered.nozzle.map(grade),
                millilitres: delivered
                    .millilitres
                    .and_then(|millilitres| millilitres.try_into().ok()),
                price: delivered.price_fen.map(amount),
            },
        }
    }

    fn unpaid(
        &self,
        terminal: &Terminal,
        cause: UnpaidCause,
        sale: Option<TransactionId>,
        fuel: Fuel,
    ) -> Option<UnpaidFuel> {
        (!fuel.is_nothing()).then(|| UnpaidFuel {
            pump: self.setup.name.clone(),
            time: terminal.clock().now(),
            cause,
            sale,
            millilitres: fuel.millilitres,
            amount_fen: fuel.fen,
        })
    }

    fn reset_before(&self, terminal: &Terminal, meter: Option<&Meter>) -> Option<UnpaidFuel> {
        let has_gone_back = meter?.has_gone_back(self.record.meter.as_ref()?);
        has_gone_back.then(|| UnpaidFuel {
            pump: self.setup.name.clone(),
            time: terminal.clock().now(),
            cause: UnpaidCause::TotaliserReset,
            sale: None,
            millilitres: 0,
            amount_fen: None,
        })
    }

    /// Lists what the totalisers have counted since they were last accounted for, and keeps `next`
    /// as the sale in hand.
    fn account_up_to(
        &mut self,
        terminal: &Terminal,
        baseline: &Baseline,
        next: Option<PumpSale>,
    ) -> Result<(), JournalError> {
        let last = self.record.meter.as_ref();
        let mut fuel = last
            .and_then(|last| baseline.meter.since(last, self.setup.decimals))
            .unwrap_or_default();
        // A sale that was ended without its pump's word has paid for some of it.
        let abandoned = self
            .record
            .sale
            .as_ref()
            .filter(|sale| sale.delivered.is_none())
            .map(|sale| sale.id);
        if let Some(sale) = abandoned
            .map(|id| terminal.journal().get(id))
            .transpose()?
            .flatten()
        {
            fuel = part_beyond(fuel, sale.amount().fen().into());
        }
        let unpaid = self.unpaid(terminal, UnpaidCause::NoSale, abandoned, fuel);
        let unpaid = unpaid.or(self.reset_before(terminal, Some(&baseline.meter)));
        let record = PumpRecord {
            meter: Some(baseline.meter.clone()),
            sale: next,
            ..self.record.clone()
        };
        self.save(terminal, record, unpaid.as_slice())
    }

    fn record_end(
        &mut self,
        terminal: &Terminal,
        open: &Open,
        sale: PumpSale,
        delivered: &Delivered,
    ) -> Result<(), JournalError> {
        let given = Fuel {
            millilitres: delivered.millilitres.unwrap_or(0),
            fen: Some(delivered.fen),
        };
        let beyond = self.unpaid(
            terminal,
            UnpaidCause::BeyondTheCard,
            Some(open.id),
            part_beyond(given, open.most.fen().into()),
        );
        let besides = self.unpaid(
            terminal,
            UnpaidCause::NoSale,
            Some(open.id),
            delivered.besides,
        );
        let besides = besides.or(self.reset_before(terminal, delivered.meter.as_ref()));
        let record = PumpRecord {
            meter: delivered.meter.clone(),
            sale: Some(PumpSale {
                delivered: Some(delivered.clone()),
                ..sale
            }),
            ..self.record.clone()
        };
        self.save(
            terminal,
            record,
            &Vec::from_iter(beyond.into_iter().chain(besides)),
        )
    }

    fn save(
        &mut self,
        terminal: &Terminal,
        record: PumpRecord,
        unpaid: &[UnpaidFuel],
    ) -> Result<(), JournalError> {
        terminal
            .journal()
            .save_pump_record(self.terminal_id, &record, unpaid)?;
        self.record = record;
        Ok(())
    }
}

/// What is left of some fuel once so much of it is paid for.
fn part_beyond(fuel: Fuel, paid_fen: u64) -> Fuel {
    match fuel.fen {
        Some(fen) if paid_fen > 0 => {
            let left = fen.saturating_sub(paid_fen);
            Fuel {
                millilitres: fuel
                    .millilitres
                    .saturating_mul(left)
                    .checked_div(fen)
                    .unwrap_or(0),
                fen: Some(left),
            }
        }
        _ => fuel,
    }
}
