//! A POS terminal payment engine for PBOC stored-value cards.
//!
//! What this crate exports is the supported interface. The `fenpos-…` crates under it are internal.
//!
//! ```
//! use fenpos::{Account, Sale, Station, Status};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let home = tempfile::tempdir()?;
//! let mut station = Station::init(home.path())?;
//! station.set_pin("123456")?;
//! station.run(&Sale::load("100".parse()?, Account::Purse))?;
//! let paid = station.run(&Sale::purchase("12.50".parse()?, Account::Purse).order("A-17"))?;
//! assert_eq!((paid.status, paid.balance_fen), (Status::Approved, Some(8750)));
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

mod bench;
mod books;
mod cli;
mod clock;
mod error;
mod home;
mod readers;
mod receipt;
mod sale;
mod service;
mod settings;
mod setup;
mod station;
mod view;

#[doc(hidden)]
pub use cli::run as run_command_line;
pub use error::Error;
pub use fenpos_pboc::{Account, Amount};
pub use fenpos_terminal::{Kind, Reason, Status};
pub use sale::Sale;
pub use station::{Options, Station};
pub use view::{FuelSale, LogEntry, Settlement, Transaction};
