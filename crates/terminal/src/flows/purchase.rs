//! Purchase, compound purchase and cash withdrawal: the debits that need only the PSAM.

use crate::{
    card::{Card, quote},
    error::{JournalError, Stop},
    evidence::{Evidence, LogFinding, PsamCheck},
    examination::{self, ask_issuer, initialize_command},
    intent::Intent,
    last_try::{self, Trial},
    psam::{CardKey, HeldPsam, Mac2Answer, Psam},
    recorder::{Recorder, Reply},
    refusal::Refusal,
    request::CachedRecord,
    state::{InDoubt, Sent, State},
    transaction::{Draft, Origin, Terms, Transaction},
    verdict::{self, Pending, Rule},
};
use fenpos_messages::{Issuer, Kind, Reason, Status};
use fenpos_pboc::{
    Account, Amount, Mac, TransactionType,
    card::{self, Debit, Initialize},
    psam::{CREDIT_SAM_FOR_PURCHASE, INIT_SAM_FOR_PURCHASE},
    scheme::Scheme,
};

pub(crate) fn pay(
    card: &mut Card<'_>,
    psam: &mut Psam,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    draft: Draft,
    records: &[CachedRecord],
) -> Result<Transaction, Stop> {
    let (scheme, serial) = (card.scheme(), card.serial());
    if draft.terms.account != Account::Purse {
        // Nobody is asked for a PIN unless the PSAM can serve.
        psam.hold(&scheme)?;
        card.verify_pin()?;
    }
    let mut psam = psam.hold(&scheme)?;
    let terminal = psam.terminal;
    let mut attempt = |journal: &mut Recorder<'_>, draft: Draft, trial: Trial| {
        debit(card, &mut psam, journal, issuer, draft, records, trial)
    };
    if !journal.tries(terminal)?.may_be_on_last() {
        attempt(journal, draft, Trial::Sale(CardKey::Unproved))
    } else if issuer
        .deny_changes(journal.stored.issuer_link()?.deny_list_version)
        .is_ok()
    {
        attempt(journal, draft, Trial::SaleCheckedByIssuer)
    } else {
        last_try::sell_after_testing(journal, terminal, serial, draft, attempt)
    }
}

fn debit(
    card: &mut Card<'_>,
    psam: &mut HeldPsam<'_>,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    draft: Draft,
    records: &[CachedRecord],
    trial: Trial,
) -> Result<Transaction, Stop> {
    let mut intent = initialize(card, psam, &draft)?;
    let to_sign = intent.for_psam(&card.scheme(), draft.terms.amount_or_zero());
    let grant = psam.initialize(INIT_SAM_FOR_PURCHASE, &to_sign)?;
    journal.check_sequence(&draft, intent.terminal, grant.sequence)?;
    intent.sequence = Some(grant.sequence);
    cache_records(card, records)?;
    let command = Debit {
        sequence: grant.sequence,
        when: intent.when,
        mac1: trial.mac1(grant.mac1, || journal.clock.nonce()),
    };
    card.confirm_not_cancelled()?;

    let sent = Sent(intent);
    let (transaction, journalled) =
        journal.begin_with_intent(draft, State::Sent(sent.clone()), "the intent is on disk")?;
    let result = match (
        journalled.send(card.port, card::DEBIT_FOR_PURCHASE, &command),
        trial,
    ) {
        (Reply::Whole(_), Trial::WrongMac(suspicion)) => sent.accepted_wrong_mac(suspicion),
        (Reply::Whole(proof), _) => {
            let mut doubt = sent.answered(proof.tac, Some(proof.mac2));
            if trial == Trial::SaleCheckedByIssuer {
                ask_issuer(issuer, &transaction, &mut doubt);
            }
            let key = match doubt.evidence.issuer_accepts {
                Some(true) => CardKey::Proved,
                _ => trial.card_key(),
            };
            let answer = psam.check_mac2(journal, CREDIT_SAM_FOR_PURCHASE, proof.mac2, key)?;
            note_psam(&mut doubt, answer);
            doubt.judged()
        }
        (Reply::Refused(error), _) => {
            let (intent, account, mut evidence) =
                (&sent.0, transaction.terms.account, Evidence::default());
            let read_counter = |card: &mut Card<'_>, evidence: &mut Evidence| {
                examination::read_offline_counter(card, intent, account, evidence)
            };
            if examination::confirm_refusal(
                card,
                journal.stored,
                &transaction,
                intent,
                &mut evidence,
                read_counter,
            ) {
                sent.refused(trial.refusal(error.into()))
            } else {
                sent.torn(Refusal::of_tear(error), evidence)
            }
        }
        (Reply::Torn(error), _) => sent.torn(Refusal::of_tear(error), Evidence::default()),
    };
    Ok(journal.record_result(transaction, result, "the result is on disk")?)
}

