//! The issuer's rules, as functions over a card's records. Nothing here reads or writes a database.

pub(crate) mod audit;
pub(crate) mod authorisation;
pub(crate) mod calendar;
pub(crate) mod card_balance;
#[cfg(test)]
mod card_lives;
mod card_order;
pub(crate) mod card_summary;
pub(crate) mod clearing;
pub(crate) mod credits;
pub(crate) mod decisions;
pub(crate) mod filed;
pub(crate) mod ledger;
pub(crate) mod proofs;
pub(crate) mod refunds;
pub(crate) mod retirement;
pub(crate) mod review;
pub(crate) mod validity;
pub(crate) mod worksheet;
