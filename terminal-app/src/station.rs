//! One lane of a home, driven from this process.

use crate::{
    Account, Amount, LogEntry, Sale, Settlement, Transaction,
    books::LazyIssuer,
    clock::SystemClock,
    error::{Error, Result},
    home::{Home, HomeLock, Tenure},
    readers::{ReaderName, Rig, await_contact},
    setup,
};
use fenpos_journal::{Search, SqliteJournal};
use fenpos_pboc::Pin;
use fenpos_reader::{Leave, Peer};
use fenpos_terminal::{Delivery, Terminal, TransactionId, Unattended, mark_interrupted, settle};
use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

/// How to open a [`Station`], where that differs from its settings.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    home: PathBuf,
    pub(crate) lane: Option<String>,
    pub(crate) card: Option<String>,
    pub(crate) psam: Option<String>,
    pub(crate) wait: Option<Duration>,
}

impl Options {
    /// The station in this folder, on its first lane.
    pub fn new(home: impl AsRef<Path>) -> Self {
        Self {
            home: home.as_ref().to_owned(),
            lane: None,
            card: None,
            psam: None,
            wait: None,
        }
    }

    /// Another lane, by name.
    pub fn lane(self, name: &str) -> Self {
        Self {
            lane: Some(name.into()),
            ..self
        }
    }

    /// Another card reader, such as `pcsc:PICC` or `sim:other.json`.
    pub fn card(self, reader: &str) -> Self {
        Self {
            card: Some(reader.into()),
            ..self
        }
    }

    /// Another PSAM reader.
    pub fn psam(self, reader: &str) -> Self {
        Self {
            psam: Some(reader.into()),
            ..self
        }
    }

    /// How long to wait for a card, or for a torn one to come back.
    pub fn wait(self, wait: Duration) -> Self {
        Self {
            wait: Some(wait),
            ..self
        }
    }

    /// Takes the home for this process, waiting for any other that has it.
    pub fn open(&self) -> Result<Station> {
        self.open_through(Rig::default())
    }

    pub(crate) fn reader(&self, home: &Home, peer: Peer) -> Result<ReaderName> {
        let lane = || home.lane(self.lane.as_deref());
        Ok(match (peer, &self.card, &self.psam) {
            (Peer::Card, Some(given), _) | (Peer::Psam, _, Some(given)) => given.parse()?,
            (Peer::Card, ..) => lane()?.card.clone(),
            (Peer::Psam, ..) => lane()?.psam.clone(),
        })
    }

    pub(crate) fn open_through(&self, rig: Rig) -> Result<Station> {
        let home = Home::open(&self.home)?;
        let card = rig.reader(&self.reader(&home, Peer::Card)?, Peer::Card);
        let psam = rig.reader(&self.reader(&home, Peer::Psam)?, Peer::Psam);
        let mut policy = home.policy()?;
        policy.wait = self.wait.unwrap_or(policy.wait);
        let Workplace {
            journal,
            issuer,
            lock,
        } = Workplace::take(&home, Tenure::Command)?;
        let terminal = Terminal::new(
            card,
            psam,
            journal.clone(),
            issuer.clone(),
            Arc::new(SystemClock),
            policy,
        );
        Ok(Station {
            terminal,
            journal,
            issuer,
            rig,
            attendant: Unattended(None),
            _lock: lock,
        })
    }
}

/// What the lanes of one process share.
pub(crate) struct Workplace {
    pub(crate) journal: Arc<SqliteJournal>,
    pub(crate) issuer: Arc<LazyIssuer>,
    pub(crate) lock: HomeLock,
}

impl Workplace {
    pub(crate) fn take(home: &Home, tenure: Tenure) -> Result<Self> {
        let lock = home.lock(tenure)?;
        let journal = Arc::new(home.journal()?);
        journal.prove_writable()?;
        mark_interrupted(&*journal, &SystemClock)?;
        Ok(Self {
            journal,
            issuer: Arc::new(LazyIssuer::new(home)),
            lock,
        })
    }
}

/// A terminal with its readers, journal and issuer. While it is open, no other can use its home.
pub struct Station {
    pub(crate) terminal: Terminal,
    pub(crate) journal: Arc<SqliteJournal>,
    issuer: Arc<LazyIssuer>,
    rig: Rig,
    attendant: Unattended,
    /// Last, so that the readers are let go before it is.
    _lock: HomeLock,
}

pub(crate) fn parse_id(id: &str) -> Result<TransactionId> {
    id.parse()
        .map_err(|error| Error::usage(format_args!("the transaction's id: {error}")))
}

