//! Why a transaction was not approved: a stable code, and what to do about it.

use fenpos_iso7816::Status;
use fenpos_pboc::named_enum;
use fenpos_reader::{CardError, LinkError};
use serde::{Deserialize, Serialize};
use std::fmt;

macro_rules! reasons {
    ($($variant:ident = $code:literal, $advice:literal;)*) => {
        named_enum! {
            /// Why a transaction was not approved.
            #[non_exhaustive]
            pub enum Reason { $(#[doc = $advice] $variant = $code),* }
        }

        impl Reason {
            /// A sentence that says what to do.
            pub fn advice(self) -> &'static str {
                match self { $(Self::$variant => $advice),* }
            }
        }
    };
}

reasons! {
    NoCard = "no_card", "No card was presented. Present one and try again.";
    Cancelled = "cancelled", "The sale was cancelled before any money moved.";
    NoReader = "no_reader", "The reader cannot be used. Check it with `fenpos doctor`.";
    CardRemoved = "card_removed", "Contact with the card was lost. Present the same card again.";
    CardUnreadable = "card_unreadable", "The card does not answer. Check that it is the right way round, or use another.";
    MalformedReply = "malformed_reply", "The card's reply was malformed. Present the same card again; if it recurs, check the reader.";
    ForeignCard = "foreign_card", "This terminal does not take this card. Use another, or add its scheme to the settings.";
    CardBlocked = "card_blocked", "The card is blocked. Its issuer can unblock or replace it.";
    CardDenied = "card_denied", "The card is on the deny list. Its holder should ask the issuer.";
    CardSuspect = "card_suspect", "This card once gave a wrong MAC here, and is refused. Its holder should ask the issuer.";
    CardExpired = "card_expired", "The card has expired. Its issuer can replace it.";
    CardNotYetValid = "card_not_yet_valid", "The card is not valid yet. Check the terminal's clock.";
    CardDatesInvalid = "card_dates_invalid", "The card's validity dates are not dates. Check the scheme's layout with `fenpos card show`.";
    CardLocked = "card_locked", "The card is locked by an unfinished fuel sale. Run `fenpos settle` at the terminal that locked it, or ask the issuer.";
    NotLocked = "not_locked", "The card is not locked, so there is nothing to unlock.";
    CardRefused = "card_refused", "The card refused. Run with --trace to see the exchange.";
    CardMacWrong = "card_mac_wrong", "The card's MAC is wrong: it is forged, damaged or has other keys. Take another means of payment.";
    KeyMismatch = "key_mismatch", "The card does not accept this terminal's MAC. It is another issuer's, or the scheme's factors are wrong.";
    WrongKeyVersion = "wrong_key_version", "There is no key for this card's key version or index. Load that version into the PSAM and the issuer.";
    UnknownAlgorithm = "unknown_algorithm", "The card uses an algorithm that its scheme does not list. Use another card.";
    CounterExhausted = "counter_exhausted", "The card's transaction counter is used up. Its issuer must replace it.";
    RecordLocked = "record_locked", "The card's record for this service is locked. Its holder should ask the issuer.";
    InsufficientFunds = "insufficient_funds", "The card holds too little. Load it, or pay another way.";
    PinRequired = "pin_required", "The card's PIN is needed. Enter it, or set FENPOS_PIN.";
    WrongPin = "wrong_pin", "The PIN is wrong. Enter it again, with care.";
    PinBlocked = "pin_blocked", "The PIN is blocked. The issuer can unblock it.";
    NoPsam = "no_psam", "There is no usable PSAM. Check that it is seated, with `fenpos doctor`.";
    PsamLocked = "psam_locked", "The PSAM is locked. Unblock it with `fenpos psam unblock`.";
    PsamChanged = "psam_changed", "Another PSAM is in the reader. Put the first back, or restart the terminal.";
    PsamFailed = "psam_failed", "The PSAM failed. Check it, then run `fenpos recover`.";
    IssuerUnreachable = "issuer_unreachable", "The issuer cannot be reached. Try again when the link is back.";
    IssuerRefused = "issuer_refused", "The issuer refused. Ask its operator.";
    HolderFunds = "holder_funds", "The holder's account is unknown or holds too little. Fund it, or pay in cash.";
    OfflineAmount = "offline_amount", "The amount is above the limit for sales while the issuer is away. Restore the link, or pay another way.";
    OfflineBacklog = "offline_backlog", "Too many transactions wait for the issuer. Run `fenpos settle`.";
    DenyListStale = "deny_list_stale", "The deny list is too old. Run `fenpos settle`.";
    Interrupted = "interrupted", "The terminal stopped in the middle of it. Present the same card, and run `fenpos recover`.";
    JournalFailed = "journal_failed", "The journal could not be written. Free its disk, then run `fenpos recover`.";
    NoEvidence = "no_evidence", "The card no longer shows what happened. The issuer or an operator must decide.";
    NoMoneyMoved = "no_money_moved", "No money moved.";
}

/// A reason, and the particulars of this case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub reason: Reason,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tries_left: Option<u8>,
}

impl Reason {
    pub(crate) fn because(self, detail: impl fmt::Display) -> Refusal {
        Refusal {
            detail: Some(detail.to_string()),
            ..self.into()
        }
    }

    /// Whether presenting the card again may go better.
    pub(crate) fn is_transient(self) -> bool {
        matches!(self, Self::CardRemoved | Self::MalformedReply)
    }

    fn of_link(error: &LinkError) -> Self {
        match error {
            LinkError::NoCard => Self::NoCard,
            LinkError::Removed | LinkError::Reset | LinkError::Timeout => Self::CardRemoved,
            LinkError::Mute(_) => Self::CardUnreadable,
            LinkError::Malformed(_) => Self::MalformedReply,
            _ => Self::NoReader,
        }
    }

    fn of_status(status: Status) -> Self {
        match status {
            Status::INSUFFICIENT_FUNDS => Self::InsufficientFunds,
            Status::COUNTER_EXHAUSTED => Self::CounterExhausted,
            Status::KEY_NOT_FOUND => Self::WrongKeyVersion,
            Status::MAC_INVALID => Self::KeyMismatch,
            Status::GREY_LOCKED => Self::CardLocked,
            Status::RECORD_LOCKED => Self::RecordLocked,
            Status::NOT_SUPPORTED | Status::BLOCKED_FOR_GOOD | Status::FILE_INVALIDATED => {
                Self::CardBlocked
            }
            _ => Self::CardRefused,
        }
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
        if error == LinkError::NoCard {
            Reason::NoCard.into()
        } else {
            Reason::of_link(&error).because(error)
        }
    }
}

/// For errors of the user card. The PSAM's have their own meanings.
impl From<CardError> for Refusal {
    fn from(error: CardError) -> Self {
        match &error {
            CardError::Link {
                cause: LinkError::NoCard | LinkError::Failed(_),
                ..
            } => Reason::CardRemoved,
            CardError::Link { cause, .. } => Reason::of_link(cause),
            CardError::Refused { status, .. } => Reason::of_status(*status),
        }
        .because(error)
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
