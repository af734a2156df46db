//! Settling by file: the terminal exports, the issuer imports, and its receipts go back.
//!
//! Both files are lines of JSON, under a heading that gives their version.

use super::{
    Context, Exit,
    journal::{report_parked, report_settlement},
    output::{Progress, tell},
};
use crate::{
    books::Office,
    clock::SystemClock,
    error::{Error, Result, must_be_new},
};
use clap::Subcommand;
use fenpos_input::{InputError, LIST_LIMIT, create_private, read_text};
use fenpos_terminal::{
    Clock, DenyChanges, Disposition, Journal, Receipt, Record, Settlement, Standing, apply_receipt,
};
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;
/// Keeps a file well under the size that can be read back.
const MOST_RECORDS: usize = 100_000;
const CHUNK: usize = 500;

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

#[derive(Serialize, Deserialize)]
struct Heading {
    fenpos: String,
    format: u32,
    /// So that a file which was cut short is noticed.
    #[serde(default)]
    lines: usize,
    /// The version of the deny list that the terminal had.
    #[serde(default)]
    deny_list: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Answer {
    Receipt(Receipt),
    DenyList {
        changes: DenyChanges,
        time: chrono::DateTime<chrono::FixedOffset>,
    },
}

fn write(path: &Path, kind: &str, deny_list: u64, lines: &[impl Serialize]) -> Result<()> {
    let heading = json!(Heading {
        fenpos: kind.into(),
        format: VERSION,
        lines: lines.len(),
        deny_list
    });
    let text: String = std::iter::once(heading)
        .chain(lines.iter().map(|line| json!(line)))
        .map(|line| format!("{line}\n"))
        .collect();
    create_private(path, text.as_bytes()).map_err(|error| Error::file(path, error))
}

fn read(path: &Path, kind: &str) -> Result<(Heading, Vec<String>)> {
    let text = read_text(path, LIST_LIMIT)?;
    let mut lines = text
        .lines()
        .filter(|line| !line.trim().is_empty())
        .map(str::to_owned);
    let heading = lines
        .next()
        .and_then(|line| serde_json::from_str::<Heading>(&line).ok());
    let lines: Vec<String> = lines.collect();
    let fault = match heading.filter(|heading| heading.fenpos == kind) {
        None => format!("it is not a fenpos file of {kind}"),
        Some(heading) if heading.format > VERSION => {
            format!(
                "its format is {}, from a newer fenpos; upgrade to read it",
                heading.format
            )
        }
        Some(heading) if lines.len() < heading.lines => {
            format!(
                "it is cut short: it has {} lines of {}; copy it again",
                lines.len(),
                heading.lines
            )
        }
        Some(heading) => return Ok((heading, lines)),
    };
    Err(InputError(fault).at(path.display()).into())
}

pub(super) fn run(context: &Context, command: Command) -> Exit {
    match command {
        Command::Export { file } => export(context, &file),
        Command::Import { file, receipts } => {
            import(context, &context.home()?.office()?, &file, &receipts)
        }
        Command::Acknowledge { file } => acknowledge(context, &file),
    }
}

fn export(context: &Context, file: &Path) -> Exit {
    must_be_new(file)?;
    let journal = context.home()?.journal_at_rest()?;
    let mut due = journal.outbox(0, MOST_RECORDS)?;
    // What is unsettled is asked about again, since the issuer may have learnt more.
    for waiting in journal
        .unsettled()?
        .into_iter()
        .filter(|waiting| waiting.edition > 0 && !waiting.in_flight)
    {
        due.extend((!journal.is_in_outbox(waiting.id)?).then_some(waiting));
    }
    let records: Vec<Record> = due.iter().filter_map(Record::of).collect();
    write(
        file,
        "records",
        journal.standing()?.deny_list_version,
        &records,
    )?;
    let text = || {
        format!(
            "Records in {}: {}. They stay in the outbox until their receipts come back.",
            file.display(),
            records.len()
        )
    };
    context
        .out
        .emit(&json!({ "exported": records.len() }), text);
    Ok(0)
}

fn import(context: &Context, office: &Office, file: &Path, answers_file: &Path) -> Exit {
    must_be_new(answers_file)?;
    let (heading, lines) = read(file, "records")?;
    let (mut progress, mut receipts) = (Progress::new("clearing", lines.len() as u64), Vec::new());
    for (chunk, done) in lines.chunks(CHUNK).zip((0..).step_by(CHUNK)) {
        // A line that is not even JSON goes as a string, so that the issuer keeps it too.
        let raw = |line: &String| {
            RawValue::from_string(line.clone())
                .or_else(|_| serde_json::value::to_raw_value(line))
                .ok()
        };
        receipts.extend(office.import(&chunk.iter().filter_map(raw).collect::<Vec<_>>())?);
        progress.set((done + chunk.len()) as u64);
    }
    drop(progress);
    let count = |wanted: Disposition| {
        receipts
            .iter()
            .filter(|receipt| receipt.disposition == wanted)
            .count()
    };
    let (accepted, pending) = (count(Disposition::Booked), count(Disposition::Waiting));
    let rejected = count(Disposition::Parked) + lines.len().saturating_sub(receipts.len());

    report_parked(
        context,
        receipts
            .iter()
            .filter(|receipt| receipt.disposition == Disposition::Parked),
    );
    if receipts.len() < lines.len() {
        tell(&format!(
            "Lines that are not records: {}. `fenpos issuer parked` lists them.",
            lines.len() - receipts.len()
        ));
    }
    let mut answers: Vec<Answer> = receipts.into_iter().map(Answer::Receipt).collect();
    let mut after = Some(heading.deny_list);
    while let Some(version) = after {
        let changes = office.issuer().deny_changes(version)?;
        after = Some(changes.version).filter(|next| changes.more && *next != version);
        answers.push(Answer::DenyList {
            changes,
            time: SystemClock.now(),
        });
    }
    write(answers_file, "receipts", heading.deny_list, &answers)?;
    let counts = json!({ "accepted": accepted, "rejected": rejected, "pending": pending });
    context.out.emit(&counts, || {
        format!("accepted {accepted}, rejected {rejected}, pending {pending}")
    });
    Ok(0)
}

fn acknowledge(context: &Context, file: &Path) -> Exit {
    let (heading, lines) = read(file, "receipts")?;
    let answer = |(line, number): (&String, usize)| {
        serde_json::from_str(line).map_err(|_| {
            InputError(format!("line {number} is damaged; import the batch again"))
                .at(file.display())
        })
    };
    let answers = lines
        .iter()
        .zip(2..)
        .map(answer)
        .collect::<Result<Vec<Answer>, _>>()?;
    let journal = context.home()?.journal_at_rest()?;
    // An older file must not undo the changes that a newer one brought.
    let follows_on = journal.standing()?.deny_list_version == heading.deny_list;
    let (mut settlement, mut editions) = (Settlement::default(), Vec::new());
    for answer in answers {
        match answer {
            Answer::Receipt(receipt) if journal.get(receipt.id)?.is_some() => {
                editions.push((receipt.id, receipt.edition));
                settlement
                    .settled
                    .extend(apply_receipt(&journal, &SystemClock, &receipt)?);
                settlement.accepted += u64::from(receipt.disposition == Disposition::Booked);
                settlement
                    .rejected
                    .extend((receipt.disposition == Disposition::Parked).then_some(receipt));
            }
            Answer::DenyList { changes, time } if follows_on => {
                let standing = Standing {
                    deny_list_version: changes.version,
                    deny_list_time: Some(time),
                    ..journal.standing()?
                };
                journal.update_standing(standing, &changes)?;
            }
            Answer::Receipt(_) | Answer::DenyList { .. } => {}
        }
    }
    journal.acknowledge(&editions)?;
    settlement.pending = fenpos_terminal::count_pending(&journal)?;
    report_settlement(context, &settlement);
    Ok(0)
}
