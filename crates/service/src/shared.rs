//! What every thread and request shares.

use crate::{
    counts::Counts,
    events::Events,
    lane::{Answer, Lane, LaneView, Task},
    mutex::lock,
    tray::Tray,
};
use fenpos_journal::SqliteJournal;
use fenpos_messages::Reason;
use fenpos_pboc::{Pin, TerminalId};
use fenpos_station::{
    Transaction,
    failure::{Failure, Result},
    home::Home,
    issuer_access::LazyIssuer,
    receipt::masked,
};
use fenpos_terminal::Staff;
use std::{
    sync::{Arc, Mutex, mpsc},
    time::{Duration, Instant},
};
use tokio::sync::{oneshot, watch};

/// Enough for a slow line with eight pumps on it.
const TOTALISER_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Shared {
    pub(crate) home: Home,
    pub(crate) journal: Arc<SqliteJournal>,
    pub(crate) issuer: Arc<LazyIssuer>,
    pub(crate) lanes: Vec<Arc<Lane>>,
    pub(crate) tray: Tray,
    pub(crate) events: Events,
    pub(crate) stopping: watch::Sender<bool>,
    /// Held while a lane is given a task or a terminal id, so that no two get the same.
    pub(crate) admission: Mutex<()>,
    pub(crate) counts: Mutex<Counts>,
    pub(crate) wake_uploader: mpsc::SyncSender<()>,
    pub(crate) token_hash: String,
}

impl Shared {
    pub(crate) fn lane(&self, name: &str) -> Result<&Arc<Lane>> {
        let found = self.lanes.iter().find(|lane| lane.name() == name);
        found.ok_or_else(|| Failure::not_found("there is no such lane; /v1/lanes lists them"))
    }

    pub(crate) fn embeds_issuer(&self) -> bool {
        self.home.settings.issuer.urls.is_empty()
    }

    pub(crate) fn lane_of(&self, terminal: TerminalId) -> Option<&Arc<Lane>> {
        self.lanes
            .iter()
            .find(|lane| lane.status().terminal == Some(terminal))
    }

    pub(crate) fn views(&self) -> impl Iterator<Item = LaneView> {
        self.lanes
            .iter()
            .map(|lane| lane.view(self.tray.card_on(lane)))
    }

    /// As `Lane::submit`, unless another lane has the same order in hand.
    pub(crate) fn submit(
        &self,
        lane: &Lane,
        task: &Task,
        pin: Option<&Pin>,
        staff: &Staff,
    ) -> Result<Option<oneshot::Receiver<Answer>>> {
        let _admission = lock(&self.admission);
        if let Some(order) = task.order() {
            let mut others = self
                .lanes
                .iter()
                .filter(|other| other.name() != lane.name());
            others.try_for_each(|other| other.require_not_in_hand(order))?;
        }
        lane.submit(task, pin, staff)
    }

    /// Two lanes with one terminal id would take each other's sales for their own.
    pub(crate) fn claim_terminal(&self, lane: &Lane, terminal: TerminalId) -> Result<()> {
        let _admission = lock(&self.admission);
        if let Some(twin) = self
            .lane_of(terminal)
            .filter(|holder| holder.name() != lane.name())
        {
            let message = format!(
                "lane {}'s PSAM has the same terminal id; each needs its own",
                twin.name()
            );
            return Err(Failure::conflict("psam_shared", message));
        }
        lane.status().terminal.get_or_insert(terminal);
        Ok(())
    }

    /// Returns once the journal has the totalisers of each pump that is at rest and answers.
    pub(crate) fn read_totalisers(&self) {
        let is_at_rest = |lane: &Lane| {
            lane.status()
                .pump
                .as_ref()
                .is_some_and(|pump| matches!(pump.state, "idle" | "lifted"))
        };
        let asked = self
            .lanes
            .iter()
            .filter(|lane| is_at_rest(lane))
            .filter_map(|lane| Some((lane, lane.pump.as_ref()?.read_again())));
        let (asked, start) = (Vec::from_iter(asked), Instant::now());
        for (lane, before) in asked {
            let patience = TOTALISER_PATIENCE.saturating_sub(start.elapsed());
            drop(lane.wait_until(patience, |status| status.baselines_followed > before));
        }
    }

    pub(crate) fn announce_lane(&self, lane: &Lane) {
        if self.events.has_listeners() {
            self.events.send_lane(lane.view(self.tray.card_on(lane)));
        }
    }

    pub(crate) fn announce_settled_elsewhere(&self) -> Result<()> {
        for settled in self.events.settled_elsewhere()? {
            self.announce(&settled);
        }
        Ok(())
    }

    pub(crate) fn announce(&self, transaction: &Transaction) {
        tracing::info!(
            id = transaction.id,
            order = transaction.order,
            kind = %transaction.kind,
            by = transaction.by,
            status = %transaction.status,
            reason = transaction.reason.map(Reason::name),
            amount_fen = transaction.amount_fen,
            terminal_id = transaction.terminal_id,
            card = transaction.card.as_deref().map(masked),
            "transaction"
        );
        self.events.send_result(transaction);
    }
}
