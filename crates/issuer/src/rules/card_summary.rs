//! The little that the books keep at hand for each card: which values of its counters have come.

use super::filed::{CardCounter, Filed, RowNumber, Slot};
use fenpos_pboc::{Counter, Serial};
use rangemap::RangeInclusiveSet;
use std::collections::BTreeMap;

/// Values of one counter. Once all is settled they are one run, however old the card is.
pub(crate) type Values = RangeInclusiveSet<u32>;

pub(crate) type Cards = BTreeMap<Serial, CardSummary>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct CardSummary {
    pub(crate) counters: BTreeMap<CardCounter, CounterSummary>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct CounterSummary {
    pub(crate) newest_row: RowNumber,
    pub(crate) taken: Values,
    /// Some record reports each of these, and none has taken it.
    pub(crate) untaken: Values,
}

/// How a row of the log leads to the earlier rows of its counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) previous: Option<RowNumber>,
    /// No earlier row has its slot, so a search for that slot can stop here.
    pub(crate) opens_slot: bool,
}

/// Counter values that no record has taken, between a card's first record and its last booked one.
pub(crate) struct Gap {
    pub(crate) first: Slot,
    pub(crate) last: Counter,
}

fn value_of(slot: Slot) -> u32 {
    slot.value.0.into()
}

impl CounterSummary {
    fn is_reported(&self, value: u32) -> bool {
        self.taken.contains(&value) || self.untaken.contains(&value)
    }

    fn gaps(&self) -> Vec<(u32, u32)> {
        let (Some(first), Some(last)) = (self.taken.first(), self.taken.last()) else {
            return Vec::new();
        };
        let earliest = self.untaken.first().map_or(u32::MAX, |run| *run.start());
        let span = earliest.min(*first.start())..=*last.end();
        self.taken.gaps(&span).map(|gap| gap.into_inner()).collect()
    }
}

impl CardSummary {
    /// Takes in a new row of the log.
    pub(crate) fn add(&mut self, filed: &Filed, row: RowNumber) -> Link {
        let (slot, value) = (filed.slot(), value_of(filed.slot()));
        let previous = self
            .counters
            .get(&slot.counter)
            .map(|known| known.newest_row);
        let counter = self.counters.entry(slot.counter).or_default();
        let opens_slot = !counter.is_reported(value);
        counter.newest_row = row;
        if filed.takes_slot {
            counter.taken.insert(value..=value);
            counter.untaken.remove(value..=value);
        } else if opens_slot {
            counter.untaken.insert(value..=value);
        }
        Link {
            previous,
            opens_slot,
        }
    }

    /// Where a search for the slot's records starts. `None` if it has none.
    pub(crate) fn newest_row_if_reported(&self, slot: Slot) -> Option<RowNumber> {
        let counter = self.counters.get(&slot.counter)?;
        counter
            .is_reported(value_of(slot))
            .then_some(counter.newest_row)
    }

    pub(crate) fn is_taken(&self, slot: Slot) -> bool {
        let counter = self.counters.get(&slot.counter);
        counter.is_some_and(|counter| counter.taken.contains(&value_of(slot)))
    }

    /// The first later value of the same counter that is taken.
    pub(crate) fn next_taken(&self, after: Slot) -> Option<Slot> {
        let later = value_of(after) + 1;
        let mut runs = self.counters.get(&after.counter)?.taken.iter();
        let value = later.max(*runs.find(|run| *run.end() >= later)?.start());
        Some(Slot {
            value: Counter(value.try_into().ok()?),
            ..after
        })
    }

    /// The slots of one counter that have any record.
    pub(crate) fn reported(
        &self,
        card: Serial,
        counter: CardCounter,
    ) -> impl Iterator<Item = Slot> {
        let summary = self.counters.get(&counter).into_iter();
        let runs = summary.flat_map(|summary| summary.taken.iter().chain(summary.untaken.iter()));
        runs.cloned().flatten().map(move |value| Slot {
            card,
            counter,
            value: Counter(value as u16),
        })
    }

    pub(crate) fn has_gaps(&self) -> bool {
        self.counters
            .values()
            .any(|counter| !counter.gaps().is_empty())
    }

    pub(crate) fn gaps(&self, card: Serial) -> impl Iterator<Item = Gap> {
        self.counters.iter().flat_map(move |(&counter, summary)| {
            summary.gaps().into_iter().map(move |(first, last)| Gap {
                first: Slot {
                    card,
                    counter,
                    value: Counter(first as u16),
                },
                last: Counter(last as u16),
            })
        })
    }
}
