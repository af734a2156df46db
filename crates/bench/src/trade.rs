//! Records as a fleet would send them, with real TACs, and with no card or terminal to run.

use crate::{
    lane::{Lane, keys},
    timing::failed,
};
use chrono::TimeDelta;
use fenpos_journal::MemoryJournal;
use fenpos_keys::Role;
use fenpos_messages::{Backing, Kind, Record, Status, TransactionId};
use fenpos_pboc::{
    Algorithm, Cipher, Counter, Mac, Sequence, Serial, TerminalId, TransactionType,
    formula::{self, Change, Offline, Online},
};
use fenpos_station::{failure::Result, home::Home};
use std::sync::Arc;

const CARDS: u32 = 100_000;
/// The books begin this long ago, and each card pays once a day.
const DAYS_OF_TRADE: i64 = 101;
const DAY: i64 = 86_400;

pub(crate) struct Trade {
    model: Record,
    tac_master: Cipher,
    load_master: Cipher,
}

/// The same load as it is asked for, and as it is reported afterwards.
pub(crate) struct Load {
    pub(crate) request: Record,
    pub(crate) mac1: Mac,
    pub(crate) done: Record,
}

pub(crate) fn terminal(number: u32) -> TerminalId {
    let [_, _, id @ ..] = u64::from(number).to_be_bytes();
    TerminalId(id)
}

/// Consecutive numbers are scattered over any index, as the cards of a day's sales are.
pub(crate) fn card(number: u32) -> Serial {
    let [_, _, _, _, _, _, serial @ ..] =
        u128::from(number.wrapping_mul(2_654_435_761)).to_be_bytes();
    Serial(serial)
}

impl Trade {
    pub(crate) fn new(home: &Home) -> Result<Self> {
        let paid = Lane::direct(home, Arc::new(MemoryJournal::default()))?.tap()?;
        Ok(Self {
            model: paid
                .record()
                .ok_or_else(|| failed("the purchase has no record"))?,
            tac_master: Cipher::new(Algorithm::Des, keys().master(Role::Tac)?),
            load_master: Cipher::new(Algorithm::Des, keys().master(Role::Load)?),
        })
    }

    /// The cards take turns, so each sale has its own number.
    pub(crate) fn sale(&self, number: u32, terminal: TerminalId) -> Record {
        self.purchase(number % CARDS, (number / CARDS) as u16, terminal)
    }

    /// For a card that takes no part in `sale`.
    pub(crate) fn sale_aside(&self, card_number: u32, counter: u16) -> Record {
        self.purchase(CARDS + card_number, counter, terminal(0))
    }

    fn blank(&self, card_number: u32, counter: u16, terminal: TerminalId, kind: Kind) -> Record {
        let number =
            u64::from(card_number) << 32 | u64::from(counter) << 8 | u64::from(kind.is_online());
        let second_of_day = i64::from(card_number % CARDS) * DAY / i64::from(CARDS);
        let time = self.model.time
            + TimeDelta::seconds((i64::from(counter) - DAYS_OF_TRADE) * DAY + second_of_day);
        Record {
            // As a terminal makes one: its second, and a number as scattered as a random one.
            id: TransactionId::new(time, number.wrapping_mul(0x9E37_79B9_7F4A_7C15)),
            kind,
            card: card(card_number),
            counter: Counter(counter),
            terminal,
            time,
            when: time.naive_local().into(),
            order: Some(format!("A-{number}")),
            ..self.model.clone()
        }
    }

    fn tac(&self, card: Serial, input: &[u8]) -> Mac {
        Cipher::for_tac(Algorithm::Des, &self.tac_master.diversify(card.factor())).mac(input)
    }

    fn purchase(&self, card_number: u32, counter: u16, terminal: TerminalId) -> Record {
        let record = self.blank(card_number, counter, terminal, Kind::Purchase);
        let sale = Offline {
            kind: TransactionType::PURSE_PURCHASE,
            amount: record.amount,
            terminal,
            sequence: Sequence(card_number),
            when: record.when,
        };
        Record {
            sequence: Some(sale.sequence),
            proof: Some(self.tac(record.card, &sale.tac_input())),
            ..record
        }
    }

    pub(crate) fn load(&self, number: u32, terminal: TerminalId) -> Load {
        let request = Record {
            status: Status::InDoubt,
            sequence: None,
            proof: None,
            backing: None,
            ..self.blank(
                number % CARDS,
                (number / CARDS) as u16,
                terminal,
                Kind::Load,
            )
        };
        let online = Online {
            kind: TransactionType::PURSE_LOAD,
            change: Change::Load(request.amount),
            balance: request.balance,
            counter: request.counter,
            terminal,
        };
        let session = formula::session(
            &self.load_master.child(request.card.factor()),
            formula::online_session_input(request.random, request.counter),
        );
        let tac_input = online.proof_input(request.when);
        Load {
            mac1: session.mac(&online.mac1_input()),
            done: Record {
                status: Status::Approved,
                proof: tac_input.map(|input| self.tac(request.card, &input)),
                backing: Some(Backing::Tac),
                ..request.clone()
            },
            request,
        }
    }
}
