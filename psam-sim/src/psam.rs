//! The PSAM, and what it holds. Each other file adds the commands of one part of the specification.

use fenpos_cos::{Kernel, Secret};
use fenpos_iso7816::Status;
use fenpos_pboc::{Amount, Block, Cipher, Counter, Mac, Sequence};
use serde::{Deserialize, Serialize};

/// What an application keeps without power, besides its files and keys.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Registers {
    pub wrong_mac2s: u8,
    pub(crate) lock: Option<Lock>,
    pub(crate) last_gmac: Option<Issued>,
}

pub struct Psam {
    pub(crate) kernel: Kernel<Registers>,
    pub(crate) ram: Ram,
}

/// Lost at a reset, and when another directory is selected.
#[derive(Default)]
pub(crate) struct Ram {
    pub(crate) authenticated: bool,
    /// The session key and the amount that MAC2 must match.
    pub(crate) purchase: Option<(Cipher, Amount)>,
    pub(crate) temporary: Option<TemporaryKey>,
    pub(crate) upper_levels: Option<UpperLevels>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Lock {
    pub(crate) key: Secret,
    pub(crate) card: Block,
    pub(crate) counter: Counter,
    pub(crate) balance: Amount,
    pub(crate) sequence: Sequence,
    pub(crate) certified: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Issued {
    /// The lock's sequence number plus one.
    pub(crate) under: Sequence,
    pub(crate) gmac: Mac,
    pub(crate) sam_tac: Mac,
}

pub(crate) struct TemporaryKey {
    pub(crate) kind: u8,
    pub(crate) cipher: Cipher,
    /// Between the parts of a MAC.
    pub(crate) chain: Option<Block>,
}

/// The last bank-level key. Nearly every card at a terminal shares it, and it never leaves RAM.
pub(crate) struct UpperLevels {
    pub(crate) key: usize,
    pub(crate) factors: Vec<Block>,
    pub(crate) cipher: Cipher,
}

impl Psam {
    pub(crate) fn registers(&self) -> Result<Registers, Status> {
        Ok(self.kernel.current()?.state.clone())
    }
}
