//! Card schemes as data: all that differs between one operator's cards and another's.

use crate::{Algorithm, Amount, Block, Bytes, Serial, When, files, named_enum, serde_as_text};
use chrono::NaiveDate;
use fenpos_input::{InputError, parse_hex, parse_toml, suggestion};
use serde::Deserialize;
use std::{fmt, ops::Range, str::FromStr};

/// The particular ones first, because several share an application name.
const BUILT_IN: [&str; 5] = [
    include_str!("../schemes/t-union.toml"),
    include_str!("../schemes/highway-toll.toml"),
    include_str!("../schemes/pboc.toml"),
    include_str!("../schemes/city-union.toml"),
    include_str!("../schemes/sinopec.toml"),
];

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scheme {
    pub name: String,
    /// What its values rest on.
    #[serde(default)]
    pub basis: String,
    /// Names or two-byte file ids, in order of preference.
    pub applications: Vec<Bytes>,
    /// Whether these applications hold a fuel balance, and not a purse and a deposit.
    #[serde(default)]
    pub fuel: bool,
    /// What the issuer id must start with. Empty: anything.
    #[serde(default)]
    pub issuers: Vec<Bytes>,
    /// By default, the first in the PSAM's directory.
    pub psam_application: Option<Bytes>,
    /// The factors above the card's own, lowest first: bank, then city.
    #[serde(default)]
    pub factors: Vec<Factor>,
    #[serde(default = "des_only")]
    pub algorithms: Vec<Algorithm>,
    #[serde(default)]
    pub proof_counter: Numbering,
    #[serde(default)]
    pub identity: IdentityLayout,
    #[serde(default)]
    pub keys: KeyIndexes,
    #[serde(default)]
    pub balance: BalanceRule,
}

fn des_only() -> Vec<Algorithm> {
    vec![Algorithm::Des]
}

named_enum! {
    /// Which counter value a card files a transaction under.
    #[derive(Default)]
    pub enum Numbering {
        #[default]
        After = "n+1",
        Before = "n",
    }
}

/// Where a card says who it is. Offsets count from 0.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct IdentityLayout {
    /// Whether tag 9F0C of the FCI is a copy of the file, which saves reading it.
    pub in_fci: bool,
    pub file: u8,
    /// Whether the file is in the MF and not in the application.
    pub in_master_file: bool,
    pub length: u8,
    pub issuer: u8,
    pub serial: u8,
    /// A shorter serial is padded with zeros on the left.
    pub serial_length: u8,
    pub check_dates: bool,
    pub start: u8,
    pub expiry: u8,
}

