//! Playing a serial reader, for a terminal at the other end of a line.

use fenpos_serial::Line;
use std::time::Duration;

const QUIET: Duration = Duration::from_millis(200);
/// How often a line that is down is looked at.
const LOOK_AGAIN: Duration = Duration::from_millis(2);

/// Each method returns what the reader sends.
pub trait SimulatedReader: Send {
    /// The terminal has opened the line.
    fn reset(&mut self) -> Vec<u8>;

    fn receive(&mut self, byte: u8) -> Vec<u8>;

    /// Nothing has come for a while, so a frame that was begun will not be finished.
    fn fall_quiet(&mut self) {}
}

/// Serves one terminal after another, for ever.
pub fn play(reader: &mut dyn SimulatedReader, line: &mut dyn Line) -> ! {
    loop {
        let mut next = line.receive(Duration::ZERO);
        if next.is_err() {
            std::thread::sleep(LOOK_AGAIN);
            continue;
        }
        line.send(&reader.reset()).ok();
        while let Ok(byte) = next {
            match byte {
                Some(byte) => drop(line.send(&reader.receive(byte))),
                None => reader.fall_quiet(),
            }
            next = line.receive(QUIET);
        }
    }
}
