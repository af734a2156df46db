//! Load, unload, overdraft update and online unlock: the transactions whose MAC2 the issuer makes.
//! A refund to the card and a collection of credits are loads too.

use crate::{
    card::{Card, Quote, quote},
    error::Stop,
    evidence::Evidence,
    examination::{self, ask_issuer},
    recorder::{Journalled, Recorder, Reply},
    refusal::Refusal,
    state::{Authorising, InDoubt, State},
    transaction::{Draft, Terms, Transaction},
};
use fenpos_messages::{Clock, Issuer, Kind, Reason};
use fenpos_pboc::{
    Account, Limit, Mac, TerminalId, TransactionType, When,
    card::{self, GreyUnlock, HostApproval, Initialize, InitializeWithoutAmount, NewLimit},
};
use fenpos_reader::{CardError, Port};

/// The PSAM gives only the terminal's id.
pub(crate) fn transact(
    card: &mut Card<'_>,
    terminal: TerminalId,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    draft: Draft,
) -> Result<Transaction, Stop> {
    let account = draft.terms.account;
    card.verify_pin()?;
    if draft.terms.kind.is_load() {
        examination::authenticate_for_load(card, issuer)?;
    }
    let opening = initialize(card, &draft.terms, terminal)
        .map_err(|error| card.refusal_with_balance(error, account))?;
    let intent = card.intent(
        opening.kind,
        terminal,
        opening.key_index,
        opening.quote,
        draft.time,
    )?;
    card.confirm_not_cancelled()?;

    // On disk before the issuer hears of it, so that no authorisation is left unanswered.
    let authorising = Authorising(intent);
    let mut transaction = journal.begin(
        draft,
        State::Authorising(authorising.clone()),
        "the issuer is asked",
    )?;
    let record = transaction.record().ok_or(Reason::IssuerRefused)?;
    let mac2 = match issuer.authorise(&record, opening.mac1) {
        Ok(mac2) => mac2,
        Err(error) => {
            return Ok(journal.record_result(
                transaction,
                authorising.refused(error.into()),
                "declined",
            )?);
        }
    };

    let sent = authorising.authorised();
    let note = "the issuer has authorised it, and the intent is on disk";
    let journalled = journal.record_intent(&mut transaction, State::Sent(sent.clone()), note)?;
    let result = match complete(journalled, card.port, &transaction.terms, sent.0.when, mac2) {
        Reply::Whole(proof) => {
            let mut doubt = sent.answered(proof, None);
            if transaction.terms.kind == Kind::Unload {
                let detail = "an unload is paid out only against MAC3";
                doubt.cause = Some(Refusal::because(Reason::IssuerUnreachable, detail));
            }
            check_proof(issuer, &transaction, doubt)
        }
        Reply::Refused(error) => {
            let mut evidence = Evidence::default();
            let read_counter = |card: &mut Card<'_>, evidence: &mut Evidence| {
                read_online_counter(card, issuer, journal.clock, account, evidence)
            };
            if examination::confirm_refusal(
                card,
                journal.stored,
                &transaction,
                &sent.0,
                &mut evidence,
                read_counter,
            ) {
                sent.refused(error.into())
            } else {
                sent.torn(Refusal::of_tear(error), evidence)
            }
        }
        Reply::Torn(error) => sent.torn(Refusal::of_tear(error), Evidence::default()),
    };
    Ok(journal.record_result(transaction, result, "the result is on disk")?)
}

/// What the first command of an online transaction gives.
struct Opening {
    kind: TransactionType,
    key_index: u8,
    quote: Quote,
    mac1: Mac,
}

