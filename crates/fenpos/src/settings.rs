//! `settings.toml`. `docs/settings.md` describes it.

pub use crate::lane_settings::{Lane, PrinterFormat};
use crate::{
    lane_settings::yuan,
    pump_name::{PumpName, PumpPlan},
    readers::ReaderName,
};
use fenpos_input::{InputError, SETTINGS_LIMIT, read_text};
use fenpos_pboc::{Amount, Bytes, scheme::Scheme};
use fenpos_terminal::{Limits, Policy, TapCollection};
use serde::Deserialize;
use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};
use zeroize::Zeroizing;

const MOST_LANES: usize = 64;
const COMMON_PIN: &str = "FENPOS_COMMON_PIN";

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub merchant: String,
    schemes: Vec<String>,
    psam_applications: BTreeMap<String, Bytes>,
    pub wait_seconds: u32,
    retap_seconds: u32,
    collect_on_tap: bool,
    #[serde(rename = "lane")]
    pub lanes: Vec<Lane>,
    pub issuer: Issuer,
    limits: OfflineLimits,
    pub service: Service,
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Issuer {
    pub keys: Vec<PathBuf>,
    pub token: Option<Token>,
    pub database: String,
    /// If there are any, the issuer is remote.
    pub urls: Vec<String>,
    pub credentials: Vec<PathBuf>,
    pub authority: Option<PathBuf>,
    pub allow_plain_http: bool,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Token {
    pub module: PathBuf,
    pub label: String,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct OfflineLimits {
    #[serde(deserialize_with = "yuan")]
    sale: Option<Amount>,
    backlog: Option<u64>,
    deny_list_hours: Option<u32>,
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Service {
    pub listen: SocketAddr,
    pub upload_seconds: u32,
    pub keep_days: Option<u16>,
    pub pump_grace_seconds: u32,
    /// More simulated cards for the console's tray.
    pub tray: Vec<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            merchant: "fenpos".into(),
            schemes: vec!["pboc".into(), "sinopec".into()],
            psam_applications: BTreeMap::new(),
            wait_seconds: 30,
            retap_seconds: 120,
            collect_on_tap: false,
            lanes: Vec::new(),
            issuer: Issuer::default(),
            limits: OfflineLimits::default(),
            service: Service::default(),
        }
    }
}

impl Default for Issuer {
    fn default() -> Self {
        Self {
            keys: vec!["keys.toml".into()],
            token: None,
            database: "issuer.db".into(),
            urls: Vec::new(),
            credentials: Vec::new(),
            authority: None,
            allow_plain_http: false,
        }
    }
}

impl Default for Service {
    fn default() -> Self {
        let listen = ([127, 0, 0, 1], 8470).into();
        Self {
            listen,
            upload_seconds: 10,
            keep_days: None,
            pump_grace_seconds: 60,
            tray: Vec::new(),
        }
    }
}

/// A shipped scheme by its name, or else a file under `folder`.
pub fn find_scheme(name: &str, folder: &Path) -> Result<Scheme, InputError> {
    if !name.contains(['/', '.']) {
        return Scheme::named(name);
    }
    let path = folder.join(name);
    Scheme::parse(&read_text(&path, SETTINGS_LIMIT)?).map_err(|error| error.at(path.display()))
}

impl Settings {
    /// Makes each lane's paths start from `home`, and refuses lanes that would collide.
    pub(crate) fn anchor_lanes(&mut self, home: &Path) -> Result<(), InputError> {
        if self.lanes.len() > MOST_LANES {
            return Err(InputError(format!("there are at most {MOST_LANES} lanes")));
        }
        let mut seen: Vec<Lane> = Vec::new();
        for lane in &mut self.lanes {
            (lane.card, lane.psam) = (lane.card.under(home), lane.psam.under(home));
            lane.printer = lane.printer.as_ref().map(|printer| home.join(printer));
            lane.check_hours()?;
            lane.pump_plan = lane
                .plan_pump(home)
                .map_err(|error| error.at(format_args!("lane {}", lane.name)))?;
            seen.iter()
                .try_for_each(|other| lane.check_pump_beside(other))?;
            let is_plain = |c: char| c.is_alphanumeric() || matches!(c, '-' | '_');
            if !(1..=32).contains(&lane.name.chars().count()) || !lane.name.chars().all(is_plain) {
                return Err(InputError::new(
                    "a lane's name is 1 to 32 letters, digits, - and _",
                ));
            }
            let shares_reader =
                |other: &&Lane| other.card == lane.card && lane.card != ReaderName::Tray;
            let collides = |other: &&Lane| {
                other.name == lane.name || other.psam == lane.psam || shares_reader(other)
            };
            if let Some(other) = seen.iter().find(collides) {
                return Err(InputError(format!(
                    "lanes {} and {} share a name, a card reader or a PSAM",
                    other.name, lane.name
                )));
            }
            seen.push(lane.clone());
        }
        Ok(())
    }

    pub fn pumps(&self) -> impl Iterator<Item = (&Lane, PumpPlan)> {
        self.lanes
            .iter()
            .filter_map(|lane| Some((lane, lane.pump_plan.clone()?)))
    }

    /// As its lane has it, if it has one, but at the prices that it has.
    pub fn plan_for(&self, name: PumpName) -> PumpPlan {
        let known = self
            .pumps()
            .map(|(_, plan)| plan)
            .find(|plan| plan.name == name);
        PumpPlan {
            prices: Vec::new(),
            ..known.unwrap_or_else(|| PumpPlan::usual(name))
        }
    }

    pub fn schemes(&self, home: &Path) -> Result<Vec<Scheme>, InputError> {
        let mut schemes = self
            .schemes
            .iter()
            .map(|name| find_scheme(name, home))
            .collect::<Result<Vec<_>, _>>()?;
        let names: Vec<String> = schemes.iter().map(|scheme| scheme.name.clone()).collect();
        if names.is_empty()
            || names
                .iter()
                .enumerate()
                .any(|(at, name)| names.iter().take(at).any(|other| other == name))
        {
            return Err(InputError::new(
                "`schemes` lists at least one scheme, and no two with the same name",
            ));
        }
        for (name, application) in &self.psam_applications {
            let scheme = schemes
                .iter_mut()
                .find(|scheme| scheme.name.eq_ignore_ascii_case(name));
            let scheme = scheme.ok_or_else(|| {
                InputError(format!(
                    "`psam_applications` names `{name}`, which is not in `schemes`"
                ))
            })?;
            scheme.psam_application = Some(application.clone());
        }
        Ok(schemes)
    }

    pub fn policy(&self, home: &Path) -> Result<Policy, InputError> {
        let OfflineLimits {
            sale,
            backlog,
            deny_list_hours,
        } = self.limits;
        let common_pin = std::env::var(COMMON_PIN)
            .ok()
            .filter(|_| self.collect_on_tap)
            .map(Zeroizing::new);
        let common_pin = common_pin
            .map(|pin| {
                pin.parse()
                    .map_err(|error: InputError| error.at(COMMON_PIN))
            })
            .transpose()?;
        Ok(Policy {
            collect_on_tap: self.collect_on_tap.then_some(TapCollection { common_pin }),
            wait: Duration::from_secs(self.wait_seconds.into()),
            retap_window: Duration::from_secs(self.retap_seconds.into()),
            limits: Limits {
                sale,
                backlog,
                deny_list_hours,
            },
            ..Policy::new(self.schemes(home)?)
        })
    }
}
