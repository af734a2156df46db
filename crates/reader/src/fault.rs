//! Faults on demand, around any reader.

use crate::{Contact, Leave, LinkError, Peer, Reader, Shared};
use fenpos_input::{InputError, parse_hex, suggestion};
use fenpos_pboc::{card, psam};
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// The card is pulled before the command reaches it.
    Before,
    /// Its power fails inside the command, after this many EEPROM writes.
    During(u32),
    /// It is pulled after the command has run, and before the reply arrives.
    After,
    /// Only this many bytes of the reply arrive.
    Cut(usize),
    /// It is reset, and the command does not run.
    Reset,
    /// The command runs, and no reply comes in time.
    Timeout,
    /// The command runs, and its whole reply is this status word.
    Answer(u16),
}

/// Decides the fate of each command.
pub trait FaultPlan: Send {
    fn fault(&mut self, command: &[u8]) -> Option<FaultKind>;
}

/// One scripted fault, written `PEER:KIND:COMMAND`, such as `card:after:debit-for-purchase`.
///
/// KIND is `before`, `during=WRITES`, `after`, `cut=BYTES`, `reset`, `timeout` or `answer=STATUS`.
/// COMMAND is a command's name, the hex that it starts with, or `any`; `@N` after it means its Nth occurrence.
#[derive(Clone, Debug)]
pub struct Fault {
    peer: Peer,
    kind: FaultKind,
    target: Target,
    passes_left: u32,
}

#[derive(Clone, Debug)]
enum Target {
    Named(&'static str),
    Prefix(Vec<u8>),
}

impl FromStr for Fault {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let [peer, kind, command] = text.split(':').collect::<Vec<_>>()[..] else {
            return Err(InputError::new(
                "a fault is PEER:KIND:COMMAND, such as card:after:debit-for-purchase",
            ));
        };
        let number = |text: &str| {
            text.parse::<u32>()
                .map_err(|_| InputError(format!("`{text}` is not a count")))
        };
        let kind = match kind.split_once('=').unwrap_or((kind, "")) {
            ("before", "") => FaultKind::Before,
            ("during", "") => FaultKind::During(1),
            ("during", writes) => FaultKind::During(number(writes)?),
            ("after", "") => FaultKind::After,
            ("cut", bytes) => FaultKind::Cut(number(bytes)? as usize),
            ("reset", "") => FaultKind::Reset,
            ("timeout", "") => FaultKind::Timeout,
            ("answer", word) => match parse_hex(word)?[..] {
                [first, second] => FaultKind::Answer(u16::from_be_bytes([first, second])),
                _ => {
                    return Err(InputError::new(
                        "a status word has four hex digits, such as 6985",
                    ));
                }
            },
            _ => {
                return Err(InputError::new(
                    "the kind is before, during=WRITES, after, cut=BYTES, reset, timeout or answer=STATUS",
                ));
            }
        };
        let (command, occurrence) = command.split_once('@').unwrap_or((command, "1"));
        let passes_left = number(occurrence)?
            .checked_sub(1)
            .ok_or_else(|| InputError::new("the first occurrence is @1"))?;
        let peer: Peer = peer.parse()?;
        Ok(Self {
            peer,
            kind,
            target: Target::parse(peer, command)?,
            passes_left,
        })
    }
}

impl Target {
    fn parse(peer: Peer, text: &str) -> Result<Self, InputError> {
        let slug = |name: &str| name.to_lowercase().replace([' ', '_'], "-");
        let names: Vec<&'static str> = match peer {
            Peer::Card => card::Instruction::ALL
                .iter()
                .map(|(_, declared)| declared.name)
                .collect(),
            Peer::Psam => psam::Instruction::ALL
                .iter()
                .map(|(_, declared)| declared.name)
                .collect(),
        };
        if let Some(name) = names.iter().find(|name| slug(name) == slug(text)) {
            return Ok(Self::Named(name));
        }
        parse_hex(if text == "any" { "" } else { text })
            .map(Self::Prefix)
            .map_err(|_| {
                let slugs: Vec<String> = names.into_iter().map(slug).collect();
                let slugs: Vec<&str> = slugs.iter().map(String::as_str).collect();
                InputError(format!(
                    "the {peer} has no command `{text}`; {}",
                    suggestion(text, &slugs)
                ))
            })
    }

    fn matches(&self, command: &[u8]) -> bool {
        match self {
            Self::Named(name) => fenpos_pboc::describe(command, &[]).name == *name,
            Self::Prefix(prefix) => command.starts_with(prefix),
        }
    }
}

/// The scripted faults that have yet to strike one peer. Each strikes once. Clones share them.
#[derive(Clone)]
pub struct Schedule {
    peer: Peer,
    faults: Shared<Vec<Fault>>,
}

impl Schedule {
    pub fn new(peer: Peer) -> Self {
        Self {
            peer,
            faults: Shared::new(Vec::new()),
        }
    }

    /// Faults for the other peer are ignored.
    pub fn add(&self, fault: &Fault) {
        self.faults
            .lock()
            .extend((fault.peer == self.peer).then(|| fault.clone()));
    }

    /// Forgets those that have not struck, and says whether there were any.
    pub fn clear(&self) -> bool {
        self.faults.lock().drain(..).count() > 0
    }
}

impl FaultPlan for Schedule {
    fn fault(&mut self, command: &[u8]) -> Option<FaultKind> {
        let mut struck = None;
        self.faults.lock().retain_mut(|fault| {
            if !fault.target.matches(command) {
                return true;
            }
            let strikes = fault.passes_left == 0 && struck.is_none();
            fault.passes_left = fault.passes_left.saturating_sub(1);
            struck = struck.or(strikes.then_some(fault.kind));
            !strikes
        });
        struck
    }
}

pub struct Faulty<P> {
    reader: Box<dyn Reader>,
    plan: P,
}

impl<P: FaultPlan> Faulty<P> {
    pub fn new(reader: Box<dyn Reader>, plan: P) -> Self {
        Self { reader, plan }
    }
}

impl<P: FaultPlan> Reader for Faulty<P> {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        self.reader.begin()
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        let failure = match self.plan.fault(command) {
            None => return self.reader.transmit(command),
            Some(FaultKind::Cut(bytes)) => {
                return Ok(self
                    .reader
                    .transmit(command)?
                    .into_iter()
                    .take(bytes)
                    .collect());
            }
            Some(FaultKind::Answer(status)) => {
                return self
                    .reader
                    .transmit(command)
                    .map(|_| status.to_be_bytes().into());
            }
            Some(FaultKind::Before) => LinkError::Removed,
            Some(FaultKind::Reset) => LinkError::Reset,
            Some(FaultKind::During(writes)) if !self.reader.tear_during_next(writes) => {
                LinkError::Failed(
                    "only a simulator in this process can be torn during a command".into(),
                )
            }
            Some(kind) => {
                self.reader.transmit(command).ok();
                if kind == FaultKind::Timeout {
                    LinkError::Timeout
                } else {
                    LinkError::Removed
                }
            }
        };
        self.reader.end(Leave::Reset);
        Err(failure)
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
