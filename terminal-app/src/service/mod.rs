//! The POS service: a thread for each lane, one for the issuer, and HTTP around them.

mod api;
mod background;
mod console;
mod guard;
mod lane;
mod metrics;
mod printer;
mod records;
mod tray;
mod worker;

use crate::{
    Transaction,
    books::LazyIssuer,
    clock::SystemClock,
    error::{Error, Result},
    home::{Home, HomeLock, Tenure},
    readers::Rig,
    station::Workplace,
};
use axum::Router;
use fenpos_input::{SETTINGS_LIMIT, create_private, read_text};
use fenpos_journal::SqliteJournal;
use fenpos_reader::{Peer, Reader};
use fenpos_terminal::{Policy, Terminal};
use lane::{Lane, LaneView};
use serde::Serialize;
use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    thread::JoinHandle,
    time::Duration,
};
use tokio::sync::{broadcast, watch};
use utoipa::ToSchema;
use zeroize::Zeroizing;

pub(crate) const TOKEN_FILE: &str = "service.token";
const SHORTEST_TOKEN: usize = 16;
/// A listener that falls this far behind is dropped, and starts again from the present.
const EVENT_BACKLOG: usize = 256;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the stream of events carries.
#[derive(Clone, Serialize, ToSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
enum Event {
    /// A lane's state has changed.
    Lane { lane: Box<LaneView> },
    /// A transaction has a result, or a new one.
    Transaction { transaction: Box<Transaction> },
}

/// What every thread and request shares.
struct Hub {
    home: Home,
    journal: Arc<SqliteJournal>,
    issuer: Arc<LazyIssuer>,
    lanes: Vec<Lane>,
    tray: tray::Tray,
    events: broadcast::Sender<Event>,
    stopping: watch::Sender<bool>,
    /// Held while a lane is given a task or a terminal id, so that no two get the same.
    admission: Mutex<()>,
    counts: Mutex<metrics::Counts>,
    wake_uploader: mpsc::SyncSender<()>,
    token_hash: String,
}

impl Hub {
    fn lane(&self, name: &str) -> Result<&Lane> {
        let found = self.lanes.iter().find(|lane| lane.settings.name == name);
        found.ok_or_else(|| Error::not_found("there is no such lane; /v1/lanes lists them"))
    }

    fn is_stopping(&self) -> bool {
        *self.stopping.borrow()
    }

    fn announce_lane(&self, lane: &Lane) {
        if self.events.receiver_count() > 0 {
            self.events
                .send(Event::Lane {
                    lane: Box::new(lane.view(&self.tray)),
                })
                .ok();
        }
    }

    fn announce(&self, transaction: &Transaction) {
        let Transaction {
            id,
            order,
            kind,
            status,
            reason,
            amount_fen,
            terminal_id,
            ..
        } = transaction;
        let card = transaction.card.as_deref().map(crate::receipt::masked);
        tracing::info!(id, order, %kind, %status, reason = reason.map(crate::Reason::name), amount_fen, terminal_id, card, "transaction");
        self.events
            .send(Event::Transaction {
                transaction: Box::new(transaction.clone()),
            })
            .ok();
    }
}

pub(crate) struct Service {
    pub(crate) token: Zeroizing<String>,
    hub: Arc<Hub>,
    workers: Vec<JoinHandle<()>>,
    /// Threads that may hang on a printer or the network, and hold nothing that a stop could lose.
    helpers: Vec<JoinHandle<()>>,
    _lock: HomeLock,
}

fn token(home: &Home) -> Result<Zeroizing<String>> {
    let path = home.path.join(TOKEN_FILE);
    if !path.exists() {
        create_private(&path, format!("{}\n", fenpos_web::new_token()?).as_bytes())
            .map_err(|error| Error::file(&path, error))?;
    }
    let token = Zeroizing::new(
        Zeroizing::new(read_text(&path, SETTINGS_LIMIT)?)
            .trim()
            .to_owned(),
    );
    if token.len() < SHORTEST_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Error::file(
            &path,
            "a token is one word of at least 16 characters; delete the file to get a new one",
        ));
    }
    Ok(token)
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    Ok(std::thread::Builder::new().name(name.into()).spawn(work)?)
}

impl Service {
    pub(crate) fn start(home: &Home, rig: &Rig, wait: Duration) -> Result<Self> {
        home.lane(None)?;
        let policy = Policy {
            wait,
            fresh_card_each_sale: true,
            ..home.policy()?
        };
        let Workplace {
            journal,
            issuer,
            lock,
        } = Workplace::take(home, Tenure::Service)?;
        let (token, (wake_uploader, wakes)) = (token(home)?, mpsc::sync_channel(1));
        let (lanes, slips): (Vec<Lane>, Vec<_>) = home.settings.lanes.iter().map(Lane::new).unzip();
        let hub = Arc::new(Hub {
            home: home.clone(),
            journal,
            issuer,
            tray: tray::Tray::lay_out(home, rig, &lanes)?,
            lanes,
            events: broadcast::Sender::new(EVENT_BACKLOG),
            stopping: watch::Sender::new(false),
            admission: Mutex::default(),
            counts: Mutex::default(),
            wake_uploader,
            token_hash: fenpos_web::token_hash(&token),
        });
        let mut service = Self {
            token,
            hub: Arc::clone(&hub),
            workers: Vec::new(),
            helpers: Vec::new(),
            _lock: lock,
        };
        for (index, (lane, slips)) in hub.lanes.iter().zip(slips).enumerate() {
            let card: Box<dyn Reader> = match &lane.slot {
                Some(slot) => Box::new(slot.clone()),
                None => rig.reader(&lane.settings.card, Peer::Card),
            };
            let psam = rig.reader(&lane.settings.psam, Peer::Psam);
            let terminal = Terminal::new(
                card,
                psam,
                hub.journal.clone(),
                hub.issuer.clone(),
                Arc::new(SystemClock),
                policy.clone(),
            );
            let [for_worker, for_printer] = [(); 2].map(|()| Arc::clone(&hub));
            service.workers.push(spawn("lane", move || {
                for_worker
                    .lanes
                    .get(index)
                    .into_iter()
                    .zip([terminal])
                    .for_each(|(lane, terminal)| worker::run(&for_worker, lane, terminal))
            })?);
            service.helpers.push(spawn("printer", move || {
                for_printer
                    .lanes
                    .get(index)
                    .into_iter()
                    .for_each(|lane| printer::run(&for_printer, lane, &slips))
            })?);
        }
        service
            .helpers
            .push(spawn("uploader", move || background::run(&hub, &wakes))?);
        Ok(service)
    }

    pub(crate) fn routes(&self) -> Router {
        api::routes(&self.hub)
    }

    /// A lane that only waits gives up. One with a card in hand finishes its sale.
    pub(crate) fn stop(&self) {
        self.hub.stopping.send_replace(true);
        self.hub.lanes.iter().for_each(Lane::wake);
        self.hub.wake_uploader.try_send(()).ok();
    }

    pub(crate) fn join(mut self) {
        self.stop();
        self.workers
            .drain(..)
            .for_each(|worker| drop(worker.join()));
        self.hub.lanes.iter().for_each(Lane::close_printer);
        for _ in 0..200 {
            if self.helpers.iter().all(JoinHandle::is_finished) {
                break;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
