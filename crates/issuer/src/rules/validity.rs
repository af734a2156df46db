//! What a record must be, whatever its MACs.

use fenpos_messages::{Kind, Lock, Record};
use fenpos_pboc::Account;

const LONGEST_TEXT: usize = 500;

fn parts_fit_together(record: &Record) -> bool {
    let is_of_its_account =
        |lock: Lock| lock.account == record.account && lock.account != Account::Deposit;
    match (record.kind, record.lock) {
        (Kind::Fuel | Kind::Unlock, Some(lock)) => {
            is_of_its_account(lock)
                && (lock.counter, lock.when) == (record.counter, record.when)
                && (record.kind == Kind::Unlock || lock.terminal == record.terminal)
        }
        (Kind::OnlineUnlock, Some(lock)) => is_of_its_account(lock),
        (Kind::Purchase, None) => record.account != Account::Fuel,
        (Kind::CompoundPurchase | Kind::Redemption, None) => record.account == Account::Purse,
        (Kind::CashWithdrawal, None) => record.account == Account::Deposit,
        (Kind::Load | Kind::Collection | Kind::Refund | Kind::CashRefund, None) => true,
        (Kind::Unload | Kind::OverdraftUpdate, None) => record.account != Account::Purse,
        _ => false,
    }
}

fn sale_fits(record: &Record) -> bool {
    let is_refund = matches!(record.kind, Kind::Refund | Kind::CashRefund);
    match &record.sale {
        Some(sale) => {
            is_refund
                && (sale.card, sale.account) == (record.card, record.account)
                && !record.refund_due
        }
        None => !is_refund,
    }
}

/// What makes a record meaningless, if anything does.
pub(crate) fn fault_in(record: &Record) -> Option<&'static str> {
    let decision = record.decision.iter();
    let mut texts = decision
        .flat_map(|decision| [&decision.by, &decision.reason])
        .chain(&record.holder)
        .chain(&record.order)
        .chain(&record.by)
        .chain(&record.approved_by);
    if !parts_fit_together(record) {
        Some("its kind, account and lock do not fit together")
    } else if !sale_fits(record) {
        Some("a refund, and nothing else, names a sale of its own card and account")
    } else if record.holder.is_some() && !matches!(record.kind, Kind::Load | Kind::Unload) {
        Some("only a load or an unload names a holder")
    } else if texts.any(|text| text.len() > LONGEST_TEXT || text.contains('\0')) {
        Some("a name in it is too long, or is not text")
    } else {
        None
    }
}

/// Whether two editions agree on all that cannot change.
pub(crate) fn is_same_transaction(old: &Record, new: &Record) -> bool {
    old.kind == new.kind
        && old.terminal == new.terminal
        && old.when == new.when
        && old.balance == new.balance
        && old.random == new.random
        && old.overdraft == new.overdraft
        && old.lock == new.lock
        && old.sale == new.sale
        && old.holder == new.holder
        && old.amount == new.amount
}
