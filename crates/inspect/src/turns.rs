//! Dividing a log's pieces into turns: a command, and all that the log has before the next.

use crate::{
    piece::{Piece, Side},
    shape::{could_be_command, has_status, is_known_command, is_procedure, missing_data},
};
use fenpos_pboc::is_secret;

pub(crate) struct Turn {
    /// Empty if the log does not have it.
    pub(crate) command: Piece,
    /// The log has it twice in a row: it was printed twice, or sent twice.
    pub(crate) is_repeated: bool,
    pub(crate) after: Vec<Piece>,
}

impl Turn {
    fn new(command: Piece) -> Self {
        Self {
            command,
            is_repeated: false,
            after: Vec::new(),
        }
    }

    /// Under T=0 the header goes first, and the data when the card asks for it.
    fn awaits(&self, piece: &Piece) -> bool {
        let header = &self.command.bytes;
        let is_prompt = |piece: &Piece| is_procedure(header, &piece.bytes);
        let is_asked_for = !self.after.is_empty();
        let could_be_data = match piece.side {
            Side::Command => is_asked_for || is_secret(header) || !is_known_command(&piece.bytes),
            Side::Unmarked => is_asked_for && !is_prompt(piece),
            Side::Reply | Side::Status => false,
        };
        could_be_data
            && (1..=missing_data(header)).contains(&piece.bytes.len())
            && self.after.iter().all(is_prompt)
    }

    fn is_answered(&self) -> bool {
        let answers = |piece: &Piece| piece.bytes.is_empty() || has_status(&piece.bytes);
        self.command.bytes.is_empty() || self.after.last().is_some_and(answers)
    }
}

/// A log that the card's side wrote has its arrows the other way round.
fn turn_arrows(pieces: &mut [Piece]) {
    let commands_on = |side: Side| {
        let is_one = |piece: &&Piece| {
            piece.side == side && piece.bytes.len() > 4 && is_known_command(&piece.bytes)
        };
        pieces.iter().filter(is_one).count()
    };
    if commands_on(Side::Reply) > commands_on(Side::Command) {
        for piece in pieces {
            piece.side = match piece.side {
                Side::Command => Side::Reply,
                Side::Reply if !piece.bytes.is_empty() => Side::Command,
                other => other,
            };
        }
    }
}

/// A reader on a single wire, such as a Phoenix, hears all that it sends before the card's answer.
fn drop_echoes(pieces: &mut Vec<Piece>) {
    let is_echoed = |sent: &Piece, heard: &Piece| {
        (sent.side, heard.side) == (Side::Command, Side::Reply)
            && heard.bytes.starts_with(&sent.bytes)
    };
    let sent = pieces.iter().filter(|piece| piece.side == Side::Command);
    let pairs = pieces.iter().zip(pieces.iter().skip(1));
    if pairs.filter(|(sent, heard)| is_echoed(sent, heard)).count() * 2 <= sent.count() {
        return;
    }
    pieces.dedup_by(|heard, sent| {
        if !is_echoed(sent, heard) {
            return false;
        }
        heard.bytes.drain(..sent.bytes.len());
        sent.lines.extend(&heard.lines);
        heard.bytes.is_empty()
    });
}

pub(crate) fn divide(mut pieces: Vec<Piece>) -> Vec<Turn> {
    drop_echoes(&mut pieces);
    turn_arrows(&mut pieces);
    let mut turns = Vec::new();
    let mut turn = Turn::new(Piece::new(0, None, Side::Command, Vec::new()));
    let mut pieces = pieces.into_iter().peekable();
    while let Some(mut piece) = pieces.next() {
        let is_again = !piece.bytes.is_empty() && piece.bytes == turn.command.bytes;
        if is_again && turn.after.iter().all(|it| it.side == Side::Unmarked) && !turn.is_answered()
        {
            // A single-wire reader hears its own command, and that is no second sending.
            turn.is_repeated |= piece.side == Side::Command;
            turn.command.lines.append(&mut piece.lines);
        } else if turn.awaits(&piece) {
            turn.command.bytes.append(&mut piece.bytes);
            let prompts = turn.after.drain(..).flat_map(|prompt| prompt.lines);
            turn.command.lines.extend(prompts.chain(piece.lines));
        } else if piece.side == Side::Command {
            let gets_a_reply = piece.bytes.len() >= 4
                && turn.is_answered()
                && pieces
                    .peek()
                    .is_some_and(|next| next.side != Side::Command && has_status(&next.bytes));
            if piece.bytes.is_empty() || could_be_command(&piece.bytes) || gets_a_reply {
                turns.push(std::mem::replace(&mut turn, Turn::new(piece)));
            } else {
                // A decoded value, or a reply, behind the same arrow as the commands.
                piece.side = Side::Unmarked;
                turn.after.push(piece);
            }
        } else {
            turn.after.push(piece);
        }
    }
    turns.push(turn);
    turns
}
