//! ISO/IEC 14443-4 (SmartCOS chapter 10): both ends of the block protocol, and the air between.

mod block;
mod card;

pub use block::{Block, Frame};
pub use card::Picc;

use crate::WireClock;
use fenpos_iso7816::{Atr, Chip};
use std::time::Duration;

/// 128 cycles of 13.56 MHz.
const ETU: Duration = Duration::from_nanos(9440);
const GUARD_TIME: Duration = ETU.saturating_mul(10);
const WAITING_TIME: Duration = Duration::from_millis(154);
const RETRIES: usize = 3;
/// Far more than the longest APDU needs, with every retry.
const MOST_FRAMES: usize = 512;

/// The frame size that FSDI or FSCI stands for.
fn frame_size(code: u8) -> usize {
    [16, 24, 32, 40, 48, 64, 96, 128]
        .get(usize::from(code))
        .copied()
        .unwrap_or(256)
}

/// Decides what becomes of each frame, in either direction: it may change it, or return `false` to
/// lose it.
pub type Air = Box<dyn FnMut(&mut Vec<u8>) -> bool + Send>;

/// A contactless reader with a card in its field.
pub struct Contactless<C> {
    card: Picc<C>,
    air: Air,
    clock: WireClock,
    /// FSDI: the code of the longest frame that the reader takes.
    own_frame_code: u8,
    card_frame_size: usize,
    number: bool,
}

impl<C: Chip> Contactless<C> {
    pub fn new(chip: C, clock: WireClock) -> Self {
        Self::through(chip, clock, 8, Box::new(|_| true))
    }

    pub fn through(chip: C, clock: WireClock, own_frame_code: u8, air: Air) -> Self {
        Self {
            card: Picc::new(chip),
            air,
            clock,
            own_frame_code,
            card_frame_size: 16,
            number: false,
        }
    }

    fn carry(&mut self, mut frame: Vec<u8>) -> Option<Vec<u8>> {
        // A start bit, nine bits for each byte, and a stop bit.
        self.clock
            .add(ETU * (9 * frame.len() as u32 + 2) + GUARD_TIME);
        (self.air)(&mut frame).then_some(frame)
    }

    fn transceive(&mut self, frame: Vec<u8>) -> Option<Vec<u8>> {
        let reply = self
            .carry(frame)
            .and_then(|frame| self.card.receive(&frame))
            .and_then(|reply| self.carry(reply));
        if reply.is_none() {
            self.clock.add(WAITING_TIME);
        }
        reply
    }

    fn send(&mut self, block: &Block) -> Option<Block> {
        let reply = self.transceive(
            Frame {
                cid: None,
                block: block.clone(),
            }
            .encode(),
        )?;
        Frame::decode(&reply).map(|frame| frame.block)
    }
}

impl<C: Chip> Chip for Contactless<C> {
    fn power_on(&mut self) -> Result<(), String> {
        self.card.enter_field()?;
        self.number = false;
        let ats = self.transceive(block::with_crc(vec![0xE0, self.own_frame_code << 4]));
        let Some([_, format, ..]) = ats.as_deref().and_then(block::without_crc) else {
            return Err("it did not answer RATS".into());
        };
        self.card_frame_size = frame_size(format & 0x0F);
        Ok(())
    }

    fn power_off(&mut self) {
        self.card.chip().power_off();
    }

    /// The ATR that PC/SC makes from an ATS.
    fn atr(&self) -> Vec<u8> {
        Atr::of_contactless(&self.card.historical())
    }

