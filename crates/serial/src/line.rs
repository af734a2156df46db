//! What any serial line can do, and how it can fail.

use std::{fmt, time::Duration};

/// More than any frame has. Past it, a line that never falls quiet is left to babble.
const MOST_DISCARDED: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LineError {
    /// It cannot be opened, or was unplugged. The text says what to do.
    #[error("{0}")]
    Down(String),
    /// One byte was spoilt. The line itself is sound.
    #[error("a byte came with the wrong parity")]
    Parity,
}

pub trait Line: Send {
    fn send(&mut self, bytes: &[u8]) -> Result<(), LineError>;

    /// The next byte, or `None` if none comes in that time.
    fn receive(&mut self, patience: Duration) -> Result<Option<u8>, LineError>;

    /// Throws away what comes until the line has been quiet for so long. `true` if anything did.
    fn discard(&mut self, quiet: Duration) -> Result<bool, LineError> {
        for count in 0..MOST_DISCARDED {
            match self.receive(quiet) {
                Ok(None) => return Ok(count > 0),
                Ok(Some(_)) | Err(LineError::Parity) => {}
                Err(down) => return Err(down),
            }
        }
        Ok(true)
    }
}

/// A line whose format and RTS are ours to set, as a contact card needs.
pub trait ModemLine: Line {
    fn set_format(&mut self, format: Format) -> Result<(), LineError>;

    /// Sets RTS to the level that holds a card in reset.
    fn hold_reset(&mut self, rts: bool) -> Result<(), LineError>;

    /// Sets it to the level that lets the card run.
    fn release_reset(&mut self, rts: bool) -> Result<(), LineError>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    None,
    Even,
    Odd,
}

/// There are always 8 data bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub baud: u32,
    pub parity: Parity,
    pub has_two_stop_bits: bool,
}

impl Format {
    pub const fn new(baud: u32, parity: Parity) -> Self {
        Self {
            baud,
            parity,
            has_two_stop_bits: false,
        }
    }

    /// How long this many bytes take on the wire.
    pub fn time_of(&self, bytes: usize) -> Duration {
        let bits = 10 + u64::from(self.parity != Parity::None) + u64::from(self.has_two_stop_bits);
        Duration::from_micros(bytes as u64 * bits * 1_000_000 / u64::from(self.baud.max(1)))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => "no",
            Parity::Even => "even",
            Parity::Odd => "odd",
        };
        write!(f, "{} baud with {parity} parity", self.baud)
    }
}
