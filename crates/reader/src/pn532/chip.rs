//! A simulated PN532, with a card in its field.

use super::{
    frame::{Deframer, Frame},
    message::*,
};
use crate::{
    reader::{Leave, Reader},
    serial_reader::SimulatedReader,
};
use fenpos_iso7816::Atr;
use std::collections::BTreeMap;

const FIRMWARE: [u8; 4] = [IC_PN532, 0x01, 0x06, 0x07];
/// An FM1208's: frames of 256 bytes, 106 kbit/s, and a card identifier.
const ATS_FORMAT: [u8; 4] = [0x78, 0x80, 0x90, 0x02];
const WRONG_STATE: u8 = 0x27;

pub struct SimulatedPn532 {
    card: Box<dyn Reader>,
    deframer: Deframer,
    last_reply: Vec<u8>,
    /// They do nothing, but other programs read back what they wrote.
    registers: BTreeMap<[u8; 2], u8>,
    is_selected: bool,
}

impl SimulatedPn532 {
    pub fn new(card: Box<dyn Reader>) -> Self {
        Self {
            card,
            deframer: Deframer::default(),
            last_reply: Vec::new(),
            registers: BTreeMap::new(),
            is_selected: false,
        }
    }

    fn release_card(&mut self) {
        self.is_selected = false;
        self.card.end(Leave::Reset);
    }

    fn find_card(&mut self) -> Option<Target> {
        self.release_card();
        self.card.begin().ok()?;
        self.is_selected = true;
        let historical = Atr::parse(&self.card.atr()).ok()?.historical;
        let length = (1 + ATS_FORMAT.len() + historical.len()) as u8;
        Some(Target {
            number: 1,
            atqa: [0x00, 0x04],
            sak: 0x20,
            // The simulators' historical bytes end in the chip's serial.
            uid: historical
                .last_chunk::<4>()
                .unwrap_or(&[1, 2, 3, 4])
                .to_vec(),
            ats: [&[length], &ATS_FORMAT[..], &historical].concat(),
        })
    }

    fn exchange(&mut self, command: &[u8]) -> Vec<u8> {
        if !self.is_selected {
            return vec![WRONG_STATE];
        }
        match self.card.transmit(command) {
            Ok(reply) => [&[0], &reply[..]].concat(),
            Err(_) => {
                self.release_card();
                vec![CARD_TIMED_OUT]
            }
        }
    }

    /// `None` if the command makes no sense.
    fn run(&mut self, code: u8, data: &[u8]) -> Option<Vec<u8>> {
        Some(match (code, data) {
            (DIAGNOSE, [0x00, ..]) => data.to_vec(),
            (GET_FIRMWARE_VERSION, []) => FIRMWARE.into(),
            (READ_REGISTER, _) => {
                let value = |address| self.registers.get(address).copied().unwrap_or(0);
                data.as_chunks().0.iter().map(value).collect()
            }
            (WRITE_REGISTER, _) => {
                for [high, low, value] in data.as_chunks().0 {
                    self.registers.insert([*high, *low], *value);
                }
                Vec::new()
            }
            (RF_CONFIGURATION, [FIELD, 0x00 | 0x02]) => {
                self.release_card();
                Vec::new()
            }
            (SET_PARAMETERS | SAM_CONFIGURATION | RF_CONFIGURATION, [_, ..]) => Vec::new(),
            (LIST_PASSIVE_TARGET, [1 | 2, 0x00, ..]) => {
                self.find_card().map_or(vec![0], |target| target.to_reply())
            }
            (LIST_PASSIVE_TARGET, [1 | 2, _, ..]) => vec![0],
            (DATA_EXCHANGE, [1, command @ ..]) => self.exchange(command),
            (COMMUNICATE_THRU, _) => vec![CARD_TIMED_OUT],
            (DESELECT | RELEASE | POWER_DOWN, [_, ..]) => {
                self.release_card();
                vec![0]
            }
            _ => return None,
        })
    }
}

impl SimulatedReader for SimulatedPn532 {
    fn reset(&mut self) -> Vec<u8> {
        self.deframer = Deframer::default();
        self.release_card();
        Vec::new()
    }

    fn receive(&mut self, byte: u8) -> Vec<u8> {
        let command = match self.deframer.push(byte) {
            Some(Ok(Frame::Data(command))) => command,
            Some(Ok(Frame::Nack)) => return self.last_reply.clone(),
            _ => return Vec::new(),
        };
        let reply = match command.as_slice() {
            [TO_CHIP, code, data @ ..] => self
                .run(*code, data)
                .map(|reply| [&[FROM_CHIP, code + 1], &reply[..]].concat()),
            _ => None,
        };
        self.last_reply = Frame::Data(reply.unwrap_or(vec![SYNTAX_ERROR])).encode();
        [Frame::Ack.encode(), self.last_reply.clone()].concat()
    }

    fn fall_quiet(&mut self) {
        self.deframer = Deframer::default();
    }
}
