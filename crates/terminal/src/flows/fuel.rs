//! A fuel sale from its lock to its GMAC. The `unlock` flow takes it from there.

use crate::{
    card::{Card, quote},
    error::{Error, JournalError, Stop},
    evidence::PsamCheck,
    examination,
    intent::Intent,
    last_try::{self, Trial},
    psam::{self, CardKey, HeldPsam, Mac2Answer, Psam},
    recorder::{Recorder, Reply},
    refusal::Refusal,
    state::{Debt, Delivery, Gmac, LockSignature, Locking, State},
    transaction::{Draft, Transaction},
};
use fenpos_messages::{Issuer, Kind, Reason, TransactionId};
use fenpos_pboc::{
    Algorithm, Amount, TerminalId, TransactionType,
    card::{self, GreyLock, InitializeWithoutAmount},
    psam::{
        CERTIFICATE_SAM_GREY_LOCK, CREDIT_SAM_GREY_LOCK, GET_GMAC, GreyCredit, INIT_SAM_GREY_LOCK,
    },
    scheme::Scheme,
};
use fenpos_reader::CardError;

pub(crate) enum Locked {
    /// It is open for the pump, or has gone as far as it can.
    Result(Transaction),
    /// Its amount came with the request, and the card that is still in hand can be debited.
    ReadyToDebit(Transaction, Box<Debt>),
}

/// Locks a card whose PIN has been verified. `largest_sale` caps what the pump may give.
pub(crate) fn lock(
    card: &mut Card<'_>,
    psam: &mut Psam,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    draft: Draft,
    largest_sale: Option<Amount>,
) -> Result<Locked, Stop> {
    let (scheme, serial) = (card.scheme(), card.serial());
    let mut psam = psam.hold(&scheme)?;
    let terminal = psam.terminal;
    free_session(journal, terminal)?;
    let key = if journal.tries(terminal)?.may_be_on_last() {
        prove_key_to_issuer(card, &psam, journal, issuer, &draft)?.then_some(CardKey::Proved)
    } else {
        Some(CardKey::Unproved)
    };
    let mut attempt = |journal: &mut Recorder<'_>, draft: Draft, trial: Trial| {
        send_lock(card, &mut psam, journal, draft, largest_sale, trial)
    };
    let transaction = match key {
        Some(key) => attempt(journal, draft, Trial::Sale(key))?,
        None => last_try::sell_after_testing(journal, terminal, serial, draft, attempt)?,
    };

    let State::Unlocking(mut debt) = transaction.state.clone() else {
        return Ok(Locked::Result(transaction));
    };
    Ok(match credit(&mut psam, &debt) {
        Ok(gmac) => {
            debt.gmac = gmac;
            Locked::ReadyToDebit(transaction, Box::new(debt))
        }
        Err(error) => {
            let owed = debt.left_owing(psam::failure(error));
            Locked::Result(journal.record_result(transaction, owed, "the PSAM gave no GMAC")?)
        }
    })
}

fn send_lock(
    card: &mut Card<'_>,
    psam: &mut HeldPsam<'_>,
    journal: &mut Recorder<'_>,
    draft: Draft,
    largest_sale: Option<Amount>,
    trial: Trial,
) -> Result<Transaction, Stop> {
    let (mut intent, preset) = (initialize(card, psam, &draft)?, draft.terms.amount);
    if preset.unwrap_or(Amount::from_fen(1)) > intent.spendable {
        return Err(Reason::InsufficientFunds.into());
    }
    let grant = psam.initialize(
        INIT_SAM_GREY_LOCK,
        &intent.for_psam(&card.scheme(), intent.balance),
    )?;
    journal.check_sequence(&draft, intent.terminal, grant.sequence)?;
    intent.sequence = Some(grant.sequence);
    let command = GreyLock {
        sequence: grant.sequence,
        terminal_random: grant.terminal_random,
        when: intent.when,
        mac1: trial.mac1(grant.mac1, || journal.clock.nonce()),
    };
    card.confirm_not_cancelled()?;

    let most = largest_sale.map_or(intent.spendable, |cap| cap.min(intent.spendable));
    let locking = Locking { intent, most };
    let (transaction, journalled) = journal.begin_with_intent(
        draft,
        State::Locking(locking.clone()),
        "the intent to lock is on disk",
    )?;
    let result = match (journalled.send(card.port, card::GREY_LOCK, &command), trial) {
        (Reply::Whole(_), Trial::WrongMac(suspicion)) => locking.accepted_wrong_mac(suspicion),
        (Reply::Whole(proof), _) => {
            let signature = LockSignature {
                mac2: proof.mac2,
                gtac: proof.gtac,
            };
            match psam.check_mac2(
                journal,
                CERTIFICATE_SAM_GREY_LOCK,
                proof.mac2,
                trial.card_key(),
            )? {
                Mac2Answer::Right => locking.certified(signature, preset),
                Mac2Answer::Wrong => locking.wrong_mac2(signature),
                Mac2Answer::NotChecked(cause) | Mac2Answer::Lost(cause) => {
                    locking.uncertified(signature, cause)
                }
            }
        }
        (Reply::Refused(error), _) if shows_no_lock(card, &locking.intent) => {
            locking.refused(trial.refusal(error.into()))
        }
        (Reply::Refused(error) | Reply::Torn(error), _) => locking.torn(Refusal::of_tear(error)),
    };
    Ok(journal.record_result(transaction, result, "the result of the lock is on disk")?)
}

