//! Naming the frames between a host and a PN532, and taking out the APDUs that they carry.

use super::frame::{Heard, LineProtocol, WireFrame, WireLog, cut, fields_of};
use crate::{
    Fields,
    contents::hex,
    piece::{Piece, Side},
    shape::could_be_command,
};
use fenpos_reader::pn532::{
    DATA_EXCHANGE, Deframer, ERROR_BITS, FROM_CHIP, Frame, MORE_FOLLOWS, TO_CHIP, Target,
    command_name, takes_status,
};
use serde_json::json;

/// What goes to or from a card can be a key, and so can the data of a command that is not known.
fn is_plain(code: u8) -> bool {
    command_name(code).is_some() && !takes_status(code)
}

fn reply_fields(code: u8, data: &[u8]) -> Fields {
    fields_of(match (Target::in_reply(code, data), data) {
        (Some(card), _) => json!({
            "card": card.to_string(), "uid": hex(&card.uid), "atqa": hex(&card.atqa),
            "sak": hex(&[card.sak]), "ats": hex(&card.ats),
        }),
        (None, [status, ..]) if takes_status(code) => json!({ "status": hex(&[*status]) }),
        _ if is_plain(code) => json!({ "data": hex(data) }),
        _ => json!({}),
    })
}

/// Joins the parts of a long APDU, and leaves out a memory card's commands.
#[derive(Default)]
struct Carried {
    /// The part so far, if more follows.
    unfinished: Option<Piece>,
    is_apdu: bool,
}

impl Carried {
    /// `flags` is a command's target number, or a reply's status.
    fn take(&mut self, line: usize, side: Side, flags: u8, data: &[u8]) -> Option<Piece> {
        let has_failed = side == Side::Reply && flags & ERROR_BITS != 0;
        let is_others_turn = self
            .unfinished
            .as_ref()
            .is_some_and(|part| part.side != side);
        // It only asks for the next part.
        if is_others_turn && data.is_empty() && !has_failed {
            return None;
        }
        let begun = self.unfinished.take().filter(|part| part.side == side);
        let mut piece = begun.unwrap_or_else(|| Piece::new(line, None, side, Vec::new()));
        piece.bytes.extend(data);
        if has_failed {
            // The card may or may not have run the command, so this is no reply.
            piece.bytes.clear();
        } else if flags & MORE_FOLLOWS != 0 {
            self.unfinished = Some(piece);
            return None;
        }
        if side == Side::Command {
            self.is_apdu = could_be_command(&piece.bytes) && !is_mifare(&piece.bytes);
        }
        self.is_apdu.then_some(piece)
    }
}

/// An authentication or a write, which hold keys and can look like APDUs.
fn is_mifare(command: &[u8]) -> bool {
    matches!(
        (command.first(), command.len()),
        (Some(0x60 | 0x61), 12) | (Some(0xA0), 18)
    )
}

pub(super) fn read(heard: &[Heard]) -> WireLog {
    let (mut log, mut carried) = (WireLog::default(), Carried::default());
    for (frame, heard) in cut(heard, Deframer::push) {
        // What comes before a frame is the end of the last one, or the wake-up.
        let start = heard.iter().find(|heard| heard.byte == 0xFF);
        let Some(&Heard { line, side, .. }) = start else {
            continue;
        };
        let bytes = frame.as_ref().map(Frame::encode).unwrap_or_default();
        let mut named = WireFrame::new(LineProtocol::Pn532, line, WireFrame::SPOILT, &bytes);
        named.sent = (side != Side::Unmarked).then_some(side == Side::Command);
        match &frame {
            Ok(Frame::Ack) => named.name = "acknowledge",
            Ok(Frame::Nack) => (named.name, named.sent) = ("send it again", Some(true)),
            Ok(Frame::Data(data)) => {
                let (is_sent, code, rest) = match data.as_slice() {
                    [TO_CHIP, code, rest @ ..] => (true, Some(*code), rest),
                    [FROM_CHIP, code, rest @ ..] => (false, code.checked_sub(1), rest),
                    _ => (false, None, &[][..]),
                };
                named.sent = Some(is_sent);
                named.name = code.map_or("error", |code| command_name(code).unwrap_or("UNKNOWN"));
                named.hex.take_if(|_| !code.is_some_and(is_plain));
                named.fields = match code {
                    Some(code) if !is_sent => reply_fields(code, rest),
                    Some(code) if is_plain(code) => fields_of(json!({ "data": hex(rest) })),
                    _ => Fields::new(),
                };
                if let (Some(DATA_EXCHANGE), [flags, data @ ..]) = (code, rest) {
                    let side = if is_sent { Side::Command } else { Side::Reply };
                    log.pieces.extend(carried.take(line, side, *flags, data));
                }
            }
            Err(_) => named.hex = None,
        }
        log.add(named, &heard);
    }
    log
}
