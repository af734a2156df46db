//! What an application keeps without power, besides its files and keys.

use fenpos_cos::Secret;
use fenpos_pboc::{Amount, Counter, Limit, Mac, TransactionType, card::LockProof, layout};
use serde::{Deserialize, Serialize};

layout! {
    #[derive(Copy, Default, Serialize, Deserialize)]
    pub struct Wallet { balance: Amount, online: Counter, offline: Counter, overdraft: Limit }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub purse: Wallet,
    /// The deposit or, in a fuel application, the fuel balance.
    pub deposit: Wallet,
    /// The last lock or unlock.
    pub lock: Option<LockProof>,
    /// An earlier debit whose TAC is still unread. It is shown in place of `lock` (6.41).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) unread_debit: Option<LockProof>,
    /// The lock's session key, which lasts without power.
    pub(crate) lock_key: Secret,
    pub(crate) proof: Option<Proof>,
    pub(crate) unlock_failures: u8,
    pub(crate) pin_unblock_failures: u8,
    pub(crate) pin_reload_failures: u8,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Proof {
    pub(crate) kind: TransactionType,
    /// Before the increment.
    pub(crate) counter: Counter,
    pub(crate) mac: Mac,
    pub(crate) tac: Mac,
}

impl Ledger {
    pub(crate) fn wallet(&self, p2: u8) -> Wallet {
        if p2 == 2 { self.purse } else { self.deposit }
    }

    pub(crate) fn wallet_mut(&mut self, p2: u8) -> &mut Wallet {
        if p2 == 2 {
            &mut self.purse
        } else {
            &mut self.deposit
        }
    }

    pub fn is_locked(&self) -> bool {
        self.lock.as_ref().is_some_and(LockProof::is_locked)
    }
}
