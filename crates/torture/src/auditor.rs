//! The auditor. It shares no rule with the engine: it sits on each card's contacts, reads the chip's
//! true state around every command, and compares what happened with what was said.

use crate::{
    fate::Fate,
    true_card::{ACCOUNTS, TrueCard},
};
use fenpos_card_sim::Wallet;
use fenpos_iso7816::Chip;
use fenpos_journal::MemoryJournal;
use fenpos_messages::{Kind, Status, TransactionId};
use fenpos_pboc::{Account, Counter, Serial};
use fenpos_reader::Shared;
use fenpos_terminal::{Journal, Transaction};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

/// A change of a card's money.
#[derive(Clone, Copy)]
struct Movement {
    fen: i64,
    card: Serial,
}

#[derive(Default)]
pub(crate) struct Auditor {
    /// By the transaction that was on disk for it. Fuel goes by its lock instead, because any
    /// terminal may complete it.
    movements: BTreeMap<TransactionId, Movement>,
    fuel_debits: BTreeMap<(Serial, Account, Counter), i64>,
    /// The cards that the sale in hand has charged or loaded.
    charged_in_sale: Vec<Serial>,
    /// Those that a forged card made under a genuine card's serial.
    pub(crate) by_impostors: BTreeSet<TransactionId>,
    pub(crate) violations: Vec<String>,
}

/// A card's contacts at one terminal.
pub(crate) struct Witness {
    pub(crate) card: TrueCard,
    pub(crate) journal: Arc<MemoryJournal>,
    pub(crate) auditor: Shared<Auditor>,
    pub(crate) fate: Shared<Fate>,
}

impl Chip for Witness {
    fn power_on(&mut self) -> Result<(), String> {
        self.card.chip.power_on()
    }

    fn power_off(&mut self) {
        self.card.chip.power_off();
    }

    fn atr(&self) -> Vec<u8> {
        self.card.chip.atr()
    }

    fn process(&mut self, command: &[u8]) -> Option<Vec<u8>> {
        if self.card.refuses_zero && matches!(command, [0x80, 0x50, _, _, 11, _, 0, 0, 0, 0, ..]) {
            self.fate.lock().note("refusal of an amount of 0");
            return Some(vec![0x6A, 0x80]);
        }
        let state = |card: &TrueCard| {
            ACCOUNTS.map(|account| (card.wallet(account), card.is_locked(account)))
        };
        let before = state(&self.card);
        let reply = self.card.chip.process(command);
        if reply.is_none() {
            // A torn write shows its result only once the chip has power again.
            self.power_on().ok();
            self.power_off();
        }
        let after = state(&self.card);
        for ((account, (before, was_locked)), (after, is_locked)) in
            ACCOUNTS.into_iter().zip(before).zip(after)
        {
            let unlocked = was_locked && !is_locked;
            if before != after || unlocked {
                self.auditor
                    .lock()
                    .witness(self, account, (before, after), unlocked);
            }
        }
        reply
    }

    fn fail_power_after(&mut self, writes: u32) {
        self.card.chip.fail_power_after(writes);
    }
}

impl Auditor {
    fn witness(
        &mut self,
        at: &Witness,
        account: Account,
        (before, after): (Wallet, Wallet),
        unlocked: bool,
    ) {
        let (card, online) = (at.card.serial, before.online != after.online);
        let fen = i64::from(after.balance.fen()) - i64::from(before.balance.fen());
        let lock = Counter(before.offline.0.wrapping_sub(1));
        let counter = if online {
            before.online
        } else if unlocked {
            lock
        } else {
            before.offline
        };
        let on_disk = at
            .journal
            .to_examine(card)
            .unwrap_or_default()
            .into_iter()
            .rfind(|written| {
                let counts = written
                    .state
                    .intent()
                    .is_some_and(|intent| intent.counter == counter);
                counts
                    && written.terms.account == account
                    && written.terms.kind.is_online() == online
                    && !written.status().is_settled()
            });
        let Some(written) = on_disk else {
            return self.violations.push(format!(
                "promise 1: card {card} moved {fen} fen under counter {} with no record on disk",
                counter.0
            ));
        };
        if unlocked {
            self.fuel_debits.insert((card, account, lock), fen);
        } else if written.terms.kind == Kind::Collection {
            // It may come before a purchase, or once for each account. Its credits limit it.
        } else if !written.terms.kind.is_grey() {
            if fen != 0 && self.charged_in_sale.contains(&card) {
                self.violations.push(format!(
                    "promise 1: card {card} was charged twice for one sale, the second time by {}",
                    written.id
                ));
            }
            self.charged_in_sale.extend((fen != 0).then_some(card));
        }
        if !written.terms.kind.is_grey() {
            self.movements.insert(written.id, Movement { fen, card });
        }
    }

