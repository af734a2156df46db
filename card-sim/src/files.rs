//! SELECT, and reading and writing files in the four modes of secure messaging (6.13 to 6.18).

use crate::{Card, Ledger, Wallet, resident};
use fenpos_cos::{Directory, File, FileKind, Kernel, Outcome, parse, require};
use fenpos_iso7816::{Apdu, Status, tlv};
use fenpos_pboc::{Wire, concatenate, files, secure};

/// Bits of a file's type byte.
pub(crate) const WRITTEN_ENCIPHERED: u8 = 0x80;
pub(crate) const WRITTEN_UNDER_MAC: u8 = 0x40;
/// Ours, for the resident ID's personal data: the manual leaves this bit free.
const READ_UNDER_MAC: u8 = 0x20;
/// The "special" binary file, which is always written under MAC.
const SPECIAL_BINARY: u8 = 0x08;

const MOST_READ: usize = 250;

/// File 0015, unless it is longer than 6.1 lets the issuer's data be.
fn public_data(directory: &Directory<Ledger>) -> Option<&[u8]> {
    let mut all = directory.files.iter();
    let file = all.find(|file| file.id == u16::from(files::PUBLIC_FILE))?;
    Some(file.body.0.as_slice()).filter(|data| (1..=0x46).contains(&data.len()))
}

fn issuer_data(data: &[u8]) -> Vec<u8> {
    tlv::encode(0x9F0C, data)
}

fn is_written_under_mac(file: &File) -> bool {
    file.type_byte & WRITTEN_UNDER_MAC != 0 || file.type_byte & 0x0F == SPECIAL_BINARY
}

impl Card {
    pub(crate) fn select(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let directory = match (apdu.p1, apdu.p2) {
            // Resident ID, table 2-2.
            (2, _) if self.resident_id().is_some() => Err(Status::WRONG_PARAMETERS),
            (2, 0) => Err(Status::FILE_NOT_FOUND),
            _ => self.kernel.find_directory(apdu),
        };
        match directory {
            Ok(directory) => {
                let challenge = self.kernel.challenge;
                self.kernel.enter(directory);
                // A blocked resident ID gives no challenge, so it is unblocked with an earlier one.
                self.kernel.challenge = challenge.filter(|_| self.is_in_resident_id());
                self.security.enter_directory();
                self.kernel.fci(&self.proprietary_data()?)
            }
            Err(Status::FILE_NOT_FOUND) if apdu.p1 != 4 => self.select_file(parse(apdu)?),
            Err(status) => Err(status),
        }
    }

    /// What the current directory's FCI holds in its template A5.
    fn proprietary_data(&self) -> Outcome {
        if self.kernel.directory == 0 {
            // Resident ID, table 2-3: on its card, the PSE must have tag 9F0C too.
            let public = self
                .resident_id()
                .map(|id| public_data(id).unwrap_or_default());
            return Ok(public.map(issuer_data).unwrap_or_default());
        }
        let public =
            public_data(self.kernel.current()?).filter(|_| self.mask.dialect.serial_in_fci);
        let version = self.is_in_resident_id().then(|| tlv::encode(0x9F08, &[2]));
        Ok([version, public.map(issuer_data)]
            .into_iter()
            .flatten()
            .flatten()
            .collect())
    }

    fn select_file(&mut self, id: u16) -> Outcome {
        let (index, file) = self.kernel.file_by_id(id)?;
        self.kernel.current()?.header.blocked.check()?;
        let description = issuer_data(&concatenate!(file.id, file.type_byte, file.size));
        (self.kernel.file, self.kernel.record) = (Some(index), 1);
        Ok(tlv::encode(0x6F, &tlv::encode(0xA5, &description)))
    }

    pub(crate) fn read_binary(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let (index, file, offset) = self.kernel.addressed_bytes(apdu)?;
        require(file.is_transparent(), Status::WRONG_FILE_TYPE)?;
        self.check_right(file.read_right)?;
        require(
            apdu.data.len() == if apdu.is_secured() { 4 } else { 0 },
            Status::WRONG_LENGTH,
        )?;
        let data = if apdu.is_secured() {
            // Resident ID, 2.4.4 and 2.4.5.
            let is_protected = is_written_under_mac(file) || file.type_byte & READ_UNDER_MAC != 0;
            require(
                is_protected || !self.is_in_resident_id(),
                Status::NO_SECURE_MESSAGING,
            )?;
            let key = self.maintenance_key()?;
            self.kernel.verified(apdu, key)?;
            // T=0 cannot send Le after data, so without one the reply must fit that link's 110 bytes.
            let most = if apdu.le.is_some_and(|le| le != 0) {
                MOST_READ
            } else {
                106
            };
            let mut data = Kernel::<Ledger>::read_bytes(file, offset, apdu.le, most)?;
            key.mac_from(self.kernel.challenge()?, &data).put(&mut data);
            data
        } else {
            require(
                file.type_byte & READ_UNDER_MAC == 0,
                Status::SECURITY_NOT_SATISFIED,
            )?;
            Kernel::<Ledger>::read_bytes(file, offset, apdu.le, MOST_READ)?
        };
        self.kernel.make_current(index);
        Ok(data)
    }

