//! DEBIT FOR UNLOCK, with this terminal's GMAC or another's.

use crate::{
    card::{Card, Quote},
    error::{JournalError, Stop},
    examination::read_lock_proof,
    psam::CardKey,
    recorder::{Journalled, Recorder, Reply},
    refusal::Refusal,
    state::{Debt, Gmac, State},
    transaction::{Draft, Transaction},
    verdict,
};
use fenpos_iso7816::Status as StatusWord;
use fenpos_messages::{GreyRecord, Issuer, Reason};
use fenpos_pboc::{
    Amount, Limit, Mac, Random, TerminalId, TransactionType,
    card::{self, DebitForUnlock, LockProof},
};
use fenpos_reader::CardError;

const GMAC_ON_DISK: &str = "the GMAC is on disk";

/// The command is the same wherever it is sent from, so its TAC is too. `None` without a GMAC.
pub(crate) fn command_for(debt: &Debt) -> Option<DebitForUnlock> {
    let Gmac::Kept { gmac, .. } = debt.gmac else {
        return None;
    };
    Some(DebitForUnlock {
        amount: debt.amount,
        counter: debt.lock.counter.next()?,
        terminal: debt.lock.terminal,
        sequence: debt.intent.sequence?,
        when: debt.lock.when,
        gmac,
    })
}

/// Ends a lock of this journal. Only a card that has not left since its lock has proved its key.
pub(crate) fn debit(
    card: &mut Card<'_>,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    mut sale: Transaction,
    debt: Debt,
    key: CardKey,
) -> Result<Transaction, Stop> {
    let journalled =
        journal.record_intent(&mut sale, State::Unlocking(debt.clone()), GMAC_ON_DISK)?;
    send(journalled, card, journal, issuer, sale, debt, key)
}

/// Ends a lock from the issuer's record of it. `proof` is what the locked card shows.
pub(crate) fn take_over(
    card: &mut Card<'_>,
    terminal: TerminalId,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    draft: Draft,
    (record, gmac): (&GreyRecord, Mac),
    proof: &LockProof,
) -> Result<Transaction, Stop> {
    let quote = Quote {
        balance: proof.balance,
        counter: record.lock.counter,
        overdraft: Limit::default(),
        key_version: record.key_version,
        algorithm: record.algorithm,
        random: Random::default(),
    };
    let mut intent = card.intent(
        TransactionType::debit_for_unlock(record.lock.account.p2()),
        terminal,
        0,
        quote,
        draft.time,
    )?;
    (intent.sequence, intent.when) = (record.sequence, record.lock.when);
    card.confirm_not_cancelled()?;

    let debt = Debt::taken_over(intent, record.lock, record.amount, gmac);
    let (unlock, journalled) =
        journal.begin_with_intent(draft, State::Unlocking(debt.clone()), GMAC_ON_DISK)?;
    send(
        journalled,
        card,
        journal,
        issuer,
        unlock,
        debt,
        CardKey::Unproved,
    )
}

fn send(
    journalled: Journalled,
    card: &mut Card<'_>,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    mut transaction: Transaction,
    debt: Debt,
    key: CardKey,
) -> Result<Transaction, Stop> {
    let reply = command_for(&debt).map(|command| {
        journalled.send(
            card.port,
            card::DEBIT_FOR_UNLOCK.p2(debt.lock.account.p2()),
            &command,
        )
    });
    let result = match reply {
        None => debt.left_owing(Reason::CardLocked.into()),
        Some(Reply::Whole(reply)) => {
            if key == CardKey::Unproved && is_false_tac(journal, issuer, &transaction, reply.tac)? {
                debt.left_owing(Reason::CardMacWrong.into())
            } else {
                debt.debited(reply.tac)
            }
        }
        Some(Reply::Refused(error)) => {
            after_refusal(card, journal, issuer, &transaction, debt, error)?
        }
        Some(Reply::Torn(error)) => debt.left_owing(Refusal::of_tear(error)),
    };
    let note = "the result of the unlock is on disk";
    match key {
        CardKey::Proved => transaction = journal.record_result(transaction, result, note)?,
        // It is being recovered, and whoever asked for it may not be there to be told.
        CardKey::Unproved => journal.record(&mut transaction, result, note)?,
    }
    if transaction.is_settled() {
        clear_tac_unread(card);
    }
    Ok(transaction)
}

