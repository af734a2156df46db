//! SELECT, CREATE FILE, ERASE DF, and blocking.

use super::chip::Fm1208;
use crate::ledger::Ledger;
use fenpos_cos::{
    Blocked, Directory, Erasable, File, FileKind, Header, Life, Outcome, Write, parse, require,
};
use fenpos_iso7816::{Apdu, Status, tlv};
use fenpos_pboc::{
    Wire,
    card::{self, key_type},
    files,
    fmcos::{HEADER_SPACE, NewFile, PROTECTION, file_type},
};

const MOST_LEVELS: usize = 3;
const WALLET_SPACE: usize = 22;
/// In the byte that says what the FCI shows: a file's contents, and not the list of applications.
const SHOWS_FILE: u8 = 0x80;

/// `None` for the place of a directory that was erased with its parent.
fn parent_of(directory: &Directory<Ledger>) -> Option<usize> {
    Some(directory.header.erasable?.parent)
}

fn space(file: &File) -> usize {
    HEADER_SPACE
        + match FileKind::of(file.type_byte) {
            Some(FileKind::Fixed | FileKind::Cyclic) => {
                file.record_count() * (file.record_length() + 1)
            }
            Some(FileKind::Purse | FileKind::Deposit) => WALLET_SPACE,
            _ => file.size.into(),
        }
}

/// The file as the shared core keeps it, whose types are SmartCOS's.
fn stored_form(id: u16, request: &NewFile) -> Result<File, Status> {
    let [count, length] = request.size.to_be_bytes();
    let (has_records, has_bytes) = (count >= 2 && (1..=248).contains(&length), request.size > 0);
    let (kind, option) = match (request.kind & !PROTECTION, id) {
        (file_type::BINARY, _) if has_bytes => (0, request.option),
        (file_type::FIXED, _) if has_records => (1, request.option),
        (file_type::VARIABLE, _) if has_bytes => (2, request.option),
        (file_type::CYCLIC, _) if has_records => (3, request.option),
        (file_type::KEYS, _) => (5, request.first_right),
        (file_type::WALLET, 2) => (6, request.option),
        (file_type::WALLET, 1) => (7, request.option),
        _ => return Err(Status::WRONG_DATA),
    };
    let file = File::new(&card::NewFile {
        id,
        kind: request.kind & PROTECTION | kind,
        read_right: request.first_right,
        write_right: request.second_right,
        size: request.size,
    });
    Ok(File {
        option: Some(option),
        ..file
    })
}

impl Fm1208 {
    fn directories(&self) -> impl Iterator<Item = (usize, &Directory<Ledger>)> {
        let all = self.0.kernel.directories().iter().enumerate();
        all.filter(|(_, directory)| parent_of(directory).is_some())
    }

    fn children_of(&self, parent: usize) -> impl Iterator<Item = (usize, &Directory<Ledger>)> {
        self.directories()
            .filter(move |(index, child)| *index != 0 && parent_of(child) == Some(parent))
    }

    /// The directory, its parent, and so on up to the MF.
    fn lineage(&self, directory: usize) -> impl Iterator<Item = usize> {
        let up = |index: &usize| {
            parent_of(self.0.kernel.directories().get(*index)?).filter(|_| *index != 0)
        };
        std::iter::successors(Some(directory), up).take(MOST_LEVELS)
    }

    pub(super) fn key_file(&self) -> Result<&File, Status> {
        let mut files = self.0.kernel.current()?.files.iter();
        files
            .find(|file| file.is(FileKind::Keys))
            .ok_or(Status::FILE_NOT_FOUND)
    }

    pub(super) fn enter(&mut self, directory: usize) {
        self.0.kernel.enter(directory);
        // The key file comes before all else, so a directory without one is empty.
        let is_empty = self.key_file().is_err();
        let security = &mut self.0.security;
        security.enter_directory();
        security.is_free = is_empty;
        if directory == 0 {
            security.master_file = 0;
        }
    }

    fn fci(&self) -> Outcome {
        let header = &self.0.kernel.current()?.header;
        header.blocked.check()?;
        let proprietary = match self.key_file().ok().and_then(|file| file.option) {
            None => Vec::new(),
            Some(sfi @ ..SHOWS_FILE) => tlv::encode(0xA5, &tlv::encode(0x88, &[sfi])),
            Some(shown) => {
                let file = self.0.kernel.file_by_id((shown & 0x1F).into()).ok();
                let body = file
                    .map(|(_, file)| &file.body.0)
                    .filter(|body| (1..=0x50).contains(&body.len()));
                let data = body.map(|body| tlv::encode(0x9F0C, body));
                tlv::encode(
                    0xA5,
                    &[tlv::encode(0x9F08, &[2]), data.unwrap_or_default()].concat(),
                )
            }
        };
        let name = tlv::encode(0x84, &header.name.0);
        Ok(tlv::encode(0x6F, &[name, proprietary].concat()))
    }