fn initialize(
    card: &mut Card<'_>,
    terms: &Terms,
    terminal: TerminalId,
) -> Result<Opening, CardError> {
    let (keys, p2, no_overdraft) = (&card.scheme().keys, terms.account.p2(), Limit::default());
    let (kind, key_index) = match terms.kind {
        kind if kind.is_load() => (TransactionType::load(p2), keys.load),
        Kind::Unload => (TransactionType::UNLOAD, keys.unload),
        Kind::OverdraftUpdate => (TransactionType::OVERDRAFT_UPDATE, keys.update),
        _ => (TransactionType::online_unlock(p2), keys.grey_unlock),
    };
    let with_amount = Initialize {
        key_index,
        amount: terms.amount_or_zero(),
        terminal,
    };
    let without_amount = InitializeWithoutAmount {
        key_index,
        terminal,
    };
    let (quote, mac1) = match terms.kind {
        kind if kind.is_load() => {
            let reply = card.initialize(card::INITIALIZE_FOR_LOAD.p2(p2), &with_amount)?;
            (quote!(reply, no_overdraft), reply.mac1)
        }
        Kind::Unload => {
            let reply = card.initialize(card::INITIALIZE_FOR_UNLOAD, &with_amount)?;
            (quote!(reply, no_overdraft), reply.mac1)
        }
        Kind::OverdraftUpdate => {
            let reply = card.initialize(card::INITIALIZE_FOR_UPDATE, &without_amount)?;
            (quote!(reply, reply.overdraft), reply.mac1)
        }
        _ => {
            let reply = card
                .port
                .send(card::INITIALIZE_FOR_GREY_UNLOCK.p2(p2), &without_amount)?;
            (quote!(reply, no_overdraft), reply.mac1)
        }
    };
    Ok(Opening {
        kind,
        key_index,
        quote,
        mac1,
    })
}

/// The second command. Its reply is a TAC or MAC3.
fn complete(
    journalled: Journalled,
    port: &mut Port,
    terms: &Terms,
    when: When,
    mac2: Mac,
) -> Reply<Mac> {
    let (approval, amount) = (HostApproval { when, mac2 }, terms.amount_or_zero());
    match (terms.kind, Limit::new(amount)) {
        (kind, _) if kind.is_load() => journalled
            .send(port, card::CREDIT_FOR_LOAD, &approval)
            .map(|reply| reply.tac),
        (Kind::Unload, _) => journalled
            .send(port, card::DEBIT_FOR_UNLOAD, &approval)
            .map(|reply| reply.mac3),
        (Kind::OverdraftUpdate, Some(limit)) => journalled
            .send(
                port,
                card::UPDATE_OVERDRAW_LIMIT,
                &NewLimit { limit, when, mac2 },
            )
            .map(|reply| reply.tac),
        _ => journalled
            .send(port, card::GREY_UNLOCK, &GreyUnlock { amount, when, mac2 })
            .map(|reply| reply.mac3),
    }
}

// Recovery.

/// Examines the card of an online transaction that is in doubt, and gives the state that the
/// evidence leads to.
pub(crate) fn examine(
    card: &mut Card<'_>,
    journal: &Recorder<'_>,
    issuer: &dyn Issuer,
    transaction: &Transaction,
    mut doubt: InDoubt,
) -> Result<State, Stop> {
    card.try_pin()?;
    read_online_counter(
        card,
        issuer,
        journal.clock,
        transaction.terms.account,
        &mut doubt.evidence,
    )?;
    let counter = doubt.evidence.counter;
    if counter != Some(doubt.intent.counter) {
        let log =
            examination::search_log(card, journal.stored, transaction, &doubt.intent, counter)?;
        doubt.evidence.log = Some(log);
    }
    Ok(check_proof(issuer, transaction, doubt))
}

/// Has the issuer check what the card signed, which needs no card.
pub(crate) fn check_proof(
    issuer: &dyn Issuer,
    transaction: &Transaction,
    mut doubt: InDoubt,
) -> State {
    ask_issuer(issuer, transaction, &mut doubt);
    doubt.judged()
}

fn read_online_counter(
    card: &mut Card<'_>,
    issuer: &dyn Issuer,
    clock: &dyn Clock,
    account: Account,
    evidence: &mut Evidence,
) -> Result<(), Refusal> {
    if let Some(attestation) = examination::attest(card, issuer, clock, account)? {
        evidence.counter = Some(attestation.counter);
        evidence.balance = Some(attestation.balance);
        evidence.attestation = Some(Box::new(attestation));
        // What was found beside an earlier counter says nothing beside this one.
        (evidence.key_proved, evidence.log) = (None, None);
    }
    Ok(())
}
