//! Making simulators, and serving them.

use super::{
    context::{Context, Exit},
    options::KeysOption,
    output::tell,
    psam::Plan,
};
use clap::{ArgGroup, Subcommand};
use fenpos_cos::{Dice, Os};
use fenpos_pboc::{Bytes, Serial};
use fenpos_reader::{LinkError, Peer, Reader, vpcd};
use fenpos_station::{
    failure::{Failure, Result, must_be_new},
    readers::{ReaderName, open_chip},
    setup::{self, Profile},
};
use serde_json::json;
use std::{
    net::{TcpListener, TcpStream},
    path::{Path, PathBuf},
    time::Duration,
};

/// pcscd polls, and must see the reader empty before the card comes back.
const OUT_OF_THE_READER: Duration = Duration::from_millis(1500);

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a simulated card, personalised with the station's keys
    NewCard {
        path: PathBuf,
        /// As from the factory: no files, and the transport code FF×8
        #[arg(long, conflicts_with_all = ["serial", "files"])]
        blank: bool,
        /// station, purse, fuel, transit, resident, sam, or a TOML file
        #[arg(long, default_value = "station")]
        profile: String,
        /// 20 digits [default: the profile's, or a random one]
        #[arg(long)]
        serial: Option<Serial>,
        #[command(flatten)]
        keys: KeysOption,
    },
    /// Make a simulated PSAM, personalised with the station's keys
    NewPsam {
        path: PathBuf,
        /// As from the factory: only the master key FF×8
        #[arg(long, conflicts_with_all = ["terminal", "files"])]
        blank: bool,
        #[command(flatten)]
        plan: Plan,
    },
    /// Serve a simulator to tcp: readers, or insert it into pcscd
    #[command(group = ArgGroup::new("place").required(true))]
    Serve {
        path: PathBuf,
        /// Listen here for tcp: readers, one at a time
        #[arg(long, value_name = "ADDR", group = "place")]
        listen: Option<String>,
        /// Connect to pcscd's virtual reader, such as 127.0.0.1:35963
        #[arg(long, value_name = "ADDR", group = "place")]
        vpcd: Option<String>,
        /// Repeat these bytes as every random number
        #[arg(long, value_name = "HEX")]
        random: Option<Bytes>,
    },
}

pub(super) fn init(context: &Context, keys: Option<&Path>) -> Exit {
    let (card, terminal) = setup::init(&context.home, keys)?;
    let home = context.home.display();
    context.out.emit(&json!({ "home": home.to_string(), "card": card, "terminal_id": terminal }), || {
        format!(
            "A test station is in {home}: terminal {terminal}, and card {card}, whose PIN is 123456.\n\
             Try `fenpos load 100`, `fenpos purchase 12.50` and `fenpos settle`."
        )
    });
    Ok(0)
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    let made = |path: &Path, kind: &str, key: &str, identity: Option<String>| {
        let text = || {
            format!(
                "{} is in {}.",
                identity
                    .as_ref()
                    .map_or(format!("A blank {kind}"), |name| format!(
                        "The {kind} {name}"
                    )),
                path.display()
            )
        };
        context.out.emit(
            &json!({ "path": path.to_string_lossy(), key: identity }),
            text,
        );
        Ok(0)
    };
    match command {
        Command::NewCard {
            path,
            blank,
            profile,
            serial,
            keys,
        } => {
            must_be_new(&path)?;
            let profile = Profile::find(&profile)?;
            if blank {
                setup::save(&setup::blank_card(&profile)?, &path)?;
                return made(&path, "card", "serial", None);
            }
            let serial = serial
                .or(profile.serial)
                .map_or_else(setup::random_serial, Ok)?;
            setup::save(
                &setup::new_card(
                    &profile,
                    serial,
                    setup::newest(&keys.read(&context.home()?)?)?,
                )?,
                &path,
            )?;
            made(&path, "card", "serial", Some(serial.to_string()))
        }
        Command::NewPsam {
            path,
            blank: true,
            plan,
        } => {
            setup::save(&setup::blank_psam(plan.levels.len())?, &path)?;
            made(&path, "PSAM", "terminal_id", None)
        }
        Command::NewPsam {
            path,
            blank: false,
            plan,
        } => {
            let (plan, keys) = plan.resolve(context, setup::random_terminal)?;
            setup::save(&setup::new_psam(&plan, &keys)?, &path)?;
            made(
                &path,
                "PSAM",
                "terminal_id",
                Some(plan.terminal.to_string()),
            )
        }
        Command::Serve {
            path,
            listen,
            vpcd,
            random,
        } => {
            if random.as_ref().is_some_and(|bytes| bytes.0.is_empty()) {
                return Err(Failure::usage("--random needs at least one byte"));
            }
            open_chip(&path, None)?;
            let peer = if fenpos_cos::stored_kind(&path)? == fenpos_psam_sim::Psam::KIND {
                Peer::Psam
            } else {
                Peer::Card
            };
            let mut wiring = context.wiring.clone();
            wiring.dice = random.map(|bytes| Dice::Loaded(bytes.0));
            let mut card = wiring.reader(&ReaderName::Sim(path), peer);
            match (listen, vpcd) {
                (Some(address), _) => listen_for_readers(context, &mut *card, &address),
                (None, address) => insert(context, &mut *card, &address.unwrap_or_default()),
            }
        }
    }
}

/// A scripted tear ends the connection, as a card that is pulled does. `true` if one did.
fn converse(card: &mut dyn Reader, stream: TcpStream) -> bool {
    vpcd::serve(card, &stream)
        .inspect_err(|error: &LinkError| tell(&format!("The card has left the reader: {error}")))
        .is_err()
}

fn listen_for_readers(context: &Context, card: &mut dyn Reader, address: &str) -> Exit {
    let listener = TcpListener::bind(address).map_err(|error| {
        Failure::new(
            "cannot_listen",
            format_args!("cannot listen on {address}: {error}"),
        )
    })?;
    let address = listener.local_addr()?;
    context.out.emit(&json!({ "listening": address }), || {
        format!("Listening; the reader is tcp:{address}")
    });
    for stream in listener.incoming().flatten() {
        converse(card, stream);
    }
    Ok(0)
}

/// It goes back in after a tear, and after pcscd restarts.
fn insert(context: &Context, card: &mut dyn Reader, address: &str) -> Exit {
    let connect = || -> Result<TcpStream> {
        let hint = "is pcscd running, with the package vsmartcard-vpcd?";
        TcpStream::connect(address).map_err(|error| {
            Failure::new(
                "no_reader",
                format_args!("cannot reach vpcd at {address}: {error}; {hint}"),
            )
        })
    };
    let mut stream = Some(connect()?);
    context.out.emit(&json!({ "inserted": address }), || {
        format!("The simulator is in the virtual reader at {address}. Ctrl-C pulls it out.")
    });
    loop {
        let was_torn = stream.take().is_some_and(|stream| converse(card, stream));
        std::thread::sleep(if was_torn {
            OUT_OF_THE_READER
        } else {
            OUT_OF_THE_READER / 5
        });
        stream = connect().ok();
    }
}
