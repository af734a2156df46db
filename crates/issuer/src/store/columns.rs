//! Records and cards as the columns that store them.

use super::sql::{Row, Value};
use crate::{
    error::{StoreError, Stored},
    rules::{
        card_summary::{CardSummary, CounterSummary, Link, Values},
        filed::{CardCounter, Filed, List, RowNumber, Slot, Standing, Suspense},
    },
};
use fenpos_messages::{Backing, Disposition};
use fenpos_pboc::Serial;

const USUAL_RECORD_BYTES: usize = 512;

/// The bits of `flags`.
const TAKES_SLOT: i64 = 1;
const VERIFIED: i64 = 2;
const FUNDS_HELD: i64 = 4;
const REFUND_HELD: i64 = 8;
pub(super) const OPENS_SLOT: i64 = 16;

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

/// Reads a whole row of `record_log`.
pub(super) fn read_record(row: &[Value]) -> Option<(Filed, Link)> {
    let [
        number,
        previous,
        card,
        slot,
        id,
        state,
        flags,
        reason,
        backing,
        steps,
        received,
        order_terminal,
        body,
    ] = row
    else {
        return None;
    };
    let flags = flags.integer()?;
    let mut filed = read_filed(flags, [state, reason, backing, steps, received, body])?;
    filed.row = Some(number.integer()?);
    let link = Link {
        previous: previous.integer(),
        opens_slot: flags & OPENS_SLOT != 0,
    };
    let record = &filed.record;
    let agrees_with_its_body = card.parse() == Some(record.card)
        && slot.integer() == Some(filed.slot().number())
        && id.parse() == Some(record.id)
        && order_terminal.parse() == record.order.as_ref().map(|_| record.terminal);
    agrees_with_its_body.then_some((filed, link))
}

pub(super) fn read_format_1_record(row: &[Value]) -> Option<Filed> {
    let [received, state, flags, list, reason, backing, steps, body] = row else {
        return None;
    };
    let flags = flags.integer()? + i64::from(list.parse() == Some(List::Refunds)) * REFUND_HELD;
    read_filed(flags, [state, reason, backing, steps, received, body])
}

fn read_filed(flags: i64, columns: [&Value; 6]) -> Option<Filed> {
    let [state, reason, backing, steps, received, body] = columns;
    let suspense = if flags & FUNDS_HELD != 0 {
        Suspense::LoadFunds
    } else if flags & REFUND_HELD != 0 {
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
        row: None,
    })
}

pub(super) fn to_json(value: &impl serde::Serialize) -> Stored<Value> {
    let mut json = Vec::with_capacity(USUAL_RECORD_BYTES);
    serde_json::to_writer(&mut json, value).map_err(|error| StoreError(error.to_string()))?;
    String::from_utf8(json)
        .map(Value::Text)
        .map_err(|error| StoreError(error.to_string()))
}

pub(super) fn record_row(filed: &Filed, number: RowNumber, link: Link) -> Stored<Row> {
    let record = &filed.record;
    let flags = i64::from(filed.takes_slot) * TAKES_SLOT
        + i64::from(filed.is_verified) * VERIFIED
        + i64::from(filed.suspense == Suspense::LoadFunds) * FUNDS_HELD
        + i64::from(filed.suspense == Suspense::Refund) * REFUND_HELD
        + i64::from(link.opens_slot) * OPENS_SLOT;
    Ok(vec![
        Value::Integer(number),
        link.previous.map_or(Value::Null, Value::Integer),
        Value::text(record.card),
        Value::Integer(filed.slot().number()),
        Value::text(record.id),
        Value::text(filed.standing.disposition()),
        Value::Integer(flags),
        Value::optional(filed.standing.reason()),
        Value::optional(filed.standing.backing()),
        Value::Integer(filed.ledger_entries),
        Value::Integer(filed.received),
        Value::optional(record.order.as_ref().map(|_| record.terminal)),
        to_json(record)?,
    ])
}

/// Its row of `listed_records`, if it is on a list.
pub(super) fn listed_row(filed: &Filed, number: RowNumber) -> Option<Row> {
    let list = filed.list()?;
    Some(vec![
        Value::text(filed.record.card),
        Value::Integer(number),
        Value::text(list),
        Value::Text(filed.position()),
        Value::text(filed.record.id),
    ])
}

/// The first and last value of each run.
type Runs = Vec<(u32, u32)>;
/// One item of the JSON list in `cards.counters`: the counter's number, its newest row, the values
/// that are taken, and those that were reported and are not.
type StoredCounter = (usize, RowNumber, Runs, Runs);

pub(super) fn counters_column(summary: &CardSummary) -> Stored<Value> {
    let runs = |values: &Values| {
        values
            .iter()
            .map(|run| (*run.start(), *run.end()))
            .collect()
    };
    let stored = |(counter, used): (&CardCounter, &CounterSummary)| -> StoredCounter {
        (
            counter.number(),
            used.newest_row,
            runs(&used.taken),
            runs(&used.untaken),
        )
    };
    to_json(&summary.counters.iter().map(stored).collect::<Vec<_>>())
}

pub(super) fn read_counters(column: &Value) -> Option<CardSummary> {
    let values = |runs: Runs| -> Option<Values> {
        let run =
            |(first, last)| (first <= last && last <= u16::MAX.into()).then_some(first..=last);
        runs.into_iter().map(run).collect()
    };
    let stored: Vec<StoredCounter> = serde_json::from_str(column.str()?).ok()?;
    let counter = |(number, newest_row, taken, untaken): StoredCounter| {
        let summary = CounterSummary {
            newest_row,
            taken: values(taken)?,
            untaken: values(untaken)?,
        };
        Some((*CardCounter::ALL.get(number)?, summary))
    };
    Some(CardSummary {
        counters: stored.into_iter().map(counter).collect::<Option<_>>()?,
    })
}

pub(super) fn gaps_column(summary: &CardSummary) -> Value {
    Value::Integer(summary.has_gaps().into())
}

pub(super) fn card_row(card: Serial, summary: &CardSummary) -> Stored<Row> {
    Ok(vec![
        Value::text(card),
        counters_column(summary)?,
        gaps_column(summary),
    ])
}

/// From a row that starts with `card` and `counters`.
pub(super) fn read_card(row: &[Value]) -> Option<(Serial, CardSummary)> {
    Some((row.first()?.parse()?, read_counters(row.get(1)?)?))
}

pub(super) fn read_slot(card: &Value, number: &Value) -> Option<Slot> {
    Slot::numbered(card.parse()?, number.integer()?)
}
