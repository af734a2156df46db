//! A home's issuer: its keys, and its books here or behind a URL.

use crate::{
    clock::SystemClock,
    failure::{Failure, Result},
    home::Home,
};
use fenpos_issuer::{Audit, Books, Caller, Embedded, Instruction, Page, Progress, Store, Table};
use fenpos_issuer_host::{Client, Credential};
use fenpos_keys::{KeyFile, KeyRing, Token, Vault};
use fenpos_messages::{
    DenyChanges, GreyRecord, Issuer, IssuerError, Lock, OrderPage, OrderQuery, Receipt, Record,
    Refundable, SaleQuery, TerminalReport, Verification, WaitingCredit,
};
use fenpos_pboc::{Block, Mac, Serial};
use fenpos_terminal::{Journal, progress_report, refresh_deny_list};
use serde_json::value::RawValue;
use std::sync::{Arc, Mutex, PoisonError};
use zeroize::Zeroizing;

impl Home {
    /// Every live version, as the settings list them.
    pub fn key_files(&self) -> Result<Vec<KeyFile>> {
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

    pub fn token(&self) -> Result<Option<Token>> {
        let Some(token) = &self.settings.issuer.token else {
            return Ok(None);
        };
        let pin = std::env::var("FENPOS_TOKEN_PIN").map(Zeroizing::new);
        let pin = pin.map_err(|_| {
            Failure::new(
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

    pub fn vault(&self) -> Result<Arc<dyn Vault>> {
        Ok(match self.token()? {
            Some(token) => Arc::new(token),
            None => Arc::new(KeyRing::new(&self.key_files()?)?),
        })
    }

    /// The issuer's database, migrated first if its format is an older one.
    pub fn store(&self) -> Result<Store> {
        let location = std::env::var("FENPOS_DATABASE")
            .unwrap_or_else(|_| self.settings.issuer.database.clone());
        Ok(Store::open(
            &location,
            &self.path,
            &mut *(self.show_migration)(),
        )?)
    }

    pub fn books(&self) -> Result<Arc<Books>> {
        let vault = self.vault()?;
        Ok(Arc::new(Books::new(
            self.store()?,
            vault,
            Arc::new(SystemClock),
        )))
    }

    pub fn issuer_access(&self) -> Result<IssuerAccess> {
        let settings = &self.settings.issuer;
        if settings.urls.is_empty() {
            return Ok(IssuerAccess::Embedded(Embedded {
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
        Ok(IssuerAccess::Remote(Client::new(
            &settings.urls,
            credentials,
            authority.as_deref(),
            settings.allow_plain_http,
        )?))
    }
}

pub enum IssuerAccess {
    Embedded(Embedded),
    Remote(Client),
}

impl IssuerAccess {
    /// A station with its own issuer refuses denied cards at once, and not after its next
    /// settlement. It also makes itself known, so that their balances stay frozen until that one.
    pub fn share_deny_list(&self, journal: &dyn Journal) -> Result<()> {
        if let Self::Embedded(issuer) = self {
            refresh_deny_list(journal, issuer, &SystemClock)??;
            issuer.report(&TerminalReport {
                drained: false,
                ..progress_report(journal)?
            })?;
        }
        Ok(())
    }

    pub fn issuer(&self) -> &dyn Issuer {
        match self {
            Self::Embedded(embedded) => embedded,
            Self::Remote(client) => client,
        }
    }

    /// With the whole of a list as its answer.
    pub fn instruct(&self, instruction: &Instruction) -> Result<Table> {
        fenpos_issuer::whole(|page| self.instruct_paged(instruction, page))
    }

    pub fn instruct_paged(&self, instruction: &Instruction, page: &Page) -> Result<Table> {
        Ok(match self {
            Self::Embedded(Embedded { books, caller }) => {
                books.instruct_paged(caller, instruction, page)?
            }
            Self::Remote(client) => client.instruct(instruction, page)?,
        })
    }

    pub fn audit(&self, progress: Progress<'_>) -> Result<Audit> {
        Ok(match self {
            Self::Embedded(Embedded { books, caller }) => books.audit(caller, progress)?,
            Self::Remote(client) => client.audit()?,
        })
    }

    /// For a terminal that settles by file.
    pub fn relay(&self, report: &TerminalReport) -> Result<()> {
        let reported = match self {
            Self::Embedded(embedded) => embedded.report(report),
            Self::Remote(client) => client.relay(report),
        };
        Ok(reported?)
    }

    pub fn import(&self, records: &[Box<RawValue>]) -> Result<Vec<Receipt>> {
        Ok(match self {
            Self::Embedded(embedded) => {
                embedded
                    .books
                    .upload_raw(&embedded.caller, records, false)?
            }
            Self::Remote(client) => client.import(records)?,
        })
    }
}

/// Opened at its first use, so that a purchase needs neither keys nor books.
pub struct LazyIssuer {
    home: Home,
    access: Mutex<Option<Arc<IssuerAccess>>>,
}

type Answer<T> = Result<T, IssuerError>;

impl LazyIssuer {
    pub fn new(home: &Home) -> Self {
        Self {
            home: home.clone(),
            access: Mutex::new(None),
        }
    }

    pub fn issuer_access(&self) -> Answer<Arc<IssuerAccess>> {
        let mut access = self.access.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(access) = &*access {
            return Ok(Arc::clone(access));
        }
        let opened = self
            .home
            .issuer_access()
            .map_err(|error| IssuerError::Unreachable(error.to_string()))?;
        Ok(Arc::clone(access.insert(Arc::new(opened))))
    }
}

impl Issuer for LazyIssuer {
    fn authorise(&self, record: &Record, mac1: Mac) -> Answer<Mac> {
        self.issuer_access()?.issuer().authorise(record, mac1)
    }

    fn verify(&self, record: &Record) -> Answer<Verification> {
        self.issuer_access()?.issuer().verify(record)
    }

    fn upload(&self, records: &[Record], drained: bool) -> Answer<Vec<Receipt>> {
        self.issuer_access()?.issuer().upload(records, drained)
    }

    fn grey_record(&self, card: Serial, lock: Lock) -> Answer<Option<GreyRecord>> {
        self.issuer_access()?.issuer().grey_record(card, lock)
    }

    fn deny_changes(&self, after: u64) -> Answer<DenyChanges> {
        self.issuer_access()?.issuer().deny_changes(after)
    }

    fn authenticate(&self, card: Serial, challenge: Block) -> Answer<Block> {
        self.issuer_access()?.issuer().authenticate(card, challenge)
    }

    fn spent_orders(&self, query: &OrderQuery) -> Answer<OrderPage> {
        self.issuer_access()?.issuer().spent_orders(query)
    }

    fn refundable(&self, query: &SaleQuery) -> Answer<Refundable> {
        self.issuer_access()?.issuer().refundable(query)
    }

    fn authorise_cash_refund(&self, record: &Record) -> Answer<()> {
        self.issuer_access()?.issuer().authorise_cash_refund(record)
    }

    fn waiting_credits(&self, card: Serial) -> Answer<Vec<WaitingCredit>> {
        self.issuer_access()?.issuer().waiting_credits(card)
    }

    fn report(&self, report: &TerminalReport) -> Answer<()> {
        self.issuer_access()?.issuer().report(report)
    }
}
