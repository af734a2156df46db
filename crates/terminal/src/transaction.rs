//! A transaction: what was asked for, the state that it is in, and what follows from the two.

use crate::{
    attendant::Staff,
    evidence::LogFinding,
    refusal::Refusal,
    state::{CashStep, Gmac, Grounds, State},
    verdict::{self, Approval, Rule},
};
use chrono::{DateTime, FixedOffset};
use fenpos_messages::{
    Backing, Decision, Kind, Lock, Reason, Record, RefundedSale, SpentOrder, Status, TransactionId,
};
use fenpos_pboc::{Account, Amount, Counter, Limit, Sequence, Serial, TerminalId};

#[derive(Clone, Debug, PartialEq)]
pub struct Transaction {
    pub id: TransactionId,
    pub time: DateTime<FixedOffset>,
    pub terms: Terms,
    pub origin: Origin,
    pub staff: Staff,
    pub state: State,
    /// Rises with each write, so that two writers cannot overwrite each other.
    pub revision: u32,
    /// Rises whenever the issuer should hear of it again. 0: it need not.
    pub edition: u32,
}

/// What was asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    pub kind: Kind,
    pub account: Account,
    /// For an overdraft update, the new limit. Fuel has none if the pump is to say. A refund,
    /// a collection or a redemption may have none until the issuer or the card has said.
    pub amount: Option<Amount>,
    /// The holder's account that pays a load or takes an unload. Otherwise it is cash.
    pub holder: Option<String>,
    pub refund_of: Option<Box<RefundOf>>,
}

/// The sale that a refund gives back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RefundOf {
    /// Its id or its order id, as the request gave it.
    pub named: String,
    /// Once the issuer has found it.
    pub sale: Option<RefundedSale>,
}

/// Why it was made, which says how a second attempt at it is recognised.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Order(String),
    /// It has no order id. Until somebody has been given its result, the same card and amount
    /// continue it.
    Tap {
        result_unreported: bool,
    },
    /// A purchase of 0, by which the card of this doubt proves its key.
    KeyCheck(TransactionId),
    /// It ends the lock of this fuel sale, from the issuer's record.
    Unlock(TransactionId, Lock),
}

/// A transaction that is not yet in the journal.
#[derive(Clone, Debug)]
pub(crate) struct Draft {
    pub(crate) id: TransactionId,
    pub(crate) time: DateTime<FixedOffset>,
    pub(crate) terms: Terms,
    pub(crate) origin: Origin,
    pub(crate) staff: Staff,
}

impl Draft {
    pub(crate) fn for_amount(mut self, amount: Amount) -> Self {
        self.terms.amount = Some(amount);
        self
    }

    pub(crate) fn in_state(self, state: State) -> Transaction {
        Transaction {
            id: self.id,
            time: self.time,
            terms: self.terms,
            origin: self.origin,
            staff: self.staff,
            state,
            revision: 0,
            edition: 0,
        }
    }
}

impl Terms {
    pub(crate) fn of(kind: Kind, account: Account, amount: Amount) -> Self {
        Self {
            kind,
            account,
            amount: Some(amount),
            holder: None,
            refund_of: None,
        }
    }

    pub fn refunded_sale(&self) -> Option<RefundedSale> {
        self.refund_of.as_ref()?.sale
    }

    /// Whether to ask for no amount is to ask for all that there is.
    pub fn takes_all_by_default(&self) -> bool {
        matches!(
            self.kind,
            Kind::Refund | Kind::CashRefund | Kind::Collection | Kind::Redemption
        )
    }

    pub(crate) fn amount_or_zero(&self) -> Amount {
        self.amount.unwrap_or_default()
    }
}

impl Transaction {
    pub fn status(&self) -> Status {
        self.state.status()
    }

    pub fn is_settled(&self) -> bool {
        self.status().is_settled()
    }

    pub fn order(&self) -> Option<&str> {
        match &self.origin {
            Origin::Order(order) => Some(order),
            _ => None,
        }
    }

    /// The transaction that this one was made to settle.
    pub fn settles(&self) -> Option<TransactionId> {
        match self.origin {
            Origin::KeyCheck(id) | Origin::Unlock(id, _) => Some(id),
            _ => None,
        }
    }

    pub fn card(&self) -> Option<Serial> {
        match &self.state {
            State::Refused(refused) => refused.card,
            State::CashRefund(refund, _) => Some(refund.sale.card),
            state => state.intent().map(|intent| intent.card),
        }
    }

    pub fn terminal(&self) -> Option<TerminalId> {
        match &self.state {
            State::Refused(refused) => refused.terminal,
            State::CashRefund(refund, _) => Some(refund.terminal),
            state => state.intent().map(|intent| intent.terminal),
        }
    }

    /// The sequence number that this terminal's PSAM gave it. An unlock has its lock's.
    pub fn own_sequence(&self) -> Option<Sequence> {
        let sequence = self.state.intent()?.sequence;
        sequence.filter(|_| self.terms.kind != Kind::Unlock)
    }

