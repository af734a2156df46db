//! What follows from a change to a card's records, beyond its entries: for the refunds of its sale,
//! for its credits, and for a card that is closed or replaced.

use crate::{
    error::{BooksError, Stored, refuse},
    rules::{
        card_balance::{Balance, balances_of},
        credits::{Credit, CreditSource, CreditState, oldest_worth},
        filed::{CardCounter, Filed, Slot},
        ledger::{Entry, LedgerAccount, Purpose, Transfer},
        refunds::Counted,
        retirement::Retired,
        worksheet::Worksheet,
    },
    store::tables::Tables,
};
use chrono::{DateTime, FixedOffset};
use fenpos_messages::{Reason, Record};
use fenpos_pboc::{Account, Amount, Serial};
use std::collections::{BTreeMap, BTreeSet};

type Now = DateTime<FixedOffset>;

/// The sheet's records must be stored already. Returns the further entries that are due.
pub(crate) fn follow(
    tables: &mut dyn Tables,
    sheet: &Worksheet,
    now: Now,
) -> Stored<Vec<Transfer>> {
    let (changed, mut transfers) = (sheet.changed(), Vec::new());
    for filed in &changed {
        match (&filed.record.sale, Counted::of(filed)) {
            (Some(sale), Some(refund)) => tables.count_refund(sale, &refund)?,
            (Some(sale), None) => tables.forget_refund(sale, filed.record.id)?,
            (None, _) => {}
        }
    }
    for entry in &sheet.postings.0 {
        transfers.extend(follow_collection(tables, entry, now)?);
    }
    let retired = tables.retired(&changed.iter().map(|filed| filed.record.card).collect())?;
    for &card in &sheet.redeemed {
        if !retired.iter().any(|retired| retired.card == card) {
            let closed = Retired {
                card,
                successor: None,
                moved: BTreeMap::new(),
                by: String::new(),
                override_reason: None,
            };
            tables.retire(&closed)?;
        }
    }
    for replaced in retired {
        transfers.extend(move_balance(tables, replaced, now)?);
    }
    Ok(transfers)
}

/// Those of a card that can be collected today, oldest first.
pub(crate) fn collectable(tables: &mut dyn Tables, card: Serial, now: Now) -> Stored<Vec<Credit>> {
    let mut credits = tables.waiting_credits(card)?;
    if credits.iter().any(|credit| credit.expires.is_some()) {
        let today = tables.calendar()?.day_of(now);
        credits.retain(|credit| credit.state_on(today) == CreditState::Waiting);
    }
    Ok(credits)
}

fn collectable_to(
    tables: &mut dyn Tables,
    card: Serial,
    account: Account,
    now: Now,
) -> Stored<Vec<Credit>> {
    let mut credits = collectable(tables, card, now)?;
    credits.retain(|credit| credit.account == account);
    Ok(credits)
}

/// Marks the credits that a collection is about to be authorised for.
pub(crate) fn claim_credits(
    tables: &mut dyn Tables,
    record: &Record,
    now: Now,
) -> Result<(), BooksError> {
    let waiting = collectable_to(tables, record.card, record.account, now)?;
    let gone = || {
        refuse(
            Reason::NoCredit,
            "they have just been collected or withdrawn",
        )
    };
    let Some(claimed) = oldest_worth(&waiting, record.amount) else {
        return gone();
    };
    for credit in claimed {
        if !tables.change_credit(credit, CreditState::Authorised, Some(record.id))? {
            return gone();
        }
    }
    Ok(())
}

