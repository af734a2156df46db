//! Authorising a load, an unload, an overdraft update or an online unlock.

use super::{
    filed::{Filed, Slot},
    proofs,
    validity::{fault_in, is_same_transaction},
    worksheet::Worksheet,
};
use crate::error::{BooksError, invalid, refuse};
use fenpos_keys::Vault;
use fenpos_messages::{Kind, Reason, Record};
use fenpos_pboc::Mac;

/// The MAC2 that answers a right MAC1. It must not leave the issuer until `admit` is committed.
pub(crate) fn mac2_for(vault: &dyn Vault, record: &Record, mac1: Mac) -> Result<Mac, BooksError> {
    if let Some(fault) = fault_in(record) {
        return invalid(fault);
    }
    let Some(online) = proofs::online(record) else {
        return invalid("only a load, unload, overdraft update or online unlock is authorised");
    };
    let key = (record.key_version, record.algorithm, record.random);
    let session = proofs::session(vault, record.card, &online, key)?;
    if session.mac(&online.mac1_input()) != mac1 {
        return refuse(Reason::CardMacWrong, "MAC1 is wrong");
    }
    if online.new_balance().is_none() {
        return refuse(Reason::InsufficientFunds, "the card cannot hold the result");
    }
    Ok(session.mac(&online.mac2_input(record.when)))
}

/// Files the authorisation, and holds a load's funds. `false` if it repeats an earlier request.
pub(crate) fn admit(
    sheet: &mut Worksheet,
    record: &Record,
    card_is_denied: bool,
) -> Result<bool, BooksError> {
    if let Some(known) = sheet.find(record) {
        if known.is_waiting() && is_same_transaction(&known.record, record) {
            return Ok(false);
        }
        return refuse(Reason::IssuerRefused, "this transaction has already ended");
    }
    // A denied card may still pay for the fuel that it has had, and be refunded in cash.
    match record.lock.map(|lock| sheet.grey_record(record.card, lock)) {
        Some(Some(owed)) if owed.amount == record.amount => {}
        Some(_) => {
            return refuse(
                Reason::CardLocked,
                "the issuer holds no such amount for this lock",
            );
        }
        None if card_is_denied && record.kind != Kind::CashRefund => {
            return refuse(Reason::CardDenied, "by the issuer");
        }
        None => {}
    }
    let has_used_the_counter = |other: &Filed| other.takes_slot && other.is_verified;
    let slot = Slot::of(record);
    if sheet.in_slot(slot).any(has_used_the_counter) || sheet.is_taken_in_archive(slot) {
        return refuse(
            Reason::IssuerRefused,
            "the card's counter has been used before, so it may be a clone",
        );
    }
    let mut filed = Filed::waiting(record.clone(), sheet.now);
    // Any edition that the terminal uploads is newer than this.
    filed.record.edition = 0;
    if record.kind.is_load() || record.kind == Kind::CashRefund {
        sheet.postings.hold(&mut filed);
    }
    sheet.put(filed);
    Ok(true)
}
