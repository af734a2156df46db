//! The real clock.

use chrono::{DateTime, FixedOffset, Local};
use fenpos_terminal::Clock;
use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> DateTime<FixedOffset> {
        Local::now().fixed_offset()
    }

    fn elapsed(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn pause(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn nonce(&self) -> u64 {
        fenpos_pboc::random_bytes().map_or_else(|_| fastrand::u64(..), u64::from_be_bytes)
    }
}
