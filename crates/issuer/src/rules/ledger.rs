//! The double-entry ledger. An entry has one debit and one credit, so the books cannot be out of
//! balance even for a moment.

use super::{
    calendar::SettlementDay,
    filed::{Filed, Slot, Suspense},
};
use chrono::{DateTime, FixedOffset, NaiveDate};
use fenpos_messages::{Kind, Record, TransactionId};
use fenpos_pboc::{Amount, TerminalId, named_enum};
use std::collections::BTreeMap;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LedgerAccount {
    /// What the issuer owes on all its cards.
    Float,
    /// Money whose owner is not yet known: loads that may be on a card, and refunds due.
    Suspense,
    /// What holders owe for the overdraft limits that are part of their balances.
    Overdraft,
    /// What waits for cards to collect it.
    Credits,
    /// What was paid in from outside.
    Bank,
    /// What the issuer has paid for and cannot take from any card.
    Loss,
    Holder(String),
    Cash(TerminalId),
    /// What is owed to the merchant of the entry's terminal.
    Merchant,
}

named_enum! {
    pub(crate) enum Purpose {
        Hold = "hold",
        Release = "release",
        Load = "load",
        Unload = "unload",
        CashWithdrawal = "cash_withdrawal",
        OverdraftRaised = "overdraft_raised",
        OverdraftLowered = "overdraft_lowered",
        Purchase = "purchase",
        Fuel = "fuel",
        RefundDue = "refund_due",
        RefundPaid = "refund_paid",
        RefundWaived = "refund_waived",
        Funding = "funding",
        Refund = "refund",
        CashRefund = "cash_refund",
        /// A `refund_due` goes back to its merchant, whose refund has paid it.
        RefundMade = "refund_made",
        Collection = "collection",
        Redemption = "redemption",
        Credit = "credit",
        CreditWithdrawn = "credit_withdrawn",
        CreditExpired = "credit_expired",
        Replacement = "replacement",
        Loss = "loss",
    }
}

impl Purpose {
    /// The others move money within the issuer, and no terminal answers for them.
    pub(crate) fn is_on_statements(self) -> bool {
        use Purpose::{
            Credit, CreditExpired, CreditWithdrawn, Funding, Hold, Loss, Release, Replacement,
        };
        !matches!(
            self,
            Hold | Release
                | Funding
                | Credit
                | CreditWithdrawn
                | CreditExpired
                | Replacement
                | Loss
        )
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) slot: Slot,
    pub(crate) id: TransactionId,
    /// Its place among its record's entries.
    pub(crate) step: i64,
    pub(crate) purpose: Purpose,
    pub(crate) debit: LedgerAccount,
    pub(crate) credit: LedgerAccount,
    pub(crate) amount: Amount,
    pub(crate) time: DateTime<FixedOffset>,
    /// The one that made the sale, which for fuel is the one that locked the card. A refund has its sale's.
    pub(crate) terminal: TerminalId,
}

/// An entry as the books hold it, with its accounts by name and its day fixed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Line {
    /// One that no record calls for has no card, and a reference for an id.
    pub(crate) card: String,
    pub(crate) slot: i64,
    pub(crate) id: String,
    pub(crate) step: i64,
    pub(crate) debit: String,
    pub(crate) credit: String,
    pub(crate) fen: i64,
    pub(crate) purpose: Purpose,
    pub(crate) day: NaiveDate,
    pub(crate) late_from: Option<NaiveDate>,
    pub(crate) terminal: String,
    pub(crate) merchant: String,
}

impl LedgerAccount {
    fn name(&self, merchant: &str) -> String {
        match self {
            Self::Float => "float".into(),
            Self::Suspense => "suspense".into(),
            Self::Overdraft => "overdraft".into(),
            Self::Credits => "credits".into(),
            Self::Bank => "bank".into(),
            Self::Loss => "loss".into(),
            Self::Holder(holder) => format!("holder:{holder}"),
            Self::Cash(terminal) => format!("cash:{terminal}"),
            Self::Merchant => format!("merchant:{merchant}"),
        }
    }
}

