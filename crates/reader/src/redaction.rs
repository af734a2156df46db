//! Keeping keys, PINs and holders' personal data out of what is shown or stored of an exchange.

use crate::{
    exchange::{Exchange, Peer},
    reader::LinkError,
};
use fenpos_pboc::{conceal, files, is_secret};

const SELECT: u8 = 0xA4;
const READ_BINARY: u8 = 0xB0;
const UPDATE_BINARY: u8 = 0xD6;
const GET_RESPONSE: u8 = 0xC0;
const HEADER_WITH_LENGTH: usize = 5;

/// The holder's file, and the two binary files of the resident ID. The log is 0018 too, but it
/// holds records.
const PERSONAL_FILES: [u8; 3] = [files::HOLDER_FILE, 0x18, 0x19];

/// What becomes of holders' personal data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Personal {
    #[default]
    Masked,
    Shown,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Contents {
    Public,
    Personal,
    Secret,
}

/// It must see every command, because it follows which file is selected.
pub(crate) struct Redactor {
    peer: Peer,
    /// The short id of the selected file, if that is known.
    file: Option<u8>,
    /// Of the last command. Under T=0 its reply comes with the GET RESPONSE that follows.
    contents: Contents,
}

impl Redactor {
    pub(crate) fn new(peer: Peer) -> Self {
        Self {
            peer,
            file: None,
            contents: Contents::Public,
        }
    }

    pub(crate) fn follow(&mut self, command: &[u8]) {
        self.contents = match *command {
            [_, GET_RESPONSE, ..] => self.contents,
            _ if is_secret(command) => Contents::Secret,
            [_, READ_BINARY | UPDATE_BINARY, p1, ..] if self.peer == Peer::Card => {
                if p1 & 0x80 != 0 {
                    self.file = Some(p1 & 0x1F);
                }
                match self.file {
                    Some(file) if !PERSONAL_FILES.contains(&file) => Contents::Public,
                    _ => Contents::Personal,
                }
            }
            _ => Contents::Public,
        };
        match *command {
            [_, SELECT, _, _, 2, 0, file, ..] => self.file = Some(file),
            [_, READ_BINARY | UPDATE_BINARY | GET_RESPONSE, ..] => {}
            // Creating a file selects it too, so anything else may have changed the selection.
            _ if self.contents == Contents::Secret || matches!(command, [_, SELECT | 0xE0, ..]) => {
                self.file = None
            }
            _ => {}
        }
    }

    /// The command that was last followed, and what came of it.
    pub(crate) fn exchange(
        &self,
        command: &[u8],
        reply: Result<&[u8], &LinkError>,
        personal: Personal,
    ) -> Exchange {
        let mut exchange = Exchange {
            peer: self.peer,
            command: conceal(command).into(),
            reply: reply.unwrap_or_default().into(),
            failure: reply.err().map(LinkError::to_string),
            is_masked: self.contents == Contents::Personal && personal == Personal::Masked,
        };
        let (command, reply) = (&mut exchange.command.0, &mut exchange.reply.0);
        let data_length = reply.len().saturating_sub(2);
        if self.contents == Contents::Secret {
            reply.drain(..data_length);
        } else if exchange.is_masked {
            // The lengths stay, so that a recording can still be played.
            let data = command
                .iter_mut()
                .skip(HEADER_WITH_LENGTH)
                .chain(reply.iter_mut().take(data_length));
            data.for_each(|byte| *byte = b'*');
        }
        exchange
    }
}
