//! What a chip's EEPROM holds. These types are also the format of its file.

use fenpos_iso7816::Status;
use fenpos_pboc::{
    Algorithm, Bytes, Cipher, Key,
    card::{KeyHeader, NewFile},
};
use serde::{Deserialize, Serialize};
use std::sync::OnceLock;
use zeroize::Zeroize;

/// `X` is what the operating system keeps for each directory besides files and keys.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Image<X> {
    pub life: Life,
    /// What its maker set, if that is not FF×8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transport_code: Option<Secret>,
    /// The MF, then the DFs in the order of their creation.
    pub directories: Vec<Directory<X>>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Life {
    pub transport_failures: u8,
    pub blocked: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Directory<X> {
    pub header: Header,
    pub files: Vec<File>,
    pub keys: Vec<StoredKey>,
    pub state: X,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Header {
    pub id: u16,
    pub name: Bytes,
    pub create_right: u8,
    /// In the MF, the short id of the list of applications.
    pub directory_file: u8,
    /// Access rights bind only once creation has ended.
    pub ended: bool,
    pub blocked: Blocked,
    pub unblock_failures: u8,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub erasable: Option<Erasable>,
}

/// What a directory has on a chip whose directories nest and can be erased.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Erasable {
    /// Its parent's index. The MF is its own.
    pub parent: usize,
    pub erase_right: u8,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Blocked {
    #[default]
    No,
    Temporarily,
    ForGood,
}

impl Blocked {
    pub fn check(self) -> Result<(), Status> {
        match self {
            Self::No => Ok(()),
            Self::Temporarily => Err(Status::NOT_SUPPORTED),
            Self::ForGood => Err(Status::BLOCKED_FOR_GOOD),
        }
    }
}

/// The low half of a file's type byte (SmartCOS 6.1).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    Binary,
    Fixed,
    Variable,
    Cyclic,
    Atr,
    Keys,
    Purse,
    Deposit,
    Fuel,
}

impl FileKind {
    pub fn of(type_byte: u8) -> Option<Self> {
        Some(match type_byte & 0x0F {
            0 | 8 => Self::Binary,
            1 => Self::Fixed,
            2 => Self::Variable,
            3 => Self::Cyclic,
            4 => Self::Atr,
            5 => Self::Keys,
            6 => Self::Purse,
            7 => Self::Deposit,
            9 => Self::Fuel,
            _ => return None,
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct File {
    pub id: u16,
    pub type_byte: u8,
    pub read_right: u8,
    pub write_right: u8,
    /// Bytes, or the number of records in the high half and their length in the low.
    pub size: u16,
    pub body: Bytes,
    pub records: Vec<Bytes>,
    /// In a cyclic file, the slot of record 1.
    pub newest: usize,
    /// A byte of CREATE FILE whose meaning depends on the operating system and the file's kind.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub option: Option<u8>,
}

impl File {
    pub fn new(
        &NewFile {
            id,
            kind,
            read_right,
            write_right,
            size,
        }: &NewFile,
    ) -> Self {
        let transparent = matches!(FileKind::of(kind), Some(FileKind::Binary | FileKind::Atr));
        let body = Bytes(vec![0; if transparent { size.into() } else { 0 }]);
        Self {
            id,
            type_byte: kind,
            read_right,
            write_right,
            size,
            body,
            records: Vec::new(),
            newest: 0,
            option: None,
        }
    }

    pub fn is(&self, kind: FileKind) -> bool {
        FileKind::of(self.type_byte) == Some(kind)
    }

    pub fn is_transparent(&self) -> bool {
        self.is(FileKind::Binary) || self.is(FileKind::Atr)
    }

    pub fn has_records(&self) -> bool {
        self.is(FileKind::Fixed) || self.is(FileKind::Variable) || self.is(FileKind::Cyclic)
    }

    pub fn record_count(&self) -> usize {
        usize::from(self.size >> 8)
    }

    pub fn record_length(&self) -> usize {
        usize::from(self.size & 0xFF)
    }

    /// Where record `number` is kept. A cyclic file counts back from its newest.
    pub fn slot(&self, number: u8) -> Result<usize, Status> {
        let written = self.records.len();
        let age = usize::from(number)
            .checked_sub(1)
            .filter(|age| *age < written)
            .ok_or(Status::RECORD_NOT_FOUND)?;
        Ok(if self.is(FileKind::Cyclic) {
            (self.newest % written + written - age) % written
        } else {
            age
        })
    }

    /// Where the first record that starts with `id` is kept.
    pub fn slot_by_id(&self, id: u8) -> Result<usize, Status> {
        self.records
            .iter()
            .position(|record| record.0.first() == Some(&id))
            .ok_or(Status::RECORD_NOT_FOUND)
    }

    pub fn record(&self, slot: usize) -> Result<&[u8], Status> {
        self.records
            .get(slot)
            .map(|record| record.0.as_slice())
            .ok_or(Status::RECORD_NOT_FOUND)
    }

    /// Where a new record of this length goes.
    pub fn next_slot(&self, length: usize) -> Result<usize, Status> {
        let written = self.records.len();
        if self.is(FileKind::Variable) {
            let used: usize = self.records.iter().map(|record| record.0.len()).sum();
            let fits = used + length <= usize::from(self.size) && written < 254;
            return if fits {
                Ok(written)
            } else {
                Err(Status::NO_SPACE)
            };
        }
        if length != self.record_length() {
            Err(Status::WRONG_LENGTH)
        } else if written < self.record_count() {
            Ok(written)
        } else if self.is(FileKind::Cyclic) {
            self.newest
                .wrapping_add(1)
                .checked_rem(written)
                .ok_or(Status::NO_SPACE)
        } else {
            Err(Status::NO_SPACE)
        }
    }
}

/// A key's or a PIN's bytes, wiped on drop.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Secret(Bytes);

impl Secret {
    pub fn new(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0.0
    }

    pub fn key(&self) -> Result<Key, Status> {
        Key::new(self.bytes()).ok_or(Status::KEY_NOT_FOUND)
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.0.zeroize();
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StoredKey {
    pub header: KeyHeader,
    value: Secret,
    #[serde(skip)]
    cipher: OnceLock<Cipher>,
    #[serde(skip)]
    tac_cipher: OnceLock<Cipher>,
}

impl StoredKey {
    pub fn new(header: KeyHeader, value: &[u8]) -> Self {
        Self {
            header,
            value: Secret::new(value),
            cipher: OnceLock::new(),
            tac_cipher: OnceLock::new(),
        }
    }

    pub fn value(&self) -> &Secret {
        &self.value
    }

    pub fn cipher(&self) -> Result<&Cipher, Status> {
        self.scheduled(&self.cipher, Cipher::new)
    }

    pub fn tac_cipher(&self) -> Result<&Cipher, Status> {
        self.scheduled(&self.tac_cipher, Cipher::for_tac)
    }

    fn scheduled<'a>(
        &self,
        cache: &'a OnceLock<Cipher>,
        make: fn(Algorithm, &Key) -> Cipher,
    ) -> Result<&'a Cipher, Status> {
        if let Some(cipher) = cache.get() {
            return Ok(cipher);
        }
        let (algorithm, key) = (Algorithm::from_id(self.header.algorithm), self.value.key()?);
        Ok(cache.get_or_init(|| make(algorithm.unwrap_or(Algorithm::Des), &key)))
    }

    pub fn tries_left(&self) -> u8 {
        self.header.tries & 0x0F
    }

    /// The same key after a right or a wrong attempt.
    pub fn after_attempt(&self, right: bool) -> Self {
        let most = self.header.tries >> 4;
        let left = if right {
            most
        } else {
            self.tries_left().saturating_sub(1)
        };
        Self::new(
            KeyHeader {
                tries: most << 4 | left,
                ..self.header.clone()
            },
            self.value.bytes(),
        )
    }
}
