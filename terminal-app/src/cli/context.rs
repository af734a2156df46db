//! What every command works with.

use super::{
    options::Global,
    output::{Output, Progress},
};
use fenpos_reader::{Peer, Personal, Port};
use fenpos_station::{
    failure::{Failure, Result},
    home::Home,
    lane::{LaneChoice, OpenLane},
    readers::{ReaderName, Wiring},
};
use std::{path::PathBuf, time::Duration};

/// The exit code of a command that ran to its end.
pub(super) type Exit = Result<u8>;

pub(super) struct Context {
    pub(super) home: PathBuf,
    pub(super) lane: LaneChoice,
    pub(super) wiring: Wiring,
    pub(super) out: Output,
}

impl Context {
    pub(super) fn new(global: Global) -> Result<Self> {
        let home = global
            .home
            .or_else(|| Some(dirs::data_dir()?.join("fenpos")));
        let home =
            home.ok_or_else(|| Failure::usage("this user has no data folder; give --home"))?;
        let lane = LaneChoice {
            name: global.lane,
            card: global.card.map(|name| name.to_string()),
            psam: global.psam.map(|name| name.to_string()),
            wait: global.wait,
        };
        let mut wiring = Wiring::default();
        wiring.link = global.link;
        if global.trace_personal {
            wiring.personal = Personal::Shown;
        }
        for fault in &global.fault {
            wiring.inject(fault);
        }
        if let Some(path) = &global.record {
            wiring.record_to(path)?;
        }
        Ok(Self {
            home,
            lane,
            wiring,
            out: Output { json: global.json },
        })
    }

    pub(super) fn home(&self) -> Result<Home> {
        let mut home = Home::open(&self.home)?;
        home.show_migration = || Box::new(Progress::following("migrating the issuer's books"));
        Ok(home)
    }

    pub(super) fn open_lane(&self) -> Result<OpenLane> {
        self.lane.open(&self.home()?, self.wiring.clone())
    }

    pub(super) fn wait(&self, home: &Home) -> Duration {
        self.lane
            .wait
            .unwrap_or(Duration::from_secs(home.settings.wait_seconds.into()))
    }

    /// With no station and no option, the first PC/SC reader that holds a card will do.
    pub(super) fn reader(&self, home: &Home, peer: Peer) -> Result<ReaderName> {
        let failure = match self.lane.reader(home, peer) {
            Ok(reader) => return Ok(reader),
            Err(failure) => failure,
        };
        if failure.reason == "no_station" && peer == Peer::Card {
            let mut readers = fenpos_reader::list_pcsc().into_iter().flatten();
            if let Some((name, _)) = readers.find(|(_, atr)| atr.is_some()) {
                return Ok(ReaderName::Pcsc(name));
            }
        }
        Err(Failure::new(
            "no_station",
            format_args!("{failure}; or name a reader with --{peer}"),
        ))
    }

    pub(super) fn connect(&self, home: &Home, peer: Peer) -> Result<Port> {
        let wait = match peer {
            Peer::Card => self.wait(home),
            Peer::Psam => Duration::ZERO,
        };
        self.wiring.connect(&self.reader(home, peer)?, peer, wait)
    }
}