impl Default for IdentityLayout {
    fn default() -> Self {
        Self {
            in_fci: true,
            file: files::PUBLIC_FILE,
            in_master_file: false,
            length: 30,
            issuer: 0,
            serial: 10,
            serial_length: 10,
            check_dates: true,
            start: 20,
            expiry: 24,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KeyIndexes {
    /// By default, the index in the PSAM's file 0017.
    pub purchase: Option<u8>,
    pub load: u8,
    pub unload: u8,
    pub update: u8,
    pub grey_unlock: u8,
    /// The external authentication key that a load must pass first, if any.
    pub load_authentication: Option<u8>,
}

impl Default for KeyIndexes {
    fn default() -> Self {
        Self {
            purchase: None,
            load: 1,
            unload: 1,
            update: 1,
            grey_unlock: 1,
            load_authentication: None,
        }
    }
}

/// How the number that GET BALANCE returns becomes what the holder owns.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BalanceRule {
    pub ignore_top_bit: bool,
    /// The P1 of a second GET BALANCE that gives the overdraft included in the first.
    pub overdraft_p1: Option<u8>,
    /// A fixed sum that is included and is not the holder's.
    pub reserve_fen: u32,
}

impl BalanceRule {
    /// In fen. Negative when the card is into its overdraft.
    pub fn owned(&self, reported: Amount, overdraft: Amount) -> i64 {
        let fen = if self.ignore_top_bit {
            reported.fen() & 0x7FFF_FFFF
        } else {
            reported.fen()
        };
        i64::from(fen) - i64::from(overdraft.fen()) - i64::from(self.reserve_fen)
    }

    /// What the card can still pay, overdraft included.
    pub fn spendable(&self, reported: Amount) -> Amount {
        Amount::from_fen(u32::try_from(self.owned(reported, Amount::ZERO)).unwrap_or(0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub issuer: Block,
    pub serial: Serial,
    /// `None` if the bytes are no date.
    pub start: Option<NaiveDate>,
    pub expiry: Option<NaiveDate>,
}

impl IdentityLayout {
    /// `None` if `data` is too short to hold every field.
    pub fn read(&self, data: &[u8]) -> Option<Identity> {
        let field =
            |offset: u8, length: u8| data.get(usize::from(offset)..)?.get(..usize::from(length));
        let date = |offset: u8| Some(When::parse_date(field(offset, 4)?.try_into().ok()?));
        let mut serial = Serial::default();
        let digits = field(self.serial, self.serial_length)?;
        serial
            .0
            .iter_mut()
            .rev()
            .zip(digits.iter().rev())
            .for_each(|(byte, digit)| *byte = *digit);
        let (start, expiry) = if self.check_dates {
            (date(self.start)?, date(self.expiry)?)
        } else {
            (None, None)
        };
        Some(Identity {
            issuer: Block(field(self.issuer, 8)?.try_into().ok()?),
            serial,
            start,
            expiry,
        })
    }
}

impl Scheme {
    pub fn parse(text: &str) -> Result<Self, InputError> {
        let scheme: Self = parse_toml(text)?;
        let layout = &scheme.identity;
        let fault = if scheme.applications.is_empty() {
            "`applications` is empty"
        } else if scheme
            .applications
            .iter()
            .chain(&scheme.psam_application)
            .any(|name| !(2..=16).contains(&name.0.len()))
        {
            "an application is a 2-byte file id, or a name of up to 16 bytes"
        } else if scheme.factors.len() > 2 {
            "`factors` lists at most two, above the card's own"
        } else if !(1..=10).contains(&layout.serial_length) || !(1..=30).contains(&layout.file) {
            "`identity.serial_length` is 1 to 10, and `identity.file` is 1 to 30"
        } else if layout.read(&vec![0; usize::from(layout.length)]).is_none() {
            "a field of `identity` lies beyond its `length`"
        } else {
            return Ok(scheme);
        };
        Err(InputError::new(fault))
    }

    pub fn built_in() -> Result<Vec<Self>, InputError> {
        BUILT_IN.into_iter().map(Self::parse).collect()
    }

    /// The built-in scheme of that name.
    pub fn named(name: &str) -> Result<Self, InputError> {
        let all = Self::built_in()?;
        all.iter()
            .find(|scheme| scheme.name.eq_ignore_ascii_case(name))
            .cloned()
            .ok_or_else(|| {
                let names: Vec<&str> = all.iter().map(|scheme| scheme.name.as_str()).collect();
                InputError(format!(
                    "no scheme is called `{name}`; {}",
                    suggestion(name, &names)
                ))
            })
    }

    pub fn accepts(&self, identity: &Identity) -> bool {
        self.issuers.is_empty()
            || self
                .issuers
                .iter()
                .any(|prefix| identity.issuer.0.starts_with(&prefix.0))
    }

    /// The factors of a card's purchase key, in the order of the PSAM's command.
    pub fn factors(&self, issuer: Block, serial: Serial) -> Vec<Block> {
        let upper = self
            .factors
            .iter()
            .map(|factor| factor.build(issuer, serial));
        std::iter::once(serial.factor()).chain(upper).collect()
    }
}

/// A recipe for eight bytes, such as `issuer[2..4] FF0000000000`.
#[derive(Clone, Debug)]
pub struct Factor(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Issuer(Range<usize>),
    Serial(Range<usize>),
    Literal(Bytes),
}

impl Factor {
    fn bytes<'a>(&'a self, issuer: &'a Block, serial: &'a Serial) -> impl Iterator<Item = &'a u8> {
        self.0.iter().flat_map(|part| match part {
            Part::Issuer(range) => issuer.0.get(range.clone()).unwrap_or_default(),
            Part::Serial(range) => serial.0.get(range.clone()).unwrap_or_default(),
            Part::Literal(bytes) => &bytes.0,
        })
    }

    fn build(&self, issuer: Block, serial: Serial) -> Block {
        let mut factor = Block::default();
        factor
            .0
            .iter_mut()
            .zip(self.bytes(&issuer, &serial))
            .for_each(|(byte, given)| *byte = *given);
        factor
    }
}

impl FromStr for Factor {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let part = |word: &str| -> Option<Part> {
            let Some((source, range)) =
                word.strip_suffix(']').and_then(|word| word.split_once('['))
            else {
                return parse_hex(word)
                    .ok()
                    .map(|bytes| Part::Literal(Bytes(bytes)));
            };
            let (start, end) = range.split_once("..")?;
            let range: Range<usize> = start.parse().ok()?..end.parse().ok()?;
            match source {
                "issuer" if range.end <= 8 => Some(Part::Issuer(range)),
                "serial" if range.end <= 10 => Some(Part::Serial(range)),
                _ => None,
            }
        };
        let factor = text
            .to_lowercase()
            .split_whitespace()
            .map(part)
            .collect::<Option<_>>()
            .map(Self);
        factor.filter(|factor| factor.bytes(&Block::default(), &Serial::default()).count() == 8).ok_or_else(
            || {
                InputError::new(
                    "a factor is 8 bytes, made of hex, issuer[a..b] and serial[a..b] with spaces between",
                )
            },
        )
    }
}

impl fmt::Display for Factor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = self.0.iter().map(|part| match part {
            Part::Issuer(range) => format!("issuer[{range:?}]"),
            Part::Serial(range) => format!("serial[{range:?}]"),
            Part::Literal(bytes) => bytes.to_string(),
        });
        f.write_str(&words.collect::<Vec<_>>().join(" "))
    }
}

