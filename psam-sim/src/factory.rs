//! The PSAM as its maker ships it (chapter 4.1): all files, and only the factory's master key.

use crate::{Psam, Registers, keys};
use fenpos_cos::{Directory, Eeprom, File, Header, Image, Os};
use fenpos_iso7816::tlv;
use fenpos_pboc::{Bytes, Key, card::NewFile, files, psam};

fn file(sfi: u8, kind: u8, size: u16) -> File {
    File::new(&NewFile {
        id: sfi.into(),
        kind,
        read_right: 0x0F,
        write_right: 0x0F,
        size,
    })
}

fn directory(id: u16, name: &[u8], files: Vec<File>) -> Directory<Registers> {
    let header = Header {
        id,
        name: name.into(),
        directory_file: 1,
        ended: true,
        ..Header::default()
    };
    Directory {
        header,
        files,
        ..Directory::default()
    }
}

impl Psam {
    /// Its applications have the ids DF01, DF02… and the names `PBOC.PSAM.1`, `PBOC.PSAM.2`…
    pub fn blank(applications: u8) -> Self {
        let mut list = file(1, 0x02, 512);
        let mut directories = Vec::new();
        for number in 1..=applications {
            let name = format!("PBOC.PSAM.{number}");
            list.records.push(Bytes(tlv::encode(
                0x70,
                &tlv::encode(0x61, &tlv::encode(0x4F, name.as_bytes())),
            )));
            let files = vec![
                file(psam::APPLICATION_FILE, 0, 25),
                file(psam::SEQUENCE_FILE, 0, 4),
            ];
            directories.push(directory(
                0xDF00 | u16::from(number),
                name.as_bytes(),
                files,
            ));
        }
        let files = vec![
            list,
            file(psam::SERIAL_FILE, 0, 14),
            file(psam::TERMINAL_FILE, 0, 6),
        ];
        let mut master_file = directory(
            u16::from_be_bytes(files::MASTER_FILE),
            files::PAYMENT_DIRECTORY,
            files,
        );
        master_file.keys.push(keys::stored(
            psam::key_type::MASTER,
            0,
            0,
            Key::factory().expose(),
        ));
        directories.insert(0, master_file);
        Self::boot(
            (),
            Eeprom::with(Image {
                directories,
                ..Image::default()
            }),
        )
    }
}
