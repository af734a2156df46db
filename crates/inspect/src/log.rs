//! Finding the APDUs in a log, whichever program wrote it.

use crate::{
    air::unwrap_blocks,
    line::{unframed, without_colours},
    piece::{Piece, Side},
    reply::{self, Habits, is_atr, is_within},
    reset::Reset,
    scan::Scanner,
    shape::{has_status, is_procedure, without_procedure},
    turns::{Turn, divide},
    wire::{self, LineProtocol, WireFrame, WireLog},
};
use fenpos_pboc::is_secret;
use fenpos_reader::Peer;
use std::collections::BTreeSet;
use zeroize::Zeroizing;

/// Far longer than any line that holds an APDU.
const LONGEST_LINE: usize = 8192;

#[derive(Clone, Default)]
pub struct Logged {
    pub line: usize,
    pub peer: Option<Peer>,
    /// Empty if the log has a reply and not its command.
    pub command: Vec<u8>,
    /// With its status word. Empty if none came.
    pub reply: Vec<u8>,
    /// The log has only the reply's data, and 9000 was added.
    pub is_status_assumed: bool,
    /// The log has the command twice before this reply.
    pub is_repeated: bool,
}

#[derive(Default)]
pub struct Log {
    pub exchanges: Vec<Logged>,
    /// If it is the log of a pump's or a reader's serial line.
    pub frames: Vec<WireFrame>,
    pub resets: Vec<Reset>,
    /// Lines that are not empty, and hold no APDU and no frame.
    pub skipped: usize,
}

impl Log {
    pub fn parse(text: &str) -> Self {
        Self::parse_as(text, None)
    }

    /// With no `protocol`, the checksums tell whether it is a serial line's log.
    pub fn parse_as(text: &str, protocol: Option<LineProtocol>) -> Self {
        let numbered = text.lines().zip(1..);
        let all = numbered.filter(|(line, _)| !line.trim().is_empty());
        let lines: Vec<(Zeroizing<String>, usize)> = all
            .clone()
            .filter(|(line, _)| line.len() <= LONGEST_LINE)
            .map(|(line, number)| (Zeroizing::new(without_colours(line)), number))
            .collect();
        let wire = wire::read(&lines, protocol).unwrap_or_else(|| WireLog {
            pieces: pieces_in(&lines),
            ..WireLog::default()
        });

        let turns = divide(wire.pieces);
        let habits = Habits::of(&turns);
        let (mut exchanges, mut used) = (Vec::new(), BTreeSet::from_iter(wire.lines));
        for turn in &turns {
            exchanges.extend(exchanges_of(turn, habits, &mut used));
        }
        let others = lines.iter().filter(|(_, number)| !used.contains(number));
        Self {
            exchanges,
            frames: wire.frames,
            resets: others
                .filter_map(|(line, number)| Reset::in_line(line, *number))
                .collect(),
            skipped: all.filter(|(_, number)| !used.contains(number)).count(),
        }
    }
}

fn pieces_in(lines: &[(Zeroizing<String>, usize)]) -> Vec<Piece> {
    let mut scanner = Scanner::default();
    for (line, number) in lines {
        scanner.take_line(line, *number);
    }
    let mut pieces = unwrap_blocks(scanner.pieces);
    for piece in &mut pieces {
        piece.bytes = unframed(&piece.bytes).to_vec();
    }
    pieces
}

