//! `settings.toml`. `docs/settings.md` describes it.

use crate::readers::ReaderName;
use fenpos_input::{InputError, SETTINGS_LIMIT, read_text, typed};
use fenpos_pboc::{Amount, Bytes, named_enum, scheme::Scheme};
use fenpos_terminal::{Limits, Policy};
use serde::{Deserialize, Deserializer};
use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

const MOST_LANES: usize = 64;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) merchant: String,
    schemes: Vec<String>,
    psam_applications: BTreeMap<String, Bytes>,
    pub(crate) wait_seconds: u32,
    retap_seconds: u32,
    #[serde(rename = "lane")]
    pub(crate) lanes: Vec<Lane>,
    pub(crate) issuer: Issuer,
    limits: OfflineLimits,
    pub(crate) service: Service,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Lane {
    pub(crate) name: String,
    pub(crate) card: ReaderName,
    pub(crate) psam: ReaderName,
    pub(crate) printer: Option<PathBuf>,
    #[serde(default)]
    pub(crate) printer_format: PrinterFormat,
}

named_enum! {
    #[derive(Default)]
    pub(crate) enum PrinterFormat {
        #[default]
        EscPos = "escpos",
        Text = "text",
    }
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Issuer {
    pub(crate) keys: Vec<PathBuf>,
    pub(crate) token: Option<Token>,
    pub(crate) database: String,
    /// If there are any, the issuer is remote.
    pub(crate) urls: Vec<String>,
    pub(crate) credentials: Vec<PathBuf>,
    pub(crate) authority: Option<PathBuf>,
    pub(crate) allow_plain_http: bool,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Token {
    pub(crate) module: PathBuf,
    pub(crate) label: String,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct OfflineLimits {
    #[serde(deserialize_with = "yuan")]
    sale: Option<Amount>,
    backlog: Option<u64>,
    deny_list_hours: Option<u32>,
}

fn yuan<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Amount>, D::Error> {
    typed(deserializer, str::parse).map(Some)
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Service {
    pub(crate) listen: SocketAddr,
    pub(crate) upload_seconds: u32,
    pub(crate) keep_days: Option<u16>,
    pub(crate) pump_grace_seconds: u32,
    /// More simulated cards for the console's tray.
    pub(crate) tray: Vec<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            merchant: "fenpos".into(),
            schemes: vec!["pboc".into(), "sinopec".into()],
            psam_applications: BTreeMap::new(),
            wait_seconds: 30,
            retap_seconds: 120,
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
pub(crate) fn find_scheme(name: &str, folder: &Path) -> Result<Scheme, InputError> {
    if !name.contains(['/', '.']) {
        return Scheme::named(name);
    }
    let path = folder.join(name);
    Scheme::parse(&read_text(&path, SETTINGS_LIMIT)?).map_err(|error| error.at(path.display()))
}

impl Settings {
    /// Makes each lane's paths start from `home`, and refuses lanes that would collide.
    pub(crate) fn settle_in(&mut self, home: &Path) -> Result<(), InputError> {
        if self.lanes.len() > MOST_LANES {
            return Err(InputError(format!("there are at most {MOST_LANES} lanes")));
        }
        let mut seen: Vec<Lane> = Vec::new();
        for lane in &mut self.lanes {
            (lane.card, lane.psam) = (lane.card.under(home), lane.psam.under(home));
            lane.printer = lane.printer.as_ref().map(|printer| home.join(printer));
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

    pub(crate) fn schemes(&self, home: &Path) -> Result<Vec<Scheme>, InputError> {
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

    pub(crate) fn policy(&self, home: &Path) -> Result<Policy, InputError> {
        let OfflineLimits {
            sale,
            backlog,
            deny_list_hours,
        } = self.limits;
        Ok(Policy {
            wait: Duration::from_secs(self.wait_seconds.into()),
            retap_window: Duration::from_secs(self.retap_seconds.into()),
            limits: Limits {
                sale_fen: sale,
                backlog,
                deny_list_hours,
            },
            ..Policy::new(self.schemes(home)?)
        })
    }
}
