//! The watch over one pump: keeping its prices and its baseline, and seeing one order through.
//!
//! Whoever owns the line gives each pump its turn. The lane sees only `Order` and `Report`, so it can
//! be on another thread, and wait for a disk or a PIN without holding up the line.

use crate::{
    dispenser::{Dispenser, Phase, PumpError, Reading},
    meter::{Baseline, Decimals, Meter},
    verdict::{Delivered, Evidence, judge},
};
use fenpos_serial::Line;
use std::time::Duration;

/// How long an authorisation may take to show.
const START_PATIENCE: Duration = Duration::from_secs(3);
const MOST_AUTHORISATIONS: u8 = 3;
/// No sale can end and another begin in less.
const LONGEST_BLINK: Duration = Duration::from_secs(5);
const BASELINE_LIFE: Duration = Duration::from_secs(60);

/// What a lane wants of its pump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Order {
    /// Tells one sale from the next.
    pub sale: [u8; 12],
    /// As it is on disk. The pump is authorised only while it still stands so.
    pub baseline: Baseline,
    pub preset_fen: u32,
    /// For a sale from before a restart, its last running amount. It may have been authorised then,
    /// so it never is again.
    pub resumed_at_fen: Option<u32>,
    pub must_stop: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    AwaitingNozzle,
    Running { fen: u64 },
    Ended(Delivered),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub fault: Option<PumpError>,
    /// `None` until it has answered.
    pub reading: Option<Reading>,
    /// While it is at rest, and known to have stayed so.
    pub baseline: Option<Baseline>,
    /// Of the order with this `sale`.
    pub progress: Option<([u8; 12], Progress)>,
    /// How many baselines have been read.
    pub baselines_read: u64,
}

struct Sale {
    id: [u8; 12],
    progress: Progress,
    authorisations: u8,
    authorised_at: Duration,
    has_started: bool,
    was_watched: bool,
    has_faltered: bool,
}

pub struct Pump {
    dispenser: Box<dyn Dispenser>,
    decimals: Decimals,
    /// Empty leaves it the prices that it has.
    prices: Vec<u32>,
    has_our_prices: bool,
    /// A nozzle that is still out from the last sale starts no new one.
    awaits_hang_up: bool,
    last_heard: Duration,
    baseline_read_at: Duration,
    sale: Option<Sale>,
    report: Report,
}

impl Sale {
    fn of(order: &Order) -> Self {
        Self {
            id: order.sale,
            progress: order
                .resumed_at_fen
                .map_or(Progress::AwaitingNozzle, |fen| Progress::Running {
                    fen: fen.into(),
                }),
            authorisations: 0,
            authorised_at: Duration::ZERO,
            has_started: false,
            was_watched: false,
            has_faltered: false,
        }
    }
}

impl Pump {
    pub fn new(dispenser: Box<dyn Dispenser>, decimals: Decimals, prices: Vec<u32>) -> Self {
        Self {
            dispenser,
            decimals,
            prices,
            has_our_prices: false,
            awaits_hang_up: false,
            last_heard: Duration::ZERO,
            baseline_read_at: Duration::ZERO,
            sale: None,
            report: Report::default(),
        }
    }

    /// The totalisers are read again at its next turn, unless fuel is flowing.
    pub fn forget_baseline(&mut self) {
        self.report.baseline = None;
    }

    /// One turn on the line. `now` never goes back.
    pub fn attend(&mut self, line: &mut dyn Line, order: Option<&Order>, now: Duration) -> Report {
        let mut sale = order.map(|order| {
            let known = self.sale.take().filter(|sale| sale.id == order.sale);
            let mut sale = known.unwrap_or_else(|| Sale::of(order));
            if order.must_stop && sale.progress == Progress::AwaitingNozzle {
                sale.progress = Progress::Ended(Delivered {
                    meter: Some(order.baseline.meter.clone()),
                    ..Delivered::default()
                });
            }
            sale
        });
        self.report.fault = self.turn(line, order.zip(sale.as_mut()), now).err();
        if self.report.fault.is_some() {
            // It may have lost power, or served someone, meanwhile.
            (self.report.baseline, self.has_our_prices) = (None, false);
            sale.iter_mut().for_each(|sale| sale.has_faltered = true);
        }
        self.report.progress = sale.as_ref().map(|sale| (sale.id, sale.progress.clone()));
        self.sale = sale;
        self.report.clone()
    }

