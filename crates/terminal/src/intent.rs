//! What goes on disk before a command that moves money.

use fenpos_messages::Lock;
use fenpos_pboc::{
    Amount, Block, Bytes, Counter, Limit, Random, Sequence, Serial, TerminalId, TransactionType,
    When, psam::SamInit, scheme::Scheme,
};

/// All that is needed to find out later what the command did.
#[derive(Clone, Debug, PartialEq)]
pub struct Intent {
    pub card: Serial,
    pub terminal: TerminalId,
    pub scheme: String,
    pub application: Bytes,
    pub issuer: Block,
    pub kind: TransactionType,
    /// `n`: the card's counter before the transaction.
    pub counter: Counter,
    /// As the card reported it, which is what its MACs cover.
    pub balance: Amount,
    /// The same, less whatever its scheme adds that the holder cannot spend.
    pub spendable: Amount,
    pub overdraft: Limit,
    pub random: Random,
    pub key_index: u8,
    pub key_version: u8,
    pub algorithm: u8,
    /// `t`: the PSAM's sequence number. Online transactions have none.
    pub sequence: Option<Sequence>,
    pub when: When,
}

impl Intent {
    /// Whether the issuer makes its MAC2.
    pub(crate) fn is_online(&self) -> bool {
        self.is_proved_by_mac3()
            || [
                TransactionType::DEPOSIT_LOAD,
                TransactionType::PURSE_LOAD,
                TransactionType::OVERDRAFT_UPDATE,
            ]
            .contains(&self.kind)
    }

    pub(crate) fn is_proved_by_mac3(&self) -> bool {
        self.kind == TransactionType::UNLOAD || self.kind.is_online_unlock()
    }

    /// The lock that a GREY LOCK with this intent makes.
    pub(crate) fn lock(&self) -> Lock {
        Lock {
            counter: self.counter,
            terminal: self.terminal,
            when: self.when,
            account: self.kind.locked_account(),
        }
    }

    /// What the PSAM needs for MAC1. For a lock, `amount` is the card's balance.
    pub(crate) fn for_psam(&self, scheme: &Scheme, amount: Amount) -> SamInit {
        SamInit {
            random: self.random,
            counter: self.counter,
            amount,
            kind: self.kind,
            when: self.when,
            key_version: self.key_version,
            algorithm: self.algorithm,
            factor: scheme.factors(self.issuer, self.card),
        }
    }
}
