//! Settling by file: the terminal exports, the issuer imports, and its receipts go back.
//!
//! Both files are lines of JSON, under a heading that gives their version.

use crate::{
    clock::SystemClock,
    failure::{Failure, Result, must_be_new},
    home::Home,
    issuer_access::IssuerAccess,
};
use fenpos_input::{InputError, LIST_LIMIT, create_private, read_text};
use fenpos_messages::{Clock, DenyChanges, Receipt, Record, TerminalReport};
use fenpos_terminal::{
    IssuerLink, Journal, Settlement, Transaction, apply_receipt, count_pending, has_running_sale,
    progress_report,
};
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};
use std::path::Path;

const VERSION: u32 = 1;
/// Keeps a file well under the size that can be read back.
const MOST_RECORDS: usize = 100_000;
const CHUNK: usize = 500;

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
    /// How far its terminals will have got once these records are in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    report: Option<TerminalReport>,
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

fn write(
    path: &Path,
    kind: &str,
    (deny_list, report): (u64, Option<TerminalReport>),
    lines: &[impl Serialize],
) -> Result<()> {
    let heading = json!(Heading {
        fenpos: kind.into(),
        format: VERSION,
        lines: lines.len(),
        deny_list,
        report,
    });
    let text: String = std::iter::once(heading)
        .chain(lines.iter().map(|line| json!(line)))
        .map(|line| format!("{line}\n"))
        .collect();
    create_private(path, text.as_bytes()).map_err(|error| Failure::file(path, error))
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

/// Writes what the issuer has not had to a new file. Returns how many records that is, and how many
/// more wait for the next file.
pub fn export(home: &Home, file: &Path) -> Result<(usize, u64)> {
    must_be_new(file)?;
    let journal = home.journal_at_rest()?;
    let (progress, is_quiet) = (progress_report(&journal)?, !has_running_sale(&journal)?);
    let mut due = journal.outbox(0, MOST_RECORDS)?;
    let left_over = journal.backlog(u64::MAX)?.saturating_sub(due.len() as u64);
    // What is unsettled is asked about again, since the issuer may have learnt more.
    for waiting in journal.unsettled()? {
        if waiting.awaits_issuers_verdict() && !journal.is_in_outbox(waiting.id)? {
            due.push(waiting);
        }
    }
    let records: Vec<Record> = due.iter().filter_map(Transaction::record).collect();
    let report = TerminalReport {
        backlog: left_over,
        drained: left_over == 0 && is_quiet,
        ..progress
    };
    write(file, "records", (report.deny_list, Some(report)), &records)?;
    Ok((records.len(), left_over))
}

pub struct Imported {
    pub receipts: Vec<Receipt>,
    /// Lines that are not records. The issuer keeps them all the same.
    pub unreadable: usize,
}

/// Clears an exported file, and writes the receipts and the deny list's changes to a new one.
/// `progress` is given the lines done, and the lines in all.
pub fn import(
    access: &IssuerAccess,
    file: &Path,
    answers_file: &Path,
    mut progress: impl FnMut(usize, usize),
) -> Result<Imported> {
    must_be_new(answers_file)?;
    let (heading, lines) = read(file, "records")?;
    // A line that is not even JSON goes as a string, so that the issuer keeps it too.
    let raw = |line: &String| {
        RawValue::from_string(line.clone())
            .or_else(|_| serde_json::value::to_raw_value(line))
            .ok()
    };
    let (mut receipts, mut done) = (Vec::new(), 0);
    for chunk in lines.chunks(CHUNK) {
        receipts.extend(access.import(&chunk.iter().filter_map(raw).collect::<Vec<_>>())?);
        done += chunk.len();
        progress(done, lines.len());
    }

    if let Some(report) = &heading.report {
        // As when a terminal settles by itself, a report that is missed costs only a wait.
        access.relay(report).ok();
    }
    let mut answers: Vec<Answer> = receipts.iter().cloned().map(Answer::Receipt).collect();
    let mut after = Some(heading.deny_list);
    while let Some(version) = after {
        let changes = access.issuer().deny_changes(version)?;
        after = Some(changes.version).filter(|next| changes.more && *next != version);
        answers.push(Answer::DenyList {
            changes,
            time: SystemClock.now(),
        });
    }
    write(
        answers_file,
        "receipts",
        (heading.deny_list, None),
        &answers,
    )?;
    Ok(Imported {
        unreadable: lines.len().saturating_sub(receipts.len()),
        receipts,
    })
}

/// Takes in the issuer's receipts.
pub fn acknowledge(home: &Home, file: &Path) -> Result<Settlement> {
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
    let journal = home.journal_at_rest()?;
    // An older file must not undo the changes that a newer one brought.
    let follows_on = journal.issuer_link()?.deny_list_version == heading.deny_list;
    let (mut settlement, mut editions) = (Settlement::default(), Vec::new());
    for answer in answers {
        match answer {
            Answer::Receipt(receipt) if journal.get(receipt.id)?.is_some() => {
                editions.push((receipt.id, receipt.edition));
                settlement
                    .settled
                    .extend(apply_receipt(&journal, &SystemClock, &receipt)?);
                settlement.count(&receipt);
            }
            Answer::DenyList { changes, time } if follows_on => {
                let link = IssuerLink {
                    deny_list_version: changes.version,
                    deny_list_time: Some(time),
                    ..journal.issuer_link()?
                };
                journal.update_issuer_link(link, &changes)?;
            }
            Answer::Receipt(_) | Answer::DenyList { .. } => {}
        }
    }
    journal.acknowledge(&editions)?;
    settlement.pending = count_pending(&journal)?;
    Ok(settlement)
}