fn initialize(card: &mut Card<'_>, psam: &HeldPsam<'_>, draft: &Draft) -> Result<Intent, Refusal> {
    let (terminal, key_index) = (psam.terminal, psam.key_index);
    let p2 = draft.terms.account.p2();
    let reply = card.port.send(
        card::INITIALIZE_FOR_GREY_LOCK.p2(p2),
        &InitializeWithoutAmount {
            key_index,
            terminal,
        },
    )?;
    let quote = quote!(reply, reply.overdraft);
    let intent = card.intent(
        TransactionType::grey_lock(p2),
        terminal,
        key_index,
        quote,
        draft.time,
    )?;
    if Algorithm::from_id(intent.algorithm) != Some(Algorithm::Des) {
        return Err(Refusal::because(
            Reason::UnknownAlgorithm,
            "a grey lock is defined for 3DES only",
        ));
    }
    Ok(intent)
}

/// Whether the card bears out its refusal of GREY LOCK. One that is lost before it can say does not.
fn shows_no_lock(card: &mut Card<'_>, intent: &Intent) -> bool {
    let data = InitializeWithoutAmount {
        key_index: intent.key_index,
        terminal: intent.terminal,
    };
    let p2 = intent.kind.locked_account().p2();
    match card.port.send(card::INITIALIZE_FOR_GREY_LOCK.p2(p2), &data) {
        Ok(quote) => quote.counter == intent.counter,
        Err(CardError::Link { .. }) => false,
        Err(refused) => {
            Refusal::from(refused).reason != Reason::CardLocked
                && examination::read_lock_proof(card).is_ok_and(|proof| !proof.is_locked())
        }
    }
}

/// A lock's GTAC is no use to the issuer, so the card signs a fresh MAC1 for it beforehand. `false`
/// if the issuer cannot say.
fn prove_key_to_issuer(
    card: &mut Card<'_>,
    psam: &HeldPsam<'_>,
    journal: &Recorder<'_>,
    issuer: &dyn Issuer,
    draft: &Draft,
) -> Result<bool, Refusal> {
    let Some(attestation) = examination::attest(card, issuer, journal.clock, draft.terms.account)?
    else {
        return Ok(false);
    };
    let locking = Locking {
        intent: initialize(card, psam, draft)?,
        most: Amount::ZERO,
    };
    let record = draft.clone().in_state(State::Locking(locking)).record();
    match record.and_then(|record| examination::verify_attestation(issuer, record, attestation)) {
        Some(false) => Err(Reason::CardMacWrong.into()),
        verified => Ok(verified.is_some()),
    }
}

/// The next lock replaces the PSAM's session. An earlier sale that gave fuel must have its GMAC first.
fn free_session(journal: &mut Recorder<'_>, terminal: TerminalId) -> Result<(), Stop> {
    for mut earlier in journal.stored.resumable()? {
        if !earlier.state.holds_psam_session() || earlier.terminal() != Some(terminal) {
            continue;
        }
        if earlier.most_fuel().is_some() {
            let detail = format_args!("fuel sale {} is still open", earlier.id);
            return Err(Refusal::because(Reason::PumpUnavailable, detail).into());
        }
        if earlier.amount() > Amount::ZERO {
            let detail = "it has not given the GMAC of the last fuel sale";
            return Err(Refusal::because(Reason::PsamFailed, detail).into());
        }
        let state = earlier.state.clone().without_psam_session();
        journal.record(
            &mut earlier,
            state,
            "the PSAM's session goes to another lock",
        )?;
    }
    Ok(())
}

fn kept(given: fenpos_pboc::psam::Gmac) -> Gmac {
    Gmac::Kept {
        gmac: given.gmac,
        sam_tac: Some(given.sam_tac),
    }
}

fn credit(psam: &mut HeldPsam<'_>, debt: &Debt) -> Result<Gmac, CardError> {
    let credit = GreyCredit {
        kind: TransactionType::debit_for_unlock(debt.lock.account.p2()),
        card: debt.intent.card.factor(),
        counter: debt.lock.counter.next().unwrap_or_default(),
        amount: debt.amount,
    };
    psam.send(CREDIT_SAM_GREY_LOCK, &credit).map(kept)
}

// The pump's totals.

/// A fuel sale that a pump may still speak of with this total.
fn sale_for_total(
    journal: &Recorder<'_>,
    id: TransactionId,
    total: Amount,
) -> Result<Transaction, Error> {
    let is_fuel = |found: &Transaction| found.terms.kind == Kind::Fuel && found.lock().is_some();
    let Some(sale) = journal.stored.get(id)?.filter(is_fuel) else {
        return Err(Error::NotFound(format!("{id} that locked a fuel card")));
    };
    match sale.most_fuel() {
        Some(most) if total > most => Err(Error::Invalid(format!(
            "{total} is more than the {most} that was authorised"
        ))),
        None if total != sale.amount() => Err(Error::OrderConflict(format!(
            "that fuel sale has already ended, at {}",
            sale.amount()
        ))),
        _ => Ok(sale),
    }
}