    pub(crate) fn has_charged(&self, card: Serial) -> bool {
        self.charged_in_sale.contains(&card)
    }

    pub(crate) fn begin_sale(&mut self) {
        self.charged_in_sale.clear();
    }

    /// What a transaction truly did to its card. `None` if nothing.
    pub(crate) fn truth(&self, transaction: &Transaction) -> Option<i64> {
        match (transaction.lock(), transaction.card()) {
            // A lock that never took hold shares its counter with the next one.
            (Some(_), _) if transaction.terms.kind.is_grey() && transaction.amount().fen() == 0 => {
                None
            }
            (Some(lock), Some(card)) if transaction.terms.kind.is_grey() => self
                .fuel_debits
                .get(&(card, lock.account, lock.counter))
                .copied(),
            _ => self
                .movements
                .get(&transaction.id)
                .filter(|movement| Some(movement.card) == transaction.card())
                .map(|movement| movement.fen),
        }
    }

    /// Promise 2: "paid" and "not paid" are true whenever they are said.
    pub(crate) fn check_claim(&mut self, transaction: &Transaction, is_forged: bool) {
        let (fen, truth) = (
            i64::from(transaction.amount().fen()),
            self.truth(transaction),
        );
        let expected = match transaction.terms.kind {
            kind if kind.is_load() => fen,
            Kind::OverdraftUpdate => {
                fen - transaction
                    .state
                    .intent()
                    .map_or(0, |intent| intent.overdraft.amount().fen().into())
            }
            _ => -fen,
        };
        let holds = match transaction.status() {
            // That is an operator's word, and not the engine's.
            _ if transaction.decision().is_some() => true,
            _ if transaction.terms.kind == Kind::CashRefund => truth.is_none(),
            Status::Approved => truth == Some(expected) && !is_forged,
            // Another transaction may have ended the same lock, for nothing.
            Status::Voided if transaction.terms.kind.is_grey() && truth == Some(0) => true,
            Status::Declined | Status::Voided => truth.is_none() || is_forged,
            Status::Suspect => is_forged,
            _ => true,
        };
        if !holds {
            let (id, kind, status) = (transaction.id, transaction.terms.kind, transaction.status());
            let (amount, rule) = (transaction.amount(), transaction.rule());
            let card = if is_forged {
                "a forged card"
            } else {
                "the card"
            };
            self.violations.push(format!(
                "promise 2: {kind} {id} of {amount} is {status} ({rule:?}), but {card} moved {truth:?} fen"
            ));
        }
    }

    /// Of an order's payments, all but one are flagged for a refund.
    pub(crate) fn check_orders<'a>(&mut self, journal: impl Iterator<Item = &'a Transaction>) {
        let mut payments: BTreeMap<&str, (u32, u32)> = BTreeMap::new();
        for paid in journal.filter(|transaction| transaction.status() == Status::Approved) {
            let Some(order) = paid.order() else { continue };
            let (all, kept) = payments.entry(order).or_default();
            (*all, *kept) = (*all + 1, *kept + u32::from(!paid.is_refund_due()));
        }
        let wrong = payments.into_iter().filter(|(_, (_, kept))| *kept != 1);
        self.violations.extend(wrong.map(|(order, (all, kept))| {
            format!("promise 1: order {order} was paid {all} times, and {kept} are kept")
        }));
    }

    /// After a phase without faults, only what the evidence cannot settle may be left. Returns the
    /// fen that it moved and that nobody has booked.
    pub(crate) fn check_leftover(
        &mut self,
        transaction: &Transaction,
        card: &TrueCard,
        came_back: bool,
    ) -> i64 {
        let counter = transaction
            .state
            .intent()
            .map(|intent| intent.counter)
            .unwrap_or_default();
        let evidence_remains = match transaction.terms.kind {
            kind if kind.is_grey() => {
                card.is_locked(transaction.terms.account) || transaction.amount().fen() == 0
            }
            kind if kind.is_online() => card.wallet(transaction.terms.account).online == counter,
            _ => card.remembers(transaction.terms.account, counter),
        };
        if came_back && evidence_remains {
            let (id, kind, status) = (transaction.id, transaction.terms.kind, transaction.status());
            let (refusal, rule) = (transaction.refusal(), transaction.rule());
            self.violations.push(format!(
                "{kind} {id} is still {status} although its card could settle it ({rule:?}, {refusal:?})"
            ));
        }
        // The fuel of an unlock is counted with the sale that it completes.
        if matches!(transaction.terms.kind, Kind::Unlock | Kind::OnlineUnlock) {
            0
        } else {
            self.truth(transaction).unwrap_or(0)
        }
    }
}
