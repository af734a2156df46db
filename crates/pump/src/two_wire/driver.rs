//! The controller's side of two-wire.
//!
//! A status and a running amount have no check, and a block has only four bits of one. So nothing that
//! matters is believed until the pump has said it twice.

use super::{
    block::{Block, NozzleStatus, running_amount},
    word::{address_of, command, status},
};
use crate::dispenser::{Dispenser, Display, Figures, Phase, PumpError, Reading, Totaliser};
use fenpos_serial::Line;
use std::time::Duration;

/// Replies have been seen to take 130 ms.
const REPLY_DEADLINE: Duration = Duration::from_millis(300);
const END_OF_NOISE: Duration = Duration::from_millis(70);
const ATTEMPTS: usize = 3;
/// The totals of 16 grades.
const LONGEST_REPLY: usize = 500;

pub(crate) struct TwoWire {
    pump: u8,
    /// A current loop echoes every byte, but some converters hide that.
    has_echoed: bool,
    last_status: Option<u8>,
    nozzle: u8,
    /// The two readings before this one.
    last_running: [u32; 2],
    has_started: bool,
}

/// Repeats what noise or silence has spoilt.
fn persist<T>(
    line: &mut dyn Line,
    mut attempt: impl FnMut(&mut dyn Line) -> Result<T, PumpError>,
) -> Result<T, PumpError> {
    for _ in 1..ATTEMPTS {
        match attempt(line) {
            Err(PumpError::Garbled) => drop(line.discard(END_OF_NOISE)?),
            Err(PumpError::Silent) => {}
            done => return done,
        }
    }
    attempt(line)
}

/// The first answer that agrees with the one before it, starting from `last`.
fn confirmed<T: PartialEq>(
    line: &mut dyn Line,
    mut last: Option<T>,
    mut ask: impl FnMut(&mut dyn Line) -> Result<T, PumpError>,
) -> Result<T, PumpError> {
    for _ in 0..2 * ATTEMPTS {
        let answer = persist(line, &mut ask)?;
        if last.as_ref() == Some(&answer) {
            return Ok(answer);
        }
        last = Some(answer);
    }
    Err(PumpError::Garbled)
}

impl TwoWire {
    pub(crate) fn new(pump: u8) -> Self {
        Self {
            pump,
            has_echoed: false,
            last_status: None,
            nozzle: 0,
            last_running: [0; 2],
            has_started: false,
        }
    }

    /// Sends, checks the echo, and reads until the reply `is_whole`.
    fn exchange(
        &mut self,
        line: &mut dyn Line,
        sent: &[u8],
        is_whole: impl Fn(&[u8]) -> bool,
    ) -> Result<Vec<u8>, PumpError> {
        line.discard(Duration::ZERO)?;
        line.send(sent)?;
        let mut reply = Vec::new();
        for (place, byte) in sent.iter().enumerate() {
            match line.receive(REPLY_DEADLINE)? {
                Some(echo) if echo == *byte => self.has_echoed = true,
                first if place == 0 && !self.has_echoed => {
                    reply.extend(first);
                    break;
                }
                Some(_) => return Err(PumpError::Garbled),
                None => return Err(PumpError::Silent),
            }
        }
        while !is_whole(&reply) {
            match line.receive(REPLY_DEADLINE)? {
                Some(byte) if reply.len() < LONGEST_REPLY => reply.push(byte),
                None if reply.is_empty() => return Err(PumpError::Silent),
                _ => return Err(PumpError::Garbled),
            }
        }
        Ok(reply)
    }

    fn word(&self, code: u8) -> [u8; 1] {
        [code | address_of(self.pump)]
    }

    fn tell(&mut self, line: &mut dyn Line, bytes: &[u8]) -> Result<(), PumpError> {
        self.exchange(line, bytes, |_| true).map(drop)
    }

    /// For a command that is answered with a status. Another pump's is no answer.
    fn ask_word(&mut self, line: &mut dyn Line, code: u8) -> Result<u8, PumpError> {
        match self.exchange(line, &self.word(code), |reply| !reply.is_empty())?[..] {
            [word] if word & 0x0F == address_of(self.pump) => Ok(word & 0xF0),
            _ => Err(PumpError::Garbled),
        }
    }

    fn ask_status(&mut self, line: &mut dyn Line) -> Result<u8, PumpError> {
        match self.ask_word(line, command::STATUS)? {
            known @ status::IDLE..=status::STOPPED => Ok(known),
            _ => Err(PumpError::Garbled),
        }
    }

    fn ask_block(&mut self, line: &mut dyn Line, code: u8) -> Result<Block, PumpError> {
        confirmed(line, None, |line| {
            let reply = self.exchange(line, &self.word(code), |reply| {
                reply.last() == Some(&Block::END)
            })?;
            match Block::decode(&reply) {
                Some(Block::Transaction { pump, .. }) if pump != self.pump => {
                    Err(PumpError::Garbled)
                }
                block => block.ok_or(PumpError::Garbled),
            }
        })
    }

