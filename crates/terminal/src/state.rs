//! Every state of a transaction, and every way from one to another.
//!
//! A state holds just what is known in it. A transition is a pure function that consumes one state
//! and gives the next; the flows do the talking to cards, and `recorder` the writing. The diagram in
//! `docs/recovery.md` is checked against what these functions do.

use crate::{
    evidence::{Evidence, Proof, ProofFinding, ProofSource, PsamCheck},
    intent::Intent,
    refusal::Refusal,
    verdict::{self, Approval, Rule, Suspicion, Voidance},
};
use fenpos_messages::{Decision, Lock, Reason, RefundedSale, Status};
use fenpos_pboc::{Amount, Mac, Serial, TerminalId, card::LockProof};

#[derive(Clone, Debug, PartialEq)]
pub enum State {
    Refused(Refused),

    // Whatever is one command: a purchase, cash, a load, an unload, a limit or an online unlock.
    Authorising(Authorising),
    Sent(Sent),
    InDoubt(InDoubt),

    // A fuel sale, from its lock to its unlock.
    Locking(Locking),
    LockInDoubt(LockInDoubt),
    Dispensing(Dispensing),
    /// The card is in hand, and DEBIT FOR UNLOCK is about to be sent or may have been.
    Unlocking(Debt),
    /// The card may still be locked. The refusal says what stands in the way, if anything does.
    Owed(Debt, Option<Refusal>),

    /// No card takes part, so it has no intent, and keeps this one form to its end.
    CashRefund(CashRefund, CashStep),

    // The ends.
    Approved {
        attempt: Attempt,
        grounds: Grounds<Approval>,
        /// Another card had paid the same order.
        refund_due: bool,
    },
    Declined(Attempt, Refusal),
    Voided {
        attempt: Attempt,
        grounds: Grounds<Voidance>,
        /// The particulars of the tear that had left it in doubt.
        tear: Option<String>,
    },
    Suspect(Attempt, Suspicion),
}

/// Declined before it had an intent, with as much as was known by then.
#[derive(Clone, Debug, PartialEq)]
pub struct Refused {
    pub refusal: Refusal,
    pub card: Option<Serial>,
    pub terminal: Option<TerminalId>,
    pub spendable: Option<Amount>,
}

/// The issuer is being asked for MAC2. The card has had no command that moves money.
#[derive(Clone, Debug, PartialEq)]
pub struct Authorising(pub Intent);

/// The command that moves money may have been sent.
#[derive(Clone, Debug, PartialEq)]
pub struct Sent(pub Intent);

/// The command's reply was lost, or came and has yet to be checked.
#[derive(Clone, Debug, PartialEq)]
pub struct InDoubt {
    pub intent: Intent,
    pub evidence: Evidence,
    /// What stands in the way of a verdict.
    pub cause: Option<Refusal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CashRefund {
    pub sale: RefundedSale,
    pub terminal: TerminalId,
}

/// Cash is paid only once it is `Granted`.
#[derive(Clone, Debug, PartialEq)]
pub enum CashStep {
    Asking,
    Granted,
    Refused(Refusal),
    Interrupted,
}

/// GREY LOCK may have been sent.
#[derive(Clone, Debug, PartialEq)]
pub struct Locking {
    pub intent: Intent,
    /// The most that the pump may give.
    pub most: Amount,
}

/// The reply to GREY LOCK was lost. No fuel was given.
#[derive(Clone, Debug, PartialEq)]
pub struct LockInDoubt {
    pub intent: Intent,
    /// Whether the PSAM's one grey session may still be this lock's.
    pub holds_session: bool,
    pub cause: Option<Refusal>,
}

/// The card is locked, the PSAM has accepted its MAC2, and fuel may flow.
#[derive(Clone, Debug, PartialEq)]
pub struct Dispensing {
    pub intent: Intent,
    pub signature: LockSignature,
    pub most: Amount,
    pub running_total: Amount,
}

/// A lock whose amount is final. There is only one debit that can end it.
#[derive(Clone, Debug, PartialEq)]
pub struct Debt {
    pub intent: Intent,
    pub lock: Lock,
    pub amount: Amount,
    pub delivery: Delivery,
    /// Not known of another terminal's lock.
    pub signature: Option<LockSignature>,
    pub psam: PsamCheck,
    pub gmac: Gmac,
    /// What GET LOCK PROOF last showed.
    pub last_seen: Option<Box<LockProof>>,
}

/// The card's reply to GREY LOCK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockSignature {
    pub mac2: Mac,
    pub gtac: Mac,
}

