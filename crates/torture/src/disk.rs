//! A journal on a disk that fills up and loses power.

use crate::{auditor::Auditor, fate::Surroundings, wrong_rules::WrongRule};
use fenpos_journal::MemoryJournal;
use fenpos_messages::{DenyChanges, SpentOrder, TransactionId};
use fenpos_pboc::{Serial, TerminalId};
use fenpos_reader::Shared;
use fenpos_terminal::{
    IssuerLink, Journal, JournalError, Mac2Tries, PumpRecord, ReaderUse, Restoration, Transaction,
    UnpaidFuel, Write,
};
use std::{collections::BTreeMap, sync::Arc};

/// One transaction that made each change of state, by the names of the two. A new one comes from `[*]`.
pub(crate) type Transitions = BTreeMap<(&'static str, &'static str), Transaction>;

/// `durable` holds what has been synced. A write that the power interrupts may or may not be.
pub(crate) struct Disk {
    pub(crate) durable: Arc<MemoryJournal>,
    pub(crate) surroundings: Surroundings,
    pub(crate) wrong_rule: Option<WrongRule>,
    pub(crate) auditor: Shared<Auditor>,
    pub(crate) transitions: Shared<Transitions>,
}

impl Disk {
    fn write(
        &self,
        write: impl FnOnce(&MemoryJournal) -> Result<(), JournalError>,
    ) -> Result<(), JournalError> {
        let failed = |cause: &str| Err(JournalError::Storage(cause.into()));
        if self.surroundings.is_powerless() {
            return failed("the power failed before the sync");
        }
        if self.surroundings.condition.lock().disk_full || self.surroundings.strikes("full disk", 2)
        {
            self.surroundings.condition.lock().disk_full = true;
            return failed("the disk is full");
        }
        write(&self.durable)?;
        if self.surroundings.is_powerless() {
            failed("the power failed after the sync")
        } else {
            Ok(())
        }
    }

    /// Under this wrong rule, nothing is found.
    fn unless<T: Default>(
        &self,
        rule: WrongRule,
        found: Result<T, JournalError>,
    ) -> Result<T, JournalError> {
        if self.wrong_rule == Some(rule) {
            Ok(T::default())
        } else {
            found
        }
    }

    fn recall(
        &self,
        found: Result<Vec<Transaction>, JournalError>,
    ) -> Result<Vec<Transaction>, JournalError> {
        Ok(found?
            .into_iter()
            .filter(|transaction| {
                !self
                    .wrong_rule
                    .is_some_and(|rule| rule.forgets(transaction))
            })
            .collect())
    }
}

impl Journal for Disk {
    fn save(&self, write: Write<'_>) -> Result<(), JournalError> {
        let before = self.durable.get(write.transaction.id)?;
        let from = before.map_or("[*]", |before| before.state.name());
        self.transitions
            .lock()
            .entry((from, write.transaction.state.name()))
            .or_insert_with(|| write.transaction.clone());
        match self.wrong_rule {
            Some(rule) => self.write(|durable| rule.save(durable, write)),
            None => self.write(|durable| durable.save(write)),
        }
    }

    fn get(&self, id: TransactionId) -> Result<Option<Transaction>, JournalError> {
        self.durable.get(id)
    }

    fn by_order(&self, order: &str) -> Result<Vec<Transaction>, JournalError> {
        self.recall(self.durable.by_order(order))
    }

    fn of_card_since(&self, card: Serial, second: i64) -> Result<Vec<Transaction>, JournalError> {
        self.durable.of_card_since(card, second)
    }

    fn terminals(&self) -> Result<Vec<TerminalId>, JournalError> {
        self.durable.terminals()
    }

    fn began_in(&self, second: i64) -> Result<Vec<Transaction>, JournalError> {
        self.durable.began_in(second)
    }

    fn to_examine(&self, card: Serial) -> Result<Vec<Transaction>, JournalError> {
        self.recall(self.durable.to_examine(card))
    }

