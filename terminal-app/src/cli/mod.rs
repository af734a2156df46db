//! The command line: its options, and which module carries out each command.

mod apdu;
mod batch;
mod calc;
mod card;
mod demo;
mod doctor;
mod issuer;
mod journal;
mod keys;
mod measure;
mod output;
mod pay;
mod prompt;
mod psam;
mod serve;
mod show;
mod sim;
mod trace;

use crate::{
    Options,
    error::{Class, Error, Result},
    home::Home,
    readers::{ReaderName, Rig},
};
use clap::{Args, CommandFactory, Parser, Subcommand};
use fenpos_keys::KeyFile;
use fenpos_reader::{Fault, Link, Peer, Port};
use output::Output;
use std::{path::PathBuf, process::ExitCode, time::Duration};
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

const AFTER_HELP: &str = "\
Amounts are in yuan, such as 12.50. A PIN is asked for without echo, or read from FENPOS_PIN.

Exit codes: 0 approved or done; 3 declined, voided or suspect; 4 in doubt, open or owed;
1 any other failure; 2 wrong usage.

Start with `fenpos demo`.";

/// A POS terminal payment engine for PBOC stored-value cards
#[derive(Parser)]
#[command(name = "fenpos", version, after_help = AFTER_HELP, max_term_width = 110)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Options for any command")]
struct Global {
    /// The folder of the settings, journal, embedded issuer and simulated cards [default: your data folder]
    #[arg(long, global = true, env = "FENPOS_HOME", value_name = "DIR")]
    home: Option<PathBuf>,
    /// The card reader: sim:PATH, pcsc:NAME, tcp:HOST:PORT or replay:PATH
    #[arg(long, global = true, value_name = "READER")]
    card: Option<ReaderName>,
    /// The PSAM's reader
    #[arg(long, global = true, value_name = "READER")]
    psam: Option<ReaderName>,
    /// The lane whose readers to use [default: the first]
    #[arg(long, global = true, value_name = "NAME")]
    lane: Option<String>,
    /// How long to wait for a card, or for a torn one to come back. 0: not at all
    #[arg(long, global = true, value_name = "SECONDS", value_parser = seconds)]
    wait: Option<Duration>,
    /// Print one JSON object per line, and nothing else
    #[arg(long, global = true)]
    json: bool,
    /// Show each APDU, named and decoded, on standard error. PINs and keys never appear
    #[arg(long, global = true)]
    trace: bool,
    /// Write every exchange to a new file, for replay: readers
    #[arg(long, global = true, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Script a fault as PEER:KIND:COMMAND[@N], such as card:after:debit-for-purchase.
    /// KIND is before, during=WRITES, after, cut=BYTES, reset or timeout
    #[arg(long, global = true)]
    fault: Vec<Fault>,
    /// How simulators are reached: direct, t0 or contactless
    #[arg(long, global = true, default_value_t)]
    link: Link,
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

#[derive(Subcommand)]
enum Command {
    /// Tell the whole story on simulated cards, in a temporary home
    Demo(demo::Arguments),
    /// Make a working test station: settings, issuer, one PSAM and one card
    Init {
        /// The master keys [default: random ones]
        #[arg(long, value_name = "FILE")]
        keys: Option<PathBuf>,
    },
    #[command(flatten)]
    Pay(pay::Command),
    #[command(flatten)]
    Journal(journal::Command),
    /// Run the lanes as a service, with an API for tills and a console
    Serve(serve::Arguments),
    /// Check the readers, PSAM, clock, disk and issuer
    Doctor,
    /// List the PC/SC readers, and the readers in the settings
    Readers,
    /// Look at, issue or service a card
    #[command(subcommand)]
    Card(card::Command),
    /// Look at, issue or unblock a PSAM
    #[command(subcommand)]
    Psam(psam::Command),
    /// Make master keys, or check them
    #[command(subcommand)]
    Keys(keys::Command),
    /// Make simulated cards and PSAMs, and serve them to other programs
    #[command(subcommand)]
    Sim(sim::Command),
    /// Run the issuer, or work on its books
    Issuer(issuer::Arguments),
    /// Settle by file, for a terminal with no network
    #[command(subcommand)]
    Batch(batch::Command),
    /// Send APDUs from a script, or from a shell
    Apdu(apdu::Arguments),
    /// Read logs of APDUs
    #[command(subcommand)]
    Trace(trace::Command),
    /// Work out one diversification, session key, MAC or TAC
    Calc(calc::Arguments),
    #[command(flatten)]
    Measure(measure::Command),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Man { folder: PathBuf },
}

/// What every command works with.
struct Context {
    home: PathBuf,
    options: Options,
    rig: Rig,
    out: Output,
}

/// The exit code of a command that ran to its end.
type Exit = Result<u8>;

impl Context {
    fn new(global: Global) -> Result<Self> {
        let home = global
            .home
            .or_else(|| Some(dirs::data_dir()?.join("fenpos")));
        let home = home.ok_or_else(|| Error::usage("this user has no data folder; give --home"))?;
        let mut options = Options::new(&home);
        (options.card, options.psam) = (
            global.card.map(|name| name.to_string()),
            global.psam.map(|name| name.to_string()),
        );
        (options.lane, options.wait) = (global.lane, global.wait);
        let mut rig = Rig::default();
        rig.link = global.link;
        global.fault.iter().for_each(|fault| rig.inject(fault));
        global
            .record
            .iter()
            .try_for_each(|path| rig.record_to(path))?;
        Ok(Self {
            home,
            options,
            rig,
            out: Output { json: global.json },
        })
    }