impl Entry {
    pub(crate) fn line(&self, merchant: &str, settled: SettlementDay) -> Line {
        Line {
            card: self.slot.card.to_string(),
            slot: self.slot.number(),
            id: self.id.to_string(),
            step: self.step,
            debit: self.debit.name(merchant),
            credit: self.credit.name(merchant),
            fen: self.amount.fen().into(),
            purpose: self.purpose,
            day: settled.day,
            late_from: settled
                .late_from
                .filter(|_| self.purpose.is_on_statements()),
            terminal: self.terminal.to_string(),
            merchant: merchant.into(),
        }
    }
}

/// An entry that no record calls for: a payment into an account, a credit, or a lost card's balance.
#[derive(Clone, Debug)]
pub(crate) struct Transfer {
    pub(crate) purpose: Purpose,
    pub(crate) reference: String,
    pub(crate) debit: LedgerAccount,
    pub(crate) credit: LedgerAccount,
    pub(crate) fen: i64,
    /// The one whose merchant bears it, if any does.
    pub(crate) terminal: Option<TerminalId>,
}

impl Transfer {
    pub(crate) fn new(
        purpose: Purpose,
        reference: String,
        (debit, credit): (LedgerAccount, LedgerAccount),
        fen: i64,
    ) -> Self {
        let (debit, credit) = if fen < 0 {
            (credit, debit)
        } else {
            (debit, credit)
        };
        Self {
            purpose,
            reference,
            debit,
            credit,
            fen: fen.abs(),
            terminal: None,
        }
    }

    pub(crate) fn line(&self, merchant: &str, settled: SettlementDay) -> Line {
        Line {
            card: String::new(),
            slot: 0,
            id: self.reference.clone(),
            step: 0,
            debit: self.debit.name(merchant),
            credit: self.credit.name(merchant),
            fen: self.fen,
            purpose: self.purpose,
            day: settled.day,
            late_from: settled
                .late_from
                .filter(|_| self.purpose.is_on_statements()),
            terminal: self
                .terminal
                .map(|terminal| terminal.to_string())
                .unwrap_or_default(),
            merchant: merchant.into(),
        }
    }
}

/// The entries that have yet to be stored.
#[derive(Default)]
pub(crate) struct Postings(pub(crate) Vec<Entry>);

/// Where a load's money comes from, or an unload's goes.
fn payer(record: &Record) -> LedgerAccount {
    match (record.kind, &record.holder) {
        (Kind::Refund | Kind::CashRefund, _) => LedgerAccount::Merchant,
        (Kind::Collection, _) => LedgerAccount::Credits,
        (_, Some(holder)) => LedgerAccount::Holder(holder.clone()),
        (_, None) => LedgerAccount::Cash(record.terminal),
    }
}

/// The terminal whose merchant a record's money concerns.
pub(crate) fn seller(record: &Record) -> TerminalId {
    let of_sale = record.sale.as_ref().map(|sale| sale.terminal);
    of_sale
        .or(record.lock.map(|lock| lock.terminal))
        .unwrap_or(record.terminal)
}

impl Postings {
    /// Posts the record's own amount.
    fn post(
        &mut self,
        filed: &mut Filed,
        purpose: Purpose,
        debit: LedgerAccount,
        credit: LedgerAccount,
    ) {
        self.post_amount(filed, purpose, debit, credit, filed.record.amount);
    }

    fn post_amount(
        &mut self,
        filed: &mut Filed,
        purpose: Purpose,
        debit: LedgerAccount,
        credit: LedgerAccount,
        amount: Amount,
    ) {
        let record = &filed.record;
        self.0.push(Entry {
            slot: filed.slot(),
            id: record.id,
            step: filed.ledger_entries,
            purpose,
            debit,
            credit,
            amount,
            time: record.time,
            terminal: seller(record),
        });
        filed.ledger_entries += 1;
    }

    /// From the authorisation on, the card may hold a load's money, so nobody else may.
    pub(crate) fn hold(&mut self, load: &mut Filed) {
        load.suspense = Suspense::LoadFunds;
        let payer = payer(&load.record);
        self.post(load, Purpose::Hold, payer, LedgerAccount::Suspense);
    }

