//! The MACs of purchases and of the grey lock.

use super::checker::Checker;
use crate::mistakes::Guess;
use fenpos_iso7816::Apdu;
use fenpos_keys::Role;
use fenpos_pboc::{
    Amount, Block, Mac, Random, Sequence, TerminalId, TransactionType, When, Wire,
    card::{self, Initialize, InitializeWithoutAmount, Instruction, OfflineQuote},
    formula::{self, Offline},
};

/// What an INITIALIZE asked for, and the card's answer.
pub(super) struct Begun {
    kind: TransactionType,
    amount: Amount,
    terminal: TerminalId,
    quote: OfflineQuote,
}

/// What a grey lock's session key is made from. Its unlock uses the same key.
#[derive(Clone, Copy)]
pub(super) struct LockSession {
    input: Block,
    terminal_random: Random,
}

impl Begun {
    pub(super) fn by(instruction: Instruction, apdu: &Apdu<'_>, reply: &[u8]) -> Option<Self> {
        let kind = match instruction {
            Instruction::InitializeForCash => TransactionType::CASH_WITHDRAWAL,
            Instruction::InitializeForCompound => TransactionType::COMPOUND_PURCHASE,
            Instruction::InitializeForGreyLock => TransactionType::grey_lock(apdu.p2),
            _ => TransactionType::purchase(apdu.p2),
        };
        let (amount, terminal) = if instruction == Instruction::InitializeForGreyLock {
            (
                Amount::ZERO,
                InitializeWithoutAmount::decode(apdu.data)?.terminal,
            )
        } else {
            Initialize::decode(apdu.data).map(|asked| (asked.amount, asked.terminal))?
        };
        Some(Self {
            kind,
            amount,
            terminal,
            quote: Wire::decode(reply)?,
        })
    }

    fn signed(&self, sequence: Sequence, when: When) -> Offline {
        Offline {
            kind: self.kind,
            amount: self.amount,
            terminal: self.terminal,
            sequence,
            when,
        }
    }

    fn session_input(&self, sequence: Sequence) -> Block {
        formula::offline_session_input(self.quote.random, self.quote.counter, sequence)
    }

    pub(super) fn check_debit(
        &self,
        checker: &mut Checker,
        apdu: &Apdu<'_>,
        reply: Option<&[u8]>,
    ) -> Option<()> {
        let card::Debit {
            sequence,
            when,
            mac1,
        } = Wire::decode(apdu.data)?;
        let (sale, input) = (self.signed(sequence, when), self.session_input(sequence));
        let under_session = |guess: &Guess, data: Vec<u8>| {
            guess.under_session(input, guess.cipher().session_key(input), data)
        };
        let terms = (self.quote.algorithm, sale.kind);
        checker.check(("MAC1", Role::Purchase), terms, &mac1.0, |guess| {
            under_session(guess, of_kind(guess.kind, sale).mac1_input())
        });
        let card::DebitProof { tac, mac2 } = Wire::decode(reply?)?;
        checker.check(("MAC2", Role::Purchase), terms, &mac2.0, |guess| {
            under_session(guess, Offline::mac2_input(sale.amount))
        });
        check_tac(checker, sale, self.quote.algorithm, tac);
        Some(())
    }

    pub(super) fn check_lock(
        &self,
        checker: &mut Checker,
        apdu: &Apdu<'_>,
        reply: Option<&[u8]>,
    ) -> Option<LockSession> {
        let card::GreyLock {
            sequence,
            terminal_random,
            when,
            mac1,
        } = Wire::decode(apdu.data)?;
        let (lock, input) = (self.signed(sequence, when), self.session_input(sequence));
        let session = LockSession {
            input,
            terminal_random,
        };
        session.check(checker, "MAC1", self.kind, mac1, |kind| {
            of_kind(kind, lock).lock_mac1_input()
        });
        if let Some(card::GreyProof { gtac, mac2 }) = reply.and_then(Wire::decode) {
            session.check(checker, "MAC2", self.kind, mac2, |_| {
                Offline::lock_mac2_input(self.quote.balance, self.quote.counter)
            });
            checker.check(("GTAC", Role::Tac), (0, self.kind), &gtac.0, |guess| {
                guess.tac(of_kind(guess.kind, lock).gtac_input())
            });
        }
        Some(session)
    }
}

impl LockSession {
    fn check(
        self,
        checker: &mut Checker,
        name: &'static str,
        kind: TransactionType,
        found: Mac,
        data: impl Fn(TransactionType) -> Vec<u8>,
    ) {
        checker.check((name, Role::Purchase), (0, kind), &found.0, |guess| {
            let key = formula::grey_session_key(&guess.cipher(), self.input, self.terminal_random);
            guess.under_session(self.input, key, data(guess.kind))
        });
    }
}

/// The GMAC can be checked only if the log has the lock too.
pub(super) fn check_unlock(
    checker: &mut Checker,
    lock: Option<LockSession>,
    apdu: &Apdu<'_>,
    reply: Option<&[u8]>,
) -> Option<()> {
    let card::DebitForUnlock {
        amount,
        terminal,
        sequence,
        when,
        gmac,
        ..
    } = Wire::decode(apdu.data)?;
    let kind = TransactionType::debit_for_unlock(apdu.p2);
    if let Some(lock) = lock {
        lock.check(checker, "GMAC", kind, gmac, |_| Offline::mac2_input(amount));
    }
    let sale = Offline {
        kind,
        amount,
        terminal,
        sequence,
        when,
    };
    check_tac(checker, sale, 0, Wire::decode(reply?)?);
    Some(())
}

fn check_tac(checker: &mut Checker, sale: Offline, algorithm: u8, tac: Mac) {
    checker.check(
        ("TAC", Role::Tac),
        (algorithm, sale.kind),
        &tac.0,
        |guess| guess.tac(of_kind(guess.kind, sale).tac_input()),
    );
}

/// A wrong type is one of the mistakes that a check tries.
fn of_kind(kind: TransactionType, sale: Offline) -> Offline {
    Offline { kind, ..sale }
}