/// A collection's credits go the way of its money. Returns a loss, if they are no longer there.
fn follow_collection(tables: &mut dyn Tables, entry: &Entry, now: Now) -> Stored<Option<Transfer>> {
    let (from, to) = match (entry.purpose, &entry.debit, &entry.credit) {
        (Purpose::Release, _, LedgerAccount::Credits) => {
            (CreditState::Authorised, CreditState::Waiting)
        }
        (Purpose::Collection, LedgerAccount::Suspense, _) => {
            (CreditState::Authorised, CreditState::Collected)
        }
        // It was voided on somebody's word, or restored books never authorised it, and yet the card has it.
        (Purpose::Collection, ..) => (CreditState::Waiting, CreditState::Collected),
        _ => return Ok(None),
    };
    let mut credits = tables.credits_of_collection(entry.id)?;
    if credits.is_empty() && from == CreditState::Waiting {
        let waiting = collectable_to(tables, entry.slot.card, entry.slot.counter.0, now)?;
        credits = oldest_worth(&waiting, entry.amount)
            .unwrap_or_default()
            .to_vec();
    }
    let mut missing = i64::from(entry.amount.fen());
    for credit in credits.iter().filter(|credit| credit.state == from) {
        if tables.change_credit(credit, to, Some(entry.id))? {
            missing -= i64::from(credit.amount.fen());
        }
    }
    let accounts = (LedgerAccount::Loss, LedgerAccount::Credits);
    Ok(
        (missing > 0)
            .then(|| Transfer::new(Purpose::Loss, entry.id.to_string(), accounts, missing)),
    )
}

/// Each record of a card as it stands now, in the order of its slot.
pub(crate) fn records_of(tables: &mut dyn Tables, card: Serial) -> Stored<(Vec<Filed>, Vec<Slot>)> {
    let cards = tables.card(card)?;
    let reported = |counter: CardCounter| {
        cards
            .values()
            .flat_map(move |summary| summary.reported(card, counter))
    };
    let slots: Vec<Slot> = CardCounter::ALL.into_iter().flat_map(reported).collect();
    Ok((tables.records_in(&cards, &slots)?, slots))
}

pub(crate) fn balances(
    tables: &mut dyn Tables,
    card: Serial,
) -> Stored<BTreeMap<Account, Balance>> {
    let ((records, _), (archived, carried)) = (records_of(tables, card)?, tables.archived(card)?);
    Ok(balances_of(records.iter(), &archived, &carried))
}

/// The card that has a card's money now: itself, or the last of those that replaced it. With it,
/// whether that one is closed.
pub(crate) fn payee_of(tables: &mut dyn Tables, mut card: Serial) -> Stored<(Serial, bool)> {
    // Only a card that is not retired can replace another, so there is no circle.
    loop {
        match tables
            .retired(&BTreeSet::from([card]))?
            .pop()
            .map(|retired| retired.successor)
        {
            Some(Some(successor)) => card = successor,
            end => return Ok((card, end.is_some())),
        }
    }
}

/// Credits the successor with whatever of a replaced card's balance is now sure, and books what a
/// late debit has taken beyond it as a loss.
pub(crate) fn move_balance(
    tables: &mut dyn Tables,
    mut replaced: Retired,
    now: Now,
) -> Stored<Vec<Transfer>> {
    let Some(successor) = replaced.successor else {
        return Ok(Vec::new());
    };
    let (card, (payee, _), mut transfers) =
        (replaced.card, payee_of(tables, successor)?, Vec::new());
    for (account, balance) in balances(tables, card)? {
        let moved = replaced.moved.entry(account).or_default();
        let before = std::mem::replace(moved, moved.brought_up_to(&balance));
        let reference = match before.credited {
            0 => format!("{account} of {card}"),
            earlier => format!("{account} of {card}, beyond the first {earlier} fen"),
        };
        if let Ok(fen @ 1..) = u32::try_from(moved.credited - before.credited) {
            let credit = Credit {
                card,
                reference: reference.clone(),
                payee,
                account,
                amount: Amount::from_fen(fen),
                source: CreditSource::Replacement,
                state: CreditState::Waiting,
                expires: None,
                granted: now.timestamp(),
                by: replaced.by.clone(),
            };
            let accounts = (LedgerAccount::Float, LedgerAccount::Credits);
            transfers.push(Transfer::new(
                Purpose::Replacement,
                credit.key(),
                accounts,
                fen.into(),
            ));
            tables.add_credits(&[credit])?;
        }
        if moved.lost != before.lost {
            let accounts = (LedgerAccount::Loss, LedgerAccount::Float);
            transfers.push(Transfer::new(
                Purpose::Loss,
                reference,
                accounts,
                moved.lost - before.lost,
            ));
        }
    }
    tables.retire(&replaced)?;
    Ok(transfers)
}
