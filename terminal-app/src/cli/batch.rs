//! The commands that settle by file.

use super::{
    context::{Context, Exit},
    journal::{report_parked, report_settlement},
    output::{Progress, tell},
};
use clap::Subcommand;
use fenpos_messages::Disposition;
use fenpos_station::batch::{self, Imported};
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(Subcommand)]
pub(super) enum Command {
    /// At the terminal: write what the issuer has not had to a new file
    Export { file: PathBuf },
    /// At the issuer: clear an exported file. Importing it again books nothing twice
    Import {
        file: PathBuf,
        /// A new file of receipts and deny-list changes, to take back to the terminal
        #[arg(long, value_name = "FILE")]
        receipts: PathBuf,
    },
    /// At the terminal: take in the issuer's receipts
    Acknowledge { file: PathBuf },
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    match command {
        Command::Export { file } => {
            let (records, left_over) = batch::export(&context.home()?, &file)?;
            let summary = json!({ "exported": records, "left_over": left_over });
            context.out.emit(&summary, || {
                format!("Records in {}: {records}. They stay in the outbox until their receipts come back.", file.display())
            });
            if left_over > 0 {
                context.out.say(&format!(
                    "{left_over} more did not fit. Export again once these are acknowledged."
                ));
            }
            Ok(0)
        }
        Command::Import { file, receipts } => import(context, &file, &receipts),
        Command::Acknowledge { file } => {
            report_settlement(context, &batch::acknowledge(&context.home()?, &file)?);
            Ok(0)
        }
    }
}

fn import(context: &Context, file: &Path, answers_file: &Path) -> Exit {
    let mut progress = None;
    let advance = |done: usize, all: usize| {
        progress
            .get_or_insert_with(|| Progress::new("clearing", all as u64))
            .set(done as u64);
    };
    let Imported {
        receipts,
        unreadable,
    } = batch::import(
        &context.home()?.issuer_access()?,
        file,
        answers_file,
        advance,
    )?;
    drop(progress);

    let with = |wanted: Disposition| {
        receipts
            .iter()
            .filter(move |receipt| receipt.disposition == wanted)
    };
    report_parked(context, with(Disposition::Parked));
    if unreadable > 0 {
        tell(&format!(
            "Lines that are not records: {unreadable}. `fenpos issuer parked` lists them."
        ));
    }
    let (accepted, pending) = (
        with(Disposition::Booked).count(),
        with(Disposition::Waiting).count(),
    );
    let rejected = with(Disposition::Parked).count() + unreadable;
    let counts = json!({ "accepted": accepted, "rejected": rejected, "pending": pending });
    context.out.emit(&counts, || {
        format!("accepted {accepted}, rejected {rejected}, pending {pending}")
    });
    Ok(0)
}
