//! Temporary keys and general DES (3.2, 3.3).

use crate::{
    keys,
    psam::{Psam, TemporaryKey},
};
use fenpos_cos::{Outcome, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{Block, Cipher, Wire, psam::key_type};

impl Psam {
    pub(crate) fn init_for_descrypt(&mut self, apdu: &Apdu<'_>) -> Outcome {
        self.ram.temporary = None;
        let (kind, factors) = (apdu.p1 & 0x1F, parse::<Vec<Block>>(apdu)?);
        require(kind > key_type::PURCHASE, Status::CONDITIONS_NOT_SATISFIED)?;
        let (_, stored) =
            self.key_where(|key| key.header.kind == apdu.p1 && key.header.version == apdu.p2)?;
        require(factors.len() == keys::levels_of(stored), Status::WRONG_DATA)?;
        let key = factors
            .iter()
            .rev()
            .fold(stored.value().key()?, |key, factor| {
                if key.expose().len() == 8 {
                    Cipher::des(&key).session_key(*factor)
                } else {
                    Cipher::des(&key).diversify(*factor)
                }
            });
        let cipher = Cipher::des(&if kind == key_type::PIN_RELOAD {
            key.folded()
        } else {
            key
        });
        self.ram.temporary = Some(TemporaryKey {
            kind,
            cipher,
            chain: None,
        });
        Ok(Vec::new())
    }

    /// The caller pads. P1 is 00 to encipher, and for a MAC 01 or 05 (only part), 02 (first),
    /// 04 (next) or 08 (last).
    pub(crate) fn des_crypt(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(
            matches!(apdu.p1, 0 | 1 | 2 | 4 | 5 | 8),
            Status::WRONG_PARAMETERS,
        )?;
        let (blocks @ [_, ..], []) = apdu.data.as_chunks::<8>() else {
            return Err(Status::WRONG_LENGTH);
        };
        let key = self.ram.temporary.as_mut().ok_or(Status::INVALID_STATE)?;
        let chain = key.chain.take();
        let forbidden: &[u8] = if apdu.p1 == 0 {
            &[key_type::MAC, key_type::PIN_RELOAD]
        } else {
            &[key_type::ENCRYPT]
        };
        require(
            !forbidden.contains(&key.kind),
            Status::CONDITIONS_NOT_SATISFIED,
        )?;
        let (state, blocks) = match (apdu.p1, blocks) {
            (0, _) => {
                let mut data = apdu.data.to_vec();
                key.cipher.encrypt(&mut data);
                return Ok(data);
            }
            (1 | 2 | 5, [iv, rest @ ..]) => (Block(*iv), rest),
            _ => (chain.ok_or(Status::INVALID_STATE)?, blocks),
        };
        if matches!(apdu.p1, 2 | 4) {
            key.chain = Some(key.cipher.chain(state, blocks));
            return Ok(Vec::new());
        }
        let (last, before) = blocks.split_last().ok_or(Status::WRONG_LENGTH)?;
        Ok(key
            .cipher
            .finish_mac(key.cipher.chain(state, before), last)
            .encode())
    }
}
