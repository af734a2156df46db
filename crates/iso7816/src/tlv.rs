//! BER-TLV, read as leniently as real cards need: padding is skipped, and what precedes a broken
//! element is still found.

/// Far deeper than any FCI.
const MAX_DEPTH: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element<'a> {
    pub tag: u32,
    pub constructed: bool,
    pub value: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("broken TLV: a tag or length runs past the end of the data")]
pub struct Broken;

/// The elements at one level. A broken one ends the sequence.
pub fn elements(mut bytes: &[u8]) -> impl Iterator<Item = Result<Element<'_>, Broken>> {
    std::iter::from_fn(move || {
        while let [0x00 | 0xFF, rest @ ..] = bytes {
            bytes = rest;
        }
        if bytes.is_empty() {
            return None;
        }
        let element = take(&mut bytes).ok_or(Broken);
        if element.is_err() {
            bytes = &[];
        }
        Some(element)
    })
}

fn take<'a>(bytes: &mut &'a [u8]) -> Option<Element<'a>> {
    let first = *bytes.split_off_first()?;
    let mut tag = u32::from(first);
    let mut more = first & 0x1F == 0x1F;
    while more {
        let byte = *bytes.split_off_first()?;
        tag = tag.checked_mul(256)? | u32::from(byte);
        more = byte & 0x80 != 0;
    }
    let length = match *bytes.split_off_first()? {
        short @ ..=0x7F => usize::from(short),
        long @ 0x81..=0x82 => {
            let digits = bytes.split_off(..usize::from(long & 3))?;
            digits
                .iter()
                .fold(0, |length, digit| length << 8 | usize::from(*digit))
        }
        _ => return None,
    };
    Some(Element {
        tag,
        constructed: first & 0x20 != 0,
        value: bytes.split_off(..length)?,
    })
}

/// The value of the first element with this tag, at any depth.
pub fn find(bytes: &[u8], tag: u32) -> Option<&[u8]> {
    find_within(bytes, tag, MAX_DEPTH)
}

fn find_within(bytes: &[u8], tag: u32, depth: usize) -> Option<&[u8]> {
    elements(bytes).flatten().find_map(|element| match element {
        Element { value, .. } if element.tag == tag => Some(value),
        Element {
            value,
            constructed: true,
            ..
        } => find_within(value, tag, depth.checked_sub(1)?),
        _ => None,
    })
}

/// One element with a tag of one or two bytes and a value of under 64 KB.
pub fn encode(tag: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(value.len() + 7);
    bytes.extend(tag.to_be_bytes().into_iter().skip_while(|byte| *byte == 0));
    match (value.len() as u16).to_be_bytes() {
        [0, low @ ..0x80] => bytes.push(low),
        [0, low] => bytes.extend([0x81, low]),
        [high, low] => bytes.extend([0x82, high, low]),
    }
    bytes.extend_from_slice(value);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_and_a_broken_tail_do_not_hide_a_tag() {
        let fci = hex::decode("6F0C008401AAA5049F0C01BB8805").unwrap();
        assert_eq!(find(&fci, 0x9F0C), Some(&[0xBB][..]));
        assert_eq!(find(&fci, 0x88), None);
        assert_eq!(elements(&[0x88, 5]).collect::<Vec<_>>(), [Err(Broken)]);
    }

    #[test]
    fn depth_is_bounded() {
        let nest = |levels| (0..levels).fold(encode(0x84, &[1]), |inner, _| encode(0x6F, &inner));
        assert!(find(&nest(8), 0x84).is_some());
        assert!(find(&nest(9), 0x84).is_none());
    }

    #[test]
    fn long_lengths_use_the_long_form() {
        assert_eq!(encode(0x9F0C, &[0; 200])[..4], [0x9F, 0x0C, 0x81, 200]);
        assert_eq!(encode(0x70, &[0; 300])[..4], [0x70, 0x82, 1, 44]);
    }
}
