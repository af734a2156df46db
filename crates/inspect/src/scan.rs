//! Finding the runs of bytes in a log, line by line.

use crate::{
    air::sniffed_row,
    line::{
        BYTES_ON_A_DUMP_LINE, Token, dump_line, marked_parts, opensc_status, table_row, tokens,
        unframed,
    },
    piece::{Piece, Side},
    shape::{has_status, is_exact_data, is_known_command, is_success},
};
use fenpos_input::parse_hex;
use fenpos_iso7816::Apdu;
use fenpos_reader::Peer;

const LONGEST_PIECE: usize = 4096;

#[derive(Default)]
pub(crate) struct Scanner {
    pub(crate) pieces: Vec<Piece>,
    open: Open,
    /// The last piece that the log called a command.
    command: Vec<u8>,
    /// A sniffer's last row, until it has come again.
    row: String,
    /// Whether the frame in hand has each of its rows twice.
    is_doubled: bool,
}

/// What the next line without a marker may continue.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Open {
    #[default]
    Nothing,
    Command,
    Reply,
    /// A dump with a column of ASCII, which goes before this many bytes of status word.
    Dump(usize),
    Frame,
}

impl Scanner {
    pub(crate) fn take_line(&mut self, line: &str, number: usize) {
        if let Some((side, bytes)) = sniffed_row(line) {
            let is_again = std::mem::take(&mut self.row) == line;
            if side.is_some() {
                self.is_doubled = is_again;
            }
            if !(is_again && self.is_doubled) {
                self.row = line.into();
                self.take_sniffed(side, bytes, number);
            }
        } else if let Some(status) = opensc_status(line) {
            self.add(Piece::new(number, None, Side::Reply, status), Open::Dump(2));
        } else if let (Open::Dump(_), Some(bytes)) = (self.open, dump_line(line)) {
            self.extend(bytes, number);
        } else if let Some((command, reply)) = table_row(line) {
            for (side, bytes) in [(Side::Command, command), (Side::Reply, reply)] {
                self.add(Piece::new(number, None, side, bytes), Open::Nothing);
            }
        } else {
            self.take_text(line, number);
        }
    }

    fn take_sniffed(&mut self, side: Option<Side>, bytes: Vec<u8>, number: usize) {
        match side {
            Some(side) => {
                let mut frame = Piece::new(number, None, side, bytes);
                frame.is_on_air = true;
                self.add(frame, Open::Frame);
            }
            None if self.open == Open::Frame => self.extend(bytes, number),
            None => {}
        }
    }

    fn take_text(&mut self, line: &str, number: usize) {
        let tokens = tokens(line);
        let peer = tokens.iter().find_map(|token| match token {
            Token::Peer(peer) => Some(*peer),
            _ => None,
        });
        let parts = marked_parts(&tokens);
        match tokens.as_slice() {
            [Token::Hex(bytes)] | [Token::Peer(_), Token::Hex(bytes)] if self.goes_on(bytes) => {
                self.extend(bytes.clone(), number);
            }
            // scriptor ends a long reply with what its status word means.
            [Token::Hex(bytes), Token::Word | Token::Failure, ..]
                if self.open == Open::Reply
                    && line
                        .split_once(" : ")
                        .is_some_and(|(left, _)| parse_hex(left).is_ok()) =>
            {
                self.extend(bytes.clone(), number);
                self.open = Open::Nothing;
            }
            all if !parts.is_empty() => {
                let may_go_on = matches!(all.last(), Some(Token::Hex(_))) && !line.contains('#');
                let announces_dump = line.trim_end().ends_with("bytes):");
                for (side, bytes) in parts {
                    let open = match side {
                        _ if announces_dump => Open::Dump(0),
                        Side::Command if bytes.is_empty() => continue,
                        Side::Command => Open::Command,
                        _ if may_go_on => Open::Reply,
                        _ => Open::Nothing,
                    };
                    self.add(Piece::new(number, peer, side, bytes), open);
                }
            }
            all if all.iter().any(|token| matches!(token, Token::Atr)) => self.open = Open::Nothing,
            [label @ .., Token::Hex(bytes)]
                if !label.iter().any(|token| matches!(token, Token::Failure)) =>
            {
                let is_bare = matches!(label, [] | [Token::Peer(_)]);
                self.take_unmarked(bytes.clone(), is_bare, number, peer);
            }
            _ if self.open == Open::Command => {}
            _ => self.open = Open::Nothing,
        }
    }

    /// With no label or one that we do not know, a command is known by itself.
    fn take_unmarked(&mut self, bytes: Vec<u8>, is_bare: bool, number: usize, peer: Option<Peer>) {
        let inner = unframed(&bytes);
        let last = self.pieces.last();
        let may_be_reply =
            last.is_some_and(|last| last.side == Side::Command && last.bytes != bytes);
        let is_command = if is_known_command(inner) {
            !(may_be_reply && is_success(inner))
        } else {
            let is_usual = |apdu: Apdu<'_>| apdu.cla & 0x0B == 0 && apdu.ins != 0;
            is_bare && !may_be_reply && Apdu::parse(inner).is_ok_and(is_usual)
        };
        let (side, open) = if is_command {
            (Side::Command, Open::Command)
        } else {
            (Side::Unmarked, Open::Nothing)
        };
        self.add(Piece::new(number, peer, side, bytes), open);
    }

    /// Whether a line of nothing but these bytes is the rest of the line before it.
    fn goes_on(&self, bytes: &[u8]) -> bool {
        let Some(last) = self.pieces.last() else {
            return false;
        };
        let so_far = &last.bytes;
        match self.open {
            Open::Reply => {
                let has_all_data = is_exact_data(&self.command, so_far);
                let may_be_cut = so_far.len() % BYTES_ON_A_DUMP_LINE == 0 || !has_status(so_far);
                may_be_cut && (bytes.len() <= 2 || !(has_all_data || is_known_command(bytes)))
            }
            Open::Command => so_far.len() > 5 && Apdu::parse(unframed(so_far)).is_err(),
            _ => false,
        }
    }

    fn add(&mut self, piece: Piece, open: Open) {
        if piece.side == Side::Command {
            self.command.clone_from(&piece.bytes);
        }
        self.pieces.push(piece);
        self.open = open;
    }

    fn extend(&mut self, bytes: Vec<u8>, number: usize) {
        let status = match self.open {
            Open::Dump(status) => status,
            _ => 0,
        };
        if let Some(last) = self.pieces.last_mut()
            && last.bytes.len() < LONGEST_PIECE
        {
            let end = last.bytes.len().saturating_sub(status);
            last.bytes.splice(end..end, bytes);
            last.lines.push(number);
        }
    }
}