    fn announce_block(&mut self, line: &mut dyn Line) -> Result<(), PumpError> {
        match self.ask_word(line, command::DATA_NEXT)? {
            status::SEND_DATA => Ok(()),
            _ => Err(PumpError::Garbled),
        }
    }

    /// A pump that got it spoilt says so at the next poll. Returns that poll's status.
    fn send_block(&mut self, line: &mut dyn Line, block: &Block) -> Result<u8, PumpError> {
        persist(line, |line| {
            self.announce_block(line)?;
            self.tell(line, &block.encode())?;
            self.ask_status(line)
        })
    }

    fn ask_nozzle(&mut self, line: &mut dyn Line) -> Result<u8, PumpError> {
        self.announce_block(line)?;
        let question = Block::Function(Block::NOZZLE_STATUS).encode();
        let reply = self.exchange(line, &question, |reply| {
            reply.last() == Some(&NozzleStatus::END)
        })?;
        let status = NozzleStatus::decode(&reply).filter(|status| status.pump == self.pump);
        Ok(status.ok_or(PumpError::Garbled)?.nozzle)
    }

    /// The lowest of the last three readings. Amounts only rise, so noise must raise all three to count.
    fn ask_running(&mut self, line: &mut dyn Line) -> u32 {
        let reply = self.exchange(line, &self.word(command::RUNNING_AMOUNT), |reply| {
            reply.len() == 6
        });
        match reply.ok().as_deref().and_then(running_amount) {
            Some(amount) => {
                let [older, last] = self.last_running;
                self.last_running = [last, amount];
                amount.min(last).min(older)
            }
            None => 0,
        }
    }
}

impl Dispenser for TwoWire {
    fn read(&mut self, line: &mut dyn Line) -> Result<Reading, PumpError> {
        let before = self.last_status.take();
        let status = confirmed(line, before, |line| self.ask_status(line))?;
        self.last_status = Some(status);
        if status == status::LIFTED && before != Some(status) {
            // Only for show, and not every pump can tell.
            self.nozzle = self.ask_nozzle(line).unwrap_or(0);
        }
        let (phase, is_lifted) = match status {
            status::IDLE => (Phase::Idle, false),
            status::LIFTED => (Phase::Idle, true),
            status::AUTHORISED => (Phase::Authorised, true),
            status::FILLING => (Phase::Filling, true),
            other => (Phase::Finished, other == status::STOPPED),
        };
        self.has_started |= phase.may_give_fuel();
        let amount = if phase == Phase::Filling {
            self.ask_running(line)
        } else {
            self.last_running = [0; 2];
            0
        };
        Ok(Reading {
            phase,
            lifted: is_lifted.then_some(self.nozzle),
            running: Figures { volume: 0, amount },
            has_started: self.has_started,
        })
    }

    fn read_display(&mut self, line: &mut dyn Line) -> Result<Display, PumpError> {
        let Block::Transaction {
            grade,
            price,
            figures,
            ..
        } = self.ask_block(line, command::TRANSACTION)?
        else {
            return Err(PumpError::Garbled);
        };
        Ok(Display {
            figures,
            was_cleared: false,
            nozzle: Some(grade),
            price: Some(price),
        })
    }

    fn read_totalisers(&mut self, line: &mut dyn Line) -> Result<Vec<Totaliser>, PumpError> {
        let Block::Totals(grades) = self.ask_block(line, command::TOTALS)? else {
            return Err(PumpError::Garbled);
        };
        let totalisers = grades.iter().map(|totals| Totaliser {
            nozzle: totals.grade,
            volume: totals.volume.into(),
            amount: Some(totals.amount.into()),
            rolls_over_at: 100_000_000,
            price: totals.prices.first().copied(),
        });
        Ok(totalisers.collect())
    }

    fn set_prices(&mut self, line: &mut dyn Line, prices: &[u32]) -> Result<(), PumpError> {
        if prices.iter().any(|price| *price > Block::LARGEST_PRICE) {
            return Err(PumpError::PriceTooLong);
        }
        for (grade, &price) in (1..=16).zip(prices) {
            self.send_block(
                line,
                &Block::Price {
                    level: 1,
                    grade,
                    price,
                },
            )?;
        }
        Ok(())
    }

    fn authorise(&mut self, line: &mut dyn Line, _: u8, preset: u32) -> Result<(), PumpError> {
        (self.has_started, self.last_running) = (false, [0; 2]);
        match self.send_block(
            line,
            &Block::AmountPreset(preset.min(Block::LARGEST_PRESET)),
        )? {
            status::LIFTED => self.tell(line, &self.word(command::AUTHORISE)),
            _ => Ok(()),
        }
    }

    fn stop(&mut self, line: &mut dyn Line) -> Result<(), PumpError> {
        persist(line, |line| self.tell(line, &self.word(command::STOP)))
    }
}
