//! A PBOC user card after the SmartCOS 4.0 manual, reached by APDU alone. Section numbers in
//! comments are that manual's; `docs/commands.md` has the rulings. `fmcos` is a second operating system,
//! with its own files and keys around the same transactions.

mod card;
mod create;
mod dispatch;
mod files;
mod fmcos;
mod grey;
mod key_loading;
mod ledger;
mod maintenance;
mod mask;
mod offline;
mod online;
mod pin;
mod resident;
mod sam;
mod security;
mod wallet;

pub use card::Card;
pub use fmcos::Fm1208;
pub use ledger::{Ledger, Wallet};
pub use mask::{Dialect, Mask};
