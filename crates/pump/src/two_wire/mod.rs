//! Two-wire, the protocol of Gilbarco's dispensers.

mod block;
mod driver;
mod word;

pub use block::{Block, GradeTotals, NozzleStatus, running_amount, running_digits};
pub(crate) use driver::TwoWire;
pub use word::{address_of, command, pump_of, status};
