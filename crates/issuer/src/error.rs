//! Why the books could not do what was asked.

use fenpos_keys::KeyError;
use fenpos_messages::{IssuerError, Reason};

#[derive(Debug, thiserror::Error)]
#[error("the issuer's database: {0}")]
pub struct StoreError(pub(crate) String);

pub(crate) type Stored<T> = Result<T, StoreError>;

#[derive(Debug, thiserror::Error)]
pub enum BooksError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{1}")]
    Refused(Reason, String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    Invalid(String),
    /// The token that holds the keys has failed.
    #[error("{0}")]
    Keys(KeyError),
}

pub(crate) fn refuse<T>(reason: Reason, message: impl ToString) -> Result<T, BooksError> {
    Err(BooksError::Refused(reason, message.to_string()))
}

pub(crate) fn invalid<T>(message: impl ToString) -> Result<T, BooksError> {
    Err(BooksError::Invalid(message.to_string()))
}

impl From<KeyError> for BooksError {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::Missing { .. } => Self::Refused(Reason::WrongKeyVersion, error.to_string()),
            KeyError::Token(_) => Self::Keys(error),
        }
    }
}

impl From<BooksError> for IssuerError {
    fn from(error: BooksError) -> Self {
        match error {
            BooksError::Refused(reason, message) => Self::Refused(reason, message),
            BooksError::Forbidden(message) | BooksError::Invalid(message) => {
                Self::Refused(Reason::IssuerRefused, message)
            }
            BooksError::Store(_) | BooksError::Keys(_) => Self::Unreachable(error.to_string()),
        }
    }
}
