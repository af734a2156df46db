//! Opening a home, and one of its lanes, for this process alone.

use crate::{
    clock::SystemClock,
    failure::Result,
    home::{Home, HomeLock, Tenure},
    issuer_access::LazyIssuer,
    readers::{ReaderName, Wiring},
};
use fenpos_journal::SqliteJournal;
use fenpos_reader::{Peer, Reader};
use fenpos_terminal::{Policy, Terminal, Transaction, mark_interrupted};
use std::{sync::Arc, time::Duration};

/// What the lanes of one process share.
pub struct OpenHome {
    pub folder: Home,
    pub journal: Arc<SqliteJournal>,
    pub issuer: Arc<LazyIssuer>,
    /// What the last process to have the home left in flight.
    pub interrupted: Vec<Transaction>,
    _lock: HomeLock,
}

impl OpenHome {
    /// Waits for any other process that has it.
    pub fn take(home: &Home, tenure: Tenure) -> Result<Self> {
        let lock = home.lock(tenure)?;
        let journal = Arc::new(home.journal()?);
        journal.prove_writable()?;
        Ok(Self {
            interrupted: mark_interrupted(&*journal, &SystemClock)?,
            folder: home.clone(),
            journal,
            issuer: Arc::new(LazyIssuer::new(home)),
            _lock: lock,
        })
    }

    pub fn terminal(
        &self,
        card: Box<dyn Reader>,
        psam: Box<dyn Reader>,
        policy: Policy,
    ) -> Terminal {
        let (journal, issuer) = (self.journal.clone(), self.issuer.clone());
        Terminal::new(card, psam, journal, issuer, Arc::new(SystemClock), policy)
    }
}

/// Which lane to use, and what is to differ from its settings.
#[derive(Clone, Debug, Default)]
pub struct LaneChoice {
    /// By default, the first.
    pub name: Option<String>,
    pub card: Option<String>,
    pub psam: Option<String>,
    pub wait: Option<Duration>,
}

pub struct OpenLane {
    pub terminal: Terminal,
    pub wiring: Wiring,
    /// Last, so that the readers are let go before the home's lock is.
    pub home: OpenHome,
}

impl LaneChoice {
    pub fn reader(&self, home: &Home, peer: Peer) -> Result<ReaderName> {
        let lane = || home.lane(self.name.as_deref());
        Ok(match (peer, &self.card, &self.psam) {
            (Peer::Card, Some(given), _) | (Peer::Psam, _, Some(given)) => given.parse()?,
            (Peer::Card, ..) => lane()?.card.clone(),
            (Peer::Psam, ..) => lane()?.psam.clone(),
        })
    }

    pub fn open(&self, home: &Home, wiring: Wiring) -> Result<OpenLane> {
        let card = wiring.reader(&self.reader(home, Peer::Card)?, Peer::Card);
        let psam = wiring.reader(&self.reader(home, Peer::Psam)?, Peer::Psam);
        let mut policy = home.policy()?;
        policy.wait = self.wait.unwrap_or(policy.wait);
        let home = OpenHome::take(home, Tenure::Command)?;
        Ok(OpenLane {
            terminal: home.terminal(card, psam, policy),
            wiring,
            home,
        })
    }
}
