//! Tools for finding out why a card fails: viewing one, asking it about a purchase, decoding a log,
//! and scripts of APDUs.
//!
//! A log goes through `scan` (lines to pieces), `air` (contactless blocks), `turns` (commands) and
//! `reply`, which `log` calls in that order. `decode` names the result, and `seen` judges it.
//! A serial line's log goes through `wire` in place of the first two.

mod air;
mod attempt;
mod contents;
mod decode;
mod examination;
mod line;
mod log;
mod mistakes;
mod outcome;
mod piece;
mod probe;
mod prove;
mod reply;
mod reset;
mod scan;
pub mod script;
mod seen;
mod shape;
mod show;
mod show_psam;
mod turns;
mod verdict;
mod verify;
mod wire;

pub use contents::Fields;
pub use decode::{Decoded, Decoder};
pub use examination::{Examined, GivenProof, PinUse};
pub use log::{Log, Logged};
pub use mistakes::{Check, TestKeys};
pub use outcome::Seen;
pub use prove::{Answer, Question, prove};
pub use reset::Reset;
pub use show::{ApplicationView, CardView, LogEntry, show_card};
pub use show_psam::{PsamView, show_psam};
pub use verdict::{Description, Ground, Verdict};
pub use wire::{LineProtocol, WireFrame};
