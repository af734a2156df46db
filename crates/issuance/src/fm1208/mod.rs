//! Personalising a Fudan FM1208, which runs FMCOS 2.0.

mod commands;
mod purse;
mod takeover;

pub use takeover::{Personalisation, personalise, purses};
