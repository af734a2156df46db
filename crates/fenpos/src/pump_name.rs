//! A pump by name, and how its line and its figures are set up.

use fenpos_input::InputError;
use fenpos_pboc::named_enum;
use fenpos_pump::{Decimals, Protocol};
use fenpos_serial::{Format, Parity};
use fenpos_terminal::PumpSetup;
use serde::Deserialize;
use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

const NOZZLE_WAIT: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LineName {
    Device(PathBuf),
    /// A serial server's host and port.
    Tcp(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PumpName {
    pub protocol: Protocol,
    pub line: LineName,
    pub number: u8,
}

pub fn find_protocol(name: &str) -> Result<Protocol, InputError> {
    let found = Protocol::ALL
        .into_iter()
        .find(|protocol| protocol.name().eq_ignore_ascii_case(name));
    found.ok_or_else(|| InputError::new("a pump's protocol is dart or two-wire"))
}

impl FromStr for PumpName {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let parts = text
            .trim()
            .split_once(':')
            .and_then(|(protocol, rest)| Some((protocol, rest.rsplit_once('@')?)));
        let Some((protocol, (line, number))) = parts.filter(|(_, (line, _))| !line.is_empty())
        else {
            return Err(InputError::new(
                "a pump is dart:DEVICE@N or two-wire:DEVICE@N, and DEVICE is a path or tcp:HOST:PORT",
            ));
        };
        let protocol = find_protocol(protocol)?;
        let most = protocol.most_pumps();
        let number = number
            .parse()
            .ok()
            .filter(|number| (1..=most).contains(number));
        let line = match line.strip_prefix("tcp:") {
            Some(address) if is_host_and_port(address) => LineName::Tcp(address.into()),
            Some(_) => return Err(InputError::new("a serial server is tcp:HOST:PORT")),
            None => LineName::Device(line.into()),
        };
        Ok(Self {
            protocol,
            line,
            number: number.ok_or_else(|| {
                InputError(format!(
                    "{} numbers its pumps from 1 to {most}",
                    protocol.name()
                ))
            })?,
        })
    }
}

pub(crate) fn is_host_and_port(text: &str) -> bool {
    let parts = text.rsplit_once(':');
    parts.is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
}

impl fmt::Display for PumpName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (protocol, number) = (self.protocol.name(), self.number);
        match &self.line {
            LineName::Device(path) => write!(f, "{protocol}:{}@{number}", path.display()),
            LineName::Tcp(address) => write!(f, "{protocol}:tcp:{address}@{number}"),
        }
    }
}

fenpos_pboc::serde_as_text!(PumpName);

impl PumpName {
    pub fn under(mut self, folder: &Path) -> Self {
        if let LineName::Device(path) = &mut self.line {
            *path = folder.join(&*path);
        }
        self
    }
}

named_enum! {
    pub(crate) enum ParitySetting {
        None = "none",
        Even = "even",
        Odd = "odd",
    }
}

/// What differs from the protocol's usual line.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LineSettings {
    baud: Option<u32>,
    parity: Option<ParitySetting>,
}

/// What differs from the protocol's usual decimal places.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DecimalSettings {
    amount: Option<u8>,
    price: Option<u8>,
    volume: Option<u8>,
    totaliser: Option<u8>,
}

/// All that is needed to run one pump.
#[derive(Clone)]
pub struct PumpPlan {
    pub name: PumpName,
    pub format: Format,
    /// In the pump's own units. Empty leaves it the prices that it has.
    pub prices: Vec<u32>,
    pub setup: PumpSetup,
}

impl PumpPlan {
    pub fn usual(name: PumpName) -> Self {
        Self {
            format: name.protocol.usual_format(),
            prices: Vec::new(),
            setup: PumpSetup {
                name: name.to_string(),
                decimals: name.protocol.usual_decimals(),
                grades: Vec::new(),
                nozzle_wait: NOZZLE_WAIT,
            },
            name,
        }
    }

    pub(crate) fn adjust(
        &mut self,
        line: LineSettings,
        given: DecimalSettings,
    ) -> Result<(), InputError> {
        self.format.baud = line.baud.unwrap_or(self.format.baud);
        self.format.parity = line
            .parity
            .map_or(self.format.parity, |parity| match parity {
                ParitySetting::None => Parity::None,
                ParitySetting::Even => Parity::Even,
                ParitySetting::Odd => Parity::Odd,
            });
        let usual = self.setup.decimals;
        let volume = given.volume.unwrap_or(usual.volume);
        // A Dart totaliser counts as its display does.
        let usual_totaliser = if self.name.protocol == Protocol::Dart {
            volume
        } else {
            usual.totaliser
        };
        let decimals = Decimals {
            amount: given.amount.unwrap_or(usual.amount),
            price: given.price.unwrap_or(usual.price),
            volume,
            totaliser: given.totaliser.unwrap_or(usual_totaliser),
        };
        self.setup.decimals = decimals;
        if !(1200..=115_200).contains(&self.format.baud) {
            return Err(InputError::new("`pump_line.baud` is from 1200 to 115200"));
        }
        if decimals.amount > 2 || decimals.price.max(volume).max(decimals.totaliser) > 3 {
            return Err(InputError::new(
                "`pump_decimals` has at most 2 places for `amount`, and 3 for the rest",
            ));
        }
        Ok(())
    }
}
