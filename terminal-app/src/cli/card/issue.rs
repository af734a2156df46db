//! Personalising cards, one or a batch, under the register of issued serials.

use crate::cli::{
    context::{Context, Exit},
    options::{KeysOption, RiskOption},
    output::{Progress, tell},
    prompt::confirm,
};
use clap::Args;
use fenpos_issuance::{Holder, IssuanceError, Personalisation, Register, fm1208, read_batch};
use fenpos_pboc::{Serial, fmcos::Cos};
use fenpos_reader::{Leave, Peer, Port};
use fenpos_station::{
    failure::{Failure, Result},
    home::Home,
    readers::{ReaderName, await_contact},
    setup::{self, Profile},
};
use serde_json::json;
use std::{
    path::{Path, PathBuf},
    time::Duration,
};

#[derive(Args)]
pub(in crate::cli) struct Arguments {
    /// purse, fuel, transit, resident, sam, or a TOML file
    #[arg(long, default_value = "purse")]
    profile: String,
    /// 20 digits [default: the profile's]
    #[arg(long, conflicts_with = "batch")]
    serial: Option<Serial>,
    /// A CSV or .xlsx list with a `serial` column, and any of pin, name, id_number, start and expiry. Run it again to resume
    #[arg(long, value_name = "FILE")]
    batch: Option<PathBuf>,
    /// Make a simulated card in this folder for each serial, in place of using the reader
    #[arg(long, value_name = "FOLDER")]
    simulate: Option<PathBuf>,
    /// The chip's operating system: smartcos or fmcos [default: as its ATR tells]
    #[arg(long)]
    cos: Option<Cos>,
    #[command(flatten)]
    keys: KeysOption,
    #[command(flatten)]
    risk: RiskOption,
    /// Do not ask for confirmation
    #[arg(long)]
    yes: bool,
}

pub(super) fn run(context: &Context, home: &Home, arguments: Arguments) -> Exit {
    let (profile, key_files) = (
        Profile::find(&arguments.profile)?,
        arguments.keys.read(home)?,
    );
    let keys = setup::newest(&key_files)?;
    let holders = match (&arguments.batch, arguments.serial.or(profile.serial)) {
        (Some(file), _) => read_batch(file, &profile)?,
        (None, Some(serial)) => vec![profile.holder(serial)],
        (None, None) => {
            return Err(Failure::usage(
                "give the card's serial with --serial, or a list with --batch",
            ));
        }
    };
    Personalisation::check_keys(&profile, keys)?;
    std::fs::create_dir_all(&home.path).map_err(|error| Failure::file(&home.path, error))?;
    let mut register = Register::open(&home.path.join("issued.log"))?;
    let mut left: Vec<Holder> = holders
        .iter()
        .filter(|holder| !register.is_done(holder.serial))
        .cloned()
        .collect();
    if left.is_empty() && arguments.batch.is_none() {
        return Err(Failure::new(
            "serial_taken",
            "that serial has been given to a card already, and is never given to another",
        ));
    }
    confirm(
        "A card that is personalised can never be blank again.",
        arguments.yes || arguments.simulate.is_some() || left.is_empty(),
    )?;

    let mut progress = arguments
        .batch
        .is_some()
        .then(|| Progress::new("cards", holders.len() as u64));
    let mut feeder = Feeder {
        context,
        home,
        port: None,
        presentation: None,
    };
    while let Some(next) = left.first() {
        let mut simulator;
        let (port, candidates) = match &arguments.simulate {
            Some(folder) => {
                simulator = simulated(
                    context,
                    folder,
                    (arguments.cos.unwrap_or_default(), &profile),
                    next.serial,
                )?;
                (&mut simulator, std::slice::from_ref(next))
            }
            None => (feeder.next_card()?, left.as_slice()),
        };
        let issued = match arguments.cos.unwrap_or_else(|| Cos::of_atr(&port.atr())) {
            Cos::SmartCos => register.issue(port, &profile, candidates, keys),
            Cos::Fmcos => {
                if fm1208::purses(&profile)?.len() < profile.applications.len() {
                    tell(
                        "An FM1208 holds only purse applications, so the profile's others are left out.",
                    );
                }
                let mut tries = arguments.risk.open_register(home)?;
                register.issue_fm1208(port, &profile, candidates, (keys, &mut tries))
            }
        };
        match issued {
            Ok(serial) => {
                left.iter()
                    .position(|holder| holder.serial == serial)
                    .map(|at| left.remove(at));
                let report = || {
                    context.out.emit(&json!({ "issued": serial }), || {
                        format!("Card {serial} is issued.")
                    })
                };
                match &mut progress {
                    Some(progress) => {
                        progress.suspend(report);
                        progress.set((holders.len() - left.len()) as u64);
                    }
                    None => report(),
                }
            }
            Err(IssuanceError::NotBlank)
                if arguments.batch.is_some() && arguments.simulate.is_none() =>
            {
                tell("That card is not blank.")
            }
            Err(error) => return Err(error.into()),
        }
    }
    drop(progress);
    if arguments.batch.is_some() {
        context
            .out
            .emit(&json!({ "cards": holders.len(), "left": 0 }), || {
                format!("All {} cards of the batch are issued.", holders.len())
            });
    }
    Ok(0)
}

/// A file that an interrupted run left is taken up again.
fn simulated(
    context: &Context,
    folder: &Path,
    (cos, profile): (Cos, &Profile),
    serial: Serial,
) -> Result<Port> {
    let path = folder.join(format!("{serial}.json"));
    if !path.exists() {
        std::fs::create_dir_all(folder).map_err(|error| Failure::file(folder, error))?;
        setup::save_card(cos, profile, None, &path)?;
    }
    context
        .wiring
        .connect(&ReaderName::Sim(path), Peer::Card, Duration::ZERO)
}

/// The reader on which an operator lays one blank card after another.
struct Feeder<'a> {
    context: &'a Context,
    home: &'a Home,
    port: Option<Port>,
    presentation: Option<u64>,
}

impl Feeder<'_> {
    fn next_card(&mut self) -> Result<&mut Port> {
        let reader = self.context.reader(self.home, Peer::Card)?;
        let port = self.port.get_or_insert_with(|| {
            Port::new(self.context.wiring.reader(&reader, Peer::Card), Peer::Card)
        });
        port.end(Leave::Reset);
        let last = self.presentation;
        if last.is_some() {
            tell("Present the next blank card.");
        }
        // Nobody can change the card in a simulator's file.
        let wait = if matches!(reader, ReaderName::Sim(_)) {
            Duration::ZERO
        } else {
            self.context.wait(self.home)
        };
        let contact = await_contact(port, wait, |contact| Some(contact.presentation) != last)
            .map_err(|error| match last {
                Some(_) => Failure::new(
                    "no_card",
                    format_args!("{error} The same command resumes the batch"),
                ),
                None => error,
            })?;
        self.presentation = Some(contact.presentation);
        Ok(port)
    }
}
