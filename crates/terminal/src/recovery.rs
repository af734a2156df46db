//! Taking up what is unsettled, with its card and without it. Each flow knows how to examine its own.

use crate::{
    attendant::Attendant,
    card::Card,
    card_reader::{Awaited, CardReader, Lying},
    error::{Error, JournalError, Stop},
    examination,
    flows::{online, purchase},
    intent::Intent,
    journal::ReaderUse,
    lane::Lane,
    refusal::Refusal,
    restore,
    state::{Delivery, State},
    transaction::Transaction,
    unlocking,
};
use fenpos_messages::{Reason, Status};
use fenpos_pboc::{Account, Serial};
use fenpos_reader::CardError;
use std::time::Duration;

const MOST_EXAMINATIONS: usize = 6;

/// What to do with a fuel sale that is still open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OpenFuel {
    Leave,
    /// Its pump will give no final total, so its last one stands.
    End,
}

/// Does all that needs no card: at start-up, and before a sale if the last one left work.
pub(crate) fn resume(lane: &mut Lane<'_>, open_fuel: OpenFuel) -> Result<(), JournalError> {
    let terminal = lane.psam.identify().ok().or(lane.psam.terminal());
    let mut nothing_left = terminal.is_some();
    for mut transaction in lane.journal.stored.resumable()? {
        // With no PSAM it is not known whose they are, but the issuer can still check a proof.
        let issuer_can_help = terminal.is_none() && matches!(transaction.state, State::InDoubt(_));
        if transaction.terminal() != terminal && !issuer_can_help {
            continue;
        }
        let revision = transaction.revision;
        match resume_one(lane, &mut transaction, open_fuel) {
            Err(JournalError::Conflict) => transaction = lane.journal.reload(transaction.id)?,
            other => other?,
        }
        if transaction.revision != revision {
            lane.journal.note_examined(&transaction);
        }
        let waits_for_card_or_pump = matches!(
            transaction.state,
            State::LockInDoubt(_) | State::Dispensing(_)
        );
        nothing_left &= !transaction.state.can_be_resumed() || waits_for_card_or_pump;
    }
    lane.journal.memory.nothing_to_resume = nothing_left;
    Ok(())
}

/// Such a sale waits for its pump, which can always be asked what it gave.
fn is_at_own_pump(
    lane: &Lane<'_>,
    intent: &Intent,
    sale: &Transaction,
) -> Result<bool, JournalError> {
    let record = lane.journal.stored.pump_record(intent.terminal)?;
    Ok(record
        .and_then(|record| record.sale)
        .is_some_and(|bound| bound.id == sale.id))
}

fn resume_one(
    lane: &mut Lane<'_>,
    transaction: &mut Transaction,
    open_fuel: OpenFuel,
) -> Result<(), JournalError> {
    if transaction.state.is_in_flight() {
        lane.journal.record_interruption(transaction)?;
    }
    if let State::Dispensing(dispensing) = transaction.state.clone()
        && let Some(total) = restore::lost_final_total(
            lane.journal.stored,
            lane.issuer,
            lane.journal.clock,
            transaction,
        )?
    {
        let finished = dispensing.finished(total, Delivery::default());
        lane.journal.record(
            transaction,
            finished,
            "the issuer has the final total that a restore lost",
        )?;
    }
    match transaction.state.clone() {
        State::Dispensing(dispensing)
            if open_fuel == OpenFuel::End
                && !is_at_own_pump(lane, &dispensing.intent, transaction)? =>
        {
            let note = "the pump gave no final total, so its last one stands";
            lane.journal
                .record(transaction, dispensing.abandoned(), note)?;
            unlocking::obtain_gmac(lane, transaction)
        }
        State::Owed(..) => unlocking::obtain_gmac(lane, transaction),
        State::InDoubt(doubt) if doubt.evidence.has_whole_reply() => {
            let (journal, issuer) = (&mut lane.journal, lane.issuer);
            let state = if transaction.terms.kind.is_online() {
                online::check_proof(issuer, transaction, doubt)
            } else {
                let scheme = lane.policy.scheme(&doubt.intent.scheme);
                purchase::check_proof(
                    lane.psam,
                    journal,
                    issuer,
                    scheme.as_deref(),
                    transaction,
                    doubt,
                )?
            };
            if state == transaction.state {
                return Ok(());
            }
            journal.record(transaction, state, "the proof was checked")
        }
        _ => Ok(()),
    }
}

