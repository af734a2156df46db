//! What the readers of each serial protocol share: bytes as they were heard, and frames as they are shown.

use crate::{
    Fields,
    piece::{Piece, Side},
};
use fenpos_pboc::named_enum;
use serde::Serialize;
use serde_json::Value;

named_enum! {
    pub enum LineProtocol {
        Dart = "dart",
        TwoWire = "two_wire",
        Pn532 = "pn532",
    }
}

/// A frame, and what it says. A pump's figures are its own digits, since sites differ in their decimals.
#[derive(Debug, Serialize)]
pub struct WireFrame {
    pub line: usize,
    pub protocol: LineProtocol,
    /// By the terminal. Null if the log does not say, and the frame could go either way.
    pub sent: Option<bool>,
    /// Null if it may hold a key or a PIN.
    pub hex: Option<String>,
    /// `spoilt` if its checksum or its form is wrong.
    pub name: &'static str,
    pub fields: Fields,
    /// What a Dart block holds, in order.
    pub parts: Vec<Fields>,
}

impl WireFrame {
    pub(super) const SPOILT: &str = "spoilt";

    pub(super) fn new(
        protocol: LineProtocol,
        line: usize,
        name: &'static str,
        bytes: &[u8],
    ) -> Self {
        Self {
            line,
            protocol,
            sent: None,
            hex: Some(hex::encode_upper(bytes)),
            name,
            fields: Fields::new(),
            parts: Vec::new(),
        }
    }

    pub fn is_spoilt(&self) -> bool {
        self.name == Self::SPOILT
    }
}

/// A byte, and where the log has it.
#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub(super) line: usize,
    pub(super) side: Side,
    pub(super) byte: u8,
}

pub(super) fn bytes_of(heard: &[Heard]) -> Vec<u8> {
    heard.iter().map(|heard| heard.byte).collect()
}

pub(super) fn fields_of(object: Value) -> Fields {
    match object {
        Value::Object(fields) => fields,
        _ => Fields::new(),
    }
}

#[derive(Default)]
pub(crate) struct WireLog {
    pub(crate) frames: Vec<WireFrame>,
    /// The APDUs that a reader carried.
    pub(crate) pieces: Vec<Piece>,
    /// Every line that holds some of a frame.
    pub(crate) lines: Vec<usize>,
    /// How many bytes are in frames that are whole.
    pub(crate) whole_bytes: usize,
}

impl WireLog {
    pub(super) fn add(&mut self, frame: WireFrame, heard: &[Heard]) {
        self.lines.extend(heard.iter().map(|heard| heard.line));
        self.whole_bytes += if frame.is_spoilt() { 0 } else { heard.len() };
        self.frames.push(frame);
    }
}

/// Cuts each side's bytes into frames on its own, since a sniffer's two channels can interleave.
/// `push` returns something at the last byte of a frame.
pub(super) fn cut<Deframer: Default, Frame>(
    heard: &[Heard],
    push: impl Fn(&mut Deframer, u8) -> Option<Frame>,
) -> Vec<(Frame, Vec<Heard>)> {
    let mut sides: [(Deframer, Vec<Heard>); 3] = Default::default();
    let mut frames = Vec::new();
    for next in heard {
        let [sent, received, unmarked] = &mut sides;
        let (deframer, pending) = match next.side {
            Side::Command => sent,
            Side::Reply | Side::Status => received,
            Side::Unmarked => unmarked,
        };
        pending.push(*next);
        if let Some(frame) = push(deframer, next.byte) {
            frames.push((frame, std::mem::take(pending)));
        }
    }
    frames
}
