//! The issuer's books, and the short questions that a terminal asks of them.

use crate::{
    caller::Caller,
    consequences,
    error::{BooksError, invalid, refuse},
    paging::Page,
    rules::{
        authorisation,
        filed::{CardCounter, CounterKind, Filed, Slot},
        ledger::{Entry, Transfer},
        proofs,
        refunds::{self, Counted},
        review::{self, Surroundings},
        validity::fault_in,
        worksheet::Worksheet,
    },
    store::{pool::Store, tables::Tables},
};
use chrono::{DateTime, Datelike, FixedOffset};
use fenpos_keys::{Role, Vault};
use fenpos_messages::{
    Clock, DenyChanges, GreyRecord, Kind, Lock, OrderPage, OrderQuery, Reason, Record, Verification,
};
use fenpos_pboc::{Algorithm, Block, Cipher, Mac, Serial};
use std::{collections::BTreeSet, sync::Arc};

const DENY_PAGE: usize = 10_000;
const ORDER_PAGE: usize = 2000;
/// The merchant of a terminal that was never enrolled, as with the embedded issuer.
pub(crate) const LOCAL_MERCHANT: &str = "local";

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

/// Gives each entry its merchant and its day, and adds them all to the ledger.
pub(crate) fn post(
    tables: &mut dyn Tables,
    entries: &[Entry],
    transfers: &[Transfer],
    now: DateTime<FixedOffset>,
) -> Result<(), BooksError> {
    if entries.is_empty() && transfers.is_empty() {
        return Ok(());
    }
    let calendar = tables.calendar()?;
    let terminals = entries.iter().map(|entry| entry.terminal);
    let terminals = terminals.chain(transfers.iter().filter_map(|transfer| transfer.terminal));
    let merchants = tables.merchants(&terminals.collect())?;
    let merchant = |terminal| {
        merchants
            .get(&terminal)
            .map_or(LOCAL_MERCHANT, String::as_str)
    };
    let of_entry = |entry: &Entry| {
        entry.line(
            merchant(entry.terminal),
            calendar.settlement_day(entry.time, now),
        )
    };
    let of_transfer = |transfer: &Transfer| {
        transfer.line(
            transfer.terminal.map_or("", merchant),
            calendar.settlement_day(now, now),
        )
    };
    let lines = entries
        .iter()
        .map(of_entry)
        .chain(transfers.iter().map(of_transfer));
    Ok(tables.append_lines(lines.collect())?)
}

/// Every writer takes its locks in this order: cards, credits, holders, totals, and the deny list.
fn write_changes(
    tables: &mut dyn Tables,
    mut sheet: Worksheet,
    now: DateTime<FixedOffset>,
) -> Result<(), BooksError> {
    let cards = std::mem::take(&mut sheet.cards);
    tables.append_records(cards, &sheet.changed())?;
    let further = consequences::follow(tables, &sheet, now)?;
    sheet.transfers.extend(further);
    for (holder, fen) in sheet.postings.holder_changes() {
        change_balance(tables, holder, fen)?;
    }
    post(tables, &sheet.postings.0, &sheet.transfers, now)?;
    tables.change_deny_list(&sheet.clones, true, "clone")?;
    tables.change_deny_list(&sheet.redeemed, true, "closed")?;
    Ok(())
}

/// For work whose answer a terminal will act on, even if it is only a repeat.
pub(crate) fn make_answer_durable(
    sheet: &Worksheet,
    tables: &mut dyn Tables,
) -> Result<(), BooksError> {
    if !sheet.has_changes() {
        tables.await_standby()?;
    }
    Ok(())
}