/// The MAC that DEBIT FOR UNLOCK needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gmac {
    /// The PSAM still has the lock's session, and can make it.
    InPsam,
    /// SAMTAC is kept and never checked: its input is not published.
    Kept { gmac: Mac, sam_tac: Option<Mac> },
    /// Only an online unlock is left.
    Lost,
}

/// What the pump says that it gave.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    pub grade: Option<String>,
    pub millilitres: Option<u32>,
    /// For one litre.
    pub price: Option<Amount>,
}

/// What a transaction that has ended keeps of how it went.
#[derive(Clone, Debug, PartialEq)]
pub enum Attempt {
    Command(Intent, Evidence),
    /// With the TAC of its DEBIT FOR UNLOCK, if that was seen.
    Fuel(Debt, Option<Mac>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Grounds<R> {
    Rule(R),
    Operator(Box<Decision>),
}

// What each state means.

impl State {
    /// As in the diagram.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Refused(_) => "Refused",
            Self::Authorising(_) => "Authorising",
            Self::Sent(_) => "Sent",
            Self::InDoubt(_) => "InDoubt",
            Self::Locking(_) => "Locking",
            Self::LockInDoubt(_) => "LockInDoubt",
            Self::Dispensing(_) => "Dispensing",
            Self::Unlocking(_) => "Unlocking",
            Self::Owed(..) => "Owed",
            Self::CashRefund(_, CashStep::Asking) => "AskingForCash",
            Self::Approved { .. } | Self::CashRefund(_, CashStep::Granted) => "Approved",
            Self::Declined(..) | Self::CashRefund(_, CashStep::Refused(_)) => "Declined",
            Self::Voided { .. } | Self::CashRefund(_, CashStep::Interrupted) => "Voided",
            Self::Suspect(..) => "Suspect",
        }
    }

    pub fn status(&self) -> Status {
        match self {
            Self::Unlocking(debt) | Self::Owed(debt, _) if debt.amount > Amount::ZERO => {
                Status::Owed
            }
            Self::Authorising(_)
            | Self::Sent(_)
            | Self::InDoubt(_)
            | Self::Locking(_)
            | Self::LockInDoubt(_)
            | Self::Unlocking(_)
            | Self::Owed(..) => Status::InDoubt,
            Self::Dispensing(_) => Status::Open,
            Self::CashRefund(_, step) => match step {
                CashStep::Asking => Status::InDoubt,
                CashStep::Granted => Status::Approved,
                CashStep::Refused(_) => Status::Declined,
                CashStep::Interrupted => Status::Voided,
            },
            Self::Approved { .. } => Status::Approved,
            Self::Refused(_) | Self::Declined(..) => Status::Declined,
            Self::Voided { .. } => Status::Voided,
            Self::Suspect(..) => Status::Suspect,
        }
    }

    /// Whether a terminal is in the middle of it. Found so at start-up, it was cut off.
    pub fn is_in_flight(&self) -> bool {
        matches!(
            self,
            Self::Authorising(_)
                | Self::Sent(_)
                | Self::Locking(_)
                | Self::Unlocking(_)
                | Self::CashRefund(_, CashStep::Asking)
        )
    }

    /// Whether there is work to do on it that needs no card.
    pub fn can_be_resumed(&self) -> bool {
        match self {
            Self::InDoubt(doubt) => doubt.evidence.has_whole_reply(),
            _ => self.is_in_flight() || self.holds_psam_session(),
        }
    }

