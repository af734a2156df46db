//! Fuel dispensers. Each protocol is a pure codec with a driver behind the trait `Dispenser`. A `Pump`
//! watches one sale through that trait, and `verdict` says what the sale came to. None of it knows
//! of cards.

pub mod dart;
mod dispenser;
mod meter;
mod protocol;
mod pump;
pub mod sim;
pub mod two_wire;
mod verdict;

pub use dispenser::{Dispenser, Display, Figures, Phase, PumpError, Reading, Totaliser};
pub use meter::{Baseline, Decimals, Fuel, Meter};
pub use protocol::Protocol;
pub use pump::{Order, Progress, Pump, Report};
pub use verdict::Delivered;
