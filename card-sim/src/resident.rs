//! Where the resident ID application follows its own specification, whose sections these are.

use crate::{Card, Ledger};
use fenpos_cos::{Directory, Outcome, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Algorithm, Random,
    card::{KeyHeader, key_type},
    files, formula, secure,
};

fn is_resident_id(directory: &Directory<Ledger>) -> bool {
    directory.header.name.0 == files::RESIDENT_APPLICATION
}

/// 2.6.5: what UPDATE BINARY answers if its class or its MAC does not suit the file.
pub(crate) fn check_write(apdu: &Apdu<'_>, is_protected: bool) -> Result<(), Status> {
    if is_protected {
        require(
            apdu.is_secured() && apdu.data.len() >= 4,
            Status::MAC_MISSING,
        )
    } else {
        require(!apdu.is_secured(), Status::WRONG_CLASS_FOR_FILE)
    }
}

impl Card {
    /// The application, if this card has it.
    pub(crate) fn resident_id(&self) -> Option<&Directory<Ledger>> {
        let mut directories = self.kernel.directories().iter();
        directories.find(|directory| is_resident_id(directory))
    }

    pub(crate) fn is_in_resident_id(&self) -> bool {
        self.kernel.current().is_ok_and(is_resident_id)
    }

    /// 2.7: enciphered and signed with single DES under a session key, from a zero IV.
    pub(crate) fn write_resident_key(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.is_secured(), Status::UNKNOWN_CLASS)?;
        require((apdu.p1, apdu.p2) == (0, 0), Status::WRONG_PARAMETERS)?;
        let (data, mac) = secure::split_mac(apdu.data).ok_or(Status::WRONG_LENGTH)?;
        require(matches!(data.len(), 16 | 24), Status::WRONG_LENGTH)?;
        let [a, b, c, d, ..] = self.kernel.challenge()?.0;
        let session = formula::session(
            &self.controlling_key(apdu)?,
            Random([a, b, c, d]).followed_by([0x80, 0, 0, 0]),
        );
        require(
            session.mac(&secure::mac_input(apdu.header(), data)) == mac,
            Status::SECURE_MESSAGING_WRONG,
        )?;
        let plain = secure::decipher(&session, data).ok_or(Status::WRONG_DATA)?;
        let [purpose, version, _index, _algorithm, value @ ..] = plain.as_slice() else {
            return Err(Status::WRONG_DATA);
        };
        // No command names a key by its index, so a new key takes the place of the one in force.
        let in_force = self.find_key(key_type::MAINTENANCE, 0);
        let (kind, id) = match purpose {
            1 => (key_type::EXTERNAL_AUTH, 0),
            2 => (
                key_type::MAINTENANCE,
                in_force.map_or(1, |found| found.key.header.id),
            ),
            _ => return Err(Status::WRONG_DATA),
        };
        let header = KeyHeader {
            id,
            version: *version,
            // 2.7.3 gives each key its ciphers, and all are DES.
            algorithm: Algorithm::Des.id(),
            kind,
            use_right: 0x0F,
            next_state: 0x0F,
            change_right: 0x0F,
            tries: 0x33,
        };
        self.store_key(header, value, None)
    }
}
