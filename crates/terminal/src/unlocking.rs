//! Freeing a locked card, by whichever flow can: with our own GMAC, with another terminal's,
//! or online.

use crate::{
    card::Card,
    error::{JournalError, Stop},
    flows::{fuel, online, unlock},
    lane::Lane,
    psam::CardKey,
    refusal::Refusal,
    settle,
    state::State,
    transaction::{Origin, Terms, Transaction},
    verdict::is_locked_by,
};
use fenpos_messages::{GreyRecord, Kind, Lock, Reason, Record, Status};
use fenpos_pboc::{Counter, Serial, card::LockProof};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    /// With the GMAC if the issuer has it, and otherwise online.
    Any,
    Online,
}

fn locked(proof: &LockProof) -> String {
    let when = proof
        .when
        .to_time()
        .map_or_else(|| proof.when.to_string(), |time| time.to_string());
    format!("locked by terminal {} at {when}", proof.terminal)
}

fn card_locked(proof: &LockProof) -> Stop {
    Refusal::because(Reason::CardLocked, locked(proof)).into()
}

/// The card must be presented again before anything else is asked of it.
fn stop_if_torn(transaction: &Transaction) -> Result<(), Stop> {
    match transaction.refusal() {
        Some(refusal) if !transaction.is_settled() && refusal.is_transient() => Err(refusal.into()),
        _ => Ok(()),
    }
}

pub(crate) fn obtain_gmac(lane: &mut Lane<'_>, sale: &mut Transaction) -> Result<(), JournalError> {
    match sale
        .state
        .intent()
        .and_then(|intent| lane.policy.scheme(&intent.scheme))
    {
        Some(scheme) => fuel::obtain_gmac(lane.psam, &mut lane.journal, &scheme, sale),
        None => Ok(()),
    }
}

/// Examines an unsettled fuel sale of this journal, and unlocks its card if that is still locked.
pub(crate) fn settle_own_lock(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    mut sale: Transaction,
) -> Result<(), Stop> {
    if !matches!(sale.state, State::LockInDoubt(_) | State::Owed(..)) {
        return Ok(());
    }
    if !card.try_pin()? {
        let refusal = card
            .pin
            .refusal()
            .cloned()
            .unwrap_or(Reason::PinRequired.into());
        return hold_up(
            lane,
            &mut sale,
            refusal,
            "the card's PIN could not be verified",
        );
    }
    let Some(proof) = unlock::examine(card, &mut lane.journal, lane.issuer, &mut sale)? else {
        if sale.reason() == Some(Reason::NoEvidence) {
            settle::send_now(&lane.journal, lane.issuer, &[&sale])?;
        }
        return Ok(());
    };
    obtain_gmac(lane, &mut sale)?;
    let State::Owed(debt, _) = sale.state.clone() else {
        return Ok(());
    };
    if unlock::command_for(&debt).is_some() {
        let sale = unlock::debit(
            card,
            &mut lane.journal,
            lane.issuer,
            sale,
            debt,
            CardKey::Unproved,
        )?;
        return stop_if_torn(&sale);
    }

    // The issuer unlocks a card only for an amount that it has been told.
    settle::send_now(&lane.journal, lane.issuer, &[&sale])?;
    let mut sale = lane.journal.reload(sale.id)?;
    match unlock_from_issuers_record(card, lane, &proof, Method::Online) {
        Ok(unlock) => {
            settle::send_now(&lane.journal, lane.issuer, &[&unlock, &sale])?;
            lane.journal.note_examined(&unlock);
            stop_if_torn(&unlock)
        }
        Err(Stop::Refused(refusal)) if !refusal.is_transient() => hold_up(
            lane,
            &mut sale,
            refusal,
            "the card cannot be unlocked online",
        ),
        Err(stop) => Err(stop),
    }
}

fn hold_up(
    lane: &mut Lane<'_>,
    sale: &mut Transaction,
    refusal: Refusal,
    note: &'static str,
) -> Result<(), Stop> {
    let state = sale.state.clone().held_up_by(refusal);
    Ok(lane.journal.record(sale, state, note)?)
}

