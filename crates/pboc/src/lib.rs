//! The PBOC electronic purse: its values, its MAC formulas, and each command's bytes.

pub mod card;
mod command;
mod crypto;
mod describe;
pub mod files;
pub mod fmcos;
pub mod formula;
pub mod psam;
pub mod scheme;
mod secret;
pub mod secure;
mod values;
mod wire;

pub use command::{Command, Declaration};
pub use crypto::{Algorithm, Cipher};
pub use describe::{Description, conceal, describe, is_secret};
pub use secret::{Key, Pin, random_bytes};
pub use values::{
    Account, Amount, Block, Bytes, Counter, Limit, Mac, Random, Sequence, Serial, TerminalId,
    TransactionType, When,
};
pub use wire::{Fields, Wire};

#[doc(hidden)]
pub mod macro_support {
    pub use {fenpos_input as input, hex, serde, utoipa};
}
