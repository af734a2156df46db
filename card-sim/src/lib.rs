//! A PBOC user card after the SmartCOS 4.0 manual, reached by APDU alone. Section numbers in
//! comments are that manual's; `docs/commands.md` has the rulings.

mod card;
mod create;
mod dispatch;
mod files;
mod grey;
mod key_loading;
mod ledger;
mod maintenance;
mod mask;
mod offline;
mod online;
mod pin;
mod sam;
mod security;
mod wallet;

pub use card::Card;
pub use ledger::{Ledger, Wallet};
pub use mask::{Dialect, Mask};
