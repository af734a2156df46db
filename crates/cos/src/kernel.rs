//! Selection, file access and secure messaging, as both operating systems do them.

use crate::{Blocked, Directory, Eeprom, File, FileKind, Header, StoredKey, Write};
use fenpos_iso7816::{Apdu, Status, tlv};
use fenpos_pboc::{Block, Cipher, Random, Wire, secure};

/// A command's reply data, or the status word that refuses it.
pub type Outcome = Result<Vec<u8>, Status>;

const UNBLOCK_TRIES: u8 = 3;

pub fn require(condition: bool, otherwise: Status) -> Result<(), Status> {
    if condition { Ok(()) } else { Err(otherwise) }
}

pub fn parse<T: Wire>(apdu: &Apdu<'_>) -> Result<T, Status> {
    T::decode(apdu.data).ok_or(Status::WRONG_LENGTH)
}

/// A simulator's random numbers. They need not be secret: its keys are in a plain file.
#[derive(Clone)]
pub enum Dice {
    Rolled(fastrand::Rng),
    /// These bytes, repeated, are every random number.
    Loaded(Vec<u8>),
}

impl Dice {
    pub fn fill(&mut self, bytes: &mut [u8]) {
        match self {
            Self::Rolled(generator) => generator.fill(bytes),
            Self::Loaded(fixed) => bytes
                .iter_mut()
                .zip(fixed.iter().cycle())
                .for_each(|(byte, given)| *byte = *given),
        }
    }

    pub fn random(&mut self) -> Random {
        let mut random = Random::default();
        self.fill(&mut random.0);
        random
    }
}

pub struct Kernel<X> {
    pub eeprom: Eeprom<X>,
    pub dice: Dice,
    /// Indexes of the selected directory and of the selected file in it.
    pub directory: usize,
    pub file: Option<usize>,
    pub record: u8,
    pub challenge: Option<Block>,
}

impl<X: Clone + Default> Kernel<X> {
    pub fn new(eeprom: Eeprom<X>) -> Self {
        Self {
            eeprom,
            dice: Dice::Rolled(fastrand::Rng::new()),
            directory: 0,
            file: None,
            record: 1,
            challenge: None,
        }
    }

    pub fn enter(&mut self, directory: usize) {
        (self.directory, self.file, self.record, self.challenge) = (directory, None, 1, None);
    }

    /// A file that was not the current one starts at its first record (SmartCOS 6.18).
    pub fn make_current(&mut self, file: usize) {
        if self.file.replace(file) != Some(file) {
            self.record = 1;
        }
    }

    /// The number of the current record, once this file is the current one.
    pub fn current_record(&self, file: &File) -> u8 {
        match self.file_by_short_id(0) {
            Ok((_, current)) if current.id == file.id => self.record,
            _ => 1,
        }
    }

    pub fn directories(&self) -> &[Directory<X>] {
        &self.eeprom.image().directories
    }

    /// A card with no MF supports nothing.
    pub fn current(&self) -> Result<&Directory<X>, Status> {
        self.directories()
            .get(self.directory)
            .ok_or(Status::NOT_SUPPORTED)
    }

    pub fn master_file(&self) -> Result<&Directory<X>, Status> {
        self.directories().first().ok_or(Status::NOT_SUPPORTED)
    }

    pub fn commit(&mut self, writes: impl IntoIterator<Item = Write<X>>) -> Outcome {
        self.eeprom.commit(writes).map(|()| Vec::new())
    }

    pub fn state_write(&self, state: X) -> Write<X> {
        Write::State {
            directory: self.directory,
            state,
        }
    }

    pub fn header_write(&self, change: impl FnOnce(&mut Header)) -> Result<Write<X>, Status> {
        let mut header = self.current()?.header.clone();
        change(&mut header);
        Ok(Write::Header {
            directory: self.directory,
            header,
        })
    }

    pub fn key_write(&self, index: usize, key: StoredKey) -> Write<X> {
        Write::Key {
            directory: self.directory,
            index,
            key: Box::new(key),
        }
    }

