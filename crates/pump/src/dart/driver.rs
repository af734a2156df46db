//! The controller's side of Dart. A pump tells of each change when it is polled, so this keeps track.

use super::{
    frame::{Control, Deframer, FIRST_ADDRESS, Frame, next_number},
    transaction::{FromPump, ToPump, command, status},
};
use crate::dispenser::{Dispenser, Display, Figures, Phase, PumpError, Reading, Totaliser};
use fenpos_serial::{Line, LineError};
use std::{collections::BTreeMap, time::Duration};

/// A pump answers within 25 ms. The rest is for USB adapters and networks.
const REPLY_DEADLINE: Duration = Duration::from_millis(150);
/// Between the polls that wait for an answer.
const PAUSE: Duration = Duration::from_millis(25);
const POLLS_FOR_AN_ANSWER: usize = 20;
const ATTEMPTS: usize = 3;
/// So that a pump or a line that never stops talking cannot hold up the others.
const MOST_BLOCKS: usize = 4;
const MOST_BYTES: usize = 1024;
const MOST_NOZZLES: u8 = 8;

pub(crate) struct Dart {
    address: u8,
    /// Of our next block.
    number: u8,
    /// Of the pump's last block.
    last_received: Option<u8>,
    /// `None` while what we know may be out of date.
    status: Option<u8>,
    lifted: Option<u8>,
    display: Display,
    has_display: bool,
    /// From our authorisation until the pump has taken it, any figures are the sale before's.
    awaits_start: bool,
    has_started: bool,
    prices: BTreeMap<u8, u32>,
    volumes: BTreeMap<u8, u64>,
    /// How many have totalisers, once that is known.
    nozzles: Option<u8>,
}

fn phase_of(status: u8) -> Phase {
    match status {
        status::NOT_PROGRAMMED => Phase::Unprogrammed,
        status::AUTHORISED => Phase::Authorised,
        status::FILLING | status::SUSPENDED => Phase::Filling,
        status::COMPLETED | status::PRESET_REACHED => Phase::Finished,
        _ => Phase::Idle,
    }
}

impl Dart {
    pub(crate) fn new(pump: u8) -> Self {
        Self {
            address: FIRST_ADDRESS + pump.saturating_sub(1),
            number: 0,
            last_received: None,
            status: None,
            lifted: None,
            display: Display::default(),
            has_display: false,
            awaits_start: false,
            has_started: false,
            prices: BTreeMap::new(),
            volumes: BTreeMap::new(),
            nozzles: None,
        }
    }

    fn frame(&self, number: u8, control: Control) -> Frame {
        Frame {
            address: self.address,
            number,
            control,
        }
    }

    /// Passes over other pumps' frames, and the echo of our own that some adapters give.
    fn await_reply(&self, line: &mut dyn Line, sent: &Frame) -> Result<Frame, PumpError> {
        let (mut deframer, mut failure) = (Deframer::default(), PumpError::Silent);
        for _ in 0..MOST_BYTES {
            let byte = match line.receive(REPLY_DEADLINE) {
                Ok(Some(byte)) => byte,
                Ok(None) => break,
                // Not its own value, so that its frame is spoilt.
                Err(LineError::Parity) => 0xFF,
                Err(down) => return Err(down.into()),
            };
            failure = PumpError::Garbled;
            let Some(Some(frame)) = deframer.push(byte) else {
                continue;
            };
            let is_answer = match (&sent.control, &frame.control) {
                (Control::Poll, reply) => matches!(reply, Control::Nothing | Control::Block(_)),
                (_, Control::Acknowledge) => frame.number == sent.number,
                (_, reply) => *reply == Control::Refuse,
            };
            if is_answer && frame.address == self.address {
                return Ok(frame);
            }
            failure = PumpError::Silent;
        }
        Err(failure)
    }