fn initialize(card: &mut Card<'_>, psam: &HeldPsam<'_>, draft: &Draft) -> Result<Intent, Refusal> {
    let (account, terminal, key_index) = (draft.terms.account, psam.terminal, psam.key_index);
    let kind = match draft.terms.kind {
        Kind::CompoundPurchase => TransactionType::COMPOUND_PURCHASE,
        Kind::CashWithdrawal => TransactionType::CASH_WITHDRAWAL,
        _ => TransactionType::purchase(account.p2()),
    };
    let data = Initialize {
        key_index,
        amount: draft.terms.amount_or_zero(),
        terminal,
    };
    match card.initialize(initialize_command(kind, account), &data) {
        Ok(reply) => card.intent(
            kind,
            terminal,
            key_index,
            quote!(reply, reply.overdraft),
            draft.time,
        ),
        Err(error) => Err(card.refusal_with_balance(error, account)),
    }
}

/// The card writes them in the same atomic step as the debit.
fn cache_records(card: &mut Card<'_>, records: &[CachedRecord]) -> Result<(), Refusal> {
    for CachedRecord { sfi, number, data } in records {
        let (p1, p2) = match number {
            Some(number) => (*number, sfi << 3 | 4),
            None => (data.first().copied().unwrap_or(0), sfi << 3),
        };
        card.port
            .send(card::CACHE_RECORD.p1(p1).p2(p2), &data.as_slice().into())?;
    }
    Ok(())
}

fn note_psam(doubt: &mut InDoubt, answer: Mac2Answer) {
    match answer {
        Mac2Answer::Right => doubt.evidence.psam = PsamCheck::Accepted,
        Mac2Answer::Wrong => doubt.evidence.psam = PsamCheck::Rejected,
        Mac2Answer::NotChecked(cause) | Mac2Answer::Lost(cause) => doubt.cause = Some(cause),
    }
}

// Recovery.

/// Examines the card of a debit that is in doubt, and gives the state that the evidence leads to.
pub(crate) fn examine(
    card: &mut Card<'_>,
    psam: &mut Psam,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    transaction: &mut Transaction,
    mut doubt: InDoubt,
) -> Result<State, Stop> {
    let account = transaction.terms.account;
    if account != Account::Purse {
        card.try_pin()?;
    }
    examination::read_offline_counter(card, &doubt.intent, account, &mut doubt.evidence)?;
    let counter = doubt.evidence.counter;
    if counter != Some(doubt.intent.counter) {
        let log =
            examination::search_log(card, journal.stored, transaction, &doubt.intent, counter)?;
        doubt.evidence.log = Some(log);
    }
    let doubt = match doubt.judged() {
        State::InDoubt(doubt) => doubt,
        settled => return Ok(settled),
    };

    let scheme = card.scheme();
    let mut doubt = match check_proof(psam, journal, issuer, Some(&scheme), transaction, doubt)? {
        State::InDoubt(doubt) => doubt,
        settled => return Ok(settled),
    };
    if verdict::judge(&doubt.intent, &doubt.evidence) == Rule::Pending(Pending::AwaitsKey) {
        // The purchase of 0 overwrites the proof, and may roll the log.
        journal.record(
            transaction,
            State::InDoubt(doubt.clone()),
            "the card's log holds it",
        )?;
        prove_key(
            card,
            psam,
            journal,
            issuer,
            transaction,
            &mut doubt.evidence,
        )?;
    }
    Ok(doubt.judged())
}

