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

struct Numbers {
    /// Of the newest result. Other events repeat it.
    last: i64,
    /// Of the newest result that the journal failed to keep.
    unkept: Option<i64>,
}

pub(crate) struct Events {
    journal: Arc<SqliteJournal>,
    live: broadcast::Sender<Announcement>,
    /// Held while an event is sent, so that every listener has them in the order of their numbers.
    numbers: Mutex<Numbers>,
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
            numbers: Mutex::new(Numbers { last, unkept: None }),
        })
    }

    pub(crate) fn has_listeners(&self) -> bool {
        self.live.receiver_count() > 0
    }

    pub(crate) fn send_lane(&self, lane: LaneView) {
        let (event, numbers) = (
            Event::Lane {
                lane: Box::new(lane),
            },
            lock(&self.numbers),
        );
        self.live.send(event.numbered(numbers.last)).ok();
    }

    pub(crate) fn send_result(&self, transaction: &Transaction) {
        let event = Event::Transaction {
            transaction: Box::new(transaction.clone()),
        };
        let mut numbers = lock(&self.numbers);
        numbers.last = number_after(numbers.last);
        let announcement = event.numbered(numbers.last);
        let kept = parse_id(&transaction.id)
            .and_then(|id| Ok(self.journal.keep_announcement(id, &announcement)?));
        if let Err(error) = kept {
            tracing::error!(id = transaction.id, %error, "a result was not kept for replay");
            numbers.unkept = Some(numbers.last);
        }
        self.live.send(announcement).ok();
    }

    /// Those of these transactions, and of the ones last announced as unsettled, whose present status
    /// has not been announced. A stop can come between a result and its event.
    pub(crate) fn unannounced(
        &self,
        mut suspects: BTreeSet<TransactionId>,
    ) -> Result<Vec<Transaction>> {
        let (kept, _) = self.journal.announcements_after(0)?;
        let announced: BTreeMap<TransactionId, Status> = kept
            .iter()
            .filter_map(|kept| serde_json::from_str::<KeptEvent>(&kept.json).ok())
            .map(|event| (event.transaction.id, event.transaction.status))
            .collect();
        suspects.extend(
            announced
                .iter()
                .filter(|(_, status)| !status.is_settled())
                .map(|(id, _)| *id),
        );

        let mut missed = Vec::new();
        for id in suspects {
            let stored = self.journal.get(id)?;
            let news = stored.filter(|stored| announced.get(&id) != Some(&stored.status()));
            missed.extend(news.as_ref().map(Transaction::from));
        }
        Ok(missed)
    }

    /// What a new listener is sent first, and what follows: the results after the last that it saw,
    /// then every lane as it is now, then each change.
    pub(crate) fn listen(
        &self,
        last_seen: Option<i64>,
        lanes: impl Iterator<Item = LaneView>,
    ) -> Result<(Vec<Announcement>, broadcast::Receiver<Announcement>)> {
        let numbers = lock(&self.numbers);
        let (live, present, unkept) = (self.live.subscribe(), numbers.last, numbers.unkept);
        drop(numbers);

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
