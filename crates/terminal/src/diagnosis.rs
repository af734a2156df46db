//! One transaction explained to a support engineer.

use crate::{
    evidence::{Evidence, LogFinding, ProofFinding, ProofSource, PsamCheck},
    intent::Intent,
    journal::Event,
    recorder::INTERRUPTED,
    state::State,
    transaction::Transaction,
};
use fenpos_messages::{Kind, Reason, Status};
use fenpos_pboc::card::LockProof;
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub source: &'static str,
    pub finding: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct Diagnosis {
    /// Where it tore, if it did.
    pub tear: Option<String>,
    pub evidence: Vec<Finding>,
    pub why: String,
    pub next: &'static str,
}

pub fn diagnose(transaction: &Transaction, timeline: &[Event]) -> Diagnosis {
    Diagnosis {
        // The first event's exchanges came before the intent, and may be another transaction's.
        tear: timeline.iter().skip(1).find_map(tear_in),
        evidence: findings(&transaction.state),
        why: why(transaction),
        next: next_step(transaction),
    }
}

fn why(transaction: &Transaction) -> String {
    if let Some(decision) = transaction.decision() {
        return format!("{} decided so: {}", decision.by, decision.reason);
    }
    match (
        transaction.rule(),
        transaction.status(),
        transaction.refusal(),
    ) {
        (Some(rule), ..) => rule.why().into(),
        (_, Status::Declined, Some(refusal)) => refusal.to_string(),
        (_, Status::Approved, _) => "The issuer counted it against its sale.".into(),
        (_, Status::Voided, _) => "The terminal stopped before it told anyone to pay.".into(),
        (_, Status::Open, _) => "The card is locked, and the pump has given no final total.".into(),
        (_, Status::Owed, _) => {
            "Fuel was given, and nothing yet shows that the card was debited.".into()
        }
        _ => "The command may have reached the card, and the card has not been examined since."
            .into(),
    }
}

fn tear_in(event: &Event) -> Option<String> {
    if event.note == INTERRUPTED {
        return Some(
            "the terminal stopped after the intent was on disk, and before the result was".into(),
        );
    }
    let failed = event
        .exchanges
        .iter()
        .find(|exchange| exchange.failure.is_some());
    let is_unclear_result = event.status == Status::InDoubt && event.note.contains("result");
    let exchange = failed.or(event.exchanges.last().filter(|_| is_unclear_result))?;
    let command = fenpos_pboc::describe(&exchange.command.0, &[]).name;
    let cause = match &exchange.failure {
        Some(failure) => failure.clone(),
        None => format!(
            "the reply `{}` is neither a success nor a refusal",
            exchange.reply
        ),
    };
    Some(format!("at the {}'s {command}: {cause}", exchange.peer))
}

fn findings(state: &State) -> Vec<Finding> {
    let Some(intent) = state.intent() else {
        return Vec::new();
    };
    let (none, debt) = (Evidence::default(), state.debt());
    let evidence = state.evidence().unwrap_or(&none);
    let key_check = if evidence.attestation.is_some() {
        "a fresh MAC1"
    } else {
        "a purchase of 0"
    };
    let sources = [
        ("GET TRANSACTION PROVE", of_proof(evidence.proof)),
        ("counter", of_counter(intent, evidence)),
        ("log", evidence.log.map(of_log)),
        (
            "lock proof",
            debt.and_then(|debt| debt.last_seen.as_deref()).map(of_lock),
        ),
        ("PSAM", of_psam(state.psam_check())),
        (
            "issuer",
            of_answer(evidence.issuer_accepts, "the card's proof"),
        ),
        ("key check", of_answer(evidence.key_proved, key_check)),
    ];
    let finding = |(source, found): (&'static str, Option<String>)| Finding {
        source,
        finding: found.unwrap_or_else(|| "not consulted".into()),
    };
    sources.map(finding).into()
}

