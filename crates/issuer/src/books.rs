//! The issuer's books, and the short questions that a terminal asks of them.

use crate::{
    caller::Caller,
    error::{BooksError, refuse},
    rules::{
        authorisation,
        filed::{CounterKind, Filed, Slot},
        proofs,
        review::{self, Surroundings},
        worksheet::{Change, Worksheet},
    },
    store::{pool::Store, tables::Tables},
};
use fenpos_keys::{Role, Vault};
use fenpos_messages::{
    Clock, DenyChanges, GreyRecord, Lock, OrderPage, OrderQuery, Reason, Record, Verification,
};
use fenpos_pboc::{Algorithm, Block, Cipher, Mac, Serial};
use std::sync::Arc;

const DENY_PAGE: usize = 10_000;
const ORDER_PAGE: usize = 10_000;

pub struct Books {
    pub(crate) store: Store,
    pub(crate) vault: Arc<dyn Vault>,
    pub(crate) clock: Arc<dyn Clock>,
}

fn change_balance(tables: &mut dyn Tables, holder: &str, fen: i64) -> Result<(), BooksError> {
    match tables.change_balance(holder, fen)? {
        Some(_) => Ok(()),
        None => refuse(Reason::HolderFunds, format_args!("account {holder}")),
    }
}

fn write_changes(tables: &mut dyn Tables, sheet: &Worksheet) -> Result<(), BooksError> {
    for how in [Change::Inserted, Change::Updated] {
        tables.write_records(&sheet.changed(how), how)?;
    }
    tables.append_entries(&sheet.postings.0)?;
    for (holder, fen) in sheet.postings.holder_changes() {
        change_balance(tables, holder, fen)?;
    }
    tables.change_deny_list(&sheet.clones, true, "clone")?;
    Ok(())
}

fn surroundings(tables: &mut dyn Tables, doubt: &Record) -> Result<Surroundings, BooksError> {
    let next = tables.next_taken(Slot::of(doubt))?;
    Ok(Surroundings {
        next: next.filter(|next| next.is_verified),
        online: tables.records_of_counter(doubt.card, doubt.account, CounterKind::Online)?,
        fleet_drained: tables.fleet_drained(doubt.terminal)?,
    })
}

impl Books {
    pub fn new(store: Store, vault: Arc<dyn Vault>, clock: Arc<dyn Clock>) -> Self {
        Self {
            store,
            vault,
            clock,
        }
    }

    pub(crate) fn now(&self) -> i64 {
        self.clock.now().timestamp()
    }

    /// Locks the cards of these slots, gives `work` their records, and commits what it changed.
    pub(crate) fn work_on<T>(
        &self,
        slots: impl IntoIterator<Item = Slot>,
        work: impl FnOnce(&mut Worksheet, &mut dyn Tables) -> Result<T, BooksError>,
    ) -> Result<T, BooksError> {
        let slots = Vec::from_iter(slots);
        self.store.transact(|tables| {
            let mut sheet = Worksheet::new(tables.lock_slots(&slots)?, self.now());
            let result = work(&mut sheet, tables)?;
            write_changes(tables, &sheet)?;
            Ok(result)
        })
    }

    /// Whose credential has this hash.
    pub fn caller(&self, token_hash: &str) -> Result<Option<Caller>, BooksError> {
        Ok(self.store.read(|tables| tables.caller(token_hash))?)
    }

    /// MAC2 is returned only after the authorisation has been committed. No time-out reverses it.
    pub fn authorise(
        &self,
        caller: &Caller,
        record: &Record,
        mac1: Mac,
    ) -> Result<Mac, BooksError> {
        caller.may_act_for(record.terminal)?;
        let mac2 = authorisation::mac2_for(&*self.vault, record, mac1)?;
        self.work_on(Slot::all_of(record), |sheet, tables| {
            authorisation::admit(sheet, record, tables.is_denied(record.card)?)?;
            // An unload has no entry yet, and its account must exist all the same.
            match &record.holder {
                Some(holder) => change_balance(tables, holder, 0),
                None => Ok(()),
            }
        })?;
        Ok(mac2)
    }

    pub fn verify(&self, caller: &Caller, record: &Record) -> Result<Verification, BooksError> {
        caller.may_act_for(record.terminal)?;
        Ok(proofs::verify(&*self.vault, record)?)
    }

    /// Settles a doubt from its card's other records, if they can. Returns it as it then stands.
    pub(crate) fn review(&self, record: &Record) -> Result<Option<Filed>, BooksError> {
        // The card came back with another sale's proof, and that sale may be what fills the gap.
        let is_contradicted = proofs::verify(&*self.vault, record)?.proof == Some(false);
        self.work_on(Slot::all_of(record), |sheet, tables| {
            let mut doubt = match sheet.find(record) {
                Some(filed) if filed.is_waiting() => filed.clone(),
                settled => return Ok(settled.cloned()),
            };
            if record.kind.is_online() {
                review::review_online_unlock(sheet, &mut doubt);
            } else if record.kind.is_grey() {
                review::review_lock(sheet, &mut doubt, &surroundings(tables, record)?);
            } else if !is_contradicted {
                review::review_debit(sheet, &mut doubt, &surroundings(tables, record)?);
            }
            if !doubt.is_waiting() {
                sheet.put(doubt.clone());
            }
            Ok(Some(doubt))
        })
    }

    pub fn grey_record(&self, card: Serial, lock: Lock) -> Result<Option<GreyRecord>, BooksError> {
        self.work_on([Slot::of_lock(card, lock.counter)], |sheet, _| {
            Ok(sheet.grey_record(card, lock))
        })
    }

    pub fn deny_changes(&self, after: u64) -> Result<DenyChanges, BooksError> {
        self.store.read(|tables| {
            // A terminal that is ahead of us had its list from other books, and must start again.
            let after = if after > tables.deny_list_version()? {
                0
            } else {
                after
            };
            let page = tables.deny_list_changes(after, DENY_PAGE)?;
            let cards = |denied: bool| {
                let entries = page.iter().filter(|entry| entry.is_denied == denied);
                entries.map(|entry| entry.card).collect()
            };
            Ok(DenyChanges {
                version: page.last().map_or(after, |entry| entry.version),
                denied: cards(true),
                allowed: cards(false),
                more: page.len() == DENY_PAGE,
            })
        })
    }

    pub fn authenticate(&self, card: Serial, challenge: Block) -> Result<Block, BooksError> {
        let version = self.vault.current_version();
        let key =
            self.vault
                .diversify(Role::ExternalAuth, version, Algorithm::Des, card.factor())?;
        Ok(Cipher::des(&key).cryptogram(challenge))
    }

    pub fn spent_orders(
        &self,
        caller: &Caller,
        query: &OrderQuery,
    ) -> Result<OrderPage, BooksError> {
        caller.may_act_for(query.terminal)?;
        let (since, after) = (query.since.timestamp(), query.after.as_deref());
        let (records, next) = self
            .store
            .read(|tables| tables.records_with_orders(query.terminal, since, after, ORDER_PAGE))?;
        Ok(OrderPage {
            orders: records.iter().filter_map(Filed::spent_order).collect(),
            next,
        })
    }
}
