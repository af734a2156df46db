//! The terminal's PSAM: finding it, knowing that it is still the same one, and guarding its tries.

use crate::{error::JournalError, recorder::Recorder, refusal::Refusal, tries::Mac2Tries};
use fenpos_iso7816::{Status, tlv};
use fenpos_messages::Reason;
use fenpos_pboc::{Bytes, Command, Mac, TerminalId, Wire, card, files, psam, scheme::Scheme};
use fenpos_reader::{CardError, Leave, LinkError, Port};

pub(crate) struct Psam {
    port: Port,
    /// The id of the first PSAM seen. No other is accepted after it.
    terminal: Option<TerminalId>,
    /// What is known of the PSAM since it was last reset.
    layout: Option<Layout>,
}

struct Layout {
    directory_file: u8,
    first_application: Option<Bytes>,
    /// The selected application and its purchase key's index.
    selected: Option<(Bytes, u8)>,
}

/// The PSAM, with a scheme's application selected, and kept from other programs until this is
/// dropped. Nothing may wait for a person meanwhile.
pub(crate) struct HeldPsam<'a> {
    psam: &'a mut Psam,
    scheme: &'a Scheme,
    pub(crate) terminal: TerminalId,
    /// The index of the purchase key on the cards.
    pub(crate) key_index: u8,
}

/// Whether a card has shown that it holds its keys, other than by the MAC2 in question.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CardKey {
    Proved,
    Unproved,
}

/// "It is wrong" and "it could not be checked" must never be confused.
pub(crate) enum Mac2Answer {
    Right,
    Wrong,
    /// It was not given to the PSAM, or the PSAM refused the command itself. No try was spent.
    NotChecked(Refusal),
    Lost(Refusal),
}

pub(crate) fn is_locked(error: &CardError) -> bool {
    matches!(
        error.status(),
        Some(Status::NOT_SUPPORTED | Status::BLOCKED_FOR_GOOD | Status::KEY_BLOCKED)
    )
}

/// Why a sale cannot begin.
fn refusal(error: CardError) -> Refusal {
    let reason = match error.status() {
        _ if is_locked(&error) => Reason::PsamLocked,
        Some(Status::KEY_NOT_FOUND | Status::DATA_NOT_FOUND) => Reason::WrongKeyVersion,
        _ => Reason::PsamFailed,
    };
    Refusal::because(reason, error)
}

/// Why a sale that has begun cannot be finished.
pub(crate) fn failure(error: CardError) -> Refusal {
    Refusal::because(Reason::PsamFailed, error)
}

fn unusable(cause: impl std::fmt::Display) -> Refusal {
    Refusal::because(
        Reason::NoPsam,
        format_args!("no usable PSAM in the PSAM reader: {cause}"),
    )
}

impl Psam {
    pub(crate) fn new(port: Port) -> Self {
        Self {
            port,
            terminal: None,
            layout: None,
        }
    }

    /// The id of the PSAM, if one has ever been seen.
    pub(crate) fn terminal(&self) -> Option<TerminalId> {
        self.terminal
    }

    /// Checks that the PSAM is there.
    pub(crate) fn identify(&mut self) -> Result<TerminalId, Refusal> {
        let terminal = self.open();
        self.port.end(Leave::Powered);
        terminal
    }

    pub(crate) fn hold<'a>(&'a mut self, scheme: &'a Scheme) -> Result<HeldPsam<'a>, Refusal> {
        let (terminal, key_index) = self
            .enter(scheme)
            .inspect_err(|_| self.port.end(Leave::Powered))?;
        Ok(HeldPsam {
            psam: self,
            scheme,
            terminal,
            key_index,
        })
    }

