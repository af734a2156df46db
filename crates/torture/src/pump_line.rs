//! The line between a terminal and its simulated pumps, with noise on it.

use crate::fate::Surroundings;
use fenpos_pump::sim::Forecourt;
use fenpos_serial::{Line, LineError};
use std::{collections::VecDeque, time::Duration};

/// It has no parity, which is the worst case, and takes no time.
pub(crate) struct NoisyLine<'a> {
    pub(crate) pumps: &'a mut Forecourt,
    pub(crate) surroundings: &'a Surroundings,
    pub(crate) incoming: VecDeque<u8>,
}

impl NoisyLine<'_> {
    /// At most one byte of a message is changed, lost or added.
    fn carry(&self, bytes: &[u8]) -> Vec<u8> {
        let (mut bytes, fate) = (bytes.to_vec(), &mut *self.surroundings.fate.lock());
        if !bytes.is_empty() && fate.strikes("noise on a pump's line", 8) {
            let place = fate.dice.usize(..bytes.len());
            let byte = bytes.remove(place);
            let arrived = match fate.dice.u8(..4) {
                0 => vec![],
                1 => vec![byte, byte],
                _ => vec![byte ^ 1 << fate.dice.u8(..8)],
            };
            bytes.splice(place..place, arrived);
        }
        bytes
    }
}

impl Line for NoisyLine<'_> {
    fn send(&mut self, bytes: &[u8]) -> Result<(), LineError> {
        if self.surroundings.condition.lock().powerless {
            return Err(LineError::Down("the terminal has no power".into()));
        }
        let arrived = self.carry(bytes);
        let reply: Vec<u8> = arrived
            .into_iter()
            .flat_map(|byte| self.pumps.receive(byte))
            .collect();
        self.incoming.extend(self.carry(&reply));
        Ok(())
    }

    fn receive(&mut self, _: Duration) -> Result<Option<u8>, LineError> {
        Ok(self.incoming.pop_front())
    }
}