    /// A frame that is not answered is sent again unchanged, so the pump acts on it once.
    fn exchange(&mut self, line: &mut dyn Line, frame: &Frame) -> Result<Frame, PumpError> {
        let mut attempt = || {
            line.discard(Duration::ZERO)?;
            line.send(&frame.encode())?;
            self.await_reply(line, frame)
        };
        let mut reply = attempt();
        for _ in 1..ATTEMPTS {
            if matches!(reply, Err(PumpError::Silent | PumpError::Garbled)) {
                reply = attempt();
            }
        }
        if reply.is_err() {
            (self.number, self.status) = (0, None);
        }
        reply
    }

    fn send(&mut self, line: &mut dyn Line, transactions: &[ToPump]) -> Result<(), PumpError> {
        for _ in 0..ATTEMPTS {
            let block = self.frame(self.number, Control::Block(ToPump::encode(transactions)));
            if self.exchange(line, &block)?.control == Control::Acknowledge {
                self.number = next_number(self.number);
                return Ok(());
            }
            // It has lost count, and takes a 0 whatever it expected.
            self.number = 0;
        }
        Err(PumpError::Garbled)
    }

    /// `true` if the pump had something to say.
    fn poll(&mut self, line: &mut dyn Line) -> Result<bool, PumpError> {
        let reply = self.exchange(line, &self.frame(0, Control::Poll))?;
        let Control::Block(block) = reply.control else {
            return Ok(false);
        };
        line.send(&self.frame(reply.number, Control::Acknowledge).encode())?;
        let is_repeat =
            self.last_received.replace(reply.number) == Some(reply.number) && reply.number != 0;
        if !is_repeat {
            let transactions = FromPump::decode(&block).unwrap_or_default();
            transactions
                .into_iter()
                .for_each(|transaction| self.note(transaction));
        }
        Ok(true)
    }

    fn hear_out(&mut self, line: &mut dyn Line) -> Result<(), PumpError> {
        for _ in 0..MOST_BLOCKS {
            let before = (self.status, self.lifted);
            let had_news = self.poll(line)?;
            // A filling pump always has newer figures, and the others are waiting for the line.
            let is_only_filling = before == (self.status, self.lifted)
                && self
                    .status
                    .is_some_and(|status| phase_of(status).may_give_fuel());
            if !had_news || is_only_filling {
                break;
            }
        }
        Ok(())
    }

    /// `false` if the pump goes on answering, but never with that.
    fn poll_until(
        &mut self,
        line: &mut dyn Line,
        is_answered: impl Fn(&Self) -> bool,
    ) -> Result<bool, PumpError> {
        for _ in 0..POLLS_FOR_AN_ANSWER {
            let had_news = self.poll(line)?;
            if is_answered(self) {
                return Ok(true);
            }
            if !had_news {
                line.discard(PAUSE)?;
            }
        }
        Ok(false)
    }

    fn note(&mut self, transaction: FromPump) {
        match transaction {
            FromPump::Status(status) => {
                let is_new = self
                    .status
                    .replace(status)
                    .is_some_and(|before| before != status);
                let starts = self.awaits_start && phase_of(status).may_give_fuel();
                if starts || (is_new && status == status::AUTHORISED) {
                    (self.display.figures, self.display.was_cleared) = (Figures::default(), false);
                    (self.awaits_start, self.has_started) = (false, true);
                }
            }
            FromPump::Filled(_) if self.awaits_start => {}
            FromPump::Filled(figures) => {
                self.has_display = true;
                // The last sale is kept, since a pump may show it only once before its zeros.
                self.display.was_cleared =
                    figures == Figures::default() && figures != self.display.figures;
                if !self.display.was_cleared {
                    self.display.figures = figures;
                }
            }
            FromPump::Nozzle {
                price,
                nozzle,
                is_lifted,
            } => {
                self.lifted = is_lifted.then_some(nozzle);
                if nozzle > 0 && price > 0 {
                    self.prices.insert(nozzle, price);
                    (self.display.nozzle, self.display.price) = (Some(nozzle), Some(price));
                }
                // Its totaliser was missed, perhaps through noise.
                self.nozzles
                    .take_if(|count| (1..nozzle.min(MOST_NOZZLES)).contains(count));
            }
            FromPump::Totals { nozzle, counts } => self
                .volumes
                .extend(counts.first().map(|volume| (nozzle, *volume))),
            FromPump::Unknown(..) => {}
        }
    }
}

