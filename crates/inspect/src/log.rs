//! Finding the APDUs in a log, whichever program wrote it.

use crate::line::{
    BYTES_ON_A_DUMP_LINE, Marker, Token, dump_line, has_status, is_known_command, marked_parts,
    opensc_status, table_row, tokens, unframed, without_colours,
};
use fenpos_iso7816::Apdu;
use fenpos_reader::Peer;

/// Far longer than any line that holds an APDU.
const LONGEST_LINE: usize = 8192;
const LONGEST_REPLY: usize = 4096;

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

impl Log {
    pub fn parse(text: &str) -> Self {
        let mut log = Self::default();
        for (line, number) in text
            .lines()
            .zip(1..)
            .filter(|(line, _)| !line.trim().is_empty())
        {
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
        if let (Open::ReplyDump(_) | Open::CommandDump, Some(bytes)) = (self.open, dump_line(line))
        {
            return self.extend(bytes);
        }
        if let Some((command, reply)) = table_row(line) {
            self.open = Open::Nothing;
            return self.add_command(command, number, None) && self.add_reply(reply, number, None);
        }
        let tokens = tokens(line);
        let peer = tokens.iter().find_map(|token| {
            if let Token::Peer(peer) = token {
                Some(*peer)
            } else {
                None
            }
        });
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
        if let (true, [.., Token::Word, Token::Hex(bytes)]) = (parts.is_empty(), tokens.as_slice())
        {
            let is_awaited = self.open == Open::Command
                && !tokens.iter().any(|token| matches!(token, Token::Atr));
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
                Marker::Reply if !bytes.is_empty() || announces_dump => {
                    self.add_reply(bytes, number, peer)
                }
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
        let (inner, awaited) = (
            unframed(&bytes),
            last.is_some_and(|last| last.reply.is_empty()),
        );
        let is_reply = awaited
            && has_status(inner)
            && (inner.ends_with(&[0x90, 0]) || !is_known_command(inner));
        if is_reply {
            self.open = Open::Nothing;
            self.add_reply(bytes, number, peer)
        } else if Apdu::parse(inner).is_ok_and(|apdu| apdu.cla & 0x0B == 0 && apdu.ins != 0) {
            self.open = Open::BareCommand;
            self.exchanges.push(Logged {
                line: number,
                peer,
                command: bytes,
                reply: Vec::new(),
            });
            true
        } else {
            false
        }
    }

    fn extend(&mut self, bytes: Vec<u8>) -> bool {
        let Some(last) = self.exchanges.last_mut() else {
            return false;
        };
        let (target, status) = match self.open {
            Open::Command | Open::CommandDump => (&mut last.command, 0),
            Open::ReplyDump(status) => (&mut last.reply, status),
            _ => (&mut last.reply, 0),
        };
        let (end, fits) = (
            target.len().saturating_sub(status),
            target.len() < LONGEST_REPLY,
        );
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
        self.exchanges.push(Logged {
            line,
            peer,
            command,
            reply: Vec::new(),
        });
        true
    }

    fn add_reply(&mut self, reply: Vec<u8>, line: usize, peer: Option<Peer>) -> bool {
        match self
            .exchanges
            .last_mut()
            .filter(|last| last.reply.is_empty())
        {
            Some(last) => last.reply = reply,
            None => self.exchanges.push(Logged {
                line,
                peer,
                command: Vec::new(),
                reply,
            }),
        }
        true
    }

    /// pcscd puts the whole reply after `SW:`. Others put only the status word, after the data.
    fn add_status(&mut self, bytes: Vec<u8>, line: usize, peer: Option<Peer>) -> bool {
        match self
            .exchanges
            .last_mut()
            .filter(|last| !last.reply.is_empty() && bytes.len() == 2)
        {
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
        (self.command, self.reply) = (
            unframed(&self.command).to_vec(),
            unframed(&self.reply).to_vec(),
        );
        if let [_, ins, _, _, le @ 1..=255] = self.command[..]
            && self.reply.len() == usize::from(le) + 3
            && self.reply.first() == Some(&ins)
        {
            self.reply.remove(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