/// The command with its reply, and then any reply whose command the log lacks. `used` gains the
/// lines that hold them.
fn exchanges_of(turn: &Turn, habits: Habits, used: &mut BTreeSet<usize>) -> Vec<Logged> {
    let starting_at = |piece: &Piece| Logged {
        line: piece.lines.first().copied().unwrap_or_default(),
        peer: piece.peer,
        ..Logged::default()
    };
    let command = &turn.command.bytes;
    let mut exchanges = Vec::new();
    if !command.is_empty() {
        let (reply, is_status_assumed) = reply::find(turn, habits)
            .map(|reply| (reply.bytes, reply.is_status_assumed))
            .unwrap_or_default();
        used.extend(&turn.command.lines);
        exchanges.push(Logged {
            command: command.clone(),
            reply,
            is_status_assumed,
            is_repeated: turn.is_repeated,
            ..starting_at(&turn.command)
        });
    }
    for piece in &turn.after {
        let bytes = &piece.bytes;
        let reply = exchanges.last().map_or(&[][..], |last| &last.reply);
        let is_marked = piece.side != Side::Unmarked;
        let data = without_procedure(command, bytes);
        let is_part = is_within(data, reply) && (is_marked || data.len() + 2 == reply.len());
        let is_of_reply = is_part || is_within(reply, data);
        if is_of_reply || is_procedure(command, bytes) {
            used.extend(&piece.lines);
        } else if is_marked && has_status(bytes) && !is_atr(bytes) && !is_secret(command) {
            used.extend(&piece.lines);
            exchanges.push(Logged {
                reply: bytes.clone(),
                ..starting_at(piece)
            });
        }
    }
    exchanges
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::line::dump_line;

    const FCI: &str = "6F15840E315041592E5359532E4444463031A5038801019000";

    fn pairs(text: &str) -> (Vec<String>, usize) {
        let log = Log::parse(text);
        let pair = |found: &Logged| {
            format!(
                "{} {}",
                hex::encode_upper(&found.command),
                hex::encode_upper(&found.reply)
            )
        };
        (log.exchanges.iter().map(pair).collect(), log.skipped)
    }

    #[test]
    fn every_kind_of_log_gives_the_same_exchanges() {
        let expected = [
            format!("00A40000023F00 {FCI}"),
            "805C000204 000016C89000".into(),
        ];
        let logs = [
            (format!("card atr 3B00\ncard > 00A40000023F00  # SELECT\ncard < {FCI}  # 9000\ncard > 805C000204\ncard < 000016C89000"), 1),
            ("Using T=0 protocol\n00 A4 00 00 02 3F 00\n> 00 A4 00 00 02 3F 00\n< 6F 15 84 0E 31 50 41 59 2E 53 59 53 2E 44 44 46 \n\
              30 31 A5 03 88 01 01 90 00 : Normal processing.\n805C000204\n> 80 5C 00 02 04\n< 00 00 16 C8 90 00 : Normal processing.".into(), 1),
            ("Sending: 00 A4 00 00 02 3F 00\nReceived (SW1=0x90, SW2=0x00):\n6F 15 84 0E 31 50 41 59 2E 53 59 53 2E 44 44 46 o...1PAY.SYS.DDF\n\
              30 31 A5 03 88 01 01                            01.....\nSending: 80 5C 00 02 04\nReceived (SW1=0x90, SW2=0x00):\n00 00 16 C8 ....".into(), 0),
            (format!("\u{1B}[36m00000012\u{1B}[0m APDU: 00 A4 00 00 02 3F 00\n00000020 winscard.c:1595:SCardTransmit() Send Protocol: T=1\n\
              00001345 SW: {FCI}\n00000009 APDU: 80 5C 00 02 04\n00000400 SW: 00 00 16 C8 90 00"), 1),
            (format!("[2016-01-09 16:44:59.120] --> 00:a4:00:00:02:3f:00\n[2016-01-09 16:44:59.150] <-- {FCI}\nhello\n16:45:00 发送：805C000204\n16:45:00 接收：000016C8 SW=9000"), 1),
            (format!("Transmit: 00-A4-00-00-02-3F-00\nData: {}\nSW1=90 SW2=00\nsomething: 805C000204\nanswer: 00 00 16 C8 90 0", FCI.trim_end_matches("9000")), 0),
            (format!("time,cmd,reply\n10:15:00,00A40000023F00,{FCI}\n10:15:01,\"80 5C 00 02 04\",000016C89000"), 1),
            (format!("10:15:00 00A40000023F00\n10:15:01 {FCI}\n805C000204 -> 000016C8 9000"), 0),
            (format!("00 00 07 00A40000023F00 9E\n{FCI}\n00 40 05 805C000204 9F\n00 40 06 000016C89000 08"), 0),
        ];
        for (text, skipped) in logs {
            assert_eq!(pairs(&text), (expected.to_vec(), skipped), "{text}");
        }
    }

    #[test]
    fn a_column_of_ascii_is_never_taken_for_bytes() {
        assert_eq!(dump_line("41 42 AB"), Some(vec![0x41, 0x42]));
    }
}
