//! Typed commands over any reader.

use crate::{Contact, Leave, LinkError, Reader, t0};
use fenpos_iso7816::{Apdu, Protocol, Response, Status};
use fenpos_pboc::{Bytes, Command, Fields, Wire, named_enum};
use serde::{Deserialize, Serialize};
use std::{
    fmt,
    sync::atomic::{AtomicU64, Ordering},
};
use zeroize::Zeroize;

/// More than any one step of a transaction sends. Past it, exchanges are traced and not kept.
const TRAIL_LIMIT: usize = 512;

named_enum! {
    pub enum Peer {
        Card = "card",
        Psam = "psam",
    }
}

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

/// A command and what came of it, with any key or PIN left out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Exchange {
    pub peer: Peer,
    pub command: Bytes,
    /// With its status word. Empty if none came.
    pub reply: Bytes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
    /// Puts the exchanges of two ports in order.
    #[serde(skip)]
    pub ordinal: u64,
}

impl Exchange {
    pub fn new(peer: Peer, command: &[u8], reply: Result<&[u8], &LinkError>) -> Self {
        static ORDINAL: AtomicU64 = AtomicU64::new(0);
        let mut exchange = Self {
            peer,
            command: fenpos_pboc::conceal(command).into(),
            reply: reply.unwrap_or_default().into(),
            failure: reply.err().map(LinkError::to_string),
            ordinal: ORDINAL.fetch_add(1, Ordering::Relaxed),
        };
        if fenpos_pboc::is_secret(command) {
            exchange.hide_reply();
        }
        exchange
    }

    /// Keeps only the status word.
    pub(crate) fn hide_reply(&mut self) {
        self.reply.0.drain(..self.reply.0.len().saturating_sub(2));
    }

    /// The lines of several, in which a reply that GET RESPONSE fetched is decoded as its command's.
    pub fn transcript(exchanges: &[Self]) -> Vec<String> {
        let mut origin: &[u8] = &[];
        let lines = exchanges.iter().flat_map(|exchange| {
            if exchange.command.0.get(1) != Some(&0xC0) {
                origin = &exchange.command.0;
            }
            exchange.lines(origin)
        });
        lines.collect()
    }

    /// The command and the reply, each named and decoded on one line. The reply is to `origin`.
    fn lines(&self, origin: &[u8]) -> [String; 2] {
        let response = Response::parse(self.reply.0.clone());
        let reply = fenpos_pboc::describe(
            origin,
            response.as_ref().map_or(&[], |response| &response.data),
        )
        .reply;
        let described = fenpos_pboc::describe(&self.command.0, &[]);
        let list = |fields: &Fields| {
            fields
                .iter()
                .map(|(name, value)| format!(" {name}={value}"))
                .collect::<String>()
        };
        let hidden = if fenpos_pboc::is_secret(&self.command.0) {
            " (data hidden)"
        } else {
            ""
        };
        let outcome = match (&self.failure, response) {
            (Some(failure), _) => format!("# no reply: {failure}"),
            (None, Some(response)) => {
                format!("{}  # {}{}", self.reply, response.status, list(&reply))
            }
            (None, None) => format!("{}  # too short for a status word", self.reply),
        };
        [
            format!(
                "{} > {}  # {}{}{hidden}",
                self.peer,
                self.command,
                described.name,
                list(&described.data)
            ),
            format!("{} < {outcome}", self.peer),
        ]
    }
}

impl fmt::Display for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.lines(&self.command.0).join("\n"))
    }
}

pub struct Port {
    reader: Box<dyn Reader>,
    peer: Peer,
    /// Known only inside a transaction, which is the only time that commands can be sent.
    protocol: Option<Protocol>,
    trail: Vec<Exchange>,
}

impl Port {
    pub fn new(reader: Box<dyn Reader>, peer: Peer) -> Self {
        Self {
            reader,
            peer,
            protocol: None,
            trail: Vec::new(),
        }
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

    /// The exchanges since this was last called.
    pub fn take_trail(&mut self) -> impl Iterator<Item = Exchange> {
        self.trail.drain(..)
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
        let mut exchange = Exchange::new(self.peer, bytes, reply.as_deref());
        if bytes != whole && fenpos_pboc::is_secret(whole) {
            exchange.hide_reply();
        }
        if tracing::enabled!(target: "apdu", tracing::Level::DEBUG) {
            exchange
                .lines(whole)
                .iter()
                .for_each(|line| tracing::debug!(target: "apdu", "{line}"));
        }
        if self.trail.len() < TRAIL_LIMIT {
            self.trail.push(exchange);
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
