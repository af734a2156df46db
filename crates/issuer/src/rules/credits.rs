//! Credits: money that waits at the issuer for a card.

use chrono::NaiveDate;
use fenpos_pboc::{Account, Amount, Serial, named_enum};

named_enum! {
    pub(crate) enum CreditSource {
        /// By an operator, who can withdraw it again.
        Granted = "granted",
        Refund = "refund",
        Replacement = "replacement",
    }

    pub(crate) enum CreditState {
        Waiting = "waiting",
        /// Its collection has a MAC2, so the card may hold it.
        Authorised = "authorised",
        Collected = "collected",
        Withdrawn = "withdrawn",
        Expired = "expired",
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Credit {
    /// The card that it was made out to. With `reference`, this is its key.
    pub(crate) card: Serial,
    pub(crate) reference: String,
    /// The card that collects it: that one, or whichever has replaced it.
    pub(crate) payee: Serial,
    pub(crate) account: Account,
    pub(crate) amount: Amount,
    pub(crate) source: CreditSource,
    pub(crate) state: CreditState,
    /// The last business day on which it can be collected.
    pub(crate) expires: Option<NaiveDate>,
    /// In Unix seconds.
    pub(crate) granted: i64,
    pub(crate) by: String,
}

impl Credit {
    /// What its ledger entries go by.
    pub(crate) fn key(&self) -> String {
        format!("{}/{}", self.card, self.reference)
    }

    /// One that has expired is so at once, although the ledger follows only when a day is closed.
    pub(crate) fn state_on(&self, today: NaiveDate) -> CreditState {
        match (self.state, self.expires) {
            (CreditState::Waiting, Some(last_day)) if last_day < today => CreditState::Expired,
            (state, _) => state,
        }
    }
}

/// The oldest of these that come to exactly `amount`.
pub(crate) fn oldest_worth(waiting: &[Credit], amount: Amount) -> Option<&[Credit]> {
    let mut total = Amount::ZERO;
    for (count, credit) in (1..).zip(waiting) {
        total = total.checked_add(credit.amount)?;
        if total == amount {
            return waiting.get(..count);
        }
    }
    None
}
