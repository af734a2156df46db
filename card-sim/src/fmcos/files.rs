//! Reading and writing files, in the clear or under a maintenance key.

use super::chip::Fm1208;
use crate::ledger::Ledger;
use fenpos_cos::{File, FileKind, Kernel, Outcome, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Wire,
    card::key_type,
    fmcos::{PROTECTION, WRITTEN_ENCIPHERED, WRITTEN_UNDER_MAC},
    secure,
};

const MOST_READ: usize = 0xEF;
/// In a file's option byte. The low four bits are the complements of its reading and writing keys' ids.
const READ_IN_THE_CLEAR: u8 = 0x80;

fn check_class(apdu: &Apdu<'_>, is_protected: bool) -> Result<(), Status> {
    require(apdu.is_secured() || !is_protected, Status::MAC_MISSING)?;
    require(
        !apdu.is_secured() || is_protected,
        Status::WRONG_CLASS_FOR_FILE,
    )
}

impl Fm1208 {
    /// READ BINARY and READ RECORD.
    pub(super) fn read(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let kernel = &self.0.kernel;
        let (index, file, data) = if apdu.ins == 0xB0 {
            let (index, file, offset) = kernel.addressed_bytes(apdu)?;
            require(file.is_transparent(), Status::WRONG_FILE_TYPE)?;
            (
                index,
                file,
                Kernel::<Ledger>::read_bytes(file, offset, apdu.le, MOST_READ),
            )
        } else {
            let (index, file) = kernel.addressed_records(apdu)?;
            let slot = kernel.addressed_slot(file, apdu);
            (
                index,
                file,
                slot.and_then(|slot| Kernel::<Ledger>::read_record(file, slot, apdu.le)),
            )
        };
        self.0.check_right(file.read_right)?;
        let (option, protection) = (file.option.unwrap_or(0xFF), file.type_byte & PROTECTION);
        check_class(apdu, protection != 0 && option & READ_IN_THE_CLEAR == 0)?;
        require(
            apdu.data.len() == if apdu.is_secured() { 4 } else { 0 },
            Status::WRONG_LENGTH,
        )?;
        let mut data = data?;
        if apdu.is_secured() {
            let (key, _) = self.verified(apdu, key_type::MAINTENANCE, !option >> 2 & 3)?;
            if protection & WRITTEN_ENCIPHERED != 0 {
                data = secure::encipher(&key, &data);
            }
            key.mac_from(self.0.kernel.challenge()?, &data)
                .put(&mut data);
        }
        self.0.kernel.file = Some(index);
        Ok(data)
    }

    /// What a write command would store, once its right and its protection have been checked.
    fn unwrap(&mut self, file: &File, apdu: &Apdu<'_>) -> Outcome {
        self.0.check_right(file.write_right)?;
        check_class(apdu, file.type_byte & PROTECTION != 0)?;
        let key_id = !file.option.unwrap_or(0xFF) & 3;
        let mut data = apdu.data;
        if file.type_byte & WRITTEN_UNDER_MAC != 0 {
            (_, data) = self.verified(apdu, key_type::MAINTENANCE, key_id)?;
        }
        require(!data.is_empty(), Status::WRONG_LENGTH)?;
        if file.type_byte & WRITTEN_ENCIPHERED == 0 {
            return Ok(data.to_vec());
        }
        let key = self
            .0
            .usable_key(key_type::MAINTENANCE, key_id)?
            .key
            .cipher()?;
        Ok(secure::decipher(key, data)
            .ok_or(Status::SECURE_MESSAGING_WRONG)?
            .to_vec())
    }

    pub(super) fn update_binary(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let (index, file, offset) = self.0.kernel.addressed_bytes(apdu)?;
        if !file.is_transparent() {
            let may_be_preset = !file.has_records() && offset == 0 && self.0.security.is_free;
            return self
                .0
                .preset_wallet(file.is(FileKind::Purse), may_be_preset, apdu);
        }
        let file = file.clone();
        let data = self.unwrap(&file, apdu)?;
        let write = self.0.kernel.bytes_write((index, &file), offset, &data)?;
        self.0.kernel.file = Some(index);
        self.0.kernel.commit([write])
    }

    /// APPEND RECORD and UPDATE RECORD.
    pub(super) fn write_record(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let (index, file) = self.0.kernel.addressed_records(apdu)?;
        let file = file.clone();
        let record = self.unwrap(&file, apdu)?;
        let kernel = &mut self.0.kernel;
        let writes = match (apdu.ins, apdu.p1, apdu.p2 & 7) {
            (0xE2, 0, 0 | 4) => kernel.append_writes((index, &file), record)?.into(),
            (0xE2, ..) => return Err(Status::WRONG_PARAMETERS),
            _ => vec![kernel.record_write(
                (index, &file),
                kernel.addressed_slot(&file, apdu)?,
                &record,
            )?],
        };
        kernel.file = Some(index);
        kernel.commit(writes)
    }
}
