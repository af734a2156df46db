//! Starting the service's threads, and stopping them.

use crate::{
    events::Events, lane::Lane, printer, routes, shared::Shared, tray::Tray, uploader,
    worker::Worker,
};
use axum::Router;
use fenpos_input::{SETTINGS_LIMIT, create_private, read_text};
use fenpos_messages::{TransactionId, new_token, sha256_hex};
use fenpos_reader::{Peer, Reader};
use fenpos_station::{
    failure::{Failure, Result},
    home::{Home, TOKEN_FILE, Tenure},
    lane::OpenHome,
    pump_lines,
    readers::Wiring,
    receipt::Slip,
    settings,
};
use fenpos_terminal::{Journal, Policy};
use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, mpsc},
    thread::JoinHandle,
    time::{Duration, Instant},
};
use tokio::sync::watch;
use zeroize::Zeroizing;

const SHORTEST_TOKEN: usize = 16;
/// How long a start waits for the lanes' first look at their readers, and a stop for the helpers.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Service {
    pub token: Zeroizing<String>,
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
    /// Threads that may hang on a printer or the network, and hold nothing that a stop could lose.
    helpers: Vec<JoinHandle<()>>,
    home: OpenHome,
}

fn read_or_make_token(home: &Home) -> Result<Zeroizing<String>> {
    let path = home.path.join(TOKEN_FILE);
    if !path.exists() {
        create_private(&path, format!("{}\n", new_token()?).as_bytes())
            .map_err(|error| Failure::file(&path, error))?;
    }
    let text = Zeroizing::new(read_text(&path, SETTINGS_LIMIT)?);
    let token = Zeroizing::new(text.trim().to_owned());
    if token.len() < SHORTEST_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Failure::file(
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
    /// `wait` is how long a sale waits for its card.
    pub fn start(home: &Home, wiring: &Wiring, wait: Duration) -> Result<Self> {
        home.lane(None)?;
        let policy = Policy {
            wait,
            ..home.policy()?
        };
        let open = OpenHome::take(home, Tenure::Service)?;
        let token = read_or_make_token(home)?;
        let (wake_uploader, wakes) = mpsc::sync_channel(1);
        let plans = Vec::from_iter(home.settings.pumps().map(|(_, plan)| plan));
        let mut pumps = pump_lines::start(&plans)?.into_iter();
        let new_lane = |lane: &settings::Lane| {
            Lane::new(lane, lane.pump_plan.as_ref().and_then(|_| pumps.next()))
        };
        let (lanes, print_queues): (Vec<Lane>, Vec<_>) =
            home.settings.lanes.iter().map(new_lane).unzip();
        let shared = Arc::new(Shared {
            home: home.clone(),
            journal: Arc::clone(&open.journal),
            issuer: Arc::clone(&open.issuer),
            tray: Tray::lay_out(home, wiring, &lanes)?,
            lanes: lanes.into_iter().map(Arc::new).collect(),
            events: Events::open(Arc::clone(&open.journal))?,
            stopping: watch::Sender::new(false),
            admission: Mutex::default(),
            counts: Mutex::default(),
            wake_uploader,
            token_hash: sha256_hex(&token),
        });
        let mut service = Self {
            token,
            shared: Arc::clone(&shared),
            workers: Vec::new(),
            helpers: Vec::new(),
            home: open,
        };
        service.announce_missed_results()?;

        // Each lane drops its sender when it is ready.
        let (starting, all_started) = mpsc::channel::<()>();
        for (lane, slips) in shared.lanes.iter().zip(print_queues) {
            let worker = service.worker_for(lane, wiring, &policy)?;
            let starting = starting.clone();
            service
                .workers
                .push(spawn("lane", move || worker.run(|| drop(starting)))?);
            service.start_printer(lane, slips)?;
        }
        drop(starting);
        all_started.recv_timeout(PATIENCE).ok();

        service
            .helpers
            .push(spawn("uploader", move || uploader::run(&shared, &wakes))?);
        Ok(service)
    }

    fn announce_missed_results(&self) -> Result<()> {
        let mut candidates: BTreeSet<TransactionId> = self
            .home
            .interrupted
            .iter()
            .map(|interrupted| interrupted.id)
            .collect();
        for lane in &self.shared.lanes {
            let last_use = self.home.journal.last_reader_use(lane.name())?;
            candidates.extend(last_use.map(|last| last.transaction));
        }
        for missed in self.shared.events.unannounced(candidates)? {
            self.shared.announce(&missed);
        }
        self.shared.announce_settled_elsewhere()
    }

    fn worker_for(&self, lane: &Arc<Lane>, wiring: &Wiring, policy: &Policy) -> Result<Worker> {
        let card: Box<dyn Reader> = match &lane.slot {
            Some(slot) => Box::new(slot.clone()),
            None => wiring.reader(&lane.settings.card, Peer::Card),
        };
        let psam = wiring.reader(&lane.settings.psam, Peer::Psam);
        let mut terminal = self.home.terminal(card, psam, policy.clone());
        terminal.require_fresh_cards(lane.name())?;
        Ok(Worker::new(
            Arc::clone(&self.shared),
            Arc::clone(lane),
            terminal,
        ))
    }

    fn start_printer(&mut self, lane: &Arc<Lane>, slips: mpsc::Receiver<Slip>) -> Result<()> {
        let (shared, lane) = (Arc::clone(&self.shared), Arc::clone(lane));
        self.helpers.push(spawn("printer", move || {
            printer::run(&shared, &lane, &slips)
        })?);
        Ok(())
    }

    pub fn routes(&self) -> Router {
        routes::all(&self.shared)
    }

    /// A lane that only waits gives up. One with a card in hand finishes its sale.
    pub fn stop(&self) {
        self.shared.lanes.iter().for_each(|lane| lane.stop());
        self.shared.stopping.send_replace(true);
        self.shared.wake_uploader.try_send(()).ok();
    }

    pub fn join(mut self) {
        self.stop();
        for worker in self.workers.drain(..) {
            worker.join().ok();
        }
        self.shared
            .lanes
            .iter()
            .for_each(|lane| lane.close_printer());
        let deadline = Instant::now() + PATIENCE;
        while !self.helpers.iter().all(JoinHandle::is_finished) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
