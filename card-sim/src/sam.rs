//! The card as a security module: GENERATE KEY (6.3) and CRYPT (6.4).

use crate::Card;
use fenpos_cos::{Outcome, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{Block, Cipher, Wire, card::key_type, secure};

const MOST_ENCIPHERED: usize = 48;

impl Card {
    pub(crate) fn generate_key(&mut self, apdu: &Apdu<'_>) -> Outcome {
        self.generated_key = None;
        require(apdu.p1 <= 2, Status::WRONG_PARAMETERS)?;
        let kind = if apdu.p1 == 2 {
            key_type::EXTERNAL_AUTH
        } else {
            key_type::SAM
        };
        let master = self.usable_key(kind, apdu.p2)?.key;
        require(
            kind == key_type::SAM || master.tries_left() > 0,
            Status::KEY_BLOCKED,
        )?;
        self.generated_key = Some(match (apdu.p1, parse::<Vec<Block>>(apdu)?.as_slice()) {
            (0 | 2, [factor]) => master.cipher()?.diversify(*factor),
            (1, [factor, input]) => master.cipher()?.child(*factor).session_key(*input),
            _ => return Err(Status::WRONG_LENGTH),
        });
        Ok(Vec::new())
    }

    pub(crate) fn crypt(&self, apdu: &Apdu<'_>) -> Outcome {
        require(apdu.p1 <= 3, Status::WRONG_PARAMETERS)?;
        let key = match apdu.p2 {
            0 => self.generated_key.clone().ok_or(Status::KEY_NOT_FOUND)?,
            id => self.usable_key(key_type::CRYPT, id)?.key.value().key()?,
        };
        let (data, whole_blocks) = (apdu.data, apdu.data.len().is_multiple_of(8));
        require(
            !data.is_empty() && (apdu.p1 > 1 || data.len() <= MOST_ENCIPHERED),
            Status::WRONG_LENGTH,
        )?;
        let (cipher, mut output) = (Cipher::des(&key), data.to_vec());
        match (apdu.p1, data.split_first_chunk()) {
            // Whole blocks go as they are, which authentication needs. Anything else is framed (7.4).
            (0, _) if whole_blocks => cipher.encrypt(&mut output),
            (0, _) => output = secure::encipher(&cipher, data),
            (1, _) if whole_blocks => cipher.decrypt(&mut output),
            // The key's length chooses between DES and 3DES (7.3.1).
            (2, _) => output = cipher.mac(data).encode(),
            (3, Some((iv, rest))) if !rest.is_empty() => {
                output = cipher.mac_from(Block(*iv), rest).encode()
            }
            _ => return Err(Status::WRONG_LENGTH),
        }
        Ok(output)
    }
}
