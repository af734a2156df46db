//! A contactless reader that is a PN532 on a serial line. The chip does ISO/IEC 14443-4 itself.

use super::{
    frame::{Deframer, Frame},
    message::*,
};
use crate::reader::{Contact, Leave, LinkError, Reader};
use fenpos_iso7816::{Atr, Protocol};
use fenpos_serial::{Format, Line, LineError, Parity};
use std::time::{Duration, Instant};
use zeroize::Zeroizing;

/// The zeros give the chip's oscillator time to start.
const WAKE_UP: [u8; 14] = [0x55, 0x55, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const NORMAL_MODE: u8 = 0x01;
/// Two retries in looking for a card. Without this the chip looks for ever.
const FEW_RETRIES: [u8; 4] = [0x05, 0x00, 0x01, 0x02];
/// 819 ms for a card's reply. The chip's own 51 ms is too short for a card that writes.
const PATIENT_WITH_CARDS: [u8; 4] = [0x02, 0x00, 0x0B, 0x0E];
const ONE_CARD_OF_TYPE_A: [u8; 2] = [0x01, 0x00];

const CHIP_DEADLINE: Duration = Duration::from_millis(500);
const CARD_DEADLINE: Duration = Duration::from_secs(3);
/// Longer than a USB adapter holds bytes back.
const END_OF_NOISE: Duration = Duration::from_millis(40);
/// A card is reset only if the field stays off for 5 ms.
const FIELD_OFF: Duration = Duration::from_millis(6);
const ATTEMPTS: usize = 3;
/// A reply of 256 bytes comes in two.
const MOST_PARTS: usize = 8;

pub struct Pn532<L> {
    line: L,
    is_set_up: bool,
    field_is_on: bool,
    last_reply: Zeroizing<Vec<u8>>,
    /// The card that was last seen, until the field is seen without it.
    target: Option<Target>,
    presentation: u64,
}

impl<L: Line> Pn532<L> {
    pub const FORMAT: Format = Format::new(115_200, Parity::None);

    pub fn new(line: L) -> Self {
        Self {
            line,
            is_set_up: false,
            field_is_on: true,
            last_reply: Zeroizing::default(),
            target: None,
            presentation: 0,
        }
    }

    /// The reply's data from its code on. `None` if it is spoilt, or does not come.
    fn await_reply(&mut self, code: u8, patience: Duration) -> Result<Option<Vec<u8>>, LineError> {
        let (mut deframer, deadline) = (Deframer::default(), Instant::now() + patience);
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            let Some(byte) = self.line.receive(left)? else {
                break;
            };
            match deframer.push(byte) {
                Some(Ok(Frame::Data(data))) if data.starts_with(&[FROM_CHIP, code + 1]) => {
                    return Ok(Some(data));
                }
                Some(Err(_)) => break,
                _ => {}
            }
        }
        self.line.discard(END_OF_NOISE).map(|_| None)
    }

    /// Sends a command once. A reply that is lost is asked for again, which runs nothing again.
    fn call(&mut self, code: u8, data: &[u8], patience: Duration) -> Result<Vec<u8>, LinkError> {
        let frame = Frame::Data([&[TO_CHIP, code], data].concat());
        self.line.discard(Duration::ZERO)?;
        self.line.send(&Zeroizing::new(frame.encode()))?;
        let mut reply = self.await_reply(code, patience)?;
        if code == DATA_EXCHANGE {
            for _ in 0..ATTEMPTS {
                if reply.is_none() {
                    self.line.send(&Frame::Nack.encode())?;
                    // A chip that never had this command repeats its reply to the one before.
                    reply = self
                        .await_reply(code, CHIP_DEADLINE)?
                        .filter(|again| *again != *self.last_reply);
                }
            }
        }
        let Some(reply) = reply else {
            self.line.send(&Frame::Ack.encode())?;
            return Err(LinkError::Timeout);
        };
        self.last_reply = Zeroizing::new(reply);
        Ok(self.last_reply.iter().skip(2).copied().collect())
    }

    /// For a command that the chip alone answers, which can safely be sent again.
    fn ask_chip(&mut self, code: u8, data: &[u8]) -> Result<Vec<u8>, LinkError> {
        for _ in 0..ATTEMPTS {
            if !self.is_set_up {
                self.line.send(&WAKE_UP)?;
            }
            match self.call(code, data, CHIP_DEADLINE) {
                Err(LinkError::Timeout) => {}
                answer => return answer,
            }
        }
        Err(LinkError::NoReader(
            "no PN532 answers; check its power, that TX and RX are crossed, and that its switches are set to HSU".into(),
        ))
    }

    fn set_up(&mut self) -> Result<(), LinkError> {
        self.ask_chip(SAM_CONFIGURATION, &[NORMAL_MODE])?;
        self.is_set_up = true;
        if self.ask_chip(GET_FIRMWARE_VERSION, &[])?.first() != Some(&IC_PN532) {
            return Err(LinkError::NoReader(
                "the chip that answers is no PN532".into(),
            ));
        }
        self.ask_chip(RF_CONFIGURATION, &FEW_RETRIES)?;
        self.ask_chip(RF_CONFIGURATION, &PATIENT_WITH_CARDS)
            .map(drop)
    }

    fn turn_field_off(&mut self) -> Result<(), LinkError> {
        if self.field_is_on {
            self.ask_chip(RF_CONFIGURATION, &[FIELD, 0])?;
            self.field_is_on = false;
            std::thread::sleep(FIELD_OFF);
        }
        Ok(())
    }

    /// A card that is active ignores the search, so each search starts from a field that was off.
    fn search(&mut self) -> Result<Option<Target>, LinkError> {
        if !self.is_set_up {
            self.set_up()?;
        }
        self.turn_field_off()?;
        self.field_is_on = true;
        self.ask_chip(RF_CONFIGURATION, &[FIELD, 1])?;
        let reply = self.call(LIST_PASSIVE_TARGET, &ONE_CARD_OF_TYPE_A, CHIP_DEADLINE)?;
        match Target::in_reply(LIST_PASSIVE_TARGET, &reply) {
            None if reply != [0] => Err(LinkError::Malformed(
                "the reader's account of the card is cut short",
            )),
            target => Ok(target),
        }
    }

    fn find_card(&mut self) -> Result<Option<Target>, LinkError> {
        let mut found = Ok(None);
        for _ in 0..ATTEMPTS {
            found = self.search();
            match found {
                // One miss does not show that a card has been lifted, and so may pay again.
                Ok(None) if self.target.is_some() => {}
                Err(_) if self.is_set_up => self.start_afresh(),
                _ => break,
            }
        }
        found
    }

    /// The chip may have lost power, and its settings with it.
    fn start_afresh(&mut self) {
        (self.is_set_up, self.field_is_on) = (false, true);
    }

    fn exchange(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        let number = self.target.as_ref().ok_or(LinkError::Removed)?.number;
        let (mut data, mut reply) = (Zeroizing::new([&[number], command].concat()), Vec::new());
        for _ in 0..MOST_PARTS {
            match self
                .call(DATA_EXCHANGE, &data, CARD_DEADLINE)?
                .split_first()
            {
                // The card may or may not have run the command.
                Some((status, _)) if status & ERROR_BITS != 0 => return Err(LinkError::Removed),
                Some((status, part)) => {
                    reply.extend(part);
                    if status & MORE_FOLLOWS == 0 {
                        return Ok(reply);
                    }
                }
                None => return Err(LinkError::Malformed("the reader gave no status")),
            }
            data.truncate(1);
        }
        Err(LinkError::Malformed("the card's reply has no end"))
    }
}

impl<L: Line> Reader for Pn532<L> {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        let found = self.find_card()?;
        let is_same_card = self
            .target
            .as_ref()
            .zip(found.as_ref())
            .is_some_and(|(last, now)| {
                last.uid == now.uid || last.has_random_uid() && now.has_random_uid()
            });
        self.presentation += u64::from(!is_same_card);
        self.target = found;
        match &self.target {
            None => Err(LinkError::NoCard),
            Some(target) if !target.takes_apdus() => Err(LinkError::NoApdus(target.to_string())),
            Some(_) => Ok(Contact {
                protocol: Protocol::T1,
                is_fresh: true,
                presentation: self.presentation,
            }),
        }
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        self.exchange(command).map_err(|error| {
            if error != LinkError::Removed {
                self.start_afresh();
            }
            error.inside_a_command()
        })
    }

    fn end(&mut self, _: Leave) {
        if self.is_set_up && self.turn_field_off().is_err() {
            self.start_afresh();
        }
    }

    fn atr(&self) -> Vec<u8> {
        let historical = self.target.as_ref().map(Target::historical);
        historical.map(Atr::of_contactless).unwrap_or_default()
    }
}
