//! What is fixed when a chip is made: its size, and the ways in which real cards differ.

use fenpos_pboc::{Block, scheme::Numbering};
use serde::{Deserialize, Deserializer, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mask {
    pub chip_serial: Block,
    pub dialect: Dialect,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dialect {
    /// The EEPROM's size, from 2 to 16.
    #[serde(deserialize_with = "kilobytes")]
    pub kilobytes: u8,
    /// The counter under which GET TRANSACTION PROVE finds a transaction.
    pub proof_counter: Numbering,
    /// The counter that a log record holds.
    pub log_counter: Numbering,
    pub log_purse_purchases: bool,
    pub proof_given_once: bool,
    pub proof_lacks_mac2: bool,
    pub proof_wiped_by_initialize: bool,
    /// Answers 6985 when it has no proof, or has never been locked.
    pub nothing_is_6985: bool,
    pub serial_in_fci: bool,
    /// Holds no true keys: it accepts any MAC, and invents its own.
    pub forged: bool,
}

fn kilobytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u8, D::Error> {
    let size = Some(u8::deserialize(deserializer)?).filter(|size| (2..=16).contains(size));
    size.ok_or_else(|| serde::de::Error::custom("`kilobytes` is 2 to 16"))
}

impl Default for Dialect {
    fn default() -> Self {
        Self {
            kilobytes: 8,
            proof_counter: Numbering::After,
            log_counter: Numbering::After,
            log_purse_purchases: true,
            proof_given_once: false,
            proof_lacks_mac2: false,
            proof_wiped_by_initialize: false,
            nothing_is_6985: false,
            serial_in_fci: true,
            forged: false,
        }
    }
}
