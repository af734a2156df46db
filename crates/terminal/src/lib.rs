//! The payment state machine. It reaches cards, the journal, the issuer and the clock through
//! traits and does no I/O of its own, so the same code runs on hardware and in the simulation.
//! `docs/recovery.md` describes its states and its evidence.

mod card;
mod diagnosis;
mod fuel;
mod job;
mod online;
mod ports;
mod psam;
mod purchase;
mod reason;
mod record;
mod recovery;
mod request;
mod sale;
mod settle;
mod terminal;
mod transaction;
mod unlock;
mod verdict;

pub use diagnosis::{Diagnosis, Finding, diagnose};
pub use ports::{
    Attendant, Clock, DenyChanges, Event, Issuer, IssuerError, Journal, JournalError, Prompt,
    Standing, Unattended, Wear,
};
pub use reason::{Reason, Refusal};
pub use record::{Attestation, Disposition, GreyRecord, Receipt, Record, Verification};
pub use request::{CachedRecord, Operation, Request};
pub use settle::{
    Settlement, apply_receipt, count_pending, mark_interrupted, refresh_deny_list, resolve, settle,
};
pub use terminal::{Error, Limits, Outcome, Policy, PsamState, Terminal};
pub use transaction::{
    Backing, Decision, Delivery, Fuel, Intent, Kind, Lock, Stage, Status, Transaction,
    TransactionId,
};
pub use verdict::{Evidence, LogFinding, Rule};
