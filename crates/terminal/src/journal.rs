//! What a terminal needs of its durable record.

use crate::{
    error::JournalError,
    pump_record::{PumpRecord, UnpaidFuel},
    transaction::Transaction,
    tries::Mac2Tries,
};
use chrono::{DateTime, FixedOffset};
use fenpos_messages::{DenyChanges, SpentOrder, Status, TransactionId};
use fenpos_pboc::{Serial, TerminalId};
use fenpos_reader::Exchange;
use std::borrow::Cow;

/// Lists are oldest first, unless they say otherwise.
pub trait Journal: Send + Sync {
    /// Returns only once all of it is on disk. It fails with `Conflict` unless the stored revision
    /// is the one before.
    fn save(&self, write: Write<'_>) -> Result<(), JournalError>;
    fn get(&self, id: TransactionId) -> Result<Option<Transaction>, JournalError>;
    fn by_order(&self, order: &str) -> Result<Vec<Transaction>, JournalError>;
    /// The card's transactions that began in this Unix second or later.
    fn of_card_since(&self, card: Serial, second: i64) -> Result<Vec<Transaction>, JournalError>;
    /// Those that began in this Unix second.
    fn began_in(&self, second: i64) -> Result<Vec<Transaction>, JournalError>;
    /// The card's transactions that `must_be_examined`.
    fn to_examine(&self, card: Serial) -> Result<Vec<Transaction>, JournalError>;
    /// The card's last few transactions, newest first. It may scan, so a usual tap must not ask.
    fn recent_of_card(&self, card: Serial) -> Result<Vec<Transaction>, JournalError>;
    /// Those that `can_be_resumed`.
    fn resumable(&self) -> Result<Vec<Transaction>, JournalError>;
    fn unsettled(&self) -> Result<Vec<Transaction>, JournalError>;

    fn tries(&self, terminal: TerminalId) -> Result<Mac2Tries, JournalError>;
    fn last_reader_use(&self, lane: &str) -> Result<Option<ReaderUse>, JournalError>;

    /// Of the pump at this terminal's lane.
    fn pump_record(&self, terminal: TerminalId) -> Result<Option<PumpRecord>, JournalError>;
    /// Stores both in one step, and returns only once they are on disk.
    fn save_pump_record(
        &self,
        terminal: TerminalId,
        record: &PumpRecord,
        unpaid: &[UnpaidFuel],
    ) -> Result<(), JournalError>;

    /// Transactions whose newest edition the issuer has not acknowledged, after skipping some.
    fn outbox(&self, skip: usize, most: usize) -> Result<Vec<Transaction>, JournalError>;
    fn is_in_outbox(&self, id: TransactionId) -> Result<bool, JournalError>;
    /// The length of the outbox, counted no further than `most`.
    fn backlog(&self, most: u64) -> Result<u64, JournalError>;
    fn acknowledge(&self, editions: &[(TransactionId, u32)]) -> Result<(), JournalError>;

    /// The terminals whose transactions it has sent, or has to send.
    fn terminals(&self) -> Result<Vec<TerminalId>, JournalError>;

    fn is_denied(&self, card: Serial) -> Result<bool, JournalError>;
    fn issuer_link(&self) -> Result<IssuerLink, JournalError>;
    /// Stores both in one step.
    fn update_issuer_link(
        &self,
        link: IssuerLink,
        changes: &DenyChanges,
    ) -> Result<(), JournalError>;

    /// What is kept of an order whose transaction was pruned, or lost by a restore.
    fn spent_order(&self, order: &str) -> Result<Option<SpentOrder>, JournalError>;
    fn spent_orders_of_card(&self, card: Serial) -> Result<Vec<SpentOrder>, JournalError>;
    fn keep_spent_orders(&self, orders: &[SpentOrder]) -> Result<(), JournalError>;
    /// The newest transaction that has its `own_sequence` from this PSAM. `None` if a later one may
    /// have been pruned or lost.
    fn last_signed(&self, terminal: TerminalId) -> Result<Option<Transaction>, JournalError>;
    fn has_recent_fuel_sale(&self, terminal: TerminalId) -> Result<bool, JournalError>;
    /// Begins a restoration.
    fn note_restored(&self) -> Result<(), JournalError>;
    fn restoration(&self) -> Result<Option<Restoration>, JournalError>;
    /// `None` ends it. One that has ended stays ended.
    fn update_restoration(&self, restoration: Option<&Restoration>) -> Result<(), JournalError>;
}

/// One atomic write.
pub struct Write<'a> {
    pub transaction: &'a Transaction,
    pub event: Event,
    pub tries: Option<(TerminalId, Mac2Tries)>,
    /// With the name of the lane whose reader it is.
    pub reader_use: Option<(&'a str, ReaderUse)>,
}

/// A line of a transaction's timeline: a write, and the exchanges that led to it.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub time: DateTime<FixedOffset>,
    pub status: Status,
    pub note: Cow<'static, str>,
    pub exchanges: Vec<Exchange>,
}

/// The card that a reader last served, which may still be lying on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReaderUse {
    pub card: Serial,
    pub transaction: TransactionId,
}

/// How the terminal stands with its issuer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IssuerLink {
    pub deny_list_version: u64,
    pub deny_list_time: Option<DateTime<FixedOffset>>,
    /// The last attempt to reach it failed.
    pub issuer_away: bool,
}

/// The journal is an older copy of itself, and may lack sales that were made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Restoration {
    /// When the copy's newest transaction began. What is lost came after it.
    pub newest_kept: Option<DateTime<FixedOffset>>,
    /// Terminals whose later sales the issuer has yet to be asked about.
    pub to_ask: Vec<TerminalId>,
    pub asked: Vec<TerminalId>,
    /// When the issuer last answered.
    pub answered: Option<DateTime<FixedOffset>>,
}

impl Restoration {
    /// Whether orders are held until the issuer answers.
    pub fn awaits_issuer(&self) -> bool {
        self.answered.is_none() || !self.to_ask.is_empty()
    }
}
