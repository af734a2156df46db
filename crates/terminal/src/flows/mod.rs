//! One file for each kind of transaction, with its recovery beside it.
//!
//! A flow is a function that names what it may touch. It talks to the cards, takes the transitions
//! in `state` that their replies call for, and has each state journalled. Flows do not call each
//! other. An error before the intent is journalled declines the sale; after it, only the journal
//! can fail.

pub(crate) mod cash_refund;
pub(crate) mod fuel;
pub(crate) mod online;
pub(crate) mod purchase;
pub(crate) mod unlock;
