//! What Fudan's FMCOS 2.0, on the FM1208, has of its own. Its transactions are those of `card`.

use crate::{Bytes, card::key_type, command::commands, layout, named_enum};
use fenpos_iso7816::Atr;

named_enum! {
    /// A user card's operating system.
    #[derive(Default)]
    pub enum Cos {
        #[default]
        SmartCos = "smartcos",
        Fmcos = "fmcos",
    }
}

/// An FM1208's historical bytes begin so, and go on with a zero and its serial.
pub const HISTORICAL_START: [u8; 2] = [0x20, 0x90];

impl Cos {
    /// No command tells the two apart.
    pub fn of_atr(atr: &[u8]) -> Self {
        match Atr::parse(atr) {
            Ok(atr) if atr.historical.starts_with(&HISTORICAL_START) => Self::Fmcos,
            _ => Self::SmartCos,
        }
    }
}

/// Added to a file's or a key's type.
pub const WRITTEN_UNDER_MAC: u8 = 0x80;
pub const WRITTEN_ENCIPHERED: u8 = 0x40;
pub const PROTECTION: u8 = WRITTEN_UNDER_MAC | WRITTEN_ENCIPHERED;

pub mod file_type {
    pub const BINARY: u8 = 0x28;
    pub const FIXED: u8 = 0x2A;
    pub const VARIABLE: u8 = 0x2C;
    pub const CYCLIC: u8 = 0x2E;
    /// The deposit if its id is 0001, and the purse if it is 0002.
    pub const WALLET: u8 = 0x2F;
    pub const DIRECTORY: u8 = 0x38;
    pub const KEYS: u8 = 0x3F;
}

/// The bytes of EEPROM that a file's header takes, and that a key takes beyond its length.
pub const HEADER_SPACE: usize = 11;
pub const KEY_SPACE: usize = 8;

/// FMCOS's number for a type of key in `card::key_type`.
pub fn key_type_of(kind: u8) -> Option<u8> {
    Some(match kind {
        key_type::INTERNAL_AUTH => 0x30,
        key_type::TAC => 0x34,
        key_type::MAINTENANCE => 0x36,
        key_type::PIN_UNBLOCK => 0x37,
        key_type::PIN_RELOAD => 0x38,
        key_type::EXTERNAL_AUTH => 0x39,
        key_type::PIN => 0x3A,
        key_type::UPDATE => 0x3C,
        key_type::UNLOAD => 0x3D,
        key_type::PURCHASE => 0x3E,
        key_type::LOAD => 0x3F,
        _ => return None,
    })
}

layout! {
    /// A directory's name follows it.
    pub struct NewFile {
        kind: u8,
        /// Bytes, or the number of records in the high half and their length in the low.
        size: u16,
        /// To read it. For a directory, to create in it. For a key file, what the FCI shows.
        first_right: u8,
        /// To write it. For a directory, to erase it. For a key file, to add a key.
        second_right: u8,
        /// For a directory, what its FCI shows. Otherwise FF.
        fci: u8,
        /// How it is read and under which keys. For a purse or a deposit, the short id of its log.
        option: u8,
    }

    /// The key follows it.
    pub struct NewKey {
        kind: u8,
        use_right: u8,
        change_right: u8,
        /// For a key that has tries, the state that it leads to.
        version_or_state: u8,
        /// For such a key, the most tries in the high half and those left in the low.
        algorithm_or_tries: u8,
    }
}

/// Whether a key of this type has tries, in place of a version and an algorithm.
pub fn has_tries(kind: u8) -> bool {
    (0x36..=0x3A).contains(&(kind & !PROTECTION))
}

commands! {
    /// P1 and P2 are the file's id.
    CREATE_FILE CreateFile "CREATE FILE" [0x80, 0xE0] Bytes => () { secret: true };
    /// P1 is 01 to add a key, or else the type of the one that it replaces. P2 is its id.
    WRITE_KEY WriteKey "WRITE KEY" [0x80 | 0x84, 0xD4] Bytes => () { secret: true };
    ERASE_DF EraseDf "ERASE DF" [0x80, 0x0E] () => () { p1: Some(0), le: Some(0) };
}
