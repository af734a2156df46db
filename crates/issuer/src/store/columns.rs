//! Records and ledger entries as the columns that store them.

use super::sql::Value;
use crate::{
    error::StoreError,
    rules::{
        filed::{CounterKind, Filed, List, Slot, Standing, Suspense},
        ledger::{Entry, LedgerAccount},
    },
};
use fenpos_messages::{Backing, Disposition};
use fenpos_pboc::{Account, Counter, Serial};

/// What `read_record` reads.
pub(super) const RECORD_COLUMNS: &str =
    "state, flags, list, reason, backing, steps, received, body";

/// The bits of `flags`.
const TAKES_SLOT: i64 = 1;
const VERIFIED: i64 = 2;
const FUNDS_HELD: i64 = 4;

/// How many values a counter has.
pub(super) const COUNTER_VALUES: i64 = 1 << 16;

/// A card's six counters, in the order in which their slots are numbered.
const COUNTERS: [(Account, CounterKind); 6] = [
    (Account::Purse, CounterKind::Offline),
    (Account::Purse, CounterKind::Online),
    (Account::Deposit, CounterKind::Offline),
    (Account::Deposit, CounterKind::Online),
    (Account::Fuel, CounterKind::Offline),
    (Account::Fuel, CounterKind::Online),
];

pub(super) fn slot_number(slot: Slot) -> i64 {
    let before = COUNTERS
        .iter()
        .take_while(|counter| **counter != (slot.account, slot.kind));
    before.count() as i64 * COUNTER_VALUES + i64::from(slot.counter.0)
}

pub(super) fn numbered_slot(card: Serial, number: i64) -> Option<Slot> {
    let &(account, kind) = COUNTERS.get(usize::try_from(number / COUNTER_VALUES).ok()?)?;
    Some(Slot {
        card,
        account,
        kind,
        counter: Counter(u16::try_from(number % COUNTER_VALUES).ok()?),
    })
}

fn standing(
    state: Disposition,
    reason: Option<&str>,
    backing: Option<Backing>,
) -> Option<Standing> {
    Some(match (state, reason) {
        (Disposition::Waiting, None) => Standing::Waiting,
        (Disposition::Waiting, Some(_)) => Standing::Unauthorised,
        (Disposition::Booked, objection) => {
            Standing::Booked(backing?, objection.map(str::parse).transpose().ok()?)
        }
        (Disposition::Voided, Some(Standing::NO_FUEL)) => Standing::NoFuel(backing?),
        (Disposition::Voided, reason) => Standing::Voided(reason?.parse().ok()?),
        (Disposition::Parked, reason) => Standing::Parked(reason?.parse().ok()?),
    })
}

pub(super) fn read_record(row: &[Value]) -> Option<Filed> {
    let [state, flags, list, reason, backing, steps, received, body] = row else {
        return None;
    };
    let flags = flags.integer()?;
    let suspense = if flags & FUNDS_HELD != 0 {
        Suspense::LoadFunds
    } else if list.parse() == Some(List::Refunds) {
        Suspense::Refund
    } else {
        Suspense::Nothing
    };
    Some(Filed {
        record: serde_json::from_str(body.str()?).ok()?,
        standing: standing(state.parse()?, reason.str(), backing.parse())?,
        suspense,
        takes_slot: flags & TAKES_SLOT != 0,
        is_verified: flags & VERIFIED != 0,
        ledger_entries: steps.integer()?,
        received: received.integer()?,
    })
}

pub(super) fn record_row(filed: &Filed) -> Result<Vec<Value>, StoreError> {
    let flags = i64::from(filed.takes_slot) * TAKES_SLOT
        + i64::from(filed.is_verified) * VERIFIED
        + i64::from(filed.suspense == Suspense::LoadFunds) * FUNDS_HELD;
    let body =
        serde_json::to_string(&filed.record).map_err(|error| StoreError(error.to_string()))?;
    Ok(vec![
        Value::text(filed.record.card),
        Value::Integer(slot_number(filed.slot())),
        Value::text(filed.record.id),
        Value::text(filed.standing.disposition()),
        Value::Integer(flags),
        Value::optional(filed.list()),
        Value::optional(filed.standing.reason()),
        Value::optional(filed.standing.backing()),
        Value::Integer(filed.ledger_entries),
        Value::Integer(filed.received),
        Value::Text(body),
    ])
}

pub(super) fn holder_account(holder: &str) -> Value {
    Value::Text(format!("holder:{holder}"))
}

pub(super) fn entry_row(entry: &Entry, merchant: &str) -> Vec<Value> {
    let name = |account: &LedgerAccount| match account {
        LedgerAccount::Float => Value::text("float"),
        LedgerAccount::Suspense => Value::text("suspense"),
        LedgerAccount::Overdraft => Value::text("overdraft"),
        LedgerAccount::Holder(holder) => holder_account(holder),
        LedgerAccount::Cash(terminal) => Value::Text(format!("cash:{terminal}")),
        LedgerAccount::Merchant => Value::Text(format!("merchant:{merchant}")),
    };
    vec![
        Value::text(entry.slot.card),
        Value::Integer(slot_number(entry.slot)),
        Value::text(entry.id),
        Value::Integer(entry.step),
        name(&entry.debit),
        name(&entry.credit),
        Value::Integer(entry.amount.fen().into()),
        Value::text(entry.purpose),
        Value::text(entry.day),
        Value::text(entry.terminal),
        Value::text(merchant),
    ]
}
