//! Tools for finding out why a card fails: viewing one, decoding a log, and scripts of APDUs.

mod contents;
mod decode;
mod line;
mod log;
mod mistakes;
mod probe;
pub mod script;
mod show;
mod show_psam;
mod verify;

pub use contents::Fields;
pub use decode::{Decoded, Decoder};
pub use log::{Log, Logged};
pub use mistakes::{Check, TestKeys};
pub use show::{ApplicationView, CardView, LogEntry, show_card};
pub use show_psam::{PsamView, show_psam};
