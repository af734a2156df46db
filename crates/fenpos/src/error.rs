//! The library's one error.

use crate::failure::Failure;

/// Why something could not be done. A declined or torn transaction is a result, not an error.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Failure);

impl Error {
    /// A stable snake_case code.
    pub fn reason(&self) -> &str {
        self.0.reason
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        error.0
    }
}

macro_rules! from_failures {
    ($($cause:ty),*) => {$(
        impl From<$cause> for Error {
            fn from(cause: $cause) -> Self {
                Self(cause.into())
            }
        }
    )*};
}

from_failures!(
    Failure,
    fenpos_input::InputError,
    fenpos_terminal::Error,
    fenpos_terminal::JournalError,
    rusqlite::Error,
    std::io::Error
);
