//! Finding one transaction, and explaining it.

use crate::{
    failure::{Failure, Result},
    results::Transaction,
};
use chrono::SecondsFormat;
use fenpos_input::printable;
use fenpos_journal::SqliteJournal;
use fenpos_messages::{Status, TransactionId};
use fenpos_terminal::{Finding, Journal, diagnose, standing_attempt};
use serde::Serialize;
use utoipa::ToSchema;

pub fn parse_id(id: &str) -> Result<TransactionId> {
    id.parse()
        .map_err(|error| Failure::usage(format_args!("the transaction's id: {error}")))
}

/// By its id, or else the attempt that stands for that order: the one that paid, or the newest.
pub fn find(journal: &SqliteJournal, id_or_order: &str) -> Result<fenpos_terminal::Transaction> {
    if let Some(found) = id_or_order
        .parse::<TransactionId>()
        .ok()
        .map(|id| journal.get(id))
        .transpose()?
        .flatten()
    {
        return Ok(found);
    }
    standing_attempt(journal, id_or_order)?.ok_or_else(|| {
        Failure::not_found(format_args!(
            "no transaction has the id or order `{}`",
            printable(id_or_order)
        ))
    })
}

/// One transaction explained.
#[derive(Serialize, ToSchema)]
pub struct Explanation {
    pub transaction: Transaction,
    pub timeline: Vec<Step>,
    /// Where it tore, if it did.
    pub tear: Option<String>,
    /// The same, with the code and values that another language needs.
    #[schema(value_type = Option<Object>)]
    pub tear_finding: Option<Finding>,
    #[schema(value_type = Vec<Object>)]
    pub evidence: Vec<Finding>,
    /// The row of the evidence table that applies, if one does.
    pub rule: Option<String>,
    pub why: String,
    pub next: &'static str,
}

/// A write to the journal, after the APDUs that led to it.
#[derive(Serialize, ToSchema)]
pub struct Step {
    pub time: String,
    pub apdus: Vec<String>,
    pub stored: String,
    pub status: Status,
}

impl Explanation {
    pub fn of(journal: &SqliteJournal, stored: &fenpos_terminal::Transaction) -> Result<Self> {
        let events = journal.timeline(stored.id)?;
        let fenpos_terminal::Diagnosis {
            tear,
            evidence,
            why,
            next,
        } = diagnose(stored, &events);
        let step = |event: &fenpos_terminal::Event| Step {
            time: event.time.to_rfc3339_opts(SecondsFormat::Millis, false),
            apdus: fenpos_reader::Exchange::transcript(&event.exchanges),
            stored: event.note.to_string(),
            status: event.status,
        };
        Ok(Self {
            transaction: Transaction::from(stored),
            timeline: events.iter().map(step).collect(),
            tear: tear.as_ref().map(|tear| tear.finding.clone()),
            tear_finding: tear,
            evidence,
            rule: stored.rule().map(|rule| rule.name().into()),
            why,
            next,
        })
    }
}
