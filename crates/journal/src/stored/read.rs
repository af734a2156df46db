//! From the stored form to the model. A `None` here means that the fields contradict each other.

use super::form::{Stage, StoredEvidence, StoredFuel, StoredTransaction};
use fenpos_messages::{Kind, Reason, Status};
use fenpos_terminal::{
    Evidence, Intent, JournalError, Origin, Proof, ProofFinding, ProofSource, PsamCheck, RefundOf,
    Refusal, Staff, Terms, Transaction,
    state::{
        Attempt, Authorising, CashRefund, CashStep, Debt, Delivery, Dispensing, Gmac, Grounds,
        InDoubt, LockInDoubt, LockSignature, Locking, Refused, Sent, State,
    },
};
use std::str::FromStr;

pub fn decode(text: &str) -> Result<Transaction, JournalError> {
    let stored: StoredTransaction =
        serde_json::from_str(text).map_err(|error| JournalError::Storage(error.to_string()))?;
    let Some(state) = state(&stored) else {
        return Err(JournalError::Storage(format!(
            "transaction {} is damaged",
            stored.id
        )));
    };
    let amount = match &stored.fuel {
        Some(fuel) if stored.kind == Kind::Fuel => fuel.preset,
        _ => Some(stored.amount),
    };
    let origin = match (stored.order, stored.settles, stored.fuel) {
        (Some(order), ..) => Origin::Order(order),
        (_, Some(sale), Some(fuel)) => Origin::Unlock(sale, fuel.lock),
        (_, Some(doubt), None) => Origin::KeyCheck(doubt),
        _ => Origin::Tap {
            result_unreported: stored.result_unreported,
        },
    };
    Ok(Transaction {
        id: stored.id,
        time: stored.time,
        terms: Terms {
            kind: stored.kind,
            account: stored.account,
            amount,
            holder: stored.holder,
            refund_of: stored.sale_named.map(|named| {
                Box::new(RefundOf {
                    named,
                    sale: stored.sale,
                })
            }),
        },
        origin,
        staff: Staff {
            by: stored.by,
            approved_by: stored.approved_by,
        },
        state,
        revision: stored.revision,
        edition: stored.edition,
    })
}

fn state(stored: &StoredTransaction) -> Option<State> {
    if let (Kind::CashRefund, Some(sale)) = (stored.kind, stored.sale) {
        let step = match stored.status {
            Status::InDoubt => CashStep::Asking,
            Status::Approved => CashStep::Granted,
            Status::Declined => CashStep::Refused(refusal(stored)?),
            Status::Voided => CashStep::Interrupted,
            _ => return None,
        };
        let terminal = stored.terminal?;
        return Some(State::CashRefund(CashRefund { sale, terminal }, step));
    }
    if stored.intent.is_none() {
        return Some(State::Refused(Refused {
            refusal: refusal(stored).filter(|_| stored.status == Status::Declined)?,
            card: stored.card,
            terminal: stored.terminal,
            spendable: stored.opening_balance,
        }));
    }
    let intent = intent(stored)?;
    match (stored.stage, stored.kind.is_grey()) {
        (Stage::Closed, true) => end(stored, Attempt::Fuel(debt(stored, intent)?, stored.proof)),
        (Stage::Closed, false) => end(stored, Attempt::Command(intent, evidence(stored))),
        (_, true) => unsettled_fuel(stored, intent),
        (_, false) => unsettled_command(stored, intent),
    }
}

fn unsettled_command(stored: &StoredTransaction, intent: Intent) -> Option<State> {
    let evidence = evidence(stored);
    Some(match stored.stage {
        Stage::Authorising => State::Authorising(Authorising(intent)),
        Stage::Sent if stored.in_flight && evidence == Evidence::default() => {
            State::Sent(Sent(intent))
        }
        Stage::Sent | Stage::Answered => State::InDoubt(InDoubt {
            intent,
            evidence,
            cause: cause(stored),
        }),
        _ => return None,
    })
}

fn unsettled_fuel(stored: &StoredTransaction, intent: Intent) -> Option<State> {
    let fuel = stored.fuel.as_ref()?;
    Some(match stored.stage {
        Stage::Sent if stored.in_flight => State::Locking(Locking {
            intent,
            most: fuel.most?,
        }),
        Stage::Sent => State::LockInDoubt(LockInDoubt {
            intent,
            holds_session: fuel.holds_session,
            cause: cause(stored),
        }),
        Stage::Dispensing => State::Dispensing(Dispensing {
            intent,
            signature: signature(fuel)?,
            most: fuel.most?,
            running_total: stored.amount,
        }),
        Stage::Unlocking if stored.in_flight => State::Unlocking(debt(stored, intent)?),
        Stage::Unlocking => State::Owed(debt(stored, intent)?, cause(stored)),
        _ => return None,
    })
}

