//! A refund, from its request until its sale is found. One to the card then runs as any sale does.

use crate::{
    attendant::Attendant,
    card_reader::CardReader,
    error::{Error, Stop},
    flows::cash_refund,
    journal::Journal,
    lane::Lane,
    orders::{self, OrderState},
    recovery::{self, OpenFuel},
    refusal::Refusal,
    request::{Operation, Request},
    restore, sale,
    settle::send_now,
    state::CashRefund,
    transaction::{RefundOf, Transaction},
};
use fenpos_messages::{Reason, RefundedSale, SaleQuery, Status};
use fenpos_pboc::Amount;

pub(crate) fn refund(
    reader: &mut CardReader,
    lane: &mut Lane<'_>,
    attendant: &mut dyn Attendant,
    request: &Request,
    (named, amount, in_cash): (&str, Option<Amount>, bool),
) -> Result<Transaction, Error> {
    let journal = lane.journal.stored;
    recovery::resume(lane, OpenFuel::Leave)?;
    let of_torn_attempt = match look_up(journal, request, (named, amount, in_cash))? {
        OrderState::Done(done) => return Ok(*done),
        OrderState::Torn(torn) if in_cash => return Ok(*torn),
        OrderState::Torn(torn) => torn.terms.refunded_sale(),
        OrderState::Unpaid => None,
    };
    let result = match of_torn_attempt.map_or_else(|| find_sale(lane, named), Ok) {
        Ok(sale) if in_cash => {
            if request.order.is_some() && restore::recent(journal, lane.journal.clock)?.is_some() {
                restore::catch_up(
                    journal,
                    lane.issuer,
                    lane.journal.clock,
                    lane.psam.terminal().as_slice(),
                )?;
                look_up(journal, request, (named, amount, in_cash))?;
            }
            match attendant.proceed() {
                true => pay_in_cash(lane, request, named, sale),
                false => Err(Reason::Cancelled.into()),
            }
        }
        Ok(sale) => {
            let to_card = Request {
                operation: Operation::RefundToCard {
                    named: named.into(),
                    sale,
                    amount,
                },
                ..request.clone()
            };
            return sale::sell(reader, lane, attendant, &to_card);
        }
        Err(stop) => Err(stop),
    };
    match result {
        Ok(refund) => Ok(refund),
        Err(Stop::Refused(refusal)) => Ok(sale::decline_without_card(lane, request, refusal)?),
        Err(Stop::Failed(error)) => Err(error),
        Err(Stop::StartAgain) => refund(reader, lane, attendant, request, (named, amount, in_cash)),
    }
}

/// A retry may name the sale by its order id, where the first attempt gave its id.
fn look_up(
    journal: &dyn Journal,
    request: &Request,
    (named, amount, in_cash): (&str, Option<Amount>, bool),
) -> Result<OrderState, Error> {
    let mut found = orders::look_up(journal, request);
    for sale in journal.by_order(named)? {
        if let Err(Error::OrderConflict(_)) = found {
            let operation = Operation::Refund {
                sale: sale.id.to_string(),
                amount,
                in_cash,
            };
            found = orders::look_up(
                journal,
                &Request {
                    operation,
                    ..request.clone()
                },
            );
        }
    }
    found
}

/// A sale that this journal holds is sent to the issuer first.
fn find_sale(lane: &mut Lane<'_>, named: &str) -> Result<RefundedSale, Stop> {
    let journal = lane.journal.stored;
    let mut attempts = journal.by_order(named)?;
    if let (true, Ok(id)) = (attempts.is_empty(), named.parse()) {
        attempts.extend(journal.get(id)?);
    }
    // If two cards paid one order, it names the payment that is due back.
    let weight = |attempt: &Transaction| {
        (
            attempt.is_refund_due(),
            attempt.status() == Status::Approved,
            !attempt.is_settled(),
        )
    };
    let sale = match attempts.into_iter().max_by_key(weight) {
        Some(own) if own.status() == Status::Approved && own.terms.kind.is_sale() => {
            send_now(&lane.journal, lane.issuer, &[&own])?;
            own.id.to_string()
        }
        Some(other) => {
            let detail = format_args!("it is a {} that is {}", other.terms.kind, other.status());
            return Err(Refusal::because(Reason::SaleNotApproved, detail).into());
        }
        None => match journal.spent_order(named)? {
            Some(pruned) => pruned.id.to_string(),
            None => named.into(),
        },
    };
    let terminal = lane.psam.identify()?;
    Ok(lane.issuer.refundable(&SaleQuery { terminal, sale })?.sale)
}

fn pay_in_cash(
    lane: &mut Lane<'_>,
    request: &Request,
    named: &str,
    sale: RefundedSale,
) -> Result<Transaction, Stop> {
    let (terminal, mut draft) = (lane.psam.identify()?, sale::draft_for(lane, request));
    let amount = crate::credits::amount_to_refund(lane, &sale, draft.terms.amount)?;
    draft.terms.account = sale.account;
    draft.terms.refund_of = Some(Box::new(RefundOf {
        named: named.into(),
        sale: Some(sale),
    }));
    let refund = CashRefund { sale, terminal };
    Ok(cash_refund::ask(
        &mut lane.journal,
        lane.issuer,
        draft.for_amount(amount),
        refund,
    )?)
}
