//! Where the keys for servicing a card come from: the issuer's vault, or a SAM.

use crate::{commands::select, error::IssuanceError};
use fenpos_keys::{Role, Vault};
use fenpos_pboc::{Algorithm, Block, Bytes, Cipher, Key, Mac, Serial, Wire, card};
use fenpos_reader::{CardError, Port};
use zeroize::Zeroizing;

pub(crate) const SAM_APPLICATION: &[u8] = b"fenpos.SAM";
/// A SAM holds each under the id that is its type on a card.
pub(crate) const SAM_ROLES: [Role; 5] = [
    Role::Maintenance,
    Role::PinUnblock,
    Role::PinReload,
    Role::ExternalAuth,
    Role::InternalAuth,
];

pub enum Keys<'a> {
    Vault {
        vault: &'a dyn Vault,
        version: u8,
    },
    /// No master key leaves the SAM. Of a card's own keys, only the one that reloads its PIN does.
    Sam(&'a mut Port),
}

/// CRYPT's P1.
const ENCIPHER: u8 = 0;
/// The data starts with the IV.
const MAC_FROM_IV: u8 = 3;

/// CRYPT under the card's own key, which the SAM makes and keeps to itself.
fn crypt(
    sam: &mut Port,
    role: Role,
    card: Serial,
    p1: u8,
    data: &[u8],
) -> Result<Vec<u8>, CardError> {
    select(sam, SAM_APPLICATION)?;
    sam.send(
        card::GENERATE_KEY.p2(role.key_type()),
        &Bytes(card.factor().encode()),
    )?;
    Ok(sam.send(card::CRYPT.p1(p1), &data.into())?.0)
}

fn unusable_reply() -> IssuanceError {
    IssuanceError::Other("the SAM's reply has the wrong length".into())
}

impl Keys<'_> {
    /// `data` is whole blocks.
    pub(crate) fn encipher(
        &mut self,
        role: Role,
        card: Serial,
        data: &[u8],
    ) -> Result<Vec<u8>, IssuanceError> {
        if let Self::Sam(sam) = self {
            return Ok(crypt(sam, role, card, ENCIPHER, data)?);
        }
        let mut data = data.to_vec();
        Cipher::des(&self.card_key(role, card)?).encrypt(&mut data);
        Ok(data)
    }

    pub(crate) fn cryptogram(
        &mut self,
        role: Role,
        card: Serial,
        challenge: Block,
    ) -> Result<Block, IssuanceError> {
        Block::decode(&self.encipher(role, card, &challenge.0)?).ok_or_else(unusable_reply)
    }

    pub(crate) fn mac(
        &mut self,
        role: Role,
        card: Serial,
        iv: Block,
        data: &[u8],
    ) -> Result<Mac, IssuanceError> {
        if let Self::Sam(sam) = self {
            let mac = crypt(sam, role, card, MAC_FROM_IV, &[&iv.0, data].concat())?;
            return Mac::decode(&mac).ok_or_else(unusable_reply);
        }
        Ok(Cipher::des(&self.card_key(role, card)?).mac_from(iv, data))
    }

    /// RELOAD PIN's MAC is single DES under the folded key. A SAM cannot fold one: under a 16-byte key,
    /// CRYPT's MAC is 3DES (SmartCOS 6.4, 7.3.1). So the MAC is made here.
    pub(crate) fn reload_mac(&mut self, card: Serial, pin: &[u8]) -> Result<Mac, IssuanceError> {
        Ok(Cipher::des(&self.card_key(Role::PinReload, card)?.folded()).mac(pin))
    }

    /// A SAM gives one only if it holds the master as a CRYPT key, by enciphering the card's factor.
    fn card_key(&mut self, role: Role, card: Serial) -> Result<Key, IssuanceError> {
        let factor = card.factor();
        let sam = match self {
            Self::Vault { vault, version } => {
                return Ok(vault.diversify(role, *version, Algorithm::Des, factor)?);
            }
            Self::Sam(sam) => sam,
        };
        select(sam, SAM_APPLICATION)?;
        let both_halves = Bytes([factor.0, factor.0.map(|byte| !byte)].concat());
        match sam.send(card::CRYPT.p1(ENCIPHER).p2(role.key_type()), &both_halves) {
            Ok(key) => {
                let key = Zeroizing::new(key.0);
                Key::new(&key)
                    .filter(|_| key.len() == both_halves.0.len())
                    .ok_or_else(unusable_reply)
            }
            Err(error @ CardError::Refused { .. }) => Err(IssuanceError::Other(format!(
                "this SAM has no CRYPT key for `{role}` ({error}), so nothing was sent to the card. \
                 Use --keys, or issue a new SAM from the profile `sam`"
            ))),
            Err(error) => Err(error.into()),
        }
    }
}
