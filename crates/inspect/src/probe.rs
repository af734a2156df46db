//! Putting questions to a chip that may be of any make, or may leave.

use fenpos_iso7816::{Status, tlv};
use fenpos_pboc::{Bytes, Command, Pin, Wire, card, files};
use fenpos_reader::{CardError, LinkError, Port};

const BEHIND_PIN: &str = "is behind the PIN; --pin asks for it";
const MOST_APPLICATIONS: u8 = 16;
/// A card that garbles this many replies has no more to say.
const MOST_GARBLED: usize = 24;

/// A port on which a refusal is no failure, and after a lost card nothing more is sent.
pub(crate) struct Probe<'a> {
    port: &'a mut Port,
    notes: Vec<String>,
    garbled: usize,
    lost: Option<LinkError>,
}

impl<'a> Probe<'a> {
    pub(crate) fn new(port: &'a mut Port) -> Self {
        Self {
            port,
            notes: Vec::new(),
            garbled: 0,
            lost: None,
        }
    }

    pub(crate) fn ask<Data: Wire, Reply: Wire>(
        &mut self,
        command: Command<Data, Reply>,
        data: &Data,
    ) -> Result<Reply, Option<Status>> {
        if self.lost.is_some() {
            return Err(None);
        }
        self.port.send(command, data).map_err(|error| {
            if let CardError::Link { cause, .. } = &error {
                self.note(error.to_string());
                self.garbled += 1;
                let goes_on =
                    matches!(cause, LinkError::Malformed(_)) && self.garbled < MOST_GARBLED;
                self.lost = (!goes_on).then(|| cause.clone());
            }
            error.status()
        })
    }

    pub(crate) fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub(crate) fn note_needs_pin(&mut self, what: &str) {
        self.note(format!("{what} {BEHIND_PIN}"));
    }

    /// For when all that matters is about to be read again, with the PIN if there is one.
    pub(crate) fn forget_pin_notes(&mut self) {
        self.notes.retain(|note| !note.ends_with(BEHIND_PIN));
    }

    /// `false` if the PIN must not be tried again. An application may have none.
    pub(crate) fn verify(&mut self, pin: &Pin) -> bool {
        match self.ask(card::VERIFY, &pin.expose().into()) {
            Ok(()) | Err(Some(Status::KEY_NOT_FOUND)) => true,
            Err(status) => {
                let answer = status.map_or_else(|| "no reply".into(), |status| status.to_string());
                self.note(format!("the PIN was refused: {answer}"));
                false
            }
        }
    }

    pub(crate) fn select(&mut self, name: &[u8]) -> Result<Bytes, Option<Status>> {
        self.ask(card::select(name), &name.into())
    }

    /// Cards differ on which lengths they take, so the next is tried after a refusal.
    pub(crate) fn read(&mut self, sfi: u8, lengths: &[u8]) -> Option<Vec<u8>> {
        let read = |length: &u8| {
            self.ask(card::read_binary(sfi, *length), &Bytes::default())
                .ok()
        };
        lengths
            .iter()
            .filter_map(read)
            .map(|bytes| bytes.0)
            .find(|bytes| !bytes.is_empty())
    }

    /// Selects the MF, and returns the applications that its directory lists.
    pub(crate) fn directory(&mut self) -> Vec<Vec<u8>> {
        let fci = self
            .select(&files::MASTER_FILE)
            .or_else(|_| self.select(files::PAYMENT_DIRECTORY))
            .unwrap_or_default();
        let sfi = tlv::find(&fci.0, files::tag::DIRECTORY_FILE)
            .and_then(|sfi| sfi.first().copied())
            .unwrap_or(1);
        let records = (1..=MOST_APPLICATIONS)
            .map_while(|number| self.ask(card::read_record(sfi & 0x1F, number), &()).ok());
        let name =
            |record: Bytes| tlv::find(&record.0, files::tag::APPLICATION_ID).map(<[u8]>::to_vec);
        records
            .filter_map(name)
            .filter(|name| (2..=16).contains(&name.len()))
            .collect()
    }

    /// A lost card is an error only if nothing at all was learnt.
    pub(crate) fn finish(self, learnt: bool) -> Result<Vec<String>, LinkError> {
        self.lost.filter(|_| !learnt).map_or(Ok(self.notes), Err)
    }
}

pub(crate) fn is_blocked(status: Option<Status>) -> bool {
    matches!(
        status,
        Some(Status::NOT_SUPPORTED | Status::BLOCKED_FOR_GOOD | Status::FILE_INVALIDATED)
    )
}
