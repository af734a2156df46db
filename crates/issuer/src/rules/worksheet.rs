//! The records that one piece of work may touch: read together, changed in memory by the rules,
//! and written together.

use super::{
    card_summary::Cards,
    filed::{Filed, Slot},
    ledger::{Postings, Transfer},
};
use fenpos_messages::{GreyRecord, Lock, Record, RefundedSale, TransactionId};
use fenpos_pboc::{Amount, Serial};
use std::collections::{BTreeMap, BTreeSet};

pub(crate) struct Worksheet {
    /// In Unix seconds.
    pub(crate) now: i64,
    pub(crate) postings: Postings,
    /// Cards that have signed two transactions under one counter, and are to be denied.
    pub(crate) clones: Vec<Serial>,
    /// Cards that have been given back, and are to be closed.
    pub(crate) redeemed: Vec<Serial>,
    /// Entries that no record calls for.
    pub(crate) transfers: Vec<Transfer>,
    /// As they were before this work. Those that are new to the books are not here.
    pub(crate) cards: Cards,
    records: Vec<Filed>,
    /// These two hold places in `records`.
    slots: BTreeMap<Slot, Vec<usize>>,
    changed: BTreeSet<usize>,
}

impl Worksheet {
    pub(crate) fn new(cards: Cards, records: Vec<Filed>, now: i64) -> Self {
        let mut slots: BTreeMap<Slot, Vec<usize>> = BTreeMap::new();
        for (place, filed) in records.iter().enumerate() {
            slots.entry(filed.slot()).or_default().push(place);
        }
        Self {
            now,
            postings: Postings::default(),
            clones: Vec::new(),
            redeemed: Vec::new(),
            transfers: Vec::new(),
            cards,
            records,
            slots,
            changed: BTreeSet::new(),
        }
    }

    /// Makes room for so many new records, which are large to move.
    pub(crate) fn reserve(&mut self, records: usize) {
        self.records.reserve(records);
    }

    pub(crate) fn in_slot(&self, slot: Slot) -> impl Iterator<Item = &Filed> + Clone {
        let places = self.slots.get(&slot).into_iter().flatten();
        places.filter_map(|place| self.records.get(*place))
    }

    /// Whether the record that took this slot has left the books with its year.
    pub(crate) fn is_taken_in_archive(&self, slot: Slot) -> bool {
        let card = self.cards.get(&slot.card);
        card.is_some_and(|card| card.is_taken(slot))
            && !self.in_slot(slot).any(|filed| filed.takes_slot)
    }

    /// What is filed under this record's id.
    pub(crate) fn find(&self, record: &Record) -> Option<&Filed> {
        self.in_slot(Slot::of(record))
            .find(|filed| filed.record.id == record.id)
    }

    pub(crate) fn find_sale(&self, sale: &RefundedSale) -> Option<&Filed> {
        self.in_slot(Slot::of_sale(sale))
            .find(|filed| filed.record.id == sale.id)
    }

    /// The other records for the same counter value.
    pub(crate) fn rivals(&self, filed: &Filed) -> impl Iterator<Item = &Filed> + use<'_> {
        let id: TransactionId = filed.record.id;
        self.in_slot(filed.slot())
            .filter(move |other| other.record.id != id)
    }

    /// The other record that has taken this one's slot.
    pub(crate) fn slot_holder(&self, filed: &Filed) -> Option<Filed> {
        self.rivals(filed).find(|other| other.takes_slot).cloned()
    }

    pub(crate) fn put(&mut self, filed: Filed) {
        let places = self.slots.entry(filed.slot()).or_default();
        for place in places.iter() {
            if let Some(old) = self.records.get_mut(*place)
                && old.record.id == filed.record.id
            {
                *old = filed;
                self.changed.insert(*place);
                return;
            }
        }
        places.push(self.records.len());
        self.changed.insert(self.records.len());
        self.records.push(filed);
    }

    pub(crate) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// New ones are in the order of their arrival.
    pub(crate) fn changed(&self) -> Vec<&Filed> {
        self.changed
            .iter()
            .filter_map(|place| self.records.get(*place))
            .collect()
    }

    /// The records of one lock, from whichever terminals.
    pub(crate) fn of_lock(&self, card: Serial, lock: Lock) -> impl Iterator<Item = &Filed> + Clone {
        self.in_slot(Slot::of_lock(card, lock))
            .filter(move |filed| filed.record.lock == Some(lock))
    }

    /// What a lock's card owes. An operator's decision ends a record and leaves its card locked, so
    /// it comes first. Otherwise it is the unfinished record that knows the most.
    pub(crate) fn grey_record(&self, card: Serial, lock: Lock) -> Option<GreyRecord> {
        let reports = self.of_lock(card, lock);
        let decided = reports
            .clone()
            .filter(|filed| filed.is_decided())
            .max_by_key(|filed| (filed.takes_slot, filed.record.amount));
        let waiting = reports
            .filter(|filed| filed.is_waiting())
            .max_by_key(|filed| (filed.record.gmac.is_some(), filed.record.amount));
        let filed = decided.or(waiting)?;
        let (record, is_waived) = (&filed.record, filed.is_voided());
        Some(GreyRecord {
            id: record.id,
            lock,
            amount: if is_waived {
                Amount::ZERO
            } else {
                record.amount
            },
            sequence: record.sequence,
            key_version: record.key_version,
            algorithm: record.algorithm,
            gmac: record.gmac.filter(|_| !is_waived),
        })
    }
}