/// Settles what it can with whichever card is presented. Returns why it could not go on, if
/// something is left.
pub(crate) fn recover(
    reader: &mut CardReader,
    lane: &mut Lane<'_>,
    attendant: &mut dyn Attendant,
) -> Result<Option<Refusal>, Error> {
    resume(lane, OpenFuel::End)?;
    let unsettled = lane.journal.stored.unsettled()?;
    let deadline = if unsettled.is_empty() {
        Duration::ZERO
    } else {
        lane.deadline()
    };
    let (mut serial, mut obstacle) = (None, None);
    for _ in 0..MOST_EXAMINATIONS {
        obstacle = match examine_next_card(reader, lane, attendant, &mut serial, deadline) {
            Ok(pin_refusal) => pin_refusal,
            Err(stop) if stop.is_conflict() => continue,
            Err(Stop::StartAgain) => continue,
            Err(Stop::Refused(refusal)) => Some(refusal),
            Err(Stop::Failed(error)) => return Err(error),
        };
        let may_go_better = obstacle.as_ref().is_some_and(Refusal::is_transient);
        if !may_go_better || !reader.pause_before_polling(deadline, lane.journal.clock, attendant) {
            break;
        }
    }

    // What is unsettled on other cards is not this card's concern. With no card at all, everything
    // that waits for one is.
    let is_concern = |transaction: &Transaction| serial.is_none() || transaction.card() == serial;
    let journal = &mut lane.journal;
    journal
        .examined
        .retain(|earlier| earlier.is_settled() || is_concern(earlier));
    for waiting in unsettled.iter().filter(|waiting| is_concern(waiting)) {
        journal.note_examined(&journal.reload(waiting.id)?);
    }
    journal.record_examined_as_reported(None)?;
    Ok(obstacle.filter(|_| !journal.examined.iter().all(Transaction::is_settled)))
}

/// Once a card has been seen, only that one is waited for. Returns why its PIN failed, if it did.
fn examine_next_card(
    reader: &mut CardReader,
    lane: &mut Lane<'_>,
    attendant: &mut dyn Attendant,
    serial: &mut Option<Serial>,
    deadline: Duration,
) -> Result<Option<Refusal>, Stop> {
    let awaited = Awaited::any(None, deadline).only(*serial);
    let mut card = reader.await_card(&awaited, lane.policy, lane.journal.clock, attendant)?;
    *serial = Some(card.serial());
    let earlier = lane.journal.stored.to_examine(card.serial())?;
    let newest_payment = earlier
        .iter()
        .rfind(|earlier| !earlier.terms.kind.is_online());
    let last_use = newest_payment.map(|payment| ReaderUse {
        card: card.serial(),
        transaction: payment.id,
    });
    if let Some(ReaderUse { card, transaction }) = last_use {
        lane.journal.note_reader_use(card, transaction);
    }
    let examined = examine(&mut card, lane, earlier, Occasion::Recovery);
    let pin_refusal = card.pin.refusal().cloned();
    if let (Some(last_use), Some(_)) = (last_use, &lane.journal.memory.lane) {
        reader.lying = Some(Lying::Card(last_use));
    }
    examined.map(|()| pin_refusal)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    BeforeSale { needs_pin: bool },
    Recovery,
}

