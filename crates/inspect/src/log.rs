//! Finding the APDUs in a log, whichever program wrote it.

use fenpos_input::{narrow, parse_hex};
use fenpos_iso7816::Apdu;
use fenpos_reader::Peer;

/// Far longer than any line that holds an APDU.
const LONGEST_LINE: usize = 8192;
const LONGEST_REPLY: usize = 4096;
const BYTES_ON_A_DUMP_LINE: usize = 16;

const COMMAND_WORDS: &[&str] = &[
    "apdu",
    "c",
    "capdu",
    "c-apdu",
    "cmd",
    "command",
    "send",
    "sending",
    "sent",
    "tx",
    "transmit",
    "out",
    "outgoing",
    "req",
    "request",
    "发送",
    "命令",
    "指令",
    "apdu命令",
    "请求",
];
const REPLY_WORDS: &[&str] = &[
    "r", "rapdu", "r-apdu", "resp", "response", "rsp", "reply", "recv", "receive", "received", "rx", "in",
    "incoming", "ret", "接收", "返回", "响应", "应答", "收到",
];

#[derive(Clone, Default)]
pub struct Logged {
    pub line: usize,
    pub peer: Option<Peer>,
    /// Empty if the log has a reply and not its command.
    pub command: Vec<u8>,
    /// With its status word. Empty if none came.
    pub reply: Vec<u8>,
}

#[derive(Default)]
pub struct Log {
    pub exchanges: Vec<Logged>,
    /// Lines that are not empty and hold no APDU.
    pub skipped: usize,
    open: Open,
}

/// What the next line without a marker may continue.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Open {
    #[default]
    Nothing,
    /// A command that had no marker. scriptor repeats it with one.
    BareCommand,
    Command,
    Reply,
    /// A dump with a column of ASCII, which goes before this many bytes of status word.
    ReplyDump(usize),
    CommandDump,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Marker {
    Command,
    Reply,
    Status,
}

enum Token {
    Marker(Marker),
    /// An arrow to the right, which may also stand between a command and its reply.
    Arrow,
    Hex(Vec<u8>),
    Peer(Peer),
    Atr,
    Word,
}

