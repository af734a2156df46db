//! The one error of the library and the program.

use fenpos_terminal::Refusal;
use std::{fmt, path::Path};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why something could not be done. A declined or torn transaction is a result, not an error.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    reason: &'static str,
    message: String,
    pub(crate) tries_left: Option<u8>,
    pub(crate) class: Class,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Failure,
    Usage,
    /// By a card.
    Refused,
    NotFound,
    Conflict,
}

impl Error {
    /// A stable snake_case code.
    pub fn reason(&self) -> &str {
        self.reason
    }

    pub(crate) fn new(reason: &'static str, message: impl fmt::Display) -> Self {
        Self {
            reason,
            message: message.to_string(),
            tries_left: None,
            class: Class::Failure,
        }
    }

    pub(crate) fn usage(message: impl fmt::Display) -> Self {
        Self {
            class: Class::Usage,
            ..Self::new("invalid_request", message)
        }
    }

    pub(crate) fn not_found(message: impl fmt::Display) -> Self {
        Self {
            class: Class::NotFound,
            ..Self::new("not_found", message)
        }
    }

    pub(crate) fn conflict(reason: &'static str, message: impl fmt::Display) -> Self {
        Self {
            class: Class::Conflict,
            ..Self::new(reason, message)
        }
    }

    pub(crate) fn file(path: &Path, error: impl fmt::Display) -> Self {
        Self::new("file_failed", format_args!("{}: {error}", path.display()))
    }

    pub(crate) fn exists(path: &Path) -> Self {
        Self::new(
            "file_exists",
            format_args!("{} exists, and is never overwritten", path.display()),
        )
    }

    pub(crate) fn duplicate(&self) -> Self {
        Self {
            message: self.message.clone(),
            ..*self
        }
    }
}

/// Fails early, before the work whose result would go there.
pub(crate) fn must_be_new(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() {
        Err(Error::exists(path))
    } else {
        Ok(())
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self {
            class: Class::Refused,
            tries_left: refusal.tries_left,
            ..Self::new(refusal.reason.name(), &refusal)
        }
    }
}

impl From<fenpos_terminal::Error> for Error {
    fn from(error: fenpos_terminal::Error) -> Self {
        use fenpos_terminal::Error as Engine;
        match error {
            Engine::Journal(error) => error.into(),
            Engine::Invalid(message) => Self::usage(message),
            Engine::OrderConflict(message) => Self::conflict("order_conflict", message),
            Engine::NotFound(_) => Self::not_found(error),
            Engine::Refused(refusal) => refusal.into(),
        }
    }
}

impl From<fenpos_reader::LinkError> for Error {
    fn from(error: fenpos_reader::LinkError) -> Self {
        Self {
            class: Class::Failure,
            ..Refusal::from(error).into()
        }
    }
}

impl From<fenpos_terminal::IssuerError> for Error {
    fn from(error: fenpos_terminal::IssuerError) -> Self {
        Self::new(Refusal::from(error.clone()).reason.name(), error)
    }
}

macro_rules! reasons {
    ($($error:ty => $reason:literal,)*) => {$(
        impl From<$error> for Error {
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
    fenpos_issuer::BooksError => "issuer_refused",
    fenpos_issuer::StoreError => "issuer_database",
    fenpos_web::ServerError => "cannot_listen",
    rusqlite::Error => "database_failed",
    std::io::Error => "system_failed",
}
