//! Personalising and servicing cards and PSAMs, by APDU alone, so that any reader will do.

mod batch;
mod personalise;
mod profile;
mod psam;
pub mod resident;
mod service;

pub use batch::{Register, read_batch};
pub use personalise::{Personalisation, personalise};
pub use profile::{Application, ApplicationKind, Holder, Profile};
pub use psam::{PsamPlan, personalise_psam, unblock_psam};
pub use service::{Keys, Service};

use fenpos_pboc::{Block, Bytes, Cipher, Command, Wire, card, secure};
use fenpos_reader::{CardError, LinkError, Port};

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
    #[error("{0}")]
    Other(String),
}

fn challenge(port: &mut Port) -> Result<Block, CardError> {
    Ok(port.send(card::GET_CHALLENGE, &())?.followed_by([0; 4]))
}

/// Sends a command with its MAC, from a fresh challenge.
fn send_under_mac(
    port: &mut Port,
    command: Command<Bytes, ()>,
    key: &Cipher,
    data: &[u8],
) -> Result<(), CardError> {
    let command = command.secured();
    let mac = key.mac_from(challenge(port)?, &secure::mac_input(command.header, data));
    port.send(command, &Bytes([data, &mac.encode()].concat()))
}

fn select(port: &mut Port, name: &[u8]) -> Result<Bytes, CardError> {
    port.send(card::select(name), &name.into())
}

/// Selects a directory, even if it is blocked.
fn enter(port: &mut Port, name: &[u8]) -> Result<(), CardError> {
    use fenpos_iso7816::Status;
    match select(port, name) {
        Err(error)
            if matches!(
                error.status(),
                Some(Status::NOT_SUPPORTED | Status::FILE_INVALIDATED)
            ) =>
        {
            Ok(())
        }
        other => other.map(drop),
    }
}
