//! The ciphers, and the three things that PBOC does with them: diversify, derive a session key, MAC.

use crate::{Block, Key, Mac, named_enum};
use des::Des;
use des::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use sm4::Sm4;

named_enum! {
    pub enum Algorithm {
        /// DES with an 8-byte key, 3DES with a 16-byte one.
        Des = "3des",
        /// Experimental.
        Sm4 = "sm4",
    }
}

impl Algorithm {
    /// A card that reports 01 with a 16-byte key still uses 3DES, so the key's length decides.
    pub fn from_id(id: u8) -> Option<Self> {
        match id {
            0x00 | 0x01 => Some(Self::Des),
            0x04 => Some(Self::Sm4),
            _ => None,
        }
    }

    pub fn id(self) -> u8 {
        match self {
            Self::Des => 0x00,
            Self::Sm4 => 0x04,
        }
    }
}

/// A key with its schedule worked out. Wiped on drop.
#[derive(Clone)]
pub struct Cipher(Schedule);

#[derive(Clone)]
enum Schedule {
    Single(Des),
    /// Kept as two halves, because the retail MAC uses the left one alone.
    Triple(Des, Des),
    Sm4(Sm4),
}

impl Cipher {
    pub fn new(algorithm: Algorithm, key: &Key) -> Self {
        let [left, right] = &key.halves;
        Self(match algorithm {
            Algorithm::Des if key.is_double => {
                Schedule::Triple(Des::new(left.into()), Des::new(right.into()))
            }
            Algorithm::Des => Schedule::Single(Des::new(left.into())),
            Algorithm::Sm4 => Schedule::Sm4(Sm4::new(&join(*left, *right).into())),
        })
    }

    pub fn des(key: &Key) -> Self {
        Self::new(Algorithm::Des, key)
    }

    /// The cipher of a card's TACs: its TAC key folded for DES, whole for SM4.
    pub fn for_tac(algorithm: Algorithm, key: &Key) -> Self {
        match algorithm {
            Algorithm::Des => Self::des(&key.folded()),
            Algorithm::Sm4 => Self::new(algorithm, key),
        }
    }

    pub fn algorithm(&self) -> Algorithm {
        if matches!(self.0, Schedule::Sm4(_)) {
            Algorithm::Sm4
        } else {
            Algorithm::Des
        }
    }

    /// Enciphers every whole block in place (ECB).
    pub fn encrypt(&self, data: &mut [u8]) {
        match &self.0 {
            Schedule::Single(key) => {
                blocks::<8>(data).for_each(|block| key.encrypt_block(block.into()))
            }
            Schedule::Triple(left, right) => blocks::<8>(data).for_each(|block| {
                left.encrypt_block(block.into());
                right.decrypt_block(block.into());
                left.encrypt_block(block.into());
            }),
            Schedule::Sm4(key) => {
                blocks::<16>(data).for_each(|block| key.encrypt_block(block.into()))
            }
        }
    }

    pub fn decrypt(&self, data: &mut [u8]) {
        match &self.0 {
            Schedule::Single(key) => {
                blocks::<8>(data).for_each(|block| key.decrypt_block(block.into()))
            }
            Schedule::Triple(left, right) => blocks::<8>(data).for_each(|block| {
                left.decrypt_block(block.into());
                right.encrypt_block(block.into());
                left.decrypt_block(block.into());
            }),
            Schedule::Sm4(key) => {
                blocks::<16>(data).for_each(|block| key.decrypt_block(block.into()))
            }
        }
    }

    /// The cryptogram of internal and external authentication.
    pub fn cryptogram(&self, mut challenge: Block) -> Block {
        self.encrypt(&mut challenge.0);
        challenge
    }

    /// The child key: this key applied to `factor ‖ NOT factor`.
    pub fn diversify(&self, factor: Block) -> Key {
        let mut key = Key::double(factor.0, factor.0.map(|byte| !byte));
        self.encrypt(key.halves.as_flattened_mut());
        key
    }

    /// The next level down, ready for use.
    pub fn child(&self, factor: Block) -> Self {
        Self::new(self.algorithm(), &self.diversify(factor))
    }

    pub fn session_key(&self, input: Block) -> Key {
        match self.algorithm() {
            Algorithm::Des => Key::single(self.cryptogram(input).0),
            Algorithm::Sm4 => self.diversify(input),
        }
    }

    /// A transaction MAC: zero IV, and `80 00…` always appended.
    pub fn mac(&self, data: &[u8]) -> Mac {
        self.mac_from(Block::default(), data)
    }

    /// A secure-messaging MAC. With a 16-byte DES key it is the retail MAC.
    pub fn mac_from(&self, iv: Block, data: &[u8]) -> Mac {
        if self.algorithm() == Algorithm::Sm4 {
            let (whole, rest) = data.as_chunks::<16>();
            let last =
                whole
                    .iter()
                    .chain([&padded(rest)])
                    .fold(join(iv.0, [0; 8]), |state, block| {
                        let mut state = xor(state, block);
                        self.encrypt(&mut state);
                        state
                    });
            let [a, b, c, d, ..] = last;
            return Mac([a, b, c, d]);
        }
        let (whole, rest) = data.as_chunks::<8>();
        self.finish_mac(self.chain(iv, whole), &padded(rest))
    }

    /// DES CBC over blocks that are not a MAC's last.
    pub fn chain(&self, iv: Block, blocks: &[[u8; 8]]) -> Block {
        let (Schedule::Single(key) | Schedule::Triple(key, _)) = &self.0 else {
            return iv;
        };
        Block(blocks.iter().fold(iv.0, |state, block| {
            let mut state = xor(state, block);
            key.encrypt_block((&mut state).into());
            state
        }))
    }

    /// The last block of a DES MAC, which alone goes through the whole key.
    pub fn finish_mac(&self, state: Block, last: &[u8; 8]) -> Mac {
        let [a, b, c, d, ..] = self.cryptogram(Block(xor(state.0, last))).0;
        Mac([a, b, c, d])
    }
}

impl Key {
    /// The key at the end of a chain. `factors` are in the order of the PSAM's command, the card's
    /// own first, and are applied last first.
    pub fn diversified(&self, algorithm: Algorithm, factors: &[Block]) -> Self {
        factors.iter().rev().fold(self.clone(), |key, factor| {
            Cipher::new(algorithm, &key).diversify(*factor)
        })
    }
}

fn blocks<const N: usize>(data: &mut [u8]) -> impl Iterator<Item = &mut [u8; N]> {
    data.as_chunks_mut().0.iter_mut()
}

fn join(left: [u8; 8], right: [u8; 8]) -> [u8; 16] {
    (u128::from(u64::from_be_bytes(left)) << 64 | u128::from(u64::from_be_bytes(right)))
        .to_be_bytes()
}

fn xor<const N: usize>(mut state: [u8; N], block: &[u8; N]) -> [u8; N] {
    state
        .iter_mut()
        .zip(block)
        .for_each(|(byte, other)| *byte ^= other);
    state
}

fn padded<const N: usize>(rest: &[u8]) -> [u8; N] {
    let mut block = [0; N];
    block
        .iter_mut()
        .zip(rest.iter().chain(&[0x80]))
        .for_each(|(byte, given)| *byte = *given);
    block
}