    /// What the card could spend before it.
    pub fn opening_balance(&self) -> Option<Amount> {
        match &self.state {
            State::Refused(refused) => refused.spendable,
            state => state.intent().map(|intent| intent.spendable),
        }
    }

    /// For an overdraft update, the new limit. For fuel, what has been given so far.
    pub fn amount(&self) -> Amount {
        match &self.state {
            State::Locking(_) | State::LockInDoubt(_) => Amount::ZERO,
            State::Dispensing(dispensing) => dispensing.running_total,
            state => state
                .debt()
                .map_or(self.terms.amount_or_zero(), |debt| debt.amount),
        }
    }

    /// The grey lock that it makes or ends.
    pub fn lock(&self) -> Option<Lock> {
        match (&self.origin, self.terms.kind) {
            (Origin::Unlock(_, lock), _) => Some(*lock),
            (_, Kind::Fuel) => self.state.intent().map(|intent| intent.lock()),
            _ => None,
        }
    }

    /// The most fuel that an open sale may give.
    pub fn most_fuel(&self) -> Option<Amount> {
        match &self.state {
            State::Dispensing(dispensing) => Some(dispensing.most),
            _ => None,
        }
    }

    /// The card's balance as this transaction left it, if that is known.
    pub fn balance(&self) -> Option<Amount> {
        // A decision is nobody's reading of the card.
        let opening = self
            .opening_balance()
            .filter(|_| self.decision().is_none())?;
        match (self.status(), self.terms.kind) {
            (Status::Declined | Status::Voided | Status::Open, _) => Some(opening),
            (Status::Approved, kind) if kind.is_load() => opening.checked_add(self.amount()),
            (Status::Approved, Kind::OverdraftUpdate) => {
                let old_limit = self.state.intent()?.overdraft;
                old_limit.rebalance(opening, Limit::new(self.amount())?)
            }
            (Status::Approved, _) => opening.checked_sub(self.amount()),
            _ => None,
        }
    }

    /// Why it is not approved.
    pub fn refusal(&self) -> Option<Refusal> {
        match &self.state {
            State::Refused(refused) => Some(refused.refusal.clone()),
            State::Declined(_, refusal) | State::CashRefund(_, CashStep::Refused(refusal)) => {
                Some(refusal.clone())
            }
            State::CashRefund(_, CashStep::Interrupted) => Some(Reason::NoMoneyMoved.into()),
            State::InDoubt(doubt) => doubt.cause.clone(),
            State::LockInDoubt(doubt) => doubt.cause.clone(),
            State::Owed(_, cause) => cause.clone(),
            State::Voided { tear, .. } => Some(Refusal {
                detail: tear.clone(),
                ..Reason::NoMoneyMoved.into()
            }),
            State::Suspect(..) => Some(Reason::CardMacWrong.into()),
            _ => None,
        }
    }

    pub fn reason(&self) -> Option<Reason> {
        self.refusal().map(|refusal| refusal.reason)
    }

    /// The row of the evidence table that applies, once there is evidence to apply it to.
    pub fn rule(&self) -> Option<Rule> {
        match &self.state {
            State::Approved {
                grounds: Grounds::Rule(rule),
                ..
            } => Some(Rule::Approve(*rule)),
            State::Voided {
                grounds: Grounds::Rule(rule),
                ..
            } => Some(Rule::Void(*rule)),
            State::Suspect(_, rule) => Some(Rule::Suspect(*rule)),
            State::InDoubt(doubt) if doubt.evidence != Default::default() => {
                let rule = verdict::judge(&doubt.intent, &doubt.evidence);
                matches!(rule, Rule::Pending(_)).then_some(rule)
            }
            _ => None,
        }
    }

    pub fn decision(&self) -> Option<&Decision> {
        match &self.state {
            State::Approved {
                grounds: Grounds::Operator(decision),
                ..
            }
            | State::Voided {
                grounds: Grounds::Operator(decision),
                ..
            } => Some(decision),
            _ => None,
        }
    }

    /// What an approval rests on.
    pub fn backing(&self) -> Option<Backing> {
        if let State::CashRefund(_, CashStep::Granted) = self.state {
            return Some(Backing::Issuer);
        }
        let State::Approved { grounds, .. } = &self.state else {
            return None;
        };
        let Grounds::Rule(approval) = grounds else {
            return Some(Backing::Operator);
        };
        Some(match approval {
            Approval::PsamAccepts => Backing::Mac2,
            Approval::Mac3Accepted => Backing::Mac3,
            Approval::WholeReply if self.terms.kind == Kind::OnlineUnlock => Backing::Mac3,
            Approval::IssuerAccepts | Approval::WholeReply | Approval::Unlocked => Backing::Tac,
            Approval::LogAndKey => Backing::Log,
            Approval::IssuerBooked => Backing::Issuer,
        })
    }