    pub(crate) fn release(&mut self, filed: &mut Filed) {
        if filed.suspense == Suspense::LoadFunds {
            filed.suspense = Suspense::Nothing;
            let payer = payer(&filed.record);
            self.post(filed, Purpose::Release, LedgerAccount::Suspense, payer);
        }
    }

    pub(crate) fn book(&mut self, filed: &mut Filed) {
        use LedgerAccount::{Cash, Float, Merchant, Overdraft};
        let funds_are_held = filed.suspense == Suspense::LoadFunds;
        filed.suspense = Suspense::Nothing;
        let record = &filed.record;
        let old_limit = record.overdraft.amount();
        let source = if funds_are_held {
            LedgerAccount::Suspense
        } else {
            payer(record)
        };
        let (purpose, debit, credit) = match record.kind {
            Kind::Refund => (Purpose::Refund, source, Float),
            Kind::CashRefund => (Purpose::CashRefund, source, Cash(record.terminal)),
            Kind::Collection => (Purpose::Collection, source, Float),
            Kind::Redemption => (Purpose::Redemption, Float, Cash(record.terminal)),
            Kind::Load if funds_are_held => (Purpose::Load, LedgerAccount::Suspense, Float),
            // Its funds were never held, or were released. The terminal answers for them.
            Kind::Load => (Purpose::Load, Cash(record.terminal), Float),
            Kind::Unload => (Purpose::Unload, Float, payer(record)),
            Kind::CashWithdrawal => (Purpose::CashWithdrawal, Float, payer(record)),
            Kind::OverdraftUpdate if record.amount >= old_limit => {
                (Purpose::OverdraftRaised, Overdraft, Float)
            }
            Kind::OverdraftUpdate => (Purpose::OverdraftLowered, Float, Overdraft),
            // The fuel is booked on the lock's own record.
            Kind::OnlineUnlock => return,
            Kind::Fuel | Kind::Unlock => (Purpose::Fuel, Float, Merchant),
            _ => (Purpose::Purchase, Float, Merchant),
        };
        let amount = match record.kind {
            Kind::OverdraftUpdate => {
                Amount::from_fen(record.amount.fen().abs_diff(old_limit.fen()))
            }
            _ => record.amount,
        };
        if amount > Amount::ZERO {
            self.post_amount(filed, purpose, debit, credit, amount);
        }
    }

    /// The merchant was paid twice for one order, so the second payment waits for its refund.
    pub(crate) fn set_aside_refund(&mut self, filed: &mut Filed) {
        filed.suspense = Suspense::Refund;
        self.post(
            filed,
            Purpose::RefundDue,
            LedgerAccount::Merchant,
            LedgerAccount::Suspense,
        );
    }

    pub(crate) fn end_refund_as_made(&mut self, filed: &mut Filed) {
        filed.suspense = Suspense::Nothing;
        self.post(
            filed,
            Purpose::RefundMade,
            LedgerAccount::Suspense,
            LedgerAccount::Merchant,
        );
    }

    pub(crate) fn end_refund(&mut self, filed: &mut Filed, was_paid_out: bool) {
        filed.suspense = Suspense::Nothing;
        let (purpose, credit) = if was_paid_out {
            (Purpose::RefundPaid, payer(&filed.record))
        } else {
            (Purpose::RefundWaived, LedgerAccount::Merchant)
        };
        self.post(filed, purpose, LedgerAccount::Suspense, credit);
    }

    /// By how many fen each holder's balance changes. They are in order of name, so that two hosts
    /// cannot deadlock over them.
    pub(crate) fn holder_changes(&self) -> BTreeMap<&str, i64> {
        let mut changes = BTreeMap::new();
        for entry in &self.0 {
            let fen = i64::from(entry.amount.fen());
            for (account, change) in [(&entry.debit, -fen), (&entry.credit, fen)] {
                if let LedgerAccount::Holder(holder) = account {
                    *changes.entry(holder.as_str()).or_default() += change;
                }
            }
        }
        changes
    }
}
