//! Servicing a card in use, with keys from the issuer's vault or from a SAM.

use crate::{IssuanceError, challenge, enter, select};
use fenpos_iso7816::Status;
use fenpos_keys::{Role, Vault};
use fenpos_pboc::{
    Algorithm, Block, Bytes, Cipher, Command, Mac, Pin, Serial, Wire, card, files, scheme::Scheme,
    secure,
};
use fenpos_reader::{CardError, Port};

pub(crate) const SAM_APPLICATION: &[u8] = b"fenpos.SAM";
/// A SAM holds each under the id that is its type on a card.
pub(crate) const SAM_ROLES: [Role; 5] = [
    Role::Maintenance,
    Role::PinUnblock,
    Role::PinReload,
    Role::ExternalAuth,
    Role::InternalAuth,
];

pub enum Keys<'a> {
    Vault {
        vault: &'a dyn Vault,
        version: u8,
    },
    /// No key leaves the SAM, not even the card's own.
    Sam(&'a mut Port),
}

/// The operations of CRYPT, by their P1.
#[derive(Clone, Copy)]
enum Work {
    Encipher = 0,
    FoldedMac = 2,
    /// The data starts with the IV.
    Mac = 3,
}

impl Keys<'_> {
    fn apply(
        &mut self,
        role: Role,
        card: Serial,
        work: Work,
        data: &[u8],
    ) -> Result<Vec<u8>, IssuanceError> {
        let key = match self {
            Self::Vault { vault, version } => {
                vault.diversify(role, *version, Algorithm::Des, card.factor())?
            }
            Self::Sam(port) => {
                select(port, SAM_APPLICATION)?;
                port.send(
                    card::GENERATE_KEY.p2(role.key_type()),
                    &Bytes(card.factor().encode()),
                )?;
                return Ok(port.send(card::CRYPT.p1(work as u8), &data.into())?.0);
            }
        };
        let mut data = data.to_vec();
        Ok(match (work, data.split_first_chunk()) {
            (Work::Mac, Some((iv, rest))) => Cipher::des(&key).mac_from(Block(*iv), rest).encode(),
            (Work::FoldedMac, _) => Cipher::des(&key.folded()).mac(&data).encode(),
            _ => {
                Cipher::des(&key).encrypt(&mut data);
                data
            }
        })
    }
}

/// One application of a card, selected.
pub struct Service<'a> {
    pub(crate) port: &'a mut Port,
    keys: Keys<'a>,
    pub serial: Serial,
}

impl<'a> Service<'a> {
    /// A blocked application may not say whose it is, so `serial` can stand in.
    pub fn open(
        port: &'a mut Port,
        keys: Keys<'a>,
        application: &[u8],
        scheme: &Scheme,
        serial: Option<Serial>,
    ) -> Result<Self, IssuanceError> {
        enter(port, application)?;
        let layout = &scheme.identity;
        let read = port.send(
            card::read_binary(layout.file, layout.length),
            &Bytes::default(),
        );
        let serial = match (
            read.as_ref().ok().and_then(|data| layout.read(&data.0)),
            serial,
            read,
        ) {
            (Some(identity), Some(given), _) if identity.serial != given => {
                return Err(IssuanceError::Other(format!(
                    "this is card {}, not {given}",
                    identity.serial
                )));
            }
            (Some(identity), ..) => identity.serial,
            (None, _, Err(error @ CardError::Link { .. })) => return Err(error.into()),
            (None, Some(given), _) => given,
            (None, None, _) => Self::serial_in_master_file(port, application)?,
        };
        Ok(Self { port, keys, serial })
    }

    /// Our cards repeat their public file in the MF, where blocking an application does not hide it.
    fn serial_in_master_file(port: &mut Port, application: &[u8]) -> Result<Serial, IssuanceError> {
        let data = select(port, &files::MASTER_FILE)
            .and_then(|_| port.send(card::read_binary(files::PUBLIC_FILE, 30), &Bytes::default()));
        let identity = data
            .ok()
            .and_then(|data| fenpos_pboc::scheme::IdentityLayout::default().read(&data.0));
        enter(port, application)?;
        identity.map(|identity| identity.serial).ok_or_else(|| {
            IssuanceError::Other("the card does not give its serial; name it with --serial".into())
        })
    }

