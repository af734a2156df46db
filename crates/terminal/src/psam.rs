//! The terminal's PSAM: finding it, knowing that it is still the same one, and reading its answers.

use crate::{Reason, Refusal, Wear};
use fenpos_iso7816::{Status, tlv};
use fenpos_pboc::{Bytes, Command, TerminalId, Wire, card, files, psam, scheme::Scheme};
use fenpos_reader::{CardError, Leave, Port};

pub(crate) struct Psam {
    pub(crate) port: Port,
    /// `None` until it has been read from the journal.
    pub(crate) wear: Option<Wear>,
    /// The id of the first PSAM seen. No other is accepted after it.
    terminal: Option<TerminalId>,
    /// What is known of the PSAM since it was last reset.
    session: Option<Session>,
}

struct Session {
    directory_file: u8,
    first_application: Option<Bytes>,
    /// The selected application and its purchase key index.
    selected: Option<(Bytes, u8)>,
}

/// What the PSAM made of a MAC2. "It is wrong" and "it could not be checked" must never be confused.
pub(crate) enum Mac2Answer {
    Right,
    Wrong {
        tries_left: Option<u8>,
    },
    /// It refused the command itself, so no try was spent.
    NotChecked(Refusal),
    Lost(Refusal),
}

impl Wear {
    /// Whether one more wrong MAC2 could lock the PSAM.
    pub(crate) fn is_on_last_try(self) -> bool {
        self.known.saturating_add(self.possible) >= psam::MAC2_TRIES - 1
    }

    pub(crate) fn after(self, answer: &Mac2Answer) -> Self {
        match answer {
            Mac2Answer::Right => Self::default(),
            Mac2Answer::Wrong {
                tries_left: Some(left),
            } => Self {
                known: psam::MAC2_TRIES.saturating_sub(*left),
                possible: 0,
            },
            Mac2Answer::Wrong { tries_left: None } => Self {
                known: self.known.saturating_add(1),
                ..self
            },
            Mac2Answer::NotChecked(_) => self,
            Mac2Answer::Lost(_) => self.with_one_more_possible(),
        }
    }

    pub(crate) fn with_one_more_possible(self) -> Self {
        Self {
            possible: self.possible.saturating_add(1),
            ..self
        }
    }
}

pub(crate) fn refusal(error: CardError) -> Refusal {
    match error.status() {
        Some(Status::NOT_SUPPORTED | Status::BLOCKED_FOR_GOOD | Status::KEY_BLOCKED) => {
            Reason::PsamLocked
        }
        Some(Status::KEY_NOT_FOUND | Status::DATA_NOT_FOUND) => Reason::WrongKeyVersion,
        _ => Reason::PsamFailed,
    }
    .because(error)
}

fn unusable(cause: impl std::fmt::Display) -> Refusal {
    Reason::NoPsam.because(format_args!("no usable PSAM in the PSAM reader: {cause}"))
}

impl Psam {
    pub(crate) fn new(port: Port) -> Self {
        Self {
            port,
            wear: None,
            terminal: None,
            session: None,
        }
    }

    pub(crate) fn terminal(&self) -> Option<TerminalId> {
        self.terminal
    }

    /// Takes hold of the PSAM. After any reset it is asked again who it is.
    pub(crate) fn open(&mut self) -> Result<TerminalId, Refusal> {
        if !self.port.is_open() && self.port.begin().map_err(unusable)?.is_fresh {
            self.session = None;
        }
        if let (Some(terminal), Some(_)) = (self.terminal, &self.session) {
            return Ok(terminal);
        }
        let fci = match self.select(files::PAYMENT_DIRECTORY) {
            Err(CardError::Refused { .. }) => self.select(&files::MASTER_FILE),
            other => other,
        };
        // The MF is selected after a reset anyway, so a PSAM that refuses both may still serve.
        let fci = fci.or_else(|error| {
            if error.status().is_some() {
                Ok(Bytes::default())
            } else {
                Err(unusable(error))
            }
        })?;
        let id = self
            .port
            .send(card::read_binary(psam::TERMINAL_FILE, 6), &Bytes::default())
            .map_err(unusable)?;
        let terminal = TerminalId::take(&mut id.0.as_slice())
            .ok_or_else(|| unusable("its terminal id is too short"))?;
        let known = *self.terminal.get_or_insert(terminal);
        if known != terminal {
            return Err(Reason::PsamChanged
                .because(format_args!("terminal {terminal} in place of {known}")));
        }
        let directory_file =
            tlv::find(&fci.0, files::tag::DIRECTORY_FILE).and_then(|sfi| sfi.first().copied());
        self.session = Some(Session {
            directory_file: directory_file.unwrap_or(1),
            first_application: None,
            selected: None,
        });
        Ok(terminal)
    }

