//! Making simulators, and serving them.

use super::{
    context::{Context, Exit},
    options::KeysOption,
    psam::Plan,
    sim_pump, sim_serve,
};
use clap::Subcommand;
use fenpos_pboc::{Serial, fmcos::Cos};
use fenpos_station::{
    failure::must_be_new,
    setup::{self, Profile},
};
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a simulated card, personalised with the station's keys
    NewCard {
        path: PathBuf,
        /// As from the factory: nothing but the profile's transport code, by default FF×8
        #[arg(long, conflicts_with_all = ["serial", "files"])]
        blank: bool,
        /// The chip's operating system: smartcos, or fmcos for a Fudan FM1208
        #[arg(long, default_value = "smartcos")]
        cos: Cos,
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
    /// Serve a simulator to tcp: readers, insert it into pcscd, or play a serial reader that holds it
    Serve(sim_serve::Options),
    /// Play fuel dispensers on a pseudo-terminal, or as a serial server would offer them
    Pump(sim_pump::Options),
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
            cos,
            profile,
            serial,
            keys,
        } => {
            must_be_new(&path)?;
            let profile = Profile::find(&profile)?;
            if blank {
                setup::save_card(cos, &profile, None, &path)?;
                return made(&path, "card", "serial", None);
            }
            let serial = serial
                .or(profile.serial)
                .map_or_else(setup::random_serial, Ok)?;
            let key_files = keys.read(&context.home()?)?;
            setup::save_card(
                cos,
                &profile,
                Some((serial, setup::newest(&key_files)?)),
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
        Command::Pump(options) => sim_pump::run(context, options),
        Command::Serve(options) => sim_serve::run(context, options),
    }
}
