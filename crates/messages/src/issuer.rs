//! All that a terminal can ask of its issuer.

use crate::{
    reason::Reason,
    receipt::{GreyRecord, Receipt, Verification},
    record::{Lock, Record, RefundedSale},
    transaction::{Kind, Status, TransactionId},
};
use chrono::{DateTime, FixedOffset};
use fenpos_pboc::{Account, Amount, Block, Mac, Serial, TerminalId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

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
    /// The orders that a terminal has paid, or may have, for one whose journal was restored.
    fn spent_orders(&self, query: &OrderQuery) -> Result<OrderPage, IssuerError>;
    /// Finds a booked sale, and how much of it has not been given back.
    fn refundable(&self, query: &SaleQuery) -> Result<Refundable, IssuerError>;
    /// Counts a cash refund against its sale, until its record says whether it was paid.
    fn authorise_cash_refund(&self, record: &Record) -> Result<(), IssuerError>;
    /// Oldest first, which is the order in which they are collected.
    fn waiting_credits(&self, card: Serial) -> Result<Vec<WaitingCredit>, IssuerError>;
    fn report(&self, report: &TerminalReport) -> Result<(), IssuerError>;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SaleQuery {
    /// The one that asks. An order id is looked for among its merchant's sales.
    pub terminal: TerminalId,
    /// A transaction's id, or an order id.
    pub sale: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Refundable {
    pub sale: RefundedSale,
    /// Refunds that are in doubt are taken off too.
    pub left: Amount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct WaitingCredit {
    pub account: Account,
    pub amount: Amount,
}

/// How far the terminals of one journal have got. A lost card's balance is frozen until every
/// terminal has been `drained` with that card on its deny list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct TerminalReport {
    pub terminals: Vec<TerminalId>,
    /// The version that they have.
    pub deny_list: u64,
    /// How many transactions they have yet to send.
    pub backlog: u64,
    /// Since they took that version, they have sent all that they hold.
    pub drained: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IssuerError {
    /// It may or may not have had the request.
    #[error("the issuer cannot be reached: {0}")]
    Unreachable(String),
    #[error("the issuer refused: {1}")]
    Refused(Reason, String),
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct OrderQuery {
    pub terminal: TerminalId,
    /// Only what the issuer first heard of from then on.
    pub since: DateTime<FixedOffset>,
    /// The `next` of the page before.
    #[serde(default)]
    pub after: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct OrderPage {
    pub orders: Vec<SpentOrder>,
    /// Present if there may be more.
    pub next: Option<String>,
}

/// What is kept of an order whose transaction a journal does not hold: enough to refuse it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SpentOrder {
    pub order: String,
    pub id: TransactionId,
    pub kind: Kind,
    /// Approved, or still unsettled.
    pub status: Status,
    pub amount: Amount,
    pub time: DateTime<FixedOffset>,
    /// Pruning does not keep it.
    pub card: Option<Serial>,
}
