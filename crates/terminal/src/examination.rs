//! The questions that can be put to a card, and to the issuer, without moving money.
//!
//! A card that refuses a question gives no evidence. An error here means that the card was lost.

use crate::{
    card::Card,
    error::{JournalError, Stop},
    evidence::{Evidence, LogFinding, Proof, ProofFinding, ProofSource},
    intent::Intent,
    journal::Journal,
    refusal::Refusal,
    state::InDoubt,
    transaction::Transaction,
    verdict,
};
use fenpos_iso7816::Status as StatusWord;
use fenpos_messages::{Attestation, Clock, Issuer, Reason, Record, Status};
use fenpos_pboc::{
    Account, Amount, Command, Counter, Mac, TerminalId, TransactionType, Wire,
    card::{self, Initialize, InitializeWithoutAmount, LockProof, OfflineQuote},
    files::{self, LogRecord},
    scheme::Numbering,
};
use fenpos_reader::{CardError, LinkError};

/// No card keeps a longer log.
const MOST_LOG_RECORDS: u8 = 64;

/// `None` if the card refused.
fn unless_refused<T>(answer: Result<T, CardError>) -> Result<Option<T>, Refusal> {
    match answer {
        Ok(answer) => Ok(Some(answer)),
        Err(CardError::Refused { .. }) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Sends an INITIALIZE only for its reply. Some cards refuse an amount of 0, so 1 fen is tried
/// next. An INITIALIZE moves nothing.
fn initialize_for_nothing<T>(
    mut send: impl FnMut(Amount) -> Result<T, CardError>,
) -> Result<T, CardError> {
    match send(Amount::ZERO) {
        Err(CardError::Refused { status, .. })
            if ![StatusWord::COUNTER_EXHAUSTED, StatusWord::GREY_LOCKED].contains(&status) =>
        {
            send(Amount::from_fen(1))
        }
        answer => answer,
    }
}

/// The card's transactions just before this one that had the same second, terminal, type and amount,
/// newest first. Their log records look like ours, and if `t` did not rise, so do their TACs.
fn twins(journal: &dyn Journal, doubt: &Transaction) -> Result<Vec<Transaction>, JournalError> {
    let looks = |its: &Transaction| {
        (
            its.card(),
            its.terminal(),
            its.terms.kind,
            its.terms.account,
            its.amount(),
        )
    };
    let counter = |its: &Transaction| its.state.intent().map(|intent| intent.counter);
    let same_second = journal.began_in(doubt.time.timestamp())?;
    let earlier: Vec<Transaction> = same_second
        .into_iter()
        .take_while(|other| other.id != doubt.id)
        .collect();
    let mut twins: Vec<Transaction> = Vec::new();
    for other in earlier.into_iter().rev() {
        let leads_on =
            counter(&other).and_then(Counter::next) == counter(twins.last().unwrap_or(doubt));
        let moved_nothing = matches!(other.status(), Status::Declined | Status::Voided);
        if leads_on && looks(&other) == looks(doubt) && !moved_nothing {
            twins.push(other);
        }
    }
    Ok(twins)
}

/// Asks for the proof under both numberings. This must come before any INITIALIZE: one known card
/// gives its proof only once, and forgets it then.
pub(crate) fn read_proof(
    card: &mut Card<'_>,
    journal: &dyn Journal,
    transaction: &Transaction,
    intent: &Intent,
) -> Result<ProofFinding, Stop> {
    let recovered = |mac: Mac, mac2: Option<Mac>| {
        Ok(ProofFinding::Given(Proof {
            mac,
            mac2,
            source: ProofSource::Recovered,
        }))
    };
    let twins = twins(journal, transaction)?;
    let twins_proof = twins
        .first()
        .and_then(|twin| twin.state.evidence()?.proof());
    let mut counters = [intent.counter.next(), Some(intent.counter)];
    if card.application.scheme.proof_counter == Numbering::Before {
        counters.reverse();
    }

    let mut finding = ProofFinding::NotAsked;
    for counter in counters.into_iter().flatten() {
        let mut ask = || {
            card.port
                .send(card::GET_TRANSACTION_PROVE.p2(intent.kind.0), &counter)
        };
        let mut answer = ask();
        if answer.as_ref().is_err_and(is_garbled) {
            answer = ask();
        }
        match answer {
            Ok(stored)
                if counter == intent.counter
                    && twins_proof.is_some_and(|twin| twin.mac == stored.tac) => {}
            // Cards differ on which half holds a MAC3.
            Ok(stored) if intent.is_proved_by_mac3() && stored.mac2 != Mac::default() => {
                return recovered(stored.mac2, Some(stored.mac2));
            }
            Ok(stored) => return recovered(stored.tac, Some(stored.mac2)),
            Err(CardError::Refused { status, .. }) => finding = ProofFinding::Withheld(status.0),
            Err(error) if is_garbled(&error) => {}
            Err(error) => return Err(error.into()),
        }
    }
    if intent.kind.is_online_unlock()
        && let Ok(lock) = read_lock_proof(card)
        && (lock.kind, lock.terminal, lock.when) == (intent.kind, intent.terminal, intent.when)
    {
        return recovered(lock.proof, None);
    }
    Ok(finding)
}

fn is_garbled(error: &CardError) -> bool {
    matches!(
        error,
        CardError::Link {
            cause: LinkError::Malformed(_),
            ..
        }
    )
}

/// The INITIALIZE of an offline debit of this type.
pub(crate) fn initialize_command(
    kind: TransactionType,
    account: Account,
) -> Command<Initialize, OfflineQuote> {
    let command = match kind {
        TransactionType::COMPOUND_PURCHASE => card::INITIALIZE_FOR_COMPOUND,
        TransactionType::CASH_WITHDRAWAL => card::INITIALIZE_FOR_CASH,
        _ => card::INITIALIZE_FOR_PURCHASE,
    };
    command.p2(account.p2())
}

pub(crate) fn read_offline_counter(
    card: &mut Card<'_>,
    intent: &Intent,
    account: Account,
    evidence: &mut Evidence,
) -> Result<(), Refusal> {
    let (key_index, terminal) = (intent.key_index, intent.terminal);
    let command = initialize_command(intent.kind, account);
    let quote = initialize_for_nothing(|amount| {
        card.initialize(
            command,
            &Initialize {
                key_index,
                amount,
                terminal,
            },
        )
    });
    (evidence.counter, evidence.balance) = match quote {
        Err(error) if error.status() == Some(StatusWord::COUNTER_EXHAUSTED) => {
            (Some(Counter(u16::MAX)), None)
        }
        quote => unless_refused(quote)?
            .map(|quote| (quote.counter, quote.balance))
            .unzip(),
    };
    Ok(())
}

/// For a load on a card that asks for external authentication first.
pub(crate) fn authenticate_for_load(
    card: &mut Card<'_>,
    issuer: &dyn Issuer,
) -> Result<(), Refusal> {
    let Some(key_index) = card.application.scheme.keys.load_authentication else {
        return Ok(());
    };
    let challenge = card
        .port
        .send(card::GET_CHALLENGE, &())?
        .followed_by([0; 4]);
    let cryptogram = issuer.authenticate(card.serial(), challenge)?;
    Ok(card
        .port
        .send(card::EXTERNAL_AUTHENTICATE.p2(key_index), &cryptogram)?)
}

/// The `Attestation` in either of the replies that have its fields.
macro_rules! attestation {
    ($reply:expr, $nonce:expr, $amount:expr, $offline_counter:expr) => {
        Attestation {
            nonce: $nonce,
            amount: $amount,
            offline_counter: $offline_counter,
            balance: $reply.balance,
            counter: $reply.counter,
            key_version: $reply.key_version,
            algorithm: $reply.algorithm,
            random: $reply.random,
            mac1: $reply.mac1,
        }
    };
}

/// Has the card sign its online counter, by the INITIALIZE of a load. A locked card takes only that
/// of an online unlock.
pub(crate) fn attest(
    card: &mut Card<'_>,
    issuer: &dyn Issuer,
    clock: &dyn Clock,
    account: Account,
) -> Result<Option<Attestation>, Refusal> {
    let [_, _, nonce @ ..] = clock.nonce().to_be_bytes();
    let (keys, nonce) = (&card.scheme().keys, TerminalId(nonce));
    let by_load = |card: &mut Card<'_>| {
        initialize_for_nothing(|amount| {
            let data = Initialize {
                key_index: keys.load,
                amount,
                terminal: nonce,
            };
            let quote = card.initialize(card::INITIALIZE_FOR_LOAD.p2(account.p2()), &data)?;
            Ok(attestation!(quote, nonce, amount, None))
        })
    };
    let attestation = by_load(card);
    unless_refused(
        match attestation.as_ref().err().and_then(CardError::status) {
            Some(StatusWord::SECURITY_NOT_SATISFIED)
                if authenticate_for_load(card, issuer).is_ok() =>
            {
                by_load(card)
            }
            Some(status)
                if account == Account::Fuel
                    || (account, status) == (Account::Purse, StatusWord::GREY_LOCKED) =>
            {
                let data = InitializeWithoutAmount {
                    key_index: keys.grey_unlock,
                    terminal: nonce,
                };
                let quote = card
                    .port
                    .send(card::INITIALIZE_FOR_GREY_UNLOCK.p2(account.p2()), &data);
                quote.map(|quote| {
                    attestation!(quote, nonce, Amount::ZERO, Some(quote.offline_counter))
                })
            }
            _ => attestation,
        },
    )
}

/// Whether the issuer finds an attestation's MAC1 right. `None` if it cannot say.
pub(crate) fn verify_attestation(
    issuer: &dyn Issuer,
    mut about: Record,
    attestation: Attestation,
) -> Option<bool> {
    about.attestation = Some(attestation);
    issuer.verify(&about).ok()?.attestation
}

/// Has the issuer check a doubt's proof and attestation. An issuer that is away adds nothing.
pub(crate) fn ask_issuer(issuer: &dyn Issuer, transaction: &Transaction, doubt: &mut InDoubt) {
    let evidence = &mut doubt.evidence;
    let has_question = (evidence.proof().is_some() && evidence.issuer_accepts.is_none())
        || (evidence.attestation.is_some() && evidence.key_proved.is_none());
    let Some(mut record) = transaction.record().filter(|_| has_question) else {
        return;
    };
    record.proof = evidence.proof().map(|proof| proof.mac);
    record.attestation = evidence.attestation.as_deref().copied();
    if let Ok(verification) = issuer.verify(&record) {
        evidence.issuer_accepts = verification.proof;
        evidence.key_proved = verification.attestation.or(evidence.key_proved);
    }
}

/// What the card's log says of a command, given the card's counter now.
pub(crate) fn search_log(
    card: &mut Card<'_>,
    journal: &dyn Journal,
    transaction: &Transaction,
    intent: &Intent,
    now: Option<Counter>,
) -> Result<LogFinding, Stop> {
    let twins = twins(journal, transaction)?;
    let first_alike = twins
        .last()
        .and_then(|twin| twin.state.intent())
        .unwrap_or(intent)
        .counter;
    let log = read_log(card, |record| {
        record.kind == intent.kind && record.counter <= first_alike
    })?;
    Ok(verdict::judge_log(
        &log,
        intent,
        transaction.amount(),
        now,
        first_alike,
    ))
}

/// The log, newest first, up to the first record that is far enough. Empty if it cannot be read.
pub(crate) fn read_log(
    card: &mut Card<'_>,
    is_far_enough: impl Fn(&LogRecord) -> bool,
) -> Result<Vec<LogRecord>, Refusal> {
    let mut log = Vec::new();
    for number in 1..=MOST_LOG_RECORDS {
        let command = card::read_record(files::LOG_FILE, number).le(files::LOG_RECORD_LENGTH);
        let mut reply = card.port.send(command, &());
        let status = reply.as_ref().err().and_then(CardError::status);
        if status == Some(StatusWord::SECURITY_NOT_SATISFIED) && card.try_pin()? {
            reply = card.port.send(command, &());
        }
        let Some(bytes) = unless_refused(reply)? else {
            break;
        };
        if files::is_unused(&bytes.0) {
            continue;
        }
        let Some(record) = LogRecord::take(&mut bytes.0.as_slice()) else {
            break;
        };
        let is_last = is_far_enough(&record);
        log.push(record);
        if is_last {
            break;
        }
    }
    Ok(log)
}

pub(crate) fn read_lock_proof(card: &mut Card<'_>) -> Result<LockProof, Refusal> {
    const STATES: [u8; 3] = [LockProof::CLEAR, LockProof::LOCKED, LockProof::TAC_UNREAD];
    match card.port.send(card::GET_LOCK_PROOF, &()) {
        // Some cards answer so if they have never been locked.
        Err(error) if error.status() == Some(StatusWord::CONDITIONS_NOT_SATISFIED) => {
            Ok(LockProof::default())
        }
        Err(error @ CardError::Refused { .. }) if !card.application.scheme.fuel => {
            Err(Refusal::because(
                Reason::CardRefused,
                format_args!("its purse cannot be locked: {error}"),
            ))
        }
        Err(error) => Err(error.into()),
        Ok(proof) if STATES.contains(&proof.state) => Ok(proof),
        Ok(LockProof { state, .. }) => Err(Refusal::because(
            Reason::MalformedReply,
            format_args!("lock state {state:02X}"),
        )),
    }
}

/// Whether the card bears out its refusal of a command. One that is lost before it can say does
/// not. `read_counter` asks in whichever way suits the command, and all that the card shows is left
/// in `evidence`.
pub(crate) fn confirm_refusal(
    card: &mut Card<'_>,
    journal: &dyn Journal,
    transaction: &Transaction,
    intent: &Intent,
    evidence: &mut Evidence,
    read_counter: impl FnOnce(&mut Card<'_>, &mut Evidence) -> Result<(), Refusal>,
) -> bool {
    let ask = || -> Result<(), Stop> {
        evidence.proof = read_proof(card, journal, transaction, intent)?;
        read_counter(card, evidence)?;
        if evidence.counter.is_none() {
            evidence.balance = unless_refused(card.reported_balance(transaction.terms.account, 0))?;
        }
        Ok(())
    };
    ask().is_ok() && verdict::confirms_refusal(intent, evidence)
}

/// Why a doubt is still one after its card was examined.
pub(crate) fn obstacle(card: &Card<'_>, evidence: &Evidence) -> Refusal {
    let is_unread = evidence.counter.is_none() || evidence.log == Some(LogFinding::Unusable);
    match card.pin.refusal() {
        Some(refusal) if is_unread => refusal.clone(),
        _ if evidence.attestation.is_some() && evidence.key_proved.is_none() => {
            Reason::IssuerUnreachable.into()
        }
        _ => Reason::NoEvidence.into(),
    }
}