fn of_answer(accepts: Option<bool>, what: &str) -> Option<String> {
    Some(format!(
        "{} {what}",
        if accepts? { "accepts" } else { "refuses" }
    ))
}

fn of_proof(finding: ProofFinding) -> Option<String> {
    Some(match finding {
        ProofFinding::NotAsked => return None,
        ProofFinding::Withheld(status) => {
            format!("answered {status:04X}, which by itself shows nothing")
        }
        ProofFinding::Given(proof) if proof.source == ProofSource::Reply => {
            "not needed: the card's own reply came whole".into()
        }
        ProofFinding::Given(proof) => format!(
            "gave {}, with MAC2 {}",
            proof.mac,
            proof.mac2.unwrap_or_default()
        ),
    })
}

fn of_counter(intent: &Intent, evidence: &Evidence) -> Option<String> {
    let (before, now) = (intent.counter.0, evidence.counter?.0);
    let balance = evidence
        .balance
        .map_or_else(|| "unknown".into(), |balance| balance.to_string());
    Some(format!(
        "was {before}, now {now}; the balance was {}, now {balance}",
        intent.balance
    ))
}

fn of_log(finding: LogFinding) -> String {
    String::from(match finding {
        LogFinding::Ours => "holds this terminal, time, amount and type",
        LogFinding::Other => "holds another transaction under this counter",
        LogFinding::Unusable => "is missing, unreadable or rolled over",
    })
}

fn of_lock(lock: &LockProof) -> String {
    if lock.is_locked() {
        format!("locked by terminal {} at {}", lock.terminal, lock.when)
    } else if lock.kind.0 == 0 {
        "never locked".into()
    } else {
        format!(
            "not locked; the last unlock took {} at terminal {}",
            lock.amount(),
            lock.terminal
        )
    }
}

fn of_psam(check: PsamCheck) -> Option<String> {
    match check {
        PsamCheck::Unchecked => None,
        PsamCheck::Offered => Some("was asked once, and its answer was lost".into()),
        answered => of_answer(Some(answered == PsamCheck::Accepted), "the card's MAC2"),
    }
}

fn next_step(transaction: &Transaction) -> &'static str {
    let has_whole_reply = transaction
        .state
        .evidence()
        .is_some_and(Evidence::has_whole_reply);
    match (transaction.status(), transaction.reason()) {
        _ if transaction.is_refund_due() => {
            "Another card paid the same order. Refund this one; the issuer lists it under refunds."
        }
        _ if transaction.decision().is_some() && transaction.lock().is_some() => {
            "Run `fenpos settle`. If the card is still locked, its next fuel sale or `fenpos unlock` then frees it."
        }
        (Status::Approved, _) => "Nothing. The money moved.",
        (Status::Declined | Status::Voided, _) => {
            "Nothing. No money moved, so the sale can be tried again."
        }
        (Status::Suspect, _) => {
            "Do not hand over the goods. Run `fenpos settle`, and ask the issuer about this card."
        }
        (Status::Open, _) => {
            "Have the pump finish the sale. If it cannot, `fenpos recover` charges its last total."
        }
        (_, Some(Reason::PinBlocked)) => {
            "Have the issuer unblock the card's PIN, and then run `fenpos recover`."
        }
        (_, Some(Reason::NoEvidence)) => {
            "Run `fenpos settle`: the issuer may see more. Failing that, decide with `fenpos resolve`."
        }
        (Status::Owed, _) => {
            "Run `fenpos recover` with the card, or `fenpos settle` so that any station can complete it."
        }
        _ if has_whole_reply && transaction.terms.kind == Kind::Unload => {
            "Pay nothing out yet. Run `fenpos settle` when the issuer is back."
        }
        _ if has_whole_reply => {
            "Run `fenpos recover` or `fenpos settle`. The card need not come back."
        }
        _ => {
            "Present the same card and run `fenpos recover`. If it does not come back, run `fenpos settle`."
        }
    }
}
