//! The bodies of the host's requests and replies.

use fenpos_messages::{GreyRecord, Lock, Receipt, Record, WaitingCredit};
use fenpos_pboc::{Block, Mac, Serial};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

pub(crate) const MOST_RECORDS: usize = 1000;

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct AuthorisationRequest {
    pub(crate) record: Record,
    pub(crate) mac1: Mac,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Authorisation {
    pub(crate) mac2: Mac,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Upload {
    /// At most 1000.
    #[schema(value_type = Vec<Record>)]
    pub(crate) records: Vec<Box<RawValue>>,
    /// The terminal holds nothing older that it has yet to send.
    #[serde(default)]
    pub(crate) drained: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Receipts {
    pub(crate) receipts: Vec<Receipt>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct GreyQuery {
    pub(crate) card: Serial,
    pub(crate) lock: Lock,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct GreyAnswer {
    pub(crate) record: Option<GreyRecord>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct DenyQuery {
    /// The version that the terminal has.
    #[serde(default)]
    pub(crate) after: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Challenge {
    pub(crate) card: Serial,
    pub(crate) challenge: Block,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Cryptogram {
    pub(crate) cryptogram: Block,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct CardQuery {
    pub(crate) card: Serial,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Credits {
    /// Oldest first. A collection is of the first so many of one account.
    pub(crate) credits: Vec<WaitingCredit>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Done {}
