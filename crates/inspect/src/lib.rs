//! Tools for finding out why a card fails: viewing one, decoding a log, and scripts of APDUs.

mod contents;
mod decode;
mod line;
mod log;
mod mistakes;
pub mod script;
mod show;
mod verify;

pub use contents::Fields;
pub use decode::{Decoded, Decoder};
pub use log::{Log, Logged};
pub use mistakes::{Check, TestKeys};
pub use show::{ApplicationView, CardView, LogEntry, PsamView, show_card, show_psam};
