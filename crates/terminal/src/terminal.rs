//! One lane: a card reader, a PSAM, and what can be asked of them.

use crate::{
    Attendant, Clock, Delivery, Issuer, Journal, JournalError, Refusal, Request, Transaction,
    TransactionId, Unattended, Wear,
    job::{Job, Stop},
    psam::Psam,
};
use fenpos_pboc::{Account, Amount, Bytes, Pin, Serial, TerminalId, scheme::Scheme};
use fenpos_reader::{Peer, Port, Reader};
use serde::Deserialize;
use std::{sync::Arc, time::Duration};

#[derive(Clone)]
pub struct Policy {
    /// In order of preference.
    pub schemes: Vec<Arc<Scheme>>,
    /// How long to wait for a card, and again for a torn one to come back.
    pub wait: Duration,
    /// How long after a tear the same card and amount continue the sale, if it has no order id.
    pub retap_window: Duration,
    pub limits: Limits,
    /// Whether a card that has paid must leave the reader before it can start another sale.
    pub fresh_card_each_sale: bool,
}

impl Policy {
    pub fn new(schemes: Vec<Scheme>) -> Self {
        Self {
            schemes: schemes.into_iter().map(Arc::new).collect(),
            wait: Duration::ZERO,
            retap_window: Duration::from_secs(120),
            limits: Limits::default(),
            fresh_card_each_sale: false,
        }
    }
}

/// How far a terminal may go without its issuer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    /// The largest sale while the issuer is away.
    pub sale_fen: Option<Amount>,
    /// The most transactions that may wait to be sent.
    pub backlog: Option<u64>,
    pub deny_list_hours: Option<u32>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Journal(#[from] JournalError),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    OrderConflict(String),
    #[error("there is no transaction {0}")]
    NotFound(String),
    /// Only from what makes no transaction: a balance, a change of PIN, a look at the PSAM.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

#[derive(Clone, Debug)]
pub struct Outcome {
    /// The transaction that was asked for.
    pub transaction: Transaction,
    /// Those that were looked at on the way.
    pub earlier: Vec<Transaction>,
}

#[derive(Clone, Copy, Debug)]
pub struct PsamState {
    pub terminal: TerminalId,
    pub wear: Wear,
}

pub struct Terminal {
    pub(crate) card: Port,
    pub(crate) psam: Psam,
    pub(crate) journal: Arc<dyn Journal>,
    pub(crate) issuer: Arc<dyn Issuer>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) policy: Policy,
    /// Nothing of ours is resumable, so a sale need not look.
    pub(crate) tidy: bool,
    /// Which presentation of a card last paid.
    pub(crate) spent_presentation: Option<u64>,
}

impl Terminal {
    pub fn new(
        card: Box<dyn Reader>,
        psam: Box<dyn Reader>,
        journal: Arc<dyn Journal>,
        issuer: Arc<dyn Issuer>,
        clock: Arc<dyn Clock>,
        policy: Policy,
    ) -> Self {
        let (card, psam) = (
            Port::new(card, Peer::Card),
            Psam::new(Port::new(psam, Peer::Psam)),
        );
        Self {
            card,
            psam,
            journal,
            issuer,
            clock,
            policy,
            tidy: false,
            spent_presentation: None,
        }
    }

    pub fn policy_mut(&mut self) -> &mut Policy {
        &mut self.policy
    }

    /// Runs a transaction. A refusal or a tear is an outcome, not an error.
    pub fn run(
        &mut self,
        request: &Request,
        attendant: &mut dyn Attendant,
    ) -> Result<Outcome, Error> {
        request.check()?;
        let mut job = Job::new(self, attendant);
        let transaction = job.sell(request)?;
        Ok(job.outcome(transaction))
    }

    /// Journals a pump's running total, which is what a power cut would leave to be charged.
    pub fn report_fuel(&mut self, id: TransactionId, total: Amount) -> Result<Transaction, Error> {
        Job::new(self, &mut Unattended(None)).report_fuel(id, total)
    }

    /// Charges an open fuel sale and unlocks its card. It can be repeated.
    pub fn finish_fuel(
        &mut self,
        id: TransactionId,
        total: Amount,
        delivery: Delivery,
        attendant: &mut dyn Attendant,
    ) -> Result<Outcome, Error> {
        let mut job = Job::new(self, attendant);
        let transaction = job.finish_fuel(id, total, delivery)?;
        Ok(job.outcome(transaction))
    }

    /// Settles what needs no card. `close_fuel` also ends open fuel sales at their last total.
    pub fn resume(&mut self, close_fuel: bool) -> Result<Vec<Transaction>, Error> {
        let mut attendant = Unattended(None);
        let mut job = Job::new(self, &mut attendant);
        job.resume(close_fuel)?;
        Ok(std::mem::take(&mut job.touched))
    }

    /// Settles what it can, with the card that is presented. Returns all that it looked at, and why
    /// it could not go on, if it could not.
    pub fn recover(
        &mut self,
        attendant: &mut dyn Attendant,
    ) -> Result<(Vec<Transaction>, Option<Refusal>), Error> {
        let mut job = Job::new(self, attendant);
        let obstacle = job.recover()?;
        Ok((std::mem::take(&mut job.touched), obstacle))
    }

    /// The card, and what the account's holder owns in fen: negative inside an overdraft.
    pub fn balance(
        &mut self,
        account: Account,
        attendant: &mut dyn Attendant,
    ) -> Result<(Serial, i64), Error> {
        Job::new(self, attendant)
            .balance(account)
            .map_err(Stop::into_error)
    }

    /// The card, and its purse's record that starts with `id`, as a compound purchase last wrote it.
    pub fn read_record(&mut self, sfi: u8, id: u8) -> Result<(Serial, Bytes), Error> {
        Job::new(self, &mut Unattended(None))
            .read_record(sfi, id)
            .map_err(Stop::into_error)
    }

    /// For looking at a card between sales.
    pub fn card_port(&mut self) -> &mut Port {
        &mut self.card
    }

    /// Changes the PIN of the account's application.
    pub fn change_pin(
        &mut self,
        account: Account,
        new: &Pin,
        attendant: &mut dyn Attendant,
    ) -> Result<Serial, Error> {
        Job::new(self, attendant)
            .change_pin(account, new)
            .map_err(Stop::into_error)
    }

    /// Reaches the PSAM and selects its application, so that the next sale need not.
    pub fn warm_up(&mut self) -> Result<PsamState, Error> {
        let mut attendant = Unattended(None);
        let mut job = Job::new(self, &mut attendant);
        let terminal = job.lane.psam.open()?;
        if let Some(scheme) = job.lane.policy.schemes.first().cloned() {
            job.lane.psam.ready(&scheme)?;
        }
        Ok(PsamState {
            terminal,
            wear: job.wear()?,
        })
    }
}
