//! CREATE FILE (6.1), the space that files take (2.4), and GET CARD DATA (6.33).

use crate::{Card, wallet::ACCOUNT_FILES};
use fenpos_cos::{File, FileKind, Header, Life, Outcome, Write, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Key, Wire,
    card::{NewFile, key_type},
    files,
};

const TRANSPORT_TRIES: u8 = 4;
const HEADER_SPACE: usize = 10;
const KEY_SPACE: usize = 25;
const MASTER_FILE_ID: u16 = u16::from_be_bytes(files::MASTER_FILE);

fn space(file: &File) -> usize {
    let body = match FileKind::of(file.type_byte) {
        Some(FileKind::Fixed | FileKind::Cyclic) => file.record_count() * file.record_length(),
        Some(FileKind::Keys) => file.record_count() * KEY_SPACE,
        Some(FileKind::Purse) => 17,
        Some(FileKind::Deposit) => 20,
        // A deposit, the lock proof and the lock's key.
        Some(FileKind::Fuel) => 20 + 30 + 8,
        _ => file.size.into(),
    };
    HEADER_SPACE + body
}

impl Card {
    pub(crate) fn create_file(&mut self, apdu: &Apdu<'_>) -> Outcome {
        match (apdu.p1, apdu.p2) {
            (0, 0) => self.create_master_file(apdu.data),
            (1, 0) => self.create_directory(apdu.data),
            (2, 0) => self.create_elementary_file(&parse(apdu)?),
            (0 | 1, 1) => self.end_creation(apdu.p1 == 0, parse(apdu)?),
            _ => Err(Status::WRONG_PARAMETERS),
        }
    }

    fn free_space(&self) -> usize {
        let directories = self.kernel.directories().iter();
        let used = directories.map(|found| {
            HEADER_SPACE + found.header.name.0.len() + found.files.iter().map(space).sum::<usize>()
        });
        (usize::from(self.mask.dialect.kilobytes) * 1024).saturating_sub(used.sum())
    }

    /// It opens a blank card, and controls the loading of its master key (6.1, 6.2).
    pub(crate) fn transport_code(&self) -> Key {
        let own = self.kernel.eeprom.image().transport_code.as_ref();
        own.and_then(|code| code.key().ok())
            .unwrap_or_else(Key::factory)
    }

    fn create_master_file(&mut self, data: &[u8]) -> Outcome {
        let Some((code, [create_right, directory_file, name @ ..])) = data.split_at_checked(8)
        else {
            return Err(Status::WRONG_LENGTH);
        };
        require((5..=16).contains(&name.len()), Status::WRONG_LENGTH)?;
        require(self.kernel.directories().is_empty(), Status::INVALID_STATE)?;
        if code != self.transport_code().expose() {
            let transport_failures = self
                .kernel
                .eeprom
                .image()
                .life
                .transport_failures
                .saturating_add(1);
            let left = TRANSPORT_TRIES.saturating_sub(transport_failures);
            self.kernel.commit([Write::Life(Life {
                transport_failures,
                blocked: left == 0,
            })])?;
            return Err(Status::wrong_with_tries(left));
        }
        let (create_right, directory_file) = (*create_right, *directory_file);
        let header = Header {
            id: MASTER_FILE_ID,
            name: name.into(),
            create_right,
            directory_file,
            ..Header::default()
        };
        self.kernel.commit([Write::Header {
            directory: 0,
            header,
        }])
    }

    /// The new DF is under the MF, whichever directory is current, and becomes the current one.
    fn create_directory(&mut self, data: &[u8]) -> Outcome {
        let master_file = self.kernel.master_file()?;
        master_file.header.blocked.check()?;
        let [high, low, create_right, _, name @ ..] = data else {
            return Err(Status::WRONG_LENGTH);
        };
        require((5..=16).contains(&name.len()), Status::WRONG_LENGTH)?;
        self.check_right_in(0, master_file.header.create_right)?;
        let id = u16::from_be_bytes([*high, *low]);
        let mut headers = self
            .kernel
            .directories()
            .iter()
            .map(|directory| &directory.header);
        let taken = headers.any(|header| header.id == id || header.name.0 == name);
        require(
            !taken && master_file.files.iter().all(|file| file.id != id),
            Status::WRONG_DATA,
        )?;
        require(
            HEADER_SPACE + name.len() <= self.free_space(),
            Status::NO_SPACE,
        )?;
        let directory = self.kernel.directories().len();
        let header = Header {
            id,
            name: name.into(),
            create_right: *create_right,
            ..Header::default()
        };
        self.kernel.commit([Write::Header { directory, header }])?;
        self.kernel.enter(directory);
        self.security.enter_directory();
        Ok(Vec::new())
    }

