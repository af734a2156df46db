//! Card profiles: what to put on a card.

use crate::resident;
use chrono::NaiveDate;
use fenpos_input::{InputError, parse_date, parse_toml, read_text, typed};
use fenpos_keys::Role;
use fenpos_pboc::{
    Algorithm, Amount, Block, Bytes, Counter, Key, Limit, Pin, Serial, concatenate, files,
    named_enum, scheme::Scheme,
};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use std::{collections::BTreeMap, path::Path};

const BUILT_IN: [(&str, &str); 6] = [
    ("station", include_str!("../profiles/station.toml")),
    ("purse", include_str!("../profiles/purse.toml")),
    ("fuel", include_str!("../profiles/fuel.toml")),
    ("transit", include_str!("../profiles/transit.toml")),
    ("resident", include_str!("../profiles/resident.toml")),
    ("sam", include_str!("../profiles/sam.toml")),
];

/// `Chip` is what a simulator is made with. A real chip is what it is.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile<Chip> {
    pub issuer: Block,
    pub serial: Option<Serial>,
    pub pin: Option<Pin>,
    #[serde(default = "factory_code")]
    pub transport_code: Key,
    #[serde(deserialize_with = "date")]
    pub start: NaiveDate,
    #[serde(deserialize_with = "date")]
    pub expiry: NaiveDate,
    #[serde(default)]
    pub name: String,
    #[serde(default)]
    pub id_number: String,
    #[serde(default)]
    pub chip: Chip,
    #[serde(rename = "application")]
    pub applications: Vec<Application>,
}

fn factory_code() -> Key {
    Key::factory()
}

