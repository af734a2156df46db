//! The chip as it is sold.

use crate::{card::Card, ledger::Ledger, mask::Mask};
use fenpos_cos::{Directory, Eeprom, Erasable, File, Header, Image, Os, StoredKey};
use fenpos_pboc::{
    Key,
    card::{KeyHeader, NewFile},
    files,
    fmcos::Cos,
};

/// The state that the factory's key leads to, as a right that only that state meets.
const FACTORY_RIGHT: u8 = 0xAA;

/// The card inside it runs the transactions.
pub struct Fm1208(pub(super) Card);

impl Fm1208 {
    /// It has an MF, and in that the external authentication key 00, which is all FF.
    pub fn blank(mask: Mask) -> Self {
        Self::blank_with_code(mask, &Key::factory())
    }

    /// The same, from a seller who has set another key.
    pub fn blank_with_code(mask: Mask, transport_code: &Key) -> Self {
        let key_file = NewFile {
            id: 0,
            kind: 0x05,
            read_right: 0,
            write_right: FACTORY_RIGHT,
            size: 0x50,
        };
        let key = KeyHeader {
            kind: 0x39,
            use_right: 0xF0,
            change_right: FACTORY_RIGHT,
            next_state: FACTORY_RIGHT,
            tries: 0x33,
            ..KeyHeader::default()
        };
        let master_file = Directory {
            header: Header {
                id: u16::from_be_bytes(files::MASTER_FILE),
                name: files::PAYMENT_DIRECTORY.into(),
                create_right: FACTORY_RIGHT,
                erasable: Some(Erasable {
                    parent: 0,
                    erase_right: FACTORY_RIGHT,
                }),
                ..Header::default()
            },
            files: vec![File {
                option: Some(0x01),
                ..File::new(&key_file)
            }],
            keys: vec![StoredKey::new(key, transport_code.expose())],
            state: Ledger::default(),
        };
        let image = Image {
            directories: vec![master_file],
            ..Image::default()
        };
        Self::with(mask, Eeprom::with(image))
    }

    pub(super) fn with(mask: Mask, eeprom: Eeprom<Ledger>) -> Self {
        Self(Card {
            cos: Cos::Fmcos,
            ..Card::boot(mask, eeprom)
        })
    }
}
