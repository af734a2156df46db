//! An order id names one sale, however often it is asked for.

use crate::{error::Error, journal::Journal, request::Request, transaction::Transaction};
use fenpos_messages::{IssuerError, Status};

/// What the journal holds of a request's order.
pub(crate) enum OrderState {
    /// It is paid, or its fuel may flow. This is the answer, and the card is not touched.
    Done(Box<Transaction>),
    /// This attempt is unsettled, and is continued.
    Torn(Box<Transaction>),
    /// It has no order id, or no attempt at it has moved money.
    Unpaid,
}

pub(crate) fn look_up(journal: &dyn Journal, request: &Request) -> Result<OrderState, Error> {
    let Some(order) = &request.order else {
        return Ok(OrderState::Unpaid);
    };
    let (attempts, terms) = (journal.by_order(order)?, request.terms());
    if let Some(other) = attempts.iter().find(|earlier| !earlier.is_for(&terms)) {
        return Err(Error::OrderConflict(format!(
            "order {order} is the {} of {} on the {}; another sale needs another order id",
            other.terms.kind,
            other.terms.amount.unwrap_or(other.amount()),
            other.terms.account
        )));
    }
    Ok(match best_attempt(journal, order, attempts)? {
        Some(done) if done.pays_its_order() || done.status() == Status::Open => {
            OrderState::Done(Box::new(done))
        }
        Some(torn) if !torn.is_settled() => OrderState::Torn(Box::new(torn)),
        _ => OrderState::Unpaid,
    })
}

/// The attempt that stands for an order: the one that paid, or else one that is unsettled, or else
/// the newest. It fails if the order may be paid by a transaction that this journal does not hold.
pub fn standing_attempt(journal: &dyn Journal, order: &str) -> Result<Option<Transaction>, Error> {
    let best = best_attempt(journal, order, journal.by_order(order)?)?;
    let awaits_issuer = journal
        .restoration()?
        .is_some_and(|restored| restored.awaits_issuer());
    if awaits_issuer && !best.as_ref().is_some_and(Transaction::may_have_moved_money) {
        return Err(Error::Restored(IssuerError::Unreachable(
            "it has not answered yet".into(),
        )));
    }
    Ok(best)
}

fn best_attempt(
    journal: &dyn Journal,
    order: &str,
    attempts: Vec<Transaction>,
) -> Result<Option<Transaction>, Error> {
    let weight = |attempt: &Transaction| {
        (
            attempt.pays_its_order(),
            attempt.status() == Status::Open,
            !attempt.is_settled(),
        )
    };
    let best = attempts.into_iter().max_by_key(weight);
    if !best.as_ref().is_some_and(Transaction::pays_its_order)
        && let Some(spent) = journal.spent_order(order)?
    {
        return Err(Error::OrderSpent(Box::new(spent)));
    }
    Ok(best)
}
