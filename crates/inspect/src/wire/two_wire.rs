//! Naming the words and blocks of a two-wire line.

use super::frame::{Heard, LineProtocol, WireFrame, WireLog, bytes_of, fields_of};
use crate::{piece::Side, shape::is_known_command};
use fenpos_pump::two_wire::{
    Block, GradeTotals, NozzleStatus, command, pump_of, running_amount, status,
};
use serde_json::{Value, json};

/// Every byte of a block or of an amount is one of these, and no command or status is.
const DIGITS_AND_TAGS: u8 = 0xE0;
const NOZZLE_STATUS_LENGTH: usize = 19;

/// How many of these bytes, which are all from one side, make up the next frame.
fn frame_length(bytes: &[u8]) -> usize {
    let is_nozzle_status = |line: &[u8]| NozzleStatus::decode(line).is_some();
    if bytes
        .get(..NOZZLE_STATUS_LENGTH)
        .is_some_and(is_nozzle_status)
    {
        return NOZZLE_STATUS_LENGTH;
    }
    let mut length = 0;
    for byte in bytes.iter().take_while(|byte| **byte >= DIGITS_AND_TAGS) {
        length += 1;
        let is_amount = bytes.get(..length).and_then(running_amount).is_some();
        if *byte == Block::END || is_amount {
            break;
        }
    }
    length.max(1)
}

fn frames(heard: &[Heard]) -> Vec<&[Heard]> {
    let mut frames = Vec::new();
    for mut run in heard.chunk_by(|one, next| one.side == next.side) {
        let bytes = bytes_of(run);
        let mut rest = bytes.as_slice();
        while let Some(frame) = run.split_off(..frame_length(rest)) {
            rest = rest.get(frame.len()..).unwrap_or_default();
            frames.push(frame);
        }
    }
    frames
}

/// Any byte could be a word, so this takes a whole block, or else lines as short as words.
pub(super) fn is_likely(heard: &[Heard]) -> bool {
    let lines = heard.chunk_by(|one, next| (one.line, one.side) == (next.line, next.side));
    let lines: Vec<Vec<u8>> = lines.map(bytes_of).collect();
    let is_checked =
        |bytes: &[u8]| Block::decode(bytes).is_some() || NozzleStatus::decode(bytes).is_some();
    let is_short = |line: &Vec<u8>| line.len() == 1 || running_amount(line).is_some();
    let is_all_short = !lines.is_empty() && lines.iter().all(is_short);
    !lines.iter().any(|line| is_known_command(line))
        && (is_all_short
            || frames(heard)
                .into_iter()
                .any(|frame| is_checked(&bytes_of(frame))))
}

fn word_name(word: u8, is_sent: bool) -> &'static str {
    match (word & 0xF0, is_sent) {
        (command::STATUS, true) => "ask status",
        (command::AUTHORISE, true) => "authorise",
        (command::DATA_NEXT, true) => "data next",
        (command::STOP, true) => "stop",
        (command::TRANSACTION, true) => "ask transaction",
        (command::TOTALS, true) => "ask totals",
        (command::RUNNING_AMOUNT, true) => "ask running amount",
        (status::DATA_ERROR, false) => "data error",
        (status::IDLE, false) => "idle",
        (status::LIFTED, false) => "nozzle lifted",
        (status::AUTHORISED, false) => "authorised",
        (status::FILLING, false) => "filling",
        (status::FINISHED | status::ALSO_FINISHED, false) => "finished",
        (status::STOPPED, false) => "stopped",
        (status::SEND_DATA, false) => "send data",
        _ => WireFrame::SPOILT,
    }
}

fn of_block(block: Block) -> (&'static str, Value) {
    let of_grade = |totals: &GradeTotals| json!({ "grade": totals.grade, "volume": totals.volume, "amount": totals.amount, "prices": totals.prices });
    match block {
        Block::Price {
            level,
            grade,
            price,
        } => (
            "price",
            json!({ "level": level, "grade": grade, "price": price }),
        ),
        Block::AmountPreset(amount) => ("amount preset", json!({ "amount": amount })),
        Block::Function(code) => ("special function", json!({ "code": code })),
        Block::Transaction {
            pump,
            grade,
            level,
            price,
            figures,
        } => (
            "transaction",
            json!({
                "pump": pump, "grade": grade, "level": level, "price": price,
                "volume": figures.volume, "amount": figures.amount,
            }),
        ),
        Block::Totals(grades) => ("totals", grades.iter().map(of_grade).collect()),
    }
}

/// `before` is the frame before it, and `marked` is what the log says of who sent it.
fn name(line: usize, bytes: &[u8], before: &[u8], marked: Option<bool>) -> WireFrame {
    let (name, said, sent) = if let [word] = *bytes {
        // 6 is both a command and a status, and only a poll is answered with a status.
        let answers_poll = before == [command::STATUS | word & 0x0F];
        let is_command = word < status::IDLE || (word < status::LIFTED && !answers_poll);
        let is_sent = marked.unwrap_or(is_command);
        (
            word_name(word, is_sent),
            json!({ "pump": pump_of(word) }),
            Some(is_sent),
        )
    } else if let Some(block) = Block::decode(bytes) {
        let is_sent = block.goes_to_pump();
        let (name, said) = of_block(block);
        (name, said, Some(is_sent))
    } else if let Some(amount) = running_amount(bytes) {
        ("running amount", json!({ "amount": amount }), Some(false))
    } else if let Some(NozzleStatus { pump, nozzle }) = NozzleStatus::decode(bytes) {
        (
            "nozzle status",
            json!({ "pump": pump, "nozzle": nozzle }),
            Some(false),
        )
    } else {
        (WireFrame::SPOILT, Value::Null, marked)
    };
    let mut frame = WireFrame::new(LineProtocol::TwoWire, line, name, bytes);
    frame.sent = sent;
    match said {
        Value::Array(grades) => frame.parts = grades.into_iter().map(fields_of).collect(),
        _ if frame.is_spoilt() => {}
        said => frame.fields = fields_of(said),
    }
    frame
}

pub(super) fn read(heard: &[Heard]) -> WireLog {
    let statuses_on = |side: Side| {
        let is_status = |byte: u8| (status::LIFTED..DIGITS_AND_TAGS).contains(&byte);
        heard
            .iter()
            .filter(|heard| heard.side == side && is_status(heard.byte))
            .count()
    };
    // A sniffer's labels are its own, so the side that gives statuses is the pump.
    let is_turned = statuses_on(Side::Command) > statuses_on(Side::Reply);

    let (mut log, mut before, mut awaits_echo) = (WireLog::default(), Vec::new(), false);
    for frame in frames(heard) {
        let Some(first) = frame.first() else { continue };
        let marked =
            (first.side != Side::Unmarked).then_some((first.side == Side::Command) != is_turned);
        let bytes = bytes_of(frame);
        // The loop gives back every byte that is sent.
        if awaits_echo && marked == Some(false) && bytes == before {
            log.lines.extend(frame.iter().map(|heard| heard.line));
        } else {
            log.add(name(first.line, &bytes, &before, marked), frame);
        }
        (before, awaits_echo) = (bytes, marked == Some(true));
    }
    log
}