    fn resumable(&self) -> Result<Vec<Transaction>, JournalError> {
        self.durable.resumable()
    }

    fn unsettled(&self) -> Result<Vec<Transaction>, JournalError> {
        self.durable.unsettled()
    }

    fn tries(&self, terminal: TerminalId) -> Result<Mac2Tries, JournalError> {
        self.unless(WrongRule::ForgetsPsamTries, self.durable.tries(terminal))
    }

    fn outbox(&self, skip: usize, most: usize) -> Result<Vec<Transaction>, JournalError> {
        self.durable.outbox(skip, most)
    }

    fn is_in_outbox(&self, id: TransactionId) -> Result<bool, JournalError> {
        self.durable.is_in_outbox(id)
    }

    fn backlog(&self, most: u64) -> Result<u64, JournalError> {
        self.durable.backlog(most)
    }

    fn acknowledge(&self, editions: &[(TransactionId, u32)]) -> Result<(), JournalError> {
        self.write(|durable| durable.acknowledge(editions))
    }

    fn is_denied(&self, card: Serial) -> Result<bool, JournalError> {
        self.durable.is_denied(card)
    }

    fn issuer_link(&self) -> Result<IssuerLink, JournalError> {
        self.durable.issuer_link()
    }

    fn update_issuer_link(
        &self,
        link: IssuerLink,
        changes: &DenyChanges,
    ) -> Result<(), JournalError> {
        self.write(|durable| durable.update_issuer_link(link, changes))
    }

    fn recent_of_card(&self, card: Serial) -> Result<Vec<Transaction>, JournalError> {
        self.durable.recent_of_card(card)
    }

    fn pump_record(&self, terminal: TerminalId) -> Result<Option<PumpRecord>, JournalError> {
        self.unless(
            WrongRule::ForgetsTotalisers,
            self.durable.pump_record(terminal),
        )
    }

    fn save_pump_record(
        &self,
        terminal: TerminalId,
        record: &PumpRecord,
        unpaid: &[UnpaidFuel],
    ) -> Result<(), JournalError> {
        self.write(|durable| durable.save_pump_record(terminal, record, unpaid))
    }

    fn last_reader_use(&self, lane: &str) -> Result<Option<ReaderUse>, JournalError> {
        self.unless(
            WrongRule::ForgetsLastCard,
            self.durable.last_reader_use(lane),
        )
    }

    fn spent_order(&self, order: &str) -> Result<Option<SpentOrder>, JournalError> {
        self.unless(
            WrongRule::ForgetsSpentOrders,
            self.durable.spent_order(order),
        )
    }

    fn spent_orders_of_card(&self, card: Serial) -> Result<Vec<SpentOrder>, JournalError> {
        self.durable.spent_orders_of_card(card)
    }

    fn keep_spent_orders(&self, orders: &[SpentOrder]) -> Result<(), JournalError> {
        self.write(|durable| durable.keep_spent_orders(orders))
    }

    fn last_signed(&self, terminal: TerminalId) -> Result<Option<Transaction>, JournalError> {
        self.durable.last_signed(terminal)
    }

    fn has_recent_fuel_sale(&self, terminal: TerminalId) -> Result<bool, JournalError> {
        self.durable.has_recent_fuel_sale(terminal)
    }

    fn note_restored(&self) -> Result<(), JournalError> {
        // The simulation notes its own restores, so the engine has none to find.
        let false_alarm = "a whole journal was taken for a restored one";
        self.auditor.lock().violations.push(false_alarm.into());
        self.write(MemoryJournal::note_restored)
    }

    fn restoration(&self) -> Result<Option<Restoration>, JournalError> {
        self.unless(WrongRule::OverlooksRestore, self.durable.restoration())
    }

    fn update_restoration(&self, restoration: Option<&Restoration>) -> Result<(), JournalError> {
        self.write(|durable| durable.update_restoration(restoration))
    }
}