    /// After any reset the PSAM is asked again who it is.
    fn open(&mut self) -> Result<TerminalId, Refusal> {
        if !self.port.is_open() && self.port.begin().map_err(unusable)?.is_fresh {
            self.layout = None;
        }
        if let (Some(terminal), Some(_)) = (self.terminal, &self.layout) {
            return Ok(terminal);
        }
        let fci = self.select_master_file().map_err(unusable)?;
        let id = self.read(psam::TERMINAL_FILE, 6)?;
        let terminal = TerminalId::take(&mut id.0.as_slice())
            .ok_or_else(|| unusable("its terminal id is too short"))?;
        let known = *self.terminal.get_or_insert(terminal);
        if known != terminal {
            let detail = format_args!("terminal {terminal} in place of {known}");
            return Err(Refusal::because(Reason::PsamChanged, detail));
        }
        let directory_file = tlv::find(&fci.0, files::tag::DIRECTORY_FILE).and_then(<[u8]>::first);
        self.layout = Some(Layout {
            directory_file: directory_file.copied().unwrap_or(1),
            first_application: None,
            selected: None,
        });
        Ok(terminal)
    }

    fn select_master_file(&mut self) -> Result<Bytes, CardError> {
        for name in [files::PAYMENT_DIRECTORY, &files::MASTER_FILE] {
            match self.select(name) {
                Err(CardError::Refused { .. }) => {}
                other => return other,
            }
        }
        // The MF is selected after a reset anyway, so a PSAM that refuses both may still serve.
        Ok(Bytes::default())
    }

    fn select(&mut self, name: &[u8]) -> Result<Bytes, CardError> {
        self.port.send(card::select(name), &name.into())
    }

    fn read(&mut self, sfi: u8, length: u8) -> Result<Bytes, Refusal> {
        let command = card::read_binary(sfi, length);
        self.port.send(command, &Bytes::default()).map_err(unusable)
    }

    /// Selects the scheme's application. Returns the terminal id and the purchase key's index.
    fn enter(&mut self, scheme: &Scheme) -> Result<(TerminalId, u8), Refusal> {
        let terminal = self.open()?;
        // It is put back only if all goes well; after a failure nothing is taken for granted.
        let mut layout = self.layout.take().ok_or(Reason::NoPsam)?;
        if scheme.psam_application.is_none() && layout.first_application.is_none() {
            if layout.selected.take().is_some() {
                self.select(&files::MASTER_FILE).map_err(unusable)?;
            }
            let first_entry = card::read_record(layout.directory_file & 0x1F, 1);
            let entry = self.port.send(first_entry, &()).map_err(unusable)?;
            layout.first_application =
                tlv::find(&entry.0, files::tag::APPLICATION_ID).map(Bytes::from);
        }
        let Some(name) = scheme
            .psam_application
            .as_ref()
            .or(layout.first_application.as_ref())
        else {
            return Err(unusable(
                "its directory names no application; set `psam_application` in the scheme",
            ));
        };
        let key_index = match &layout.selected {
            Some((selected, key_index)) if selected == name => *key_index,
            _ => {
                let key_index = self.select_application(name)?;
                layout.selected = Some((name.clone(), key_index));
                key_index
            }
        };
        self.layout = Some(layout);
        Ok((terminal, scheme.keys.purchase.unwrap_or(key_index)))
    }

    /// Returns its purchase key's index.
    fn select_application(&mut self, name: &Bytes) -> Result<u8, Refusal> {
        match self.select(&name.0) {
            Ok(_) => {}
            Err(error) if is_locked(&error) => return Err(refusal(error)),
            Err(error) => return Err(unusable(error)),
        }
        let file = self.read(psam::APPLICATION_FILE, 1)?;
        file.0
            .first()
            .copied()
            .ok_or_else(|| unusable("it gives no key index"))
    }
}