fn end(stored: &StoredTransaction, attempt: Attempt) -> Option<State> {
    Some(match stored.status {
        Status::Approved => State::Approved {
            attempt,
            grounds: grounds(stored)?,
            refund_due: stored.refund_due,
        },
        Status::Declined => State::Declined(attempt, refusal(stored)?),
        Status::Voided => State::Voided {
            attempt,
            grounds: grounds(stored)?,
            tear: refusal(stored).and_then(|refusal| refusal.detail),
        },
        Status::Suspect => State::Suspect(attempt, stored.rule.as_ref()?.parse().ok()?),
        _ => return None,
    })
}

fn grounds<R: FromStr>(stored: &StoredTransaction) -> Option<Grounds<R>> {
    Some(match &stored.decision {
        Some(decision) => Grounds::Operator(Box::new(decision.clone())),
        None => Grounds::Rule(stored.rule.as_ref()?.parse().ok()?),
    })
}

fn refusal(stored: &StoredTransaction) -> Option<Refusal> {
    stored.refusal.as_ref().map(|refusal| Refusal {
        reason: refusal.reason,
        detail: refusal.detail.clone(),
        tries_left: refusal.tries_left,
    })
}

/// Format 1 could add evidence to a transaction that another lane had left in flight.
fn cause(stored: &StoredTransaction) -> Option<Refusal> {
    refusal(stored).or(stored.in_flight.then(|| Reason::Interrupted.into()))
}

fn intent(stored: &StoredTransaction) -> Option<Intent> {
    let intent = stored.intent.as_ref()?;
    Some(Intent {
        card: stored.card?,
        terminal: stored.terminal?,
        scheme: intent.scheme.clone(),
        application: intent.application.clone(),
        issuer: intent.issuer,
        kind: intent.kind,
        counter: intent.counter,
        balance: intent.balance,
        spendable: stored.opening_balance?,
        overdraft: intent.overdraft,
        random: intent.random,
        key_index: intent.key_index,
        key_version: intent.key_version,
        algorithm: intent.algorithm,
        sequence: intent.sequence,
        when: intent.when,
    })
}

fn evidence(stored: &StoredTransaction) -> Evidence {
    let evidence = &stored.evidence;
    let source = match (evidence.answered, stored.proof) {
        (true, _) => ProofSource::Reply,
        (false, Some(_)) => ProofSource::Matched,
        (false, None) => ProofSource::Recovered,
    };
    Evidence {
        proof: match (evidence.proof, evidence.no_proof) {
            (Some(mac), _) => ProofFinding::Given(Proof {
                mac,
                mac2: evidence.mac2,
                source,
            }),
            (None, Some(status)) => ProofFinding::Withheld(status),
            (None, None) => ProofFinding::NotAsked,
        },
        counter: evidence.counter,
        balance: evidence.balance,
        log: evidence.log,
        attestation: evidence.attestation.map(Box::new),
        psam: psam_check(evidence),
        issuer_accepts: evidence.issuer_accepts,
        key_proved: evidence.key_proved,
    }
}

fn psam_check(evidence: &StoredEvidence) -> PsamCheck {
    match evidence.psam_accepts {
        Some(true) => PsamCheck::Accepted,
        Some(false) => PsamCheck::Rejected,
        None if evidence.psam_asked => PsamCheck::Offered,
        None => PsamCheck::Unchecked,
    }
}

fn signature(fuel: &StoredFuel) -> Option<LockSignature> {
    Some(LockSignature {
        mac2: fuel.mac2?,
        gtac: fuel.gtac?,
    })
}

fn debt(stored: &StoredTransaction, intent: Intent) -> Option<Debt> {
    let fuel = stored.fuel.as_ref()?;
    Some(Debt {
        intent,
        lock: fuel.lock,
        amount: stored.amount,
        delivery: Delivery {
            grade: fuel.delivery.grade.clone(),
            millilitres: fuel.delivery.millilitres,
            price: fuel.delivery.price,
        },
        signature: signature(fuel),
        psam: psam_check(&stored.evidence),
        gmac: match fuel.gmac {
            Some(gmac) => Gmac::Kept {
                gmac,
                sam_tac: fuel.sam_tac,
            },
            None if fuel.holds_session => Gmac::InPsam,
            None => Gmac::Lost,
        },
        last_seen: stored.evidence.lock.clone().map(Box::new),
    })
}
