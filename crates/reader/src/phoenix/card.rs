//! A simulated Phoenix reader, with a card that speaks T=0 byte by byte.

use crate::{
    reader::{Leave, Reader},
    serial_reader::SimulatedReader,
};
use zeroize::Zeroizing;

pub struct SimulatedPhoenix {
    /// It must already answer as T=0 has it, with 61xx and 6Cxx.
    card: Box<dyn Reader>,
    is_running: bool,
    command: Zeroizing<Vec<u8>>,
}

/// T=0 does not say which way a command's data goes, so a card must know. These give it: READ
/// BINARY without a MAC, READ RECORD, GET RESPONSE, GET CHALLENGE, GET BALANCE and GET LOCK PROOF.
fn gives_data(class: u8, instruction: u8) -> bool {
    matches!(
        (class, instruction),
        (0x00, 0xB0 | 0xB2) | (_, 0xC0 | 0x84 | 0x5C | 0xCA)
    )
}

impl SimulatedPhoenix {
    pub fn new(card: Box<dyn Reader>) -> Self {
        Self {
            card,
            is_running: false,
            command: Zeroizing::default(),
        }
    }

    fn answer(&mut self) -> Vec<u8> {
        let [class, instruction, _, _, length, ref data @ ..] = self.command[..] else {
            return Vec::new();
        };
        if !gives_data(class, instruction) && data.len() < length.into() {
            return Vec::from_iter(data.is_empty().then_some(instruction));
        }
        match self.card.transmit(&std::mem::take(&mut self.command)) {
            Ok(reply) if reply.len() > 2 => [&[instruction], &reply[..]].concat(),
            Ok(status) => status,
            Err(_) => {
                self.is_running = false;
                Vec::new()
            }
        }
    }
}

impl SimulatedReader for SimulatedPhoenix {
    fn reset(&mut self) -> Vec<u8> {
        self.command.clear();
        self.card.end(Leave::Reset);
        self.is_running = self.card.begin().is_ok();
        if self.is_running {
            self.card.atr()
        } else {
            Vec::new()
        }
    }

    fn receive(&mut self, byte: u8) -> Vec<u8> {
        let mut echo = vec![byte];
        if self.is_running {
            self.command.push(byte);
            echo.extend(self.answer());
        }
        echo
    }
}