    fn select(&mut self, name: &[u8]) -> Result<Bytes, CardError> {
        self.port.send(card::select(name), &name.into())
    }

    /// Selects the scheme's application. Returns the terminal id and the purchase key's index.
    pub(crate) fn ready(&mut self, scheme: &Scheme) -> Result<(TerminalId, u8), Refusal> {
        let terminal = self.open()?;
        // It is put back only if all goes well; after a failure nothing is taken for granted.
        let mut session = self.session.take().ok_or(Reason::NoPsam)?;
        if scheme.psam_application.is_none() && session.first_application.is_none() {
            if session.selected.take().is_some() {
                self.select(&files::MASTER_FILE).map_err(unusable)?;
            }
            let entry = self
                .port
                .send(card::read_record(session.directory_file & 0x1F, 1), &())
                .map_err(unusable)?;
            session.first_application =
                tlv::find(&entry.0, files::tag::APPLICATION_ID).map(Bytes::from);
        }
        let name = scheme
            .psam_application
            .as_ref()
            .or(session.first_application.as_ref());
        let name = name.ok_or_else(|| {
            unusable("its directory names no application; set `psam_application` in the scheme")
        })?;
        let key_index = match &session.selected {
            Some((selected, key_index)) if selected == name => *key_index,
            _ => {
                let locked = |error: CardError| {
                    Some(refusal(error.clone())).filter(|found| found.reason == Reason::PsamLocked)
                };
                self.select(&name.0)
                    .map_err(|error| locked(error.clone()).unwrap_or_else(|| unusable(error)))?;
                let index = self
                    .port
                    .send(
                        card::read_binary(psam::APPLICATION_FILE, 1),
                        &Bytes::default(),
                    )
                    .map_err(unusable)?;
                let key_index = index
                    .0
                    .first()
                    .copied()
                    .ok_or_else(|| unusable("it gives no key index"))?;
                session.selected = Some((name.clone(), key_index));
                key_index
            }
        };
        self.session = Some(session);
        Ok((terminal, scheme.keys.purchase.unwrap_or(key_index)))
    }

    pub(crate) fn send<Data: Wire, Reply: Wire>(
        &mut self,
        command: Command<Data, Reply>,
        data: &Data,
    ) -> Result<Reply, CardError> {
        self.port.send(command, data).inspect_err(|error| {
            if error.status().is_none() {
                self.session = None;
                self.port.end(Leave::Reset);
            }
        })
    }

    /// Sends a command that begins a session. Another program may have reset the PSAM or selected
    /// something else on it, so a refusal or a reset is worth one more try from the start.
    pub(crate) fn initialize<Reply: Wire>(
        &mut self,
        scheme: &Scheme,
        command: impl Fn() -> Command<psam::SamInit, Reply>,
        data: &psam::SamInit,
    ) -> Result<Reply, Refusal> {
        self.ready(scheme)?;
        match self.send(command(), data) {
            Err(
                CardError::Refused { .. }
                | CardError::Link {
                    cause: fenpos_reader::LinkError::Reset,
                    ..
                },
            ) => {
                self.session = None;
                self.ready(scheme)?;
                self.send(command(), data).map_err(refusal)
            }
            other => other.map_err(refusal),
        }
    }

    pub(crate) fn check_mac2(
        &mut self,
        command: Command<psam::Mac2, ()>,
        mac2: fenpos_pboc::Mac,
    ) -> Mac2Answer {
        let Err(error) = self.send(command, &psam::Mac2 { mac2 }) else {
            return Mac2Answer::Right;
        };
        match error.status() {
            Some(status)
                if status.tries_left().is_some()
                    || matches!(status, Status::MAC_INVALID | Status::SECURE_MESSAGING_WRONG) =>
            {
                Mac2Answer::Wrong {
                    tries_left: status.tries_left(),
                }
            }
            Some(Status::MEMORY_FAILURE | Status::UNDEFINED) | None => {
                Mac2Answer::Lost(refusal(error))
            }
            Some(_) => Mac2Answer::NotChecked(refusal(error)),
        }
    }
}