    /// An id is looked for in the directory itself, then its children, and then its siblings.
    pub(super) fn select(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let here = self.0.kernel.directory;
        let found = match (apdu.p1, apdu.data) {
            (0, [] | [0x3F, 0x00]) => Some(0),
            (0, _) => {
                let id: u16 = parse(apdu)?;
                let current = self.0.kernel.current()?;
                if let (Ok((index, _)), false) =
                    (self.0.kernel.file_by_id(id), current.header.id == id)
                {
                    current.header.blocked.check()?;
                    (self.0.kernel.file, self.0.kernel.record) = (Some(index), 1);
                    return Ok(Vec::new());
                }
                let siblings = self.children_of(parent_of(current).unwrap_or(0));
                let mut near = [(here, current)]
                    .into_iter()
                    .chain(self.children_of(here))
                    .chain(siblings);
                near.find(|(_, found)| found.header.id == id)
                    .map(|(index, _)| index)
            }
            (4, name) => self
                .directories()
                .find(|(_, found)| found.header.name.0 == name)
                .map(|(index, _)| index),
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        self.enter(found.ok_or(Status::FILE_NOT_FOUND)?);
        self.fci()
    }

    /// Only the whole EEPROM limits it: the manual's own script overfills its directory.
    fn require_space(&self, wanted: usize) -> Result<(), Status> {
        let used = self.directories().map(|(_, found)| {
            HEADER_SPACE + found.header.name.0.len() + found.files.iter().map(space).sum::<usize>()
        });
        let size = usize::from(self.0.mask.dialect.kilobytes) * 1024;
        require(used.sum::<usize>() + wanted <= size, Status::NO_SPACE)
    }

    pub(super) fn create_file(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let (id, mut rest) = (u16::from_be_bytes([apdu.p1, apdu.p2]), apdu.data);
        let request = NewFile::take(&mut rest).ok_or(Status::WRONG_LENGTH)?;
        let (here, current) = (self.0.kernel.directory, self.0.kernel.current()?);
        self.0.check_right(current.header.create_right)?;
        let is_key_file = request.kind & !PROTECTION == file_type::KEYS;
        let exists = id.to_be_bytes() == files::MASTER_FILE
            || is_key_file && self.key_file().is_ok()
            || current.files.iter().any(|file| file.id == id)
            || self
                .children_of(here)
                .any(|(_, child)| child.header.id == id);
        require(!exists, Status::WRONG_PARAMETERS)?;
        if !is_key_file {
            self.key_file()?;
        }
        if request.kind == file_type::DIRECTORY {
            return self.create_directory(id, &request, rest);
        }
        require(rest.is_empty(), Status::WRONG_LENGTH)?;
        let content = stored_form(id, &request)?;
        self.require_space(space(&content))?;
        let (directory, file) = (here, current.files.len());
        self.0.kernel.commit([Write::File {
            directory,
            file,
            content,
        }])
    }

    fn create_directory(&mut self, id: u16, request: &NewFile, rest: &[u8]) -> Outcome {
        let parent = self.0.kernel.directory;
        let [_reserved, name @ ..] = rest else {
            return Err(Status::WRONG_LENGTH);
        };
        require((5..=16).contains(&name.len()), Status::WRONG_LENGTH)?;
        require(
            self.lineage(parent).count() < MOST_LEVELS,
            Status::WRONG_DATA,
        )?;
        require(
            self.directories()
                .all(|(_, other)| other.header.name.0 != name),
            Status::WRONG_PARAMETERS,
        )?;
        self.require_space(HEADER_SPACE + name.len())?;
        let header = Header {
            id,
            name: name.into(),
            create_right: request.first_right,
            erasable: Some(Erasable {
                parent,
                erase_right: request.second_right,
            }),
            ..Header::default()
        };
        let all = self.0.kernel.directories();
        let vacant = all.iter().position(|place| parent_of(place).is_none());
        let directory = vacant.unwrap_or(all.len());
        self.0.kernel.commit([Write::Header { directory, header }])
    }

    pub(super) fn erase_directory(&mut self, apdu: &Apdu<'_>) -> Outcome {
        parse::<()>(apdu)?;
        require((apdu.p1, apdu.p2) == (0, 0), Status::WRONG_PARAMETERS)?;
        let here = self.0.kernel.directory;
        let erasable = self.0.kernel.current()?.header.erasable;
        self.0
            .check_right(erasable.ok_or(Status::NOT_SUPPORTED)?.erase_right)?;
        let mut writes = vec![Write::Empty { directory: here }];
        for (directory, _) in self.directories() {
            if self.lineage(directory).skip(1).any(|above| above == here) {
                let header = Header::default();
                writes.extend([
                    Write::Empty { directory },
                    Write::Header { directory, header },
                ]);
            }
        }
        self.0.kernel.commit(writes)?;
        self.enter(here);
        Ok(Vec::new())
    }

    /// CARD BLOCK, APPLICATION UNBLOCK and APPLICATION BLOCK.
    pub(super) fn block_or_unblock(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.data.len() == 4, Status::WRONG_LENGTH)?;
        let is_for_good = self.0.kernel.current()?.header.blocked == Blocked::ForGood;
        require(!is_for_good, Status::BLOCKED_FOR_GOOD)?;
        let becomes = |blocked: Blocked| {
            self.0
                .kernel
                .header_write(|header| header.blocked = blocked)
        };
        let write = match (apdu.ins, apdu.p1, apdu.p2) {
            (0x16, 0, 0) => Write::Life(Life {
                blocked: true,
                ..Life::default()
            }),
            (0x18, 0, 0) => becomes(Blocked::No)?,
            (0x1E, 0, 0) => becomes(Blocked::Temporarily)?,
            (0x1E, 0, 1) => becomes(Blocked::ForGood)?,
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        self.verified(apdu, key_type::MAINTENANCE, 0)?;
        self.0.kernel.commit([write])
    }
}
