//! The issuer's host, and its operator's commands, on books here or behind a URL.

use super::{
    context::{Context, Exit},
    issuer_accounts, issuer_upkeep,
    journal::{Signature, Verdict},
    output::Progress,
    serve::{self, Listening},
    sheet::SheetOptions,
};
use chrono::NaiveDate;
use clap::{Args, Subcommand};
use fenpos_input::{LIST_LIMIT, parse_date, read_text};
use fenpos_issuer::{CutOff, Denial, Instruction, Table, Zone, read_denials};
use fenpos_issuer_host::Credential;
use fenpos_messages::{Clock, Lock, TransactionId};
use fenpos_pboc::{Account, Amount, Counter, Serial, TerminalId, When};
use fenpos_station::{
    clock::SystemClock,
    failure::{Failure, Result, must_be_new},
    home::Home,
    staff::Role,
};
use serde_json::json;
use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

const CARDS_AT_ONCE: usize = 10_000;
/// Each terminal keeps one open.
const MOST_CONNECTIONS: u32 = 20_000;

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    sheet: SheetOptions,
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
    /// A CSV or .xlsx list with a `serial` column and perhaps a `reason`, or with one serial on each line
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
        /// For the cards that have none in the list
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
        /// fuel or purse
        #[arg(long, default_value = "fuel")]
        account: Account,
        #[command(flatten)]
        signature: Signature,
    },
    /// Show all that the books hold of a card
    History { serial: Serial },
    /// Show a day's totals by merchant and terminal
    Settlement {
        /// [default: the current business day]
        #[arg(value_parser = parse_date)]
        day: Option<NaiveDate>,
    },
    /// List what is settled on a day because its own day was closed
    Late {
        /// [default: the current business day]
        #[arg(value_parser = parse_date)]
        day: Option<NaiveDate>,
    },
    /// Show or set when business days begin
    Calendar {
        /// A name like Asia/Shanghai, an offset like +08:00, or `terminal` for each terminal's own clock
        #[arg(long, allow_hyphen_values = true)]
        zone: Option<Zone>,
        /// When one day ends and the next begins. After 12:00, the evening belongs to the next date
        #[arg(long, value_name = "HH:MM")]
        cut_off: Option<CutOff>,
    },
    /// Close a day and all before it, for good, so that their statements never change
    CloseDay {
        /// [default: the last business day that has ended]
        #[arg(value_parser = parse_date)]
        day: Option<NaiveDate>,
    },
    /// List who closed which days
    Closings,
    /// Show the trial balance
    Ledger,
    #[command(flatten)]
    Accounts(issuer_accounts::Command),
    #[command(flatten)]
    Upkeep(issuer_upkeep::Command),
}

impl Cards {
    fn read(self, reason: &str) -> Result<Vec<Denial>> {
        let denial = |card| Denial {
            card,
            reason: reason.into(),
        };
        let mut denials = Vec::from_iter(self.serials.into_iter().map(denial));
        if let Some(path) = self.file {
            let listed = read_denials(&read_text(&path, LIST_LIMIT)?, reason);
            denials.extend(listed.map_err(|error| error.at(path.display()))?);
        }
        Ok(denials)
    }
}

