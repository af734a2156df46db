//! Reading a command that moves money, together with the INITIALIZE before it.

use crate::verdict::Description;
use fenpos_iso7816::Apdu;
use fenpos_pboc::{
    Amount, Counter, Mac, Sequence, TerminalId, TransactionType, When, Wire,
    card::{self, Initialize, Instruction},
};

/// What a log shows of a transaction. A log may begin anywhere, so any of it may be missing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Attempt {
    pub(crate) kind: Option<TransactionType>,
    pub(crate) known: Description,
    pub(crate) sequence: Option<Sequence>,
}

/// What an INITIALIZE began, and the command that ends it. `reply` is empty unless it succeeded.
pub(crate) fn begun_by(
    instruction: Instruction,
    apdu: &Apdu<'_>,
    reply: &[u8],
) -> Option<(Attempt, Instruction)> {
    use {Instruction as I, TransactionType as T};
    let (kind, ending) = match instruction {
        I::InitializeForPurchase => (T::purchase(apdu.p2), I::DebitForPurchase),
        I::InitializeForCash => (T::CASH_WITHDRAWAL, I::DebitForPurchase),
        I::InitializeForCompound => (T::COMPOUND_PURCHASE, I::DebitForPurchase),
        I::InitializeForLoad => (T::load(apdu.p2), I::CreditForLoad),
        I::InitializeForUnload => (T::UNLOAD, I::DebitForUnload),
        I::InitializeForUpdate => (T::OVERDRAFT_UPDATE, I::UpdateOverdrawLimit),
        I::InitializeForGreyLock => (T::grey_lock(apdu.p2), I::GreyLock),
        I::InitializeForGreyUnlock => (T::online_unlock(apdu.p2), I::GreyUnlock),
        _ => return None,
    };
    // Every quote starts with the balance and the counter, but this one has the offline one between.
    let place = if kind.is_online_unlock() { 6 } else { 4 };
    let is_whole = instruction.declaration().le.map(usize::from) == Some(reply.len());
    let counter = reply.get(place..).filter(|_| is_whole);
    let known = Description {
        counter: counter.and_then(|mut rest| Counter::take(&mut rest)),
        amount: Initialize::decode(apdu.data).map(|data| data.amount),
        terminal: apdu.data.last_chunk().copied().map(TerminalId),
        when: None,
    };
    let attempt = Attempt {
        kind: Some(kind),
        known,
        sequence: None,
    };
    Some((attempt, ending))
}

impl Attempt {
    /// Adds what the command that moves money says. `None` if this is no such command.
    pub(crate) fn ended_by(mut self, instruction: Instruction, apdu: &Apdu<'_>) -> Option<Self> {
        let data = apdu.data;
        let (when, amount): (When, Option<Amount>) = match instruction {
            Instruction::DebitForPurchase => {
                let debit = card::Debit::decode(data)?;
                self.sequence = Some(debit.sequence);
                (debit.when, None)
            }
            Instruction::GreyLock => {
                let lock = card::GreyLock::decode(data)?;
                self.sequence = Some(lock.sequence);
                (lock.when, None)
            }
            Instruction::DebitForUnlock => {
                let debit = card::DebitForUnlock::decode(data)?;
                self.kind = Some(TransactionType::debit_for_unlock(apdu.p2));
                self.sequence = Some(debit.sequence);
                self.known.terminal = Some(debit.terminal);
                // The command carries n+1.
                self.known.counter = debit.counter.0.checked_sub(1).map(Counter);
                (debit.when, Some(debit.amount))
            }
            Instruction::CreditForLoad | Instruction::DebitForUnload => {
                (card::HostApproval::decode(data)?.when, None)
            }
            Instruction::UpdateOverdrawLimit => {
                let update = card::NewLimit::decode(data)?;
                (update.when, Some(update.limit.amount()))
            }
            Instruction::GreyUnlock => {
                let unlock = card::GreyUnlock::decode(data)?;
                (unlock.when, Some(unlock.amount))
            }
            _ => return None,
        };
        self.known.when = Some(when);
        self.known.amount = amount.or(self.known.amount);
        Some(self)
    }
}

/// The TAC, GTAC or MAC3 that starts a whole reply to a command that moves money.
pub(crate) fn proof_in(instruction: Instruction, mut reply: &[u8]) -> Option<Mac> {
    let is_whole = instruction.declaration().le.map(usize::from) == Some(reply.len());
    Mac::take(&mut reply).filter(|_| is_whole)
}
