//! Why a transaction was not approved, with the particulars of its case.

use fenpos_iso7816::Status;
use fenpos_messages::{IssuerError, Reason};
use fenpos_reader::{CardError, LinkError};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    pub detail: Option<String>,
    /// After a wrong PIN.
    pub tries_left: Option<u8>,
}

impl Refusal {
    pub(crate) fn because(reason: Reason, detail: impl fmt::Display) -> Self {
        Self {
            detail: Some(detail.to_string()),
            ..reason.into()
        }
    }

    /// Why a command leaves its transaction in doubt. Here a status word refuses nothing.
    pub(crate) fn of_tear(error: CardError) -> Self {
        match error.status() {
            Some(_) => Self::because(Reason::MalformedReply, error),
            None => error.into(),
        }
    }

    /// Whether presenting the card again may go better.
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self.reason, Reason::CardRemoved | Reason::MalformedReply)
    }
}

fn reason_of_link(error: &LinkError) -> Reason {
    match error {
        LinkError::NoCard => Reason::NoCard,
        LinkError::Removed | LinkError::Reset | LinkError::Timeout => Reason::CardRemoved,
        LinkError::Mute(_) => Reason::CardUnreadable,
        LinkError::NoApdus(_) => Reason::ForeignCard,
        LinkError::Malformed(_) => Reason::MalformedReply,
        _ => Reason::NoReader,
    }
}

fn reason_of_status(status: Status) -> Reason {
    match status {
        Status::INSUFFICIENT_FUNDS => Reason::InsufficientFunds,
        Status::COUNTER_EXHAUSTED => Reason::CounterExhausted,
        Status::KEY_NOT_FOUND => Reason::WrongKeyVersion,
        Status::MAC_INVALID => Reason::KeyMismatch,
        Status::GREY_LOCKED => Reason::CardLocked,
        Status::RECORD_LOCKED => Reason::RecordLocked,
        Status::NOT_SUPPORTED | Status::BLOCKED_FOR_GOOD | Status::FILE_INVALIDATED => {
            Reason::CardBlocked
        }
        _ => Reason::CardRefused,
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self {
            reason,
            detail: None,
            tries_left: None,
        }
    }
}

impl From<LinkError> for Refusal {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::NoCard => Reason::NoCard.into(),
            _ => Self::because(reason_of_link(&error), error),
        }
    }
}

/// For errors of the user card. The PSAM's have their own meanings.
impl From<CardError> for Refusal {
    fn from(error: CardError) -> Self {
        let reason = match &error {
            CardError::Link { cause, .. } => match cause {
                LinkError::NoCard | LinkError::Failed(_) => Reason::CardRemoved,
                other => reason_of_link(other),
            },
            CardError::Refused { status, .. } => reason_of_status(*status),
        };
        Self::because(reason, error)
    }
}

impl From<IssuerError> for Refusal {
    fn from(error: IssuerError) -> Self {
        match error {
            IssuerError::Unreachable(detail) => Self::because(Reason::IssuerUnreachable, detail),
            IssuerError::Refused(reason, detail) => Self::because(reason, detail),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.reason.advice())?;
        self.detail
            .as_ref()
            .map_or(Ok(()), |detail| write!(f, " ({detail})"))
    }
}

impl std::error::Error for Refusal {}
