//! NXP's PN532 on a serial line: its frames, a reader that uses one, and a simulated one.

mod chip;
mod frame;
mod host;
mod message;

pub use chip::SimulatedPn532;
pub use frame::{Broken, Deframer, Frame};
pub use host::Pn532;
pub use message::{
    DATA_EXCHANGE, ERROR_BITS, FROM_CHIP, MORE_FOLLOWS, TO_CHIP, Target, command_name, takes_status,
};
