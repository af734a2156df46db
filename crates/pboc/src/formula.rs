//! What each session key, MAC and TAC covers. Cards, PSAMs, the issuer and the trace decoder all
//! use these, and tests compare them with published bytes.

use crate::{
    Amount, Block, Cipher, Counter, Key, Limit, Random, Sequence, TerminalId, TransactionType,
    When, Wire, concatenate,
};

pub fn offline_session_input(random: Random, counter: Counter, sequence: Sequence) -> Block {
    random.followed_by((u32::from(counter.0) << 16 | sequence.0 & 0xFFFF).to_be_bytes())
}

pub fn online_session_input(random: Random, counter: Counter) -> Block {
    random.followed_by((u32::from(counter.0) << 16 | 0x8000).to_be_bytes())
}

/// The session key that `card_key` gives for `input`, ready for use.
pub fn session(card_key: &Cipher, input: Block) -> Cipher {
    Cipher::new(card_key.algorithm(), &card_key.session_key(input))
}

/// A grey lock's key: the terminal's random number under a purchase's session key.
pub fn grey_session_key(card_key: &Cipher, input: Block, terminal_random: Random) -> Key {
    session(card_key, input).session_key(terminal_random.followed_by([0x80, 0, 0, 0]))
}

/// A purchase, cash withdrawal, grey lock or debit for unlock.
#[derive(Clone, Copy, Debug)]
pub struct Offline {
    pub kind: TransactionType,
    pub amount: Amount,
    pub terminal: TerminalId,
    pub sequence: Sequence,
    pub when: When,
}

impl Offline {
    pub fn mac1_input(&self) -> Vec<u8> {
        concatenate!(self.amount, self.kind, self.terminal, self.when)
    }

    /// Also the input of a GMAC.
    pub fn mac2_input(amount: Amount) -> Vec<u8> {
        amount.encode()
    }

    pub fn tac_input(&self) -> Vec<u8> {
        concatenate!(
            self.amount,
            self.kind,
            self.terminal,
            self.sequence,
            self.when
        )
    }

    pub fn lock_mac1_input(&self) -> Vec<u8> {
        concatenate!(self.kind, self.terminal, self.when)
    }

    pub fn lock_mac2_input(balance: Amount, counter: Counter) -> Vec<u8> {
        concatenate!(balance, counter)
    }

    pub fn gtac_input(&self) -> Vec<u8> {
        concatenate!(self.kind, self.terminal, self.sequence, self.when)
    }
}

/// What an online transaction does to the balance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Load(Amount),
    Unload(Amount),
    Overdraft {
        old: Limit,
        new: Limit,
    },
    Unlock {
        amount: Amount,
        offline_counter: Counter,
    },
}

/// A load, unload, overdraft update or online unlock.
#[derive(Clone, Copy, Debug)]
pub struct Online {
    pub kind: TransactionType,
    pub change: Change,
    /// Before the transaction.
    pub balance: Amount,
    pub counter: Counter,
    pub terminal: TerminalId,
}

impl Online {
    /// `None` if the card cannot hold the result.
    pub fn new_balance(&self) -> Option<Amount> {
        match self.change {
            Change::Load(amount) => self.balance.checked_add(amount),
            Change::Unload(amount) | Change::Unlock { amount, .. } => {
                self.balance.checked_sub(amount)
            }
            Change::Overdraft { old, new } => old.rebalance(self.balance, new),
        }
    }

    pub fn mac1_input(&self) -> Vec<u8> {
        let Self {
            kind,
            balance,
            terminal,
            ..
        } = *self;
        match self.change {
            Change::Load(amount) | Change::Unload(amount) => {
                concatenate!(balance, amount, kind, terminal)
            }
            Change::Overdraft { old, .. } => concatenate!(balance, old, kind, terminal),
            Change::Unlock {
                offline_counter, ..
            } => concatenate!(balance, offline_counter, kind, terminal),
        }
    }

    pub fn mac2_input(&self, when: When) -> Vec<u8> {
        match self.change {
            Change::Load(amount) | Change::Unload(amount) | Change::Unlock { amount, .. } => {
                concatenate!(amount, self.kind, self.terminal, when)
            }
            Change::Overdraft { new, .. } => concatenate!(new, self.kind, self.terminal, when),
        }
    }

    /// The input of the TAC or of MAC3.
    pub fn proof_input(&self, when: When) -> Option<Vec<u8>> {
        Some(
            [
                concatenate!(self.new_balance()?, self.counter),
                self.mac2_input(when),
            ]
            .concat(),
        )
    }

    /// Whether its proof is MAC3, under the session key, and not a TAC.
    pub fn is_proved_by_mac3(&self) -> bool {
        matches!(self.change, Change::Unload(_) | Change::Unlock { .. })
    }
}
