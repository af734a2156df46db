//! Options that several commands share.

use clap::Args;
use fenpos_issuance::{Caution, TryRegister};
use fenpos_keys::KeyFile;
use fenpos_reader::{Fault, Link};
use fenpos_station::{
    failure::{Failure, Result},
    home::Home,
    readers::ReaderName,
};
use std::{path::PathBuf, time::Duration};

#[derive(Args)]
#[command(next_help_heading = "Options for any command")]
pub(super) struct Global {
    /// The folder of the settings, journal, embedded issuer and simulated cards [default: your data folder]
    #[arg(long, global = true, env = "FENPOS_HOME", value_name = "DIR")]
    pub(super) home: Option<PathBuf>,
    /// The card reader: sim:PATH, pcsc:NAME, pn532:DEVICE, phoenix:DEVICE, tcp:HOST:PORT or replay:PATH
    #[arg(long, global = true, value_name = "READER")]
    pub(super) card: Option<ReaderName>,
    /// The PSAM's reader
    #[arg(long, global = true, value_name = "READER")]
    pub(super) psam: Option<ReaderName>,
    /// The lane whose readers to use [default: the first]
    #[arg(long, global = true, value_name = "NAME")]
    pub(super) lane: Option<String>,
    /// How long to wait for a card, or for a torn one to come back. 0: not at all
    #[arg(long, global = true, value_name = "SECONDS", value_parser = seconds)]
    pub(super) wait: Option<Duration>,
    /// Print one JSON object per line, and nothing else
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// Show each APDU, named and decoded, on standard error. PINs and keys never appear
    #[arg(long, global = true)]
    pub(super) trace: bool,
    /// Leave holders' names and ID numbers in a trace or a recording. They are otherwise masked
    #[arg(long, global = true)]
    pub(super) trace_personal: bool,
    /// Write every exchange to a new file, for replay: readers
    #[arg(long, global = true, value_name = "FILE")]
    pub(super) record: Option<PathBuf>,
    /// Script a fault as PEER:KIND:COMMAND[@N], such as card:after:debit-for-purchase.
    /// KIND is before, during=WRITES, after, cut=BYTES, answer=STATUS, reset or timeout
    #[arg(long, global = true)]
    pub(super) fault: Vec<Fault>,
    /// How simulators are reached: direct, t0 or contactless
    #[arg(long, global = true, default_value_t)]
    pub(super) link: Link,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .trim()
        .parse::<f64>()
        .ok()
        .filter(|seconds| *seconds <= 86_400.0);
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("it is a number of seconds, from 0 to 86400")
}

#[derive(Args)]
pub(super) struct KeysOption {
    /// A file of master keys. Repeat it for several versions [default: the station's]
    #[arg(long = "keys", value_name = "FILE")]
    pub(super) files: Vec<PathBuf>,
}

impl KeysOption {
    pub(super) fn read(&self, home: &Home) -> Result<Vec<KeyFile>> {
        if self.files.is_empty() {
            home.key_files()
        } else {
            self.files
                .iter()
                .map(|path| Ok(KeyFile::read(path)?))
                .collect()
        }
    }
}

#[derive(Args)]
pub(super) struct RiskOption {
    /// Go on even if a failure might block the chip for good
    #[arg(long)]
    risk_last_try: bool,
}

impl RiskOption {
    /// This home's count of the tries that servicing has spent.
    pub(super) fn open_register(&self, home: &Home) -> Result<TryRegister> {
        let caution = if self.risk_last_try {
            Caution::RiskLastTry
        } else {
            Caution::KeepLastTry
        };
        std::fs::create_dir_all(&home.path).map_err(|error| Failure::file(&home.path, error))?;
        Ok(TryRegister::open(&home.path.join("tries.log"), caution)?)
    }
}
