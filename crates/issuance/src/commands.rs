//! The few commands that issuing and servicing share.

use fenpos_iso7816::Status;
use fenpos_pboc::{Block, Bytes, Cipher, Command, Wire, card, secure};
use fenpos_reader::{CardError, Port};

pub(crate) fn challenge(port: &mut Port) -> Result<Block, CardError> {
    Ok(port.send(card::GET_CHALLENGE, &())?.followed_by([0; 4]))
}

/// The data of a secured command, with its MAC from a fresh challenge.
pub(crate) fn seal(
    port: &mut Port,
    command: Command<Bytes, ()>,
    key: &Cipher,
    data: &[u8],
) -> Result<Bytes, CardError> {
    let mac = key.mac_from(challenge(port)?, &secure::mac_input(command.header, data));
    Ok(Bytes([data, &mac.encode()].concat()))
}

pub(crate) fn send_under_mac(
    port: &mut Port,
    command: Command<Bytes, ()>,
    key: &Cipher,
    data: &[u8],
) -> Result<(), CardError> {
    let command = command.secured();
    let sealed = seal(port, command, key, data)?;
    port.send(command, &sealed)
}

pub(crate) fn select(port: &mut Port, name: &[u8]) -> Result<Bytes, CardError> {
    port.send(card::select(name), &name.into())
}

/// Selects a directory, even if it is blocked. `true` if it is.
pub(crate) fn enter(port: &mut Port, name: &[u8]) -> Result<bool, CardError> {
    match select(port, name) {
        Ok(_) => Ok(false),
        Err(error)
            if matches!(
                error.status(),
                Some(Status::NOT_SUPPORTED | Status::FILE_INVALIDATED)
            ) =>
        {
            Ok(true)
        }
        Err(error) => Err(error),
    }
}
