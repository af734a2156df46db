//! A journal that keeps nothing when it is dropped, and no timelines: for simulations and benchmarks.

use fenpos_messages::{DenyChanges, Kind, SpentOrder, TransactionId};
use fenpos_pboc::{Serial, TerminalId};
use fenpos_terminal::{
    IssuerLink, Journal, JournalError, Mac2Tries, PumpRecord, ReaderUse, Restoration, Transaction,
    UnpaidFuel, Write,
};
use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

const RECENT_OF_CARD: usize = 50;

#[derive(Default)]
pub struct MemoryJournal(Mutex<Tables>);

/// A transaction's number is its place in `rows`.
#[derive(Clone, Default)]
struct Tables {
    rows: Vec<Option<Row>>,
    /// No row from here on has been pruned, or lost by a restore.
    whole_from: usize,
    numbers: BTreeMap<TransactionId, usize>,
    orders: HashMap<String, Vec<usize>>,
    to_examine: BTreeSet<(Serial, usize)>,
    outbox: BTreeSet<usize>,
    terminals: BTreeSet<TerminalId>,
    tries: BTreeMap<TerminalId, Mac2Tries>,
    readers: BTreeMap<String, ReaderUse>,
    pumps: BTreeMap<TerminalId, PumpRecord>,
    unpaid_fuel: Vec<UnpaidFuel>,
    denied: BTreeSet<Serial>,
    issuer_link: IssuerLink,
    spent_orders: BTreeMap<Arc<str>, Arc<SpentOrder>>,
    spent_by_card: BTreeMap<Serial, BTreeSet<Arc<str>>>,
    restoration: Option<Restoration>,
}

#[derive(Clone)]
struct Row {
    acknowledged: u32,
    transaction: Box<Transaction>,
}

impl Tables {
    fn row(&self, number: usize) -> Option<&Row> {
        self.rows.get(number)?.as_ref()
    }

    fn find(&self, id: TransactionId) -> Option<&Row> {
        self.row(*self.numbers.get(&id)?)
    }

    /// Those that are wanted, oldest first.
    fn fetch(
        &self,
        numbers: impl Iterator<Item = usize>,
        is_wanted: impl Fn(&Transaction) -> bool,
    ) -> Vec<Transaction> {
        let mut numbers: Vec<usize> = numbers.collect();
        numbers.sort_unstable();
        let transactions = numbers
            .into_iter()
            .filter_map(|number| Some(&*self.row(number)?.transaction));
        transactions
            .filter(|transaction| is_wanted(transaction))
            .cloned()
            .collect()
    }

    fn spent_order(&self, order: &str) -> Option<SpentOrder> {
        self.spent_orders
            .get(order)
            .map(|spent| SpentOrder::clone(spent))
    }

    fn all_to_examine(&self) -> impl Iterator<Item = usize> {
        self.to_examine.iter().map(|(_, number)| *number)
    }

    /// Returns its number, and the edition that the issuer has acknowledged.
    fn store(&mut self, transaction: &Transaction) -> Result<(usize, u32), JournalError> {
        let number = *self
            .numbers
            .entry(transaction.id)
            .or_insert(self.rows.len());
        match self.rows.get_mut(number) {
            Some(Some(row)) if row.transaction.revision + 1 == transaction.revision => {
                Transaction::clone_from(&mut row.transaction, transaction);
                Ok((number, row.acknowledged))
            }
            None if transaction.revision == 1 => {
                self.rows.push(Some(Row {
                    acknowledged: 0,
                    transaction: Box::new(transaction.clone()),
                }));
                if let Some(order) = transaction.order() {
                    self.orders
                        .entry(order.to_owned())
                        .or_default()
                        .push(number);
                }
                Ok((number, 0))
            }
            _ => Err(JournalError::Conflict),
        }
    }
}

impl MemoryJournal {
    pub fn unpaid_fuel(&self) -> Vec<UnpaidFuel> {
        self.lock().unpaid_fuel.clone()
    }

    fn lock(&self) -> MutexGuard<'_, Tables> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Every transaction, oldest first.
    pub fn all(&self) -> Vec<Transaction> {
        let tables = self.lock();
        tables.fetch(0..tables.rows.len(), |_| true)
    }

    /// Forgets everything.
    pub fn clear(&self) {
        *self.lock() = Tables::default();
    }

    /// Takes a transaction out, as pruning does. The other attempts at its order must go too.
    pub fn remove(&self, id: TransactionId) {
        let tables = &mut *self.lock();
        let Some(number) = tables.numbers.remove(&id) else {
            return;
        };
        tables.whole_from = tables.whole_from.max(number + 1);
        if let Some(row) = tables.rows.get_mut(number).and_then(Option::take) {
            tables
                .to_examine
                .remove(&(row.transaction.card().unwrap_or_default(), number));
            tables.outbox.remove(&number);
            if let Some(order) = row.transaction.order() {
                tables.orders.remove(order);
            }
        }
    }

