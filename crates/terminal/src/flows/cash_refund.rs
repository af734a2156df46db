//! A refund in cash. The issuer counts it against its sale before the cashier is told to pay.

use crate::{
    error::JournalError,
    recorder::Recorder,
    refusal::Refusal,
    state::{CashRefund, CashStep, State},
    transaction::{Draft, Transaction},
};
use fenpos_messages::{Issuer, Reason};

/// It needs no recovery. If the answer is lost no cash is paid, and its record tells the issuer so.
pub(crate) fn ask(
    journal: &mut Recorder<'_>,
    issuer: &dyn Issuer,
    draft: Draft,
    refund: CashRefund,
) -> Result<Transaction, JournalError> {
    let asking = State::CashRefund(refund, CashStep::Asking);
    let transaction = journal.begin(draft, asking, "the issuer is asked")?;
    let answer = match transaction.record() {
        Some(record) => issuer.authorise_cash_refund(&record).map_err(Refusal::from),
        None => Err(Reason::IssuerRefused.into()),
    };
    journal.record_result(
        transaction,
        refund.answered(answer),
        "the result is on disk",
    )
}
