//! The issuer's books, and what a terminal may ask of them.

use crate::{
    Store, StoreError,
    desk::{Desk, Slot},
    store::Value,
};
use fenpos_keys::{KeyError, Role, Vault};
use fenpos_pboc::{Algorithm, Amount, Block, Cipher, Mac, Serial, TerminalId};
use fenpos_terminal::{
    Clock, DenyChanges, Disposition, GreyRecord, Issuer, IssuerError, Lock, Reason, Receipt,
    Record, Verification,
};
use std::sync::Arc;

const DENY_PAGE: usize = 10_000;

#[derive(Debug, thiserror::Error)]
pub enum BooksError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{1}")]
    Refused(Reason, String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    Invalid(String),
    /// The token that holds the keys has failed.
    #[error("{0}")]
    Keys(KeyError),
}

impl From<KeyError> for BooksError {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::Missing { .. } => Self::Refused(Reason::WrongKeyVersion, error.to_string()),
            KeyError::Token(_) => Self::Keys(error),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Caller {
    /// Whoever can open the database itself.
    Local,
    Terminal(TerminalId),
    Operator(String),
}

impl Caller {
    pub(crate) fn may_act_for(&self, terminal: TerminalId) -> Result<(), BooksError> {
        match self {
            Self::Terminal(own) if *own != terminal => Err(BooksError::Forbidden(format!(
                "this credential is terminal {own}'s, not {terminal}'s"
            ))),
            _ => Ok(()),
        }
    }
}

pub struct Books {
    pub(crate) store: Store,
    pub(crate) vault: Arc<dyn Vault>,
    pub(crate) clock: Arc<dyn Clock>,
}

impl Books {
    pub fn new(store: Store, vault: Arc<dyn Vault>, clock: Arc<dyn Clock>) -> Self {
        Self {
            store,
            vault,
            clock,
        }
    }

    pub(crate) fn now(&self) -> i64 {
        self.clock.now().timestamp()
    }

