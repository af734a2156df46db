//! Why a card or a PSAM could not be issued or serviced.

use fenpos_iso7816::Status;
use fenpos_reader::{CardError, LinkError};

#[derive(Debug, thiserror::Error)]
pub enum IssuanceError {
    #[error(transparent)]
    Card(#[from] CardError),
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Key(#[from] fenpos_keys::KeyError),
    #[error(transparent)]
    Input(#[from] fenpos_input::InputError),
    #[error("the card is personalised already; present a blank one")]
    NotBlank,
    #[error("{0}: these are not the card's keys, or not its key version")]
    WrongKeys(String),
    #[error("{0}")]
    Other(String),
}

impl IssuanceError {
    pub(crate) fn of_secured_command(error: CardError) -> Self {
        match error.status() {
            Some(Status::SECURE_MESSAGING_WRONG | Status::MAC_INVALID) => {
                Self::WrongKeys(error.to_string())
            }
            _ => error.into(),
        }
    }
}
