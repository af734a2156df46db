//! Keys and PINs: wiped on drop, and never shown.

use fenpos_input::{InputError, narrow, parse_hex};
use serde::{Deserialize, Deserializer};
use std::{fmt, io, str::FromStr};
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, ZeroizeOnDrop, Zeroizing};

/// Bytes from the operating system's generator.
pub fn random_bytes<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}

/// A key of 8 or 16 bytes. Weak keys and equal halves are accepted, because test cards use them.
#[derive(Clone, Zeroize, ZeroizeOnDrop)]
pub struct Key {
    pub(crate) halves: [[u8; 8]; 2],
    pub(crate) is_double: bool,
}

impl Key {
    pub fn new(bytes: &[u8]) -> Option<Self> {
        match bytes.as_chunks() {
            ([only], []) => Some(Self::single(*only)),
            ([left, right], []) => Some(Self::double(*left, *right)),
            _ => None,
        }
    }

    pub fn single(bytes: [u8; 8]) -> Self {
        Self {
            halves: [bytes, bytes],
            is_double: false,
        }
    }

    pub fn double(left: [u8; 8], right: [u8; 8]) -> Self {
        Self {
            halves: [left, right],
            is_double: true,
        }
    }

    /// The transport code of a card, and the master key of a PSAM, as they leave the factory.
    pub fn factory() -> Self {
        Self::single([0xFF; 8])
    }

    pub fn generate() -> io::Result<Self> {
        Ok(Self::double(random_bytes()?, random_bytes()?))
    }

    /// The key itself, for loading it into a card or a key file.
    pub fn expose(&self) -> &[u8] {
        if self.is_double {
            self.halves.as_flattened()
        } else {
            &self.halves[0]
        }
    }

    /// The XOR of its halves, which is the key of every TAC.
    pub fn folded(&self) -> Self {
        if !self.is_double {
            return self.clone();
        }
        let [left, right] = self.halves.map(u64::from_ne_bytes);
        Self::single((left ^ right).to_ne_bytes())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(hidden)")
    }
}

impl FromStr for Key {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let bytes = Zeroizing::new(parse_hex(text).map_err(|error| error.at("the key is wrong"))?);
        Self::new(&bytes).ok_or_else(|| {
            InputError(format!(
                "a key has 16 or 32 hex digits; this has {}",
                2 * bytes.len()
            ))
        })
    }
}

/// A PIN of 4 to 12 digits.
#[derive(Clone, Zeroize, ZeroizeOnDrop)]
pub struct Pin(Vec<u8>);

impl Pin {
    /// The digits in BCD, padded with F to a whole byte, as VERIFY carries them.
    #[doc(hidden)]
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl PartialEq for Pin {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl fmt::Debug for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pin(hidden)")
    }
}

impl FromStr for Pin {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let text = Zeroizing::new(narrow(text));
        let digits = text.trim().as_bytes();
        if !(4..=12).contains(&digits.len()) || !digits.iter().all(u8::is_ascii_digit) {
            return Err(InputError::new("a PIN has 4 to 12 digits"));
        }
        let nibble = |digit: Option<&u8>| digit.map_or(0x0F, |digit| digit - b'0');
        Ok(Self(
            digits
                .chunks(2)
                .map(|pair| nibble(pair.first()) << 4 | nibble(pair.get(1)))
                .collect(),
        ))
    }
}

macro_rules! deserialize_secret {
    ($($name:ident),*) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                // The deserializer's own error would quote a value of the wrong type.
                let text = String::deserialize(deserializer)
                    .map_err(|_| serde::de::Error::custom("a key or PIN must be a string, in quotes"))?;
                Zeroizing::new(text).parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}
deserialize_secret!(Key, Pin);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_odd_pin_is_padded_with_f() {
        assert_eq!("12345".parse::<Pin>().unwrap().expose(), [0x12, 0x34, 0x5F]);
    }

    #[test]
    fn secrets_stay_out_of_debug_and_errors() {
        let shown = format!(
            "{:?} {:?}",
            "123456".parse::<Pin>(),
            "1234567812345678".parse::<Key>()
        );
        let errors = format!("{:?} {:?}", "1234x".parse::<Pin>(), "1234".parse::<Key>());
        assert!(!format!("{shown}{errors}").contains("1234"));
    }
}