    /// A PSAM holds one lock's session, and the next lock replaces it.
    pub fn holds_psam_session(&self) -> bool {
        match self {
            Self::Locking(_) | Self::Dispensing(_) => true,
            Self::LockInDoubt(doubt) => doubt.holds_session,
            Self::Unlocking(debt) | Self::Owed(debt, _) => debt.gmac == Gmac::InPsam,
            _ => false,
        }
    }

    /// Whether the issuer needs a record of it in this state.
    pub(crate) fn concerns_issuer(&self, has_heard_of_it: bool) -> bool {
        match self {
            Self::Refused(_) | Self::Dispensing(_) => false,
            Self::Authorising(_) | Self::Sent(_) | Self::Locking(_) | Self::Unlocking(_) => false,
            Self::CashRefund(_, step) => *step != CashStep::Asking,
            // It may hold an authorisation to reverse, or need a proof to explain a counter.
            Self::Declined(attempt, _) | Self::Voided { attempt, .. } => {
                has_heard_of_it || attempt.intent().is_online() || self.own_proof().is_some()
            }
            Self::InDoubt(_) | Self::LockInDoubt(_) | Self::Owed(..) => true,
            Self::Approved { .. } | Self::Suspect(..) => true,
        }
    }

    pub fn intent(&self) -> Option<&Intent> {
        match self {
            Self::Refused(_) => None,
            Self::Authorising(Authorising(intent))
            | Self::Sent(Sent(intent))
            | Self::InDoubt(InDoubt { intent, .. })
            | Self::Locking(Locking { intent, .. })
            | Self::LockInDoubt(LockInDoubt { intent, .. })
            | Self::Dispensing(Dispensing { intent, .. })
            | Self::Unlocking(Debt { intent, .. })
            | Self::Owed(Debt { intent, .. }, _) => Some(intent),
            _ => self.ended_attempt().map(Attempt::intent),
        }
    }

    fn ended_attempt(&self) -> Option<&Attempt> {
        match self {
            Self::Approved { attempt, .. }
            | Self::Declined(attempt, _)
            | Self::Voided { attempt, .. }
            | Self::Suspect(attempt, _) => Some(attempt),
            _ => None,
        }
    }

    pub fn evidence(&self) -> Option<&Evidence> {
        match (self, self.ended_attempt()) {
            (Self::InDoubt(InDoubt { evidence, .. }), _) => Some(evidence),
            (_, Some(Attempt::Command(_, evidence))) => Some(evidence),
            _ => None,
        }
    }

    pub fn debt(&self) -> Option<&Debt> {
        match (self, self.ended_attempt()) {
            (Self::Unlocking(debt) | Self::Owed(debt, _), _) => Some(debt),
            (_, Some(Attempt::Fuel(debt, _))) => Some(debt),
            _ => None,
        }
    }

    pub fn psam_check(&self) -> PsamCheck {
        match (self, self.debt(), self.evidence()) {
            (Self::Dispensing(_), ..) => PsamCheck::Accepted,
            (_, Some(Debt { psam, .. }), _) | (_, _, Some(Evidence { psam, .. })) => *psam,
            _ => PsamCheck::Unchecked,
        }
    }

    /// The TAC or MAC3, once it is known to be this transaction's.
    pub fn own_proof(&self) -> Option<Mac> {
        match self.ended_attempt() {
            Some(Attempt::Fuel(_, tac)) => *tac,
            _ => self.evidence()?.own_proof(),
        }
    }
}

impl Attempt {
    fn intent(&self) -> &Intent {
        match self {
            Self::Command(intent, _) | Self::Fuel(Debt { intent, .. }, _) => intent,
        }
    }

