//! What a terminal tells its issuer of a transaction. These types are also stored, by both sides.

use crate::transaction::{Backing, Kind, Status, TransactionId};
use chrono::{DateTime, FixedOffset};
use fenpos_pboc::{
    Account, Amount, Counter, Limit, Mac, Random, Sequence, Serial, TerminalId, When,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// For leaving a field out of the JSON.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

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
    /// The card's balance and counter before the transaction. A cash refund has its sale's counter.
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
    /// The till's order id, for a terminal that loses its journal to ask for again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub order: Option<String>,
    /// What a refund gives back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sale: Option<Box<RefundedSale>>,
    /// The member of staff who made it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: Option<String>,
    /// The supervisor who let them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub approved_by: Option<String>,
}

impl Record {
    /// Of 0, in doubt, and with nothing that a card gives.
    pub fn blank(
        id: TransactionId,
        time: DateTime<FixedOffset>,
        kind: Kind,
        (card, account, counter): (Serial, Account, Counter),
        terminal: TerminalId,
    ) -> Self {
        Self {
            id,
            edition: 1,
            kind,
            account,
            status: Status::InDoubt,
            card,
            terminal,
            time,
            when: time.naive_local().into(),
            amount: Amount::ZERO,
            balance: Amount::ZERO,
            counter,
            random: Random::default(),
            key_version: 0,
            algorithm: 0,
            sequence: None,
            overdraft: Limit::default(),
            proof: None,
            proof_uncertain: false,
            backing: None,
            logged: false,
            attestation: None,
            lock: None,
            gmac: None,
            holder: None,
            refund_due: false,
            decision: None,
            order: None,
            sale: None,
            by: None,
            approved_by: None,
        }
    }
}

/// A sale as the issuer has booked it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RefundedSale {
    pub id: TransactionId,
    pub card: Serial,
    pub account: Account,
    pub counter: Counter,
    /// The one whose merchant was paid.
    pub terminal: TerminalId,
    pub amount: Amount,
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
    /// What the INITIALIZE was for: 0, or 1 fen if the card refused that.
    #[serde(default, skip_serializing_if = "is_default")]
    pub amount: Amount,
}

/// What identifies a grey lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Lock {
    /// The card's offline counter before the lock.
    pub counter: Counter,
    pub terminal: TerminalId,
    pub when: When,
    /// `fuel`, unless it is `purse`.
    #[serde(default = "fuel", skip_serializing_if = "is_fuel")]
    pub account: Account,
}

fn fuel() -> Account {
    Account::Fuel
}

fn is_fuel(account: &Account) -> bool {
    *account == Account::Fuel
}

/// An operator's word on a transaction that the evidence could not settle.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Decision {
    pub by: String,
    pub reason: String,
}
