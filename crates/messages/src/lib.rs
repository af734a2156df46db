//! What a terminal and its issuer say to each other, and the words that both use. Neither side
//! depends on the other; both depend on this.

mod clock;
mod issuer;
mod problem;
mod reason;
mod receipt;
mod record;
mod token;
mod transaction;

pub use clock::Clock;
pub use issuer::{
    DenyChanges, Issuer, IssuerError, OrderPage, OrderQuery, Refundable, SaleQuery, SpentOrder,
    TerminalReport, WaitingCredit,
};
pub use problem::Problem;
pub use reason::Reason;
pub use receipt::{Disposition, GreyRecord, Receipt, Verification};
pub use record::{Attestation, Decision, Lock, Record, RefundedSale, is_default};
pub use token::{new_token, sha256_hex};
pub use transaction::{Backing, Kind, Status, TransactionId};
