//! Verifying, changing, unblocking and reloading a PIN (6.12, 6.19 to 6.22).

use crate::{Card, Ledger, security::Found};
use fenpos_cos::{Blocked, Outcome, StoredKey, Write, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{Cipher, card::key_type, secure};

/// Whether it is BCD digits, with at most F after them.
pub(crate) fn is_digits(pin: &[u8]) -> bool {
    let nibbles = pin.iter().flat_map(|byte| [byte >> 4, byte & 0x0F]);
    pin.first().is_some_and(|first| *first < 0xA0)
        && nibbles
            .skip_while(|nibble| *nibble < 10)
            .all(|nibble| nibble == 15)
}

/// Some terminals pad a PIN with FF to eight bytes.
fn unpadded(mut pin: &[u8]) -> &[u8] {
    while let [rest @ .., 0xFF] = pin {
        pin = rest;
    }
    pin
}

pub(crate) fn matches(key: &StoredKey, given: &[u8]) -> bool {
    unpadded(key.value().bytes()) == unpadded(given)
}

fn check_new(pin: &[u8]) -> Result<(), Status> {
    require((2..=6).contains(&pin.len()), Status::WRONG_LENGTH)?;
    require(is_digits(pin), Status::WRONG_DATA)
}

/// The write that gives a PIN this value and all its tries.
pub(crate) fn renewed(
    Found {
        directory,
        index,
        key,
    }: Found<'_>,
    value: &[u8],
) -> Write<Ledger> {
    Write::Key {
        directory,
        index,
        key: Box::new(StoredKey::new(key.after_attempt(true).header, value)),
    }
}

impl Card {
    /// P2 00 means PIN 01.
    fn pin(&self, p2: u8) -> Result<Found<'_>, Status> {
        self.find_key(key_type::PIN, p2.max(1))
    }

    fn try_pin(&mut self, p2: u8, given: &[u8]) -> Result<(), Status> {
        let Found {
            directory,
            index,
            key,
        } = self.pin(p2)?;
        self.check_right(key.header.use_right)?;
        let right = matches(key, given);
        self.kernel
            .count_attempt(directory, index, right)
            .inspect_err(|_| self.security.forget_pin())
    }

    pub(crate) fn verify(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(matches!(apdu.data.len(), 2..=6 | 8), Status::WRONG_LENGTH)?;
        self.try_pin(apdu.p2, apdu.data)?;
        let header = &self.pin(apdu.p2)?.key.header;
        self.advance(header.kind, header.next_state);
        Ok(Vec::new())
    }

    pub(crate) fn change_pin(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(matches!(apdu.data.len(), 5..=13 | 17), Status::WRONG_LENGTH)?;
        let mut parts = apdu
            .data
            .split(|byte| *byte == 0xFF)
            .filter(|part| !part.is_empty());
        let (Some(old), Some(new), None) = (parts.next(), parts.next(), parts.next()) else {
            return Err(Status::WRONG_DATA);
        };
        check_new(new)?;
        self.try_pin(apdu.p2, old)?;
        self.kernel.commit([renewed(self.pin(apdu.p2)?, new)])
    }

    pub(crate) fn unblock_pin_by_key(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p2 == 1, Status::WRONG_PARAMETERS)?;
        require(apdu.data.len() == 12, Status::WRONG_LENGTH)?;
        let (pin, key) = (
            self.pin(0)?,
            self.usable_key(key_type::PIN_UNBLOCK, 0)?.key.cipher()?,
        );
        let given = match self.kernel.verified(apdu, key) {
            Ok(data) => Some(secure::decipher(key, data).ok_or(Status::WRONG_DATA)?),
            Err(Status::SECURE_MESSAGING_WRONG) => None,
            Err(other) => return Err(other),
        };
        if given.as_ref().is_some_and(|given| matches(pin.key, given)) {
            let ledger = Ledger {
                pin_unblock_failures: 0,
                ..self.ledger()?.clone()
            };
            return self.kernel.commit([
                renewed(pin, pin.key.value().bytes()),
                self.kernel.state_write(ledger),
            ]);
        }
        Err(
            match self.count_failure(|ledger| &mut ledger.pin_unblock_failures, Blocked::ForGood)? {
                0 => Status::BLOCKED_FOR_GOOD,
                left if given.is_some() => Status::wrong_with_tries(left),
                _ => Status::SECURE_MESSAGING_WRONG,
            },
        )
    }

    /// The MAC covers the new PIN alone, under the folded key, from a zero IV.
    pub(crate) fn reload_pin(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let (new, mac) = secure::split_mac(apdu.data).ok_or(Status::WRONG_LENGTH)?;
        check_new(new)?;
        let (pin, key) = (
            self.pin(apdu.p2)?,
            self.usable_key(key_type::PIN_RELOAD, 0)?
                .key
                .value()
                .key()?,
        );
        if Cipher::des(&key.folded()).mac(new) == mac {
            let ledger = Ledger {
                pin_reload_failures: 0,
                ..self.ledger()?.clone()
            };
            return self
                .kernel
                .commit([renewed(pin, new), self.kernel.state_write(ledger)]);
        }
        Err(
            match self.count_failure(|ledger| &mut ledger.pin_reload_failures, Blocked::ForGood)? {
                0 => Status::BLOCKED_FOR_GOOD,
                _ => Status::SECURE_MESSAGING_WRONG,
            },
        )
    }

    /// The data is the super PIN, whose length the card knows, and then the new PIN.
    pub(crate) fn unblock_pin_by_super_pin(&mut self, apdu: &Apdu<'_>) -> Outcome {
        self.pin(apdu.p2)?;
        let Found {
            directory,
            index,
            key,
        } = self.usable_key(key_type::SUPER_PIN, 0)?;
        let (given, new) = apdu
            .data
            .split_at_checked(key.value().bytes().len())
            .ok_or(Status::WRONG_LENGTH)?;
        check_new(new)?;
        let right = matches(key, given);
        self.kernel.count_attempt(directory, index, right)?;
        self.kernel.commit([renewed(self.pin(apdu.p2)?, new)])
    }
}
