//! WRITE KEY, authentication, and the tries that a wrong MAC spends.

use super::chip::Fm1208;
use crate::security::Found;
use fenpos_cos::{Outcome, Secret, StoredKey, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Cipher, Wire,
    card::{KeyHeader, key_type},
    fmcos::{self, KEY_SPACE, NewKey, PROTECTION},
    secure,
};

const ADD: u8 = 0x01;
/// The types for internal authentication follow it, in the order of that command's P1.
const ENCIPHERING_KEY: u8 = 0x30;
const PIN: u8 = 0x3A;

/// These commands have their own status word for a key that is not there.
fn as_data_not_found(status: Status) -> Status {
    if status == Status::KEY_NOT_FOUND {
        Status::DATA_NOT_FOUND
    } else {
        status
    }
}

fn stored_form(id: u8, mut plain: &[u8]) -> Result<StoredKey, Status> {
    let key = NewKey::take(&mut plain).ok_or(Status::WRONG_LENGTH)?;
    let has_right_length = match key.kind & !PROTECTION {
        PIN => (2..=8).contains(&plain.len()),
        0x30..=0x32 | 0x34 | 0x36..=0x39 | 0x3C..=0x3F => matches!(plain.len(), 8 | 16),
        _ => return Err(Status::WRONG_DATA),
    };
    require(has_right_length, Status::WRONG_LENGTH)?;
    let mut header = KeyHeader {
        id,
        kind: key.kind,
        use_right: key.use_right,
        change_right: key.change_right,
        ..KeyHeader::default()
    };
    let last_two = (key.version_or_state, key.algorithm_or_tries);
    if fmcos::has_tries(key.kind) {
        (header.next_state, header.tries) = last_two;
    } else {
        (header.version, header.algorithm) = last_two;
    }
    Ok(StoredKey::new(header, plain))
}

impl Fm1208 {
    /// Counts an attempt on a key that has tries. A wrong one is refused with `if_wrong`.
    pub(super) fn count_attempt(
        &mut self,
        index: usize,
        is_right: bool,
        if_wrong: Status,
    ) -> Result<(), Status> {
        let counted = self
            .0
            .kernel
            .count_attempt(self.0.kernel.directory, index, is_right);
        counted.map_err(|status| status.tries_left().map_or(status, |_| if_wrong))
    }

    /// The key, and the command's data without its MAC, if that is right.
    pub(super) fn verified<'a>(
        &mut self,
        apdu: &Apdu<'a>,
        kind: u8,
        id: u8,
    ) -> Result<(Cipher, &'a [u8]), Status> {
        let Found { index, key, .. } = self.0.usable_key(kind, id)?;
        let key = key.cipher()?.clone();
        let data = match self.0.kernel.verified(apdu, &key) {
            Err(Status::SECURE_MESSAGING_WRONG) => None,
            other => Some(other?),
        };
        self.count_attempt(index, data.is_some(), Status::SECURE_MESSAGING_WRONG)?;
        Ok((key, data.unwrap_or_default()))
    }

    pub(super) fn external_authenticate(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p1 == 0, Status::WRONG_PARAMETERS)?;
        self.0
            .external_authenticate(apdu)
            .map_err(as_data_not_found)
    }

    pub(super) fn internal_authenticate(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p1 <= 2, Status::WRONG_PARAMETERS)?;
        let found = self.0.fmcos_key(ENCIPHERING_KEY + apdu.p1, apdu.p2);
        let key = found.ok_or(Status::DATA_NOT_FOUND)?.key;
        self.0.check_right(key.header.use_right)?;
        let (cipher, mut data) = (key.cipher()?, apdu.data.to_vec());
        match apdu.p1 {
            _ if data.is_empty() => return Err(Status::WRONG_LENGTH),
            2 => data = cipher.mac(&data).encode(),
            _ if !data.len().is_multiple_of(8) => return Err(Status::WRONG_LENGTH),
            0 => cipher.encrypt(&mut data),
            _ => cipher.decrypt(&mut data),
        }
        Ok(data)
    }

    /// Enciphered and under a MAC, with the directory's master key.
    fn unwrap_key(&mut self, apdu: &Apdu<'_>) -> Result<Secret, Status> {
        let (master, data) = self
            .verified(apdu, key_type::EXTERNAL_AUTH, 0)
            .map_err(|status| match status {
                Status::SECURE_MESSAGING_WRONG => Status::MAC_INVALID,
                other => as_data_not_found(other),
            })?;
        Ok(Secret::new(
            &secure::decipher(&master, data).ok_or(Status::WRONG_DATA)?,
        ))
    }

    pub(super) fn write_key(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p2 != 0xFF, Status::WRONG_PARAMETERS)?;
        self.key_file()?;
        let plain = if apdu.is_secured() {
            self.unwrap_key(apdu)?
        } else {
            Secret::new(apdu.data)
        };
        let new = stored_form(apdu.p2, plain.bytes())?;
        let protection = (apdu.p1 | new.header.kind) & PROTECTION;
        require(apdu.is_secured() || protection == 0, Status::MAC_MISSING)?;
        let (file, keys) = (self.key_file()?, &self.0.kernel.current()?.keys);
        let index = match self.0.fmcos_key(new.header.kind & !PROTECTION, apdu.p2) {
            None if apdu.p1 == ADD => {
                self.0.check_right(file.write_right)?;
                let space = keys
                    .iter()
                    .chain([&new])
                    .map(|key| KEY_SPACE + key.value().bytes().len());
                require(space.sum::<usize>() <= file.size.into(), Status::NO_SPACE)?;
                keys.len()
            }
            Some(_) if apdu.p1 == ADD => return Err(Status::WRONG_PARAMETERS),
            Some(Found { index, key, .. }) if key.header.kind == apdu.p1 => {
                self.0.check_right(key.header.change_right)?;
                require(
                    key.value().bytes().len() == new.value().bytes().len(),
                    Status::WRONG_LENGTH,
                )?;
                index
            }
            _ => return Err(Status::DATA_NOT_FOUND),
        };
        self.0.kernel.commit([self.0.kernel.key_write(index, new)])
    }
}
