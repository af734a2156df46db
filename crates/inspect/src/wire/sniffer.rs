//! The bytes in a serial sniffer's log, and which side it says that each came from.

use super::frame::Heard;
use crate::{
    line::{Token, marked_parts, tokens},
    piece::Side,
};
use fenpos_input::parse_hex;
use zeroize::Zeroizing;

/// A line of `hexdump -C` or `xxd`, which is an offset, bytes, and then the same as text.
fn dumped(text: &str) -> Option<Vec<u8>> {
    let (offset, rest) = text.split_at_checked(8)?;
    let bytes = match rest.strip_prefix(": ") {
        Some(rest) => rest.split("  ").next()?,
        None => rest.strip_prefix("  ")?.split_once('|')?.0,
    };
    let is_offset = offset.starts_with("00") && u32::from_str_radix(offset, 16).is_ok();
    parse_hex(bytes).ok().filter(|_| is_offset)
}

/// `PC->PUMP` and `PUMP->PC` have the same arrow. It is enough to tell them apart, since the frames
/// show which is the terminal.
fn side_by_names(text: &str) -> Option<Side> {
    let (before, after) = text.split_once("->").or(text.split_once('→'))?;
    let is_other = |letter: char| !letter.is_alphabetic();
    let names = [
        before.trim_end().rsplit(is_other).next()?,
        after.trim_start().split(is_other).next()?,
    ];
    let [from, to] = names;
    let are_names = names
        .iter()
        .all(|name| name.len() > 1 && parse_hex(name).is_err());
    are_names.then_some(if from < to {
        Side::Command
    } else {
        Side::Reply
    })
}

/// Each side's bytes after its marker, or with no marker the line's longest run of hex.
fn parts_of(text: &str) -> Vec<(Side, Vec<u8>)> {
    let tokens = tokens(text);
    let mut parts = marked_parts(&tokens);
    if let (Some(named), [(side, _)]) = (side_by_names(text), parts.as_mut_slice()) {
        *side = named;
    }
    if parts.iter().all(|(_, bytes)| bytes.is_empty()) {
        let runs = tokens.into_iter().filter_map(|token| match token {
            Token::Hex(bytes) => Some((Side::Unmarked, bytes)),
            _ => None,
        });
        if let Some(longest) = runs.max_by_key(|(_, bytes)| bytes.len()) {
            parts = vec![longest];
        }
    }
    parts
}

pub(super) fn hear(lines: &[(Zeroizing<String>, usize)]) -> Vec<Heard> {
    let is_dump = lines
        .first()
        .is_some_and(|(text, _)| dumped(text).is_some());
    // socat and others put a marker on a line of its own, above its bytes.
    let (mut heard, mut heading) = (Vec::new(), Side::Unmarked);
    for (text, line) in lines {
        let parts = if is_dump {
            Vec::from_iter(dumped(text).map(|bytes| (Side::Unmarked, bytes)))
        } else {
            parts_of(text)
        };
        for (side, bytes) in parts {
            if side != Side::Unmarked {
                heading = side;
            }
            let (line, side) = (*line, heading);
            heard.extend(bytes.into_iter().map(|byte| Heard { line, side, byte }));
        }
    }
    heard
}