/// Makes the card ready for a new lock, by completing another terminal's if it has one.
pub(crate) fn clear_for_new_lock(card: &mut Card<'_>, lane: &mut Lane<'_>) -> Result<(), Stop> {
    card.verify_pin()?;
    let proof = unlock::read_latest_proof(card)?;
    if !proof.is_locked() {
        return Ok(());
    }
    let unlock = unlock_foreign(card, lane, &proof, Method::Any)?;
    lane.journal.note_examined(&unlock);
    stop_if_torn(&unlock)?;
    match unlock.status() {
        Status::Approved | Status::Voided => Ok(()),
        _ => Err(card_locked(&proof)),
    }
}

pub(crate) fn unlock_on_request(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    method: Method,
) -> Result<Transaction, Stop> {
    card.verify_pin()?;
    let proof = unlock::read_latest_proof(card)?;
    if proof.is_locked() {
        return unlock_foreign(card, lane, &proof, method);
    }
    // If the lock was this journal's own, examining the card has just ended it.
    let has_freed_it = |earlier: &&Transaction| {
        earlier.card() == Some(card.serial()) && earlier.lock().is_some() && earlier.is_settled()
    };
    let own = lane.journal.examined.iter().rfind(has_freed_it);
    own.cloned().ok_or(Reason::NotLocked.into())
}

/// An unsettled lock of this journal is left to its own transaction: its pump may still be running.
fn unlock_foreign(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    proof: &LockProof,
    method: Method,
) -> Result<Transaction, Stop> {
    let has_this_lock = |earlier: &Transaction| {
        !earlier.is_settled() && earlier.lock().is_some_and(|lock| is_locked_by(lock, proof))
    };
    if lane
        .journal
        .stored
        .to_examine(card.serial())?
        .iter()
        .any(has_this_lock)
    {
        return Err(card_locked(proof));
    }
    unlock_from_issuers_record(card, lane, proof, method)
}

fn unlock_from_issuers_record(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    proof: &LockProof,
    method: Method,
) -> Result<Transaction, Stop> {
    let record = fetch_grey_record(lane, card.serial(), proof)?;
    let terminal = lane.psam.identify()?;
    let (journal, issuer) = (&mut lane.journal, lane.issuer);
    let draft_of = |kind: Kind| {
        journal.draft_on(
            card.serial(),
            Terms::of(kind, record.lock.account, record.amount),
            Origin::Unlock(record.id, record.lock),
        )
    };
    match record.gmac.filter(|_| method == Method::Any) {
        Some(gmac) => {
            let draft = draft_of(Kind::Unlock)?;
            unlock::take_over(
                card,
                terminal,
                journal,
                issuer,
                draft,
                (&record, gmac),
                proof,
            )
        }
        None => {
            let draft = draft_of(Kind::OnlineUnlock)?;
            online::transact(card, terminal, journal, issuer, draft)
        }
    }
}

fn fetch_grey_record(lane: &Lane<'_>, card: Serial, proof: &LockProof) -> Result<GreyRecord, Stop> {
    let lock = Lock {
        counter: Counter(proof.counter.0.saturating_sub(1)),
        terminal: proof.terminal,
        when: proof.when,
        account: proof.kind.locked_account(),
    };
    // The issuer's amount would be out of date if an operator has decided the sale here since.
    let decided = unsent_decisions(lane, lock)?;
    let fetch = || {
        if !decided.is_empty() {
            lane.issuer.upload(&decided, false)?;
        }
        lane.issuer.grey_record(card, lock)
    };
    match fetch() {
        Ok(Some(record)) if record.lock == lock => Ok(record),
        Ok(_) => Err(card_locked(proof)),
        Err(error) => Err(Refusal::because(
            Reason::CardLocked,
            format_args!("{}; {error}", locked(proof)),
        )
        .into()),
    }
}

fn unsent_decisions(lane: &Lane<'_>, lock: Lock) -> Result<Vec<Record>, JournalError> {
    const PAGE: usize = 500;
    let (journal, mut decided) = (lane.journal.stored, Vec::new());
    // From the newest back, so that an upload which shortens the outbox meanwhile hides none.
    for page in (0..=journal.backlog(u64::MAX)? as usize / PAGE).rev() {
        for unsent in journal.outbox(page * PAGE, PAGE)? {
            if unsent.decision().is_some() && unsent.lock() == Some(lock) {
                decided.extend(unsent.record());
            }
        }
    }
    Ok(decided)
}
