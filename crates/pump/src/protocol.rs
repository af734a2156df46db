//! The protocols that there are.

use crate::{dart::Dart, dispenser::Dispenser, meter::Decimals, two_wire::TwoWire};
use fenpos_serial::{Format, Parity};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Dart,
    TwoWire,
}

impl Protocol {
    pub const ALL: [Self; 2] = [Self::Dart, Self::TwoWire];

    pub fn name(self) -> &'static str {
        match self {
            Self::Dart => "dart",
            Self::TwoWire => "two-wire",
        }
    }

    /// Pumps are numbered from 1.
    pub fn most_pumps(self) -> u8 {
        match self {
            Self::Dart => 32,
            Self::TwoWire => 16,
        }
    }

    pub fn usual_format(self) -> Format {
        match self {
            Self::Dart => Format::new(9600, Parity::Odd),
            Self::TwoWire => Format::new(5787, Parity::Even),
        }
    }

    pub fn usual_decimals(self) -> Decimals {
        Decimals {
            amount: 2,
            price: 2,
            volume: if self == Self::Dart { 2 } else { 3 },
            totaliser: 2,
        }
    }

    pub fn dispenser(self, number: u8) -> Box<dyn Dispenser> {
        match self {
            Self::Dart => Box::new(Dart::new(number)),
            Self::TwoWire => Box::new(TwoWire::new(number)),
        }
    }
}
