//! The stream of events. Results are numbered and kept, so that a till which lost it misses none.

use crate::{lane::LaneView, mutex::lock};
use chrono::Utc;
use fenpos_journal::{Announcement, SqliteJournal};
use fenpos_messages::{Status, TransactionId};
use fenpos_station::{Transaction, explanation::parse_id, failure::Result};
use fenpos_terminal::Journal;
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
};
use tokio::sync::broadcast;
use utoipa::ToSchema;

/// A listener that falls this far behind is dropped, and must connect again.
const MOST_BEHIND: usize = 256;

/// What the stream of events carries.
#[derive(Serialize, ToSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Event {
    /// A lane's state has changed.
    Lane { lane: Box<LaneView> },
    /// A transaction has a result, or a new one.
    Transaction { transaction: Box<Transaction> },
    /// Some results after `Last-Event-ID` are no longer kept. Look up each order that is still open.
    Gap,
}

impl Event {
    fn numbered(&self, number: i64) -> Announcement {
        let json = serde_json::to_string(self).unwrap_or_default();
        Announcement { number, json }
    }
}

/// As much of a kept `Event::Transaction` as a restart needs.
#[derive(Deserialize)]
struct KeptEvent {
    transaction: KeptResult,
}

#[derive(Deserialize)]
struct KeptResult {
    id: TransactionId,
    status: Status,
}

struct Announced {
    /// Of the newest result. Other events repeat it.
    last: i64,
    /// Of the newest result that the journal failed to keep.
    unkept: Option<i64>,
    /// Those whose last announced status was unsettled.
    unsettled: BTreeSet<TransactionId>,
}

pub(crate) struct Events {
    journal: Arc<SqliteJournal>,
    live: broadcast::Sender<Announcement>,
    /// Held while an event is sent, so that every listener has them in the order of their numbers.
    announced: Mutex<Announced>,
}

/// Numbers follow the clock, so that they still rise when the journal has lost the last few.
fn number_after(last: i64) -> i64 {
    last.saturating_add(1).max(Utc::now().timestamp_micros())
}

impl Events {
    pub(crate) fn open(journal: Arc<SqliteJournal>) -> Result<Self> {
        let last = number_after(journal.last_announcement_number()?.unwrap_or(0));
        Ok(Self {
            journal,
            live: broadcast::Sender::new(MOST_BEHIND),
            announced: Mutex::new(Announced {
                last,
                unkept: None,
                unsettled: BTreeSet::new(),
            }),
        })
    }

    pub(crate) fn has_listeners(&self) -> bool {
        self.live.receiver_count() > 0
    }

    pub(crate) fn send_lane(&self, lane: LaneView) {
        let (event, announced) = (
            Event::Lane {
                lane: Box::new(lane),
            },
            lock(&self.announced),
        );
        self.live.send(event.numbered(announced.last)).ok();
    }

    pub(crate) fn send_result(&self, transaction: &Transaction) {
        let Ok(id) = parse_id(&transaction.id) else {
            return;
        };
        let event = Event::Transaction {
            transaction: Box::new(transaction.clone()),
        };
        let mut announced = lock(&self.announced);
        announced.last = number_after(announced.last);
        let announcement = event.numbered(announced.last);
        if let Err(error) = self.journal.keep_announcement(id, &announcement) {
            tracing::error!(%id, %error, "a result was not kept for replay");
            announced.unkept = Some(announced.last);
        }
        if transaction.status.is_settled() {
            announced.unsettled.remove(&id);
        } else {
            announced.unsettled.insert(id);
        }
        self.live.send(announcement).ok();
    }

    /// At the start: those of these transactions whose status has not been announced. A stop can
    /// come between a result and its event.
    pub(crate) fn unannounced(
        &self,
        candidates: BTreeSet<TransactionId>,
    ) -> Result<Vec<Transaction>> {
        let (kept, _) = self.journal.announcements_after(0)?;
        let statuses: BTreeMap<TransactionId, Status> = kept
            .iter()
            .filter_map(|kept| serde_json::from_str::<KeptEvent>(&kept.json).ok())
            .map(|event| (event.transaction.id, event.transaction.status))
            .collect();
        let unsettled = statuses.iter().filter(|(_, status)| !status.is_settled());
        lock(&self.announced)
            .unsettled
            .extend(unsettled.map(|(id, _)| *id));
        self.fetch(candidates, |stored| {
            statuses.get(&stored.id) != Some(&stored.status())
        })
    }

    /// Those that were announced as unsettled, and that a command has settled since.
    pub(crate) fn settled_elsewhere(&self) -> Result<Vec<Transaction>> {
        let unsettled = lock(&self.announced).unsettled.clone();
        self.fetch(unsettled, fenpos_terminal::Transaction::is_settled)
    }

    fn fetch(
        &self,
        ids: BTreeSet<TransactionId>,
        is_wanted: impl Fn(&fenpos_terminal::Transaction) -> bool,
    ) -> Result<Vec<Transaction>> {
        let mut found = Vec::new();
        for id in ids {
            let wanted = self.journal.get(id)?.filter(&is_wanted);
            found.extend(wanted.as_ref().map(Transaction::from));
        }
        Ok(found)
    }

    /// What a new listener is sent first, and what follows: the results after the last that it saw,
    /// then every lane as it is now, then each change.
    pub(crate) fn listen(
        &self,
        last_seen: Option<i64>,
        lanes: impl Iterator<Item = LaneView>,
    ) -> Result<(Vec<Announcement>, broadcast::Receiver<Announcement>)> {
        let announced = lock(&self.announced);
        let (live, present, unkept) = (self.live.subscribe(), announced.last, announced.unkept);
        drop(announced);

        let mut first = Vec::new();
        if let Some(last_seen) = last_seen {
            let (missed, is_trimmed) = self.journal.announcements_after(last_seen)?;
            if is_trimmed || unkept > Some(last_seen) {
                first.push(Event::Gap.numbered(last_seen));
            }
            first.extend(missed.into_iter().filter(|missed| missed.number <= present));
        }
        first.extend(lanes.map(|lane| {
            Event::Lane {
                lane: Box::new(lane),
            }
            .numbered(present)
        }));
        Ok((first, live))
    }
}
