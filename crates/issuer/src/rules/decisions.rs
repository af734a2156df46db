//! What an operator's word does to a record.

use super::{
    clearing::{book, book_regardless, void},
    filed::{Filed, ParkReason, Standing, Suspense, VoidReason},
    worksheet::Worksheet,
};
use crate::error::{BooksError, invalid};
use chrono::{DateTime, FixedOffset};
use fenpos_messages::{Backing, Kind, Lock, Record, Status, TransactionId};
use fenpos_pboc::{Amount, Serial};

/// For a refund, `paid` says that it was paid out. For anything else, that the money moved.
pub(crate) fn decide(
    sheet: &mut Worksheet,
    filed: &mut Filed,
    paid: bool,
) -> Result<(), BooksError> {
    let slot_is_anothers = match sheet.slot_holder(filed) {
        Some(holder) => !holder.is_same_fuel_sale(filed),
        None => sheet.is_taken_in_archive(filed.slot()),
    };
    match filed.standing {
        _ if filed.suspense == Suspense::Refund => sheet.postings.end_refund(filed, paid),
        Standing::Booked(backing, _) if paid => filed.standing = Standing::Booked(backing, None),
        Standing::Booked(..) => {
            return invalid("it is booked on the card's own proof, so it cannot be voided");
        }
        _ if paid && slot_is_anothers => book_regardless(sheet, filed, Backing::Operator),
        // Books that were restored have lost its authorisation, and so the holder's payment.
        Standing::Parked(ParkReason::NotAuthorised)
            if paid && filed.record.kind == Kind::Load && filed.record.holder.is_some() =>
        {
            sheet.postings.hold(filed);
            book(sheet, filed, Backing::Operator);
        }
        _ if paid => book(sheet, filed, Backing::Operator),
        _ => void(sheet, filed, VoidReason::ByOperator),
    }
    Ok(())
}

/// The record of a lock that is already paid or owed, which an operator's amount must agree with.
pub(crate) fn known_debt(sheet: &Worksheet, card: Serial, lock: Lock) -> Option<Filed> {
    sheet
        .of_lock(card, lock)
        .find(|filed| filed.takes_slot || filed.is_waiting())
        .cloned()
}

/// Stands in for the record of a lock whose terminal will never report.
pub(crate) fn stated_debt(
    id: TransactionId,
    time: DateTime<FixedOffset>,
    card: Serial,
    lock: Lock,
    amount: Amount,
) -> Record {
    Record {
        status: Status::Owed,
        when: lock.when,
        amount,
        lock: Some(lock),
        ..Record::blank(
            id,
            time,
            Kind::Fuel,
            (card, lock.account, lock.counter),
            lock.terminal,
        )
    }
}