pub(crate) fn record_running_total(
    journal: &mut Recorder<'_>,
    id: TransactionId,
    total: Amount,
) -> Result<Transaction, Error> {
    let mut sale = sale_for_total(journal, id, total)?;
    // Totals only rise, so a lower one is a message that came late.
    if let State::Dispensing(dispensing) = sale.state.clone()
        && total > dispensing.running_total
    {
        journal.record(
            &mut sale,
            dispensing.reported(total),
            "a running total from the pump",
        )?;
    }
    Ok(sale)
}

/// Only for a lane's own pump, whose totalisers have shown that a running total was misheard.
pub(crate) fn lower_running_total(
    journal: &mut Recorder<'_>,
    id: TransactionId,
    total: Amount,
) -> Result<(), Error> {
    let mut sale = sale_for_total(journal, id, total)?;
    if let State::Dispensing(dispensing) = sale.state.clone() {
        let note = "the pump's totalisers show less than its running total";
        journal.record(&mut sale, dispensing.reported(total), note)?;
    }
    Ok(())
}

pub(crate) fn record_final_total(
    journal: &mut Recorder<'_>,
    id: TransactionId,
    total: Amount,
    delivery: Delivery,
) -> Result<Transaction, Error> {
    let mut sale = sale_for_total(journal, id, total)?;
    if let State::Dispensing(dispensing) = sale.state.clone() {
        let reported = dispensing.running_total;
        if total < reported {
            return Err(Error::Invalid(format!(
                "{total} is less than the {reported} that the pump has reported"
            )));
        }
        journal.record(
            &mut sale,
            dispensing.finished(total, delivery),
            "the pump's final total is on disk",
        )?;
    }
    Ok(sale)
}

// Recovery.

/// Takes the PSAM's session up again, wherever it stopped, and journals the GMAC. If the PSAM cannot
/// be reached, the sale is left as it is.
pub(crate) fn obtain_gmac(
    psam: &mut Psam,
    journal: &mut Recorder<'_>,
    scheme: &Scheme,
    sale: &mut Transaction,
) -> Result<(), JournalError> {
    let State::Owed(
        mut debt @ Debt {
            gmac: Gmac::InPsam,
            signature: Some(signature),
            ..
        },
        mut cause,
    ) = sale.state.clone()
    else {
        return Ok(());
    };
    let Some(mut psam) = psam
        .hold(scheme)
        .ok()
        .filter(|psam| psam.terminal == debt.intent.terminal)
    else {
        return Ok(());
    };

    let answer = match debt.psam {
        PsamCheck::Accepted => Some(psam.certify_again(signature.mac2)),
        PsamCheck::Unchecked => {
            let journal_offer = |journal: &mut Recorder<'_>| {
                debt.psam = PsamCheck::Offered;
                journal.record(
                    sale,
                    State::Owed(debt.clone(), cause.clone()),
                    "a recovered MAC2 goes to the PSAM",
                )
            };
            psam.check_recovered_mac2(
                journal,
                CERTIFICATE_SAM_GREY_LOCK,
                signature.mac2,
                journal_offer,
            )?
        }
        PsamCheck::Offered | PsamCheck::Rejected => None,
    };
    let (given, session_has_ended) = match (answer, debt.psam) {
        (Some(Mac2Answer::Right), _) => {
            debt.psam = PsamCheck::Accepted;
            (credit(&mut psam, &debt), false)
        }
        (Some(Mac2Answer::Lost(_)), PsamCheck::Accepted) => return Ok(()),
        // The PSAM has made the GMAC already, and keeps the last one.
        (_, PsamCheck::Accepted) => {
            let made_under = debt.intent.sequence.and_then(|sequence| sequence.next());
            (
                psam.send(GET_GMAC, &made_under.unwrap_or_default())
                    .map(kept),
                true,
            )
        }
        (Some(Mac2Answer::Wrong), _) => {
            return journal.record(sale, debt.wrong_mac2(), "the PSAM refused the lock's MAC2");
        }
        (unchecked, _) => {
            if let Some(Mac2Answer::NotChecked(failure) | Mac2Answer::Lost(failure)) = unchecked {
                cause = Some(failure);
            }
            let note = "the lock's MAC2 cannot be checked, so only an online unlock is left";
            return journal.record(sale, State::Owed(debt, cause).without_psam_session(), note);
        }
    };
    let note = match given {
        Ok(gmac) => {
            debt.gmac = gmac;
            "the GMAC is on disk"
        }
        Err(error) if session_has_ended && error.status().is_some() && !psam::is_locked(&error) => {
            debt.gmac = Gmac::Lost;
            "the PSAM has lost the session, so only an online unlock is left"
        }
        Err(_) => "the PSAM gave no GMAC",
    };
    journal.record(sale, State::Owed(debt, cause), note)
}
