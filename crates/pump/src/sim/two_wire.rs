//! A simulated pump's side of two-wire.

use super::hydraulics::Hydraulics;
use crate::{
    dispenser::Figures,
    two_wire::{Block, GradeTotals, NozzleStatus, address_of, command, running_digits, status},
};

const LONGEST_BLOCK: usize = 32;

#[derive(Default)]
pub(super) struct TwoWirePump {
    /// What has come of a block that was announced.
    incoming: Option<Vec<u8>>,
    got_spoilt_block: bool,
    preset: Option<u32>,
    was_open: bool,
    /// A sale has ended with fuel, and its figures have not been asked for.
    is_unread: bool,
    /// Until the nozzle is hung up.
    is_stopped: bool,
    /// The last sale that gave fuel. One that gave none leaves it as it was.
    last_sale: Option<Block>,
}

fn transaction(number: u8, pump: &Hydraulics) -> Block {
    Block::Transaction {
        pump: number,
        grade: pump.display.nozzle,
        level: 1,
        price: pump.display.price,
        figures: Figures {
            volume: pump.display.millilitres,
            amount: pump.display.fen,
        },
    }
}

impl TwoWirePump {
    pub(super) fn follow(&mut self, number: u8, pump: &Hydraulics) {
        let has_ended = std::mem::replace(&mut self.was_open, pump.is_open()) && !pump.is_open();
        let has_given = pump.display.millilitres > 0;
        if self.last_sale.is_none() || (has_given && !pump.is_open()) {
            self.last_sale = Some(transaction(number, pump));
        }
        self.is_unread |= has_ended && has_given;
        self.is_stopped = (self.is_stopped || has_ended) && pump.is_lifted();
    }

    fn status(&mut self, pump: &Hydraulics) -> u8 {
        match pump.is_open() {
            _ if std::mem::take(&mut self.got_spoilt_block) => status::DATA_ERROR,
            true if pump.display.millilitres == 0 => status::AUTHORISED,
            true => status::FILLING,
            false if self.is_stopped => status::STOPPED,
            false if self.is_unread => status::FINISHED,
            false if pump.is_lifted() => status::LIFTED,
            false => status::IDLE,
        }
    }

    fn take_block(&mut self, number: u8, pump: &mut Hydraulics, bytes: &[u8]) -> Vec<u8> {
        match Block::decode(bytes) {
            Some(Block::AmountPreset(amount)) => self.preset = Some(amount),
            Some(Block::Price { grade, price, .. }) => pump
                .nozzle(grade)
                .into_iter()
                .for_each(|nozzle| nozzle.price = price),
            Some(Block::Function(Block::NOZZLE_STATUS)) => {
                let nozzle = pump.lifted.map_or(0, |(nozzle, _)| nozzle);
                return NozzleStatus {
                    pump: number,
                    nozzle,
                }
                .encode();
            }
            _ => self.got_spoilt_block = true,
        }
        Vec::new()
    }

    /// Every pump hears every byte.
    pub(super) fn answer(&mut self, number: u8, pump: &mut Hydraulics, byte: u8) -> Vec<u8> {
        if let Some(mut block) = self.incoming.take() {
            block.push(byte);
            match byte {
                Block::END => return self.take_block(number, pump, &block),
                0xE0.. if block.len() < LONGEST_BLOCK => {
                    self.incoming = Some(block);
                    return Vec::new();
                }
                _ => self.got_spoilt_block = true,
            }
        }
        let address = address_of(number);
        let mut reply = Vec::new();
        match byte & 0xF0 {
            _ if byte & 0x0F != address => {}
            command::STATUS => reply.push(self.status(pump) | address),
            command::AUTHORISE if !self.is_stopped && !self.is_unread => {
                pump.open(self.preset.take())
            }
            command::DATA_NEXT if !pump.is_open() => {
                self.incoming = Some(Vec::new());
                reply.push(status::SEND_DATA | address);
            }
            command::STOP => pump.shut(),
            command::TRANSACTION if !pump.is_open() => {
                self.is_unread = false;
                reply = self
                    .last_sale
                    .as_ref()
                    .map(Block::encode)
                    .unwrap_or_default();
            }
            command::TOTALS if !pump.is_open() => {
                let grades = (1..).zip(&pump.nozzles).map(|(grade, nozzle)| GradeTotals {
                    grade,
                    volume: (nozzle.millilitres / 10 % 100_000_000) as u32,
                    amount: (nozzle.fen % 100_000_000) as u32,
                    prices: [nozzle.price, 0],
                });
                reply = Block::Totals(grades.collect()).encode();
            }
            command::RUNNING_AMOUNT if pump.is_open() => reply = running_digits(pump.display.fen),
            _ => {}
        }
        self.follow(number, pump);
        reply
    }
}
