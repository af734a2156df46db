//! What an issuer answers about a record.

use crate::{
    record::Lock,
    transaction::{Backing, TransactionId},
};
use fenpos_pboc::{Amount, Mac, Sequence, named_enum};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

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
