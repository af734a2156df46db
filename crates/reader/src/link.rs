//! The links over which a simulated chip can be reached.

use crate::{contactless::Contactless, t0::T0Chip, wire_clock::WireClock};
use fenpos_iso7816::Chip;
use fenpos_pboc::named_enum;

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