    /// Puts a verdict into effect. A rule that leaves it pending gives it back.
    fn end(self, rule: Rule, cause: Option<Refusal>) -> State {
        match (rule, self) {
            (Rule::Approve(approval), attempt) => State::Approved {
                attempt,
                grounds: Grounds::Rule(approval),
                refund_due: false,
            },
            (Rule::Void(voidance), attempt) => State::Voided {
                attempt,
                grounds: Grounds::Rule(voidance),
                tear: cause.and_then(|cause| cause.detail),
            },
            (Rule::Suspect(suspicion), attempt) => State::Suspect(attempt, suspicion),
            (Rule::Pending(_), Self::Command(intent, evidence)) => State::InDoubt(InDoubt {
                intent,
                evidence,
                cause,
            }),
            (Rule::Pending(_), Self::Fuel(debt, _)) => State::Owed(debt, cause),
        }
    }
}

// The transitions of a transaction that is one command.

impl Authorising {
    pub(crate) fn authorised(self) -> Sent {
        Sent(self.0)
    }

    pub(crate) fn refused(self, refusal: Refusal) -> State {
        State::Declined(Attempt::Command(self.0, Evidence::default()), refusal)
    }
}

impl Sent {
    /// The card's whole reply is still only its word, until the PSAM or the issuer has checked it.
    pub(crate) fn answered(self, mac: Mac, mac2: Option<Mac>) -> InDoubt {
        let source = ProofSource::Reply;
        InDoubt {
            intent: self.0,
            evidence: Evidence {
                proof: ProofFinding::Given(Proof { mac, mac2, source }),
                ..Evidence::default()
            },
            cause: None,
        }
    }

    /// The card refused, and its counter bears that out.
    pub(crate) fn refused(self, refusal: Refusal) -> State {
        State::Declined(Attempt::Command(self.0, Evidence::default()), refusal)
    }

    /// `evidence` is whatever the card showed before it was lost.
    pub(crate) fn torn(self, cause: Refusal, evidence: Evidence) -> State {
        State::InDoubt(InDoubt {
            intent: self.0,
            evidence,
            cause: Some(cause),
        })
    }

    pub(crate) fn accepted_wrong_mac(self, suspicion: Suspicion) -> State {
        State::Suspect(Attempt::Command(self.0, Evidence::default()), suspicion)
    }
}

impl InDoubt {
    /// Ends it, if the evidence can.
    pub(crate) fn judged(mut self) -> State {
        if verdict::is_latest_debit(&self.intent, &self.evidence) {
            self.evidence.claim_proof();
        }
        let rule = verdict::judge(&self.intent, &self.evidence);
        self.ended_by(rule)
    }

    fn ended_by(mut self, rule: Rule) -> State {
        use Approval::{IssuerAccepts, Mac3Accepted, PsamAccepts};
        if let Rule::Approve(PsamAccepts | IssuerAccepts | Mac3Accepted) = rule {
            self.evidence.claim_proof();
        }
        if let Rule::Approve(IssuerAccepts | Mac3Accepted) = rule {
            self.evidence.issuer_accepts = Some(true);
        }
        Attempt::Command(self.intent, self.evidence).end(rule, self.cause)
    }
}

// The transitions of a cash refund.

impl CashRefund {
    pub(crate) fn answered(self, answer: Result<(), Refusal>) -> State {
        State::CashRefund(
            self,
            answer.map_or_else(CashStep::Refused, |()| CashStep::Granted),
        )
    }
}

// The transitions of a fuel sale.

impl Locking {
    /// `preset` is the amount, if it came with the request.
    pub(crate) fn certified(self, signature: LockSignature, preset: Option<Amount>) -> State {
        let dispensing = Dispensing {
            intent: self.intent,
            signature,
            most: self.most,
            running_total: Amount::ZERO,
        };
        match preset {
            Some(total) => State::Unlocking(dispensing.into_debt(total, Delivery::default())),
            None => State::Dispensing(dispensing),
        }
    }

