//! Which of the pieces after a command is its reply, judged by what that command must return.

use crate::{
    piece::{Piece, Side},
    shape::{
        has_status, is_exact_data, is_exact_success, is_procedure, is_success, reply_length,
        without_procedure,
    },
    turns::Turn,
};
use fenpos_iso7816::{Atr, Status};

/// No program prints more than this between a command and the end of its reply.
const MOST_CANDIDATES: usize = 64;

/// How the program that wrote a log writes its replies.
#[derive(Clone, Copy)]
pub(crate) struct Habits {
    marks_replies: bool,
    drops_status: bool,
}

pub(crate) struct Reply {
    pub(crate) bytes: Vec<u8>,
    pub(crate) is_status_assumed: bool,
}

impl Habits {
    pub(crate) fn of(turns: &[Turn]) -> Self {
        let count = |has: &dyn Fn(&[u8], &Piece) -> bool| {
            let shows = |turn: &&Turn| turn.after.iter().any(|it| has(&turn.command.bytes, it));
            turns.iter().filter(shows).count()
        };
        let marked = count(&|_, piece| piece.side == Side::Reply && !piece.bytes.is_empty());
        let unmarked = count(&|_, piece| piece.side == Side::Unmarked && is_success(&piece.bytes));
        let bare = count(&|command, piece| is_exact_data(command, &piece.bytes));
        let whole = count(&|_, piece| is_success(&piece.bytes));
        Self {
            marks_replies: marked > 0 && marked >= unmarked,
            drops_status: bare > whole,
        }
    }
}

pub(crate) fn is_atr(bytes: &[u8]) -> bool {
    bytes.len() > 2 && Atr::parse(bytes).is_ok()
}

pub(crate) fn is_within(part: &[u8], whole: &[u8]) -> bool {
    !part.is_empty() && whole.windows(part.len()).any(|window| window == part)
}

fn is_status_word(bytes: &[u8]) -> bool {
    bytes.len() == 2 && has_status(bytes)
}

/// The best reading comes first: a whole success, then data of the right length, then whatever
/// ends in a status word, and last a reply that was cut.
pub(crate) fn find(turn: &Turn, habits: Habits) -> Option<Reply> {
    let command = turn.command.bytes.as_slice();
    let given = |bytes: Vec<u8>| Reply {
        bytes,
        is_status_assumed: false,
    };
    let assumed = |data: &[u8]| Reply {
        bytes: [data, &Status::OK.bytes()].concat(),
        is_status_assumed: true,
    };
    let candidates = candidates(turn, habits);
    let status_after = |at: usize| {
        let mut later = candidates.iter().skip(at + 1);
        later.find(|(_, bytes)| is_status_word(bytes)).copied()
    };

    let mut all = turn.after.iter().take(MOST_CANDIDATES);
    let whole = all.find_map(|piece| {
        let reply = without_procedure(command, &piece.bytes);
        is_exact_success(command, reply).then_some(reply)
    });
    if let Some(whole) = whole {
        return Some(given(whole.to_vec()));
    }
    // A wire's log breaks a line wherever the card paused.
    let parts = candidates.iter().flat_map(|(_, bytes)| *bytes);
    let joined: Vec<u8> = parts.copied().collect();
    if is_exact_success(command, &joined) || is_status_word(&joined) {
        return Some(given(joined));
    }

    for (at, (side, data)) in candidates.iter().enumerate() {
        // Where replies do have a status word, one that is two bytes short looks the same.
        let is_plain = *side == Side::Reply && !has_status(data);
        match status_after(at) {
            _ if !is_exact_data(command, data) => {}
            Some((_, status)) => return Some(given([*data, status].concat())),
            None if habits.drops_status || is_plain => return Some(assumed(data)),
            None => {}
        }
    }

    let mut others = candidates.iter().enumerate();
    others.find_map(|(at, (side, bytes))| {
        let has_any_length = reply_length(command).is_none();
        let lacks_status = habits.drops_status && has_any_length && bytes.len() > 2;
        match status_after(at) {
            _ if is_atr(bytes) => None,
            Some((Side::Status, status)) if !bytes.ends_with(status) && !is_status_word(bytes) => {
                Some(given([*bytes, status].concat()))
            }
            Some((_, status)) if !has_status(bytes) && *side == Side::Reply => {
                Some(given([*bytes, status].concat()))
            }
            _ if lacks_status && *side == Side::Reply && !is_success(bytes) => Some(assumed(bytes)),
            _ if has_status(bytes) => Some(given(bytes.to_vec())),
            _ if *side == Side::Reply => Some(given(bytes.to_vec())),
            _ => None,
        }
    })
}

/// The pieces that may be the reply or a part of it, without T=0's procedure bytes.
fn candidates(turn: &Turn, habits: Habits) -> Vec<(Side, &[u8])> {
    let command = turn.command.bytes.as_slice();
    let is_decoded_value = |piece: &Piece| {
        let is_commands_field = piece.bytes.len() > 2 && is_within(&piece.bytes, command);
        piece.side == Side::Unmarked && (habits.marks_replies || is_commands_field)
    };
    let mut pieces: Vec<(Side, &[u8])> = turn
        .after
        .iter()
        .filter(|piece| !piece.bytes.is_empty() && !is_decoded_value(piece))
        .skip_while(|piece| is_procedure(command, &piece.bytes))
        .take(MOST_CANDIDATES)
        .map(|piece| (piece.side, without_procedure(command, &piece.bytes)))
        .collect();
    pieces.dedup();
    pieces
}
