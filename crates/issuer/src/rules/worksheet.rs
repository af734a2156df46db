//! The records that one piece of work may touch: read together, changed in memory by the rules,
//! and written together.

use super::{
    filed::{Filed, Slot},
    ledger::Postings,
};
use fenpos_messages::{GreyRecord, Lock, Record, TransactionId};
use fenpos_pboc::{Amount, Serial};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Inserted,
    Updated,
}

pub(crate) struct Worksheet {
    /// In Unix seconds.
    pub(crate) now: i64,
    pub(crate) postings: Postings,
    /// Cards that have signed two transactions under one counter, and are to be denied.
    pub(crate) clones: Vec<Serial>,
    slots: BTreeMap<Slot, Vec<(Filed, Option<Change>)>>,
}

impl Worksheet {
    pub(crate) fn new(stored: Vec<Filed>, now: i64) -> Self {
        let mut slots: BTreeMap<Slot, Vec<_>> = BTreeMap::new();
        for filed in stored {
            slots.entry(filed.slot()).or_default().push((filed, None));
        }
        Self {
            now,
            postings: Postings::default(),
            clones: Vec::new(),
            slots,
        }
    }

    pub(crate) fn in_slot(&self, slot: Slot) -> impl Iterator<Item = &Filed> + Clone {
        let rows = self.slots.get(&slot).into_iter().flatten();
        rows.map(|(filed, _)| filed)
    }

    /// What is filed under this record's id.
    pub(crate) fn find(&self, record: &Record) -> Option<&Filed> {
        self.in_slot(Slot::of(record))
            .find(|filed| filed.record.id == record.id)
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
        let rows = self.slots.entry(filed.slot()).or_default();
        match rows
            .iter_mut()
            .find(|(old, _)| old.record.id == filed.record.id)
        {
            Some((old, change)) => {
                *old = filed;
                change.get_or_insert(Change::Updated);
            }
            None => rows.push((filed, Some(Change::Inserted))),
        }
    }

    pub(crate) fn changed(&self, how: Change) -> Vec<&Filed> {
        let rows = self.slots.values().flatten();
        rows.filter(|(_, change)| *change == Some(how))
            .map(|(filed, _)| filed)
            .collect()
    }

    /// The records of one lock, from whichever terminals.
    pub(crate) fn of_lock(&self, card: Serial, lock: Lock) -> impl Iterator<Item = &Filed> + Clone {
        self.in_slot(Slot::of_lock(card, lock.counter))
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
