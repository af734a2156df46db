//! The issuer's host, and its operator's commands, on books here or behind a URL.

use super::{
    context::{Context, Exit},
    journal::{Signature, Verdict},
    output::Progress,
    serve::{self, Listening},
};
use chrono::NaiveDate;
use clap::{Args, Subcommand};
use fenpos_input::{Column, InputError, LIST_LIMIT, parse_date, read_table, read_text};
use fenpos_issuer::{Instruction, Table};
use fenpos_issuer_host::Credential;
use fenpos_messages::{Clock, Lock, TransactionId};
use fenpos_pboc::{Amount, Counter, Serial, TerminalId, When};
use fenpos_station::{
    clock::SystemClock,
    failure::{Failure, Result, must_be_new},
    home::Home,
    issuer_access::IssuerAccess,
};
use fenpos_terminal::refresh_deny_list;
use serde_json::json;
use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

const SERIAL: Column = &["serial", "card", "card_number", "卡号"];
const CARDS_AT_ONCE: usize = 10_000;

#[derive(Args)]
pub(super) struct Arguments {
    /// Print the table as CSV, for a spreadsheet
    #[arg(long, global = true)]
    csv: bool,
    #[command(subcommand)]
    command: Command,
}

impl Arguments {
    pub(super) fn serves(&self) -> bool {
        matches!(self.command, Command::Serve(_))
    }
}

#[derive(Args)]
struct Cards {
    /// Card serials
    #[arg(required_unless_present = "file")]
    serials: Vec<Serial>,
    /// A CSV file with a `serial` column, or with one serial on each line
    #[arg(long)]
    file: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Serve the books to terminals over HTTP [default address: 127.0.0.1:8471]
    Serve(Listening),
    /// Give a terminal its own credential
    Enrol {
        terminal: TerminalId,
        /// Who is paid for its sales
        #[arg(long)]
        merchant: String,
        /// A new file for the credential, to copy to the terminal
        #[arg(long, value_name = "FILE")]
        credential: PathBuf,
    },
    /// End a terminal's credential
    Revoke { terminal: TerminalId },
    /// List the terminals
    Terminals,
    /// Give an operator a credential
    AddOperator {
        name: String,
        /// A new file for the credential
        #[arg(long, value_name = "FILE")]
        credential: PathBuf,
    },
    /// End an operator's credential
    RevokeOperator { name: String },
    /// Open a holder's account, or show its balance
    OpenAccount { holder: String },
    /// Pay into a holder's account
    Fund {
        holder: String,
        /// In yuan
        #[arg(allow_negative_numbers = true)]
        amount: Amount,
        /// The same reference is the same payment, so a retry is safe
        #[arg(long)]
        reference: String,
    },
    /// Put cards on the deny list
    Deny {
        #[command(flatten)]
        cards: Cards,
        #[arg(long, default_value = "denied by an operator")]
        reason: String,
    },
    /// Take cards off the deny list
    Allow(Cards),
    /// List the denied cards, newest first
    Denied,
    /// List the records that could not be booked
    Parked,
    /// List the transactions that wait for evidence
    Doubts,
    /// List the payments that are due to be refunded
    Refunds,
    /// List the card counters that no record has taken
    Gaps,
    /// Decide a parked record or a doubt. For a refund, --paid says that it was paid out
    Decide {
        id: TransactionId,
        #[command(flatten)]
        verdict: Verdict,
        #[command(flatten)]
        signature: Signature,
    },
    /// Set the amount for a lock whose terminal will never report. `fenpos card show --pin` gives the lock
    Hold {
        serial: Serial,
        /// In yuan
        amount: Amount,
        /// The terminal that locked it
        #[arg(long)]
        terminal: TerminalId,
        /// The card's counter before the lock
        #[arg(long)]
        counter: u16,
        /// The lock's time, as 14 digits
        #[arg(long)]
        when: When,
        #[command(flatten)]
        signature: Signature,
    },
    /// Show all that the books hold of a card
    History { serial: Serial },
    /// Show a day's totals by merchant and terminal
    Settlement {
        /// [default: today]
        #[arg(value_parser = parse_date)]
        day: Option<NaiveDate>,
    },
    /// Show the trial balance
    Ledger,
}

impl Cards {
    fn read(self) -> Result<Vec<Serial>> {
        let Self { mut serials, file } = self;
        let Some(path) = file else { return Ok(serials) };
        let text = read_text(&path, LIST_LIMIT)?;
        let read = read_table(&text, &[SERIAL], |row| {
            serials.push(
                row.parse(SERIAL, str::parse)?
                    .ok_or_else(|| InputError::new("it has no serial"))?,
            );
            Ok(())
        });
        read.map_err(|error| error.at(path.display()))?;
        Ok(serials)
    }
}

