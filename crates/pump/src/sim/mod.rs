//! Simulated dispensers on one line, with the oddities that real ones have been seen to have.

mod dart;
mod forecourt;
mod hydraulics;
mod two_wire;

pub use forecourt::Forecourt;
pub use hydraulics::{Fill, Hydraulics};