    pub fn is_refund_due(&self) -> bool {
        matches!(
            self.state,
            State::Approved {
                refund_due: true,
                ..
            }
        )
    }

    /// Whether it is the payment of its order that is kept.
    pub fn pays_its_order(&self) -> bool {
        self.status() == Status::Approved && !self.is_refund_due()
    }

    /// Whether it is approved, or still may be.
    pub(crate) fn may_have_moved_money(&self) -> bool {
        self.status() == Status::Approved || !self.is_settled()
    }

    /// Whether the same card and amount continue it, in place of starting a new sale.
    pub fn awaits_retap(&self) -> bool {
        self.origin
            == (Origin::Tap {
                result_unreported: true,
            })
            && self.may_have_moved_money()
    }

    /// Whether its card must be looked at before anything else is done with that card.
    pub fn must_be_examined(&self) -> bool {
        match self.status() {
            Status::Declined | Status::Voided => false,
            Status::Approved => self.awaits_retap(),
            _ => true,
        }
    }

    /// Whether the issuer has been told of it, and may yet settle it.
    pub fn awaits_issuers_verdict(&self) -> bool {
        !self.is_settled() && self.edition > 0 && !self.state.is_in_flight()
    }

    /// Whether it was an attempt at these terms.
    pub(crate) fn is_for(&self, terms: &Terms) -> bool {
        // One that was refused before it had an intent does not keep whether it named an amount.
        let has_no_intent = self.state.intent().is_none();
        let amount_fits = self.terms.amount == terms.amount
            || (terms.amount.is_none() && (has_no_intent || terms.takes_all_by_default()));
        // A refund's account is its sale's.
        let subject_fits = match (&self.terms.refund_of, &terms.refund_of) {
            (Some(own), Some(asked)) => {
                let asked_id = asked.sale.map(|sale| sale.id).or(asked.named.parse().ok());
                own.named == asked.named || own.sale.is_some_and(|sale| Some(sale.id) == asked_id)
            }
            _ => self.terms.account == terms.account,
        };
        amount_fits
            && subject_fits
            && self.terms.kind == terms.kind
            && self.terms.holder == terms.holder
    }

    /// What to keep of its order when it is pruned. Nothing, if the order may still be paid.
    pub fn spent_order(&self) -> Option<SpentOrder> {
        Some(SpentOrder {
            order: self.order().filter(|_| self.pays_its_order())?.to_owned(),
            id: self.id,
            kind: self.terms.kind,
            status: self.status(),
            amount: self.amount(),
            time: self.time,
            card: None,
        })
    }

    /// What the issuer is told. `None` if it was refused before it had an intent.
    pub fn record(&self) -> Option<Record> {
        if let State::CashRefund(refund, _) = &self.state {
            return Some(self.common_record(
                refund.sale.card,
                refund.terminal,
                refund.sale.counter,
            ));
        }
        let (intent, evidence) = (self.state.intent()?, self.state.evidence());
        let own_proof = self.state.own_proof();
        // While it is in doubt, the issuer may be able to tell whose a recovered proof is.
        let uncertain_proof = evidence
            .and_then(|evidence| evidence.proof())
            .filter(|_| own_proof.is_none() && !self.is_settled())
            .map(|proof| proof.mac);
        Some(Record {
            when: intent.when,
            balance: intent.balance,
            random: intent.random,
            key_version: intent.key_version,
            algorithm: intent.algorithm,
            sequence: intent.sequence,
            overdraft: intent.overdraft,
            proof: own_proof.or(uncertain_proof),
            proof_uncertain: uncertain_proof.is_some(),
            logged: evidence.is_some_and(|evidence| evidence.log == Some(LogFinding::Ours)),
            attestation: evidence.and_then(|evidence| evidence.attestation.as_deref().copied()),
            lock: self.lock(),
            gmac: match self.state.debt().map(|debt| debt.gmac) {
                Some(Gmac::Kept { gmac, .. }) => Some(gmac),
                _ => None,
            },
            ..self.common_record(intent.card, intent.terminal, intent.counter)
        })
    }

    /// The part of its record that no card has to give.
    fn common_record(&self, card: Serial, terminal: TerminalId, counter: Counter) -> Record {
        Record {
            edition: self.edition,
            status: self.status(),
            amount: self.amount(),
            backing: self.backing(),
            holder: self.terms.holder.clone(),
            refund_due: self.is_refund_due(),
            decision: self.decision().cloned().map(Box::new),
            order: self.order().map(str::to_owned),
            sale: self.terms.refunded_sale().map(Box::new),
            by: self.staff.by.clone(),
            approved_by: self.staff.approved_by.clone(),
            ..Record::blank(
                self.id,
                self.time,
                self.terms.kind,
                (card, self.terms.account, counter),
                terminal,
            )
        }
    }
}
