//! Time and chance, behind a trait so that the simulation can supply its own.

use chrono::{DateTime, FixedOffset};
use std::time::Duration;

pub trait Clock: Send + Sync {
    fn now(&self) -> DateTime<FixedOffset>;
    /// Time since some fixed moment. Unlike `now`, it never jumps.
    fn elapsed(&self) -> Duration;
    fn pause(&self, duration: Duration);
    /// A number that nobody can predict.
    fn nonce(&self) -> u64;
}