    /// The card is locked and the PSAM could not check its MAC2, so no fuel may flow.
    pub(crate) fn uncertified(self, signature: LockSignature, cause: Refusal) -> State {
        State::Owed(
            Debt::of_nothing(self.intent, Some(signature), Gmac::InPsam),
            Some(cause),
        )
    }

    pub(crate) fn wrong_mac2(self, signature: LockSignature) -> State {
        Debt::of_nothing(self.intent, Some(signature), Gmac::Lost).wrong_mac2()
    }

    pub(crate) fn accepted_wrong_mac(self, suspicion: Suspicion) -> State {
        State::Suspect(Attempt::of_lock(self.intent), suspicion)
    }

    /// The card refused, and is not locked.
    pub(crate) fn refused(self, refusal: Refusal) -> State {
        State::Declined(Attempt::of_lock(self.intent), refusal)
    }

    pub(crate) fn torn(self, cause: Refusal) -> State {
        State::LockInDoubt(LockInDoubt {
            intent: self.intent,
            holds_session: true,
            cause: Some(cause),
        })
    }
}

impl LockInDoubt {
    /// A lock that took hold must be ended, for nothing. One that did not is void.
    pub(crate) fn examined(self, proof: LockProof) -> State {
        let gmac = if self.holds_session {
            Gmac::InPsam
        } else {
            Gmac::Lost
        };
        let mut debt = Debt::of_nothing(self.intent, None, gmac);
        if verdict::is_locked_by(debt.lock, &proof) {
            debt.signature = Some(LockSignature {
                mac2: proof.mac2(),
                gtac: proof.proof,
            });
        }
        debt.examined(proof, self.cause)
    }
}

impl Dispensing {
    pub(crate) fn reported(self, running_total: Amount) -> State {
        State::Dispensing(Self {
            running_total,
            ..self
        })
    }

    pub(crate) fn finished(self, total: Amount, delivery: Delivery) -> State {
        State::Owed(self.into_debt(total, delivery), None)
    }

    /// The pump gave no final total, so its last one stands.
    pub(crate) fn abandoned(self) -> State {
        let total = self.running_total;
        State::Owed(
            self.into_debt(total, Delivery::default()),
            Some(Reason::Interrupted.into()),
        )
    }

    fn into_debt(self, amount: Amount, delivery: Delivery) -> Debt {
        Debt {
            amount,
            delivery,
            psam: PsamCheck::Accepted,
            ..Debt::of_nothing(self.intent, Some(self.signature), Gmac::InPsam)
        }
    }
}

impl Attempt {
    /// Of a lock that is not known to have taken hold.
    fn of_lock(intent: Intent) -> Self {
        Self::Fuel(Debt::of_nothing(intent, None, Gmac::Lost), None)
    }
}

impl Debt {
    fn of_nothing(intent: Intent, signature: Option<LockSignature>, gmac: Gmac) -> Self {
        Self {
            lock: intent.lock(),
            intent,
            amount: Amount::ZERO,
            delivery: Delivery::default(),
            signature,
            psam: PsamCheck::Unchecked,
            gmac,
            last_seen: None,
        }
    }

    /// Another terminal's lock, as the issuer has it.
    pub(crate) fn taken_over(intent: Intent, lock: Lock, amount: Amount, gmac: Mac) -> Self {
        let gmac = Gmac::Kept {
            gmac,
            sam_tac: None,
        };
        Self {
            lock,
            amount,
            ..Self::of_nothing(intent, None, gmac)
        }
    }

    pub(crate) fn left_owing(self, cause: Refusal) -> State {
        State::Owed(self, Some(cause))
    }

    pub(crate) fn debited(self, tac: Mac) -> State {
        self.unlocked(Some(tac), Approval::WholeReply, None)
    }