impl HeldPsam<'_> {
    /// For any command but one that carries a MAC2.
    pub(crate) fn send<Data: Wire, Answer: Wire>(
        &mut self,
        command: Command<Data, Answer>,
        data: &Data,
    ) -> Result<Answer, CardError> {
        let answer = self.psam.port.send(command, data);
        if let Err(CardError::Link { .. }) = answer {
            self.psam.layout = None;
            self.psam.port.end(Leave::Reset);
        }
        answer
    }

    /// Sends a command that begins a session. Another program may have reset the PSAM or selected
    /// something else on it, so a refusal or a reset is worth one more try from the start.
    pub(crate) fn initialize<Answer: Wire>(
        &mut self,
        command: Command<psam::SamInit, Answer>,
        data: &psam::SamInit,
    ) -> Result<Answer, Refusal> {
        match self.send(command, data) {
            Err(
                CardError::Refused { .. }
                | CardError::Link {
                    cause: LinkError::Reset,
                    ..
                },
            ) => {
                self.psam.layout = None;
                self.psam.enter(self.scheme)?;
                self.send(command, data).map_err(refusal)
            }
            other => other.map_err(refusal),
        }
    }

    /// Has a card's MAC2 checked, and counts the try. The last one goes only to a proved card.
    pub(crate) fn check_mac2(
        &mut self,
        journal: &mut Recorder<'_>,
        command: Command<psam::Mac2, ()>,
        mac2: Mac,
        key: CardKey,
    ) -> Result<Mac2Answer, JournalError> {
        let tries = journal.tries(self.terminal)?;
        if tries.may_be_on_last() && key == CardKey::Unproved {
            let detail = "the PSAM may have one try left, so the issuer must check this card";
            return Ok(Mac2Answer::NotChecked(Refusal::because(
                Reason::IssuerUnreachable,
                detail,
            )));
        }
        let (answer, after) = self.spend_try(tries, command, mac2);
        if after != tries {
            journal.note_tries(self.terminal, after);
        }
        Ok(answer)
    }

    /// The same for a MAC2 that was recovered later, which never gets the last try. `journal_offer`
    /// must write its transaction. The try goes to disk with it, as possibly spent, so that no run
    /// of tears and power cuts can add up to a lock.
    pub(crate) fn check_recovered_mac2(
        &mut self,
        journal: &mut Recorder<'_>,
        command: Command<psam::Mac2, ()>,
        mac2: Mac,
        journal_offer: impl FnOnce(&mut Recorder<'_>) -> Result<(), JournalError>,
    ) -> Result<Option<Mac2Answer>, JournalError> {
        let tries = journal.tries(self.terminal)?;
        if tries.may_be_on_last() {
            return Ok(None);
        }
        journal.note_tries(self.terminal, tries.after_lost_answer());
        journal_offer(journal)?;
        let (answer, after) = self.spend_try(tries, command, mac2);
        journal.note_tries(self.terminal, after);
        Ok(Some(answer))
    }

    /// Repeats a lock's MAC2 that the PSAM has accepted before, which costs no try.
    pub(crate) fn certify_again(&mut self, mac2: Mac) -> Mac2Answer {
        self.spend_try(Mac2Tries::default(), psam::CERTIFICATE_SAM_GREY_LOCK, mac2)
            .0
    }

    fn spend_try(
        &mut self,
        tries: Mac2Tries,
        command: Command<psam::Mac2, ()>,
        mac2: Mac,
    ) -> (Mac2Answer, Mac2Tries) {
        let Err(error) = self.send(command, &psam::Mac2 { mac2 }) else {
            return (Mac2Answer::Right, Mac2Tries::default());
        };
        match (error.status(), error.status().and_then(Status::tries_left)) {
            (_, left @ Some(_))
            | (Some(Status::MAC_INVALID | Status::SECURE_MESSAGING_WRONG), left) => {
                (Mac2Answer::Wrong, tries.after_wrong_mac2(left))
            }
            (Some(Status::MEMORY_FAILURE | Status::UNDEFINED) | None, _) => {
                (Mac2Answer::Lost(failure(error)), tries.after_lost_answer())
            }
            (Some(_), _) => (Mac2Answer::NotChecked(failure(error)), tries),
        }
    }
}

impl Drop for HeldPsam<'_> {
    fn drop(&mut self) {
        self.psam.port.end(Leave::Powered);
    }
}
