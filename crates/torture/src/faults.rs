//! The fake clock, disk and network, and what goes wrong with them and with the readers.

use crate::WrongRule;
use chrono::{DateTime, FixedOffset, TimeDelta};
use fenpos_issuer::Embedded;
use fenpos_journal::MemoryJournal;
use fenpos_pboc::{Block, Mac, Serial, TerminalId};
use fenpos_reader::{FaultKind, FaultPlan, Peer, Shared};
use fenpos_terminal::{
    Clock, DenyChanges, Event, GreyRecord, Issuer, IssuerError, Journal, JournalError, Lock,
    Receipt, Record, Standing, Transaction, TransactionId, Verification, Wear,
};
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// 2026-01-01 in China.
const START: i64 = 1_767_196_800;

/// The one source of time and chance.
pub(crate) struct Fate {
    pub(crate) dice: fastrand::Rng,
    pub(crate) elapsed: Duration,
    /// Whether faults strike at random.
    pub(crate) stormy: bool,
    pub(crate) struck: BTreeMap<&'static str, u64>,
    /// A fault for the command after this many more, on either card.
    pub(crate) scripted: Option<(u32, FaultKind)>,
}

impl Fate {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            dice: fastrand::Rng::with_seed(seed),
            elapsed: Duration::ZERO,
            stormy: false,
            struck: BTreeMap::new(),
            scripted: None,
        }
    }

    pub(crate) fn strikes(&mut self, fault: &'static str, per_thousand: u32) -> bool {
        let strikes = self.stormy && self.dice.u32(..1000) < per_thousand;
        if strikes {
            *self.struck.entry(fault).or_default() += 1;
        }
        strikes
    }
}

/// What is wrong with one terminal's surroundings just now.
#[derive(Default)]
pub(crate) struct Condition {
    /// Nothing that it does has any effect until it is started again.
    pub(crate) powerless: bool,
    pub(crate) disk_full: bool,
    pub(crate) offline: bool,
    pub(crate) clock_error: TimeDelta,
    /// Requests that the network will deliver again, later.
    delayed: Vec<(Vec<Record>, Option<Mac>)>,
}

#[derive(Clone)]
pub(crate) struct Surroundings {
    pub(crate) fate: Shared<Fate>,
    pub(crate) condition: Shared<Condition>,
}

impl Surroundings {
    fn strikes(&self, fault: &'static str, per_thousand: u32) -> bool {
        self.fate.lock().strikes(fault, per_thousand)
    }

    /// Whether the power is off, or fails now.
    fn is_powerless(&self) -> bool {
        let powerless = self.condition.lock().powerless || self.strikes("power cut", 1);
        self.condition.lock().powerless = powerless;
        powerless
    }
}

impl Clock for Surroundings {
    fn now(&self) -> DateTime<FixedOffset> {
        let time = DateTime::from_timestamp(START, 0).unwrap_or_default()
            + self.elapsed()
            + self.condition.lock().clock_error;
        FixedOffset::east_opt(8 * 3600).map_or(time.into(), |china| time.with_timezone(&china))
    }

    fn elapsed(&self) -> Duration {
        self.fate.lock().elapsed
    }

    fn pause(&self, duration: Duration) {
        self.fate.lock().elapsed += duration;
    }

    fn nonce(&self) -> u64 {
        self.fate.lock().dice.u64(..)
    }
}

pub(crate) struct Tearing(pub(crate) Surroundings, pub(crate) Peer);

impl FaultPlan for Tearing {
    fn fault(&mut self, command: &[u8]) -> Option<FaultKind> {
        if self.0.is_powerless() {
            return Some(FaultKind::Before);
        }
        let fate = &mut *self.0.fate.lock();
        if let Some((passes, kind)) = fate.scripted.take() {
            fate.scripted = passes.checked_sub(1).map(|passes| (passes, kind));
            return fate.scripted.is_none().then_some(kind);
        }
        let moves_money = matches!(command.get(1), Some(0x52 | 0x54 | 0x58 | 0x7C | 0x7E));
        let (fault, per_thousand) = match self.1 {
            Peer::Card => ("card tear", if moves_money { 80 } else { 10 }),
            Peer::Psam => ("PSAM tear", 10),
        };
        let kind = fate
            .strikes(fault, per_thousand)
            .then(|| fate.dice.u8(..9))?;
        Some(match kind {
            0 | 1 => FaultKind::Before,
            2 | 3 => FaultKind::During(fate.dice.u32(..9)),
            4 | 5 => FaultKind::After,
            6 => FaultKind::Cut(fate.dice.usize(..8)),
            7 => FaultKind::Reset,
            _ => FaultKind::Timeout,
        })
    }
}

/// `durable` holds what has been synced. A write that the power interrupts may or may not be.
pub(crate) struct Disk {
    pub(crate) durable: Arc<MemoryJournal>,
    pub(crate) surroundings: Surroundings,
    pub(crate) wrong_rule: Option<WrongRule>,
}

impl Disk {
    fn write(
        &self,
        write: impl FnOnce(&MemoryJournal) -> Result<(), JournalError>,
    ) -> Result<(), JournalError> {
        let failed = |cause: &str| Err(JournalError::Storage(cause.into()));
        if self.surroundings.is_powerless() {
            return failed("the power failed before the sync");
        }
        if self.surroundings.condition.lock().disk_full || self.surroundings.strikes("full disk", 2)
        {
            self.surroundings.condition.lock().disk_full = true;
            return failed("the disk is full");
        }
        write(&self.durable)?;
        if self.surroundings.is_powerless() {
            failed("the power failed after the sync")
        } else {
            Ok(())
        }
    }