impl Log {
    pub fn parse(text: &str) -> Self {
        let mut log = Self::default();
        for (line, number) in text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty()) {
            if line.len() > LONGEST_LINE || !log.take_line(&without_colours(line), number) {
                log.skipped += 1;
            }
        }
        for exchange in &mut log.exchanges {
            exchange.unwrap_transport();
        }
        log
    }

    fn take_line(&mut self, line: &str, number: usize) -> bool {
        if let Some(status) = opensc_status(line) {
            self.add_reply(status, number, None);
            self.open = Open::ReplyDump(2);
            return true;
        }
        if let (Open::ReplyDump(_) | Open::CommandDump, Some(bytes)) = (self.open, dump_line(line)) {
            return self.extend(bytes);
        }
        if let Some((command, reply)) = table_row(line) {
            self.open = Open::Nothing;
            return self.add_command(command, number, None) && self.add_reply(reply, number, None);
        }
        let tokens = tokens(line);
        let peer =
            tokens.iter().find_map(|token| if let Token::Peer(peer) = token { Some(*peer) } else { None });
        let ends_in_hex = matches!(tokens.last(), Some(Token::Hex(_)));
        if let [Token::Hex(bytes)] | [Token::Peer(_), Token::Hex(bytes)] = tokens.as_slice() {
            return self.take_bare(bytes.clone(), number, peer);
        }
        if let (Open::Reply, [Token::Hex(bytes), Token::Word, ..]) = (self.open, tokens.as_slice())
            && line.contains(" : ")
        {
            self.extend(bytes.clone());
            self.open = Open::Nothing;
            return true;
        }
        let mut parts = marked_parts(&tokens);
        // Under a label that we do not know, a command is known by itself, and a reply by its place.
        if let (true, [.., Token::Word, Token::Hex(bytes)]) = (parts.is_empty(), tokens.as_slice()) {
            let is_awaited =
                self.open == Open::Command && !tokens.iter().any(|token| matches!(token, Token::Atr));
            if is_known_command(bytes) && !(is_awaited && bytes.ends_with(&[0x90, 0])) {
                parts.push((Marker::Command, bytes.clone()));
            } else if is_awaited
                && (has_status(bytes) || line.trim_start().to_lowercase().starts_with("data"))
            {
                parts.push((Marker::Reply, bytes.clone()));
            }
        }
        let announces_dump = line.trim_end().ends_with("bytes):");
        let mut taken = false;
        for (marker, bytes) in parts {
            taken |= match marker {
                Marker::Command if bytes.len() >= 4 || announces_dump => {
                    self.add_command(bytes, number, peer)
                }
                Marker::Reply if !bytes.is_empty() || announces_dump => self.add_reply(bytes, number, peer),
                Marker::Status if bytes.len() >= 2 => self.add_status(bytes, number, peer),
                _ => continue,
            };
            self.open = match (marker, announces_dump) {
                (Marker::Command, true) => Open::CommandDump,
                (Marker::Command, false) => Open::Command,
                (_, true) => Open::ReplyDump(0),
                (_, false) if ends_in_hex && !line.contains('#') => Open::Reply,
                (_, false) => Open::Nothing,
            };
        }
        if !taken && self.open != Open::Command && self.open != Open::BareCommand {
            self.open = Open::Nothing;
        }
        taken
    }

    fn take_bare(&mut self, bytes: Vec<u8>, number: usize, peer: Option<Peer>) -> bool {
        let last = self.exchanges.last();
        let unfinished = match (self.open, last) {
            (Open::Reply, Some(last)) => {
                last.reply.len() % BYTES_ON_A_DUMP_LINE == 0 || !has_status(&last.reply)
            }
            (Open::Command, Some(last)) => {
                last.command.len() > 5 && Apdu::parse(unframed(&last.command)).is_err()
            }
            _ => false,
        };
        if unfinished {
            return self.extend(bytes);
        }
        let (inner, awaited) = (unframed(&bytes), last.is_some_and(|last| last.reply.is_empty()));
        let is_reply =
            awaited && has_status(inner) && (inner.ends_with(&[0x90, 0]) || !is_known_command(inner));
        if is_reply {
            self.open = Open::Nothing;
            self.add_reply(bytes, number, peer)
        } else if Apdu::parse(inner).is_ok_and(|apdu| apdu.cla & 0x0B == 0 && apdu.ins != 0) {
            self.open = Open::BareCommand;
            self.exchanges.push(Logged { line: number, peer, command: bytes, reply: Vec::new() });
            true
        } else {
            false
        }
    }

    fn extend(&mut self, bytes: Vec<u8>) -> bool {
        let Some(last) = self.exchanges.last_mut() else { return false };
        let (target, status) = match self.open {
            Open::Command | Open::CommandDump => (&mut last.command, 0),
            Open::ReplyDump(status) => (&mut last.reply, status),
            _ => (&mut last.reply, 0),
        };
        let (end, fits) = (target.len().saturating_sub(status), target.len() < LONGEST_REPLY);
        if fits {
            target.splice(end..end, bytes);
        }
        fits
    }

    fn add_command(&mut self, command: Vec<u8>, line: usize, peer: Option<Peer>) -> bool {
        let is_echo = |last: &mut Logged| last.command == command && last.reply.is_empty();
        if self.open == Open::BareCommand {
            self.exchanges.pop_if(is_echo);
        }
        self.exchanges.push(Logged { line, peer, command, reply: Vec::new() });
        true
    }

    fn add_reply(&mut self, reply: Vec<u8>, line: usize, peer: Option<Peer>) -> bool {
        match self.exchanges.last_mut().filter(|last| last.reply.is_empty()) {
            Some(last) => last.reply = reply,
            None => self.exchanges.push(Logged { line, peer, command: Vec::new(), reply }),
        }
        true
    }

    /// pcscd puts the whole reply after `SW:`. Others put only the status word, after the data.
    fn add_status(&mut self, bytes: Vec<u8>, line: usize, peer: Option<Peer>) -> bool {
        match self.exchanges.last_mut().filter(|last| !last.reply.is_empty() && bytes.len() == 2) {
            Some(last) if last.reply.ends_with(&bytes) => {}
            Some(last) => last.reply.extend(bytes),
            None => return self.add_reply(bytes, line, peer),
        }
        true
    }
}

