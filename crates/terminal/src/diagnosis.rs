//! One transaction explained to a support engineer.

use crate::{Event, Kind, LogFinding, Reason, Stage, Status, Transaction};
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
    let why = match (
        &transaction.decision,
        transaction.rule,
        &transaction.refusal,
    ) {
        (Some(decision), ..) => format!("{} decided so: {}", decision.by, decision.reason),
        (None, Some(rule), _) => rule.why().to_owned(),
        (None, None, Some(refusal)) if transaction.status == Status::Declined => {
            refusal.to_string()
        }
        _ if transaction.status == Status::Open => {
            "The card is locked, and the pump has given no final total.".into()
        }
        _ if transaction.status == Status::Owed => {
            "Fuel was given, and nothing yet shows that the card was debited.".into()
        }
        _ => "The command may have reached the card, and the card has not been examined since."
            .into(),
    };
    Diagnosis {
        tear: tear(timeline),
        evidence: evidence(transaction),
        why,
        next: next_step(transaction),
    }
}

fn tear(timeline: &[Event]) -> Option<String> {
    // The first event's exchanges came before the intent, and may be another transaction's.
    timeline.iter().skip(1).find_map(|event| {
        if event.note.contains("unfinished at start-up") {
            return Some(
                "the terminal stopped after the intent was on disk, and before the result was"
                    .into(),
            );
        }
        let failed = event
            .exchanges
            .iter()
            .find(|exchange| exchange.failure.is_some());
        let exchange = failed.or(event
            .exchanges
            .last()
            .filter(|_| event.status == Status::InDoubt && event.note.contains("result")))?;
        let cause = exchange.failure.clone().unwrap_or_else(|| {
            format!(
                "the reply `{}` is neither a success nor a refusal",
                exchange.reply
            )
        });
        Some(format!(
            "at the {}'s {}: {cause}",
            exchange.peer,
            fenpos_pboc::describe(&exchange.command.0, &[]).name
        ))
    })
}

fn evidence(transaction: &Transaction) -> Vec<Finding> {
    let (Some(intent), evidence) = (&transaction.intent, &transaction.evidence) else {
        return Vec::new();
    };
    let answer = |accepts: Option<bool>, what: &str| {
        accepts.map(|yes| format!("{} {what}", if yes { "accepts" } else { "refuses" }))
    };
    let proof = match (evidence.proof, evidence.no_proof) {
        _ if evidence.answered => Some("not needed: the card's own reply came whole".to_owned()),
        (Some(proof), _) => Some(format!(
            "gave {proof}, with MAC2 {}",
            evidence.mac2.unwrap_or_default()
        )),
        (None, Some(status)) => Some(format!(
            "answered {status:04X}, which by itself shows nothing"
        )),
        (None, None) => None,
    };
    let counter = evidence.counter.map(|now| {
        let balance = evidence
            .balance
            .map_or_else(|| "unknown".into(), |balance| balance.to_string());
        format!(
            "was {}, now {}; the balance was {}, now {balance}",
            intent.counter.0, now.0, intent.balance
        )
    });
    let log = evidence.log.map(|finding| match finding {
        LogFinding::Ours => "holds this terminal, time, amount and type".to_owned(),
        LogFinding::Other => "holds another transaction under this counter".to_owned(),
        LogFinding::Unusable => "is missing, unreadable or rolled over".to_owned(),
    });
    let lock = evidence.lock.as_ref().map(|lock| match lock.state {
        LockProof::LOCKED => format!("locked by terminal {} at {}", lock.terminal, lock.when),
        _ if lock.kind.0 == 0 => "never locked".to_owned(),
        _ => format!(
            "not locked; the last unlock took {} at terminal {}",
            lock.amount(),
            lock.terminal
        ),
    });
    let psam = answer(evidence.psam_accepts, "the card's MAC2").or(evidence
        .psam_asked
        .then(|| "was asked once, and its answer was lost".into()));
    let key = answer(
        evidence.key_proved,
        if transaction.kind.is_online() {
            "a fresh MAC1"
        } else {
            "a purchase of 0"
        },
    );
    let sources = [
        ("GET TRANSACTION PROVE", proof),
        ("counter", counter),
        ("log", log),
        ("lock proof", lock),
        ("PSAM", psam),
        (
            "issuer",
            answer(evidence.issuer_accepts, "the card's proof"),
        ),
        ("key check", key),
    ];
    sources
        .into_iter()
        .map(|(source, found)| Finding {
            source,
            finding: found.unwrap_or_else(|| "not consulted".into()),
        })
        .collect()
}

fn next_step(transaction: &Transaction) -> &'static str {
    match (transaction.status, transaction.stage, transaction.reason()) {
        (Status::Approved, ..) if transaction.refund_due => {
            "Another card paid the same order. Refund this one; the issuer lists it under refunds."
        }
        _ if transaction.decision.is_some() && transaction.fuel.is_some() => {
            "Run `fenpos settle`. If the card is still locked, its next fuel sale or `fenpos unlock` then frees it."
        }
        (Status::Approved, ..) => "Nothing. The money moved.",
        (Status::Declined | Status::Voided, ..) => {
            "Nothing. No money moved, so the sale can be tried again."
        }
        (Status::Suspect, ..) => {
            "Do not hand over the goods. Run `fenpos settle`, and ask the issuer about this card."
        }
        (Status::Open, ..) => {
            "Have the pump finish the sale. If it cannot, `fenpos recover` charges its last total."
        }
        (_, _, Some(Reason::PinBlocked)) => {
            "Have the issuer unblock the card's PIN, and then run `fenpos recover`."
        }
        (_, _, Some(Reason::NoEvidence)) => {
            "Run `fenpos settle`: the issuer may see more. Failing that, decide with `fenpos resolve`."
        }
        (Status::Owed, ..) => {
            "Run `fenpos recover` with the card, or `fenpos settle` so that any station can complete it."
        }
        (_, Stage::Answered, _) if transaction.kind == Kind::Unload => {
            "Pay nothing out yet. Run `fenpos settle` when the issuer is back."
        }
        (_, Stage::Answered, _) => {
            "Run `fenpos recover` or `fenpos settle`. The card need not come back."
        }
        _ => {
            "Present the same card and run `fenpos recover`. If it does not come back, run `fenpos settle`."
        }
    }
}
