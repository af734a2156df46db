//! Settling a doubt from the card's other records.

use super::{
    clearing::{book, lose_slot, void},
    filed::{Filed, VoidReason},
    proofs,
    worksheet::Worksheet,
};
use fenpos_messages::{Backing, Kind, Record};
use fenpos_pboc::Amount;

/// A terminal's word that it holds nothing back may have been this long on its way.
const DRAIN_MARGIN_SECONDS: i64 = 600;

/// What the books hold around an offline doubt.
pub(crate) struct Surroundings {
    /// The first record to take a later value of the same counter, if the card signed it.
    pub(crate) next: Option<Filed>,
    /// The account's loads, unloads and online unlocks, in the order of their counter.
    pub(crate) online: Vec<Filed>,
    /// The moment, in Unix seconds, up to which every enrolled terminal has sent all that it had.
    /// `None` if the doubt's own terminal is not enrolled, so that the fleet is not known.
    pub(crate) fleet_drained: Option<i64>,
}

/// For a purchase or a cash withdrawal.
pub(crate) fn review_debit(sheet: &mut Worksheet, doubt: &mut Filed, around: &Surroundings) {
    let Some(next) = &around.next else { return };
    // Fares repeat, so the gap is ours only if no terminal can still bring a record for it.
    let none_can_come = around
        .fleet_drained
        .is_some_and(|drained| drained >= next.received + DRAIN_MARGIN_SECONDS);
    if none_can_come
        && sheet.rivals(doubt).all(Filed::is_voided)
        && balances_show_debit(&doubt.record, &next.record, &around.online)
    {
        book(sheet, doubt, Backing::Issuer);
    }
}

fn balances_show_debit(doubt: &Record, next: &Record, online: &[Filed]) -> bool {
    let Some(mut balance) = doubt.balance.checked_sub(doubt.amount) else {
        return false;
    };
    if Some(next.counter) != doubt.counter.next() {
        return false;
    }
    if balance == next.balance {
        return true;
    }
    // The holder may have loaded the card in between.
    for Filed { record, .. } in online.iter().filter(|filed| filed.takes_slot) {
        if (doubt.time..=next.time).contains(&record.time) && record.balance == balance {
            let after = proofs::online(record).and_then(|online| online.new_balance());
            balance = after.unwrap_or(balance);
        }
    }
    balance == next.balance
}

/// For a lock, or a DEBIT FOR UNLOCK, whose end its terminal did not see.
pub(crate) fn review_lock(sheet: &mut Worksheet, doubt: &mut Filed, around: &Surroundings) {
    let (lock, amount) = (doubt.record.lock, doubt.record.amount);
    let same_counter = |unlock: &&Filed| {
        unlock.record.lock.map(|lock| lock.counter) == lock.map(|lock| lock.counter)
    };
    let mut online_unlocks = around.online.iter().filter(same_counter);
    let ended_by = sheet
        .rivals(doubt)
        .find(|other| other.is_verified && other.standing.backing().is_some())
        .or(online_unlocks.clone().find(|unlock| unlock.takes_slot))
        .map(|end| (end.record.lock, end.record.amount));
    match ended_by {
        Some(end) if end == (lock, amount) => book(sheet, doubt, Backing::Issuer),
        Some(_) => lose_slot(sheet, doubt),
        // A card cannot be locked again until it is unlocked.
        None if around.next.is_none() => {}
        // Fuel or a GMAC would show that the lock took hold. Either way this one took no money.
        None if amount == Amount::ZERO && doubt.record.gmac.is_none() => {
            void(sheet, doubt, VoidReason::CounterTaken);
        }
        None => {
            let tells_otherwise = |other: &Filed| {
                !other.is_voided() && (other.record.lock, other.record.amount) != (lock, amount)
            };
            if !sheet.rivals(doubt).any(tells_otherwise) && !online_unlocks.any(tells_otherwise) {
                book(sheet, doubt, Backing::Issuer);
            }
        }
    }
}

/// A lock ends once. If the card has signed a DEBIT FOR UNLOCK for it, it was not unlocked online.
pub(crate) fn review_online_unlock(sheet: &mut Worksheet, doubt: &mut Filed) {
    let Some(lock) = doubt.record.lock else {
        return;
    };
    let is_signed =
        |sale: &Filed| sale.is_verified && sale.standing.backing() == Some(Backing::Tac);
    if doubt.record.kind == Kind::OnlineUnlock
        && sheet.of_lock(doubt.record.card, lock).any(is_signed)
    {
        void(sheet, doubt, VoidReason::CounterTaken);
    }
}
