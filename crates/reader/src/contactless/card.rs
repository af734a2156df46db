//! The card's end of the block protocol (ISO/IEC 14443-4, 7.5.4).

use super::{
    Block, Frame,
    block::{with_crc, without_crc},
    frame_size,
};
use fenpos_iso7816::{Atr, Chip};
use std::collections::VecDeque;

/// The longest short APDU.
const LONGEST_COMMAND: usize = 261;
/// CREATE FILE erases EEPROM, which takes longer than the waiting time.
const SLOW_INSTRUCTION: u8 = 0xE0;

pub struct Picc<C> {
    chip: C,
    /// From RATS until the card is deselected or loses power.
    active: Option<Active>,
}

struct Active {
    cid: u8,
    reader_frame_size: usize,
    number: bool,
    command: Vec<u8>,
    reply: VecDeque<u8>,
    last_sent: Option<Block>,
}

impl<C: Chip> Picc<C> {
    pub fn new(chip: C) -> Self {
        Self { chip, active: None }
    }

    pub fn enter_field(&mut self) -> Result<(), String> {
        self.active = None;
        self.chip.power_on()
    }

    pub(super) fn chip(&mut self) -> &mut C {
        &mut self.chip
    }

    /// 4.1: eleven of the chip's own twelve bytes, or seven of an ATR file.
    pub(super) fn historical(&self) -> Vec<u8> {
        let mut historical = Atr::parse(&self.chip.atr())
            .map(|atr| atr.historical)
            .unwrap_or_default();
        historical.truncate(if historical.len() == 12 { 11 } else { 7 });
        historical
    }

    /// The answer to a frame. A card stays silent on anything damaged or unexpected.
    pub fn receive(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let Some(active) = &mut self.active else {
            return self.activate(frame);
        };
        let Frame { cid, block } =
            Frame::decode(frame).filter(|frame| frame.cid.unwrap_or(0) == active.cid)?;
        let answer = match block {
            Block::Information { chained, data, .. } => {
                active.number = !active.number;
                active.command.extend(data);
                active.command.truncate(LONGEST_COMMAND + 1);
                if chained {
                    Block::Ack {
                        number: active.number,
                    }
                } else {
                    let command = zeroize::Zeroizing::new(std::mem::take(&mut active.command));
                    let Some(reply) = self.chip.process(&command) else {
                        self.active = None;
                        return None;
                    };
                    active.reply = reply.into();
                    if command.get(1) == Some(&SLOW_INSTRUCTION) {
                        Block::Wait(1)
                    } else {
                        active.next_part()
                    }
                }
            }
            Block::Wait(_) if matches!(active.last_sent, Some(Block::Wait(_))) => {
                active.next_part()
            }
            Block::Ack { number } | Block::Nak { number } if number == active.number => {
                active.last_sent.clone()?
            }
            // The reader's last block never arrived.
            Block::Nak { .. } => {
                return Some(
                    Frame {
                        cid,
                        block: Block::Ack {
                            number: active.number,
                        },
                    }
                    .encode(),
                );
            }
            Block::Ack { .. } if !active.reply.is_empty() => {
                active.number = !active.number;
                active.next_part()
            }
            Block::Deselect => {
                self.active = None;
                return Some(
                    Frame {
                        cid,
                        block: Block::Deselect,
                    }
                    .encode(),
                );
            }
            Block::Ack { .. } | Block::Wait(_) => return None,
        };
        active.last_sent = Some(answer.clone());
        Some(Frame { cid, block: answer }.encode())
    }

    /// Answers RATS with the ATS.
    fn activate(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let [0xE0, parameter] = without_crc(frame)? else {
            return None;
        };
        let (cid, reader_frame_size) = (parameter & 0x0F, frame_size(parameter >> 4));
        let (command, reply) = Default::default();
        self.active = Some(Active {
            cid,
            reader_frame_size,
            number: true,
            command,
            reply,
            last_sent: None,
        });
        let historical = self.historical();
        Some(with_crc(
            [&[3 + historical.len() as u8, 0x27, 0x90], &historical[..]].concat(),
        ))
    }
}

impl Active {
    fn next_part(&mut self) -> Block {
        let data = self
            .reply
            .drain(..self.reply.len().min(self.reader_frame_size - 4))
            .collect();
        Block::Information {
            number: self.number,
            chained: !self.reply.is_empty(),
            data,
        }
    }
}
