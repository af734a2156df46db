//! A Phoenix reader: a contact card's one data line, wired to both directions of a serial line.

mod card;
mod host;

pub use card::SimulatedPhoenix;
pub use host::Phoenix;
