//! Readers by name, with the faults, link and recording that were asked for.

use crate::{
    failure::{Failure, Result, must_be_new},
    pump_name::is_host_and_port,
};
use fenpos_card_sim::{Card, Fm1208};
use fenpos_cos::{Dice, Os, Simulator, StorageError};
use fenpos_input::InputError;
use fenpos_iso7816::Chip;
use fenpos_psam_sim::Psam;
use fenpos_reader::{
    Contact, Fault, Faulty, Leave, Link, LinkError, PcscReader, Peer, Personal, Phoenix, Port,
    Reader, Recorder, Replay, Schedule, Shared, SimReader, WireClock, pn532::Pn532,
    vpcd::TcpReader,
};
use fenpos_serial::Device;
use std::{
    fmt,
    fs::File,
    path::{Path, PathBuf},
    str::FromStr,
    time::{Duration, Instant},
};

const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReaderName {
    Sim(PathBuf),
    Pcsc(String),
    Pn532(PathBuf),
    Phoenix(PathBuf),
    Tcp(String),
    Replay(PathBuf),
    /// Empty until the console's tray lays a simulated card on it.
    Tray,
}

impl FromStr for ReaderName {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let (kind, rest) = text.trim().split_once(':').unwrap_or((text.trim(), ""));
        match kind.to_lowercase().as_str() {
            "sim" if !rest.is_empty() => Ok(Self::Sim(rest.into())),
            "replay" if !rest.is_empty() => Ok(Self::Replay(rest.into())),
            "pcsc" => Ok(Self::Pcsc(rest.into())),
            "pn532" if !rest.is_empty() => Ok(Self::Pn532(rest.into())),
            "phoenix" if !rest.is_empty() => Ok(Self::Phoenix(rest.into())),
            "tcp" if is_host_and_port(rest) => Ok(Self::Tcp(rest.into())),
            "tray" if rest.is_empty() => Ok(Self::Tray),
            _ => Err(InputError::new(
                "a reader is sim:PATH, pcsc:NAME, pn532:DEVICE, phoenix:DEVICE, tcp:HOST:PORT, replay:PATH or tray",
            )),
        }
    }
}

impl fmt::Display for ReaderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sim(path) => write!(f, "sim:{}", path.display()),
            Self::Replay(path) => write!(f, "replay:{}", path.display()),
            Self::Pcsc(name) => write!(f, "pcsc:{name}"),
            Self::Pn532(device) => write!(f, "pn532:{}", device.display()),
            Self::Phoenix(device) => write!(f, "phoenix:{}", device.display()),
            Self::Tcp(address) => write!(f, "tcp:{address}"),
            Self::Tray => f.write_str("tray"),
        }
    }
}

fenpos_pboc::serde_as_text!(ReaderName);

impl ReaderName {
    pub fn under(&self, folder: &Path) -> Self {
        match self {
            Self::Sim(path) => Self::Sim(folder.join(path)),
            Self::Replay(path) => Self::Replay(folder.join(path)),
            Self::Pn532(device) => Self::Pn532(folder.join(device)),
            Self::Phoenix(device) => Self::Phoenix(folder.join(device)),
            other => other.clone(),
        }
    }
}

/// The card or the PSAM in a simulator's file.
pub fn open_chip(path: &Path, dice: Option<Dice>) -> Result<Box<dyn Chip>, StorageError> {
    fn open<O: Os + 'static>(
        path: &Path,
        dice: Option<Dice>,
    ) -> Result<Box<dyn Chip>, StorageError> {
        let mut simulator = Simulator::<O>::open(path)?;
        dice.into_iter().for_each(|dice| simulator.set_dice(dice));
        Ok(Box::new(simulator))
    }
    match fenpos_cos::stored_kind(path)?.as_str() {
        Psam::KIND => open::<Psam>(path, dice),
        Fm1208::KIND => open::<Fm1208>(path, dice),
        _ => open::<Card>(path, dice),
    }
}

/// What is put between a terminal and its two readers: faults, a simulated link and a recorder.
#[derive(Clone)]
pub struct Wiring {
    card_faults: Schedule,
    psam_faults: Schedule,
    recording: Option<Shared<File>>,
    /// Whether a recording holds holders' personal data.
    pub personal: Personal,
    pub link: Link,
    pub wire: WireClock,
    pub dice: Option<Dice>,
}

impl Default for Wiring {
    fn default() -> Self {
        let (card_faults, psam_faults) = (Schedule::new(Peer::Card), Schedule::new(Peer::Psam));
        Self {
            card_faults,
            psam_faults,
            recording: None,
            personal: Personal::Masked,
            link: Link::Direct,
            wire: WireClock::default(),
            dice: None,
        }
    }
}

