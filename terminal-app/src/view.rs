//! Transactions as programs and people see them. The field names are those of the JSON.

use crate::error::{Error, Result};
use chrono::SecondsFormat;
use fenpos_input::printable;
use fenpos_journal::SqliteJournal;
use fenpos_pboc::{Account, Amount};
use fenpos_terminal::{Finding, Journal, Kind, Reason, Status, TransactionId, diagnose};
use serde::Serialize;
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

impl Transaction {
    pub(crate) fn of(stored: &fenpos_terminal::Transaction) -> Self {
        let intent = stored.intent.as_ref();
        Self {
            id: stored.id.to_string(),
            order: stored.order.clone(),
            kind: stored.kind,
            status: stored.status,
            reason: stored.reason(),
            card: text(stored.card),
            amount_fen: stored.amount.fen(),
            balance_fen: stored.balance().map(Amount::fen),
            card_counter: intent.map(|intent| intent.counter.0),
            terminal_id: text(stored.terminal),
            terminal_sequence: intent
                .and_then(|intent| intent.sequence)
                .map(|sequence| sequence.0),
            time: stored.time.to_rfc3339_opts(SecondsFormat::Secs, false),
            tac: text(stored.proof),
            account: stored.account,
            application: text(intent.map(|intent| &intent.application)),
            message: text(stored.refusal.as_ref()),
            tries_left: stored
                .refusal
                .as_ref()
                .and_then(|refusal| refusal.tries_left),
            backing: text(stored.backing),
            refund_due: stored.refund_due,
            settles: text(stored.settles),
            fuel: stored.fuel.as_ref().map(|fuel| FuelSale {
                most_fen: stored.most_fuel().map(Amount::fen),
                grade: fuel.delivery.grade.clone(),
                millilitres: fuel.delivery.millilitres,
                price_fen: fuel.delivery.price.map(Amount::fen),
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
        [balance, order, refund]
            .into_iter()
            .flatten()
            .try_for_each(|part| write!(f, ", {part}"))
    }
}

impl Settlement {
    pub(crate) fn of(settlement: &fenpos_terminal::Settlement) -> Self {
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

/// Fen as yuan, for sums and balances that may be negative or large.
pub(crate) fn yuan(fen: i64) -> String {
    format!(
        "{}{}.{:02}",
        if fen < 0 { "-" } else { "" },
        fen.unsigned_abs() / 100,
        fen.unsigned_abs() % 100
    )
}

/// By its id, or else the attempt that stands for that order: the one that paid, or the newest.
pub(crate) fn find(
    journal: &SqliteJournal,
    id_or_order: &str,
) -> Result<fenpos_terminal::Transaction> {
    if let Some(found) = id_or_order
        .parse::<TransactionId>()
        .ok()
        .map(|id| journal.get(id))
        .transpose()?
        .flatten()
    {
        return Ok(found);
    }
    standing_attempt(journal, id_or_order)?.ok_or_else(|| {
        Error::not_found(format_args!(
            "no transaction has the id or order `{}`",
            printable(id_or_order)
        ))
    })
}

pub(crate) fn standing_attempt(
    journal: &SqliteJournal,
    order: &str,
) -> Result<Option<fenpos_terminal::Transaction>> {
    let weight = |attempt: &fenpos_terminal::Transaction| {
        (
            attempt.status == Status::Approved && !attempt.refund_due,
            !attempt.status.is_settled(),
        )
    };
    Ok(journal.by_order(order)?.into_iter().max_by_key(weight))
}

/// One transaction explained.
#[derive(Serialize, ToSchema)]
pub(crate) struct Explanation {
    pub(crate) transaction: Transaction,
    pub(crate) timeline: Vec<Step>,
    /// Where it tore, if it did.
    pub(crate) tear: Option<String>,
    #[schema(value_type = Vec<Object>)]
    pub(crate) evidence: Vec<Finding>,
    /// The row of the evidence table that applies, if one does.
    pub(crate) rule: Option<String>,
    pub(crate) why: String,
    pub(crate) next: &'static str,
}

/// A write to the journal, after the APDUs that led to it.
#[derive(Serialize, ToSchema)]
pub(crate) struct Step {
    pub(crate) time: String,
    pub(crate) apdus: Vec<String>,
    pub(crate) stored: String,
    pub(crate) status: Status,
}

impl Explanation {
    pub(crate) fn of(
        journal: &SqliteJournal,
        stored: &fenpos_terminal::Transaction,
    ) -> Result<Self> {
        let events = journal.timeline(stored.id)?;
        let fenpos_terminal::Diagnosis {
            tear,
            evidence,
            why,
            next,
        } = diagnose(stored, &events);
        let step = |event: &fenpos_terminal::Event| Step {
            time: event.time.to_rfc3339_opts(SecondsFormat::Millis, false),
            apdus: fenpos_reader::Exchange::transcript(&event.exchanges),
            stored: event.note.to_string(),
            status: event.status,
        };
        Ok(Self {
            transaction: Transaction::of(stored),
            timeline: events.iter().map(step).collect(),
            tear,
            evidence,
            rule: text(stored.rule),
            why,
            next,
        })
    }
}
