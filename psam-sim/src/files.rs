//! Selecting, reading and updating files (chapter 2).

use crate::psam::{Psam, Ram, Registers};
use fenpos_cos::{File, Kernel, Outcome, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::psam::key_type;

impl Psam {
    pub(crate) fn select(&mut self, apdu: &Apdu<'_>) -> Outcome {
        match self.kernel.find_directory(apdu) {
            Ok(directory) => {
                self.kernel.enter(directory);
                self.ram = Ram::default();
                self.kernel.fci(&[])
            }
            Err(Status::FILE_NOT_FOUND | Status::WRONG_PARAMETERS)
                if matches!((apdu.p1, apdu.p2), (0 | 2, 0)) =>
            {
                (self.kernel.file, self.kernel.record) =
                    (Some(self.kernel.file_by_id(parse(apdu)?)?.0), 1);
                Ok(Vec::new())
            }
            Err(status) => Err(status),
        }
    }

    pub(crate) fn read_binary(&mut self, apdu: &Apdu<'_>) -> Outcome {
        parse::<()>(apdu)?;
        let (index, file, offset) = self.kernel.addressed_bytes(apdu)?;
        require(file.is_transparent(), Status::WRONG_FILE_TYPE)?;
        let data = Kernel::<Registers>::read_bytes(file, offset, apdu.le, 255)?;
        self.kernel.make_current(index);
        Ok(data)
    }

    pub(crate) fn read_record(&mut self, apdu: &Apdu<'_>) -> Outcome {
        parse::<()>(apdu)?;
        require(apdu.p2 & 7 == 4, Status::WRONG_PARAMETERS)?;
        let (index, file) = self.kernel.addressed_records(apdu)?;
        let record = Kernel::<Registers>::read_record(
            file,
            self.kernel.addressed_slot(file, apdu)?,
            apdu.le,
        )?;
        self.kernel.make_current(index);
        Ok(record)
    }

    /// A write goes under the maintenance key's MAC. Annex B asks that of every binary file, so only
    /// the directory is also written in plain, after external authentication.
    fn unwrap<'a>(&self, file: &File, apdu: &Apdu<'a>) -> Result<&'a [u8], Status> {
        if apdu.is_secured() {
            require(apdu.data.len() >= 4, Status::MAC_MISSING)?;
            self.kernel
                .verified(apdu, self.own_key(key_type::MAINTENANCE)?.1.cipher()?)
        } else {
            require(
                self.ram.authenticated && file.has_records(),
                Status::SECURITY_NOT_SATISFIED,
            )
            .map(|()| apdu.data)
        }
    }

    pub(crate) fn update_binary(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let (index, file, offset) = self.kernel.addressed_bytes(apdu)?;
        require(file.is_transparent(), Status::WRONG_FILE_TYPE)?;
        let write = self
            .kernel
            .bytes_write((index, file), offset, self.unwrap(file, apdu)?)?;
        self.kernel.make_current(index);
        self.kernel.commit([write])
    }

    /// The low bits of P2 choose the first, last, next or previous record, or the one in P1.
    pub(crate) fn update_record(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let (index, file) = self.kernel.addressed_records(apdu)?;
        let current = self.kernel.current_record(file);
        let number = match (apdu.p2 & 7, apdu.p1) {
            (0, 0) => 1,
            (1, 0) => file.records.len() as u8,
            (2, 0) => current.saturating_add(1),
            (3, 0) => current.saturating_sub(1),
            (4, 0) => current,
            (4, number) => number,
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        let write = self.kernel.record_write(
            (index, file),
            file.slot(number)?,
            self.unwrap(file, apdu)?,
        )?;
        (self.kernel.file, self.kernel.record) = (Some(index), number);
        self.kernel.commit([write])
    }
}
