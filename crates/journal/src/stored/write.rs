//! From the model to the stored form.

use super::form::{
    Stage, StoredDelivery, StoredEvidence, StoredFuel, StoredIntent, StoredRefusal,
    StoredTransaction,
};
use fenpos_messages::{Kind, Lock};
use fenpos_terminal::{
    Evidence, Intent, ProofFinding, PsamCheck, Transaction,
    state::{CashStep, Gmac, State},
};

pub fn encode(transaction: &Transaction) -> serde_json::Result<String> {
    let state = &transaction.state;
    serde_json::to_string(&StoredTransaction {
        id: transaction.id,
        revision: transaction.revision,
        edition: transaction.edition,
        order: transaction.order().map(str::to_owned),
        kind: transaction.terms.kind,
        account: transaction.terms.account,
        status: transaction.status(),
        stage: stage(state),
        time: transaction.time,
        amount: transaction.amount(),
        card: transaction.card(),
        terminal: transaction.terminal(),
        opening_balance: transaction.opening_balance(),
        intent: state.intent().map(intent),
        proof: state.own_proof(),
        backing: transaction.backing(),
        rule: transaction.rule().map(|rule| rule.name().into()),
        refusal: transaction.refusal().map(|refusal| StoredRefusal {
            reason: refusal.reason,
            detail: refusal.detail,
            tries_left: refusal.tries_left,
        }),
        evidence: evidence(state),
        fuel: transaction.lock().map(|lock| fuel(transaction, lock)),
        holder: transaction.terms.holder.clone(),
        settles: transaction.settles(),
        decision: transaction.decision().cloned(),
        refund_due: transaction.is_refund_due(),
        in_flight: state.is_in_flight(),
        result_unreported: transaction.awaits_retap(),
        sale_named: transaction
            .terms
            .refund_of
            .as_ref()
            .map(|refund| refund.named.clone()),
        sale: transaction.terms.refunded_sale(),
        by: transaction.staff.by.clone(),
        approved_by: transaction.staff.approved_by.clone(),
    })
}

fn stage(state: &State) -> Stage {
    match state {
        State::Authorising(_) | State::CashRefund(_, CashStep::Asking) => Stage::Authorising,
        State::InDoubt(doubt) if doubt.evidence.has_whole_reply() => Stage::Answered,
        State::Sent(_) | State::InDoubt(_) | State::Locking(_) | State::LockInDoubt(_) => {
            Stage::Sent
        }
        State::Dispensing(_) => Stage::Dispensing,
        State::Unlocking(_) | State::Owed(..) => Stage::Unlocking,
        State::Refused(_)
        | State::CashRefund(..)
        | State::Approved { .. }
        | State::Declined(..)
        | State::Voided { .. }
        | State::Suspect(..) => Stage::Closed,
    }
}

fn intent(intent: &Intent) -> StoredIntent {
    StoredIntent {
        scheme: intent.scheme.clone(),
        application: intent.application.clone(),
        issuer: intent.issuer,
        kind: intent.kind,
        counter: intent.counter,
        balance: intent.balance,
        random: intent.random,
        key_index: intent.key_index,
        key_version: intent.key_version,
        algorithm: intent.algorithm,
        sequence: intent.sequence,
        when: intent.when,
        overdraft: intent.overdraft,
    }
}

fn evidence(state: &State) -> StoredEvidence {
    let (none, psam) = (Evidence::default(), state.psam_check());
    let evidence = state.evidence().unwrap_or(&none);
    StoredEvidence {
        answered: evidence.has_whole_reply(),
        proof: evidence.proof().map(|proof| proof.mac),
        mac2: evidence.proof().and_then(|proof| proof.mac2),
        no_proof: match evidence.proof {
            ProofFinding::Withheld(status) => Some(status),
            _ => None,
        },
        counter: evidence.counter,
        balance: evidence.balance,
        log: evidence.log,
        lock: state
            .debt()
            .and_then(|debt| debt.last_seen.as_deref().cloned()),
        attestation: evidence.attestation.as_deref().copied(),
        psam_asked: psam == PsamCheck::Offered,
        psam_accepts: match psam {
            PsamCheck::Accepted => Some(true),
            PsamCheck::Rejected => Some(false),
            PsamCheck::Unchecked | PsamCheck::Offered => None,
        },
        issuer_accepts: evidence.issuer_accepts,
        key_proved: evidence.key_proved,
    }
}

fn fuel(transaction: &Transaction, lock: Lock) -> StoredFuel {
    let (state, debt) = (&transaction.state, transaction.state.debt());
    let (most, signature) = match state {
        State::Locking(locking) => (Some(locking.most), None),
        State::Dispensing(dispensing) => (Some(dispensing.most), Some(dispensing.signature)),
        _ => (None, debt.and_then(|debt| debt.signature)),
    };
    let (gmac, sam_tac) = match debt.map(|debt| debt.gmac) {
        Some(Gmac::Kept { gmac, sam_tac }) => (Some(gmac), sam_tac),
        _ => (None, None),
    };
    let delivery = debt.map(|debt| StoredDelivery {
        grade: debt.delivery.grade.clone(),
        millilitres: debt.delivery.millilitres,
        price: debt.delivery.price,
    });
    StoredFuel {
        lock,
        preset: transaction
            .terms
            .amount
            .filter(|_| transaction.terms.kind == Kind::Fuel),
        most,
        mac2: signature.map(|signature| signature.mac2),
        gtac: signature.map(|signature| signature.gtac),
        holds_session: state.holds_psam_session(),
        gmac,
        sam_tac,
        delivery: delivery.unwrap_or_default(),
    }
}
