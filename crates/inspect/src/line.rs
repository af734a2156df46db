//! What one line of a log holds: its markers, its hex, and its noise.

use crate::{
    piece::Side,
    shape::{has_status, is_known_command},
};
use fenpos_input::{narrow, parse_hex};
use fenpos_reader::Peer;

pub(crate) const BYTES_ON_A_DUMP_LINE: usize = 16;

const COMMAND_WORDS: &[&str] = &[
    "apdu", "c", "capdu", "c-apdu", "cmd", "command", "send", "sending", "sent", "tx", "transmit",
    "out", "outgoing", "req", "request",
];
const REPLY_WORDS: &[&str] = &[
    "r", "rapdu", "r-apdu", "resp", "response", "rsp", "reply", "recv", "receive", "received",
    "rx", "in", "incoming", "ret",
];
/// What a longer label may hold, such as `sendApdu` or `消费返回数据`.
const COMMAND_STEMS: &[&str] = &["send", "发送", "命令", "指令", "请求"];
const REPLY_STEMS: &[&str] = &[
    "recv", "resp", "rsp", "接收", "返回", "响应", "应答", "收到",
];
/// What follows one of these is the rest of a message, and no reply.
const FAILURE_STEMS: &[&str] = &[
    "timeout",
    "timed",
    "error",
    "fail",
    "exception",
    "removed",
    "lost",
    "超时",
    "失败",
    "异常",
    "错误",
];
/// The number after one of these, or before one of the units, is no byte.
const COUNT_WORDS: &[&str] = &["len", "length", "size", "from", "to", "长度"];
const UNITS: &[&str] = &["ms", "us", "byte", "bytes", "毫秒", "字节"];

pub(crate) enum Token {
    Marker(Side),
    /// An arrow to the right, which may also stand between a command and its reply.
    Arrow,
    Hex(Vec<u8>),
    Peer(Peer),
    Atr,
    Failure,
    Word,
}

/// The contents of a frame NAD PCB LEN … BCC, or else the bytes as they are.
pub(crate) fn unframed(bytes: &[u8]) -> &[u8] {
    match bytes {
        [_, 0x00 | 0x40, length @ 2..=255, inner @ .., _]
            if inner.len() == usize::from(*length)
                && bytes.iter().fold(0, |check, byte| check ^ byte) == 0 =>
        {
            inner
        }
        _ => bytes,
    }
}

/// Each marker of a line, with the longest run of hex between it and the next.
pub(crate) fn marked_parts(tokens: &[Token]) -> Vec<(Side, Vec<u8>)> {
    let mut parts: Vec<(Side, Vec<u8>)> = Vec::new();
    let (mut previous, mut is_in_message): (Option<&Token>, bool) = (None, false);
    for token in tokens {
        is_in_message = match token {
            Token::Failure => true,
            Token::Marker(_) | Token::Arrow => false,
            _ => is_in_message,
        };
        let last = parts.last_mut();
        match (token, last, previous) {
            (Token::Atr, ..) => break,
            (Token::Hex(_), ..) if is_in_message => {}
            (Token::Hex(bytes), Some((_, longest)), _) if bytes.len() > longest.len() => {
                longest.clone_from(bytes)
            }
            (Token::Arrow, None, Some(Token::Hex(command)))
                if is_known_command(unframed(command)) =>
            {
                parts.extend([(Side::Command, command.clone()), (Side::Reply, Vec::new())]);
            }
            (Token::Arrow, Some((Side::Command, command)), _) if command.len() >= 4 => {
                parts.push((Side::Reply, Vec::new()));
            }
            // In `Response APDU:` and `Recv ->`, the first word decides.
            (Token::Arrow | Token::Marker(Side::Command), Some((_, bytes)), _)
                if bytes.is_empty() => {}
            (Token::Arrow, ..) => parts.push((Side::Command, Vec::new())),
            (Token::Marker(marker), ..) => parts.push((*marker, Vec::new())),
            _ => {}
        }
        previous = Some(token);
    }
    parts
}