    pub fn back_up(&self) -> Self {
        Self(Mutex::new(self.lock().clone()))
    }

    /// Goes back to the backup. As with a file that is copied back, nothing says that it has.
    pub fn restore(&self, backup: &Self) {
        *self.lock() = backup.lock().clone();
    }
}

impl Journal for MemoryJournal {
    fn save(&self, write: Write<'_>) -> Result<(), JournalError> {
        let (tables, transaction) = (&mut *self.lock(), write.transaction);
        let (number, acknowledged) = tables.store(transaction)?;
        let key = (transaction.card().unwrap_or_default(), number);
        if transaction.must_be_examined() {
            tables.to_examine.insert(key);
        } else {
            tables.to_examine.remove(&key);
        }
        if transaction.edition > acknowledged {
            tables.outbox.insert(number);
            tables.terminals.extend(transaction.terminal());
        }
        tables.tries.extend(write.tries);
        tables
            .readers
            .extend(write.reader_use.map(|(lane, last)| (lane.to_owned(), last)));
        Ok(())
    }

    fn get(&self, id: TransactionId) -> Result<Option<Transaction>, JournalError> {
        Ok(self
            .lock()
            .find(id)
            .map(|row| Transaction::clone(&row.transaction)))
    }

    fn by_order(&self, order: &str) -> Result<Vec<Transaction>, JournalError> {
        let tables = self.lock();
        Ok(tables.fetch(
            tables.orders.get(order).into_iter().flatten().copied(),
            |_| true,
        ))
    }

    fn of_card_since(&self, card: Serial, second: i64) -> Result<Vec<Transaction>, JournalError> {
        let tables = self.lock();
        let ids = tables
            .numbers
            .range(TransactionId::of_second(second).start()..);
        Ok(tables.fetch(ids.map(|(_, number)| *number), |transaction| {
            transaction.card() == Some(card)
        }))
    }

    fn began_in(&self, second: i64) -> Result<Vec<Transaction>, JournalError> {
        let tables = self.lock();
        let ids = tables.numbers.range(TransactionId::of_second(second));
        Ok(tables.fetch(ids.map(|(_, number)| *number), |_| true))
    }

    fn to_examine(&self, card: Serial) -> Result<Vec<Transaction>, JournalError> {
        let tables = self.lock();
        let keys = tables.to_examine.range((card, 0)..=(card, usize::MAX));
        Ok(tables.fetch(keys.map(|(_, number)| *number), |_| true))
    }

    fn recent_of_card(&self, card: Serial) -> Result<Vec<Transaction>, JournalError> {
        let tables = self.lock();
        let newest_first = tables
            .rows
            .iter()
            .rev()
            .flatten()
            .map(|row| &*row.transaction);
        let of_card = newest_first.filter(|transaction| transaction.card() == Some(card));
        Ok(of_card.take(RECENT_OF_CARD).cloned().collect())
    }

    fn resumable(&self) -> Result<Vec<Transaction>, JournalError> {
        let tables = self.lock();
        Ok(tables.fetch(tables.all_to_examine(), |transaction| {
            transaction.state.can_be_resumed()
        }))
    }

    fn unsettled(&self) -> Result<Vec<Transaction>, JournalError> {
        let tables = self.lock();
        Ok(tables.fetch(tables.all_to_examine(), |transaction| {
            !transaction.is_settled()
        }))
    }

    fn tries(&self, terminal: TerminalId) -> Result<Mac2Tries, JournalError> {
        Ok(self
            .lock()
            .tries
            .get(&terminal)
            .copied()
            .unwrap_or_default())
    }

    fn pump_record(&self, terminal: TerminalId) -> Result<Option<PumpRecord>, JournalError> {
        Ok(self.lock().pumps.get(&terminal).cloned())
    }

    fn save_pump_record(
        &self,
        terminal: TerminalId,
        record: &PumpRecord,
        unpaid: &[UnpaidFuel],
    ) -> Result<(), JournalError> {
        let mut tables = self.lock();
        tables.pumps.insert(terminal, record.clone());
        tables.unpaid_fuel.extend_from_slice(unpaid);
        Ok(())
    }

    fn last_reader_use(&self, lane: &str) -> Result<Option<ReaderUse>, JournalError> {
        Ok(self.lock().readers.get(lane).copied())
    }

    fn outbox(&self, skip: usize, most: usize) -> Result<Vec<Transaction>, JournalError> {
        let tables = self.lock();
        Ok(
            tables.fetch(tables.outbox.iter().copied().skip(skip).take(most), |_| {
                true
            }),
        )
    }