    pub(crate) fn read_record(&mut self, apdu: &Apdu<'_>) -> Outcome {
        parse::<()>(apdu)?;
        let (index, file) = self.kernel.addressed_records(apdu)?;
        self.check_right(file.read_right)?;
        let record =
            Kernel::<Ledger>::read_record(file, self.kernel.addressed_slot(file, apdu)?, apdu.le)?;
        self.point_at(index, apdu);
        Ok(record)
    }

    fn point_at(&mut self, file: usize, apdu: &Apdu<'_>) {
        self.kernel.make_current(file);
        if apdu.p1 != 0 && apdu.p2 & 7 == 4 {
            self.kernel.record = apdu.p1;
        }
    }

    /// What a write command would store, once its right and its protection have been checked.
    fn unwrap(&self, file: &File, apdu: &Apdu<'_>) -> Outcome {
        self.check_right(file.write_right)?;
        require(!apdu.data.is_empty(), Status::WRONG_LENGTH)?;
        let mut under_mac = is_written_under_mac(file);
        let mut enciphered = file.type_byte & WRITTEN_ENCIPHERED != 0;
        if self.is_in_resident_id() && file.is_transparent() {
            resident::check_write(apdu, under_mac || enciphered)?;
        }
        // 6.1: a plain binary file may also be written enciphered and under MAC.
        if file.type_byte == 0 && apdu.is_secured() && apdu.data.len() % 8 == 4 {
            (under_mac, enciphered) = (true, true);
        }
        require(
            apdu.is_secured() == (under_mac || enciphered),
            Status::NOT_SUPPORTED,
        )?;
        let data = if under_mac {
            self.kernel.verified(apdu, self.maintenance_key()?)?
        } else {
            apdu.data
        };
        if !enciphered {
            return Ok(data.to_vec());
        }
        Ok(secure::decipher(self.maintenance_key()?, data)
            .ok_or(Status::SECURE_MESSAGING_WRONG)?
            .to_vec())
    }

    pub(crate) fn update_binary(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let (index, file, offset) = self.kernel.addressed_bytes(apdu)?;
        if !file.is_transparent() {
            return self.preset_wallet(
                file.is(FileKind::Purse),
                !file.has_records() && offset == 0,
                apdu,
            );
        }
        let write = self
            .kernel
            .bytes_write((index, file), offset, &self.unwrap(file, apdu)?)?;
        self.kernel.make_current(index);
        self.kernel.commit([write])
    }

    /// Ours: until its creation ends, an application's balance and counters can be set for a test.
    pub(crate) fn preset_wallet(
        &mut self,
        is_purse: bool,
        is_wallet: bool,
        apdu: &Apdu<'_>,
    ) -> Outcome {
        let current = self.kernel.current()?;
        let wallet = Wallet::decode(apdu.data).filter(|_| is_wallet && !current.header.ended);
        let mut ledger = current.state.clone();
        *ledger.wallet_mut(if is_purse { 2 } else { 1 }) = wallet.ok_or(Status::WRONG_FILE_TYPE)?;
        self.kernel.commit([self.kernel.state_write(ledger)])
    }

    fn unwrap_record(&self, file: &File, apdu: &Apdu<'_>) -> Outcome {
        let record = self.unwrap(file, apdu)?;
        let is_whole = !file.is(FileKind::Variable) || files::is_variable_record(&record);
        require(is_whole, Status::WRONG_LENGTH).map(|()| record)
    }

    pub(crate) fn append_record(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p2 & 7 == 0, Status::WRONG_PARAMETERS)?;
        let (index, file) = self.kernel.addressed_records(apdu)?;
        let record = self.unwrap_record(file, apdu)?;
        let writes = self.kernel.append_writes((index, file), record)?;
        self.kernel.make_current(index);
        self.kernel.commit(writes)
    }

    pub(crate) fn update_record(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p2 & 7 == 4, Status::WRONG_PARAMETERS)?;
        let (index, file) = self.kernel.addressed_records(apdu)?;
        require(!file.is(FileKind::Cyclic), Status::WRONG_FILE_TYPE)?;
        let record = self.unwrap_record(file, apdu)?;
        let write = self.kernel.record_write(
            (index, file),
            self.kernel.addressed_slot(file, apdu)?,
            &record,
        )?;
        self.point_at(index, apdu);
        self.kernel.commit([write])
    }
}