serde_as_text!(Factor);

#[cfg(test)]
mod tests {
    use super::*;

    fn factors(scheme: &str, issuer: &str) -> Vec<String> {
        let serial = "00003100000020000001".parse().unwrap();
        Scheme::named(scheme)
            .unwrap()
            .factors(issuer.parse().unwrap(), serial)
            .iter()
            .map(Block::to_string)
            .collect()
    }

    #[test]
    fn each_scheme_builds_its_own_factors() {
        assert_eq!(
            factors("pboc", "8475310000000007"),
            ["3100000020000001", "8475310000000007", "3100FF0000000000"]
        );
        assert_eq!(
            factors("city-union", "8475310000000007")[1..],
            ["3100FF0000000000"]
        );
        assert_eq!(
            factors("t-union", "02002900FFFFFFFF")[1..],
            ["02002900FFFFFFFF"]
        );
        assert_eq!(
            factors("highway-toll", "D4C6C4CF00000001")[1..],
            ["D4C6C4CFD4C6C4CF"]
        );
    }

    #[test]
    fn a_wrong_scheme_is_refused_with_its_cause() {
        let error = |rest: &str| {
            Scheme::parse(&format!("name = 'x'\napplications = ['1001']\n{rest}"))
                .unwrap_err()
                .0
        };
        assert!(error("factors = ['issuer[0..4]']").starts_with("line 3: a factor is 8 bytes"));
        assert!(error("[identity]\nserial = 25").contains("beyond"));
    }
}