    /// What the card's lock proof says of it.
    pub(crate) fn examined(mut self, proof: LockProof, cause: Option<Refusal>) -> State {
        let is_still_locked = verdict::is_locked_by(self.lock, &proof);
        let tac = verdict::was_debited(self.lock, self.amount, &proof).then_some(proof.proof);
        self.last_seen = Some(Box::new(proof));
        if is_still_locked {
            State::Owed(self, cause)
        } else if tac.is_some() || self.amount == Amount::ZERO {
            self.unlocked(tac, Approval::Unlocked, cause)
        } else {
            // It was unlocked elsewhere, and the card has moved on. Only the issuer can tell.
            self.left_owing(Reason::NoEvidence.into())
        }
    }

    pub(crate) fn wrong_mac2(mut self) -> State {
        self.psam = PsamCheck::Rejected;
        State::Suspect(Attempt::Fuel(self, None), Suspicion::WrongMac)
    }

    fn unlocked(self, tac: Option<Mac>, approval: Approval, cause: Option<Refusal>) -> State {
        let rule = if self.amount == Amount::ZERO {
            Rule::Void(Voidance::NoFuel)
        } else {
            Rule::Approve(approval)
        };
        Attempt::Fuel(self, tac).end(rule, cause)
    }
}

// The transitions that come from outside a flow. Each leaves alone a state that it does not apply to.

impl State {
    /// The terminal stopped in the middle of it.
    pub(crate) fn interrupted(self) -> Self {
        let cause = Refusal::from(Reason::Interrupted);
        match self {
            Self::Authorising(Authorising(intent)) => Attempt::Command(intent, Evidence::default())
                .end(Rule::Void(Voidance::NeverSent), None),
            Self::Sent(sent) => sent.torn(cause, Evidence::default()),
            Self::Locking(locking) => locking.torn(cause),
            Self::Unlocking(debt) => debt.left_owing(cause),
            Self::CashRefund(refund, CashStep::Asking) => {
                Self::CashRefund(refund, CashStep::Interrupted)
            }
            at_rest => at_rest,
        }
    }

    /// It stays unsettled, for another reason than before.
    pub(crate) fn held_up_by(mut self, refusal: Refusal) -> Self {
        if let Self::InDoubt(InDoubt { cause, .. })
        | Self::LockInDoubt(LockInDoubt { cause, .. })
        | Self::Owed(_, cause) = &mut self
        {
            *cause = Some(refusal);
        }
        self
    }

    /// The PSAM's session is gone, or is needed for another lock.
    pub(crate) fn without_psam_session(mut self) -> Self {
        match &mut self {
            Self::LockInDoubt(doubt) => doubt.holds_session = false,
            Self::Owed(debt, _) if debt.gmac == Gmac::InPsam => debt.gmac = Gmac::Lost,
            _ => {}
        }
        self
    }

    pub(crate) fn settled_by_issuer(self, rule: Rule) -> Self {
        match self {
            Self::InDoubt(doubt) => doubt.ended_by(rule),
            Self::LockInDoubt(doubt) => Attempt::of_lock(doubt.intent).end(rule, doubt.cause),
            Self::Owed(debt, cause) => Attempt::Fuel(debt, None).end(rule, cause),
            other => other,
        }
    }

    /// `None` unless it is in doubt, owed or suspect, and no terminal is in the middle of it.
    pub(crate) fn decided(self, paid: bool, decision: Decision) -> Option<Self> {
        let attempt = match self {
            Self::InDoubt(doubt) => Attempt::Command(doubt.intent, doubt.evidence),
            Self::LockInDoubt(doubt) => Attempt::of_lock(doubt.intent),
            Self::Owed(debt, _) => Attempt::Fuel(debt, None),
            Self::Suspect(attempt, _) => attempt,
            _ => return None,
        };
        let decision = Box::new(decision);
        Some(if paid {
            Self::Approved {
                attempt,
                grounds: Grounds::Operator(decision),
                refund_due: false,
            }
        } else {
            Self::Voided {
                attempt,
                grounds: Grounds::Operator(decision),
                tear: None,
            }
        })
    }

    pub(crate) fn with_refund_due(mut self) -> Self {
        if let Self::Approved { refund_due, .. } = &mut self {
            *refund_due = true;
        }
        self
    }
}