pub(super) fn run(context: &Context, Arguments { sheet, command }: Arguments) -> Exit {
    let home = context.home()?;
    super::prompt::signed_in(&home)?.permit(Role::Owner)?;
    sheet.check()?;
    let instruct = |instruction: Instruction| home.issuer_access()?.instruct(&instruction);
    let show = |table: Result<Table>| sheet.show(context.out, [Ok(table?)]).map(|()| 0);
    let or_today = |day: Option<NaiveDate>| day.map_or_else(|| business_day(&home), Ok);
    let instruction = match command {
        Command::Serve(listening) => return host(context, &home, listening),
        Command::Accounts(command) => return issuer_accounts::run(context, &home, command, &sheet),
        Command::Upkeep(command) => return issuer_upkeep::run(context, &home, command, &sheet),
        Command::Enrol {
            terminal,
            merchant,
            credential,
        } => {
            return show(grant(&credential, Some(terminal), |token_hash| {
                instruct(Instruction::Enrol {
                    terminal,
                    merchant,
                    token_hash,
                })
            }));
        }
        Command::AddOperator { name, credential } => {
            return show(grant(&credential, None, |token_hash| {
                instruct(Instruction::AddOperator { name, token_hash })
            }));
        }
        Command::Deny { cards, reason } => {
            return show(change_deny_list(
                &home,
                &cards.read(&reason)?,
                Instruction::deny,
            ));
        }
        Command::Allow(cards) => {
            let allow = |listed: &[Denial]| Instruction::Allow {
                cards: listed.iter().map(|denial| denial.card).collect(),
            };
            return show(change_deny_list(&home, &cards.read("")?, allow));
        }
        Command::Revoke { terminal } => Instruction::Revoke { terminal },
        Command::Terminals => Instruction::Terminals,
        Command::RevokeOperator { name } => Instruction::RevokeOperator { name },
        Command::OpenAccount { holder } => Instruction::OpenAccount { holder },
        Command::Fund {
            holder,
            amount,
            reference,
        } => Instruction::Fund {
            holder,
            amount_fen: amount,
            reference,
        },
        Command::Denied => Instruction::Denied,
        Command::Parked => Instruction::Parked,
        Command::Doubts => Instruction::Doubts,
        Command::Refunds => Instruction::Refunds,
        Command::Gaps => Instruction::Gaps,
        Command::Decide {
            id,
            verdict,
            signature: Signature { by, reason },
        } => Instruction::Decide {
            id,
            paid: verdict.paid,
            by,
            reason,
        },
        Command::Hold {
            serial,
            amount,
            terminal,
            counter,
            when,
            account,
            signature: Signature { by, reason },
        } => Instruction::Hold {
            card: serial,
            lock: Lock {
                counter: Counter(counter),
                terminal,
                when,
                account,
            },
            amount_fen: amount,
            by,
            reason,
        },
        Command::History { serial } => Instruction::History { card: serial },
        Command::Settlement { day } => Instruction::Settlement {
            day: or_today(day)?,
        },
        Command::Late { day } => Instruction::Late {
            day: or_today(day)?,
        },
        Command::Calendar { zone, cut_off } => Instruction::Calendar { zone, cut_off },
        Command::CloseDay { day } => Instruction::CloseDay { day },
        Command::Closings => Instruction::Closings,
        Command::Ledger => Instruction::Ledger,
    };
    let access = home.issuer_access()?;
    let pages = fenpos_issuer::pages(|page| access.instruct_paged(&instruction, page));
    sheet.show(context.out, pages).map(|()| 0)
}

fn business_day(home: &Home) -> Result<NaiveDate> {
    let (zone, cut_off) = (None, None);
    let calendar = match home
        .issuer_access()?
        .instruct(&Instruction::Calendar { zone, cut_off })
    {
        // A host of the first release has no calendar.
        Err(failure) if failure.reason == "issuer_refused" => Table::default(),
        other => other?,
    };
    let stated = |row: &Vec<_>| calendar.cell(row, "today").as_str()?.parse().ok();
    Ok(calendar
        .rows
        .first()
        .and_then(stated)
        .unwrap_or(SystemClock.now().date_naive()))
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
    cards: &[Denial],
    instruction: impl Fn(&[Denial]) -> Instruction,
) -> Result<Table> {
    let access = home.issuer_access()?;
    let mut progress =
        (cards.len() > CARDS_AT_ONCE).then(|| Progress::new("cards", cards.len() as u64));
    let (mut done, mut changed) = (0, 0);
    for chunk in cards.chunks(CARDS_AT_ONCE) {
        let table = access.instruct(&instruction(chunk))?;
        changed += table
            .rows
            .iter()
            .filter_map(|row| table.cell(row, "changed").as_u64())
            .sum::<u64>();
        done += chunk.len() as u64;
        progress.iter_mut().for_each(|progress| progress.set(done));
    }
    if !home.settings.lanes.is_empty() && home.settings.issuer.urls.is_empty() {
        access.share_deny_list(&home.journal()?)?;
    }
    Ok(Table::new(
        &["cards", "changed"],
        vec![vec![json!(done), json!(changed)]],
    ))
}

fn host(context: &Context, home: &Home, listening: Listening) -> Exit {
    let books = home.books()?;
    let listener = listening.bind(([127, 0, 0, 1], 8471).into())?;
    let listener = listener.with_connections(MOST_CONNECTIONS);
    let url = listener.url();
    let routes = fenpos_issuer_host::routes(Arc::clone(&books));
    let announce = || {
        context.out.emit(&json!({ "listening": url }), || {
            format!("The issuer is listening on {url}, and its back office is at {url}/office/")
        })
    };
    serve::until_stopped(listener, routes, announce, || ()).map(|()| 0)
}
