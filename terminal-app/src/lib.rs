//! A POS terminal payment engine for PBOC stored-value cards.
//!
//! What this crate exports is the supported interface. The `fenpos-…` crates under it are internal.
//! With `default-features = false` it builds no command line, HTTP server or PostgreSQL client.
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

#[cfg(feature = "cli")]
mod cli;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run as run_command_line;
pub use fenpos_messages::{Kind, Reason, Status};
pub use fenpos_pboc::{Account, Amount};
pub use fenpos_station::{
    CardAccount, Error, FuelSale, LogEntry, Options, Sale, Settlement, Station, Transaction,
};
