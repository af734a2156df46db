//! Typed commands over any reader.

use crate::{
    exchange::{Peer, Trail},
    reader::{Contact, Leave, LinkError, Reader},
    redaction::{Personal, Redactor},
    t0,
};
use fenpos_iso7816::{Apdu, Protocol, Response, Status};
use fenpos_pboc::{Command, Wire};
use tracing::Level;
use zeroize::Zeroize;

/// The target under which each exchange is traced, at the level DEBUG.
pub const TRACE: &str = "apdu";
/// If this target is enabled too, the trace shows holders' personal data.
pub const PERSONAL_TRACE: &str = "personal_data";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CardError {
    #[error("{command}: {cause}")]
    Link {
        command: &'static str,
        cause: LinkError,
    },
    /// A bare status word.
    #[error("{command} answered {status}")]
    Refused {
        command: &'static str,
        status: Status,
    },
}

impl CardError {
    pub fn status(&self) -> Option<Status> {
        if let Self::Refused { status, .. } = self {
            Some(*status)
        } else {
            None
        }
    }
}

pub struct Port {
    reader: Box<dyn Reader>,
    redactor: Redactor,
    /// Known only inside a transaction, which is the only time that commands can be sent.
    protocol: Option<Protocol>,
    trail: Option<Trail>,
}

impl Port {
    pub fn new(reader: Box<dyn Reader>, peer: Peer) -> Self {
        Self {
            reader,
            redactor: Redactor::new(peer),
            protocol: None,
            trail: None,
        }
    }

    pub fn with_trail(mut self, trail: Trail) -> Self {
        self.trail = Some(trail);
        self
    }

    pub fn begin(&mut self) -> Result<Contact, LinkError> {
        self.end(Leave::Powered);
        self.reader
            .begin()
            .inspect(|contact| self.protocol = Some(contact.protocol))
    }

    pub fn end(&mut self, leave: Leave) {
        if self.protocol.take().is_some() {
            self.reader.end(leave);
        }
    }

    pub fn is_open(&self) -> bool {
        self.protocol.is_some()
    }

    pub fn atr(&self) -> Vec<u8> {
        self.reader.atr()
    }

    pub fn forget_trail(&mut self) {
        self.trail.as_ref().map(Trail::take);
    }

    /// Succeeds only on 9000 with a reply of exactly the declared length.
    pub fn send<Data: Wire, Reply: Wire>(
        &mut self,
        command: Command<Data, Reply>,
        data: &Data,
    ) -> Result<Reply, CardError> {
        let name = command.declaration.name;
        let broken = |cause: LinkError| CardError::Link {
            command: name,
            cause,
        };
        let mut bytes = Vec::with_capacity(64);
        bytes.extend(command.header);
        bytes.push(0);
        data.put(&mut bytes);
        match (u8::try_from(bytes.len() - 5), bytes.get_mut(4)) {
            (Ok(0), _) => bytes.truncate(4),
            (Ok(length), Some(lc)) => *lc = length,
            _ => {
                return Err(broken(LinkError::Malformed(
                    "the command is too long for an APDU",
                )));
            }
        }
        bytes.extend(command.le);
        let response = self.exchange(&bytes);
        if command.declaration.secret {
            bytes.zeroize();
        }
        match response.map_err(broken)? {
            Response {
                data,
                status: Status::OK,
            } => Reply::decode(&data)
                .ok_or_else(|| broken(LinkError::Malformed("its length is wrong"))),
            // Some cards send the FCI of a blocked application with this warning.
            Response { data, status } if data.is_empty() || status == Status::FILE_INVALIDATED => {
                Err(CardError::Refused {
                    command: name,
                    status,
                })
            }
            Response { .. } => Err(broken(LinkError::Malformed(
                "it has data and no success, so it was cut short",
            ))),
        }
    }

    /// Sends any APDU, and follows 61xx and 6Cxx.
    pub fn exchange(&mut self, command: &[u8]) -> Result<Response, LinkError> {
        let protocol = self.protocol.ok_or(LinkError::Removed)?;
        match Apdu::parse(command) {
            Ok(apdu) => t0::exchange(protocol, command, &apdu, |bytes| {
                self.transmit(bytes, command)
            }),
            Err(_) => self.exchange_raw(command),
        }
    }

    /// Sends exactly these bytes.
    pub fn exchange_raw(&mut self, command: &[u8]) -> Result<Response, LinkError> {
        self.protocol.ok_or(LinkError::Removed)?;
        self.transmit(command, command)
    }

    /// `bytes` is `whole`, or a step that T=0 needs for it.
    fn transmit(&mut self, bytes: &[u8], whole: &[u8]) -> Result<Response, LinkError> {
        let reply = self.reader.transmit(bytes);
        self.redactor.follow(bytes);
        let exchange =
            |personal: Personal| self.redactor.exchange(bytes, reply.as_deref(), personal);
        if tracing::enabled!(target: TRACE, Level::DEBUG) {
            let is_asked_for = tracing::enabled!(target: PERSONAL_TRACE, Level::DEBUG);
            let personal = if is_asked_for {
                Personal::Shown
            } else {
                Personal::Masked
            };
            for line in exchange(personal).lines(whole) {
                tracing::debug!(target: TRACE, "{line}");
            }
        }
        if let Some(trail) = &self.trail {
            trail.push(exchange(Personal::Masked));
        }
        let reply = reply.inspect_err(|_| self.end(Leave::Reset))?;
        Response::parse(reply).ok_or(LinkError::Malformed("it is shorter than a status word"))
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.end(Leave::Reset);
    }
}