    /// The directory that a SELECT by id or by name means. A name may be cut short.
    pub fn find_directory(&self, apdu: &Apdu<'_>) -> Result<usize, Status> {
        let mut all = self
            .directories()
            .iter()
            .map(|directory| &directory.header)
            .enumerate();
        let found = match (apdu.p1, apdu.p2, apdu.data) {
            (0, 0, []) => all.next(),
            (0, 0, [high, low]) => {
                all.find(|(_, header)| header.id == u16::from_be_bytes([*high, *low]))
            }
            (4, 0 | 2, name) if (5..=16).contains(&name.len()) => {
                let mut all = all.skip(if apdu.p2 == 2 { self.directory + 1 } else { 0 });
                let whole = all
                    .clone()
                    .find(|(_, header)| apdu.p2 == 0 && header.name.0 == name);
                whole.or_else(|| all.find(|(_, header)| header.name.0.starts_with(name)))
            }
            (0, 0, _) | (4, 0 | 2, _) => return Err(Status::WRONG_LENGTH),
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        found.map(|(index, _)| index).ok_or(Status::FILE_NOT_FOUND)
    }

    /// The FCI of the current directory. It holds `proprietary`, in the MF after tag 88.
    pub fn fci(&self, proprietary: &[u8]) -> Outcome {
        let header = &self.current()?.header;
        header.blocked.check()?;
        let mut data = match self.directory {
            0 => tlv::encode(0x88, &[header.directory_file]),
            _ => Vec::new(),
        };
        data.extend(proprietary);
        let template = [tlv::encode(0x84, &header.name.0), tlv::encode(0xA5, &data)].concat();
        Ok(tlv::encode(0x6F, &template))
    }

    /// A file of the current directory. The key file cannot be reached.
    pub fn file_by_id(&self, id: u16) -> Result<(usize, &File), Status> {
        let mut files = self.current()?.files.iter().enumerate();
        files
            .find(|(_, file)| file.id == id && !file.is(FileKind::Keys))
            .ok_or(Status::FILE_NOT_FOUND)
    }

    /// Short id 0 is the current file.
    pub fn file_by_short_id(&self, sfi: u8) -> Result<(usize, &File), Status> {
        if sfi != 0 {
            return self.file_by_id(sfi.into());
        }
        let index = self.file.ok_or(Status::NO_CURRENT_FILE)?;
        Ok((
            index,
            self.current()?
                .files
                .get(index)
                .ok_or(Status::NO_CURRENT_FILE)?,
        ))
    }

    /// The file and offset in the P1 and P2 of READ BINARY and UPDATE BINARY.
    pub fn addressed_bytes(&self, apdu: &Apdu<'_>) -> Result<(usize, &File, usize), Status> {
        let (sfi, offset) = match apdu.p1 {
            0x00..=0x7F => (0, u16::from_be_bytes([apdu.p1, apdu.p2])),
            0x80..=0x9F => (apdu.p1 & 0x1F, apdu.p2.into()),
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        self.file_by_short_id(sfi)
            .map(|(index, file)| (index, file, offset.into()))
    }

    /// The record file in the P2 of a record command.
    pub fn addressed_records(&self, apdu: &Apdu<'_>) -> Result<(usize, &File), Status> {
        let (index, file) = self.file_by_short_id(apdu.p2 >> 3)?;
        require(file.has_records(), Status::WRONG_FILE_TYPE).map(|()| (index, file))
    }

    /// The slot that P1 means: a record number (0 is the current one), or a record id.
    pub fn addressed_slot(&self, file: &File, apdu: &Apdu<'_>) -> Result<usize, Status> {
        match (apdu.p2 & 7, apdu.p1) {
            (4, 0) => file.slot(self.current_record(file)),
            (4, number) => file.slot(number),
            (0, id) => file.slot_by_id(id),
            _ => Err(Status::WRONG_PARAMETERS),
        }
    }

    /// Up to `most` bytes. An Le of 0 asks for the rest of the file.
    pub fn read_bytes(file: &File, offset: usize, le: Option<u8>, most: usize) -> Outcome {
        let rest = file
            .body
            .0
            .get(offset..)
            .filter(|rest| !rest.is_empty())
            .ok_or(Status::WRONG_OFFSET)?;
        let available = rest.len().min(most);
        let wanted = le.filter(|le| *le != 0).map_or(available, usize::from);
        require(wanted <= available, Status::wrong_le(available))?;
        Ok(rest.iter().take(wanted).copied().collect())
    }

    pub fn read_record(file: &File, slot: usize, le: Option<u8>) -> Outcome {
        let record = file.record(slot)?;
        require(
            le.is_none_or(|le| le == 0 || usize::from(le) == record.len()),
            Status::wrong_le(record.len()),
        )?;
        Ok(record.to_vec())
    }

    pub fn bytes_write(
        &self,
        (index, file): (usize, &File),
        offset: usize,
        bytes: &[u8],
    ) -> Result<Write<X>, Status> {
        require(offset < file.body.0.len(), Status::WRONG_OFFSET)?;
        require(
            !bytes.is_empty() && offset + bytes.len() <= file.body.0.len(),
            Status::WRONG_LENGTH,
        )?;
        Ok(Write::Bytes {
            directory: self.directory,
            file: index,
            offset,
            bytes: bytes.into(),
        })
    }

    pub fn record_write(
        &self,
        (index, file): (usize, &File),
        slot: usize,
        bytes: &[u8],
    ) -> Result<Write<X>, Status> {
        require(
            file.record(slot)?.len() == bytes.len(),
            Status::WRONG_LENGTH,
        )?;
        Ok(Write::Record {
            directory: self.directory,
            file: index,
            slot,
            bytes: bytes.into(),
        })
    }

    pub fn append_writes(
        &self,
        (file, content): (usize, &File),
        bytes: Vec<u8>,
    ) -> Result<[Write<X>; 2], Status> {
        let (directory, slot) = (self.directory, content.next_slot(bytes.len())?);
        Ok([
            Write::Record {
                directory,
                file,
                slot,
                bytes: fenpos_pboc::Bytes(bytes),
            },
            Write::Newest {
                directory,
                file,
                slot,
            },
        ])
    }

    /// A challenge of four bytes is kept with four zeros after it.
    pub fn get_challenge(&mut self, apdu: &Apdu<'_>, lengths: &[u8]) -> Outcome {
        require(apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        let length = apdu
            .le
            .filter(|le| lengths.contains(le) && apdu.data.is_empty())
            .ok_or(Status::WRONG_LENGTH)?;
        let mut random = vec![0; length.into()];
        self.dice.fill(&mut random);
        let mut challenge = Block::default();
        challenge
            .0
            .iter_mut()
            .zip(&random)
            .for_each(|(byte, drawn)| *byte = *drawn);
        self.challenge = Some(challenge);
        Ok(random)
    }

    pub fn challenge(&self) -> Result<Block, Status> {
        self.challenge.ok_or(Status::NO_CHALLENGE)
    }

    /// The command's data without its MAC, if that is right.
    pub fn verified<'a>(&self, apdu: &Apdu<'a>, key: &Cipher) -> Result<&'a [u8], Status> {
        let (data, mac) = secure::split_mac(apdu.data).ok_or(Status::WRONG_LENGTH)?;
        let expected = key.mac_from(self.challenge()?, &secure::mac_input(apdu.header(), data));
        require(mac == expected, Status::SECURE_MESSAGING_WRONG).map(|()| data)
    }

    /// APPLICATION UNBLOCK, which also puts `state` in place. Three wrong MACs block it for good.
    pub fn unblock_application(&mut self, apdu: &Apdu<'_>, key: &Cipher, state: X) -> Outcome {
        require(apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        require(apdu.data.len() == 4, Status::WRONG_LENGTH)?;
        let header = &self.current()?.header;
        require(header.blocked != Blocked::ForGood, Status::BLOCKED_FOR_GOOD)?;
        let failures = header.unblock_failures.saturating_add(1);
        match self.verified(apdu, key) {
            Ok(_) => {
                let header = self.header_write(|header| {
                    (header.blocked, header.unblock_failures) = (Blocked::No, 0)
                })?;
                self.commit([header, self.state_write(state)])
            }
            Err(Status::SECURE_MESSAGING_WRONG) if failures >= UNBLOCK_TRIES => {
                self.commit([self.header_write(|header| header.blocked = Blocked::ForGood)?])?;
                Err(Status::BLOCKED_FOR_GOOD)
            }
            Err(Status::SECURE_MESSAGING_WRONG) => {
                self.commit([self.header_write(|header| header.unblock_failures = failures)?])?;
                Err(Status::SECURE_MESSAGING_WRONG)
            }
            Err(other) => Err(other),
        }
    }

    /// Counts an attempt on a PIN or an authentication key, before the answer can tell how it went.
    pub fn count_attempt(
        &mut self,
        directory: usize,
        index: usize,
        right: bool,
    ) -> Result<(), Status> {
        let key = self
            .directories()
            .get(directory)
            .and_then(|found| found.keys.get(index));
        let key = key.ok_or(Status::KEY_NOT_FOUND)?;
        require(key.tries_left() > 0, Status::KEY_BLOCKED)?;
        let (before, key) = (key.tries_left(), key.after_attempt(right));
        let left = key.tries_left();
        if left != before {
            self.commit([Write::Key {
                directory,
                index,
                key: Box::new(key),
            }])?;
        }
        require(right, Status::wrong_with_tries(left))
    }
}