impl Station {
    /// Makes a test station with random keys and one simulated card, whose PIN is 123456, and opens it.
    pub fn init(home: impl AsRef<Path>) -> Result<Self> {
        setup::init(home.as_ref(), None)?;
        Self::open(home)
    }

    /// Opens a home as its settings say. [`Options`] can override them.
    pub fn open(home: impl AsRef<Path>) -> Result<Self> {
        Options::new(home).open()
    }

    /// The PIN to give whichever card asks for one from now on.
    pub fn set_pin(&mut self, pin: &str) -> Result<()> {
        self.attendant = Unattended(Some(pin.parse()?));
        Ok(())
    }

    /// Forgets the PIN, so that the next holder's card is not given it.
    pub fn clear_pin(&mut self) {
        self.attendant = Unattended(None);
    }

    /// How long to wait for a card, or for a torn one to come back.
    pub fn set_wait(&mut self, wait: Duration) {
        self.terminal.policy_mut().wait = wait;
    }

    /// Scripts one fault, written as for `--fault`, such as `card:after:debit-for-purchase`.
    pub fn inject(&mut self, fault: &str) -> Result<()> {
        self.rig.inject(&fault.parse()?);
        Ok(())
    }

    /// Runs a transaction. Its `status` says what became of the money.
    pub fn run(&mut self, sale: &Sale) -> Result<Transaction> {
        Ok(Transaction::of(
            &self
                .terminal
                .run(&sale.request()?, &mut self.attendant)?
                .transaction,
        ))
    }

    /// Journals an open fuel sale's running total, which is what a power cut would leave to be charged.
    pub fn report_fuel(&mut self, id: &str, total: Amount) -> Result<Transaction> {
        Ok(Transaction::of(
            &self.terminal.report_fuel(parse_id(id)?, total)?,
        ))
    }

    /// Charges an open fuel sale and unlocks its card. It can be repeated.
    pub fn finish_fuel(&mut self, id: &str, total: Amount) -> Result<Transaction> {
        let outcome = self.terminal.finish_fuel(
            parse_id(id)?,
            total,
            Delivery::default(),
            &mut self.attendant,
        )?;
        Ok(Transaction::of(&outcome.transaction))
    }

    /// Settles what it can with the card presented, and returns each transaction that it looked at.
    pub fn recover(&mut self) -> Result<Vec<Transaction>> {
        Ok(self
            .terminal
            .recover(&mut self.attendant)?
            .0
            .iter()
            .map(Transaction::of)
            .collect())
    }

    /// Sends the issuer what it has not had, and fetches the deny list.
    pub fn settle(&mut self) -> Result<Settlement> {
        Ok(Settlement::of(&settle(
            &*self.journal,
            &*self.issuer,
            &SystemClock,
        )?))
    }

    /// Every transaction, oldest first, as it stands now.
    pub fn journal(&self) -> Result<Vec<Transaction>> {
        self.journal
            .each(&Search::default())
            .map(|stored| Ok(Transaction::of(&stored?)))
            .collect()
    }

    /// What the card reports for an account, in fen, less any overdraft that its scheme names.
    pub fn balance(&mut self, account: Account) -> Result<i64> {
        Ok(self.terminal.balance(account, &mut self.attendant)?.1)
    }

    /// The log of the card's purse application, newest first.
    pub fn log(&mut self) -> Result<Vec<LogEntry>> {
        let policy = self.terminal.policy_mut().clone();
        let schemes: Vec<_> = policy
            .schemes
            .iter()
            .map(|scheme| (**scheme).clone())
            .collect();
        let port = self.terminal.card_port();
        await_contact(port, policy.wait, |_| true)?;
        let view = fenpos_inspect::show_card(port, &schemes, self.attendant.0.clone());
        port.end(Leave::Reset);
        port.take_trail().for_each(drop);
        Ok(view?.log.into_iter().map(LogEntry::of).collect())
    }

    /// The card's serial, and the record of file `sfi` that starts with `id`.
    pub fn read_record(&mut self, sfi: u8, id: u8) -> Result<(String, Vec<u8>)> {
        let (serial, record) = self.terminal.read_record(sfi, id)?;
        Ok((serial.to_string(), record.0))
    }

    /// Changes the PIN of the account's application from the one that was set.
    pub fn change_pin(&mut self, account: Account, new: &str) -> Result<()> {
        Ok(self
            .terminal
            .change_pin(account, &new.parse::<Pin>()?, &mut self.attendant)
            .map(drop)?)
    }
}
