//! Clearing: records come at least once and in any order, and each is booked exactly once.

use super::{
    filed::{Filed, Objection, ParkReason, Slot, Standing, Suspense, VoidReason},
    validity::is_same_transaction,
    worksheet::Worksheet,
};
use fenpos_messages::{Backing, Disposition, Kind, Record, RefundedSale, Status, Verification};
use fenpos_pboc::Amount;

/// What a record calls for, taken by itself.
enum Ruling {
    Book(Backing),
    Void(VoidReason),
    Park(ParkReason),
    Wait,
}

fn rule(record: &Record, checked: Verification) -> Ruling {
    let by_proof = match record.kind {
        Kind::Unload | Kind::OnlineUnlock => Backing::Mac3,
        _ => Backing::Tac,
    };
    let signed_counter = record
        .attestation
        .filter(|_| checked.attestation == Some(true) && record.kind.is_online())
        .map(|attestation| attestation.counter);
    // An unload is paid out only against MAC3.
    let log_suffices = record.kind != Kind::Unload;
    match (record.status, checked.proof, record.backing) {
        (Status::Suspect, ..) => Ruling::Park(ParkReason::SuspectCard),
        (_, Some(true), _) => Ruling::Book(by_proof),
        (Status::Declined | Status::Voided, ..) => Ruling::Void(VoidReason::ByTerminal),
        // No card signs it. Its terminal's word is enough, since the issuer has agreed to it.
        (Status::Approved, ..) if record.kind == Kind::CashRefund => Ruling::Book(Backing::Issuer),
        (Status::Approved, _, Some(Backing::Operator)) if record.decision.is_some() => {
            Ruling::Book(Backing::Operator)
        }
        (_, Some(false), _) if !record.proof_uncertain => Ruling::Park(ParkReason::WrongProof),
        (Status::Approved, None, _) if record.proof.is_some() => {
            Ruling::Park(ParkReason::UnknownKeyVersion)
        }
        (Status::Approved, _, Some(Backing::Log)) if log_suffices => Ruling::Book(Backing::Log),
        (Status::Approved, _, Some(Backing::Issuer)) => Ruling::Wait,
        (Status::Approved, ..) => Ruling::Park(ParkReason::NoProof),
        _ if signed_counter == Some(record.counter) => Ruling::Void(VoidReason::CounterUnmoved),
        _ if signed_counter.is_some() && record.logged && log_suffices => {
            Ruling::Book(Backing::Log)
        }
        _ => Ruling::Wait,
    }
}

/// A record that disagrees with an earlier edition of itself on what cannot change.
pub(crate) struct Contradiction;

/// Files one edition of a record, whose MACs have been checked.
pub(crate) fn clear(
    sheet: &mut Worksheet,
    record: &Record,
    checked: Verification,
) -> Result<(), Contradiction> {
    let is_verified = checked.proof == Some(true);
    let mut filed = match sheet.find(record) {
        Some(known) if !is_same_transaction(&known.record, record) => return Err(Contradiction),
        // A repeat changes nothing, unless the key that it lacked has been loaded since.
        Some(known)
            if known.record.edition >= record.edition && !(known.is_waiting() && is_verified) =>
        {
            return Ok(());
        }
        Some(known) => known.clone(),
        None if record.kind.is_online() || record.kind == Kind::CashRefund => Filed {
            standing: Standing::Unauthorised,
            ..Filed::waiting(record.clone(), sheet.now)
        },
        None => Filed::waiting(record.clone(), sheet.now),
    };
    let refund_was_due = filed.record.refund_due;
    filed.record.clone_from(record);
    filed.record.refund_due |= refund_was_due;

    match (filed.standing, rule(record, checked)) {
        (Standing::Booked(backing, _), ruling) => {
            if matches!(ruling, Ruling::Void(_) | Ruling::Park(_)) && record.amount > Amount::ZERO {
                filed.standing = Standing::Booked(backing, Some(Objection::TerminalDisagrees));
            }
            if record.refund_due && !refund_was_due {
                sheet.postings.set_aside_refund(&mut filed);
            }
        }
        (_, Ruling::Void(_) | Ruling::Wait) if filed.is_voided() => {}
        (_, Ruling::Book(_)) if filed.is_voided() && filed.takes_slot => {}
        (Standing::Parked(_), Ruling::Wait) => {}
        (Standing::Unauthorised | Standing::Parked(ParkReason::NotAuthorised), Ruling::Book(_)) => {
            filed.standing = Standing::Parked(ParkReason::NotAuthorised);
        }
        (_, Ruling::Book(backing)) => {
            filed.is_verified = is_verified;
            book(sheet, &mut filed, backing);
        }
        (_, Ruling::Void(reason)) => void(sheet, &mut filed, reason),
        (_, Ruling::Park(reason)) => filed.standing = Standing::Parked(reason),
        (_, Ruling::Wait) => {
            if let Some(holder) = sheet.slot_holder(&filed) {
                give_way(sheet, &mut filed, &holder);
            }
        }
    }
    sheet.put(filed);
    Ok(())
}

pub(crate) fn void(sheet: &mut Worksheet, filed: &mut Filed, reason: VoidReason) {
    filed.standing = Standing::Voided(reason);
    sheet.postings.release(filed);
}

