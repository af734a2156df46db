//! What any dispenser can be asked. Amounts, volumes and prices here are in its own units.

use fenpos_serial::{Line, LineError};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PumpError {
    #[error("{0}")]
    LineDown(String),
    #[error(
        "it does not answer; check its power, its address, the line's wiring and its baud rate"
    )]
    Silent,
    #[error("its answers are garbled; check the line's baud rate, parity and shielding")]
    Garbled,
    #[error("a price has more digits than it can take; check `prices` and `pump_decimals`")]
    PriceTooLong,
}

impl From<LineError> for PumpError {
    fn from(error: LineError) -> Self {
        match error {
            LineError::Down(cause) => Self::LineDown(cause),
            LineError::Parity => Self::Garbled,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// It has no prices.
    Unprogrammed,
    #[default]
    Idle,
    /// Fuel may flow already.
    Authorised,
    Filling,
    Finished,
}

impl Phase {
    pub fn may_give_fuel(self) -> bool {
        matches!(self, Self::Authorised | Self::Filling)
    }
}

/// What a pump's display shows of one sale. The journal stores it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Figures {
    pub volume: u32,
    pub amount: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    pub phase: Phase,
    /// The nozzle that is lifted, from 1. 0 if the pump does not say which.
    pub lifted: Option<u8>,
    /// While fuel may flow, no more than has been given. Not every pump gives the volume meanwhile.
    pub running: Figures,
    /// Whether it has let fuel flow since it was last authorised from here.
    pub has_started: bool,
}

/// The last sale, whosever it was.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Display {
    pub figures: Figures,
    /// The pump has since lost them, so they may be short of the end.
    pub was_cleared: bool,
    pub nozzle: Option<u8>,
    pub price: Option<u32>,
}

/// All that one nozzle has ever given. The journal stores it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totaliser {
    pub nozzle: u8,
    pub volume: u64,
    pub amount: Option<u64>,
    /// Both start again from 0 here.
    pub rolls_over_at: u64,
    pub price: Option<u32>,
}

/// One pump on a line. Each call repeats itself through a little noise, and none is slow for long.
pub trait Dispenser: Send {
    fn read(&mut self, line: &mut dyn Line) -> Result<Reading, PumpError>;

    fn read_display(&mut self, line: &mut dyn Line) -> Result<Display, PumpError>;

    /// Empty if the pump has none that can be read.
    fn read_totalisers(&mut self, line: &mut dyn Line) -> Result<Vec<Totaliser>, PumpError>;

    /// One for each nozzle, in order.
    fn set_prices(&mut self, line: &mut dyn Line, prices: &[u32]) -> Result<(), PumpError>;

    /// The pump stops by itself at `preset`. Whatever this returns, only `read` tells whether it took.
    fn authorise(&mut self, line: &mut dyn Line, nozzle: u8, preset: u32) -> Result<(), PumpError>;

    fn stop(&mut self, line: &mut dyn Line) -> Result<(), PumpError>;
}