    fn create_elementary_file(&mut self, request: &NewFile) -> Outcome {
        let current = self.kernel.current()?;
        self.check_right(current.header.create_right)?;
        let kind = FileKind::of(request.kind).ok_or(Status::WRONG_DATA)?;
        let has = |kind: FileKind| self.has_file(kind);
        let in_master_file = self.kernel.directory == 0;
        let [count, length] = request.size.to_be_bytes();
        let well_formed = match kind {
            FileKind::Binary | FileKind::Variable => (1..=0x7FFF).contains(&request.size),
            FileKind::Fixed | FileKind::Cyclic => {
                (1..=254).contains(&count) && (1..=249).contains(&length)
            }
            FileKind::Atr => (1..=11).contains(&request.size),
            FileKind::Keys => count > 0 && !has(kind),
            FileKind::Purse => !has(kind),
            FileKind::Deposit | FileKind::Fuel => !has(FileKind::Deposit) && !has(FileKind::Fuel),
        };
        let taken = current.files.iter().any(|file| file.id == request.id)
            || self
                .kernel
                .directories()
                .iter()
                .any(|directory| directory.header.id == request.id);
        require(well_formed && !taken, Status::WRONG_DATA)?;
        // 2.5: the MF's ATR file comes first, and then a directory's key file.
        require(
            kind != FileKind::Atr || in_master_file,
            Status::NOT_SUPPORTED,
        )?;
        require(
            kind != FileKind::Atr || current.files.is_empty(),
            Status::INVALID_STATE,
        )?;
        require(
            matches!(kind, FileKind::Atr | FileKind::Keys) || has(FileKind::Keys),
            Status::INVALID_STATE,
        )?;
        let mut content = File::new(request);
        if kind == FileKind::Keys && request.write_right == 0x80 {
            (content.type_byte, content.write_right) = (content.type_byte | 0xC0, 0);
        }
        self.check_log(&content)?;
        require(space(&content) <= self.free_space(), Status::NO_SPACE)?;
        let (directory, file) = (self.kernel.directory, current.files.len());
        self.kernel.commit([Write::File {
            directory,
            file,
            content,
        }])?;
        self.kernel.file = (kind != FileKind::Keys).then_some(file);
        self.kernel.record = 1;
        Ok(Vec::new())
    }

    /// 6.1: beside money, file 0018 is a log of at least ten records. Other applications may have
    /// a file 0018 of their own, if it is not shaped like a log.
    fn check_log(&self, new: &File) -> Result<(), Status> {
        let mut all = self.kernel.current()?.files.iter().chain([new]);
        let Some(log) = all.find(|file| file.id == u16::from(files::LOG_FILE)) else {
            return Ok(());
        };
        let is_fit = if log.is(FileKind::Cyclic)
            && log.record_length() == usize::from(files::LOG_RECORD_LENGTH)
        {
            log.id != new.id || log.record_count() >= files::FEWEST_LOG_RECORDS.into()
        } else {
            !self.holds_money() && !ACCOUNT_FILES.into_iter().any(|kind| new.is(kind))
        };
        require(is_fit, Status::WRONG_DATA)
    }

    fn end_creation(&mut self, of_master_file: bool, id: u16) -> Outcome {
        self.kernel.master_file()?;
        let mut all = self.kernel.directories().iter().enumerate();
        let found =
            all.find(|(index, found)| found.header.id == id && (*index == 0) == of_master_file);
        let (directory, found) = found.ok_or(Status::FILE_NOT_FOUND)?;
        require(!found.header.ended, Status::INVALID_STATE)?;
        let header = Header {
            ended: true,
            ..found.header.clone()
        };
        self.kernel.commit([Write::Header { directory, header }])
    }

    pub(crate) fn get_card_data(&self, apdu: &Apdu<'_>) -> Outcome {
        parse::<()>(apdu)?;
        let data = match apdu.p2 {
            0 => vec![
                self.find_key(key_type::PIN, 0)
                    .map_err(|_| Status::FILE_NOT_FOUND)?
                    .key
                    .tries_left(),
            ],
            1 => self.mask.chip_serial.encode(),
            2 => (self.free_space() as u16).encode(),
            3 => vec![self.security.register(self.kernel.directory)],
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        require(
            apdu.le
                .is_none_or(|le| le == 0 || usize::from(le) == data.len()),
            Status::WRONG_LENGTH,
        )?;
        Ok(data)
    }
}
