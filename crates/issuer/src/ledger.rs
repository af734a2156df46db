//! The double-entry ledger. An entry is one row with one debit and one credit, so the books cannot
//! be out of balance even for a moment.

use crate::{
    StoreError,
    desk::{Desk, Row, Slot},
    store::Value,
};
use fenpos_pboc::TerminalId;
use fenpos_terminal::{Kind, Record};

/// What the issuer owes on all its cards.
const FLOAT: &str = "float";
/// Money whose owner is not yet known: loads that may be on a card, and refunds due.
const SUSPENSE: &str = "suspense";
/// What holders owe for the overdraft limits that are part of their balances.
const OVERDRAFT: &str = "overdraft";
pub(crate) const BANK: &str = "bank";
pub(crate) const HOLDER: &str = "holder:";

/// The terminal that made the sale, which for fuel is the one that locked the card.
fn seller(record: &Record) -> TerminalId {
    record.lock.map_or(record.terminal, |lock| lock.terminal)
}

/// The holder's account, or else the cash at the terminal.
fn payer(record: &Record) -> String {
    record.holder.as_ref().map_or_else(
        || format!("cash:{}", record.terminal),
        |holder| format!("{HOLDER}{holder}"),
    )
}

impl Desk<'_> {
    fn post(
        &mut self,
        row: &mut Row,
        purpose: &str,
        debit: String,
        credit: String,
        fen: u32,
    ) -> Result<(), StoreError> {
        let (record, slot) = (&row.record, Slot::of(&row.record));
        for (account, sign) in [(&debit, -1), (&credit, 1)] {
            if let Some(holder) = account.strip_prefix(HOLDER) {
                *self.holder_changes.entry(holder.to_owned()).or_default() += sign * i64::from(fen);
            }
        }
        let merchant = self.merchant(seller(record))?;
        self.entries.push(vec![
            Value::text(slot.card),
            Value::Integer(slot.number),
            Value::text(record.id),
            Value::Integer(row.steps),
            Value::Text(debit),
            Value::Text(credit),
            Value::Integer(fen.into()),
            Value::Text(purpose.into()),
            Value::text(record.time.date_naive()),
            Value::text(seller(record)),
            Value::Text(merchant),
        ]);
        row.steps += 1;
        Ok(())
    }

    fn payable(&mut self, record: &Record) -> Result<String, StoreError> {
        Ok(format!("merchant:{}", self.merchant(seller(record))?))
    }

    /// From the authorisation on, the card may hold a load's money, so nobody else may.
    pub(crate) fn post_hold(&mut self, row: &mut Row) -> Result<(), StoreError> {
        row.held = true;
        self.post(
            row,
            "hold",
            payer(&row.record),
            SUSPENSE.into(),
            row.record.amount.fen(),
        )
    }

    pub(crate) fn post_release(&mut self, row: &mut Row) -> Result<(), StoreError> {
        if !std::mem::take(&mut row.held) {
            return Ok(());
        }
        self.post(
            row,
            "release",
            SUSPENSE.into(),
            payer(&row.record),
            row.record.amount.fen(),
        )
    }

    pub(crate) fn post_booking(&mut self, row: &mut Row) -> Result<(), StoreError> {
        let held = std::mem::take(&mut row.held);
        let (record, fen) = (&row.record, row.record.amount.fen());
        let old_limit = record.overdraft.amount().fen();
        let (purpose, debit, credit, fen) = match record.kind {
            Kind::Load if held => ("load", SUSPENSE.into(), FLOAT.into(), fen),
            // Its funds were never held, or were released. The terminal answers for them.
            Kind::Load => (
                "load",
                format!("cash:{}", record.terminal),
                FLOAT.into(),
                fen,
            ),
            Kind::Unload | Kind::CashWithdrawal => {
                (record.kind.name(), FLOAT.into(), payer(record), fen)
            }
            Kind::OverdraftUpdate if fen >= old_limit => (
                "overdraft_raised",
                OVERDRAFT.into(),
                FLOAT.into(),
                fen - old_limit,
            ),
            Kind::OverdraftUpdate => (
                "overdraft_lowered",
                FLOAT.into(),
                OVERDRAFT.into(),
                old_limit - fen,
            ),
            // The fuel is booked on the lock's own record.
            Kind::OnlineUnlock => return Ok(()),
            kind => (
                if kind.is_grey() { "fuel" } else { "purchase" },
                FLOAT.into(),
                self.payable(record)?,
                fen,
            ),
        };
        if fen == 0 {
            Ok(())
        } else {
            self.post(row, purpose, debit, credit, fen)
        }
    }

    /// The merchant was paid twice for one order, so the second payment waits for its refund.
    pub(crate) fn post_refund_due(&mut self, row: &mut Row) -> Result<(), StoreError> {
        row.refund_open = true;
        let payable = self.payable(&row.record)?;
        self.post(
            row,
            "refund_due",
            payable,
            SUSPENSE.into(),
            row.record.amount.fen(),
        )
    }

    pub(crate) fn post_refund_decision(
        &mut self,
        row: &mut Row,
        refunded: bool,
    ) -> Result<(), StoreError> {
        row.refund_open = false;
        let (purpose, credit) = if refunded {
            ("refund_paid", payer(&row.record))
        } else {
            ("refund_waived", self.payable(&row.record)?)
        };
        self.post(
            row,
            purpose,
            SUSPENSE.into(),
            credit,
            row.record.amount.fen(),
        )
    }
}
