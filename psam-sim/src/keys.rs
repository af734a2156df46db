//! The key store (chapter 5), and the commands that its master and maintenance keys control.

use crate::{Psam, Registers};
use fenpos_cos::{Outcome, StoredKey, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{Algorithm, Block, card::KeyHeader, psam::key_type, secure};

const MOST_KEYS: usize = 32;

pub(crate) fn stored(usage: u8, version: u8, algorithm: u8, value: &[u8]) -> StoredKey {
    StoredKey::new(
        KeyHeader {
            kind: usage,
            version,
            algorithm,
            tries: 0x33,
            ..KeyHeader::default()
        },
        value,
    )
}

pub(crate) fn type_of(key: &StoredKey) -> u8 {
    key.header.kind & 0x1F
}

pub(crate) fn levels_of(key: &StoredKey) -> usize {
    usize::from(key.header.kind >> 5)
}

impl Psam {
    pub(crate) fn key_where(
        &self,
        wanted: impl Fn(&StoredKey) -> bool,
    ) -> Result<(usize, &StoredKey), Status> {
        self.kernel
            .current()?
            .keys
            .iter()
            .enumerate()
            .find(|(_, key)| wanted(key))
            .ok_or(Status::KEY_NOT_FOUND)
    }

    /// The directory's one master or maintenance key.
    pub(crate) fn own_key(&self, kind: u8) -> Result<(usize, &StoredKey), Status> {
        self.key_where(|key| type_of(key) == kind)
    }

    /// An application with no master key yet is under the card's.
    fn master_key(&self) -> Result<(usize, usize, &StoredKey), Status> {
        if let Ok((index, key)) = self.own_key(key_type::MASTER) {
            return Ok((self.kernel.directory, index, key));
        }
        let mut keys = self.kernel.master_file()?.keys.iter().enumerate();
        keys.find(|(_, key)| type_of(key) == key_type::MASTER)
            .map(|(index, key)| (0, index, key))
            .ok_or(Status::KEY_NOT_FOUND)
    }

    pub(crate) fn external_authenticate(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let cryptogram: Block = parse(apdu)?;
        let (directory, index, key) = self.master_key()?;
        let right = key.cipher()?.cryptogram(self.kernel.challenge()?) == cryptogram;
        self.kernel.count_attempt(directory, index, right)?;
        self.ram.authenticated = true;
        Ok(Vec::new())
    }

    pub(crate) fn write_key(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(matches!(apdu.data.len(), 0x14 | 0x1C), Status::WRONG_LENGTH)?;
        let (_, _, master) = self.master_key()?;
        require(master.tries_left() > 0, Status::KEY_BLOCKED)?;
        let plain = secure::decipher(
            master.cipher()?,
            self.kernel.verified(apdu, master.cipher()?)?,
        );
        let Some([usage, version, algorithm, value @ ..]) =
            plain.as_ref().map(|plain| plain.as_slice())
        else {
            return Err(Status::WRONG_DATA);
        };
        let new = stored(*usage, *version, *algorithm, value);
        let family = Algorithm::from_id(*algorithm);
        let levels = if type_of(&new) == key_type::PURCHASE {
            1..=3
        } else {
            0..=3
        };
        let known = type_of(&new) <= key_type::MAC_AND_ENCRYPT
            && levels.contains(&levels_of(&new))
            && family.is_some();
        require(known && matches!(value.len(), 8 | 16), Status::WRONG_DATA)?;
        let replaced = self.key_where(|old| {
            let same_version = old.header.version == *version
                && Algorithm::from_id(old.header.algorithm) == family;
            type_of(old) == type_of(&new) && (same_version || type_of(old) <= key_type::MAINTENANCE)
        });
        let index = replaced.map_or(self.kernel.current()?.keys.len(), |(index, _)| index);
        require(index < MOST_KEYS, Status::NO_SPACE)?;
        self.ram.upper_levels = None;
        self.kernel.commit([self.kernel.key_write(index, new)])
    }

    pub(crate) fn unblock_application(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let key = self.own_key(key_type::MAINTENANCE)?.1.cipher()?.clone();
        let registers = Registers {
            wrong_mac2s: 0,
            ..self.registers()?
        };
        self.kernel.unblock_application(apdu, &key, registers)
    }
}
