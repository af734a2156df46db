//! A station: a home folder with its settings, journal and issuer, and the readers that it names.
//!
//! What stands in the first group below is the supported library, which the package `fenpos` exports
//! again. Anything `pub` on those types is a promise. The modules are for the service and the command
//! line, and may change.

mod error;
mod lane_settings;
mod results;
mod sale;
mod station;

pub use error::Error;
pub use results::{CardAccount, FuelSale, LogEntry, Settlement, Transaction};
pub use sale::Sale;
pub use station::{Options, Station};

pub mod batch;
pub mod clock;
pub mod doctor;
pub mod explanation;
pub mod failure;
pub mod home;
pub mod issuer_access;
pub mod lane;
pub mod pump_lines;
pub mod pump_name;
pub mod pump_sale;
pub mod readers;
pub mod receipt;
pub mod settings;
pub mod setup;
pub mod staff;
pub mod warnings;
