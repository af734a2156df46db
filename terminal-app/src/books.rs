//! A home's issuer: its keys, and its books here or behind a URL.

use crate::{
    clock::SystemClock,
    error::{Error, Result},
    home::Home,
};
use fenpos_issuer::{Books, Caller, Client, Credential, Embedded, Instruction, Store, Table};
use fenpos_keys::{KeyFile, KeyRing, Token, Vault};
use fenpos_pboc::{Block, Mac, Serial};
use fenpos_terminal::{
    DenyChanges, GreyRecord, Issuer, IssuerError, Lock, Receipt, Record, Verification,
};
use serde_json::value::RawValue;
use std::sync::{Arc, Mutex, PoisonError};
use zeroize::Zeroizing;

impl Home {
    /// Every live version, as the settings list them.
    pub(crate) fn key_files(&self) -> Result<Vec<KeyFile>> {
        let paths: Vec<_> = self
            .settings
            .issuer
            .keys
            .iter()
            .map(|file| self.path.join(file))
            .collect();
        if !paths.iter().any(|path| path.exists()) {
            self.require_station()?;
        }
        Ok(paths
            .iter()
            .map(|path| KeyFile::read(path))
            .collect::<Result<_, _>>()?)
    }

    pub(crate) fn token(&self) -> Result<Option<Token>> {
        let Some(token) = &self.settings.issuer.token else {
            return Ok(None);
        };
        let pin = std::env::var("FENPOS_TOKEN_PIN").map(Zeroizing::new);
        let pin = pin.map_err(|_| {
            Error::new(
                "key_unavailable",
                "set FENPOS_TOKEN_PIN to the PKCS#11 token's PIN",
            )
        })?;
        Ok(Some(Token::open(
            &self.path.join(&token.module),
            &token.label,
            &pin,
        )?))
    }

    pub(crate) fn vault(&self) -> Result<Arc<dyn Vault>> {
        Ok(match self.token()? {
            Some(token) => Arc::new(token),
            None => Arc::new(KeyRing::new(&self.key_files()?)?),
        })
    }

    pub(crate) fn books(&self) -> Result<Arc<Books>> {
        let vault = self.vault()?;
        let location = std::env::var("FENPOS_DATABASE")
            .unwrap_or_else(|_| self.settings.issuer.database.clone());
        Ok(Arc::new(Books::new(
            Store::open(&location, &self.path)?,
            vault,
            Arc::new(SystemClock),
        )))
    }

    pub(crate) fn office(&self) -> Result<Office> {
        let settings = &self.settings.issuer;
        if settings.urls.is_empty() {
            return Ok(Office::Here(Embedded {
                books: self.books()?,
                caller: Caller::Local,
            }));
        }
        let credentials = settings
            .credentials
            .iter()
            .map(|file| Credential::read(&self.path.join(file)));
        let credentials = credentials.collect::<Result<_, _>>()?;
        let authority = settings.authority.as_ref().map(|file| self.path.join(file));
        Ok(Office::Remote(Client::new(
            &settings.urls,
            credentials,
            authority.as_deref(),
            settings.allow_plain_http,
        )?))
    }
}

pub(crate) enum Office {
    Here(Embedded),
    Remote(Client),
}

impl Office {
    pub(crate) fn issuer(&self) -> &dyn Issuer {
        match self {
            Self::Here(embedded) => embedded,
            Self::Remote(client) => client,
        }
    }

    pub(crate) fn instruct(&self, instruction: &Instruction) -> Result<Table> {
        Ok(match self {
            Self::Here(embedded) => embedded.books.instruct(&embedded.caller, instruction)?,
            Self::Remote(client) => client.instruct(instruction)?,
        })
    }

    pub(crate) fn import(&self, records: &[Box<RawValue>]) -> Result<Vec<Receipt>> {
        Ok(match self {
            Self::Here(embedded) => embedded
                .books
                .upload_raw(&embedded.caller, records, false)?,
            Self::Remote(client) => client.import(records)?,
        })
    }
}

/// Opened at its first use, so that a purchase needs neither keys nor books.
pub(crate) struct LazyIssuer {
    home: Home,
    office: Mutex<Option<Arc<Office>>>,
}

type Answer<T> = Result<T, IssuerError>;

impl LazyIssuer {
    pub(crate) fn new(home: &Home) -> Self {
        Self {
            home: home.clone(),
            office: Mutex::new(None),
        }
    }

    fn office(&self) -> Answer<Arc<Office>> {
        let mut office = self.office.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(office) = &*office {
            return Ok(Arc::clone(office));
        }
        let opened = self
            .home
            .office()
            .map_err(|error| IssuerError::Unreachable(error.to_string()))?;
        Ok(Arc::clone(office.insert(Arc::new(opened))))
    }
}

impl Issuer for LazyIssuer {
    fn authorise(&self, record: &Record, mac1: Mac) -> Answer<Mac> {
        self.office()?.issuer().authorise(record, mac1)
    }

    fn verify(&self, record: &Record) -> Answer<Verification> {
        self.office()?.issuer().verify(record)
    }

    fn upload(&self, records: &[Record], drained: bool) -> Answer<Vec<Receipt>> {
        self.office()?.issuer().upload(records, drained)
    }

    fn grey_record(&self, card: Serial, lock: Lock) -> Answer<Option<GreyRecord>> {
        self.office()?.issuer().grey_record(card, lock)
    }

    fn deny_changes(&self, after: u64) -> Answer<DenyChanges> {
        self.office()?.issuer().deny_changes(after)
    }

    fn authenticate(&self, card: Serial, challenge: Block) -> Answer<Block> {
        self.office()?.issuer().authenticate(card, challenge)
    }
}
