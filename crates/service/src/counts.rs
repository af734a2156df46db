//! Results and tap times since the service started.

use fenpos_messages::Status;
use std::{collections::BTreeMap, time::Duration};

/// In seconds. 0.4 is the most that Shanghai's standard allows a tap.
pub(crate) const BUCKETS: [f64; 9] = [0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 1.0, 5.0, f64::INFINITY];

#[derive(Default)]
pub(crate) struct Counts {
    /// By lane and status.
    pub(crate) results: BTreeMap<(String, Status), u64>,
    /// How many took no longer than each of `BUCKETS`.
    pub(crate) taps: [u64; BUCKETS.len()],
    pub(crate) tap_time: Duration,
}

impl Counts {
    pub(crate) fn count(&mut self, lane: &str, status: Status, tap: Option<Duration>) {
        *self.results.entry((lane.to_owned(), status)).or_default() += 1;
        let Some(tap) = tap else { return };
        self.tap_time += tap;
        for (count, bound) in self.taps.iter_mut().zip(BUCKETS) {
            *count += u64::from(tap.as_secs_f64() <= bound);
        }
    }
}
