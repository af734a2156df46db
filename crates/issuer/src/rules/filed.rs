//! A terminal's record as the issuer has filed it.

use fenpos_messages::{
    Backing, Disposition, Kind, Lock, Receipt, Record, RefundedSale, SpentOrder, Status,
};
use fenpos_pboc::{Account, Amount, Counter, Serial, named_enum};
use std::ops::RangeInclusive;

named_enum! {
    /// Each account of a card counts its online and its offline transactions apart.
    pub(crate) enum CounterKind {
        Offline = "offline",
        Online = "online",
        /// Not a counter of the card's. Cash refunds are filed under their sale's value, and take none.
        CashRefunds = "cash_refunds",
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
        /// Its counter was taken in a year that is archived, perhaps by this very record.
        Archived = "archived",
    }
}

/// One of a card's counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CardCounter(pub(crate) Account, pub(crate) CounterKind);

impl CardCounter {
    /// In the order of their numbers, which are stored.
    pub(crate) const ALL: [Self; 9] = [
        Self(Account::Purse, CounterKind::Offline),
        Self(Account::Purse, CounterKind::Online),
        Self(Account::Deposit, CounterKind::Offline),
        Self(Account::Deposit, CounterKind::Online),
        Self(Account::Fuel, CounterKind::Offline),
        Self(Account::Fuel, CounterKind::Online),
        Self(Account::Purse, CounterKind::CashRefunds),
        Self(Account::Deposit, CounterKind::CashRefunds),
        Self(Account::Fuel, CounterKind::CashRefunds),
    ];
    const VALUES: i64 = 1 << 16;

    pub(crate) fn number(self) -> usize {
        Self::ALL.iter().take_while(|other| **other != self).count()
    }
}

/// One value of one of a card's counters. At most one transaction can have taken it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot {
    pub(crate) card: Serial,
    pub(crate) counter: CardCounter,
    pub(crate) value: Counter,
}

impl Slot {
    pub(crate) fn of(record: &Record) -> Self {
        let kind = match record.kind {
            Kind::CashRefund => CounterKind::CashRefunds,
            kind if kind.is_online() => CounterKind::Online,
            _ => CounterKind::Offline,
        };
        Self {
            card: record.card,
            counter: CardCounter(record.account, kind),
            value: record.counter,
        }
    }

    pub(crate) fn of_sale(sale: &RefundedSale) -> Self {
        Self {
            card: sale.card,
            counter: CardCounter(sale.account, CounterKind::Offline),
            value: sale.counter,
        }
    }

    pub(crate) fn of_lock(card: Serial, lock: Lock) -> Self {
        Self {
            card,
            counter: CardCounter(lock.account, CounterKind::Offline),
            value: lock.counter,
        }
    }

    /// Its place among all the slots of its card.
    pub(crate) fn number(self) -> i64 {
        self.counter.number() as i64 * CardCounter::VALUES + i64::from(self.value.0)
    }

    pub(crate) fn numbered(card: Serial, number: i64) -> Option<Self> {
        Some(Self {
            card,
            counter: *CardCounter::ALL.get(usize::try_from(number / CardCounter::VALUES).ok()?)?,
            value: Counter(u16::try_from(number % CardCounter::VALUES).ok()?),
        })
    }

    /// Every slot of the same counter.
    pub(crate) fn whole_counter(self) -> RangeInclusive<Self> {
        let at = |value: u16| Self {
            value: Counter(value),
            ..self
        };
        at(0)..=at(u16::MAX)
    }

    /// The record's own slot and, for an online unlock or a refund, its lock's or its sale's.
    pub(crate) fn all_of(record: &Record) -> impl Iterator<Item = Self> + use<> {
        let of_lock = record.lock.map(|lock| Self::of_lock(record.card, lock));
        std::iter::once(Self::of(record))
            .chain(of_lock)
            .chain(record.sale.as_deref().map(Self::of_sale))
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
    /// The funds of a load that may be on its card, or of a cash refund that may have been paid.
    LoadFunds,
    /// A second payment of one order, until an operator says that it was given back.
    Refund,
}

/// A row's place in the log of records. A later row has a higher one.
pub(crate) type RowNumber = i64;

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
    /// The row that it was read from. `None` if it is new to the books.
    pub(crate) row: Option<RowNumber>,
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
            row: None,
        }
    }

    pub(crate) fn slot(&self) -> Slot {
        Slot::of(&self.record)
    }

    /// Text that sorts records as every list shows them: by their time, and then their counter.
    pub(crate) fn position(&self) -> String {
        let Record {
            time,
            counter,
            card,
            id,
            ..
        } = &self.record;
        // Shifted, so that a time before 1970 has no sign.
        let (seconds, nanoseconds) = (time.timestamp() + (1 << 44), time.timestamp_subsec_nanos());
        format!(
            "{seconds:015}{nanoseconds:010}{:05}{card}{:06}{id}",
            counter.0,
            self.slot().number()
        )
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.standing.disposition() == Disposition::Waiting
    }

    pub(crate) fn is_booked(&self) -> bool {
        matches!(self.standing, Standing::Booked(..))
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