    fn home(&self) -> Result<Home> {
        Home::open(&self.home)
    }

    fn wait(&self, home: &Home) -> Duration {
        self.options
            .wait
            .unwrap_or(Duration::from_secs(home.settings.wait_seconds.into()))
    }

    /// With no station and no option, the first PC/SC reader that holds a card will do.
    fn reader(&self, home: &Home, peer: Peer) -> Result<ReaderName> {
        self.options.reader(home, peer).or_else(|error| {
            let readers = fenpos_reader::list_pcsc()
                .ok()
                .filter(|_| error.reason() == "no_station" && peer == Peer::Card);
            let found = readers.into_iter().flatten().find(|(_, atr)| atr.is_some());
            let hint = || {
                Error::new(
                    "no_station",
                    format_args!("{error}; or name a reader with --{peer}"),
                )
            };
            found
                .map(|(name, _)| ReaderName::Pcsc(name))
                .ok_or_else(hint)
        })
    }

    fn connect(&self, home: &Home, peer: Peer) -> Result<Port> {
        let wait = if peer == Peer::Card {
            self.wait(home)
        } else {
            Duration::ZERO
        };
        self.rig.connect(&self.reader(home, peer)?, peer, wait)
    }
}

#[derive(Args)]
struct KeysOption {
    /// A file of master keys. Repeat it for several versions [default: the station's]
    #[arg(long = "keys", value_name = "FILE")]
    files: Vec<PathBuf>,
}

impl KeysOption {
    fn read(&self, home: &Home) -> Result<Vec<KeyFile>> {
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

fn start_logging(trace: bool, is_service: bool) {
    let filter = Targets::new()
        .with_default(Level::INFO)
        .with_target("apdu", if trace { Level::DEBUG } else { Level::INFO });
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    let layer = match is_service {
        true => layer.json().flatten_event(true).boxed(),
        false => layer
            .without_time()
            .with_level(false)
            .with_target(false)
            .boxed(),
    };
    tracing_subscriber::registry()
        .with(layer)
        .with(filter)
        .try_init()
        .ok();
}

fn dispatch(context: &Context, command: Command) -> Exit {
    match command {
        Command::Demo(arguments) => demo::run(context, &arguments),
        Command::Init { keys } => sim::init(context, keys.as_deref()),
        Command::Pay(command) => pay::run(context, command),
        Command::Journal(command) => journal::run(context, command),
        Command::Serve(arguments) => serve::run(context, arguments),
        Command::Doctor => doctor::run(context),
        Command::Readers => doctor::list_readers(context),
        Command::Card(command) => card::run(context, command),
        Command::Psam(command) => psam::run(context, command),
        Command::Keys(command) => keys::run(context, command),
        Command::Sim(command) => sim::run(context, command),
        Command::Issuer(arguments) => issuer::run(context, arguments),
        Command::Batch(command) => batch::run(context, command),
        Command::Apdu(arguments) => apdu::run(context, &arguments),
        Command::Trace(command) => trace::run(context, command),
        Command::Calc(arguments) => calc::run(context, arguments),
        Command::Measure(command) => measure::run(context, command),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "fenpos", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end());
            Ok(0)
        }
        Command::Man { folder } => {
            let written = std::fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder));
            written
                .map(|()| 0)
                .map_err(|error| Error::file(&folder, error))
        }
    }
}

/// The whole program.
pub fn run() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    let is_service = match &command {
        Command::Issuer(arguments) => arguments.serves(),
        other => matches!(other, Command::Serve(_)),
    };
    start_logging(global.trace, is_service);
    let out = Output { json: global.json };
    let carry_out = |context: Context| {
        let exit = dispatch(&context, command);
        if context.rig.clear_faults() {
            output::tell("fenpos: a --fault never struck, because its command was not sent");
        }
        exit
    };
    let code = Context::new(global)
        .and_then(carry_out)
        .unwrap_or_else(|error| {
            out.error(&error);
            match error.class {
                Class::Usage => 2,
                Class::Refused => 3,
                Class::Failure | Class::NotFound | Class::Conflict => 1,
            }
        });
    ExitCode::from(output::finish(code))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_are_consistent() {
        Cli::command().debug_assert();
    }
}
