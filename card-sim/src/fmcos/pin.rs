//! Verifying, changing, reloading and unblocking a PIN, which may be any bytes.

use super::chip::Fm1208;
use crate::{
    pin::{matches, renewed},
    security::Found,
};
use fenpos_cos::{Outcome, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{Cipher, card::key_type, secure};

fn check_length(pin: &[u8]) -> Result<(), Status> {
    require((2..=8).contains(&pin.len()), Status::WRONG_LENGTH)
}

impl Fm1208 {
    /// Returns the state that it leads to.
    fn try_pin(&mut self, id: u8, given: &[u8]) -> Result<u8, Status> {
        check_length(given)?;
        let Found {
            directory,
            index,
            key,
        } = self.0.usable_key(key_type::PIN, id)?;
        let (is_right, next_state) = (matches(key, given), key.header.next_state);
        self.0.security.forget_pin();
        self.0
            .kernel
            .count_attempt(directory, index, is_right)
            .map(|()| next_state)
    }

    fn set_pin(&mut self, id: u8, new: &[u8]) -> Outcome {
        let write = renewed(self.0.find_key(key_type::PIN, id)?, new);
        self.0.kernel.commit([write])
    }

    pub(super) fn verify(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p1 == 0, Status::WRONG_PARAMETERS)?;
        let next_state = self.try_pin(apdu.p2, apdu.data)?;
        self.0.advance(key_type::PIN, next_state);
        Ok(Vec::new())
    }

    pub(super) fn change_pin(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let mut parts = apdu.data.splitn(2, |byte| *byte == 0xFF);
        let (old, new) = parts.next().zip(parts.next()).ok_or(Status::WRONG_DATA)?;
        check_length(new)?;
        self.try_pin(apdu.p2, old)?;
        self.set_pin(apdu.p2, new)
    }

    /// The MAC covers the new PIN alone, under the folded key.
    pub(super) fn reload_pin(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p1 == 0, Status::WRONG_PARAMETERS)?;
        let (new, mac) = secure::split_mac(apdu.data).ok_or(Status::WRONG_LENGTH)?;
        check_length(new)?;
        let Found { index, key, .. } = self.0.usable_key(key_type::PIN_RELOAD, 0)?;
        let is_right = Cipher::des(&key.value().key()?.folded()).mac(new) == mac;
        self.count_attempt(index, is_right, Status::MAC_INVALID)?;
        self.set_pin(apdu.p2, new)
    }

    /// P1 is the PIN's id. The manual's table has P2 as 00, and its example as 01.
    pub(super) fn unblock_pin(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p2 <= 1, Status::WRONG_PARAMETERS)?;
        let (key, data) = self.verified(apdu, key_type::PIN_UNBLOCK, 0)?;
        let given = secure::decipher(&key, data).ok_or(Status::WRONG_DATA)?;
        let is_right = matches(self.0.find_key(key_type::PIN, apdu.p1)?.key, &given);
        require(is_right, Status::SECURE_MESSAGING_WRONG)?;
        self.set_pin(apdu.p1, &given)
    }
}
