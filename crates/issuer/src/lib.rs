//! The issuer: authorisation, clearing and the ledger.
//!
//! `rules` decides, and touches nothing. `store` keeps, and decides nothing. `Books` reads what a
//! rule needs, runs it, and writes what it changed, in one database transaction.

mod books;
mod caller;
mod embedded;
mod error;
mod instruction;
mod operator;
mod reports;
mod rules;
mod store;
mod upload;

pub use books::Books;
pub use caller::Caller;
pub use embedded::Embedded;
pub use error::{BooksError, StoreError};
pub use instruction::{Instruction, Table};
pub use rules::filed::List;
pub use store::pool::Store;
