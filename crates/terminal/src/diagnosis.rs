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
use std::fmt::Display;

/// Each line of evidence, by its code. The console has the same in Chinese, in `evidence.js`.
const LINES: [(&str, &str); 17] = [
    ("not_consulted", "not consulted"),
    (
        "proof_withheld",
        "answered {0}, which by itself shows nothing",
    ),
    (
        "proof_not_needed",
        "not needed: the card's own reply came whole",
    ),
    ("proof_given", "gave {0}, with MAC2 {1}"),
    ("counter", "was {0}, now {1}; the balance was {2}, now {3}"),
    ("log_ours", "holds this terminal, time, amount and type"),
    ("log_other", "holds another transaction under this counter"),
    ("log_unusable", "is missing, unreadable or rolled over"),
    ("locked", "locked by terminal {0} at {1}"),
    ("never_locked", "never locked"),
    (
        "unlocked",
        "not locked; the last unlock took {0} at terminal {1}",
    ),
    ("answer_lost", "was asked once, and its answer was lost"),
    ("accepts", "accepts {0}"),
    ("refuses", "refuses {0}"),
    (
        "stopped",
        "the terminal stopped after the intent was on disk, and before the result was",
    ),
    ("failed", "at the {0}'s {1}: {2}"),
    (
        "unclear",
        "at the {0}'s {1}: the reply `{2}` is neither a success nor a refusal",
    ),
];

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub source: &'static str,
    pub finding: String,
    /// With `values`, what another language needs to say the same.
    pub code: &'static str,
    pub values: Vec<String>,
}

/// A code of `LINES`, and the values for its places.
type Line = (&'static str, Vec<String>);

fn line(code: &'static str, values: &[&dyn Display]) -> Line {
    (code, values.iter().map(ToString::to_string).collect())
}

impl Finding {
    fn new(source: &'static str, (code, values): Line) -> Self {
        let known = LINES.iter().find(|(known, _)| *known == code);
        let mut finding = known.map_or(code, |(_, text)| text).to_owned();
        for (place, value) in values.iter().enumerate() {
            finding = finding.replacen(&format!("{{{place}}}"), value, 1);
        }
        Self {
            source,
            finding,
            code,
            values,
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Diagnosis {
    /// Where it tore, if it did.
    pub tear: Option<Finding>,
    pub evidence: Vec<Finding>,
    pub why: String,
    pub next: &'static str,
}

pub fn diagnose(transaction: &Transaction, timeline: &[Event]) -> Diagnosis {
    Diagnosis {
        // The first event's exchanges came before the intent, and may be another transaction's.
        tear: timeline
            .iter()
            .skip(1)
            .find_map(tear_in)
            .map(|line| Finding::new("timeline", line)),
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

fn tear_in(event: &Event) -> Option<Line> {
    if event.note == INTERRUPTED {
        return Some(line("stopped", &[]));
    }
    let failed = event
        .exchanges
        .iter()
        .find(|exchange| exchange.failure.is_some());
    let is_unclear_result = event.status == Status::InDoubt && event.note.contains("result");
    let exchange = failed.or(event.exchanges.last().filter(|_| is_unclear_result))?;
    let command = fenpos_pboc::describe(&exchange.command.0, &[]).name;
    Some(match &exchange.failure {
        Some(failure) => line("failed", &[&exchange.peer, &command, failure]),
        None => line("unclear", &[&exchange.peer, &command, &exchange.reply]),
    })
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
    let finding = |(source, found): (&'static str, Option<Line>)| {
        Finding::new(source, found.unwrap_or_else(|| line("not_consulted", &[])))
    };
    sources.map(finding).into()
}

fn of_answer(accepts: Option<bool>, what: &str) -> Option<Line> {
    Some(line(if accepts? { "accepts" } else { "refuses" }, &[&what]))
}

fn of_proof(finding: ProofFinding) -> Option<Line> {
    Some(match finding {
        ProofFinding::NotAsked => return None,
        ProofFinding::Withheld(status) => line("proof_withheld", &[&format!("{status:04X}")]),
        ProofFinding::Given(proof) if proof.source == ProofSource::Reply => {
            line("proof_not_needed", &[])
        }
        ProofFinding::Given(proof) => line(
            "proof_given",
            &[&proof.mac, &proof.mac2.unwrap_or_default()],
        ),
    })
}

fn of_counter(intent: &Intent, evidence: &Evidence) -> Option<Line> {
    let (before, now) = (intent.counter.0, evidence.counter?.0);
    let balance = evidence
        .balance
        .map_or_else(|| "unknown".into(), |balance| balance.to_string());
    Some(line("counter", &[&before, &now, &intent.balance, &balance]))
}

fn of_log(finding: LogFinding) -> Line {
    match finding {
        LogFinding::Ours => line("log_ours", &[]),
        LogFinding::Other => line("log_other", &[]),
        LogFinding::Unusable => line("log_unusable", &[]),
    }
}

fn of_lock(lock: &LockProof) -> Line {
    if lock.is_locked() {
        line("locked", &[&lock.terminal, &lock.when])
    } else if lock.kind.0 == 0 {
        line("never_locked", &[])
    } else {
        line("unlocked", &[&lock.amount(), &lock.terminal])
    }
}

fn of_psam(check: PsamCheck) -> Option<Line> {
    match check {
        PsamCheck::Unchecked => None,
        PsamCheck::Offered => Some(line("answer_lost", &[])),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_console_has_each_line_in_chinese_with_the_same_places() {
        let script = include_str!("../../web/assets/evidence.js");
        for (code, english) in LINES {
            let key = format!("  {code}: ");
            let chinese = script
                .lines()
                .find(|line| line.starts_with(&key))
                .expect(code);
            assert_eq!(
                chinese.matches('{').count(),
                english.matches('{').count(),
                "{code}"
            );
        }
    }
}
