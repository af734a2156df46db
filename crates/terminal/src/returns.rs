//! The two requests that are more than one sale's work: collecting for every account, and redeeming.

use crate::{
    attendant::Attendant,
    card_reader::{Awaited, CardReader},
    credits,
    error::{Error, Stop},
    lane::Lane,
    request::{Operation, Request},
    sale,
    settle::send_now,
    transaction::Transaction,
};
use fenpos_messages::Status;
use fenpos_pboc::Account;

/// One collection for each account that has credits. The purse's comes last, and so is the result.
pub(crate) fn collect_all(
    reader: &mut CardReader,
    lane: &mut Lane<'_>,
    attendant: &mut dyn Attendant,
    request: &Request,
) -> Result<Transaction, Error> {
    let awaited = Awaited::any(None, lane.deadline()).only(request.card);
    let card = match reader.await_card(&awaited, lane.policy, lane.journal.clock, attendant) {
        Ok(card) => card.serial(),
        Err(refusal) => return Ok(sale::decline_without_card(lane, request, refusal)?),
    };
    reader.release();
    let mut accounts = match credits::accounts_to_collect(lane, card) {
        Err(Stop::Failed(error)) => return Err(error),
        accounts => accounts.unwrap_or_default(),
    };
    loop {
        let of_account = Request {
            operation: Operation::Collection {
                account: accounts.pop().or(Some(Account::Purse)),
            },
            order: None,
            card: Some(card),
        };
        let result = sale::sell(reader, lane, attendant, &of_account)?;
        // A PIN that one application has refused is not tried on the next.
        let must_stop = !result.is_settled()
            || result
                .refusal()
                .is_some_and(|refusal| refusal.tries_left.is_some());
        if accounts.is_empty() || must_stop {
            return Ok(result);
        }
        lane.journal.note_examined(&result);
        reader.release();
    }
}

/// The issuer is told at once if it can be, so that no other terminal can load the card.
pub(crate) fn redeem(
    reader: &mut CardReader,
    lane: &mut Lane<'_>,
    attendant: &mut dyn Attendant,
    request: &Request,
) -> Result<Transaction, Error> {
    let result = sale::sell(reader, lane, attendant, request)?;
    if result.status() == Status::Approved {
        // The cash is due whatever becomes of this.
        send_now(&lane.journal, lane.issuer, &[&result]).ok();
    }
    Ok(result)
}
