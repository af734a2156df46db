//! A run of bytes that was found in a log, before it is known what it is.

use fenpos_reader::Peer;

/// What the log calls the bytes, which is not always what they are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Command,
    Reply,
    Status,
    Unmarked,
}

#[derive(Clone)]
pub(crate) struct Piece {
    /// Every line that holds some of it.
    pub(crate) lines: Vec<usize>,
    pub(crate) peer: Option<Peer>,
    pub(crate) side: Side,
    /// Empty where the log says that no reply came, or a sniffer misheard a command.
    pub(crate) bytes: Vec<u8>,
    /// A sniffer heard it, so it is a frame and no APDU.
    pub(crate) is_on_air: bool,
}

impl Piece {
    pub(crate) fn new(line: usize, peer: Option<Peer>, side: Side, bytes: Vec<u8>) -> Self {
        Self {
            lines: vec![line],
            peer,
            side,
            bytes,
            is_on_air: false,
        }
    }
}