impl Wiring {
    pub fn inject(&self, fault: &Fault) {
        self.card_faults.add(fault);
        self.psam_faults.add(fault);
    }

    /// Forgets the faults that have not struck, and says whether there were any.
    pub fn clear_faults(&self) -> bool {
        self.card_faults.clear() | self.psam_faults.clear()
    }

    pub fn record_to(&mut self, path: &Path) -> Result<()> {
        must_be_new(path)?;
        self.recording = Some(Recorder::create(path).map_err(|error| Failure::file(path, error))?);
        Ok(())
    }

    /// It cannot fail: a reader that is missing says so when it is used, and is looked for again.
    pub fn reader(&self, name: &ReaderName, peer: Peer) -> Box<dyn Reader> {
        self.around(
            Box::new(Lazy {
                name: name.clone(),
                peer,
                wiring: self.clone(),
                reader: None,
            }),
            peer,
        )
    }

    pub fn around(&self, reader: Box<dyn Reader>, peer: Peer) -> Box<dyn Reader> {
        let faults = if peer == Peer::Card {
            &self.card_faults
        } else {
            &self.psam_faults
        };
        let reader = Box::new(Faulty::new(reader, faults.clone()));
        match &self.recording {
            Some(file) => Box::new(Recorder::new(reader, peer, file.clone(), self.personal)),
            None => reader,
        }
    }

    fn open(&self, name: &ReaderName, peer: Peer) -> Result<Box<dyn Reader>, LinkError> {
        let missing = |error: &dyn fmt::Display| LinkError::NoReader(error.to_string());
        Ok(match name {
            ReaderName::Sim(path) => {
                let link = if peer == Peer::Psam && self.link == Link::Contactless {
                    Link::T0
                } else {
                    self.link
                };
                let chip = open_chip(path, self.dice.clone()).map_err(|error| missing(&error))?;
                Box::new(SimReader::new(link.attach(chip, &self.wire)))
            }
            ReaderName::Pcsc(name) => Box::new(PcscReader::new(name)),
            ReaderName::Pn532(device) => {
                Box::new(Pn532::new(Device::new(device, Pn532::<Device>::FORMAT)))
            }
            ReaderName::Phoenix(device) => Box::new(Phoenix::new(
                Device::new(device, Phoenix::<Device>::FORMAT),
                peer,
            )),
            ReaderName::Tcp(address) => Box::new(TcpReader::new(address)),
            ReaderName::Replay(path) => {
                Box::new(Replay::open(path, peer).map_err(|error| missing(&error))?)
            }
            ReaderName::Tray => {
                return Err(missing(
                    &"the tray exists only in `fenpos serve`; name a card with --card",
                ));
            }
        })
    }

    /// A port with a card in it, for work that is not a transaction.
    pub fn connect(&self, name: &ReaderName, peer: Peer, wait: Duration) -> Result<Port> {
        let mut port = Port::new(self.reader(name, peer), peer);
        await_contact(&mut port, wait, |_| true)?;
        Ok(port)
    }
}

/// Waits for a card whose contact is `wanted`.
pub fn await_contact(
    port: &mut Port,
    wait: Duration,
    wanted: impl Fn(&Contact) -> bool,
) -> Result<Contact> {
    let start = Instant::now();
    loop {
        match port.begin() {
            Ok(contact) if wanted(&contact) => return Ok(contact),
            Ok(_) | Err(LinkError::NoCard) if start.elapsed() < wait => port.end(Leave::Powered),
            Ok(_) => return Err(LinkError::NoCard.into()),
            Err(error) => return Err(error.into()),
        }
        std::thread::sleep(POLL);
    }
}

struct Lazy {
    name: ReaderName,
    peer: Peer,
    wiring: Wiring,
    reader: Option<Box<dyn Reader>>,
}

impl Reader for Lazy {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        match &mut self.reader {
            Some(reader) => reader.begin(),
            None => self
                .reader
                .insert(self.wiring.open(&self.name, self.peer)?)
                .begin(),
        }
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        self.reader
            .as_mut()
            .ok_or(LinkError::Removed)?
            .transmit(command)
    }

    fn end(&mut self, leave: Leave) {
        self.reader.iter_mut().for_each(|reader| reader.end(leave));
    }

    fn atr(&self) -> Vec<u8> {
        self.reader
            .as_ref()
            .map(|reader| reader.atr())
            .unwrap_or_default()
    }

    fn tear_during_next(&mut self, writes: u32) -> bool {
        self.reader
            .as_mut()
            .is_some_and(|reader| reader.tear_during_next(writes))
    }
}
