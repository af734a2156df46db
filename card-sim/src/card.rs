//! The card, and what it holds in RAM. Each other file adds the commands of one part of the manual.

use crate::{ledger::Ledger, mask::Mask};
use fenpos_cos::{Kernel, Write};
use fenpos_pboc::{Amount, Key, Random, TerminalId, TransactionType, fmcos::Cos, formula::Online};

pub struct Card {
    /// Whose rules of access its transactions follow.
    pub(crate) cos: Cos,
    pub(crate) mask: Mask,
    pub(crate) kernel: Kernel<Ledger>,
    pub(crate) security: Security,
    /// The transaction that an INITIALIZE has begun.
    pub(crate) pending: Option<Pending>,
    /// What GENERATE KEY made.
    pub(crate) generated_key: Option<Key>,
}

/// What has been proved to the card since it was reset (chapter 3).
#[derive(Clone, Copy, Default)]
pub(crate) struct Security {
    pub(crate) master_file: u8,
    pub(crate) application: u8,
    /// Set by the MF's global keys, and ORed into every directory's state.
    pub(crate) global: u8,
    pub(crate) pin_verified: bool,
    pub(crate) global_pin_verified: bool,
    /// FMCOS: the directory was empty when it was entered, so no right binds until it is left.
    pub(crate) is_free: bool,
}

impl Security {
    pub(crate) fn enter_directory(&mut self) {
        (self.application, self.pin_verified) = (0, false);
    }

    pub(crate) fn state(self, directory: usize) -> u8 {
        self.global
            | if directory == 0 {
                self.master_file
            } else {
                self.application
            }
    }

    /// The MF's state in the high half and the current directory's in the low.
    pub(crate) fn register(self, directory: usize) -> u8 {
        self.state(0) << 4 | self.state(directory)
    }

    pub(crate) fn forget_pin(&mut self) {
        (self.pin_verified, self.global_pin_verified) = (false, false);
    }
}

/// What an INITIALIZE leaves in RAM.
pub(crate) struct Pending {
    pub(crate) p2: u8,
    pub(crate) key_id: u8,
    pub(crate) random: Random,
    pub(crate) step: Step,
}

pub(crate) enum Step {
    Debit {
        kind: TransactionType,
        amount: Amount,
        terminal: TerminalId,
        records: Vec<Write<Ledger>>,
    },
    Online(Online),
    Lock(TerminalId),
}
