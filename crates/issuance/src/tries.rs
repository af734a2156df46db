//! Unblocking and reloading block a card for good at their third failure in a row. A card seldom says
//! how many it has had, so this home keeps count, and does not send what might be the third.

use crate::{append_log::AppendLog, error::IssuanceError};
use fenpos_iso7816::Status;
use fenpos_pboc::{Bytes, Command, Wire};
use fenpos_reader::Port;
use std::{collections::BTreeMap, path::Path};

const HEADING: &str = "fenpos tries 1";
const TRIES: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caution {
    KeepLastTry,
    /// An operator is sure of the keys and the PIN, and takes the risk.
    RiskLastTry,
}

pub struct TryRegister {
    log: AppendLog,
    /// By chip, application and command.
    failures: BTreeMap<String, u8>,
    pub(crate) caution: Caution,
}

impl TryRegister {
    pub fn open(path: &Path, caution: Caution) -> Result<Self, IssuanceError> {
        let entry = |line: &str| {
            let (subject, failures) = line.rsplit_once(' ')?;
            Some((subject.to_owned(), failures.parse().ok()?))
        };
        let (log, failures) = AppendLog::open(path, HEADING, entry)?;
        Ok(Self {
            log,
            failures,
            caution,
        })
    }

    /// Sends a command whose failures are counted. It is noted as failed first, so that a lost
    /// answer counts too.
    pub(crate) fn send<Data: Wire>(
        &mut self,
        port: &mut Port,
        (chip, application): (&dyn std::fmt::Display, &Bytes),
        command: Command<Data, ()>,
        data: &Data,
    ) -> Result<(), IssuanceError> {
        let name = command.declaration.name;
        let subject = format!("{chip} {application} {name}");
        let before = self.failures.get(&subject).copied().unwrap_or(0);
        if before >= TRIES - 1 && self.caution == Caution::KeepLastTry {
            return Err(IssuanceError::Other(format!(
                "{name} was not sent: it has failed twice on {chip}, and a failure of the last try \
                 cannot be undone. If you are sure of the keys and of any PIN, add --risk-last-try"
            )));
        }
        self.note(&subject, before.saturating_add(1))?;
        let Err(error) = port.send(command, data) else {
            return self.note(&subject, 0);
        };
        match error.status().map(|status| (status, status.tries_left())) {
            Some((_, Some(left))) => self.note(&subject, TRIES.saturating_sub(left))?,
            // It was turned away before anything was compared.
            Some((
                Status::SECURITY_NOT_SATISFIED
                | Status::KEY_NOT_FOUND
                | Status::NOT_SUPPORTED
                | Status::DATA_NOT_FOUND
                | Status::FILE_NOT_FOUND,
                _,
            )) => {
                self.note(&subject, before)?;
            }
            _ => {}
        }
        Err(IssuanceError::of_secured_command(error))
    }

    fn note(&mut self, subject: &str, failures: u8) -> Result<(), IssuanceError> {
        self.log.append(&format!("{subject} {failures}"))?;
        self.failures.insert(subject.to_owned(), failures);
        Ok(())
    }
}
