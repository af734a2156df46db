//! The commands for a card in any reader.

mod issue;
mod service;

use super::{Context, Exit, prompt, show};
use crate::{error::Result, home::Home};
use clap::Subcommand;
use fenpos_pboc::scheme::Scheme;
use fenpos_reader::Peer;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a card's identity, balances, lock state and log. It needs no keys, PSAM or set-up
    Show {
        /// Give the PIN, for what is behind it. Without this, none is ever sent
        #[arg(long)]
        pin: bool,
    },
    /// Personalise a blank card from a profile, or a batch of them from a CSV file
    Issue(issue::Arguments),
    #[command(flatten)]
    Service(service::Command),
}

/// The station's own schemes, and then the other shipped ones.
pub(super) fn all_schemes(home: &Home) -> Result<Vec<Scheme>> {
    let mut schemes = if home.require_station().is_ok() {
        home.settings.schemes(&home.path)?
    } else {
        Vec::new()
    };
    let shipped: Vec<Scheme> = Scheme::built_in()?
        .into_iter()
        .filter(|shipped| schemes.iter().all(|own| own.name != shipped.name))
        .collect();
    schemes.extend(shipped);
    Ok(schemes)
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    let home = context.home()?;
    match command {
        Command::Show { pin } => {
            let pin = pin.then(prompt::pin).transpose()?;
            let view = fenpos_inspect::show_card(
                &mut context.connect(&home, Peer::Card)?,
                &all_schemes(&home)?,
                pin,
            )?;
            context.out.emit(&view, || show::card(&view));
            Ok(0)
        }
        Command::Issue(arguments) => issue::run(context, &home, arguments),
        Command::Service(command) => service::run(context, &home, command),
    }
}