pub(super) fn run(context: &Context, Arguments { csv, command }: Arguments) -> Exit {
    let home = context.home()?;
    let instruct = |instruction: Instruction| home.issuer_access()?.instruct(&instruction);
    let table = match command {
        Command::Serve(listening) => return host(context, &home, listening),
        Command::Enrol {
            terminal,
            merchant,
            credential,
        } => grant(&credential, Some(terminal), |token_hash| {
            instruct(Instruction::Enrol {
                terminal,
                merchant,
                token_hash,
            })
        }),
        Command::AddOperator { name, credential } => grant(&credential, None, |token_hash| {
            instruct(Instruction::AddOperator { name, token_hash })
        }),
        Command::Revoke { terminal } => instruct(Instruction::Revoke { terminal }),
        Command::Terminals => instruct(Instruction::Terminals),
        Command::RevokeOperator { name } => instruct(Instruction::RevokeOperator { name }),
        Command::OpenAccount { holder } => instruct(Instruction::OpenAccount { holder }),
        Command::Fund {
            holder,
            amount,
            reference,
        } => instruct(Instruction::Fund {
            holder,
            amount_fen: amount,
            reference,
        }),
        Command::Deny { cards, reason } => {
            change_deny_list(&home, &cards.read()?, |cards| Instruction::Deny {
                cards,
                reason: reason.clone(),
            })
        }
        Command::Allow(cards) => {
            change_deny_list(&home, &cards.read()?, |cards| Instruction::Allow { cards })
        }
        Command::Denied => instruct(Instruction::Denied),
        Command::Parked => instruct(Instruction::Parked),
        Command::Doubts => instruct(Instruction::Doubts),
        Command::Refunds => instruct(Instruction::Refunds),
        Command::Gaps => instruct(Instruction::Gaps),
        Command::Decide {
            id,
            verdict,
            signature: Signature { by, reason },
        } => instruct(Instruction::Decide {
            id,
            paid: verdict.paid,
            by,
            reason,
        }),
        Command::Hold {
            serial,
            amount,
            terminal,
            counter,
            when,
            signature: Signature { by, reason },
        } => {
            let lock = Lock {
                counter: Counter(counter),
                terminal,
                when,
            };
            instruct(Instruction::Hold {
                card: serial,
                lock,
                amount_fen: amount,
                by,
                reason,
            })
        }
        Command::History { serial } => instruct(Instruction::History { card: serial }),
        Command::Settlement { day } => instruct(Instruction::Settlement {
            day: day.unwrap_or_else(|| SystemClock.now().date_naive()),
        }),
        Command::Ledger => instruct(Instruction::Ledger),
    };
    context.out.table(&table?, csv).map(|()| 0)
}

/// The file is written first, so that no credential is ever live and lost.
fn grant(
    file: &Path,
    terminal: Option<TerminalId>,
    register: impl FnOnce(String) -> Result<Table>,
) -> Result<Table> {
    must_be_new(file)?;
    let credential = Credential::generate(terminal)?;
    credential
        .create(file)
        .map_err(|error| Failure::file(file, error))?;
    register(credential.token_hash()).inspect_err(|error| {
        if error.reason != "issuer_unreachable" {
            std::fs::remove_file(file).ok();
        }
    })
}

fn change_deny_list(
    home: &Home,
    cards: &[Serial],
    instruction: impl Fn(Vec<Serial>) -> Instruction,
) -> Result<Table> {
    let access = home.issuer_access()?;
    let mut progress =
        (cards.len() > CARDS_AT_ONCE).then(|| Progress::new("cards", cards.len() as u64));
    let (mut done, mut changed) = (0, 0);
    for chunk in cards.chunks(CARDS_AT_ONCE) {
        let table = access.instruct(&instruction(chunk.to_vec()))?;
        changed += table
            .rows
            .iter()
            .filter_map(|row| table.cell(row, "changed").as_u64())
            .sum::<u64>();
        done += chunk.len() as u64;
        progress.iter_mut().for_each(|progress| progress.set(done));
    }
    // A station with its own issuer refuses the cards at once, not after its next settlement.
    if matches!(access, IssuerAccess::Embedded(_)) && !home.settings.lanes.is_empty() {
        refresh_deny_list(&home.journal()?, access.issuer(), &SystemClock)??;
    }
    Ok(Table::new(
        &["cards", "changed"],
        vec![vec![json!(done), json!(changed)]],
    ))
}

fn host(context: &Context, home: &Home, listening: Listening) -> Exit {
    let books = home.books()?;
    let listener = listening.bind(([127, 0, 0, 1], 8471).into())?;
    let url = listener.url();
    let routes = fenpos_issuer_host::routes(Arc::clone(&books));
    let announce = || {
        context.out.emit(&json!({ "listening": url }), || {
            format!("The issuer is listening on {url}")
        })
    };
    serve::until_stopped(listener, routes, announce, || ()).map(|()| 0)
}
