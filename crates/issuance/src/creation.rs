//! Creating files and keys on SmartCOS. Every step can be repeated, so a card that was pulled halfway
//! can be finished.

use crate::{
    commands::{select, send_under_mac},
    error::IssuanceError,
};
use fenpos_iso7816::Status;
use fenpos_pboc::{
    Bytes, Cipher, Key, Wire,
    card::{self, KeyHeader, NewFile, key_type},
    files, secure,
};
use fenpos_reader::{CardError, Port};
use zeroize::Zeroizing;

/// Access rights. The PIN leads to state 1, external authentication to 2, and the master key to F.
pub(crate) const ALWAYS: u8 = 0x0F;
pub(crate) const AFTER_PIN: u8 = 0x1F;
pub(crate) const AFTER_AUTHENTICATION: u8 = 0x2F;
pub(crate) const MASTER_ONLY: u8 = 0xFF;
pub(crate) const NEVER: u8 = 0x10;

/// File types.
pub(crate) const BINARY_UNDER_MAC: u8 = 0x08;
pub(crate) const BINARY_READ_UNDER_MAC: u8 = 0x28;
const FIXED_UNDER_MAC: u8 = 0x41;
const VARIABLE_UNDER_MAC: u8 = 0x42;
const KEY_FILE_ID: u16 = 0x6F02;

/// A card that has its MF, and has not been given a serial by this run.
pub struct Personalisation<'a> {
    pub(crate) port: &'a mut Port,
    /// It was begun before, so some of its files and keys may be there.
    pub(crate) resuming: bool,
}

pub(crate) fn header(kind: u8, id: u8, version: u8) -> KeyHeader {
    KeyHeader {
        id,
        version,
        algorithm: 0,
        kind,
        use_right: ALWAYS,
        next_state: 0,
        change_right: ALWAYS,
        tries: 0x33,
    }
}

impl<'a> Personalisation<'a> {
    pub fn begin(port: &'a mut Port, transport_code: &Key) -> Result<Self, IssuanceError> {
        let data = Bytes(
            [
                transport_code.expose(),
                &[MASTER_ONLY, 1],
                files::PAYMENT_DIRECTORY,
            ]
            .concat(),
        );
        let resuming = match port.send(card::CREATE_FILE, &data) {
            Err(error) if error.status() == Some(Status::INVALID_STATE) => {
                select(port, &files::MASTER_FILE).map(|_| true)?
            }
            Err(error) if error.status().and_then(Status::tries_left).is_some() => {
                return Err(IssuanceError::Other(format!(
                    "the profile's transport code is not this card's: {error}"
                )));
            }
            other => other.map(|()| false)?,
        };
        let mut begun = Self { port, resuming };
        if begun.create_key_file(2)? {
            Ok(begun)
        } else {
            Err(IssuanceError::NotBlank)
        }
    }

    /// The chip's own number, by which a half-made card is known again.
    pub fn chip_serial(&mut self) -> Result<Bytes, CardError> {
        self.port.send(card::GET_CARD_DATA.p2(1).le(8), &())
    }

