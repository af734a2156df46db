//! The commands for a card in any reader.

mod issue;
mod prove;
mod service;

use super::{
    context::{Context, Exit},
    prompt, show,
};
use clap::Subcommand;
use fenpos_reader::Peer;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a card's identity, balances, lock state and log. It needs no keys, PSAM or set-up
    Show {
        /// Give the PIN, for what is behind it. Without this, none is ever sent
        #[arg(long)]
        pin: bool,
    },
    /// Ask a card whether a purchase was debited. It needs no journal, PSAM or keys, and moves no money
    Prove(prove::Arguments),
    /// Personalise a blank card from a profile, or a batch of them from a CSV or .xlsx file
    Issue(issue::Arguments),
    #[command(flatten)]
    Service(service::Command),
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    let home = context.home()?;
    match command {
        Command::Show { pin } => {
            let pin = pin.then(prompt::pin).transpose()?;
            let view = fenpos_inspect::show_card(
                &mut context.connect(&home, Peer::Card)?,
                &home.all_schemes()?,
                pin,
            )?;
            context.out.emit(&view, || show::card(&view));
            Ok(0)
        }
        Command::Prove(arguments) => prove::run(context, &home, arguments),
        Command::Issue(arguments) => issue::run(context, &home, arguments),
        Command::Service(command) => service::run(context, &home, command),
    }
}