/// Has the issuer or the PSAM check a debit's proof, which needs no card. The issuer goes first,
/// because it costs no try.
pub(crate) fn check_proof(
    psam: &mut Psam,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    scheme: Option<&Scheme>,
    transaction: &mut Transaction,
    mut doubt: InDoubt,
) -> Result<State, JournalError> {
    ask_issuer(issuer, transaction, &mut doubt);
    let no_try_is_spent = journal.tries(doubt.intent.terminal)?.known_spent == 0;
    if let (Some(mac2), Some(scheme)) = (mac2_worth_a_try(&doubt, no_try_is_spent), scheme)
        && let Ok(mut psam) = psam.hold(scheme)
        && reopen_session(&mut psam, scheme, &doubt.intent, transaction.amount())
    {
        let journal_offer = |journal: &mut Recorder<'_>| {
            doubt.evidence.psam = PsamCheck::Offered;
            journal.record(
                transaction,
                State::InDoubt(doubt.clone()),
                "a recovered MAC2 goes to the PSAM",
            )
        };
        if let Some(answer) =
            psam.check_recovered_mac2(journal, CREDIT_SAM_FOR_PURCHASE, mac2, journal_offer)?
        {
            note_psam(&mut doubt, answer);
        }
    }
    Ok(doubt.judged())
}

fn mac2_worth_a_try(
    InDoubt {
        intent, evidence, ..
    }: &InDoubt,
    no_try_is_spent: bool,
) -> Option<Mac> {
    let is_ours = evidence.own_proof().is_some();
    let only_psam_can_tell = match evidence.log {
        Some(LogFinding::Unusable) if evidence.counter.is_some() => {
            verdict::has_moved_by_one(intent, evidence)
        }
        // An empty card that refuses an amount of 0 does not show its counter.
        Some(LogFinding::Unusable | LogFinding::Ours) => evidence.counter.is_none(),
        _ => false,
    };
    let is_worth_it = match evidence.issuer_accepts {
        // The try is safe, raises the sequence number and restores the PSAM's count.
        Some(true) => is_ours,
        Some(false) => false,
        None => is_ours || (only_psam_can_tell && no_try_is_spent),
    };
    // Some cards give zeros in its place.
    let mac2 = evidence
        .proof()?
        .mac2
        .filter(|mac2| *mac2 != Mac::default());
    mac2.filter(|_| is_worth_it && evidence.psam == PsamCheck::Unchecked)
}

/// Repeats INIT_SAM_FOR_PURCHASE. The old MAC2 can match only if `t` is still the same.
fn reopen_session(
    psam: &mut HeldPsam<'_>,
    scheme: &Scheme,
    intent: &Intent,
    amount: Amount,
) -> bool {
    psam.terminal == intent.terminal
        && psam
            .initialize(INIT_SAM_FOR_PURCHASE, &intent.for_psam(scheme, amount))
            .is_ok_and(|grant| Some(grant.sequence) == intent.sequence)
}

/// A log is not signed, so the card must show that it holds its keys: by a purchase of 0, or else,
/// if it refuses one, by a MAC1 that the issuer checks.
fn prove_key(
    card: &mut Card<'_>,
    psam: &mut Psam,
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    doubt: &Transaction,
    evidence: &mut Evidence,
) -> Result<(), Stop> {
    let Ok(terminal) = psam.identify() else {
        return Ok(());
    };
    if journal.tries(terminal)?.may_be_on_last() {
        return Ok(());
    }
    let account = doubt.terms.account;
    let draft = journal.draft(
        Terms::of(Kind::Purchase, account, Amount::ZERO),
        Origin::KeyCheck(doubt.id),
    );
    let refusal = match pay(card, psam, journal, issuer, draft, &[]) {
        Ok(check) => {
            evidence.key_proved = match (check.status(), check.reason()) {
                (Status::Approved, _) => Some(true),
                (Status::Suspect, _) | (_, Some(Reason::KeyMismatch)) => Some(false),
                _ => None,
            };
            journal.note_examined(&check);
            check.refusal()
        }
        Err(Stop::Refused(refusal)) => Some(refusal),
        Err(failure) => return Err(failure),
    };
    match refusal {
        Some(refusal) if refusal.is_transient() => return Err(refusal.into()),
        Some(refusal) if refusal.reason == Reason::CardRefused => {}
        _ => return Ok(()),
    }
    if card.try_pin()?
        && let Some(attestation) = examination::attest(card, issuer, journal.clock, account)?
        && let Some(record) = doubt.record()
        && examination::verify_attestation(issuer, record, attestation) == Some(true)
    {
        (evidence.attestation, evidence.key_proved) = (Some(Box::new(attestation)), Some(true));
    }
    Ok(())
}
