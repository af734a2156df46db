//! Time and chance, and what is wrong around one terminal just now.

use chrono::{DateTime, FixedOffset, TimeDelta};
use fenpos_messages::{Clock, Record};
use fenpos_pboc::Mac;
use fenpos_reader::{FaultKind, Shared};
use std::{collections::BTreeMap, time::Duration};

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
    /// The card is pulled just before the next command with this instruction byte.
    pub(crate) pull_before: Option<u8>,
}

impl Fate {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            dice: fastrand::Rng::with_seed(seed),
            elapsed: Duration::ZERO,
            stormy: false,
            struck: BTreeMap::new(),
            scripted: None,
            pull_before: None,
        }
    }

    pub(crate) fn strikes(&mut self, fault: &'static str, per_thousand: u32) -> bool {
        let strikes = self.stormy && self.dice.u32(..1000) < per_thousand;
        if strikes {
            self.note(fault);
        }
        strikes
    }

    pub(crate) fn note(&mut self, fault: &'static str) {
        *self.struck.entry(fault).or_default() += 1;
    }
}

/// What is wrong with one terminal's surroundings just now.
#[derive(Default)]
pub(crate) struct Condition {
    /// Nothing that it does has any effect until it is started again.
    pub(crate) powerless: bool,
    pub(crate) disk_full: bool,
    pub(crate) offline: bool,
    /// Only requests to check a proof are lost.
    pub(crate) loses_verifications: bool,
    pub(crate) clock_error: TimeDelta,
    /// Requests that the network will deliver again, later.
    pub(crate) delayed: Vec<(Vec<Record>, Option<Mac>)>,
}

#[derive(Clone)]
pub(crate) struct Surroundings {
    pub(crate) fate: Shared<Fate>,
    pub(crate) condition: Shared<Condition>,
}

impl Surroundings {
    pub(crate) fn strikes(&self, fault: &'static str, per_thousand: u32) -> bool {
        self.fate.lock().strikes(fault, per_thousand)
    }

    /// Whether the power is off, or fails now.
    pub(crate) fn is_powerless(&self) -> bool {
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
