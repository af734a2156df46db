//! Servicing a card in use.

use crate::{
    commands::{challenge, enter, select},
    error::IssuanceError,
    key_source::Keys,
    tries::{Caution, TryRegister},
};
use fenpos_keys::Role;
use fenpos_pboc::{
    Block, Bytes, Command, Mac, Pin, Serial, Wire, card, files, fmcos::Cos, random_bytes,
    scheme::Scheme, secure,
};
use fenpos_reader::{CardError, Port};

/// One application of a card, selected.
pub struct Service<'a> {
    pub(crate) port: &'a mut Port,
    keys: Keys<'a>,
    tries: &'a mut TryRegister,
    application: Bytes,
    is_blocked: bool,
    pub serial: Serial,
    /// As its ATR tells.
    pub cos: Cos,
}

impl<'a> Service<'a> {
    /// A blocked application may not say whose it is, so `serial` can stand in.
    pub fn open(
        port: &'a mut Port,
        keys: Keys<'a>,
        tries: &'a mut TryRegister,
        application: &[u8],
        scheme: &Scheme,
        serial: Option<Serial>,
    ) -> Result<Self, IssuanceError> {
        let is_blocked = enter(port, application)?;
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
        Ok(Self {
            cos: Cos::of_atr(&port.atr()),
            port,
            keys,
            tries,
            application: application.into(),
            is_blocked,
            serial,
        })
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
        self.keys.mac(role, self.serial, iv, data)
    }

    /// A blocked resident ID gives no challenge, but still holds the last one (its 2.2), so the MF
    /// is asked.
    fn challenge(&mut self) -> Result<Block, CardError> {
        if !self.is_blocked || self.application.0 != files::RESIDENT_APPLICATION {
            return challenge(self.port);
        }
        select(self.port, &files::MASTER_FILE)?;
        let challenge = challenge(self.port)?;
        enter(self.port, &self.application.0).map(|_| challenge)
    }

    /// The data with its MAC from a fresh challenge, and that challenge.
    fn seal<Reply>(
        &mut self,
        role: Role,
        command: Command<Bytes, Reply>,
        data: &[u8],
    ) -> Result<(Bytes, Block), IssuanceError> {
        let iv = self.challenge()?;
        let mac = self.mac(role, iv, &secure::mac_input(command.secured().header, data))?;
        Ok((Bytes([data, &mac.0].concat()), iv))
    }

    /// For a command whose failures the card does not count. Returns the reply, and the challenge that
    /// its own MAC starts from.
    pub(crate) fn send<Reply: Wire>(
        &mut self,
        role: Role,
        command: Command<Bytes, Reply>,
        data: &[u8],
    ) -> Result<(Reply, Block), IssuanceError> {
        let (sealed, iv) = self.seal(role, command, data)?;
        let reply = self.port.send(command.secured(), &sealed);
        Ok((reply.map_err(IssuanceError::of_secured_command)?, iv))
    }

    fn send_counted<Data: Wire>(
        &mut self,
        command: Command<Data, ()>,
        data: &Data,
    ) -> Result<(), IssuanceError> {
        self.tries
            .send(self.port, (&self.serial, &self.application), command, data)
    }

    /// Finds wrong keys out by a command that costs no try. A card or a SAM that lacks what that
    /// takes is let through.
    fn check_keys(&mut self) -> Result<(), IssuanceError> {
        let checked = if self.tries.caution == Caution::RiskLastTry {
            Ok(())
        } else if self.is_blocked && self.cos == Cos::Fmcos {
            // There every wrong MAC spends a try, so the MF is asked in the application's place.
            select(self.port, &files::MASTER_FILE)?;
            let checked = self.authenticate_card(1);
            enter(self.port, &self.application.0)?;
            checked
        } else if self.is_blocked {
            // Blocking it again changes nothing.
            self.block_application(false)
        } else {
            self.authenticate_card(1)
        };
        match checked {
            Err(IssuanceError::Card(CardError::Refused { .. }) | IssuanceError::Key(_)) => Ok(()),
            other => other,
        }
    }

    /// FMCOS counts the failures of a block, and SmartCOS does not.
    fn block(&mut self, command: Command<Bytes, ()>) -> Result<(), IssuanceError> {
        if self.cos == Cos::SmartCos {
            return self.send(Role::Maintenance, command, &[]).map(drop);
        }
        self.check_keys()?;
        let (sealed, _) = self.seal(Role::Maintenance, command, &[])?;
        // All three spend the tries of one key, so they share one count.
        let mut counted_as = card::APPLICATION_UNBLOCK;
        counted_as.header = command.header;
        self.send_counted(counted_as, &sealed)
    }

    pub fn block_application(&mut self, for_good: bool) -> Result<(), IssuanceError> {
        self.block(card::APPLICATION_BLOCK.p2(for_good.into()))
    }

    pub fn unblock_application(&mut self) -> Result<(), IssuanceError> {
        self.check_keys()?;
        let (sealed, _) = self.seal(Role::Maintenance, card::APPLICATION_UNBLOCK, &[])?;
        self.send_counted(card::APPLICATION_UNBLOCK, &sealed)
    }

    pub fn block_card(&mut self) -> Result<(), IssuanceError> {
        self.block(card::CARD_BLOCK)
    }

    /// Restores the tries of a PIN that its holder still knows.
    pub fn unblock_pin(&mut self, pin: &Pin) -> Result<(), IssuanceError> {
        self.check_keys()?;
        let enciphered =
            self.keys
                .encipher(Role::PinUnblock, self.serial, &secure::frame(pin.expose()))?;
        let command = match self.cos {
            Cos::SmartCos => card::PIN_UNBLOCK,
            Cos::Fmcos => card::PIN_UNBLOCK.p2(0),
        };
        let (sealed, _) = self.seal(Role::PinUnblock, command, &enciphered)?;
        self.send_counted(command, &sealed)
    }

    pub fn reload_pin(&mut self, pin: &Pin) -> Result<(), IssuanceError> {
        self.check_keys()?;
        let mac = self.keys.reload_mac(self.serial, pin.expose())?;
        self.send_counted(card::RELOAD_PIN, &Bytes([pin.expose(), &mac.0].concat()))
    }

    /// Checks that the card holds its true key, and only then proves ours to it.
    pub fn authenticate(&mut self, key_index: u8) -> Result<(), IssuanceError> {
        self.authenticate_card(key_index)?;
        let challenge = challenge(self.port)?;
        let cryptogram = self
            .keys
            .cryptogram(Role::ExternalAuth, self.serial, challenge)?;
        self.send_counted(card::EXTERNAL_AUTHENTICATE.p2(key_index), &cryptogram)
    }

    fn authenticate_card(&mut self, key_index: u8) -> Result<(), IssuanceError> {
        let challenge =
            Block(random_bytes().map_err(|error| IssuanceError::Other(error.to_string()))?);
        let expected = self
            .keys
            .cryptogram(Role::InternalAuth, self.serial, challenge)?;
        if self
            .port
            .send(card::INTERNAL_AUTHENTICATE.p2(key_index), &challenge)?
            == expected
        {
            return Ok(());
        }
        Err(IssuanceError::WrongKeys(
            "the card failed internal authentication".into(),
        ))
    }
}
