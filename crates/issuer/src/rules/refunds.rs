//! Refunds: all those of one sale, at any terminal, never exceed it.

use super::{
    filed::{Filed, Suspense},
    ledger::seller,
    worksheet::Worksheet,
};
use crate::error::{BooksError, refuse};
use fenpos_messages::{Reason, RefundedSale};
use fenpos_pboc::Amount;

/// A refund that counts against its sale: one that is made, or may have been.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Counted {
    /// Its record's id, or an operator's reference.
    pub(crate) id: String,
    pub(crate) amount: Amount,
    pub(crate) order: Option<String>,
}

impl Counted {
    /// `None` if the refund has come to nothing.
    pub(crate) fn of(refund: &Filed) -> Option<Self> {
        (refund.is_booked() || refund.suspense == Suspense::LoadFunds).then(|| Self {
            id: refund.record.id.to_string(),
            amount: refund.record.amount,
            order: refund.record.order.clone(),
        })
    }
}

/// The sale that a refund of this record gives back. Of several reports of one fuel sale, that is
/// the one that has the money.
pub(crate) fn sale_of(sheet: &Worksheet, named: &Filed) -> Result<RefundedSale, BooksError> {
    let holder = sheet
        .slot_holder(named)
        .filter(|holder| holder.is_same_fuel_sale(named));
    let sale = holder.as_ref().unwrap_or(named);
    let record = &sale.record;
    if !record.kind.is_sale() || !sale.is_booked() {
        let state = sale.standing.disposition();
        return refuse(
            Reason::SaleNotApproved,
            format_args!("the issuer has it as a {} that is {state}", record.kind),
        );
    }
    Ok(RefundedSale {
        id: record.id,
        card: record.card,
        account: record.account,
        counter: record.counter,
        terminal: seller(record),
        amount: record.amount,
    })
}

pub(crate) fn left_of(sale: &RefundedSale, earlier: &[Counted]) -> Amount {
    let less = |left: Amount, refund: &Counted| left.checked_sub(refund.amount).unwrap_or_default();
    earlier.iter().fold(sale.amount, less)
}

/// Whether one more refund may be made, beside the `earlier` ones.
pub(crate) fn admit(
    sheet: &Worksheet,
    sale: &RefundedSale,
    earlier: &[Counted],
    new: &Counted,
) -> Result<(), BooksError> {
    let booked = match sheet.find_sale(sale) {
        Some(booked) if sale_of(sheet, booked)? == *sale => booked,
        _ => {
            return refuse(
                Reason::SaleNotFound,
                format_args!("sale {} is not as described", sale.id),
            );
        }
    };
    let left = left_of(sale, earlier);
    if new.order.is_some() && earlier.iter().any(|other| other.order == new.order) {
        refuse(
            Reason::AlreadyRefunded,
            "the sale has a refund with that order id",
        )
    } else if new.amount > left || new.amount == Amount::ZERO {
        refuse(
            Reason::RefundTooLarge,
            format_args!("{left} of {} is left", sale.amount),
        )
    } else if booked.suspense == Suspense::Refund && new.amount != sale.amount {
        refuse(
            Reason::RefundMustBeWhole,
            format_args!("{} is due back", sale.amount),
        )
    } else {
        Ok(())
    }
}