/// The lock proof is believed over the status word.
fn after_refusal(
    card: &mut Card<'_>,
    journal: &Recorder<'_>,
    issuer: &dyn Issuer,
    transaction: &Transaction,
    mut debt: Debt,
    error: CardError,
) -> Result<State, JournalError> {
    let proof = read_lock_proof(card);
    if let Ok(proof) = &proof
        && verdict::was_debited(debt.lock, debt.amount, proof)
    {
        let state = debt.examined(proof.clone(), None);
        return unless_tac_is_false(journal, issuer, transaction, state);
    }
    // Three wrong GMACs would block the card, so this one is not offered again.
    if error.status() == Some(StatusWord::MAC_INVALID) {
        debt.gmac = Gmac::Lost;
    }
    Ok(debt.left_owing(
        proof
            .err()
            .filter(Refusal::is_transient)
            .unwrap_or(error.into()),
    ))
}

/// Failing to clear the flag changes nothing, because it is cleared again before the next lock.
fn clear_tac_unread(card: &mut Card<'_>) {
    card.port.send(card::CLEAR_TAC_UNREAD, &()).ok();
}

/// The card's last lock or unlock. An unread TAC would be shown in place of any later one
/// (SmartCOS 6.41), so its flag is cleared first.
pub(crate) fn read_latest_proof(card: &mut Card<'_>) -> Result<LockProof, Refusal> {
    let proof = read_lock_proof(card)?;
    if proof.has_unread_tac() {
        look_behind_unread_tac(card)
    } else {
        Ok(proof)
    }
}

fn look_behind_unread_tac(card: &mut Card<'_>) -> Result<LockProof, Refusal> {
    match card.port.send(card::CLEAR_TAC_UNREAD, &()) {
        // The lock proof is believed over the status word.
        Ok(()) | Err(CardError::Refused { .. }) => {}
        Err(lost) => return Err(lost.into()),
    }
    let proof = read_lock_proof(card)?;
    if proof.has_unread_tac() {
        let detail = "it does not clear its unread TAC, so it cannot show whether it is locked";
        return Err(Refusal::because(Reason::CardRefused, detail));
    }
    Ok(proof)
}

/// Another card with the same serial must not end the debt of the one that is locked. An issuer that
/// is known to be away is not waited for: it checks the TAC when the record is sent.
fn is_false_tac(
    journal: &Recorder<'_>,
    issuer: &dyn Issuer,
    transaction: &Transaction,
    tac: Mac,
) -> Result<bool, JournalError> {
    let Some(mut record) = transaction.record() else {
        return Ok(false);
    };
    if record.amount == Amount::ZERO || journal.stored.issuer_link()?.issuer_away {
        return Ok(false);
    }
    record.proof = Some(tac);
    Ok(issuer
        .verify(&record)
        .is_ok_and(|verification| verification.proof == Some(false)))
}

/// Gives the state that a lock proof led to, unless the issuer rejects its TAC.
fn unless_tac_is_false(
    journal: &Recorder<'_>,
    issuer: &dyn Issuer,
    transaction: &Transaction,
    state: State,
) -> Result<State, JournalError> {
    Ok(match (state.debt(), state.own_proof()) {
        (Some(debt), Some(tac)) if is_false_tac(journal, issuer, transaction, tac)? => {
            debt.clone().left_owing(Reason::CardMacWrong.into())
        }
        _ => state,
    })
}

// Recovery.

/// Reads the lock proof, for a torn lock or a debt, and journals what it shows. Returns the proof if
/// the card is still under that lock.
pub(crate) fn examine(
    card: &mut Card<'_>,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    transaction: &mut Transaction,
) -> Result<Option<LockProof>, Stop> {
    let mut proof = read_lock_proof(card)?;
    if let Some(lock) = transaction
        .lock()
        .filter(|lock| verdict::may_hide(*lock, &proof))
    {
        let behind = look_behind_unread_tac(card)?;
        if verdict::is_locked_by(lock, &behind) {
            proof = behind;
        }
    }
    let state = match transaction.state.clone() {
        State::LockInDoubt(doubt) => doubt.examined(proof.clone()),
        State::Owed(debt, cause) => debt.examined(proof.clone(), cause),
        _ => return Ok(None),
    };
    let state = unless_tac_is_false(journal, issuer, transaction, state)?;
    if state != transaction.state {
        journal.record(transaction, state, "the lock proof is on disk")?;
    }
    if transaction.state.own_proof().is_some() && proof.has_unread_tac() {
        clear_tac_unread(card);
    }
    let is_still_locked = transaction
        .lock()
        .is_some_and(|lock| verdict::is_locked_by(lock, &proof));
    Ok(is_still_locked.then_some(proof))
}
