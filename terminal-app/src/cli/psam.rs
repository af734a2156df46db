//! The key centre's commands for a PSAM in any reader.

use super::{
    context::{Context, Exit},
    options::{KeysOption, RiskOption},
    prompt::confirm,
    show,
};
use clap::{Args, Subcommand};
use fenpos_issuance::{PsamPlan, personalise_psam, unblock_psam};
use fenpos_keys::KeyFile;
use fenpos_pboc::{Bytes, TerminalId};
use fenpos_reader::{Peer, Port};
use fenpos_station::{
    failure::{Failure, Result},
    home::{Home, HomeLock, Tenure},
};
use serde_json::json;

#[derive(Args)]
pub(super) struct Plan {
    /// The terminal id, 12 digits [default for a simulator: a random one]
    #[arg(long, value_name = "ID")]
    terminal: Option<TerminalId>,
    /// The diversification levels of each application's purchase key, such as 3,2
    #[arg(long, value_delimiter = ',', default_value = "3")]
    pub(super) levels: Vec<u8>,
    /// The index of the purchase key on the cards
    #[arg(long, default_value_t = 1)]
    key_index: u8,
    #[command(flatten)]
    keys: KeysOption,
}

impl Plan {
    pub(super) fn resolve(
        self,
        context: &Context,
        otherwise: impl FnOnce() -> Result<TerminalId>,
    ) -> Result<(PsamPlan, Vec<KeyFile>)> {
        let terminal = self.terminal.map_or_else(otherwise, Ok)?;
        Ok((
            PsamPlan {
                terminal,
                levels: self.levels,
                key_index: self.key_index,
            },
            self.keys.read(&context.home()?)?,
        ))
    }
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a PSAM's identity and applications. It needs no keys
    Show,
    /// Replace the factory key, and load the maintenance, master and working keys. Run it again to add a key version
    Issue {
        #[command(flatten)]
        plan: Plan,
        /// Do not ask for confirmation
        #[arg(long)]
        yes: bool,
    },
    /// Lift the lock of three wrong MAC2s
    Unblock {
        /// The application's name or file id, in hex [default: the first]
        #[arg(long, value_name = "HEX")]
        application: Option<Bytes>,
        #[command(flatten)]
        keys: KeysOption,
        #[command(flatten)]
        risk: RiskOption,
    },
}

/// The station's own PSAM is taken under the home's lock, so that no sale is disturbed.
pub(super) fn connect(context: &Context, home: &Home) -> Result<(Port, Option<HomeLock>)> {
    let reader = context.reader(home, Peer::Psam)?;
    let is_ours = home.settings.lanes.iter().any(|lane| lane.psam == reader);
    let lock = is_ours.then(|| home.lock(Tenure::Command)).transpose()?;
    Ok((context.connect(home, Peer::Psam)?, lock))
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    let home = context.home()?;
    match command {
        Command::Show => {
            let view = fenpos_inspect::show_psam(&mut connect(context, &home)?.0)?;
            context.out.emit(&view, || show::psam(&view));
        }
        Command::Issue { plan, yes } => {
            let (plan, keys) = plan.resolve(context, || {
                Err(Failure::usage("give the terminal id with --terminal"))
            })?;
            confirm("From then on, only these keys can change the PSAM.", yes)?;
            personalise_psam(&mut connect(context, &home)?.0, &plan, &keys)?;
            context.out.emit(
                &json!({ "terminal_id": plan.terminal, "done": "issue" }),
                || format!("PSAM {} is issued.", plan.terminal),
            );
        }
        Command::Unblock {
            application,
            keys,
            risk,
        } => {
            let keys = keys.read(&home)?;
            let own = keys
                .first()
                .ok_or_else(|| Failure::usage("give the PSAM's keys with --keys"))?;
            let (mut port, _lock) = connect(context, &home)?;
            let terminal =
                unblock_psam(&mut port, application, own, &mut risk.open_register(&home)?)?;
            if let Ok(journal) = home.journal() {
                journal.restore_tries(terminal)?;
            }
            context.out.emit(&json!({ "done": "unblock" }), || {
                "The PSAM is unblocked.".into()
            });
        }
    }
    Ok(0)
}