    pub(crate) fn mac(&mut self, role: Role, iv: Block, data: &[u8]) -> Result<Mac, IssuanceError> {
        let mac = self
            .keys
            .apply(role, self.serial, Work::Mac, &[&iv.0, data].concat())?;
        Mac::decode(&mac).ok_or_else(|| IssuanceError::Other("the SAM gave no MAC".into()))
    }

    /// Returns the reply, and the challenge that its own MAC starts from.
    pub(crate) fn send<Reply: Wire>(
        &mut self,
        role: Role,
        command: Command<Bytes, Reply>,
        data: &[u8],
    ) -> Result<(Reply, Block), IssuanceError> {
        let (command, iv) = (command.secured(), challenge(self.port)?);
        let mac = self.mac(role, iv, &secure::mac_input(command.header, data))?;
        let reply = self
            .port
            .send(command, &Bytes([data, &mac.0].concat()))
            .map_err(explain)?;
        Ok((reply, iv))
    }

    pub fn block_application(&mut self, for_good: bool) -> Result<(), IssuanceError> {
        self.send(
            Role::Maintenance,
            card::APPLICATION_BLOCK.p2(for_good.into()),
            &[],
        )
        .map(drop)
    }

    pub fn unblock_application(&mut self) -> Result<(), IssuanceError> {
        self.send(Role::Maintenance, card::APPLICATION_UNBLOCK, &[])
            .map(drop)
    }

    pub fn block_card(&mut self) -> Result<(), IssuanceError> {
        self.send(Role::Maintenance, card::CARD_BLOCK, &[])
            .map(drop)
    }

    /// Restores the tries of a PIN that its holder still knows.
    pub fn unblock_pin(&mut self, pin: &Pin) -> Result<(), IssuanceError> {
        let enciphered = self.keys.apply(
            Role::PinUnblock,
            self.serial,
            Work::Encipher,
            &secure::frame(pin.expose()),
        )?;
        self.send(Role::PinUnblock, card::PIN_UNBLOCK, &enciphered)
            .map(drop)
    }

    pub fn reload_pin(&mut self, pin: &Pin) -> Result<(), IssuanceError> {
        let mac = self
            .keys
            .apply(Role::PinReload, self.serial, Work::FoldedMac, pin.expose())?;
        self.port
            .send(card::RELOAD_PIN, &Bytes([pin.expose(), &mac].concat()))
            .map_err(explain)
    }

    /// Whether the card holds its true key.
    pub fn authenticate_card(
        &mut self,
        key_index: u8,
        challenge: Block,
    ) -> Result<bool, IssuanceError> {
        let expected = self.keys.apply(
            Role::InternalAuth,
            self.serial,
            Work::Encipher,
            &challenge.0,
        )?;
        Ok(self
            .port
            .send(card::INTERNAL_AUTHENTICATE.p2(key_index), &challenge)?
            .0[..]
            == expected)
    }

    /// Proves our key to the card.
    pub fn authenticate_to_card(&mut self, key_index: u8) -> Result<(), IssuanceError> {
        let challenge = challenge(self.port)?;
        let cryptogram = Block::decode(&self.keys.apply(
            Role::ExternalAuth,
            self.serial,
            Work::Encipher,
            &challenge.0,
        )?);
        let cryptogram =
            cryptogram.ok_or_else(|| IssuanceError::Other("the SAM gave no cryptogram".into()))?;
        Ok(self
            .port
            .send(card::EXTERNAL_AUTHENTICATE.p2(key_index), &cryptogram)?)
    }
}

fn explain(error: CardError) -> IssuanceError {
    match error.status() {
        Some(Status::SECURE_MESSAGING_WRONG) => IssuanceError::Other(format!(
            "{error}: these are not the card's keys, or not its key version. Three wrong attempts to unblock or reload block it for good"
        )),
        _ => error.into(),
    }
}