    /// The reader's rules (7.5.4). After a lost frame it asks what the card last had, so that no
    /// command runs twice.
    fn process(&mut self, command: &[u8]) -> Option<Vec<u8>> {
        let mut parts = command.chunks(self.card_frame_size - 3);
        let mut next_part = |number: bool| {
            let data = parts.next().unwrap_or_default().to_vec();
            Block::Information {
                number,
                chained: parts.len() > 0,
                data,
            }
        };
        let mut current = next_part(self.number);
        let mut outgoing = current.clone();
        let (mut reply, mut failures) = (Vec::new(), 0);
        for _ in 0..MOST_FRAMES {
            let receiving = matches!(current, Block::Ack { .. });
            let sending_chain = matches!(current, Block::Information { chained: true, .. });
            outgoing = match self.send(&outgoing) {
                Some(Block::Wait(multiplier)) => Block::Wait(multiplier),
                Some(Block::Ack { number }) if number != self.number && !receiving => {
                    current.clone()
                }
                Some(Block::Ack { .. }) if sending_chain => {
                    (self.number, failures) = (!self.number, 0);
                    current = next_part(self.number);
                    current.clone()
                }
                Some(Block::Information {
                    number,
                    chained,
                    data,
                }) if number == self.number => {
                    (self.number, failures) = (!self.number, 0);
                    reply.extend(data);
                    if !chained {
                        return Some(reply);
                    }
                    current = Block::Ack {
                        number: self.number,
                    };
                    current.clone()
                }
                _ if failures == RETRIES => return None,
                _ => {
                    failures += 1;
                    if receiving {
                        current.clone()
                    } else {
                        Block::Nak {
                            number: self.number,
                        }
                    }
                }
            };
        }
        None
    }

    fn fail_power_after(&mut self, writes: u32) {
        self.card.chip().fail_power_after(writes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::{Arc, Mutex};

    /// Answers with the command itself, and keeps each one that it ran.
    struct Echo(Arc<Mutex<Vec<Vec<u8>>>>);

    impl Chip for Echo {
        fn power_on(&mut self) -> Result<(), String> {
            Ok(())
        }
        fn power_off(&mut self) {}
        fn atr(&self) -> Vec<u8> {
            hex::decode("3B6C0002406086380102030405060708").unwrap()
        }
        fn process(&mut self, command: &[u8]) -> Option<Vec<u8>> {
            self.0.lock().unwrap().push(command.to_vec());
            Some(command.to_vec())
        }
        fn fail_power_after(&mut self, _: u32) {}
    }

    #[test]
    fn the_ats_is_the_manuals() {
        let mut card = Picc::new(Echo(Arc::default()));
        card.enter_field().unwrap();
        let ats = card.receive(&[0xE0, 0x80, 0x31, 0x73]).unwrap();
        assert_eq!(
            hex::encode_upper(&ats[..14]),
            "0E27904060863801020304050607"
        );
    }

    #[test]
    fn any_two_lost_or_damaged_frames_are_recovered_and_no_command_runs_twice() {
        // CREATE FILE is slow, so the card asks for more time. Both ways need chaining.
        let commands = [
            [&[0x80, 0xE0][..], &[7; 200]].concat(),
            vec![1, 2, 3],
            vec![4, 5, 6],
        ];
        for (first, second) in
            (2..40).flat_map(|first| (first..44).map(move |second| (first, second)))
        {
            let ran = Arc::new(Mutex::new(Vec::new()));
            let mut count = 0;
            let air = Box::new(move |frame: &mut Vec<u8>| {
                count += 1;
                frame[0] ^= u8::from(count - 1 == second);
                count - 1 != first
            });
            let mut link = Contactless::through(Echo(ran.clone()), WireClock::default(), 2, air);
            link.power_on().unwrap();
            for command in &commands {
                assert_eq!(
                    link.process(command).as_ref(),
                    Some(command),
                    "frames {first} and {second}"
                );
            }
            assert_eq!(*ran.lock().unwrap(), commands);
        }
    }

    #[test]
    fn time_on_the_wire_is_counted() {
        let clock = WireClock::default();
        let mut link = Contactless::new(Echo(Arc::default()), clock.clone());
        link.power_on().unwrap();
        clock.take();
        link.process(&[0; 5]);
        // Two frames of 8 bytes: 74 ETU each, and 10 of guard time.
        assert_eq!(clock.take(), Duration::from_nanos(2 * 84 * 9440));
    }
}
