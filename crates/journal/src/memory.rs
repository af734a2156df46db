//! A journal that keeps nothing when it is dropped, and no timelines: for simulations and benchmarks.

use fenpos_pboc::{Serial, TerminalId};
use fenpos_terminal::{
    DenyChanges, Event, Journal, JournalError, Standing, Transaction, TransactionId, Wear,
};
use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{Mutex, MutexGuard, PoisonError},
};

#[derive(Default)]
pub struct MemoryJournal(Mutex<Rows>);

#[derive(Default)]
struct Rows {
    /// Oldest first. A row's number is its place here.
    ids: Vec<TransactionId>,
    rows: HashMap<TransactionId, Row>,
    orders: HashMap<String, Vec<TransactionId>>,
    watched: BTreeMap<(Serial, usize), TransactionId>,
    outbox: BTreeMap<usize, TransactionId>,
    wear: BTreeMap<TerminalId, Wear>,
    denied: BTreeSet<Serial>,
    standing: Standing,
}

struct Row {
    number: usize,
    acknowledged: u32,
    transaction: Box<Transaction>,
}

impl Rows {
    fn fetch<'a>(
        &'a self,
        ids: impl Iterator<Item = &'a TransactionId>,
        wanted: fn(&Transaction) -> bool,
    ) -> Vec<Transaction> {
        let mut rows: Vec<&Row> = ids
            .filter_map(|id| self.rows.get(id))
            .filter(|row| wanted(&row.transaction))
            .collect();
        rows.sort_by_key(|row| row.number);
        rows.into_iter()
            .map(|row| Transaction::clone(&row.transaction))
            .collect()
    }
}

impl MemoryJournal {
    fn lock(&self) -> MutexGuard<'_, Rows> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Every transaction, oldest first.
    pub fn all(&self) -> Vec<Transaction> {
        let rows = self.lock();
        rows.fetch(rows.rows.keys(), |_| true)
    }

    /// Forgets everything.
    pub fn clear(&self) {
        let all = &mut *self.lock();
        all.rows.clear();
        *all = Rows {
            rows: std::mem::take(&mut all.rows),
            ..Rows::default()
        };
    }
}

impl Journal for MemoryJournal {
    fn save(
        &self,
        transaction: &Transaction,
        _: Event,
        wear: Option<(TerminalId, Wear)>,
    ) -> Result<(), JournalError> {
        let (all, id) = (&mut *self.lock(), transaction.id);
        let (number, acknowledged) = match all.rows.get_mut(&id) {
            Some(row) if row.transaction.revision + 1 == transaction.revision => {
                Transaction::clone_from(&mut row.transaction, transaction);
                (row.number, row.acknowledged)
            }
            None if transaction.revision == 1 => {
                let number = all.ids.len();
                all.ids.push(id);
                all.rows.insert(
                    id,
                    Row {
                        number,
                        acknowledged: 0,
                        transaction: Box::new(transaction.clone()),
                    },
                );
                transaction
                    .order
                    .iter()
                    .for_each(|order| all.orders.entry(order.clone()).or_default().push(id));
                (number, 0)
            }
            _ => return Err(JournalError::Conflict),
        };
        let watch = (transaction.card.unwrap_or_default(), number);
        if transaction.is_watched() {
            all.watched.insert(watch, id);
        } else {
            all.watched.remove(&watch);
        }
        all.outbox
            .extend((transaction.edition > acknowledged).then_some((number, id)));
        all.wear.extend(wear);
        Ok(())
    }

    fn get(&self, id: TransactionId) -> Result<Option<Transaction>, JournalError> {
        Ok(self
            .lock()
            .rows
            .get(&id)
            .map(|row| Transaction::clone(&row.transaction)))
    }

    fn by_order(&self, order: &str) -> Result<Vec<Transaction>, JournalError> {
        let rows = self.lock();
        Ok(rows.fetch(rows.orders.get(order).into_iter().flatten(), |_| true))
    }

    fn just_before(&self, id: TransactionId) -> Result<Vec<Transaction>, JournalError> {
        let rows = self.lock();
        let earlier = rows
            .rows
            .get(&id)
            .and_then(|row| rows.ids.get(..row.number))
            .unwrap_or_default();
        let same_second = |other: &&TransactionId| other.0.first_chunk::<4>() == id.0.first_chunk();
        Ok(rows.fetch(earlier.iter().rev().take_while(same_second), |_| true))
    }

    fn watched(&self, card: Serial) -> Result<Vec<Transaction>, JournalError> {
        let rows = self.lock();
        Ok(rows.fetch(
            rows.watched
                .range((card, 0)..=(card, usize::MAX))
                .map(|(_, id)| id),
            |_| true,
        ))
    }

    fn resumable(&self) -> Result<Vec<Transaction>, JournalError> {
        let rows = self.lock();
        Ok(rows.fetch(rows.watched.values(), Transaction::is_resumable))
    }

    fn unsettled(&self) -> Result<Vec<Transaction>, JournalError> {
        let rows = self.lock();
        Ok(rows.fetch(rows.watched.values(), |transaction| {
            !transaction.status.is_settled()
        }))
    }

    fn wear(&self, terminal: TerminalId) -> Result<Wear, JournalError> {
        Ok(self.lock().wear.get(&terminal).copied().unwrap_or_default())
    }

    fn outbox(&self, skip: usize, most: usize) -> Result<Vec<Transaction>, JournalError> {
        let rows = self.lock();
        Ok(rows.fetch(rows.outbox.values().skip(skip).take(most), |_| true))
    }

    fn is_in_outbox(&self, id: TransactionId) -> Result<bool, JournalError> {
        Ok(self
            .lock()
            .rows
            .get(&id)
            .is_some_and(|row| row.transaction.edition > row.acknowledged))
    }

    fn backlog(&self, most: u64) -> Result<u64, JournalError> {
        Ok(most.min(self.lock().outbox.len() as u64))
    }

    fn acknowledge(&self, editions: &[(TransactionId, u32)]) -> Result<(), JournalError> {
        let all = &mut *self.lock();
        for (id, edition) in editions {
            let Some(row) = all
                .rows
                .get_mut(id)
                .filter(|row| row.transaction.edition >= *edition)
            else {
                continue;
            };
            row.acknowledged = row.acknowledged.max(*edition);
            if row.acknowledged == row.transaction.edition {
                all.outbox.remove(&row.number);
            }
        }
        Ok(())
    }

    fn is_denied(&self, card: Serial) -> Result<bool, JournalError> {
        Ok(self.lock().denied.contains(&card))
    }

    fn standing(&self) -> Result<Standing, JournalError> {
        Ok(self.lock().standing)
    }

    fn update_standing(
        &self,
        standing: Standing,
        changes: &DenyChanges,
    ) -> Result<(), JournalError> {
        let mut rows = self.lock();
        rows.standing = standing;
        rows.denied.extend(&changes.denied);
        rows.denied.retain(|card| !changes.allowed.contains(card));
        Ok(())
    }
}