    fn is_in_outbox(&self, id: TransactionId) -> Result<bool, JournalError> {
        Ok(self
            .lock()
            .find(id)
            .is_some_and(|row| row.transaction.edition > row.acknowledged))
    }

    fn backlog(&self, most: u64) -> Result<u64, JournalError> {
        Ok(most.min(self.lock().outbox.len() as u64))
    }

    fn acknowledge(&self, editions: &[(TransactionId, u32)]) -> Result<(), JournalError> {
        let tables = &mut *self.lock();
        for (id, edition) in editions {
            if let Some(&number) = tables.numbers.get(id)
                && let Some(Some(row)) = tables.rows.get_mut(number)
                && (row.acknowledged..=row.transaction.edition).contains(edition)
            {
                row.acknowledged = *edition;
                if row.acknowledged == row.transaction.edition {
                    tables.outbox.remove(&number);
                }
            }
        }
        Ok(())
    }

    fn terminals(&self) -> Result<Vec<TerminalId>, JournalError> {
        Ok(self.lock().terminals.iter().copied().collect())
    }

    fn is_denied(&self, card: Serial) -> Result<bool, JournalError> {
        Ok(self.lock().denied.contains(&card))
    }

    fn issuer_link(&self) -> Result<IssuerLink, JournalError> {
        Ok(self.lock().issuer_link)
    }

    fn update_issuer_link(
        &self,
        link: IssuerLink,
        changes: &DenyChanges,
    ) -> Result<(), JournalError> {
        let mut tables = self.lock();
        tables.issuer_link = link;
        tables.denied.extend(&changes.denied);
        tables.denied.retain(|card| !changes.allowed.contains(card));
        Ok(())
    }

    fn spent_order(&self, order: &str) -> Result<Option<SpentOrder>, JournalError> {
        Ok(self.lock().spent_order(order))
    }

    fn spent_orders_of_card(&self, card: Serial) -> Result<Vec<SpentOrder>, JournalError> {
        let tables = self.lock();
        let orders = tables.spent_by_card.get(&card).into_iter().flatten();
        Ok(orders
            .filter_map(|order| tables.spent_order(order))
            .collect())
    }

    fn keep_spent_orders(&self, orders: &[SpentOrder]) -> Result<(), JournalError> {
        let mut tables = self.lock();
        for spent in orders {
            let order = Arc::<str>::from(spent.order.as_str());
            if let Some(card) = spent.card {
                tables
                    .spent_by_card
                    .entry(card)
                    .or_default()
                    .insert(order.clone());
            }
            tables.spent_orders.insert(order, Arc::new(spent.clone()));
        }
        Ok(())
    }

    fn last_signed(&self, terminal: TerminalId) -> Result<Option<Transaction>, JournalError> {
        let tables = self.lock();
        let newest_first = tables.rows.iter().skip(tables.whole_from).rev().flatten();
        let mut its_own = newest_first.filter(|row| row.transaction.terminal() == Some(terminal));
        let signed = its_own.find(|row| row.transaction.own_sequence().is_some());
        Ok(signed.map(|row| Transaction::clone(&row.transaction)))
    }

    fn has_recent_fuel_sale(&self, terminal: TerminalId) -> Result<bool, JournalError> {
        let is_its_fuel = |row: &Row| {
            row.transaction.terms.kind == Kind::Fuel && row.transaction.terminal() == Some(terminal)
        };
        Ok(self.lock().rows.iter().rev().flatten().any(is_its_fuel))
    }

    fn note_restored(&self) -> Result<(), JournalError> {
        let kept = self.all();
        let terminals: BTreeSet<TerminalId> =
            kept.iter().filter_map(Transaction::terminal).collect();
        let tables = &mut *self.lock();
        for terminal in &terminals {
            tables.tries.insert(*terminal, Mac2Tries::UNKNOWN);
        }
        let mut newest_kept = kept.last().map(|newest| newest.time);
        if let Some(earlier) = &tables.restoration {
            newest_kept = newest_kept.min(earlier.newest_kept);
        }
        tables.restoration = Some(Restoration {
            newest_kept,
            to_ask: terminals.into_iter().collect(),
            ..Restoration::default()
        });
        tables.whole_from = tables.rows.len();
        Ok(())
    }

    fn restoration(&self) -> Result<Option<Restoration>, JournalError> {
        Ok(self.lock().restoration.clone())
    }

    fn update_restoration(&self, restoration: Option<&Restoration>) -> Result<(), JournalError> {
        let kept = &mut self.lock().restoration;
        *kept = kept.as_ref().and(restoration.cloned());
        Ok(())
    }
}
