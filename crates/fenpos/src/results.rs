//! Transactions as programs and people see them. The field names are those of the JSON.

use chrono::SecondsFormat;
use fenpos_input::printable;
use fenpos_messages::{Kind, Reason, Status};
use fenpos_pboc::{Account, Amount};
use serde::{Deserialize, Serialize};
use std::fmt;
use utoipa::ToSchema;

/// A transaction as it stands. Hex is upper case, and what is not known is null.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Transaction {
    /// Unique among all terminals.
    pub id: String,
    /// The till's order id.
    pub order: Option<String>,
    /// What it does.
    pub kind: Kind,
    /// What became of the money.
    pub status: Status,
    /// Why it is not approved.
    pub reason: Option<Reason>,
    /// The card's serial.
    pub card: Option<String>,
    /// For an overdraft update, the new limit. For fuel, what has been given.
    pub amount_fen: u32,
    /// What the card can spend after it.
    pub balance_fen: Option<u32>,
    /// The card's counter before it.
    pub card_counter: Option<u16>,
    /// From the PSAM.
    pub terminal_id: Option<String>,
    /// From the PSAM. The sale after a torn one has the same number.
    pub terminal_sequence: Option<u32>,
    /// When it began, in RFC 3339.
    pub time: String,
    /// The card's TAC, or its MAC3.
    pub tac: Option<String>,
    /// Which of the card's accounts it is on.
    pub account: Account,
    /// The name of the card's application that it is on.
    pub application: Option<String>,
    /// A sentence that says what to do about `reason`.
    pub message: Option<String>,
    /// After a wrong PIN.
    pub tries_left: Option<u8>,
    /// What an approval rests on: mac2, tac, mac3, log, issuer or operator.
    pub backing: Option<String>,
    /// Another card paid the same order, so this payment must be refunded.
    pub refund_due: bool,
    /// The id of the transaction that this one was made to settle.
    pub settles: Option<String>,
    /// For a fuel sale that locked its card.
    pub fuel: Option<FuelSale>,
    /// For a refund, the id of the sale that it gives back.
    pub sale: Option<String>,
    /// For a refund, whether it is paid in cash.
    pub cash: Option<bool>,
    /// The member of staff who made it.
    pub by: Option<String>,
    /// The supervisor who let them.
    pub approved_by: Option<String>,
}

/// A card as the issuer's books have it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct CardAccount {
    /// active, denied, replaced or closed.
    pub state: String,
    /// The holder's.
    pub name: Option<String>,
    /// The holder's, such as a staff number.
    pub number: Option<String>,
    /// The purse's, if the issuer has seen the card.
    pub balance_fen: Option<i64>,
    /// The credits that it can collect.
    pub waiting_fen: i64,
}

/// What only a fuel sale has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct FuelSale {
    /// While it is open, the most that the pump may give.
    pub most_fen: Option<u32>,
    /// As the pump reported it.
    pub grade: Option<String>,
    /// As the pump reported it.
    pub millilitres: Option<u32>,
    /// For one litre.
    pub price_fen: Option<u32>,
}

/// What came of sending the issuer what it had not had.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Settlement {
    /// Booked by the issuer.
    pub accepted: u64,
    /// Parked by the issuer, for its operator.
    pub rejected: u64,
    /// Not sent yet, or still unsettled.
    pub pending: u64,
    /// Why the issuer could not be reached, if it could not.
    pub failure: Option<String>,
}

/// A record of a card's own log. A field that cannot be decoded is `None`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogEntry {
    /// As the card holds it: most cards count after the transaction.
    pub counter: Option<u16>,
    /// What it moved.
    pub amount_fen: Option<u64>,
    /// The type byte in hex, such as `06`.
    pub kind: Option<String>,
    /// Where it was made.
    pub terminal_id: Option<String>,
    /// On that terminal's clock.
    pub time: Option<String>,
}

fn text(value: Option<impl ToString>) -> Option<String> {
    value.map(|value| value.to_string())
}

impl From<&fenpos_terminal::Transaction> for Transaction {
    fn from(model: &fenpos_terminal::Transaction) -> Self {
        let (intent, refusal) = (model.state.intent(), model.refusal());
        let is_cash = model.terms.kind == Kind::CashRefund;
        let delivery = model
            .state
            .debt()
            .map(|debt| debt.delivery.clone())
            .unwrap_or_default();
        Self {
            id: model.id.to_string(),
            order: text(model.order()),
            kind: if is_cash {
                Kind::Refund
            } else {
                model.terms.kind
            },
            status: model.status(),
            reason: model.reason(),
            card: text(model.card()),
            amount_fen: model.amount().fen(),
            balance_fen: model.balance().map(Amount::fen),
            card_counter: intent.map(|intent| intent.counter.0),
            terminal_id: text(model.terminal()),
            terminal_sequence: intent
                .and_then(|intent| intent.sequence)
                .map(|sequence| sequence.0),
            time: model.time.to_rfc3339_opts(SecondsFormat::Secs, false),
            tac: text(model.state.own_proof()),
            account: model.terms.account,
            application: text(intent.map(|intent| &intent.application)),
            message: text(refusal.as_ref()),
            tries_left: refusal.and_then(|refusal| refusal.tries_left),
            backing: text(model.backing()),
            refund_due: model.is_refund_due(),
            settles: text(model.settles()),
            sale: text(model.terms.refunded_sale().map(|sale| sale.id)),
            cash: model.terms.refund_of.as_ref().map(|_| is_cash),
            by: model.staff.by.clone(),
            approved_by: model.staff.approved_by.clone(),
            fuel: model.lock().map(|_| FuelSale {
                most_fen: model.most_fuel().map(Amount::fen),
                grade: delivery.grade,
                millilitres: delivery.millilitres,
                price_fen: delivery.price.map(Amount::fen),
            }),
        }
    }
}

impl fmt::Display for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}: {} of {}",
            self.status,
            self.kind.name().replace('_', " "),
            Amount::from_fen(self.amount_fen)
        )?;
        let balance = self
            .balance_fen
            .map(|fen| format!("{} balance {}", self.account, Amount::from_fen(fen)));
        let order = self
            .order
            .as_ref()
            .map(|order| format!("order {}", printable(order)));
        let refund = self.refund_due.then(|| "REFUND DUE".to_owned());
        let is_paid_in_cash = self.cash == Some(true) || self.kind == Kind::Redemption;
        let cash = (is_paid_in_cash && self.status == Status::Approved)
            .then(|| "PAY IT IN CASH".to_owned());
        [balance, order, refund, cash]
            .into_iter()
            .flatten()
            .try_for_each(|part| write!(f, ", {part}"))
    }
}

impl From<&fenpos_terminal::Settlement> for Settlement {
    fn from(settlement: &fenpos_terminal::Settlement) -> Self {
        let (accepted, pending) = (settlement.accepted, settlement.pending);
        Self {
            accepted,
            rejected: settlement.rejected.len() as u64,
            pending,
            failure: text(settlement.failure.as_ref()),
        }
    }
}

impl LogEntry {
    pub(crate) fn of(entry: fenpos_inspect::LogEntry) -> Self {
        let fenpos_inspect::LogEntry {
            counter,
            amount_fen,
            kind,
            terminal_id,
            time,
            ..
        } = entry;
        Self {
            counter,
            amount_fen,
            kind,
            terminal_id: text(terminal_id),
            time,
        }
    }
}
