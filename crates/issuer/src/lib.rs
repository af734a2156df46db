//! The issuer: authorisation, clearing and the ledger.
//!
//! `rules` decides, and touches nothing. `store` keeps, and decides nothing. `Books` reads what a
//! rule needs, runs it, and writes what it changed, in one database transaction.

mod accounts;
mod audit;
mod books;
mod caller;
mod consequences;
mod credits;
mod days;
mod embedded;
mod error;
mod instruction;
mod list_effects;
mod lists;
mod operator;
mod overview;
mod paging;
mod parallel;
mod progress;
mod refunds;
mod reports;
mod rules;
mod store;
mod upload;

pub use audit::Audit;
pub use books::Books;
pub use caller::Caller;
pub use embedded::Embedded;
pub use error::{BooksError, StoreError};
pub use instruction::{CardHolder, Denial, Grouping, Instruction, NewCredit, Table};
pub use lists::{ListKind, ReadList, read_denials};
pub use paging::{Page, pages, whole};
pub use progress::Progress;
pub use rules::{
    calendar::{CutOff, Zone},
    filed::List,
};
pub use store::pool::Store;