impl Dispenser for Dart {
    fn read(&mut self, line: &mut dyn Line) -> Result<Reading, PumpError> {
        if self.status.is_none() {
            // Whatever it still has to say comes first, since that is older than the answer.
            self.hear_out(line)?;
            self.status = None;
            self.send(
                line,
                &[
                    ToPump::Command(command::RETURN_STATUS),
                    ToPump::Command(command::RETURN_FILLING),
                ],
            )?;
            self.poll_until(line, |pump| pump.status.is_some())?;
        }
        self.hear_out(line)?;
        let phase = phase_of(self.status.ok_or(PumpError::Silent)?);
        Ok(Reading {
            phase,
            lifted: self.lifted,
            running: Some(self.display.figures)
                .filter(|_| phase.may_give_fuel())
                .unwrap_or_default(),
            has_started: self.has_started,
        })
    }

    fn read_display(&mut self, line: &mut dyn Line) -> Result<Display, PumpError> {
        self.hear_out(line)?;
        (self.has_display, self.awaits_start) = (false, false);
        self.send(line, &[ToPump::Command(command::RETURN_FILLING)])?;
        self.poll_until(line, |pump| pump.has_display)?;
        Ok(self.display)
    }

    fn read_totalisers(&mut self, line: &mut dyn Line) -> Result<Vec<Totaliser>, PumpError> {
        let (mut totalisers, known) = (Vec::new(), self.nozzles);
        for nozzle in 1..=known.unwrap_or(MOST_NOZZLES) {
            self.volumes.remove(&nozzle);
            self.send(line, &[ToPump::AskTotals(nozzle)])?;
            self.poll_until(line, |pump| pump.volumes.contains_key(&nozzle))?;
            match self.volumes.get(&nozzle) {
                Some(volume) => totalisers.push(Totaliser {
                    nozzle,
                    volume: *volume,
                    amount: None,
                    rolls_over_at: 10_000_000_000,
                    price: self.prices.get(&nozzle).copied(),
                }),
                None if known.is_some() => return Err(PumpError::Silent),
                None => break,
            }
        }
        self.nozzles = Some(totalisers.len() as u8);
        Ok(totalisers)
    }

    fn set_prices(&mut self, line: &mut dyn Line, prices: &[u32]) -> Result<(), PumpError> {
        if prices.iter().any(|price| *price > ToPump::LARGEST_PRICE) {
            return Err(PumpError::PriceTooLong);
        }
        self.send(line, &[ToPump::Prices(prices.to_vec())])?;
        self.prices.extend((1..).zip(prices.iter().copied()));
        // Not every pump says that it is programmed now.
        self.status
            .take_if(|status| *status == status::NOT_PROGRAMMED);
        Ok(())
    }

    fn authorise(&mut self, line: &mut dyn Line, nozzle: u8, preset: u32) -> Result<(), PumpError> {
        (self.awaits_start, self.has_started) = (true, false);
        if self.status != Some(status::RESET) {
            self.send(line, &[ToPump::Command(command::RESET)])?;
            self.poll_until(line, |pump| pump.status == Some(status::RESET))?;
        }
        let allowed = (nozzle > 0).then(|| ToPump::AllowedNozzles(vec![nozzle]));
        // In one block, so that the pump never has the authorisation without the preset.
        let rest = [
            ToPump::AmountPreset(preset.min(ToPump::LARGEST_PRESET)),
            ToPump::Command(command::AUTHORISE),
        ];
        self.send(line, &Vec::from_iter(allowed.into_iter().chain(rest)))
    }

    fn stop(&mut self, line: &mut dyn Line) -> Result<(), PumpError> {
        self.send(line, &[ToPump::Command(command::STOP)])
    }
}
