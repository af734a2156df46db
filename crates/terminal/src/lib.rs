//! The payment state machine. It reaches cards, the journal, the issuer and the clock through
//! traits and does no I/O of its own, so the same code runs on hardware and in the simulation.
//!
//! Start with `state`, which has every state and every transition. A purchase goes from `sale`
//! through `flows::purchase` to `recorder`. `docs/architecture.md` maps the rest.

mod attendant;
mod card;
mod card_reader;
mod credits;
mod diagnosis;
mod error;
mod evidence;
mod examination;
mod flows;
mod intent;
mod journal;
mod lane;
mod last_try;
mod orders;
mod pin;
mod policy;
mod psam;
mod pump_lane;
mod pump_record;
mod recorder;
mod recovery;
mod refunds;
mod refusal;
mod request;
mod restore;
mod retap;
mod returns;
mod sale;
mod settle;
pub mod state;
mod terminal;
mod transaction;
mod tries;
mod unlocking;
mod verdict;

pub use attendant::{Attendant, Prompt, Staff, Unattended};
pub use diagnosis::{Diagnosis, Finding, diagnose};
pub use error::{Error, JournalError};
pub use evidence::{Evidence, LogFinding, Proof, ProofFinding, ProofSource, PsamCheck};
pub use intent::Intent;
pub use journal::{Event, IssuerLink, Journal, ReaderUse, Restoration, Write};
pub use orders::standing_attempt;
pub use policy::{Limits, Policy, TapCollection};
pub use pump_lane::{FinalTotal, PumpLane, PumpSetup};
pub use pump_record::{PumpRecord, PumpSale, UnpaidCause, UnpaidFuel};
pub use refusal::Refusal;
pub use request::{CachedRecord, Operation, Request};
pub use restore::catch_up;
pub use settle::{
    Settlement, apply_receipt, count_pending, has_running_sale, mark_interrupted, progress_report,
    refresh_deny_list, resolve, settle,
};
pub use terminal::{Outcome, PsamState, Terminal};
pub use transaction::{Origin, RefundOf, Terms, Transaction};
pub use tries::Mac2Tries;
pub use verdict::{Approval, Pending, Rule, Suspicion, Voidance};
