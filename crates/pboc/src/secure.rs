//! Secure messaging (SmartCOS 7.3 and 7.4): the framing on both sides of the wire.

use crate::{Cipher, Mac, Wire};
use zeroize::Zeroizing;

/// What a command's MAC covers: the header, an Lc that counts the MAC, and the data.
pub fn mac_input(header: [u8; 4], data: &[u8]) -> Vec<u8> {
    [&header[..], &[(data.len() + 4) as u8], data].concat()
}

/// Separates a command's data from the MAC that ends it.
pub fn split_mac(data: &[u8]) -> Option<(&[u8], Mac)> {
    let (data, mac) = data.split_last_chunk::<4>()?;
    Some((data, Mac::decode(mac)?))
}

/// `length ‖ data`, then `80 00…` only if that does not fill the last block.
pub fn frame(data: &[u8]) -> Zeroizing<Vec<u8>> {
    let mut framed = Zeroizing::new(Vec::with_capacity(data.len() + 9));
    framed.push(data.len() as u8);
    framed.extend_from_slice(data);
    if framed.len() % 8 != 0 {
        framed.push(0x80);
        let length = framed.len().next_multiple_of(8);
        framed.resize(length, 0);
    }
    framed
}

pub fn encipher(cipher: &Cipher, data: &[u8]) -> Vec<u8> {
    let mut framed = frame(data);
    cipher.encrypt(&mut framed);
    framed.to_vec()
}

/// `None` unless the data is whole blocks that hold a length and padding. The manual pads with
/// `80 00…` in one place and with zeros in another, so both pass.
pub fn decipher(cipher: &Cipher, data: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let mut framed = Zeroizing::new(data.to_vec());
    cipher.decrypt(&mut framed);
    let (length, rest) = framed
        .split_first()
        .filter(|_| data.len().is_multiple_of(8))?;
    let (plain, padding) = rest.split_at_checked(usize::from(*length))?;
    let zeros = padding.strip_prefix(&[0x80]).unwrap_or(padding);
    (padding.len() <= 8 && zeros.iter().all(|byte| *byte == 0))
        .then(|| Zeroizing::new(plain.to_vec()))
}
