//! Recording exchanges, and playing them back as a card, so that a fault from the field becomes a test.

use crate::{Contact, Leave, LinkError, Peer, Personal, Reader, Shared, redaction::Redactor};
use fenpos_input::{InputError, LIST_LIMIT, read_text};
use fenpos_iso7816::{Atr, Protocol};
use fenpos_pboc::Bytes;
use std::{collections::VecDeque, fs::File, io::Write, path::Path};

const HEADING: &str = "fenpos recording";
const VERSION: u32 = 1;

/// Writes down all that passes through a reader, without keys or PINs, and by default
/// without personal data.
pub struct Recorder {
    reader: Box<dyn Reader>,
    peer: Peer,
    file: Shared<File>,
    redactor: Redactor,
    personal: Personal,
}

impl Recorder {
    /// Starts a recording, which the card and the PSAM can share. It never overwrites one.
    pub fn create(path: &Path) -> std::io::Result<Shared<File>> {
        fenpos_input::create_private(path, format!("{HEADING} {VERSION}\n").as_bytes())?;
        File::options().append(true).open(path).map(Shared::new)
    }

    pub fn new(
        reader: Box<dyn Reader>,
        peer: Peer,
        file: Shared<File>,
        personal: Personal,
    ) -> Self {
        Self {
            reader,
            peer,
            file,
            redactor: Redactor::new(peer),
            personal,
        }
    }

    /// A recording that cannot be written must not disturb a payment.
    fn write(&self, lines: &str) {
        if let Err(error) = self.file.lock().write_all(format!("{lines}\n").as_bytes()) {
            tracing::warn!("the recording is incomplete: {error}");
        }
    }
}

impl Reader for Recorder {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        let contact = self.reader.begin()?;
        if contact.is_fresh {
            self.write(&format!("{} atr {}", self.peer, Bytes(self.reader.atr())));
        }
        Ok(contact)
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        let reply = self.reader.transmit(command);
        self.redactor.follow(command);
        let exchange = self
            .redactor
            .exchange(command, reply.as_deref(), self.personal);
        self.write(&exchange.to_string());
        reply
    }

    fn end(&mut self, leave: Leave) {
        self.reader.end(leave);
    }

    fn atr(&self) -> Vec<u8> {
        self.reader.atr()
    }

    fn tear_during_next(&mut self, writes: u32) -> bool {
        self.reader.tear_during_next(writes)
    }
}

enum Step {
    Atr(Vec<u8>),
    Command(Vec<u8>),
    /// `None` if the card was lost.
    Reply(Option<Vec<u8>>),
}

/// Gives a recording's replies in order. Commands must match in their header only, because their
/// data holds the time.
pub struct Replay {
    steps: VecDeque<Step>,
    atr: Option<Vec<u8>>,
    presentation: u64,
}

impl Replay {
    pub fn open(path: &Path, peer: Peer) -> Result<Self, InputError> {
        Self::parse(&read_text(path, LIST_LIMIT)?, peer).map_err(|error| error.at(path.display()))
    }

    pub fn parse(text: &str, peer: Peer) -> Result<Self, InputError> {
        let mut lines = text
            .lines()
            .map(|line| {
                line.split('#')
                    .next()
                    .unwrap_or_default()
                    .trim()
                    .to_lowercase()
            })
            .zip(1..);
        let heading = lines
            .find(|(line, _)| !line.is_empty())
            .map(|(line, _)| line)
            .unwrap_or_default();
        match heading
            .strip_prefix(HEADING)
            .and_then(|version| version.trim().parse::<u32>().ok())
        {
            Some(..=VERSION) => {}
            Some(newer) => {
                return Err(InputError(format!(
                    "its format is {newer}, from a newer fenpos; upgrade to read it"
                )));
            }
            None => {
                return Err(InputError::new(
                    "it is not a recording; make one with --record",
                ));
            }
        }
        let mut steps = VecDeque::new();
        for (line, number) in lines.filter(|(line, _)| !line.is_empty()) {
            let at = |error: InputError| error.at(format_args!("line {number}"));
            let mut words = line.split_whitespace();
            let speaker: Peer = words.next().unwrap_or_default().parse().map_err(at)?;
            let (marker, bytes) = (
                words.next(),
                fenpos_input::parse_hex(&words.collect::<String>()).map_err(at)?,
            );
            let step = match marker {
                Some("atr") => Step::Atr(bytes),
                Some(">") => Step::Command(bytes),
                Some("<") => Step::Reply(Some(bytes).filter(|bytes| !bytes.is_empty())),
                _ => return Err(at(InputError::new("expected `atr`, `>` or `<`"))),
            };
            steps.extend((speaker == peer).then_some(step));
        }
        Ok(Self {
            steps,
            atr: None,
            presentation: 0,
        })
    }
}

impl Reader for Replay {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        let is_fresh = matches!(self.steps.front(), Some(Step::Atr(_)));
        if is_fresh && let Some(Step::Atr(atr)) = self.steps.pop_front() {
            self.atr = Some(atr);
            self.presentation += 1;
        }
        let atr = self
            .atr
            .as_ref()
            .filter(|_| is_fresh || !self.steps.is_empty())
            .ok_or(LinkError::NoCard)?;
        let protocol = Atr::parse(atr).map_or(Protocol::T0, |atr| atr.protocol);
        Ok(Contact {
            protocol,
            is_fresh,
            presentation: self.presentation,
        })
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        let header = |command: &[u8]| Bytes(command.iter().take(4).copied().collect());
        match self.steps.front() {
            Some(Step::Command(recorded)) if header(recorded) == header(command) => {
                self.steps.pop_front()
            }
            Some(Step::Command(recorded)) => {
                let (sent, recorded) = (header(command), header(recorded));
                return Err(LinkError::Failed(format!(
                    "{sent} was sent where the recording has {recorded}"
                )));
            }
            _ => return Err(LinkError::Removed),
        };
        match self.steps.pop_front() {
            Some(Step::Reply(Some(reply))) => Ok(reply),
            _ => Err(LinkError::Removed),
        }
    }

    fn end(&mut self, _: Leave) {}

    fn atr(&self) -> Vec<u8> {
        self.atr.clone().unwrap_or_default()
    }
}
