//! Why something could not be done, with all that the service and the command line make of it.

use crate::warnings::JOURNAL_RESTORED;
use fenpos_issuer::BooksError;
use fenpos_messages::{IssuerError, Reason};
use fenpos_terminal::Refusal;
use std::{fmt, path::Path};

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// A stable snake_case code.
    pub reason: &'static str,
    message: String,
    pub tries_left: Option<u8>,
    pub class: Class,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Other,
    Usage,
    /// By a card.
    Refused,
    NotFound,
    Conflict,
    Forbidden,
}

impl Failure {
    pub fn new(reason: &'static str, message: impl fmt::Display) -> Self {
        Self {
            reason,
            message: message.to_string(),
            tries_left: None,
            class: Class::Other,
        }
    }

    pub fn usage(message: impl fmt::Display) -> Self {
        Self {
            class: Class::Usage,
            ..Self::new("invalid_request", message)
        }
    }

    pub fn not_found(message: impl fmt::Display) -> Self {
        Self {
            class: Class::NotFound,
            ..Self::new("not_found", message)
        }
    }

    pub fn conflict(reason: &'static str, message: impl fmt::Display) -> Self {
        Self {
            class: Class::Conflict,
            ..Self::new(reason, message)
        }
    }

    /// What the books or a list's rules do not allow. Each line of `detail` stays a line.
    pub fn refused(reason: Reason, detail: impl fmt::Display) -> Self {
        Self::new(reason.name(), reason.advice_with(&detail.to_string()))
    }

    pub fn file(path: &Path, error: impl fmt::Display) -> Self {
        Self::new("file_failed", format_args!("{}: {error}", path.display()))
    }

    pub fn exists(path: &Path) -> Self {
        Self::new(
            "file_exists",
            format_args!("{} exists, and is never overwritten", path.display()),
        )
    }
}

/// Fails early, before the work whose result would go there.
pub fn must_be_new(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() {
        Err(Failure::exists(path))
    } else {
        Ok(())
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self {
            class: Class::Refused,
            tries_left: refusal.tries_left,
            ..Self::new(refusal.reason.name(), &refusal)
        }
    }
}

impl From<fenpos_terminal::Error> for Failure {
    fn from(error: fenpos_terminal::Error) -> Self {
        use fenpos_terminal::Error as Engine;
        match error {
            Engine::Journal(error) => error.into(),
            Engine::Invalid(message) => Self::usage(message),
            Engine::OrderConflict(message) => Self::conflict("order_conflict", message),
            Engine::OrderSpent(_) => Self::conflict("order_spent", error),
            Engine::OrderMayBePaid { .. } => Self::conflict("order_may_be_paid", error),
            Engine::Restored(_) => Self::new(JOURNAL_RESTORED, error),
            Engine::NotFound(_) => Self::not_found(error),
            Engine::Refused(refusal) => refusal.into(),
        }
    }
}

impl From<fenpos_reader::LinkError> for Failure {
    fn from(error: fenpos_reader::LinkError) -> Self {
        Self {
            class: Class::Other,
            ..Refusal::from(error).into()
        }
    }
}

impl From<IssuerError> for Failure {
    fn from(error: IssuerError) -> Self {
        match error {
            IssuerError::Refused(reason, detail) if reason != Reason::IssuerRefused => {
                Self::refused(reason, detail)
            }
            _ => Self::new(Refusal::from(error.clone()).reason.name(), error),
        }
    }
}

impl From<BooksError> for Failure {
    fn from(error: BooksError) -> Self {
        match error {
            BooksError::Refused(reason, detail) => Self::refused(reason, detail),
            _ => Self::new("issuer_refused", error),
        }
    }
}

macro_rules! reasons {
    ($($error:ty => $reason:literal,)*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::new($reason, error)
            }
        }
    )*};
}

reasons! {
    fenpos_input::InputError => "bad_input",
    fenpos_terminal::JournalError => "journal_failed",
    fenpos_cos::StorageError => "simulator_file",
    fenpos_keys::KeyError => "key_unavailable",
    fenpos_issuance::IssuanceError => "issuing_failed",
    fenpos_issuer::StoreError => "issuer_database",
    rusqlite::Error => "database_failed",
    std::io::Error => "system_failed",
}
