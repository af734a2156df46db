//! What a dispenser does, whatever its protocol. Its amounts and prices are in fen.

use std::time::Duration;

/// What still runs through after the valve has been told to close.
const DRIBBLE_MILLILITRES: u32 = 90;

#[derive(Clone, Copy)]
pub(super) struct Nozzle {
    pub(super) price: u32,
    pub(super) millilitres: u64,
    pub(super) fen: u64,
}

/// One sale, as the pump really made it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fill {
    pub nozzle: u8,
    pub price: u32,
    pub millilitres: u32,
    pub fen: u32,
    pub had_preset: bool,
    pub has_reached_preset: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Valve {
    Shut,
    Open { preset: Option<u32> },
}

pub struct Hydraulics {
    pub(super) nozzles: Vec<Nozzle>,
    /// The nozzle, and how much its customer wants.
    pub(super) lifted: Option<(u8, u32)>,
    pub(super) valve: Valve,
    /// The sale in hand, or else the last.
    pub(super) display: Fill,
    /// Its protocol shows no finer volume.
    step_millilitres: u32,
    /// What has flowed and is less than a step.
    surplus_microlitres: u64,
    pub litres_a_minute: u32,
    /// Each sale that has ended, for whoever runs the simulator to take.
    pub fills: Vec<Fill>,
}

impl Hydraulics {
    pub(super) fn new(prices: &[u32], step_millilitres: u32) -> Self {
        let nozzle = |price: &u32| Nozzle {
            price: *price,
            millilitres: 123_456_000,
            fen: 98_765_400,
        };
        let (nozzle_number, price) = (1, prices.first().copied().unwrap_or(0));
        Self {
            nozzles: prices.iter().map(nozzle).collect(),
            lifted: None,
            valve: Valve::Shut,
            // A pump is never found with an empty display.
            display: Fill {
                nozzle: nozzle_number,
                price,
                millilitres: 10_000,
                fen: price.saturating_mul(10),
                ..Fill::default()
            },
            step_millilitres,
            surplus_microlitres: 0,
            litres_a_minute: 40,
            fills: Vec::new(),
        }
    }

    pub(super) fn nozzle(&mut self, number: u8) -> Option<&mut Nozzle> {
        self.nozzles.get_mut(usize::from(number).checked_sub(1)?)
    }

    pub fn is_lifted(&self) -> bool {
        self.lifted.is_some()
    }

    pub fn is_open(&self) -> bool {
        self.valve != Valve::Shut
    }

    /// Whether the customer has all that they want or can get, and would hang up.
    pub fn is_done(&self) -> bool {
        let has_enough = self
            .lifted
            .is_some_and(|(_, wanted)| self.display.millilitres >= wanted);
        self.is_open() && (has_enough || self.display.has_reached_preset)
    }

    /// A nozzle that it lacks stays where it is.
    pub fn lift(&mut self, nozzle: u8, wanted_millilitres: u32) {
        if self.lifted.is_none() && self.nozzle(nozzle).is_some() {
            self.lifted = Some((
                nozzle,
                wanted_millilitres - wanted_millilitres % self.step_millilitres,
            ));
        }
    }

    pub fn hang_up(&mut self) {
        self.shut();
        self.lifted = None;
    }

    /// With no preset, as when an attendant works it by hand.
    pub fn open(&mut self, preset: Option<u32>) {
        let Some((nozzle, _)) = self.lifted.filter(|_| !self.is_open()) else {
            return;
        };
        let price = self.nozzle(nozzle).map_or(0, |nozzle| nozzle.price);
        self.valve = Valve::Open { preset };
        self.display = Fill {
            nozzle,
            price,
            had_preset: preset.is_some(),
            ..Fill::default()
        };
    }

    pub(super) fn shut(&mut self) {
        if self.is_open() {
            if self.display.millilitres > 0 {
                self.give(DRIBBLE_MILLILITRES);
            }
            self.valve = Valve::Shut;
            let fill = self.display;
            if let Some(nozzle) = self.nozzle(fill.nozzle) {
                nozzle.millilitres += u64::from(fill.millilitres);
                nozzle.fen += u64::from(fill.fen);
            }
            self.fills.push(fill);
        }
    }

    pub(super) fn run(&mut self, time: Duration) {
        if self.is_open() {
            self.surplus_microlitres +=
                time.as_micros() as u64 * u64::from(self.litres_a_minute) / 60;
            let steps = self.surplus_microlitres / 1000 / u64::from(self.step_millilitres);
            let millilitres = steps * u64::from(self.step_millilitres);
            self.surplus_microlitres -= millilitres * 1000;
            self.give(millilitres.try_into().unwrap_or(u32::MAX));
        }
    }

    fn give(&mut self, more: u32) {
        let (Valve::Open { preset }, Some((_, wanted))) = (self.valve, self.lifted) else {
            return;
        };
        let (price, fill) = (u64::from(self.display.price), &mut self.display);
        fill.millilitres = fill.millilitres.saturating_add(more).min(wanted);
        let fen = (u64::from(fill.millilitres) * price + 500) / 1000;
        fill.fen = fen.try_into().unwrap_or(u32::MAX);
        // It stops at the last whole step, and rounds the amount up to the preset.
        if let Some(preset) = preset.filter(|preset| fill.has_reached_preset || fill.fen >= *preset)
        {
            let most = (u64::from(preset) * 1000).checked_div(price).unwrap_or(0) as u32;
            fill.millilitres = fill.millilitres.min(most - most % self.step_millilitres);
            (fill.fen, fill.has_reached_preset) = (preset, true);
        }
    }
}
