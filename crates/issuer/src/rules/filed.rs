//! A terminal's record as the issuer has filed it.

use fenpos_messages::{Backing, Disposition, Receipt, Record, SpentOrder, Status};
use fenpos_pboc::{Account, Amount, Counter, Serial, named_enum};

named_enum! {
    /// Each account of a card counts its online and its offline transactions apart.
    pub(crate) enum CounterKind {
        Offline = "offline",
        Online = "online",
    }

    /// The lists of what waits for evidence, or for an operator.
    pub enum List {
        Doubts = "doubts",
        Parked = "parked",
        Refunds = "refunds",
    }

    /// Why an operator should look at a record although it is booked.
    pub(crate) enum Objection {
        TerminalDisagrees = "terminal_disagrees",
        DebitedAfterWaiver = "debited_after_waiver",
    }

    pub(crate) enum VoidReason {
        ByTerminal = "voided_by_terminal",
        ByOperator = "voided_by_operator",
        CounterUnmoved = "counter_unmoved",
        CounterTaken = "counter_taken",
    }

    pub(crate) enum ParkReason {
        SuspectCard = "suspect_card",
        WrongProof = "wrong_proof",
        NoProof = "no_proof",
        UnknownKeyVersion = "unknown_key_version",
        NotAuthorised = "not_authorised",
        CounterTaken = "counter_taken",
        Clone = "clone",
    }
}

/// One value of one of a card's counters. At most one transaction can have taken it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot {
    pub(crate) card: Serial,
    pub(crate) account: Account,
    pub(crate) kind: CounterKind,
    pub(crate) counter: Counter,
}

impl Slot {
    pub(crate) fn of(record: &Record) -> Self {
        Self {
            card: record.card,
            account: record.account,
            kind: if record.kind.is_online() {
                CounterKind::Online
            } else {
                CounterKind::Offline
            },
            counter: record.counter,
        }
    }

    pub(crate) fn of_lock(card: Serial, counter: Counter) -> Self {
        Self {
            card,
            account: Account::Fuel,
            kind: CounterKind::Offline,
            counter,
        }
    }

    /// The record's own slot and, for an online unlock, its lock's.
    pub(crate) fn all_of(record: &Record) -> impl Iterator<Item = Self> + use<> {
        let of_lock = record
            .lock
            .map(|lock| Self::of_lock(record.card, lock.counter));
        std::iter::once(Self::of(record)).chain(of_lock)
    }
}

/// What the issuer has made of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Waiting,
    /// An online transaction that waits, and that the issuer does not remember authorising.
    Unauthorised,
    Booked(Backing, Option<Objection>),
    /// A lock that was ended for nothing.
    NoFuel(Backing),
    Voided(VoidReason),
    Parked(ParkReason),
}

impl Standing {
    pub(crate) const NO_FUEL: &'static str = "no_fuel";

    pub(crate) fn disposition(self) -> Disposition {
        match self {
            Self::Waiting | Self::Unauthorised => Disposition::Waiting,
            Self::Booked(..) => Disposition::Booked,
            Self::NoFuel(_) | Self::Voided(_) => Disposition::Voided,
            Self::Parked(_) => Disposition::Parked,
        }
    }

    pub(crate) fn backing(self) -> Option<Backing> {
        match self {
            Self::Booked(backing, _) | Self::NoFuel(backing) => Some(backing),
            _ => None,
        }
    }

    pub(crate) fn reason(self) -> Option<&'static str> {
        match self {
            Self::Waiting => None,
            Self::Unauthorised => Some(ParkReason::NotAuthorised.name()),
            Self::Booked(_, objection) => objection.map(Objection::name),
            Self::NoFuel(_) => Some(Self::NO_FUEL),
            Self::Voided(reason) => Some(reason.name()),
            Self::Parked(reason) => Some(reason.name()),
        }
    }
}

/// What a record has in the ledger's suspense account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Suspense {
    Nothing,
    /// The funds of a load that may be on its card.
    LoadFunds,
    /// A second payment of one order, until an operator says that it was given back.
    Refund,
}

#[derive(Clone, Debug)]
pub(crate) struct Filed {
    pub(crate) record: Record,
    pub(crate) standing: Standing,
    pub(crate) suspense: Suspense,
    /// Several terminals can report one fuel sale, and only one of their records takes the slot.
    pub(crate) takes_slot: bool,
    /// The card's own TAC or MAC3 shows that it happened.
    pub(crate) is_verified: bool,
    pub(crate) ledger_entries: i64,
    /// When the issuer first heard of it, in Unix seconds.
    pub(crate) received: i64,
}

impl Filed {
    pub(crate) fn waiting(record: Record, received: i64) -> Self {
        Self {
            record,
            standing: Standing::Waiting,
            suspense: Suspense::Nothing,
            takes_slot: false,
            is_verified: false,
            ledger_entries: 0,
            received,
        }
    }

    pub(crate) fn slot(&self) -> Slot {
        Slot::of(&self.record)
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.standing.disposition() == Disposition::Waiting
    }

    pub(crate) fn is_voided(&self) -> bool {
        self.standing.disposition() == Disposition::Voided
    }

    pub(crate) fn list(&self) -> Option<List> {
        match (self.standing, self.suspense) {
            (Standing::Waiting | Standing::Unauthorised, _) => Some(List::Doubts),
            (Standing::Parked(_), _) => Some(List::Parked),
            (_, Suspense::Refund) => Some(List::Refunds),
            (Standing::Booked(_, Some(_)), _) => Some(List::Parked),
            _ => None,
        }
    }

    /// Whether it rests on an operator's word, given here or at its terminal, and not on the card's.
    pub(crate) fn is_decided(&self) -> bool {
        match self.standing {
            Standing::Booked(backing, _) | Standing::NoFuel(backing) => {
                backing == Backing::Operator
            }
            Standing::Voided(VoidReason::ByOperator) => true,
            Standing::Voided(_) => self.record.decision.is_some(),
            Standing::Waiting | Standing::Unauthorised | Standing::Parked(_) => false,
        }
    }

    /// Whether both are reports of one fuel sale, from whichever terminals.
    pub(crate) fn is_same_fuel_sale(&self, other: &Self) -> bool {
        let (one, other) = (&self.record, &other.record);
        one.kind.is_grey()
            && other.kind.is_grey()
            && (one.lock, one.amount) == (other.lock, other.amount)
    }

    pub(crate) fn is_lock_without_fuel(&self) -> bool {
        self.record.kind.is_grey() && self.record.amount == Amount::ZERO
    }

    pub(crate) fn receipt(&self, edition: u32) -> Receipt {
        Receipt {
            id: self.record.id,
            edition,
            disposition: self.standing.disposition(),
            backing: self.standing.backing(),
            reason: self.standing.reason().map(str::to_owned),
        }
    }

    /// Its order, unless it has none or is known not to have paid it.
    pub(crate) fn spent_order(&self) -> Option<SpentOrder> {
        let record = &self.record;
        let status = match (self.standing.disposition(), record.status) {
            (Disposition::Booked, _) => Status::Approved,
            (Disposition::Voided, _) | (_, Status::Declined | Status::Voided | Status::Suspect) => {
                return None;
            }
            (_, as_reported) => as_reported,
        };
        Some(SpentOrder {
            order: record.order.clone()?,
            id: record.id,
            kind: record.kind,
            status,
            amount: record.amount,
            time: record.time,
            card: Some(record.card),
        })
    }
}