pub(crate) fn tokens(line: &str) -> Vec<Token> {
    let mut text = without_remarks(&narrow(without_ascii_column(line)).to_lowercase());
    for (arrows, plain) in [
        (["→", "->", "=>", ">"], " > "),
        (["←", "<-", "<=", "<"], " < "),
    ] {
        text = arrows
            .iter()
            .fold(text, |text, arrow| text.replace(arrow, plain));
    }
    let mut tokens: Vec<Token> = Vec::new();
    let words: Vec<&str> = text
        .split(|c: char| c.is_whitespace() || "[]{},;\"=|◇◆□".contains(c))
        .filter(|word| !word.is_empty())
        .collect();
    let words = without_counts(&words);
    let is_filler =
        |word: &&str| word.trim_matches('-').is_empty() || word.trim_end_matches(':') == "sw2";
    let mut words = words.into_iter().filter(|word| !is_filler(word)).peekable();
    while let Some(word) = words.next() {
        // pyscard's examples print a status word as `90 0`.
        if let (Some(Token::Hex(bytes)), Ok(low @ 0..16), 1, None) = (
            tokens.last_mut(),
            u8::from_str_radix(word, 16),
            word.len(),
            words.peek(),
        ) && has_status(&[bytes.last().copied().unwrap_or(0), low])
        {
            bytes.push(low);
            continue;
        }
        let is_leading_time = tokens.is_empty() && words.peek().is_some() && is_packed_time(word);
        if is_leading_time {
            continue;
        }
        if is_timestamp(word)
            && (words.peek().is_some() || !tokens.is_empty())
            && !matches!(tokens.last(), Some(Token::Arrow | Token::Marker(_)))
        {
            continue;
        }
        let labelled = word
            .find(':')
            .and_then(|colon| word.split_at_checked(colon + 1))
            .filter(|(label, rest)| !rest.is_empty() && parse_hex(label).is_err());
        for word in labelled
            .map_or([word, ""], |(label, rest)| [label, rest])
            .into_iter()
            .filter(|word| !word.is_empty())
        {
            match (token(word), tokens.last_mut()) {
                (Token::Hex(more), Some(Token::Hex(bytes))) => bytes.extend(more),
                // Chinese has no space in "the reply timed out".
                (marker @ Token::Marker(_), _) if is_failure(word) => {
                    tokens.extend([marker, Token::Failure])
                }
                (token, _) => tokens.push(token),
            }
        }
    }
    tokens
}

/// Drops the numbers in `len=12` and `12 ms`.
fn without_counts<'a>(words: &[&'a str]) -> Vec<&'a str> {
    let is_among = |names: &[&str], place: Option<usize>| {
        let word = place.and_then(|place| words.get(place));
        word.is_some_and(|word| names.contains(&word.trim_end_matches(':')))
    };
    let is_count = |place: usize, word: &str| {
        word.len() <= 8
            && word.trim_end_matches(':').parse::<u32>().is_ok()
            && (is_among(COUNT_WORDS, place.checked_sub(1)) || is_among(UNITS, Some(place + 1)))
    };
    let kept = words
        .iter()
        .enumerate()
        .filter(|(place, word)| !is_count(*place, word));
    kept.map(|(_, word)| *word).collect()
}

/// Such as 20261223101500, perhaps with milliseconds.
fn is_packed_time(word: &str) -> bool {
    let seconds = word.split('.').next().unwrap_or_default();
    matches!(seconds.len(), 14 | 17) && seconds.starts_with("20") && seconds.parse::<u64>().is_ok()
}

fn token(word: &str) -> Token {
    // In Latin letters, only a label is searched: a class's or a thread's name may hold anything.
    let is_label = word.ends_with(':') || !word.is_ascii();
    let holds = |stems: &[&str]| is_label && stems.iter().any(|stem| word.contains(stem));
    match word.trim_end_matches(':') {
        ">" => Token::Arrow,
        "<" => Token::Marker(Side::Reply),
        "sw" | "sw1" | "sw1sw2" | "sw12" | "status" => Token::Marker(Side::Status),
        "atr" | "ats" | "reset" | "ok" => Token::Atr,
        "card" => Token::Peer(Peer::Card),
        "psam" | "sam" => Token::Peer(Peer::Psam),
        name if COMMAND_WORDS.contains(&name) => Token::Marker(Side::Command),
        name if REPLY_WORDS.contains(&name) => Token::Marker(Side::Reply),
        "状态" | "状态字" | "状态码" => Token::Marker(Side::Status),
        _ if holds(REPLY_STEMS) => Token::Marker(Side::Reply),
        _ if holds(COMMAND_STEMS) => Token::Marker(Side::Command),
        _ if is_failure(word) => Token::Failure,
        _ if word.ends_with(':') => Token::Word,
        _ => parse_hex(word)
            .ok()
            .filter(|bytes| !bytes.is_empty())
            .map_or(Token::Word, Token::Hex),
    }
}

