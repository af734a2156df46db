//! Which cards a terminal takes, how long it waits, and how far it goes without its issuer.

use crate::{
    error::{JournalError, Stop},
    journal::Journal,
    refusal::Refusal,
};
use chrono::{DateTime, FixedOffset};
use fenpos_messages::Reason;
use fenpos_pboc::{Amount, Pin, scheme::Scheme};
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
    /// If set, a purse purchase first collects the credits that wait for its card.
    pub collect_on_tap: Option<TapCollection>,
}

#[derive(Clone, Default)]
pub struct TapCollection {
    /// The PIN that all the cards share, for a lane where nobody enters one.
    pub common_pin: Option<Pin>,
}

impl Policy {
    pub fn new(schemes: Vec<Scheme>) -> Self {
        Self {
            schemes: schemes.into_iter().map(Arc::new).collect(),
            wait: Duration::ZERO,
            retap_window: Duration::from_secs(120),
            limits: Limits::default(),
            collect_on_tap: None,
        }
    }

    pub(crate) fn scheme(&self, name: &str) -> Option<Arc<Scheme>> {
        self.schemes
            .iter()
            .find(|scheme| scheme.name == name)
            .cloned()
    }
}

/// How far a terminal may go without its issuer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    /// The largest sale while the issuer is away.
    pub sale: Option<Amount>,
    /// The most transactions that may wait to be sent.
    pub backlog: Option<u64>,
    pub deny_list_hours: Option<u32>,
}

impl Limits {
    /// The largest sale that may be made now.
    pub(crate) fn largest_sale(
        &self,
        journal: &dyn Journal,
    ) -> Result<Option<Amount>, JournalError> {
        match self.sale {
            Some(most) if journal.issuer_link()?.issuer_away => Ok(Some(most)),
            _ => Ok(None),
        }
    }

    pub(crate) fn check(
        &self,
        journal: &dyn Journal,
        amount: Amount,
        now: DateTime<FixedOffset>,
    ) -> Result<(), Stop> {
        let refuse = |reason: Reason, limit: String| {
            Err(Refusal::because(reason, format_args!("the limit is {limit}")).into())
        };
        if let Some(most) = self.backlog
            && journal.backlog(most)? >= most
        {
            return refuse(Reason::OfflineBacklog, most.to_string());
        }
        if let Some(hours) = self.deny_list_hours {
            let fetched = journal.issuer_link()?.deny_list_time;
            if fetched.is_none_or(|time| (now - time).num_hours() >= hours.into()) {
                return refuse(Reason::DenyListStale, format!("{hours} hours"));
            }
        }
        match self.largest_sale(journal)? {
            Some(most) if amount > most => refuse(Reason::OfflineAmount, most.to_string()),
            _ => Ok(()),
        }
    }
}
