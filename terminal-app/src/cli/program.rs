//! The commands, and the program's start and end.

use super::{
    apdu, batch, calc, card,
    context::{Context, Exit},
    demo, doctor, issuer, journal, keys, logging, measure,
    options::Global,
    output::{self, Output},
    pay, psam, serve, sim, staff, trace,
};
use clap::{CommandFactory, Parser, Subcommand, error::ErrorKind};
use fenpos_station::failure::{Class, Failure};
use std::{path::PathBuf, process::ExitCode};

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
    /// Add, list or revoke the people and tills that may use the service
    #[command(subcommand)]
    Staff(staff::Command),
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
        Command::Staff(command) => staff::run(context, command),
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
                .map_err(|error| Failure::file(&folder, error))
        }
    }
}

/// Prints help, or what is wrong with the arguments. Returns the exit code.
fn explain_usage(error: &clap::Error) -> u8 {
    error.print().ok();
    if !error.use_stderr() {
        return 0;
    }
    // The arguments could not be parsed, so the option is looked for among them as they are.
    let mut options = std::env::args_os().take_while(|argument| argument != "--");
    if options.any(|argument| argument == "--json") {
        let text = error.render().to_string();
        let cause = match error.kind() {
            ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
                "name a command; --help lists them"
            }
            _ => text
                .split("\n\n")
                .next()
                .unwrap_or_default()
                .trim_start_matches("error: "),
        };
        let one_line = cause.split_whitespace().collect::<Vec<_>>().join(" ");
        Output { json: true }.error_object(&Failure::usage(one_line));
    }
    2
}

fn carry_out(Cli { global, command }: Cli) -> Exit {
    let is_service = match &command {
        Command::Issuer(arguments) => arguments.serves(),
        other => matches!(other, Command::Serve(_)),
    };
    logging::start(&global, is_service);
    let context = Context::new(global)?;
    let exit = dispatch(&context, command);
    if context.wiring.clear_faults() {
        output::tell("fenpos: a --fault never struck, because its command was not sent");
    }
    exit
}

/// The whole program.
pub fn run() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return ExitCode::from(explain_usage(&error)),
    };
    let out = Output {
        json: cli.global.json,
    };
    let code = carry_out(cli).unwrap_or_else(|failure| {
        out.error(&failure);
        match failure.class {
            Class::Usage => 2,
            Class::Refused => 3,
            Class::Other | Class::NotFound | Class::Conflict | Class::Forbidden => 1,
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