impl Logged {
    /// Takes off T=1 frames, and the procedure byte that some T=0 logs leave before a reply.
    fn unwrap_transport(&mut self) {
        (self.command, self.reply) = (unframed(&self.command).to_vec(), unframed(&self.reply).to_vec());
        if let [_, ins, _, _, le @ 1..=255] = self.command[..]
            && self.reply.len() == usize::from(le) + 3
            && self.reply.first() == Some(&ins)
        {
            self.reply.remove(0);
        }
    }
}

/// The contents of a frame NAD PCB LEN … BCC, or else the bytes as they are.
fn unframed(bytes: &[u8]) -> &[u8] {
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

fn has_status(bytes: &[u8]) -> bool {
    matches!(bytes, [.., 0x61..=0x6F | 0x90..=0x9F, _])
}

fn is_known_command(bytes: &[u8]) -> bool {
    Apdu::parse(bytes).is_ok() && fenpos_pboc::describe(bytes, &[]).name != "UNKNOWN"
}

/// Each marker of a line, with the longest run of hex between it and the next.
fn marked_parts(tokens: &[Token]) -> Vec<(Marker, Vec<u8>)> {
    let mut parts: Vec<(Marker, Vec<u8>)> = Vec::new();
    let mut previous: Option<&Token> = None;
    for token in tokens {
        let last = parts.last_mut();
        match (token, last, previous) {
            (Token::Atr, ..) => break,
            (Token::Hex(bytes), Some((_, longest)), _) if bytes.len() > longest.len() => {
                longest.clone_from(bytes)
            }
            (Token::Arrow, None, Some(Token::Hex(command))) if is_known_command(unframed(command)) => {
                parts.extend([(Marker::Command, command.clone()), (Marker::Reply, Vec::new())]);
            }
            (Token::Arrow, Some((Marker::Command, command)), _) if command.len() >= 4 => {
                parts.push((Marker::Reply, Vec::new()));
            }
            // In `Response APDU:` and `Recv ->`, the first word decides.
            (Token::Arrow | Token::Marker(Marker::Command), Some((_, bytes)), _) if bytes.is_empty() => {}
            (Token::Arrow, ..) => parts.push((Marker::Command, Vec::new())),
            (Token::Marker(marker), ..) => parts.push((*marker, Vec::new())),
            _ => {}
        }
        previous = Some(token);
    }
    parts
}

fn tokens(line: &str) -> Vec<Token> {
    let mut text = without_remarks(&narrow(line).to_lowercase());
    for (arrows, plain) in [(["→", "->", "=>", ">"], " > "), (["←", "<-", "<=", "<"], " < ")] {
        text = arrows.iter().fold(text, |text, arrow| text.replace(arrow, plain));
    }
    let mut tokens: Vec<Token> = Vec::new();
    let words: Vec<&str> = text.split(|c: char| c.is_whitespace() || "[]{},;\"=|".contains(c)).collect();
    let is_filler = |word: &&str| word.trim_matches('-').is_empty() || word.trim_end_matches(':') == "sw2";
    let mut words = words.into_iter().filter(|word| !is_filler(word)).peekable();
    while let Some(word) = words.next() {
        // pyscard's examples print a status word as `90 0`.
        if let (Some(Token::Hex(bytes)), Ok(low @ 0..16), 1, None) =
            (tokens.last_mut(), u8::from_str_radix(word, 16), word.len(), words.peek())
            && has_status(&[bytes.last().copied().unwrap_or(0), low])
        {
            bytes.push(low);
            continue;
        }
        if is_timestamp(word)
            && (words.peek().is_some() || !tokens.is_empty())
            && !matches!(tokens.last(), Some(Token::Arrow | Token::Marker(_)))
        {
            continue;
        }
        let labelled =
            word.split_once(':').filter(|(label, rest)| !rest.is_empty() && parse_hex(label).is_err());
        for word in labelled
            .map_or([word, ""], |(label, rest)| [label, rest])
            .into_iter()
            .filter(|word| !word.is_empty())
        {
            match (token(word), tokens.last_mut()) {
                (Token::Hex(more), Some(Token::Hex(bytes))) => bytes.extend(more),
                (token, _) => tokens.push(token),
            }
        }
    }
    tokens
}

fn token(word: &str) -> Token {
    match word.trim_end_matches(':') {
        ">" => Token::Arrow,
        "<" => Token::Marker(Marker::Reply),
        "sw" | "sw1" | "sw1sw2" | "sw12" | "status" => Token::Marker(Marker::Status),
        "atr" | "ats" | "reset" | "ok" => Token::Atr,
        "card" => Token::Peer(Peer::Card),
        "psam" | "sam" => Token::Peer(Peer::Psam),
        name if COMMAND_WORDS.contains(&name) => Token::Marker(Marker::Command),
        name if REPLY_WORDS.contains(&name) => Token::Marker(Marker::Reply),
        _ if word.ends_with(':') => Token::Word,
        _ => parse_hex(word).ok().filter(|bytes| !bytes.is_empty()).map_or(Token::Word, Token::Hex),
    }
}

fn is_timestamp(word: &str) -> bool {
    let groups: Vec<&str> = word.trim_end_matches([':', 'z']).split(['-', '/', ':', '.', 't', '+']).collect();
    let numeric =
        groups.iter().all(|group| !group.is_empty() && group.bytes().all(|byte| byte.is_ascii_digit()));
    let could_be_bytes =
        groups.len() > 3 && groups.iter().all(|group| group.len() == 2) && !word.contains('.');
    numeric && groups.len() > 1 && !could_be_bytes
}

/// Drops a comment, and whatever is in parentheses and is not itself bytes.
fn without_remarks(line: &str) -> String {
    let line = line.split(" #").next().and_then(|line| line.split("//").next()).unwrap_or_default();
    let mut pieces = line.strip_prefix('#').map_or(line, |_| "").split('(');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (inside, after) = piece.split_once(')').unwrap_or((piece, ""));
        let is_bytes = parse_hex(inside).is_ok_and(|bytes| bytes.len() >= 2);
        text.extend([" ", if is_bytes { inside } else { "" }, " ", after]);
    }
    text
}