named_enum! {
    pub enum ApplicationKind {
        /// A purse and a deposit.
        Purse = "purse",
        Fuel = "fuel",
        Resident = "resident",
        /// Holds master keys, and services other cards with them.
        Sam = "sam",
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Application {
    pub kind: ApplicationKind,
    /// The built-in scheme whose name and factors it has.
    pub(crate) scheme: Option<String>,
    pub(crate) name: Option<Bytes>,
    pub(crate) file_id: Option<Bytes>,
    /// In place of the scheme's.
    pub(crate) factors: Option<Vec<fenpos_pboc::scheme::Factor>>,
    pub(crate) algorithm: Option<Algorithm>,
    pub(crate) key_index: Option<u8>,
    pub(crate) log_records: Option<u8>,
    #[serde(default)]
    pub(crate) log_needs_pin: bool,
    #[serde(default)]
    pub(crate) load_needs_authentication: bool,
    /// Whether its purse can be locked for fuel.
    #[serde(default)]
    pub(crate) grey_lock: bool,
    /// For tests: the card's own keys, in place of diversified ones.
    #[serde(default)]
    pub(crate) keys: BTreeMap<Role, Key>,
    pub(crate) purse: Option<Opening>,
    pub(crate) deposit: Option<Opening>,
    pub(crate) fuel: Option<Opening>,
    /// Files that a compound purchase writes.
    #[serde(default, rename = "file")]
    pub(crate) files: Vec<RecordFile>,
}

/// For tests, on a simulator: how an account starts.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Opening {
    #[serde(deserialize_with = "yuan")]
    pub(crate) balance: Amount,
    #[serde(deserialize_with = "yuan")]
    pub(crate) overdraft: Amount,
    pub(crate) online_counter: Counter,
    pub(crate) offline_counter: Counter,
}

impl Opening {
    pub(crate) fn encode(&self) -> Bytes {
        let overdraft = Limit::new(self.overdraft).unwrap_or_default();
        Bytes(concatenate!(
            self.balance,
            self.online_counter,
            self.offline_counter,
            overdraft
        ))
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RecordFile {
    pub(crate) sfi: u8,
    pub(crate) records: Vec<Bytes>,
}

fn date<'de, D: Deserializer<'de>>(deserializer: D) -> Result<NaiveDate, D::Error> {
    typed(deserializer, parse_date)
}

fn yuan<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Amount, D::Error> {
    typed(deserializer, str::parse)
}

/// What differs from one card of a profile to the next.
#[derive(Clone, Debug)]
pub struct Holder {
    pub serial: Serial,
    pub pin: Option<Pin>,
    pub name: String,
    pub id_number: String,
    pub start: NaiveDate,
    pub expiry: NaiveDate,
}

impl Holder {
    pub(crate) fn check(&self, needs_pin: bool) -> Result<(), InputError> {
        resident::gbk(&self.name, 20).map_err(|error| error.at("name"))?;
        resident::gbk(&self.id_number, 32).map_err(|error| error.at("id_number"))?;
        if needs_pin && self.pin.is_none() {
            return Err(InputError::new(
                "there is no `pin`, and a card that holds money needs one",
            ));
        }
        Ok(())
    }
}

impl<Chip: DeserializeOwned + Default> Profile<Chip> {
    /// A built-in profile by its name, or else a file.
    pub fn find(name_or_path: &str) -> Result<Self, InputError> {
        if let Some((_, text)) = BUILT_IN.iter().find(|(name, _)| *name == name_or_path) {
            return Self::parse(text);
        }
        if !name_or_path.contains(['/', '.']) && !Path::new(name_or_path).exists() {
            let names = BUILT_IN.map(|(name, _)| name);
            return Err(InputError(format!(
                "no profile is called `{name_or_path}`; {}",
                fenpos_input::suggestion(name_or_path, &names)
            )));
        }
        let text = zeroize::Zeroizing::new(read_text(
            Path::new(name_or_path),
            fenpos_input::SETTINGS_LIMIT,
        )?);
        Self::parse(&text).map_err(|error| error.at(name_or_path))
    }

    pub fn parse(text: &str) -> Result<Self, InputError> {
        let profile: Self = parse_toml(text)?;
        let line_of = |start: &str, nth: usize| {
            let line = text
                .lines()
                .zip(1..)
                .filter(|(line, _)| line.trim_start().starts_with(start))
                .nth(nth);
            format!("line {}", line.map_or(1, |(_, number)| number))
        };
        if profile.transport_code.expose().len() != 8 {
            return Err(InputError::new("a transport code has 16 hex digits")
                .at(line_of("transport_code", 0)));
        }
        resident::gbk(&profile.name, 20).map_err(|error| error.at(line_of("name", 0)))?;
        resident::gbk(&profile.id_number, 32).map_err(|error| error.at(line_of("id_number", 0)))?;
        let mut seen = Vec::new();
        for (nth, application) in profile.applications.iter().enumerate() {
            let at = |error: InputError| error.at(line_of("[[application", nth));
            let (name, id) = (application.check().map_err(at)?, application.id(nth));
            if seen
                .iter()
                .any(|(other_name, other_id)| *other_name == name || *other_id == id)
            {
                return Err(at(InputError::new(
                    "an earlier application has the same name or file id",
                )));
            }
            seen.push((name, id));
        }
        Ok(profile)
    }
}

impl<Chip> Profile<Chip> {
    pub fn holder(&self, serial: Serial) -> Holder {
        let (name, id_number) = (self.name.clone(), self.id_number.clone());
        Holder {
            serial,
            pin: self.pin.clone(),
            name,
            id_number,
            start: self.start,
            expiry: self.expiry,
        }
    }

    pub(crate) fn needs_pin(&self) -> bool {
        self.applications.iter().any(|application| {
            matches!(
                application.kind,
                ApplicationKind::Purse | ApplicationKind::Fuel
            )
        })
    }
}

impl Application {
    pub(crate) fn resolved_scheme(&self) -> Result<Scheme, InputError> {
        let default = if self.kind == ApplicationKind::Fuel {
            "sinopec"
        } else {
            "pboc"
        };
        let scheme = Scheme::named(self.scheme.as_deref().unwrap_or(default))?;
        Ok(Scheme {
            factors: self.factors.clone().unwrap_or(scheme.factors),
            ..scheme
        })
    }

    pub(crate) fn resolved_name(&self) -> Result<Bytes, InputError> {
        Ok(match (self.kind, &self.name) {
            (ApplicationKind::Resident, _) => files::RESIDENT_APPLICATION.into(),
            (ApplicationKind::Sam, _) => crate::key_source::SAM_APPLICATION.into(),
            (_, Some(name)) => name.clone(),
            (_, None) => self.resolved_scheme()?.applications.swap_remove(0),
        })
    }

    pub(crate) fn id(&self, position: usize) -> u16 {
        let given = self
            .file_id
            .as_ref()
            .and_then(|id| id.0.as_slice().try_into().ok());
        given.map_or(0x3F01 + position as u16, u16::from_be_bytes)
    }

    /// Returns its name.
    fn check(&self) -> Result<Bytes, InputError> {
        let (name, scheme) = (self.resolved_name()?, self.resolved_scheme()?);
        let openings = [
            (&self.purse, ApplicationKind::Purse),
            (&self.deposit, ApplicationKind::Purse),
            (&self.fuel, ApplicationKind::Fuel),
        ];
        let mut short_ids: Vec<u8> = self
            .files
            .iter()
            .map(|file| file.sfi)
            .chain([1, 2, 0x15, 0x16, 0x18])
            .collect();
        short_ids.sort_unstable();
        let unfit = |file: &RecordFile| {
            file.records.is_empty()
                || file
                    .records
                    .iter()
                    .any(|record| !(1..=100).contains(&record.0.len()))
        };
        let fault = if !(5..=16).contains(&name.0.len()) {
            "`name` has 5 to 16 bytes"
        } else if self.file_id.as_ref().is_some_and(|id| {
            id.0.len() != 2 || id.0 == files::MASTER_FILE || id.0.starts_with(&[0])
        }) {
            "`file_id` has two bytes, from 0100 up, and is not 3F00"
        } else if scheme.factors.len() > 2 {
            "`factors` lists at most two"
        } else if matches!(self.key_index, Some(0 | 0xFF))
            || matches!(self.log_records, Some(0 | 0xFF))
        {
            "`key_index` and `log_records` are 1 to 254"
        } else if openings
            .iter()
            .any(|(opening, kind)| opening.is_some() && *kind != self.kind)
        {
            "`purse` and `deposit` belong to a purse application, and `fuel` to a fuel one"
        } else if openings.iter().any(|(opening, _)| {
            opening
                .as_ref()
                .is_some_and(|opening| Limit::new(opening.overdraft).is_none())
        }) {
            "an overdraft is at most 167772.15"
        } else if short_ids.windows(2).any(|pair| pair.first() == pair.last())
            || short_ids.iter().any(|sfi| !(1..=30).contains(sfi))
        {
            "each file needs its own `sfi`, from 3 to 30, and not 21, 22 or 24"
        } else if self.files.iter().any(unfit) {
            "a file has at least one record, each of 1 to 100 bytes"
        } else {
            return Ok(name);
        };
        Err(InputError::new(fault))
    }
}