    fn turn(
        &mut self,
        line: &mut dyn Line,
        sale: Option<(&Order, &mut Sale)>,
        now: Duration,
    ) -> Result<(), PumpError> {
        let reading = self.dispenser.read(line)?;
        let before = self
            .report
            .reading
            .replace(reading)
            .map(|before| before.phase);
        let was_away =
            now.saturating_sub(std::mem::replace(&mut self.last_heard, now)) > LONGEST_BLINK;
        if was_away
            || reading.phase.may_give_fuel()
            || (before != Some(reading.phase) && reading.phase != Phase::Idle)
        {
            self.forget_baseline();
        }
        self.awaits_hang_up &= reading.lifted.is_some();
        let Some((order, sale)) = sale else {
            if now.saturating_sub(self.baseline_read_at) > BASELINE_LIFE {
                self.forget_baseline();
            }
            return self.keep_ready(line, reading, now);
        };
        sale.was_watched &= !was_away;
        match sale.progress {
            // Not on our word, so it has no preset, and its fuel cannot be put on the card.
            Progress::AwaitingNozzle if reading.phase.may_give_fuel() => self.dispenser.stop(line),
            Progress::AwaitingNozzle => {
                self.keep_ready(line, reading, now)?;
                self.authorise_if_lifted(line, reading, (order, sale), now)
            }
            Progress::Running { fen } if reading.phase.may_give_fuel() => {
                self.watch(line, reading, (order, sale), fen)
            }
            Progress::Running { fen } => self.conclude(line, reading, (order, sale), fen, now),
            Progress::Ended(_) => self.keep_ready(line, reading, now),
        }
    }

    /// Gives it its prices and reads its baseline, as far as it lacks them.
    fn keep_ready(
        &mut self,
        line: &mut dyn Line,
        reading: Reading,
        now: Duration,
    ) -> Result<(), PumpError> {
        if reading.phase.may_give_fuel() {
            return Ok(());
        }
        if !self.prices.is_empty() && (!self.has_our_prices || reading.phase == Phase::Unprogrammed)
        {
            self.dispenser.set_prices(line, &self.prices)?;
            self.has_our_prices = true;
            self.forget_baseline();
        }
        if self.report.baseline.is_none() {
            let display = self.dispenser.read_display(line)?.figures;
            self.report.baseline = self
                .read_meter(line)?
                .map(|meter| Baseline { meter, display });
            self.report.baselines_read += u64::from(self.report.baseline.is_some());
            self.baseline_read_at = now;
        }
        Ok(())
    }

    /// `None` if the pump turns out not to be at rest.
    fn read_meter(&mut self, line: &mut dyn Line) -> Result<Option<Meter>, PumpError> {
        let meter = Meter(self.dispenser.read_totalisers(line)?);
        let reading = *self.report.reading.insert(self.dispenser.read(line)?);
        Ok((!reading.phase.may_give_fuel()).then_some(meter))
    }

    fn authorise_if_lifted(
        &mut self,
        line: &mut dyn Line,
        reading: Reading,
        (order, sale): (&Order, &mut Sale),
        now: Duration,
    ) -> Result<(), PumpError> {
        let is_ready = self.report.baseline.as_ref() == Some(&order.baseline)
            && reading.phase != Phase::Unprogrammed;
        let Some(nozzle) = reading.lifted.filter(|_| is_ready && !self.awaits_hang_up) else {
            return Ok(());
        };
        sale.progress = Progress::Running { fen: 0 };
        (sale.authorised_at, sale.was_watched, sale.has_faltered) = (now, true, false);
        sale.authorisations += 1;
        self.forget_baseline();
        // A preset of 0 means none to some pumps.
        match self.decimals.amount_of(order.preset_fen) {
            0 => Ok(()),
            preset => self.dispenser.authorise(line, nozzle, preset),
        }
    }

    fn watch(
        &mut self,
        line: &mut dyn Line,
        reading: Reading,
        (order, sale): (&Order, &mut Sale),
        known_fen: u64,
    ) -> Result<(), PumpError> {
        let fen = self.decimals.fen(reading.running.amount.into());
        // After a long silence this may be another sale, which only the totalisers will tell.
        if sale.was_watched {
            sale.has_started = true;
            sale.progress = Progress::Running {
                fen: fen.max(known_fen),
            };
        }
        let is_hung_up = reading.phase == Phase::Authorised && reading.lifted.is_none();
        if order.must_stop || is_hung_up || fen > order.preset_fen.into() {
            self.dispenser.stop(line)?;
        }
        Ok(())
    }

    fn conclude(
        &mut self,
        line: &mut dyn Line,
        reading: Reading,
        (order, sale): (&Order, &mut Sale),
        running_fen: u64,
        now: Duration,
    ) -> Result<(), PumpError> {
        sale.has_started |= reading.has_started && sale.was_watched;
        if !sale.has_started && sale.authorisations > 0 {
            if now.saturating_sub(sale.authorised_at) < START_PATIENCE {
                return Ok(());
            }
            // So that an authorisation which is only slow cannot take hold afterwards.
            self.dispenser.stop(line)?;
        }
        let display = self.dispenser.read_display(line)?;
        let Some(meter) = self.read_meter(line)? else {
            return Ok(());
        };
        let evidence = Evidence {
            before: &order.baseline,
            display,
            meter: &meter,
            preset_fen: order.preset_fen.into(),
            running_fen,
            has_started: sale.has_started,
            was_watched: sale.was_watched,
            has_faltered: sale.has_faltered,
        };
        let delivered = judge(&evidence, self.decimals);
        let never_took = sale.was_watched && !sale.has_started && delivered.fen == 0;
        if never_took && sale.authorisations < MOST_AUTHORISATIONS && reading.lifted.is_some() {
            sale.progress = Progress::AwaitingNozzle;
        } else {
            self.awaits_hang_up = reading.lifted.is_some() && delivered.fen > 0;
            sale.progress = Progress::Ended(delivered);
        }
        Ok(())
    }
}