fn without_colours(line: &str) -> String {
    let mut pieces = line.split("\u{1B}[");
    let first = pieces.next().unwrap_or_default();
    [first]
        .into_iter()
        .chain(pieces.map(|piece| piece.split_once('m').map_or(piece, |(_, rest)| rest)))
        .collect()
}

/// A row of a table in which one cell is a command, and a later one its reply.
fn table_row(line: &str) -> Option<(Vec<u8>, Vec<u8>)> {
    let mut cells =
        line.split([',', ';', '\t']).filter_map(|cell| parse_hex(cell.trim().trim_matches('"')).ok());
    let command = cells.find(|cell| is_known_command(cell))?;
    Some((command, cells.find(|cell| has_status(cell))?))
}

/// `Received (SW1=0x90, SW2=0x00):`
fn opensc_status(line: &str) -> Option<Vec<u8>> {
    let line = line.to_lowercase();
    let byte = |name: &str| u8::from_str_radix(line.split_once(name)?.1.get(..2)?, 16).ok();
    Some(vec![byte("sw1=0x")?, byte("sw2=0x")?])
}

/// Up to 16 bytes, followed by the same as ASCII, which may itself look like hex.
fn dump_line(line: &str) -> Option<Vec<u8>> {
    let pair = |word: &str| u8::from_str_radix(word, 16).ok().filter(|_| word.len() == 2);
    let mut bytes: Vec<u8> = line.split_whitespace().take(BYTES_ON_A_DUMP_LINE).map_while(pair).collect();
    let is_column = |count: &usize| {
        let ascii = bytes
            .iter()
            .take(*count)
            .map(|byte| if (32..127).contains(byte) { char::from(*byte) } else { '.' });
        line.trim_start().get(3 * count..).is_some_and(|rest| rest.trim() == ascii.collect::<String>().trim())
    };
    bytes.truncate((1..=bytes.len()).find(is_column).unwrap_or(bytes.len()));
    (!bytes.is_empty()).then_some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FCI: &str = "6F15840E315041592E5359532E4444463031A5038801019000";

    fn pairs(text: &str) -> (Vec<String>, usize) {
        let log = Log::parse(text);
        let pair = |found: &Logged| {
            format!("{} {}", hex::encode_upper(&found.command), hex::encode_upper(&found.reply))
        };
        (log.exchanges.iter().map(pair).collect(), log.skipped)
    }

    #[test]
    fn every_kind_of_log_gives_the_same_exchanges() {
        let expected = [format!("00A40000023F00 {FCI}"), "805C000204 000016C89000".into()];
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