/// Settles a doubt whose slot another record has taken.
fn give_way(sheet: &mut Worksheet, doubt: &mut Filed, holder: &Filed) {
    if !doubt.is_same_fuel_sale(holder) {
        return lose_slot(sheet, doubt);
    }
    // An operator can say that fuel is paid for, but only the card can show that it was unlocked.
    if !(doubt.record.kind == Kind::Unlock && holder.is_decided()) {
        doubt.standing = holder.standing;
    }
}

/// Settles a doubt whose counter went to another transaction.
pub(crate) fn lose_slot(sheet: &mut Worksheet, doubt: &mut Filed) {
    if doubt.record.kind == Kind::Fuel && doubt.record.amount > Amount::ZERO {
        // Fuel was given, so it is not for the books to forget it.
        doubt.standing = Standing::Parked(ParkReason::CounterTaken);
    } else {
        void(sheet, doubt, VoidReason::CounterTaken);
    }
}

/// Books a record, unless its slot is taken, and settles the doubts in that slot.
pub(crate) fn book(sheet: &mut Worksheet, filed: &mut Filed, backing: Backing) {
    match sheet.slot_holder(filed) {
        _ if filed.record.kind == Kind::CashRefund => book_regardless(sheet, filed, backing),
        // An operator's word on a torn lock does not show that it took hold.
        _ if backing == Backing::Operator && filed.is_lock_without_fuel() => {
            filed.standing = Standing::NoFuel(backing);
        }
        Some(mut holder) if filed.is_same_fuel_sale(&holder) => {
            if filed.is_verified && holder.is_decided() {
                holder.is_verified = true;
                holder.standing = booked(&holder, backing);
                sheet.put(holder.clone());
            }
            filed.standing = holder.standing;
        }
        Some(holder) if holder.is_verified && filed.is_verified => {
            sheet.clones.push(filed.record.card);
            filed.standing = Standing::Parked(ParkReason::Clone);
        }
        Some(_) => filed.standing = Standing::Parked(ParkReason::CounterTaken),
        None if sheet.is_taken_in_archive(filed.slot()) => {
            filed.standing = Standing::Parked(ParkReason::Archived);
        }
        None => take_slot(sheet, filed, backing),
    }
}

fn booked(filed: &Filed, backing: Backing) -> Standing {
    if filed.is_lock_without_fuel() {
        Standing::NoFuel(backing)
    } else {
        Standing::Booked(backing, None)
    }
}

fn take_slot(sheet: &mut Worksheet, filed: &mut Filed, backing: Backing) {
    filed.takes_slot = true;
    book_regardless(sheet, filed, backing);

    let is_waiver =
        |other: &Filed| other.is_voided() && other.is_decided() && other.is_same_fuel_sale(filed);
    let was_waived = backing != Backing::Operator && sheet.rivals(filed).any(is_waiver);
    if was_waived && filed.standing.disposition() == Disposition::Booked {
        filed.standing = Standing::Booked(backing, Some(Objection::DebitedAfterWaiver));
    }

    let doubts = sheet.rivals(filed).filter(|other| other.is_waiting());
    for mut doubt in doubts.cloned().collect::<Vec<_>>() {
        give_way(sheet, &mut doubt, filed);
        sheet.put(doubt);
    }
}

/// Books a record whether or not it has its slot.
pub(crate) fn book_regardless(sheet: &mut Worksheet, filed: &mut Filed, backing: Backing) {
    filed.standing = booked(filed, backing);
    sheet.postings.book(filed);
    if filed.record.refund_due {
        sheet.postings.set_aside_refund(filed);
    }
    match filed.record.kind {
        Kind::OnlineUnlock => book_unlocked_sale(sheet, filed, backing),
        Kind::Redemption => sheet.redeemed.push(filed.record.card),
        _ => {}
    }
    if let Some(sale) = &filed.record.sale {
        end_refund_due(sheet, sale, filed.record.amount);
    }
}

/// A sale that was due back leaves the list once a refund has given all of it.
pub(crate) fn end_refund_due(sheet: &mut Worksheet, sale: &RefundedSale, refunded: Amount) {
    let is_repaid =
        |due: &&Filed| due.suspense == Suspense::Refund && due.record.amount == refunded;
    if let Some(mut due) = sheet.find_sale(sale).filter(is_repaid).cloned() {
        sheet.postings.end_refund_as_made(&mut due);
        sheet.put(due);
    }
}

/// An online unlock has a counter of its own. The money belongs to the fuel sale that it ended.
fn book_unlocked_sale(sheet: &mut Worksheet, unlock: &Filed, backing: Backing) {
    let (card, Some(lock)) = (unlock.record.card, unlock.record.lock) else {
        return;
    };
    let slot = Slot::of_lock(card, lock);
    if sheet.in_slot(slot).any(|sale| sale.takes_slot) || sheet.is_taken_in_archive(slot) {
        return;
    }
    let is_what_was_taken = |sale: &&Filed| {
        let owed = if sale.is_decided() {
            Amount::ZERO
        } else {
            sale.record.amount
        };
        owed == unlock.record.amount
    };
    let Some(mut sale) = sheet.of_lock(card, lock).find(is_what_was_taken).cloned() else {
        return;
    };
    if sale.is_decided() {
        // Its debt was waived, and its lock has still used up a counter.
        sale.takes_slot = true;
    } else {
        sale.is_verified = unlock.is_verified;
        book(sheet, &mut sale, backing);
    }
    sheet.put(sale);
}
