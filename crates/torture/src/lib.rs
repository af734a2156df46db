//! The real engine, issuer and simulators on a fake clock, disk and network, with faults from one
//! seed, and an auditor that watches the cards' true state.

mod auditor;
mod disk;
mod fate;
mod network;
mod run;
mod tearing;
mod world;
mod wrong_rules;

#[cfg(test)]
mod tears;

pub use run::{Report, Violation, torture};
pub use wrong_rules::WrongRule;
