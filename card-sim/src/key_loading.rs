//! WRITE KEY (6.2).

use crate::{
    Card,
    files::{WRITTEN_ENCIPHERED, WRITTEN_UNDER_MAC},
};
use fenpos_cos::{File, FileKind, Outcome, Secret, StoredKey, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Cipher, Wire,
    card::{KeyHeader, key_type},
    secure,
};

/// The instruction of the older mask, whose master key is external authentication key 01.
const OLDER_INSTRUCTION: u8 = 0xE8;

fn is_master(header: &KeyHeader) -> bool {
    (header.kind, header.id) == (key_type::EXTERNAL_AUTH, 0)
}

fn check_key(header: &KeyHeader, value: &[u8]) -> Result<(), Status> {
    use key_type as T;
    let lengths_allowed = match header.kind {
        T::PIN | 0x8B => (2..=6).contains(&value.len()),
        T::SUPER_PIN => (2..=8).contains(&value.len()),
        T::PURCHASE..=T::GREY_UNLOCK | T::SAM | T::GLOBAL | 0x88 => matches!(value.len(), 8 | 16),
        _ => return Err(Status::WRONG_DATA),
    };
    require(lengths_allowed, Status::WRONG_LENGTH)?;
    let is_pin = matches!(header.kind, T::PIN | 0x8B | T::SUPER_PIN);
    require(!is_pin || crate::pin::is_digits(value), Status::WRONG_DATA)?;
    require(
        is_master(header) || !matches!(header.id, 0x00 | 0xFF),
        Status::WRONG_DATA,
    )
}

impl Card {
    fn key_file(&self) -> Result<&File, Status> {
        self.kernel
            .current()?
            .files
            .iter()
            .find(|file| file.is(FileKind::Keys))
            .ok_or(Status::FILE_NOT_FOUND)
    }

    /// The directory's master key, or else the card's, or else the transport code.
    pub(crate) fn controlling_key(&self, apdu: &Apdu<'_>) -> Result<Cipher, Status> {
        let older = apdu.ins == OLDER_INSTRUCTION;
        let controls = |key: &&StoredKey| {
            is_master(&key.header)
                || (older && (key.header.kind, key.header.id) == (key_type::EXTERNAL_AUTH, 1))
        };
        match self
            .kernel
            .current()?
            .keys
            .iter()
            .chain(&self.kernel.master_file()?.keys)
            .find(controls)
        {
            Some(key) if key.tries_left() == 0 && key.header.tries != 0 => Err(Status::KEY_BLOCKED),
            Some(key) => key.cipher().cloned(),
            None => Ok(Cipher::des(&self.transport_code())),
        }
    }

    pub(crate) fn write_key(&mut self, apdu: &Apdu<'_>) -> Outcome {
        if self.is_in_resident_id() {
            return self.write_resident_key(apdu);
        }
        require(
            apdu.is_secured() || (apdu.p1 <= 1 && apdu.p2 == 0),
            Status::WRONG_PARAMETERS,
        )?;
        let plain = self.unwrap_key(apdu)?;
        let mut value = plain.bytes();
        let header = KeyHeader::take(&mut value).ok_or(Status::WRONG_LENGTH)?;
        let changes = (apdu.p1, apdu.p2) != (0, 0);
        require(
            !changes || !apdu.is_secured() || (apdu.p1, apdu.p2) == (header.kind, header.id),
            Status::WRONG_DATA,
        )?;
        self.store_key(header, value, Some(changes))
    }

    fn unwrap_key(&self, apdu: &Apdu<'_>) -> Result<Secret, Status> {
        let protection = self.key_file()?.type_byte & (WRITTEN_ENCIPHERED | WRITTEN_UNDER_MAC);
        if !apdu.is_secured() {
            return require(protection == 0, Status::WRONG_FILE_TYPE)
                .map(|()| Secret::new(apdu.data));
        }
        let key = self.controlling_key(apdu)?;
        let data = if protection == WRITTEN_ENCIPHERED {
            apdu.data
        } else {
            self.kernel.verified(apdu, &key)?
        };
        // A key file that asks for no protection takes either form under a MAC.
        match secure::decipher(&key, data).filter(|_| protection != WRITTEN_UNDER_MAC) {
            Some(plain) => Ok(Secret::new(&plain)),
            None if protection & WRITTEN_ENCIPHERED == 0 => Ok(Secret::new(data)),
            None => Err(Status::SECURE_MESSAGING_WRONG),
        }
    }

    /// `changes` says whether the key must exist already, or must not. `None` takes either.
    pub(crate) fn store_key(
        &mut self,
        header: KeyHeader,
        value: &[u8],
        changes: Option<bool>,
    ) -> Outcome {
        check_key(&header, value)?;
        let (file, keys) = (self.key_file()?, &self.kernel.current()?.keys);
        let same = |key: &StoredKey| {
            key.header.kind == header.kind
                && (key.header.id == header.id || header.kind == key_type::SUPER_PIN)
        };
        let index = match keys.iter().enumerate().find(|(_, key)| same(key)) {
            Some(_) if changes == Some(false) => return Err(Status::WRONG_DATA),
            None if changes == Some(true) => return Err(Status::KEY_NOT_FOUND),
            Some((index, old)) => self.check_right(old.header.change_right).map(|()| index)?,
            None => {
                self.check_right(file.read_right)?;
                require(keys.len() < file.record_count(), Status::NO_SPACE).map(|()| keys.len())?
            }
        };
        self.kernel
            .commit([self.kernel.key_write(index, StoredKey::new(header, value))])
    }
}
