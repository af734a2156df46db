//! APDUs out of the blocks of ISO/IEC 14443-4 (T=CL), as a sniffer such as a Proxmark lists them.

use crate::piece::{Piece, Side};
use fenpos_reader::contactless::{Block, Frame};

const RATS: u8 = 0xE0;
/// A control byte, a command's header and the CRC.
const SHORTEST_COMMAND_FRAME: usize = 7;

/// A row of `Start | End | Src | Data | CRC | Annotation`. A long frame goes on in rows that name
/// no source.
pub(crate) fn sniffed_row(line: &str) -> Option<(Option<Side>, Vec<u8>)> {
    let cells: Vec<&str> = line.split('|').map(str::trim).collect();
    let source = |cell: &str| match cell.to_lowercase().as_str() {
        "rdr" | "reader" | "pcd" => Some(Side::Command),
        "tag" | "picc" => Some(Side::Reply),
        _ => None,
    };
    let (side, data) = match cells.as_slice() {
        [_, "", "", data, ..] => (None, data),
        _ => cells.windows(2).find_map(|pair| match pair {
            [cell, data] => Some((Some(source(cell)?), data)),
            _ => None,
        })?,
    };
    // Marks stand beside a byte for its parity and its bits, and around the CRC.
    let words = data.split(|c: char| c.is_whitespace() || "![]'".contains(c));
    let bytes = words
        .filter(|word| !word.is_empty())
        .map(|word| hex::decode(word.split('(').next()?).ok());
    Some((side, bytes.collect::<Option<Vec<_>>>()?.concat()))
}

/// What one end of the link is in the middle of.
#[derive(Default)]
struct Sender {
    chain: Option<Piece>,
    /// Its last I-block, until the other end has sent one.
    last: Option<Block>,
}

/// Joins chained blocks, and drops all that only keeps the link going. Other pieces pass through.
pub(crate) fn unwrap_blocks(pieces: Vec<Piece>) -> Vec<Piece> {
    let (mut reader, mut card) = (Sender::default(), Sender::default());
    let (mut apdus, mut awaits_ats) = (Vec::new(), false);
    for mut piece in pieces {
        let is_readers = piece.side == Side::Command;
        // An ATS starts with its length, which can read as an I-block's control byte.
        if std::mem::take(&mut awaits_ats) && !is_readers {
            continue;
        }
        let (sender, other) = if is_readers {
            (&mut reader, &mut card)
        } else {
            (&mut card, &mut reader)
        };
        let Some(Frame { block, .. }) = Frame::decode(&piece.bytes) else {
            match piece.bytes[..] {
                _ if !piece.is_on_air => apdus.push(piece),
                [RATS, _, _, _] if is_readers => {
                    (reader, card, awaits_ats) = (Sender::default(), Sender::default(), true);
                }
                // The card may have heard it, and its answer is not the previous command's.
                _ if is_readers && piece.bytes.len() >= SHORTEST_COMMAND_FRAME => {
                    card = Sender::default();
                    piece.bytes.clear();
                    apdus.push(piece);
                }
                _ => {}
            }
            continue;
        };
        let Block::Information { chained, data, .. } = &block else {
            continue;
        };
        if sender.last.as_ref() == Some(&block) {
            continue;
        }
        *other = Sender::default();
        piece.bytes.clone_from(data);
        if let Some(mut chain) = sender.chain.take() {
            chain.bytes.append(&mut piece.bytes);
            chain.lines.append(&mut piece.lines);
            piece = chain;
        }
        if *chained {
            sender.chain = Some(piece);
        } else {
            apdus.push(piece);
        }
        sender.last = Some(block);
    }
    apdus
}
