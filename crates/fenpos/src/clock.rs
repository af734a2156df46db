//! The real clock.

use chrono::{DateTime, FixedOffset, Local};
use fenpos_messages::Clock;
use std::{
    cell::RefCell,
    sync::LazyLock,
    time::{Duration, Instant},
};

pub struct SystemClock;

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
        thread_local! {
            // A system call for each would be a twentieth of a tap's own work.
            static DRAWN: RefCell<Vec<[u8; 8]>> = const { RefCell::new(Vec::new()) };
        }
        DRAWN.with_borrow_mut(|drawn| {
            if drawn.is_empty() {
                drawn.extend(
                    fenpos_pboc::random_bytes::<256>()
                        .iter()
                        .flat_map(|bytes| bytes.as_chunks().0),
                );
            }
            drawn
                .pop()
                .map_or_else(|| fastrand::u64(..), u64::from_be_bytes)
        })
    }
}
