//! The commands that work on the journal, and need no reader.

use super::{
    context::{Context, Exit},
    journal_list,
    output::tell,
    prompt::confirm,
    sheet::SheetOptions,
};
use chrono::TimeDelta;
use clap::{Args, Subcommand};
use fenpos_input::printable;
use fenpos_journal::Search;
use fenpos_messages::{Clock, Decision, Receipt, Status};
use fenpos_pboc::Amount;
use fenpos_station::{
    Settlement, Transaction,
    clock::SystemClock,
    explanation::{Explanation, find},
    failure::{Failure, must_be_new},
    issuer_access::LazyIssuer,
    pump_sale::read_totalisers,
    receipt::Slip,
    settings::PrinterFormat,
};
use fenpos_terminal::{Journal, catch_up, resolve, settle};
use serde_json::json;
use std::path::PathBuf;

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(super) struct Verdict {
    /// The money moved
    #[arg(long)]
    pub(super) paid: bool,
    /// It did not
    #[arg(long)]
    not_paid: bool,
}

#[derive(Args)]
pub(super) struct Signature {
    /// Who decides
    #[arg(long, value_name = "NAME")]
    pub(super) by: String,
    /// Why
    #[arg(long)]
    pub(super) reason: String,
}

#[derive(Args)]
pub(super) struct Printing {
    /// Send it to the lane's printer
    #[arg(long, conflicts_with = "escpos")]
    print: bool,
    /// Send it as ESC/POS to this file or device
    #[arg(long, value_name = "PATH")]
    escpos: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// List every transaction, oldest first, as it stands now
    Journal {
        /// Only those whose id, order or card contains this
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
        /// Only those with this status, such as in_doubt
        #[arg(long)]
        status: Option<Status>,
        #[command(flatten)]
        sheet: SheetOptions,
    },
    /// Send the issuer what it has not had, and fetch the deny list
    Settle,
    /// Explain one transaction: its timeline, the evidence, the verdict and what to do. It changes nothing
    Diagnose {
        /// A transaction's id or an order id [default: the newest that is unsettled, or else the newest]
        id: Option<String>,
    },
    /// Record an operator's decision on a transaction that the evidence cannot settle
    Resolve {
        /// A transaction's id or an order id
        id: String,
        #[command(flatten)]
        verdict: Verdict,
        #[command(flatten)]
        signature: Signature,
    },
    /// Show a transaction's receipt, or print it again
    Receipt {
        /// A transaction's id or an order id [default: the newest]
        id: Option<String>,
        #[command(flatten)]
        printing: Printing,
    },
    /// Show a shift's totals, or close the shift
    Shift {
        /// A closed shift [default: the open one]
        number: Option<u32>,
        /// Close the open shift, and begin the next
        #[arg(long, conflicts_with = "number")]
        close: bool,
        #[command(flatten)]
        printing: Printing,
    },
    /// Copy the journal to a new file, safely, even while sales go on
    Backup { file: PathBuf },
    /// After restoring a backup: learn from the issuer which orders were paid since
    CatchUp {
        /// Go on without the issuer. An order that was paid since the backup can then be paid again
        #[arg(long)]
        skip: bool,
        /// Do not ask for confirmation
        #[arg(long, requires = "skip")]
        yes: bool,
    },
    /// Queue transactions for the issuer again, after its books were restored from a backup
    Resend {
        /// Only those from this day on. Too early a day does no harm [default: all]
        #[arg(long, value_name = "DAY", value_parser = fenpos_input::parse_date)]
        since: Option<chrono::NaiveDate>,
    },
    /// Delete old transactions that are settled, acknowledged by the issuer and in a closed shift
    Prune {
        /// Keep this many days. The ids of paid orders are kept for good, so none is paid again
        #[arg(long, value_name = "DAYS")]
        keep_days: u16,
    },
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    let (home, out) = (context.home()?, context.out);
    let none_yet = || Failure::not_found("the journal has no transactions yet");
    let deliver = |slip: &Slip, printing: Printing| match (printing.print, printing.escpos) {
        (_, Some(path)) if !Slip::may_follow(&path) => Err(Failure::exists(&path)),
        (_, Some(path)) => slip.print(&path, PrinterFormat::EscPos),
        (true, None) => {
            let lane = home.lane(context.lane.name.as_deref())?;
            slip.print(
                lane.printer
                    .as_ref()
                    .ok_or_else(|| Failure::usage("this lane has no `printer` in the settings"))?,
                lane.printer_format,
            )
        }
        (false, None) => Ok(()),
    };
    match command {
        Command::Journal {
            search,
            status,
            sheet,
        } => {
            return journal_list::print_all(
                context,
                &Search {
                    text: search,
                    status,
                },
                &sheet,
            );
        }
        Command::Settle => return send(context),
        Command::Diagnose { id } => {
            let journal = home.journal()?;
            let stored = match id {
                Some(id) => find(&journal, &id)?,
                None => journal.most_interesting()?.ok_or_else(none_yet)?,
            };
            let explanation = Explanation::of(&journal, &stored)?;
            out.emit(&explanation, || report(&explanation));
        }
        Command::Resolve {
            id,
            verdict,
            signature: Signature { by, reason },
        } => {
            let by = super::prompt::signed_in(&home)?.signature(by)?;
            let journal = home.journal_at_rest()?;
            let decided = resolve(
                &journal,
                &SystemClock,
                find(&journal, &id)?.id,
                verdict.paid,
                Decision { by, reason },
            )?;
            out.transaction(&Transaction::from(&decided));
        }
        Command::Receipt { id, printing } => {
            let journal = home.journal()?;
            let stored = match id {
                Some(id) => find(&journal, &id)?,
                None => journal
                    .newest(&Search::default(), 1)?
                    .pop()
                    .ok_or_else(none_yet)?,
            };
            let slip = Slip::receipt(&home.settings.merchant, &Transaction::from(&stored), true);
            deliver(&slip, printing)?;
            out.emit(&json!({ "id": stored.id, "text": slip.text() }), || {
                slip.text().trim_end().into()
            });
        }
        Command::Shift {
            number,
            close,
            printing,
        } => {
            let journal = home.journal()?;
            let shift = if close {
                super::prompt::signed_in(&home)?.permit(fenpos_station::staff::Role::Supervisor)?;
                for failure in read_totalisers(&home, &context.wiring)? {
                    tell(&format!("The totalisers were not read at {failure}."));
                }
                Some(journal.close_shift(SystemClock.now())?)
            } else {
                journal.shift(number)?
            };
            let shift =
                shift.ok_or_else(|| Failure::not_found("there is no shift with that number"))?;
            let slip = Slip::shift(&home.settings.merchant, &shift);
            out.emit(&shift, || slip.text().trim_end().into());
            deliver(&slip, printing)?;
        }
        Command::Backup { file } => {
            must_be_new(&file)?;
            home.journal()?.back_up(&file)?;
            out.emit(&json!({ "backup": file.to_string_lossy() }), || {
                format!("The journal is copied to {}.", file.display())
            });
        }
        Command::CatchUp { skip: false, .. } => {
            let journal = home.journal()?;
            // Not every restore can be noticed, so the operator's word is enough.
            if !journal
                .restoration()?
                .is_some_and(|restored| restored.awaits_issuer())
            {
                journal.note_restored()?;
            }
            let orders = catch_up(&journal, &LazyIssuer::new(&home), &SystemClock, &[])?;
            out.emit(&json!({ "orders": orders }), || {
                format!("The journal has caught up. Paid orders that it lacked: {orders}.")
            });
        }
        Command::CatchUp { skip: true, yes } => {
            confirm(
                "An order that was paid since the backup can then be paid again.",
                yes,
            )?;
            home.journal()?.update_restoration(None)?;
            out.emit(&json!({ "done": "skip" }), || {
                "Orders are taken again.".into()
            });
        }
        Command::Resend { since } => {
            let queued = home.journal()?.queue_again(since)?;
            out.emit(&json!({ "queued": queued }), || {
                format!("Transactions queued again: {queued}. The service sends them, or `fenpos settle` does.")
            });
        }
        Command::Prune { keep_days } => {
            let pruned = home
                .journal()?
                .prune(SystemClock.now() - TimeDelta::days(keep_days.into()))?;
            out.emit(&json!({ "pruned": pruned }), || {
                format!("Transactions deleted: {pruned}.")
            });
        }
    }
    Ok(0)
}

