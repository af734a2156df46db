//! A command and its reply, as they are traced, recorded and journalled.

use fenpos_iso7816::Response;
use fenpos_pboc::{Bytes, Fields, named_enum};
use std::{
    fmt,
    sync::{Arc, Mutex, PoisonError},
};

/// More than any one step of a transaction sends. Past it, exchanges are traced and not kept.
const TRAIL_LIMIT: usize = 512;

named_enum! {
    pub enum Peer {
        Card = "card",
        Psam = "psam",
    }
}

/// A command and what came of it, with any key or PIN left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exchange {
    pub peer: Peer,
    pub command: Bytes,
    /// With its status word. Empty if none came.
    pub reply: Bytes,
    pub failure: Option<String>,
    /// Asterisks stand in for a holder's personal data.
    pub is_masked: bool,
}

impl Exchange {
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
    pub(crate) fn lines(&self, origin: &[u8]) -> [String; 2] {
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
        } else if self.is_masked {
            " (personal data hidden)"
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

/// The exchanges of the ports that share it, in order.
#[derive(Clone, Default)]
pub struct Trail(Arc<Mutex<Vec<Exchange>>>);

impl Trail {
    pub(crate) fn push(&self, exchange: Exchange) {
        let mut exchanges = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if exchanges.len() < TRAIL_LIMIT {
            exchanges.push(exchange);
        }
    }

    /// Those since this was last called.
    pub fn take(&self) -> Vec<Exchange> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
