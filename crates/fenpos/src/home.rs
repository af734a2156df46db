//! The folder that holds a station: its settings, its journal and its lock.

use crate::{
    clock::SystemClock,
    failure::{Failure, Result},
    settings::{Lane, Settings},
};
use fenpos_input::{read_toml, suggestion};
use fenpos_journal::SqliteJournal;
use fenpos_pboc::scheme::Scheme;
use fenpos_terminal::mark_interrupted;
use std::{
    fs::{File, TryLockError},
    io::Write,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

pub const SETTINGS_FILE: &str = "settings.toml";
/// The token of the service's API and console.
pub const TOKEN_FILE: &str = "service.token";
const JOURNAL_FILE: &str = "journal.db";
const LOCK_FILE: &str = "terminal.lock";
/// Longer than another command's wait for its card, twice over.
const LOCK_PATIENCE: Duration = Duration::from_secs(120);

/// Is told what is done, and the total.
pub type ProgressDisplay = Box<dyn FnMut(u64, u64)>;

#[derive(Clone)]
pub struct Home {
    pub path: PathBuf,
    pub settings: Settings,
    /// Called whenever the issuer's books are opened, in case they must be migrated.
    pub show_migration: fn() -> ProgressDisplay,
    has_settings: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tenure {
    /// Others wait their turn.
    Command,
    /// Others are told at once that they need not wait.
    Service,
}

/// While it is held, no other process drives this home's PSAMs. The system frees it if we die.
pub struct HomeLock(#[expect(dead_code, reason = "it is held, and never read")] File);

impl Home {
    /// With no settings file there are the defaults, and no lanes.
    pub fn open(path: &Path) -> Result<Self> {
        let file = path.join(SETTINGS_FILE);
        let has_settings = file
            .try_exists()
            .map_err(|error| Failure::file(&file, error))?;
        let mut settings: Settings = if has_settings {
            read_toml(&file)?
        } else {
            Settings::default()
        };
        settings
            .anchor_lanes(path)
            .map_err(|error| error.at(file.display()))?;
        Ok(Self {
            path: path.to_owned(),
            settings,
            show_migration: || Box::new(|_, _| ()),
            has_settings,
        })
    }

    pub fn require_station(&self) -> Result<()> {
        let message = || {
            format!(
                "there is no station in {}; make one with `fenpos init`, or give --home",
                self.path.display()
            )
        };
        if self.has_settings {
            Ok(())
        } else {
            Err(Failure::new("no_station", message()))
        }
    }

    /// The first lane, unless one is named.
    pub fn lane(&self, name: Option<&str>) -> Result<&Lane> {
        self.require_station()?;
        let lanes = &self.settings.lanes;
        lanes
            .iter()
            .find(|lane| name.is_none_or(|name| lane.name == name))
            .ok_or_else(|| {
                let names: Vec<&str> = lanes.iter().map(|lane| lane.name.as_str()).collect();
                match name.filter(|_| !names.is_empty()) {
                    Some(name) => Failure::not_found(format_args!(
                        "no lane is called `{name}`; {}",
                        suggestion(name, &names)
                    )),
                    None => Failure::new(
                        "no_station",
                        format_args!("{SETTINGS_FILE} has no [[lane]]; add one"),
                    ),
                }
            })
    }

    pub fn policy(&self) -> Result<fenpos_terminal::Policy> {
        Ok(self
            .settings
            .policy(&self.path)
            .map_err(|error| error.at(self.path.join(SETTINGS_FILE).display()))?)
    }

    /// The station's own schemes, and then the other shipped ones.
    pub fn all_schemes(&self) -> Result<Vec<Scheme>> {
        let mut schemes = Vec::new();
        if self.has_settings {
            schemes = self.settings.schemes(&self.path)?;
        }
        for shipped in Scheme::built_in()? {
            if schemes.iter().all(|own| own.name != shipped.name) {
                schemes.push(shipped);
            }
        }
        Ok(schemes)
    }

    pub fn journal(&self) -> Result<SqliteJournal> {
        self.require_station()?;
        Ok(SqliteJournal::open(&self.path.join(JOURNAL_FILE))?)
    }

    /// `None` if another process has the home.
    pub fn try_lock(&self, tenure: Tenure) -> Result<Option<HomeLock>> {
        let path = self.path.join(LOCK_FILE);
        let failed = |error: std::io::Error| Failure::file(&path, error);
        let mut file = File::options()
            .append(true)
            .create(true)
            .open(&path)
            .map_err(failed)?;
        match file.try_lock() {
            Ok(()) => file.set_len(0).map_err(failed)?,
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
        }
        if tenure == Tenure::Service {
            file.write_all(b"serve\n").map_err(failed)?;
        }
        Ok(Some(HomeLock(file)))
    }

    pub fn lock(&self, tenure: Tenure) -> Result<HomeLock> {
        self.require_station()?;
        let start = Instant::now();
        loop {
            if let Some(lock) = self.try_lock(tenure)? {
                return Ok(lock);
            }
            // A dead service's mark is there for a moment after the next holder has taken the lock.
            let is_served = || {
                self.path
                    .join(LOCK_FILE)
                    .metadata()
                    .is_ok_and(|file| file.len() > 0)
            };
            if start.elapsed() > Duration::from_secs(1) && is_served() {
                return Err(Failure::new(
                    "home_busy",
                    "`fenpos serve` has this home's readers; use its API or console, or stop it",
                ));
            }
            if start.elapsed() > LOCK_PATIENCE {
                return Err(Failure::new(
                    "home_busy",
                    "another fenpos has had this home's readers for two minutes; let it finish",
                ));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// The journal, for work without a reader. If no terminal is running, what one left in flight
    /// is marked as interrupted, so that it can be sent or decided.
    pub fn journal_at_rest(&self) -> Result<SqliteJournal> {
        let journal = self.journal()?;
        if let Some(_lock) = self.try_lock(Tenure::Command)? {
            mark_interrupted(&journal, &SystemClock)?;
        }
        Ok(journal)
    }
}