fn send(context: &Context) -> Exit {
    let home = context.home()?;
    let settlement = settle(
        &home.journal_at_rest()?,
        &LazyIssuer::new(&home),
        &SystemClock,
    )?;
    report_settlement(context, &settlement);
    Ok(settlement.failure.is_some().into())
}

pub(super) fn report_parked<'a>(
    context: &Context,
    receipts: impl IntoIterator<Item = &'a Receipt>,
) {
    for receipt in receipts {
        let reason = printable(receipt.reason.as_deref().unwrap_or_default());
        context.out.emit(receipt, || {
            format!("The issuer parked {}: {reason}", receipt.id)
        });
    }
}

pub(super) fn report_settlement(context: &Context, settlement: &fenpos_terminal::Settlement) {
    settlement
        .settled
        .iter()
        .for_each(|settled| context.out.transaction(&Transaction::from(settled)));
    report_parked(context, &settlement.rejected);
    settlement.failure.iter().for_each(|failure| {
        tell(&format!(
            "fenpos: {failure}. Nothing is lost; run `fenpos settle` again later"
        ))
    });
    let counts = Settlement::from(settlement);
    context.out.emit(&counts, || {
        format!(
            "accepted {}, rejected {}, pending {}",
            counts.accepted, counts.rejected, counts.pending
        )
    });
}

fn report(
    Explanation {
        transaction,
        timeline,
        tear,
        evidence,
        why,
        next,
        ..
    }: &Explanation,
) -> String {
    let known = |text: &Option<String>| text.clone().unwrap_or_else(|| "unknown".into());
    let mut lines = vec![
        format!(
            "Transaction {}: {} of {}",
            transaction.id,
            transaction.kind,
            Amount::from_fen(transaction.amount_fen)
        ),
        format!(
            "Card {}, terminal {}",
            known(&transaction.card),
            known(&transaction.terminal_id)
        ),
        String::new(),
        "Timeline".into(),
    ];
    for step in timeline {
        lines.extend(step.apdus.iter().map(|line| format!("    {line}")));
        lines.push(format!(
            "  {}  stored as {}: {}",
            step.time, step.status, step.stored
        ));
    }
    lines.extend(
        tear.iter()
            .flat_map(|tear| [String::new(), format!("It tore {tear}.")]),
    );
    if !evidence.is_empty() {
        lines.extend([String::new(), "Evidence".into()]);
    }
    lines.extend(
        evidence
            .iter()
            .map(|found| format!("  {:<22} {}", found.source, found.finding)),
    );
    lines.extend([
        String::new(),
        format!("Verdict: {}. {why}", transaction.status),
        format!("Next: {next}"),
    ]);
    lines
        .iter()
        .map(|line| printable(line))
        .collect::<Vec<_>>()
        .join("\n")
}
