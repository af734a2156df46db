//! Bearer tokens. They are 256 random bits, so a plain hash is all that storing one needs.

use sha2::{Digest, Sha256};

pub fn new_token() -> std::io::Result<String> {
    fenpos_pboc::random_bytes::<32>().map(hex::encode)
}

pub fn sha256_hex(text: &str) -> String {
    hex::encode(Sha256::digest(text.as_bytes()))
}
