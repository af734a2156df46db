//! A transaction as the journal keeps it. These types are also its stored format.

use crate::{Evidence, Reason, Refusal, Rule};
use chrono::{DateTime, FixedOffset};
use fenpos_pboc::{
    Account, Amount, Block, Bytes, Counter, Limit, Mac, Random, Sequence, Serial, TerminalId,
    TransactionType, When, hex_value, named_enum,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

hex_value! {
    /// The second in which it began, then eight random bytes.
    #[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
    TransactionId[12];
}

named_enum! {
    /// What a transaction does.
    #[non_exhaustive]
    pub enum Kind {
        Purchase = "purchase",
        CompoundPurchase = "compound_purchase",
        CashWithdrawal = "cash_withdrawal",
        Load = "load",
        Unload = "unload",
        OverdraftUpdate = "overdraft_update",
        Fuel = "fuel",
        /// Another terminal's fuel sale, completed here from its GMAC.
        Unlock = "unlock",
        OnlineUnlock = "online_unlock",
    }

    /// Where a transaction stands.
    #[non_exhaustive]
    pub enum Status {
        /// The money moved.
        Approved = "approved",
        /// Refused; no money moved.
        Declined = "declined",
        /// Was in doubt, and is shown not to have moved money.
        Voided = "voided",
        /// The card's MAC was wrong.
        Suspect = "suspect",
        /// Not known yet.
        InDoubt = "in_doubt",
        /// The fuel card is locked, and fuel may flow.
        Open = "open",
        /// Fuel was given, and its debit is not yet proved.
        Owed = "owed",
    }

    /// How far a transaction has gone.
    pub enum Stage {
        /// The issuer is being asked. The card has had no command that moves money.
        Authorising = "authorising",
        /// The command that moves money, or locks the card, may have been sent.
        Sent = "sent",
        /// The card answered whole, and the PSAM or the issuer has yet to check its MAC.
        Answered = "answered",
        Dispensing = "dispensing",
        /// The amount of fuel is final.
        Unlocking = "unlocking",
        Closed = "closed",
    }

    /// What an approval rests on.
    pub enum Backing {
        Mac2 = "mac2",
        Tac = "tac",
        Mac3 = "mac3",
        Log = "log",
        /// The card's other records at the issuer.
        Issuer = "issuer",
        Operator = "operator",
    }
}

impl Kind {
    /// Whether the issuer makes its MAC2.
    pub fn is_online(self) -> bool {
        matches!(
            self,
            Self::Load | Self::Unload | Self::OverdraftUpdate | Self::OnlineUnlock
        )
    }

    /// Whether it ends with DEBIT FOR UNLOCK.
    pub fn is_grey(self) -> bool {
        matches!(self, Self::Fuel | Self::Unlock)
    }
}

impl Status {
    /// Whether it is known what became of the money.
    pub fn is_settled(self) -> bool {
        !matches!(self, Self::InDoubt | Self::Open | Self::Owed)
    }
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Transaction {
    pub id: TransactionId,
    /// Rises with each write, so that two writers cannot overwrite each other.
    pub revision: u32,
    /// Rises whenever the issuer should hear of it again. 0: it need not.
    pub edition: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub order: Option<String>,
    pub kind: Kind,
    pub account: Account,
    pub status: Status,
    pub stage: Stage,
    pub time: DateTime<FixedOffset>,
    /// For an overdraft update, the new limit. For fuel, what has been given so far.
    pub amount: Amount,
    pub card: Option<Serial>,
    pub terminal: Option<TerminalId>,
    /// What the card could spend before.
    pub opening_balance: Option<Amount>,
    pub intent: Option<Intent>,
    /// The TAC or MAC3, once it is known to be this transaction's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub proof: Option<Mac>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub backing: Option<Backing>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub rule: Option<Rule>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub refusal: Option<Refusal>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub evidence: Evidence,
    #[serde(default, skip_serializing_if = "is_default")]
    pub fuel: Option<Box<Fuel>>,
    /// The holder's account that pays a load or takes an unload. Otherwise it is cash.
    #[serde(default, skip_serializing_if = "is_default")]
    pub holder: Option<String>,
    /// The transaction that this one was made to settle.
    #[serde(default, skip_serializing_if = "is_default")]
    pub settles: Option<TransactionId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub decision: Option<Box<Decision>>,
    /// Its order was also paid by another card.
    #[serde(default, skip_serializing_if = "is_default")]
    pub refund_due: bool,
    /// A terminal is in the middle of it. Found so at start-up, it was cut off.
    #[serde(default, skip_serializing_if = "is_default")]
    pub in_flight: bool,
    /// It has no order id and nobody has been told its result, so a re-tap may continue it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub untold: bool,
}

/// All that is needed to find out later what a command did.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Intent {
    pub scheme: String,
    pub application: Bytes,
    pub issuer: Block,
    #[serde(rename = "type")]
    pub kind: TransactionType,
    /// `n`: the card's counter before the transaction.
    pub counter: Counter,
    /// As the card reported it.
    pub balance: Amount,
    pub random: Random,
    pub key_index: u8,
    pub key_version: u8,
    pub algorithm: u8,
    /// `t`.
    pub sequence: Option<Sequence>,
    pub when: When,
    #[serde(default, skip_serializing_if = "is_default")]
    pub overdraft: Limit,
}

/// What identifies a grey lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Lock {
    /// The card's offline counter before the lock.
    pub counter: Counter,
    pub terminal: TerminalId,
    pub when: When,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fuel {
    pub lock: Lock,
    /// The amount, if it was given with the request.
    pub preset: Option<Amount>,
    /// The most that the pump was allowed to give.
    pub most: Option<Amount>,
    pub mac2: Option<Mac>,
    pub gtac: Option<Mac>,
    /// Whether the PSAM's one grey session may still be this lock's.
    pub holds_session: bool,
    pub gmac: Option<Mac>,
    /// Stored and never checked: its input is not published.
    pub sam_tac: Option<Mac>,
    pub delivery: Delivery,
}

impl Fuel {
    pub(crate) fn new(lock: Lock) -> Box<Self> {
        let delivery = Delivery::default();
        Box::new(Self {
            lock,
            preset: None,
            most: None,
            mac2: None,
            gtac: None,
            holds_session: false,
            gmac: None,
            sam_tac: None,
            delivery,
        })
    }
}

/// What the pump says that it gave.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub grade: Option<String>,
    pub millilitres: Option<u32>,
    /// For one litre.
    pub price: Option<Amount>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Decision {
    pub by: String,
    pub reason: String,
}

impl Transaction {
    pub fn reason(&self) -> Option<Reason> {
        self.refusal.as_ref().map(|refusal| refusal.reason)
    }

    /// The card's balance as this transaction left it, if that is known.
    pub fn balance(&self) -> Option<Amount> {
        // A decision is nobody's reading of the card.
        let opening = self.opening_balance.filter(|_| self.decision.is_none())?;
        match (self.status, self.kind) {
            (Status::Declined | Status::Voided | Status::Open, _) => Some(opening),
            (Status::Approved, Kind::Load) => opening.checked_add(self.amount),
            (Status::Approved, Kind::OverdraftUpdate) => self
                .intent
                .as_ref()?
                .overdraft
                .rebalance(opening, Limit::new(self.amount)?),
            (Status::Approved, _) => opening.checked_sub(self.amount),
            _ => None,
        }
    }

    /// The amount that was asked for. Staged fuel has none.
    pub(crate) fn requested(&self) -> Option<Amount> {
        self.fuel
            .as_ref()
            .map_or(Some(self.amount), |fuel| fuel.preset)
    }

    /// Whether its card must be looked at before anything else is done with it.
    pub fn is_watched(&self) -> bool {
        self.card.is_some()
            && (!self.status.is_settled() || self.status == Status::Suspect || self.untold)
    }

    /// Whether there is work to do on it that needs no card.
    pub fn is_resumable(&self) -> bool {
        let holds_session = self.fuel.as_ref().is_some_and(|fuel| fuel.holds_session);
        !self.status.is_settled()
            && (self.in_flight
                || holds_session
                || matches!(self.stage, Stage::Answered | Stage::Dispensing))
    }

    pub(crate) fn close(&mut self, status: Status) {
        (self.status, self.stage, self.in_flight) = (status, Stage::Closed, false);
        self.untold &= status == Status::Approved;
        if status == Status::Approved {
            self.refusal = None;
        }
        if let Some(fuel) = &mut self.fuel {
            fuel.holds_session = false;
        }
    }

    /// Puts a verdict into effect.
    pub(crate) fn apply(&mut self, rule: Rule) {
        self.rule = Some(rule);
        let Some(status) = rule.status() else { return };
        self.backing = rule.backing();
        match status {
            Status::Suspect => self.refusal = Some(Refusal::from(Reason::CardMacWrong)),
            // The advice that went with the tear no longer holds, but its particulars do.
            Status::Voided => {
                let detail = self.refusal.take().and_then(|tear| tear.detail);
                self.refusal = Some(Refusal {
                    detail,
                    ..Reason::NoMoneyMoved.into()
                });
            }
            _ => {}
        }
        self.close(status);
    }

    /// Leaves it unsettled, for this reason.
    pub(crate) fn hold(&mut self, refusal: Refusal) {
        (self.refusal, self.in_flight) = (Some(refusal), false);
    }
}
