//! The security state (chapter 3), the search for keys, and authentication (6.8, 6.11).

use crate::Card;
use fenpos_cos::{Directory, Outcome, StoredKey, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Block, Cipher, Wire,
    card::key_type,
    fmcos::{self, Cos},
};

/// A key, with the indexes of its directory and of its record.
#[derive(Clone, Copy)]
pub(crate) struct Found<'a> {
    pub(crate) directory: usize,
    pub(crate) index: usize,
    pub(crate) key: &'a StoredKey,
}

/// Id 0 means the key that has it, or else the first of the type.
fn search<X>(directory: &Directory<X>, kind: u8, id: u8) -> Option<(usize, &StoredKey)> {
    let mut of_kind = directory
        .keys
        .iter()
        .enumerate()
        .filter(|(_, key)| key.header.kind == kind);
    of_kind
        .clone()
        .find(|(_, key)| key.header.id == id)
        .or_else(|| of_kind.find(|_| id == 0))
}

impl Card {
    /// A right XY is met when X ≤ state ≤ Y. It binds only once the directory's creation has ended.
    pub(crate) fn check_right_in(&self, directory: usize, right: u8) -> Result<(), Status> {
        let ended = self
            .kernel
            .directories()
            .get(directory)
            .is_some_and(|found| found.header.ended);
        let met = (right >> 4..=right & 0x0F).contains(&self.security.state(directory));
        require(met || !ended, Status::SECURITY_NOT_SATISFIED)
    }

    /// FMCOS reads XY the other way round, as Y ≤ state ≤ X, and 0Y as the MF's state being at least Y.
    pub(crate) fn check_right(&self, right: u8) -> Result<(), Status> {
        if self.cos == Cos::SmartCos {
            return self.check_right_in(self.kernel.directory, right);
        }
        let met = match (right >> 4, right & 0x0F) {
            (0, least) => self.security.state(0) >= least,
            (most, least) => (least..=most).contains(&self.security.state(self.kernel.directory)),
        };
        require(met || self.security.is_free, Status::SECURITY_NOT_SATISFIED)
    }

    /// By FMCOS's own number for its type.
    pub(crate) fn fmcos_key(&self, kind: u8, id: u8) -> Option<Found<'_>> {
        let mut keys = self.kernel.current().ok()?.keys.iter().enumerate();
        let (index, key) = keys
            .find(|(_, key)| (key.header.kind & !fmcos::PROTECTION, key.header.id) == (kind, id))?;
        Some(Found {
            directory: self.kernel.directory,
            index,
            key,
        })
    }

    pub(crate) fn find_key(&self, kind: u8, id: u8) -> Result<Found<'_>, Status> {
        if self.cos == Cos::Fmcos {
            // Its TAC key is 00, whatever the transaction's key is.
            let id = if kind == key_type::TAC { 0 } else { id };
            let found = fmcos::key_type_of(kind).and_then(|kind| self.fmcos_key(kind, id));
            return found.ok_or(Status::KEY_NOT_FOUND);
        }
        let local =
            search(self.kernel.current()?, kind, id).map(|found| (self.kernel.directory, found));
        let can_be_global = matches!(kind, key_type::PIN | key_type::EXTERNAL_AUTH);
        let global = || {
            search(
                self.kernel.master_file().ok().filter(|_| can_be_global)?,
                kind | key_type::GLOBAL,
                id,
            )
        };
        let (directory, (index, key)) = local
            .or_else(|| Some((0, global()?)))
            .ok_or(Status::KEY_NOT_FOUND)?;
        Ok(Found {
            directory,
            index,
            key,
        })
    }

    /// A key whose right of use is met.
    pub(crate) fn usable_key(&self, kind: u8, id: u8) -> Result<Found<'_>, Status> {
        let found = self.find_key(kind, id)?;
        self.check_right(found.key.header.use_right).map(|()| found)
    }

    pub(crate) fn maintenance_key(&self) -> Result<&Cipher, Status> {
        self.usable_key(key_type::MAINTENANCE, 0)?.key.cipher()
    }

    /// An application that has no PIN cannot ask for one.
    pub(crate) fn check_pin(&self) -> Result<(), Status> {
        let verified = self.security.pin_verified || self.security.global_pin_verified;
        require(
            verified || self.find_key(key_type::PIN, 0).is_err(),
            match self.cos {
                Cos::SmartCos => Status::SECURITY_NOT_SATISFIED,
                Cos::Fmcos => Status::CONDITIONS_NOT_SATISFIED,
            },
        )
    }

    /// Moves to the state that follows the right use of a PIN or an external authentication key.
    pub(crate) fn advance(&mut self, kind: u8, next_state: u8) {
        let (security, next_state) = (&mut self.security, next_state & 0x0F);
        security.pin_verified |= kind == key_type::PIN;
        security.global_pin_verified |= kind == key_type::PIN | key_type::GLOBAL;
        if kind & key_type::GLOBAL != 0 {
            security.global |= next_state;
        } else if self.kernel.directory == 0 {
            security.master_file = next_state;
        } else {
            security.application = next_state;
        }
    }

    pub(crate) fn external_authenticate(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let cryptogram: Block = parse(apdu)?;
        let Found {
            directory,
            index,
            key,
        } = self.usable_key(key_type::EXTERNAL_AUTH, apdu.p2)?;
        require(key.tries_left() > 0, Status::KEY_BLOCKED)?;
        let right = key.cipher()?.cryptogram(self.kernel.challenge()?) == cryptogram;
        let (kind, next_state) = (key.header.kind, key.header.next_state);
        self.kernel.count_attempt(directory, index, right)?;
        self.advance(kind, next_state);
        Ok(Vec::new())
    }

    pub(crate) fn internal_authenticate(&self, apdu: &Apdu<'_>) -> Outcome {
        let challenge: Block = parse(apdu)?;
        Ok(self
            .usable_key(key_type::INTERNAL_AUTH, apdu.p2)?
            .key
            .cipher()?
            .cryptogram(challenge)
            .encode())
    }
}
