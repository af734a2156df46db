//! The issuer: authorisation, clearing and the ledger. The same `Books` run inside a terminal's
//! process and behind the HTTP host, on SQLite or PostgreSQL.

mod authorise;
pub mod bench;
mod books;
mod clearing;
mod client;
mod desk;
pub mod host;
mod ledger;
mod operator;
mod proofs;
mod reports;
mod review;
mod store;

pub use books::{Books, BooksError, Caller, Embedded};
pub use client::{Client, Credential};
pub use operator::{Instruction, Table};
pub use store::{Store, StoreError};
