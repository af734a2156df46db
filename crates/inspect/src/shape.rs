//! What a command must look like, and what it must return.

use fenpos_iso7816::Apdu;
use fenpos_pboc::{Declaration, card, files, is_secret, psam};

const NULL_PROCEDURE_BYTE: u8 = 0x60;

pub(crate) fn has_status(bytes: &[u8]) -> bool {
    matches!(bytes, [.., 0x61..=0x6F | 0x90..=0x9F, _])
}

pub(crate) fn is_success(bytes: &[u8]) -> bool {
    bytes.ends_with(&[0x90, 0])
}

/// By its class and instruction alone, because other makers give it other parameters.
pub(crate) fn declaration(command: &[u8]) -> Option<&'static Declaration> {
    let [cla, ins, ..] = command else {
        return None;
    };
    let card = card::Instruction::ALL.iter().map(|(_, declared)| *declared);
    let psam = psam::Instruction::ALL.iter().map(|(_, declared)| *declared);
    card.chain(psam).find(|known| {
        (known.classes.contains(cla) || known.classes.contains(&(cla & !4)))
            && known.instructions.contains(ins)
    })
}

pub(crate) fn is_known_command(bytes: &[u8]) -> bool {
    Apdu::parse(bytes).is_ok() && fenpos_pboc::describe(bytes, &[]).name != "UNKNOWN"
}

/// Whether it is one of our instructions, even if cut or mistyped, or is well formed for another.
pub(crate) fn could_be_command(bytes: &[u8]) -> bool {
    let is_usual = |apdu: Apdu<'_>| {
        (apdu.cla & 0x0B == 0 || apdu.cla == 0xFF) && apdu.ins != 0 && bytes.len() > 4
    };
    bytes.len() >= 4 && (declaration(bytes).is_some() || Apdu::parse(bytes).is_ok_and(is_usual))
}

/// Whether it holds a PIN or a key, even behind a few stray bytes such as a length.
pub(crate) fn may_be_secret(command: &[u8]) -> bool {
    let is_shifted = |stray: usize| {
        let rest = command.get(stray..).unwrap_or_default();
        matches!(rest, [0x00 | 0x04 | 0x80 | 0x84, _, _, _, _, _, ..]) && is_secret(rest)
    };
    is_secret(command) || (!is_known_command(command) && (1..=8).any(is_shifted))
}

/// How many bytes of data a T=0 header announces that have not followed it yet.
pub(crate) fn missing_data(command: &[u8]) -> usize {
    match command {
        // These only read, so their fifth byte is Le.
        [_, 0xB0 | 0xB2 | 0xC0 | 0x84 | 0x5C | 0xCA, ..] => 0,
        [_, _, _, _, length, data @ ..] => usize::from(*length).saturating_sub(data.len()),
        _ => 0,
    }
}

/// Whether a T=0 card is only asking for data or for time (ISO/IEC 7816-3, 10.3.3).
pub(crate) fn is_procedure(command: &[u8], bytes: &[u8]) -> bool {
    match (command, without_nulls(bytes)) {
        (_, []) => !bytes.is_empty(),
        ([_, ins, ..], [byte]) => byte == ins || *byte == !ins,
        _ => false,
    }
}

fn without_nulls(mut bytes: &[u8]) -> &[u8] {
    while let [NULL_PROCEDURE_BYTE, rest @ ..] = bytes {
        bytes = rest;
    }
    bytes
}

/// A reply without the procedure bytes that some T=0 logs leave before it.
pub(crate) fn without_procedure<'a>(command: &[u8], reply: &'a [u8]) -> &'a [u8] {
    let is_status = |bytes: &[u8]| bytes.len() == 2 && has_status(bytes);
    if is_exact_data(command, reply) || is_exact_success(command, reply) {
        return reply;
    }
    match without_nulls(reply) {
        status if is_status(status) => status,
        [first, rest @ ..] if command.get(1) == Some(first) => {
            let is_whole = has_status(rest) && is_exact_data(command, data_of(rest));
            if is_whole || is_exact_data(command, rest) || is_status(without_nulls(rest)) {
                without_procedure(command, rest)
            } else {
                reply
            }
        }
        _ => reply,
    }
}

/// The length of the data that a command returns when it succeeds, if that is fixed.
pub(crate) fn reply_length(command: &[u8]) -> Option<usize> {
    let apdu = Apdu::parse(command).ok()?;
    let declared = match (
        card::Instruction::identify(&apdu),
        psam::Instruction::identify(&apdu),
    ) {
        (Ok(card::Instruction::ReadRecord), _) if apdu.p2 >> 3 == files::LOG_FILE => {
            Some(files::LOG_RECORD_LENGTH)
        }
        (Ok(card::Instruction::GetChallenge), _) => None,
        (Ok(instruction), _) => instruction.declaration().le,
        (_, Ok(instruction)) => instruction.declaration().le,
        _ => None,
    };
    let length = [declared, apdu.le].into_iter().flatten().find(|le| *le > 0);
    length.map(usize::from)
}

/// Whether these bytes are all the data of a successful reply, and nothing more.
pub(crate) fn is_exact_data(command: &[u8], bytes: &[u8]) -> bool {
    match (reply_length(command), bytes) {
        (Some(length), _) => bytes.len() == length,
        // An FCI or a directory record tells its own length.
        (None, [0x6F | 0x70, 0x81, length, value @ ..])
        | (None, [0x6F | 0x70, length @ 1..=0x7F, value @ ..]) => {
            value.len() == usize::from(*length)
        }
        (None, _) => false,
    }
}

pub(crate) fn is_exact_success(command: &[u8], reply: &[u8]) -> bool {
    is_success(reply) && is_exact_data(command, data_of(reply))
}

fn data_of(reply: &[u8]) -> &[u8] {
    reply.split_last_chunk::<2>().map_or(&[], |(data, _)| data)
}
