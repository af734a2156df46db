//! The links over which a simulated chip can be reached.

use crate::{contactless::Contactless, t0::T0Chip};
use fenpos_iso7816::Chip;
use fenpos_pboc::named_enum;
use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

named_enum! {
    #[derive(Default)]
    pub enum Link {
        /// Whole APDUs, as most readers present them.
        #[default]
        Direct = "direct",
        /// Contacts, with 61xx, 6Cxx and the limit of 110 bytes.
        T0 = "t0",
        /// ISO/IEC 14443-4.
        Contactless = "contactless",
    }
}

impl Link {
    pub fn attach(self, chip: impl Chip + 'static, clock: &WireClock) -> Box<dyn Chip> {
        match self {
            Self::Direct => Box::new(chip),
            Self::T0 => Box::new(T0Chip::new(chip, clock.clone())),
            Self::Contactless => Box::new(Contactless::new(chip, clock.clone())),
        }
    }
}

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