    /// When resuming, these status words mean that a step has been done before.
    pub(crate) fn done_if(
        &self,
        result: Result<(), CardError>,
        earlier: &[Status],
    ) -> Result<(), CardError> {
        result.or_else(|error| {
            if self.resuming
                && error
                    .status()
                    .is_some_and(|status| earlier.contains(&status))
            {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    pub(crate) fn create(
        &mut self,
        id: u16,
        kind: u8,
        (read_right, write_right): (u8, u8),
        size: u16,
    ) -> Result<(), CardError> {
        let created = self.port.send(
            card::CREATE_FILE.p1(2),
            &Bytes(
                NewFile {
                    id,
                    kind,
                    read_right,
                    write_right,
                    size,
                }
                .encode(),
            ),
        );
        self.done_if(created, &[Status::WRONG_DATA])
    }

    /// `false` if the directory's creation has already ended.
    pub(crate) fn create_key_file(&mut self, keys: u8) -> Result<bool, CardError> {
        match self.create(
            KEY_FILE_ID,
            0x05,
            (ALWAYS, 0x80),
            u16::from_be_bytes([keys, 0x19]),
        ) {
            Err(error) if error.status() == Some(Status::SECURITY_NOT_SATISFIED) => Ok(false),
            other => other.map(|()| true),
        }
    }

    pub(crate) fn write_key(
        &mut self,
        under: &Cipher,
        header: &KeyHeader,
        value: &[u8],
    ) -> Result<(), CardError> {
        let plain = Zeroizing::new([&header.encode(), value].concat());
        let written = send_under_mac(
            self.port,
            card::WRITE_KEY,
            under,
            &secure::encipher(under, &plain),
        );
        // Once a master key is in, its parent no longer controls the directory. The next key shows
        // whether the master key that is there is ours.
        let is_master = (header.kind, header.id) == (key_type::EXTERNAL_AUTH, 0);
        self.done_if(
            written,
            &[
                Status::WRONG_DATA,
                if is_master {
                    Status::SECURE_MESSAGING_WRONG
                } else {
                    Status::WRONG_DATA
                },
            ],
        )
    }

    pub(crate) fn write_master_key(
        &mut self,
        parent: &Cipher,
        key: &Key,
    ) -> Result<Cipher, CardError> {
        self.write_key(
            parent,
            &KeyHeader {
                next_state: 0x0F,
                ..header(key_type::EXTERNAL_AUTH, 0, 0)
            },
            key.expose(),
        )?;
        Ok(Cipher::des(key))
    }

    pub(crate) fn write_binary(
        &mut self,
        maintenance: &Cipher,
        sfi: u8,
        data: &[u8],
    ) -> Result<(), CardError> {
        self.create(
            sfi.into(),
            BINARY_UNDER_MAC,
            (ALWAYS, ALWAYS),
            data.len() as u16,
        )?;
        send_under_mac(
            self.port,
            card::UPDATE_BINARY.p1(0x80 | sfi),
            maintenance,
            data,
        )
    }

    pub(crate) fn write_records(
        &mut self,
        maintenance: &Cipher,
        sfi: u8,
        records: &[Bytes],
        spare: usize,
    ) -> Result<(), CardError> {
        let mut records = records.to_vec();
        let lengths = records.iter().map(|record| record.0.len());
        let (kind, size) = if records
            .iter()
            .all(|record| files::is_variable_record(&record.0))
        {
            (VARIABLE_UNDER_MAC, lengths.sum::<usize>() + spare)
        } else {
            // 2.3: only a file of fixed length takes records that are not tag, length and value.
            let length = lengths.max().unwrap_or_default();
            records
                .iter_mut()
                .for_each(|record| record.0.resize(length, 0));
            (FIXED_UNDER_MAC, records.len().min(254) << 8 | length)
        };
        self.create(sfi.into(), kind, (ALWAYS, ALWAYS), size as u16)?;
        for (record, number) in records.iter().zip(1..=254) {
            match self
                .resuming
                .then(|| self.port.send(card::read_record(sfi, number), &()))
            {
                Some(Ok(_)) => {}
                Some(Err(error)) if error.status() != Some(Status::RECORD_NOT_FOUND) => {
                    return Err(error);
                }
                _ => send_under_mac(
                    self.port,
                    card::APPEND_RECORD.p2(sfi << 3),
                    maintenance,
                    &record.0,
                )?,
            }
        }
        Ok(())
    }

    pub(crate) fn end(&mut self, id: u16) -> Result<(), CardError> {
        self.port.send(
            card::CREATE_FILE
                .p1(u8::from(id.to_be_bytes() != files::MASTER_FILE))
                .p2(1),
            &Bytes(id.encode()),
        )
    }
}
