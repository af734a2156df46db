//! ISO/IEC 7816: APDUs, status words, the answer to reset and BER-TLV. Knows nothing of money.

mod apdu;
mod atr;
mod chip;
mod status;
pub mod tlv;

pub use apdu::{Apdu, Response};
pub use atr::{Atr, AtrError, Protocol};
pub use chip::Chip;
pub use status::Status;
