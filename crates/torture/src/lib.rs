//! The real engine, issuer and simulators on a fake clock, disk and network, with faults from one
//! seed, and an auditor that watches the cards' true state.

mod auditor;
mod customers;
mod disk;
mod fate;
mod forecourt;
mod fuel_audit;
mod incidents;
mod lane;
mod last_audit;
mod network;
mod office;
mod pump_line;
mod returns;
mod returns_audit;
mod run;
mod tearing;
pub mod torn_purchases;
mod true_card;
mod upkeep;
mod world;
mod wrong_rules;

#[cfg(test)]
mod diagram;
#[cfg(test)]
mod tears;

pub use run::{Report, Violation, torture};
pub use wrong_rules::WrongRule;