    fn recall(
        &self,
        found: Result<Vec<Transaction>, JournalError>,
    ) -> Result<Vec<Transaction>, JournalError> {
        Ok(found?
            .into_iter()
            .filter(|transaction| {
                !self
                    .wrong_rule
                    .is_some_and(|rule| rule.forgets(transaction))
            })
            .collect())
    }
}

impl Journal for Disk {
    fn save(
        &self,
        transaction: &Transaction,
        event: Event,
        wear: Option<(TerminalId, Wear)>,
    ) -> Result<(), JournalError> {
        match self.wrong_rule {
            Some(rule) => self.write(|durable| rule.save(durable, transaction, event, wear)),
            None => self.write(|durable| durable.save(transaction, event, wear)),
        }
    }

    fn get(&self, id: TransactionId) -> Result<Option<Transaction>, JournalError> {
        self.durable.get(id)
    }

    fn by_order(&self, order: &str) -> Result<Vec<Transaction>, JournalError> {
        self.recall(self.durable.by_order(order))
    }

    fn just_before(&self, id: TransactionId) -> Result<Vec<Transaction>, JournalError> {
        self.durable.just_before(id)
    }

    fn watched(&self, card: Serial) -> Result<Vec<Transaction>, JournalError> {
        self.recall(self.durable.watched(card))
    }

    fn resumable(&self) -> Result<Vec<Transaction>, JournalError> {
        self.durable.resumable()
    }

    fn unsettled(&self) -> Result<Vec<Transaction>, JournalError> {
        self.durable.unsettled()
    }

    fn wear(&self, terminal: TerminalId) -> Result<Wear, JournalError> {
        self.durable.wear(terminal)
    }

    fn outbox(&self, skip: usize, most: usize) -> Result<Vec<Transaction>, JournalError> {
        self.durable.outbox(skip, most)
    }

    fn is_in_outbox(&self, id: TransactionId) -> Result<bool, JournalError> {
        self.durable.is_in_outbox(id)
    }

    fn backlog(&self, most: u64) -> Result<u64, JournalError> {
        self.durable.backlog(most)
    }

    fn acknowledge(&self, editions: &[(TransactionId, u32)]) -> Result<(), JournalError> {
        self.write(|durable| durable.acknowledge(editions))
    }

    fn is_denied(&self, card: Serial) -> Result<bool, JournalError> {
        self.durable.is_denied(card)
    }

    fn standing(&self) -> Result<Standing, JournalError> {
        self.durable.standing()
    }

    fn update_standing(
        &self,
        standing: Standing,
        changes: &DenyChanges,
    ) -> Result<(), JournalError> {
        self.write(|durable| durable.update_standing(standing, changes))
    }
}

pub(crate) struct Network {
    pub(crate) issuer: Embedded,
    pub(crate) surroundings: Surroundings,
}

impl Network {
    fn call<T>(
        &self,
        call: impl FnOnce(&Embedded) -> Result<T, IssuerError>,
    ) -> Result<T, IssuerError> {
        let (around, lost) = (&self.surroundings, || {
            Err(IssuerError::Unreachable("the message was lost".into()))
        });
        if around.is_powerless()
            || around.condition.lock().offline
            || around.strikes("lost request", 30)
        {
            return lost();
        }
        let answer = call(&self.issuer);
        if around.strikes("lost reply", 30) {
            lost()
        } else {
            answer
        }
    }

    /// Delivers an old request again, now and then, and keeps this one for later.
    fn echo(&self, records: &[Record], mac1: Option<Mac>) {
        if !self.surroundings.strikes("repeated message", 50) {
            return;
        }
        let delayed = &mut self.surroundings.condition.lock().delayed;
        delayed.push((records.to_vec(), mac1));
        match (delayed.len() > 3)
            .then(|| delayed.remove(0))
            .as_ref()
            .map(|(records, mac1)| (records.as_slice(), mac1))
        {
            Some(([record], Some(mac1))) => drop(self.issuer.authorise(record, *mac1)),
            Some((records, _)) => drop(self.issuer.upload(records, false)),
            None => {}
        }
    }
}

impl Issuer for Network {
    fn authorise(&self, record: &Record, mac1: Mac) -> Result<Mac, IssuerError> {
        self.echo(std::slice::from_ref(record), Some(mac1));
        self.call(|issuer| issuer.authorise(record, mac1))
    }

    fn verify(&self, record: &Record) -> Result<Verification, IssuerError> {
        self.call(|issuer| issuer.verify(record))
    }

    fn upload(&self, records: &[Record], drained: bool) -> Result<Vec<Receipt>, IssuerError> {
        self.call(|issuer| {
            self.echo(records, None);
            issuer.upload(records, drained)
        })
    }

    fn grey_record(&self, card: Serial, lock: Lock) -> Result<Option<GreyRecord>, IssuerError> {
        self.call(|issuer| issuer.grey_record(card, lock))
    }

    fn deny_changes(&self, after: u64) -> Result<DenyChanges, IssuerError> {
        self.call(|issuer| issuer.deny_changes(after))
    }

    fn authenticate(&self, card: Serial, challenge: Block) -> Result<Block, IssuerError> {
        self.call(|issuer| issuer.authenticate(card, challenge))
    }
}
