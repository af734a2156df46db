//! The fields of the stored JSON.

use chrono::{DateTime, FixedOffset};
use fenpos_messages::{
    Attestation, Backing, Decision, Kind, Lock, Reason, RefundedSale, Status, TransactionId,
    is_default,
};
use fenpos_pboc::{
    Account, Amount, Block, Bytes, Counter, Limit, Mac, Random, Sequence, Serial, TerminalId,
    TransactionType, When, card::LockProof, named_enum,
};
use fenpos_terminal::LogFinding;
use serde::{Deserialize, Serialize};

named_enum! {
    pub(super) enum Stage {
        Authorising = "authorising",
        Sent = "sent",
        Answered = "answered",
        Dispensing = "dispensing",
        Unlocking = "unlocking",
        Closed = "closed",
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredTransaction {
    pub(super) id: TransactionId,
    pub(super) revision: u32,
    pub(super) edition: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) order: Option<String>,
    pub(super) kind: Kind,
    pub(super) account: Account,
    pub(super) status: Status,
    pub(super) stage: Stage,
    pub(super) time: DateTime<FixedOffset>,
    pub(super) amount: Amount,
    pub(super) card: Option<Serial>,
    pub(super) terminal: Option<TerminalId>,
    pub(super) opening_balance: Option<Amount>,
    pub(super) intent: Option<StoredIntent>,
    /// Only once it is known to be this transaction's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) proof: Option<Mac>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) backing: Option<Backing>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) rule: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) refusal: Option<StoredRefusal>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) evidence: StoredEvidence,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) fuel: Option<StoredFuel>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) holder: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) settles: Option<TransactionId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) decision: Option<Decision>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) refund_due: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) in_flight: bool,
    #[serde(rename = "untold")]
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) result_unreported: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) sale_named: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) sale: Option<RefundedSale>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) by: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) approved_by: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredIntent {
    pub(super) scheme: String,
    pub(super) application: Bytes,
    pub(super) issuer: Block,
    #[serde(rename = "type")]
    pub(super) kind: TransactionType,
    pub(super) counter: Counter,
    pub(super) balance: Amount,
    pub(super) random: Random,
    pub(super) key_index: u8,
    pub(super) key_version: u8,
    pub(super) algorithm: u8,
    pub(super) sequence: Option<Sequence>,
    pub(super) when: When,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) overdraft: Limit,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct StoredRefusal {
    pub(super) reason: Reason,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) detail: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) tries_left: Option<u8>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct StoredEvidence {
    /// The proof came in the reply to the command itself.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) answered: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) proof: Option<Mac>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) mac2: Option<Mac>,
    /// The status word with which GET TRANSACTION PROVE gave nothing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) no_proof: Option<u16>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) counter: Option<Counter>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) balance: Option<Amount>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) log: Option<LogFinding>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) lock: Option<LockProof>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) attestation: Option<Attestation>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) psam_asked: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) psam_accepts: Option<bool>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) issuer_accepts: Option<bool>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) key_proved: Option<bool>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct StoredFuel {
    pub(super) lock: Lock,
    pub(super) preset: Option<Amount>,
    pub(super) most: Option<Amount>,
    pub(super) mac2: Option<Mac>,
    pub(super) gtac: Option<Mac>,
    pub(super) holds_session: bool,
    pub(super) gmac: Option<Mac>,
    pub(super) sam_tac: Option<Mac>,
    pub(super) delivery: StoredDelivery,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct StoredDelivery {
    pub(super) grade: Option<String>,
    pub(super) millilitres: Option<u32>,
    pub(super) price: Option<Amount>,
}
