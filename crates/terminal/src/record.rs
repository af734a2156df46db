//! What a terminal and its issuer say to each other.

use crate::{
    Backing, Decision, Kind, Lock, LogFinding, Status, Transaction, TransactionId,
    transaction::is_default,
};
use chrono::{DateTime, FixedOffset};
use fenpos_pboc::{
    Account, Amount, Counter, Limit, Mac, Random, Sequence, Serial, TerminalId, When, named_enum,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A transaction, as much of it as the issuer needs. Amounts are in fen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Record {
    pub id: TransactionId,
    /// A higher one replaces a lower, in whatever order they arrive.
    pub edition: u32,
    pub kind: Kind,
    pub account: Account,
    pub status: Status,
    pub card: Serial,
    pub terminal: TerminalId,
    pub time: DateTime<FixedOffset>,
    pub when: When,
    pub amount: Amount,
    /// The card's balance and counter before the transaction.
    pub balance: Amount,
    pub counter: Counter,
    pub random: Random,
    pub key_version: u8,
    pub algorithm: u8,
    #[serde(default, skip_serializing_if = "is_default")]
    pub sequence: Option<Sequence>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub overdraft: Limit,
    /// The TAC or MAC3.
    #[serde(default, skip_serializing_if = "is_default")]
    pub proof: Option<Mac>,
    /// The card gave `proof` later, and it may be another transaction's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub proof_uncertain: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub backing: Option<Backing>,
    /// The card's log holds this transaction.
    #[serde(default, skip_serializing_if = "is_default")]
    pub logged: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub attestation: Option<Attestation>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub lock: Option<Lock>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub gmac: Option<Mac>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub holder: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub refund_due: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub decision: Option<Box<Decision>>,
}

/// A fresh MAC1, by which a card signs its online counter.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Attestation {
    /// Sent in place of the terminal id, so that a recorded reply cannot be played back.
    pub nonce: TerminalId,
    pub balance: Amount,
    pub counter: Counter,
    /// Present if the card was locked, and so answered INITIALIZE FOR GREY UNLOCK and not a load's.
    pub offline_counter: Option<Counter>,
    pub key_version: u8,
    pub algorithm: u8,
    pub random: Random,
    pub mac1: Mac,
}

/// Whether each of a record's MACs is right. Null where it has none, or the key is missing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Verification {
    pub proof: Option<bool>,
    pub attestation: Option<bool>,
}

named_enum! {
    /// What the issuer has done with a record.
    pub enum Disposition {
        Booked = "booked",
        /// No money moved, and any authorisation has been reversed.
        Voided = "voided",
        Waiting = "waiting",
        /// It cannot be booked, and is kept for an operator.
        Parked = "parked",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Receipt {
    pub id: TransactionId,
    pub edition: u32,
    pub disposition: Disposition,
    pub backing: Option<Backing>,
    /// Why it was parked or voided.
    pub reason: Option<String>,
}

impl Receipt {
    /// The reason given for a record whose own TAC or MAC3 is wrong.
    pub const WRONG_PROOF: &'static str = "wrong_proof";
}

/// What the issuer holds for a lock: the amount to take and, if the PSAM gave it, the GMAC.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct GreyRecord {
    pub id: TransactionId,
    pub lock: Lock,
    pub amount: Amount,
    pub sequence: Option<Sequence>,
    pub key_version: u8,
    pub algorithm: u8,
    pub gmac: Option<Mac>,
}

impl Record {
    /// `None` for a transaction that was refused before it had an intent.
    pub fn of(transaction: &Transaction) -> Option<Self> {
        let (intent, evidence, fuel) = (
            transaction.intent.as_ref()?,
            &transaction.evidence,
            transaction.fuel.as_ref(),
        );
        let candidate = evidence.proof.filter(|_| !transaction.status.is_settled());
        Some(Self {
            id: transaction.id,
            edition: transaction.edition,
            kind: transaction.kind,
            account: transaction.account,
            status: transaction.status,
            card: transaction.card?,
            terminal: transaction.terminal?,
            time: transaction.time,
            when: intent.when,
            amount: transaction.amount,
            balance: intent.balance,
            counter: intent.counter,
            random: intent.random,
            key_version: intent.key_version,
            algorithm: intent.algorithm,
            sequence: intent.sequence,
            overdraft: intent.overdraft,
            proof: transaction.proof.or(candidate),
            proof_uncertain: transaction.proof.is_none() && candidate.is_some(),
            backing: transaction.backing,
            logged: evidence.log == Some(LogFinding::Ours),
            attestation: evidence.attestation.as_deref().copied(),
            lock: fuel.map(|fuel| fuel.lock),
            gmac: fuel.and_then(|fuel| fuel.gmac),
            holder: transaction.holder.clone(),
            refund_due: transaction.refund_due,
            decision: transaction.decision.clone(),
        })
    }
}
