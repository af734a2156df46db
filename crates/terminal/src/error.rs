//! Why a request has no result. A declined or torn sale is a result, and not an error.

use crate::refusal::Refusal;
use chrono::SecondsFormat;
use fenpos_messages::{IssuerError, SpentOrder};
use fenpos_pboc::{Amount, When};

#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    #[error("the transaction was changed by something else at the same moment")]
    Conflict,
    #[error("the journal: {0}")]
    Storage(String),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Journal(#[from] JournalError),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    OrderConflict(String),
    #[error(
        "order {} was the {} of {} at {}, which is {}. This journal no longer holds it, since it was \
         pruned or restored; another sale needs another order id",
        .0.order, .0.kind, .0.amount, .0.time.to_rfc3339_opts(SecondsFormat::Secs, false), .0.status
    )]
    OrderSpent(Box<SpentOrder>),
    #[error(
        "the journal was restored from a backup, so only the issuer knows which orders have been \
         paid since, and {0}. No order id is taken until it answers. Restore the link, or go on \
         without it with `fenpos catch-up --skip`"
    )]
    Restored(IssuerError),
    #[error(
        "this card's log shows a payment of {amount} here at {when}, which was lost with the \
         journal and may have been this order. If the till shows that it was another, take this \
         one without an order id"
    )]
    OrderMayBePaid { amount: Amount, when: When },
    #[error("there is no transaction {0}")]
    NotFound(String),
    /// Only from what makes no transaction: a balance, a change of PIN, a look at the PSAM.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// Why a flow cannot go on.
pub(crate) enum Stop {
    /// Before any intent was journalled, this declines the sale.
    Refused(Refusal),
    Failed(Error),
    /// The journal has just been found to be restored, so the order must be looked up again.
    StartAgain,
}

impl<T: Into<Refusal>> From<T> for Stop {
    fn from(refusal: T) -> Self {
        Self::Refused(refusal.into())
    }
}

impl From<JournalError> for Stop {
    fn from(error: JournalError) -> Self {
        Self::Failed(error.into())
    }
}

impl Stop {
    /// Whether another lane or the uploader changed the transaction first, so that it must be read again.
    pub(crate) fn is_conflict(&self) -> bool {
        matches!(self, Self::Failed(Error::Journal(JournalError::Conflict)))
    }
}
