//! Modelled time on the wire.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

/// The time that a link's bytes would have taken on a real wire. Clones share one total.
#[derive(Clone, Default)]
pub struct WireClock(Arc<AtomicU64>);

impl WireClock {
    pub(crate) fn add(&self, time: Duration) {
        self.0.fetch_add(time.as_nanos() as u64, Ordering::Relaxed);
    }

    /// The total since this was last called.
    pub fn take(&self) -> Duration {
        Duration::from_nanos(self.0.swap(0, Ordering::Relaxed))
    }
}