fn is_failure(word: &str) -> bool {
    FAILURE_STEMS.iter().any(|stem| word.contains(stem))
}

fn is_timestamp(word: &str) -> bool {
    let groups: Vec<&str> = word
        .trim_end_matches([':', 'z'])
        .split(['-', '/', ':', '.', 't', '+'])
        .collect();
    let numeric = groups
        .iter()
        .all(|group| !group.is_empty() && group.bytes().all(|byte| byte.is_ascii_digit()));
    let could_be_bytes =
        groups.len() > 3 && groups.iter().all(|group| group.len() == 2) && !word.contains('.');
    numeric && groups.len() > 1 && !could_be_bytes
}

/// Drops the text in `6F 30 90 00 | o0..`, which may itself look like hex or an arrow.
fn without_ascii_column(line: &str) -> &str {
    let Some((left, column)) = line.split_once(" | ") else {
        return line;
    };
    let words = left.split_whitespace().rev();
    let bytes: usize = words
        .map_while(|word| hex::decode(word).ok())
        .map(|bytes| bytes.len())
        .sum();
    if bytes > 2 && bytes == column.len() {
        left
    } else {
        line
    }
}

/// Drops a comment, and whatever is in parentheses and is not itself bytes.
fn without_remarks(line: &str) -> String {
    let line = line
        .split(" #")
        .next()
        .and_then(|line| line.split("//").next())
        .unwrap_or_default();
    let mut pieces = line.strip_prefix('#').map_or(line, |_| "").split('(');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (inside, after) = piece.split_once(')').unwrap_or((piece, ""));
        let is_bytes = parse_hex(inside).is_ok_and(|bytes| bytes.len() >= 2);
        text.extend([" ", if is_bytes { inside } else { "" }, " ", after]);
    }
    text
}

pub(crate) fn without_colours(line: &str) -> String {
    let mut pieces = line.split("\u{1B}[");
    let first = pieces.next().unwrap_or_default();
    [first]
        .into_iter()
        .chain(pieces.map(|piece| piece.split_once('m').map_or(piece, |(_, rest)| rest)))
        .collect()
}

/// A row of a table in which one cell is a command, and a later one its reply.
pub(crate) fn table_row(line: &str) -> Option<(Vec<u8>, Vec<u8>)> {
    let mut cells = line
        .split([',', ';', '\t'])
        .filter_map(|cell| parse_hex(cell.trim().trim_matches('"')).ok());
    let command = cells.find(|cell| is_known_command(cell))?;
    Some((command, cells.find(|cell| has_status(cell))?))
}

/// `Received (SW1=0x90, SW2=0x00):`
pub(crate) fn opensc_status(line: &str) -> Option<Vec<u8>> {
    let line = line.to_lowercase();
    let byte = |name: &str| u8::from_str_radix(line.split_once(name)?.1.get(..2)?, 16).ok();
    Some(vec![byte("sw1=0x")?, byte("sw2=0x")?])
}

/// Up to 16 bytes, followed by the same as ASCII, which may itself look like hex.
pub(crate) fn dump_line(line: &str) -> Option<Vec<u8>> {
    let pair = |word: &str| {
        u8::from_str_radix(word, 16)
            .ok()
            .filter(|_| word.len() == 2)
    };
    let mut bytes: Vec<u8> = line
        .split_whitespace()
        .take(BYTES_ON_A_DUMP_LINE)
        .map_while(pair)
        .collect();
    let is_column = |count: &usize| {
        let ascii = bytes.iter().take(*count).map(|byte| {
            if (32..127).contains(byte) {
                char::from(*byte)
            } else {
                '.'
            }
        });
        line.trim_start()
            .get(3 * count..)
            .is_some_and(|rest| rest.trim() == ascii.collect::<String>().trim())
    };
    bytes.truncate((1..=bytes.len()).find(is_column).unwrap_or(bytes.len()));
    (!bytes.is_empty()).then_some(bytes)
}
