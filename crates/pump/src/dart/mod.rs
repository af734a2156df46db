//! Dart, the protocol of Wayne's dispensers and of many others.

mod driver;
mod frame;
mod transaction;

pub(crate) use driver::Dart;
pub use frame::{Control, Deframer, FIRST_ADDRESS, Frame, next_number};
pub use transaction::{FromPump, ToPump, command, status};