    /// Runs `work` in one transaction, with the cards of these slots locked and their records at hand.
    pub(crate) fn at_desk<T>(
        &self,
        slots: Vec<Slot>,
        work: impl FnOnce(&mut Desk<'_>) -> Result<T, BooksError>,
    ) -> Result<T, BooksError> {
        self.store.transact(|sql| {
            let mut desk = Desk::open(sql, slots, self.now())?;
            let result = work(&mut desk)?;
            desk.close().map(|_| result)
        })
    }

    pub(crate) fn caller(&self, token_hash: &str) -> Result<Option<Caller>, BooksError> {
        self.store.read(|sql| {
            let hash = [Value::text(token_hash)];
            let mut name = |statement: &str| {
                sql.first(statement, &hash)
                    .map(|found| Some(found?.str()?.to_owned()))
            };
            Ok(
                match name("SELECT id FROM terminals WHERE token_hash = $1")? {
                    Some(id) => id.parse().ok().map(Caller::Terminal),
                    None => name("SELECT name FROM operators WHERE token_hash = $1")?
                        .map(Caller::Operator),
                },
            )
        })
    }

    pub(crate) fn grey_record(
        &self,
        card: Serial,
        lock: Lock,
    ) -> Result<Option<GreyRecord>, BooksError> {
        self.at_desk(vec![Slot::of_lock(card, lock.counter)], |desk| {
            Ok(desk.grey_record(card, lock))
        })
    }

    pub(crate) fn deny_changes(&self, after: u64) -> Result<DenyChanges, BooksError> {
        let statement =
            "SELECT card, denied, version FROM denied WHERE version > $1 ORDER BY version LIMIT $2";
        let page = [
            Value::Integer(i64::try_from(after).unwrap_or(i64::MAX)),
            Value::Integer(DENY_PAGE as i64),
        ];
        let (rows, newest) = self.store.read(|sql| {
            Ok::<_, StoreError>((
                sql.query(statement, &page)?,
                sql.first("SELECT max(version) FROM denied", &[])?,
            ))
        })?;
        // A terminal that is ahead of us had its list from other books, and must start again.
        if after
            > newest
                .and_then(|newest| newest.integer())
                .unwrap_or(0)
                .unsigned_abs()
        {
            return self.deny_changes(0);
        }
        let mut changes = DenyChanges {
            version: after,
            more: rows.len() == DENY_PAGE,
            ..DenyChanges::default()
        };
        for row in &rows {
            if let [
                Value::Text(card),
                Value::Integer(denied),
                Value::Integer(version),
            ] = row.as_slice()
            {
                if *denied == 0 {
                    &mut changes.allowed
                } else {
                    &mut changes.denied
                }
                .extend(card.parse::<Serial>());
                changes.version = version.unsigned_abs();
            }
        }
        Ok(changes)
    }

    pub(crate) fn authenticate(&self, card: Serial, challenge: Block) -> Result<Block, BooksError> {
        let key = self.vault.diversify(
            Role::ExternalAuth,
            self.vault.current_version(),
            Algorithm::Des,
            card.factor(),
        )?;
        Ok(Cipher::des(&key).cryptogram(challenge))
    }
}

impl Desk<'_> {
    /// What a lock's card owes. An operator's decision ends a record and leaves its card locked, so it
    /// comes first. Otherwise it is the unfinished record that knows the most.
    pub(crate) fn grey_record(&self, card: Serial, lock: Lock) -> Option<GreyRecord> {
        let rows = || {
            self.rows(Slot::of_lock(card, lock.counter))
                .iter()
                .filter(|row| row.record.lock == Some(lock))
        };
        let decided = rows()
            .filter(|row| row.is_decided())
            .max_by_key(|row| (row.takes, row.record.amount));
        let waiting = rows().filter(|row| row.state == Disposition::Waiting);
        let row = decided
            .or_else(|| waiting.max_by_key(|row| (row.record.gmac.is_some(), row.record.amount)))?;
        let Record {
            id,
            amount,
            sequence,
            key_version,
            algorithm,
            gmac,
            ..
        } = row.record;
        let (amount, gmac) = if row.state == Disposition::Voided {
            (Amount::ZERO, None)
        } else {
            (amount, gmac)
        };
        Some(GreyRecord {
            id,
            lock,
            amount,
            sequence,
            key_version,
            algorithm,
            gmac,
        })
    }
}

/// The books as a terminal in the same process sees them.
pub struct Embedded {
    pub books: Arc<Books>,
    pub caller: Caller,
}

impl From<BooksError> for IssuerError {
    fn from(error: BooksError) -> Self {
        match error {
            BooksError::Refused(reason, message) => Self::Refused(reason, message),
            BooksError::Forbidden(message) | BooksError::Invalid(message) => {
                Self::Refused(Reason::IssuerRefused, message)
            }
            BooksError::Store(_) | BooksError::Keys(_) => Self::Unreachable(error.to_string()),
        }
    }
}

impl Issuer for Embedded {
    fn authorise(&self, record: &Record, mac1: Mac) -> Result<Mac, IssuerError> {
        Ok(self.books.authorise(&self.caller, record, mac1)?)
    }

    fn verify(&self, record: &Record) -> Result<Verification, IssuerError> {
        Ok(self.books.verify(&self.caller, record)?)
    }

    fn upload(&self, records: &[Record], drained: bool) -> Result<Vec<Receipt>, IssuerError> {
        Ok(self.books.upload(&self.caller, records, drained)?)
    }

    fn grey_record(&self, card: Serial, lock: Lock) -> Result<Option<GreyRecord>, IssuerError> {
        Ok(self.books.grey_record(card, lock)?)
    }

    fn deny_changes(&self, after: u64) -> Result<DenyChanges, IssuerError> {
        Ok(self.books.deny_changes(after)?)
    }

    fn authenticate(&self, card: Serial, challenge: Block) -> Result<Block, IssuerError> {
        Ok(self.books.authenticate(card, challenge)?)
    }
}
