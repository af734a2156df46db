//! What the terminal needs from the world around it.

use crate::{
    GreyRecord, Lock, Reason, Receipt, Record, Refusal, Status, Transaction, TransactionId,
    Verification,
};
use chrono::{DateTime, FixedOffset};
use fenpos_pboc::{Block, Mac, Pin, Serial, TerminalId};
use fenpos_reader::Exchange;
use serde::{Deserialize, Serialize};
use std::{borrow::Cow, time::Duration};
use utoipa::ToSchema;

/// One write of a transaction, and the exchanges that led to it.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub time: DateTime<FixedOffset>,
    pub status: Status,
    pub note: Cow<'static, str>,
    pub exchanges: Vec<Exchange>,
}

/// How many of a PSAM's three MAC2 tries are spent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wear {
    pub known: u8,
    /// MAC2s that the PSAM may have had, and whose answers were lost.
    pub possible: u8,
}

/// How the terminal stands with its issuer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub deny_list_version: u64,
    pub deny_list_time: Option<DateTime<FixedOffset>>,
    /// The last attempt to reach it failed.
    pub issuer_away: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    #[error("the transaction was changed by something else at the same moment")]
    Conflict,
    #[error("the journal: {0}")]
    Storage(String),
}

/// The durable record. Lists are oldest first.
pub trait Journal: Send + Sync {
    /// Returns only once it is on disk, together with the wear of the terminal's PSAM if that is
    /// given. It fails with `Conflict` unless the stored revision is the one before.
    fn save(
        &self,
        transaction: &Transaction,
        event: Event,
        wear: Option<(TerminalId, Wear)>,
    ) -> Result<(), JournalError>;
    fn get(&self, id: TransactionId) -> Result<Option<Transaction>, JournalError>;
    fn by_order(&self, order: &str) -> Result<Vec<Transaction>, JournalError>;
    /// Those that began in the same second as this one, and before it.
    fn just_before(&self, id: TransactionId) -> Result<Vec<Transaction>, JournalError>;
    /// The card's transactions that are `is_watched`.
    fn watched(&self, card: Serial) -> Result<Vec<Transaction>, JournalError>;
    /// Those that are `is_resumable`.
    fn resumable(&self) -> Result<Vec<Transaction>, JournalError>;
    fn unsettled(&self) -> Result<Vec<Transaction>, JournalError>;
    fn wear(&self, terminal: TerminalId) -> Result<Wear, JournalError>;

    /// Transactions whose newest edition the issuer has not acknowledged, after skipping some.
    fn outbox(&self, skip: usize, most: usize) -> Result<Vec<Transaction>, JournalError>;
    fn is_in_outbox(&self, id: TransactionId) -> Result<bool, JournalError>;
    /// The length of the outbox, counted no further than `most`.
    fn backlog(&self, most: u64) -> Result<u64, JournalError>;
    fn acknowledge(&self, editions: &[(TransactionId, u32)]) -> Result<(), JournalError>;

    fn is_denied(&self, card: Serial) -> Result<bool, JournalError>;
    fn standing(&self) -> Result<Standing, JournalError>;
    /// Stores both in one step.
    fn update_standing(
        &self,
        standing: Standing,
        changes: &DenyChanges,
    ) -> Result<(), JournalError>;
}

/// What happened to the deny list after some version of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct DenyChanges {
    pub version: u64,
    pub denied: Vec<Serial>,
    pub allowed: Vec<Serial>,
    /// There are further changes after `version`.
    pub more: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IssuerError {
    /// It may or may not have had the request.
    #[error("the issuer cannot be reached: {0}")]
    Unreachable(String),
    #[error("the issuer refused: {1}")]
    Refused(Reason, String),
}

impl From<IssuerError> for Refusal {
    fn from(error: IssuerError) -> Self {
        match error {
            IssuerError::Unreachable(detail) => Reason::IssuerUnreachable.because(detail),
            IssuerError::Refused(reason, detail) => reason.because(detail),
        }
    }
}

/// Every call can be repeated safely.
pub trait Issuer: Send + Sync {
    /// Checks the card's MAC1, records the authorisation, and only then gives MAC2.
    fn authorise(&self, record: &Record, mac1: Mac) -> Result<Mac, IssuerError>;
    /// Checks a record's MACs, and books nothing.
    fn verify(&self, record: &Record) -> Result<Verification, IssuerError>;
    /// `drained` says that the terminal has nothing older still to send. A record that gets no
    /// receipt was not taken.
    fn upload(&self, records: &[Record], drained: bool) -> Result<Vec<Receipt>, IssuerError>;
    fn grey_record(&self, card: Serial, lock: Lock) -> Result<Option<GreyRecord>, IssuerError>;
    fn deny_changes(&self, after: u64) -> Result<DenyChanges, IssuerError>;
    /// The cryptogram with which EXTERNAL AUTHENTICATE answers a card's challenge.
    fn authenticate(&self, card: Serial, challenge: Block) -> Result<Block, IssuerError>;
}

pub trait Clock: Send + Sync {
    fn now(&self) -> DateTime<FixedOffset>;
    /// Time since some fixed moment. Unlike `now`, it never jumps.
    fn elapsed(&self) -> Duration;
    fn pause(&self, duration: Duration);
    /// A number that nobody can predict.
    fn nonce(&self) -> u64;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prompt {
    PresentCard,
    PresentSameCard,
    /// The card has been read, and must stay where it is.
    Working,
}

/// Whoever stands at the terminal.
pub trait Attendant {
    /// The PIN, if it is at hand.
    fn pin(&mut self) -> Option<Pin>;

    /// Waits for a person to enter the PIN. No reader is held meanwhile.
    fn ask_pin(&mut self) -> Option<Pin> {
        None
    }

    fn can_ask_pin(&self) -> bool {
        false
    }

    fn prompt(&mut self, _prompt: Prompt) {}

    /// Whether to stop waiting.
    fn is_cancelled(&self) -> bool {
        false
    }

    /// The last moment to cancel, just before an intent is journalled. `false` cancels.
    fn proceed(&mut self) -> bool {
        !self.is_cancelled()
    }
}

/// Nobody, and perhaps a PIN.
pub struct Unattended(pub Option<Pin>);

impl Attendant for Unattended {
    fn pin(&mut self) -> Option<Pin> {
        self.0.clone()
    }
}