fn surroundings(
    tables: &mut dyn Tables,
    sheet: &Worksheet,
    doubt: &Record,
) -> Result<Surroundings, BooksError> {
    let card = sheet.cards.get(&doubt.card);
    let next_slot = card.and_then(|card| card.next_taken(Slot::of(doubt)));
    let mut slots = Vec::from_iter(next_slot);
    // A debit that nothing follows cannot be settled, whatever was loaded.
    if next_slot.is_some() || doubt.kind.is_grey() {
        let online = CardCounter(doubt.account, CounterKind::Online);
        slots.extend(
            card.into_iter()
                .flat_map(|card| card.reported(doubt.card, online)),
        );
    }
    let records = tables.records_in(&sheet.cards, &slots)?.into_iter();
    let (online, next): (Vec<Filed>, Vec<Filed>) =
        records.partition(|filed| filed.record.kind.is_online());
    Ok(Surroundings {
        next: next
            .into_iter()
            .find(|next| next.takes_slot && next.is_verified),
        online,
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

    pub(crate) fn time_of(&self, second: i64) -> Option<DateTime<FixedOffset>> {
        Some(DateTime::from_timestamp(second, 0)?.with_timezone(self.clock.now().offset()))
    }

    /// Must come before a transaction that adds to the logs.
    pub(crate) fn begin_year(&self) -> Result<(), BooksError> {
        Ok(self.store.begin_year(self.clock.now().year().into())?)
    }

    /// A preview only reads. The change itself runs with no other writer.
    pub(crate) fn change_by_list<T>(
        &self,
        preview: bool,
        work: impl FnOnce(&mut dyn Tables) -> Result<T, BooksError>,
    ) -> Result<T, BooksError> {
        if preview {
            return self.store.read(work);
        }
        self.begin_year()?;
        self.store.transact_alone(work)
    }

    /// Locks the cards of these slots, gives `work` their records, and commits what it changed.
    pub(crate) fn work_on<T>(
        &self,
        slots: impl IntoIterator<Item = Slot>,
        work: impl FnOnce(&mut Worksheet, &mut dyn Tables) -> Result<T, BooksError>,
    ) -> Result<T, BooksError> {
        let (slots, now) = (Vec::from_iter(slots), self.clock.now());
        self.begin_year()?;
        self.store.transact(|tables| {
            let cards = tables.lock_cards(&slots)?;
            let records = tables.records_in(&cards, &slots)?;
            let mut sheet = Worksheet::new(cards, records, self.now());
            let result = work(&mut sheet, tables)?;
            write_changes(tables, sheet, now)?;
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
        self.admit(record)?;
        Ok(mac2)
    }

    pub fn authorise_cash_refund(
        &self,
        caller: &Caller,
        record: &Record,
    ) -> Result<(), BooksError> {
        caller.may_act_for(record.terminal)?;
        match fault_in(record) {
            Some(fault) => invalid(fault),
            None if record.kind != Kind::CashRefund => invalid("it is not a cash refund"),
            None => self.admit(record),
        }
    }

    /// Commits an authorisation, with the funds, the credits or the part of a sale that it takes.
    fn admit(&self, record: &Record) -> Result<(), BooksError> {
        self.work_on(Slot::all_of(record), |sheet, tables| {
            let is_new =
                authorisation::admit(sheet, record, tables.denial(record.card)?.is_some())?;
            make_answer_durable(sheet, tables)?;
            if let (true, Some(sale), Some(refund)) = (
                is_new,
                &record.sale,
                sheet.find(record).and_then(Counted::of),
            ) {
                refunds::admit(sheet, sale, &tables.refunds_of(sale)?, &refund)?;
            }
            if is_new && record.kind == Kind::Collection {
                consequences::claim_credits(tables, record, self.clock.now())?;
            }
            // An unload has no entry yet, and its account must exist all the same.
            match &record.holder {
                Some(holder) => change_balance(tables, holder, 0),
                None => Ok(()),
            }
        })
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
                let around = surroundings(tables, sheet, record)?;
                review::review_lock(sheet, &mut doubt, &around);
            } else if !is_contradicted && record.kind != Kind::CashRefund {
                let around = surroundings(tables, sheet, record)?;
                review::review_debit(sheet, &mut doubt, &around);
            }
            if !doubt.is_waiting() {
                sheet.put(doubt.clone());
            }
            Ok(Some(doubt))
        })
    }

    pub fn grey_record(&self, card: Serial, lock: Lock) -> Result<Option<GreyRecord>, BooksError> {
        self.work_on([Slot::of_lock(card, lock)], |sheet, _| {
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
        let page = Page {
            after: query.after.clone(),
            limit: ORDER_PAGE,
        };
        let after = page.key::<Option<(i64, i64)>>()?;
        self.store.read(|tables| {
            let after = after.unwrap_or((query.since.timestamp(), 0));
            let rows = tables.rows_with_orders(query.terminal, after, page.limit)?;
            let slots: Vec<Slot> = rows.iter().map(Filed::slot).collect();
            let cards = tables.cards(&slots)?;
            let mut current = tables.records_in(&cards, &slots)?;
            // A record is told on the page that has its newest row.
            let numbers: BTreeSet<_> = rows.iter().map(|filed| filed.row).collect();
            current.retain(|filed| numbers.contains(&filed.row));
            Ok(OrderPage {
                orders: current.iter().filter_map(Filed::spent_order).collect(),
                next: page.next(&rows, |last| (last.received, last.row)),
            })
        })
    }
}