/// Examines all that is unsettled on the card in hand, in whichever of its applications, and then
/// goes back to the application that was selected.
pub(crate) fn examine(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    earlier: Vec<Transaction>,
    occasion: Occasion,
) -> Result<(), Stop> {
    for transaction in earlier
        .iter()
        .filter(|earlier| earlier.status() != Status::Suspect)
    {
        lane.journal.note_examined(transaction);
    }
    // Newest first, because the card's proof can only be of the newest.
    let mut doubts: Vec<Transaction> = earlier
        .into_iter()
        .rev()
        .filter(|earlier| !earlier.is_settled() && earlier.state.intent().is_some())
        .collect();
    let home = card.application.clone();
    let is_in = |doubt: &Transaction, intent: &Intent| {
        doubt
            .state
            .intent()
            .is_some_and(|its| its.application == intent.application)
    };
    let is_beside_sale =
        |intent: &Intent| occasion != Occasion::Recovery && intent.application != home.name;

    // The sale's own application goes first, so that a mistyped PIN costs one try and not two.
    if occasion == (Occasion::BeforeSale { needs_pin: true })
        && doubts
            .iter()
            .filter_map(|doubt| doubt.state.intent())
            .any(is_beside_sale)
    {
        card.try_pin()?;
    }
    while let Some(intent) = doubts
        .first()
        .and_then(|doubt| doubt.state.intent())
        .cloned()
    {
        let group: Vec<Transaction> = doubts
            .extract_if(.., |doubt| is_in(doubt, &intent))
            .collect();
        // A sale cannot disturb another application's proofs. So it neither waits for that
        // application's PIN, nor goes on spending its tries on a PIN that it has refused.
        let is_aside = is_beside_sale(&intent);
        let had_wrong_pin = group
            .iter()
            .any(|doubt| doubt.reason() == Some(Reason::WrongPin));
        if is_aside && (card.pin.refusal().is_some() || had_wrong_pin) {
            continue;
        }
        let scheme = lane
            .policy
            .scheme(&intent.scheme)
            .unwrap_or_else(|| home.scheme.clone());
        match card.switch_to(scheme, &intent.application) {
            Err(CardError::Refused { .. }) => continue,
            selected => selected?,
        }
        card.may_ask_for_pin = !is_aside;
        let examined = examine_application(card, lane, group.clone());
        card.may_ask_for_pin = true;
        if is_aside {
            card.pin.forget_refusal();
        }
        for doubt in &group {
            lane.journal.note_examined(&lane.journal.reload(doubt.id)?);
        }
        examined?;
    }
    Ok(card.switch_to(home.scheme, &home.name)?)
}

fn examine_application(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    mut doubts: Vec<Transaction>,
) -> Result<(), Stop> {
    // Its card is here, so whichever lane had it in hand has lost it.
    for doubt in doubts.iter_mut().filter(|doubt| doubt.state.is_in_flight()) {
        lane.journal.record_interruption(doubt)?;
    }
    for doubt in &mut doubts {
        save_proof(card, lane, doubt)?;
    }
    for doubt in doubts {
        if doubt.terms.kind.is_grey() {
            // Ending one lock can settle another record of it.
            let doubt = lane.journal.reload(doubt.id)?;
            unlocking::settle_own_lock(card, lane, doubt)?;
        } else {
            examine_command(card, lane, doubt)?;
        }
    }
    Ok(())
}

/// Proofs come before any other question, and go to disk at once: one known card gives its proof
/// only once, and forgets it at the next INITIALIZE.
fn save_proof(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    transaction: &mut Transaction,
) -> Result<(), Stop> {
    let State::InDoubt(mut doubt) = transaction.state.clone() else {
        return Ok(());
    };
    if doubt.evidence.proof().is_some() {
        return Ok(());
    }
    if transaction.terms.account != Account::Purse || transaction.terms.kind.is_online() {
        card.try_pin()?;
    }
    doubt.evidence.proof =
        examination::read_proof(card, lane.journal.stored, transaction, &doubt.intent)?;
    if doubt.evidence.proof().is_some() {
        lane.journal.record(
            transaction,
            State::InDoubt(doubt),
            "the card's proof is on disk",
        )?;
    } else {
        // That it gave none is written with the rest of the evidence.
        transaction.state = State::InDoubt(doubt);
    }
    Ok(())
}

fn examine_command(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    mut transaction: Transaction,
) -> Result<(), Stop> {
    let State::InDoubt(doubt) = transaction.state.clone() else {
        return Ok(());
    };
    let (journal, issuer) = (&mut lane.journal, lane.issuer);
    let mut state = if transaction.terms.kind.is_online() {
        online::examine(card, journal, issuer, &transaction, doubt)?
    } else {
        purchase::examine(card, lane.psam, journal, issuer, &mut transaction, doubt)?
    };
    if let State::InDoubt(doubt) = &state {
        let obstacle = examination::obstacle(card, &doubt.evidence);
        state = state.held_up_by(obstacle);
    }
    if state != transaction.state {
        journal.record(&mut transaction, state, "the card was examined")?;
    }
    Ok(())
}
