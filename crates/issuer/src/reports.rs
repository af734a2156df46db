//! The operator's lists and reports.

use crate::{
    books::Books,
    consequences::records_of,
    error::BooksError,
    instruction::Table,
    paging::Page,
    rules::{
        card_summary::Gap,
        filed::{CardCounter, Filed, List},
    },
};
use chrono::NaiveDate;
use fenpos_messages::Backing;
use fenpos_pboc::Serial;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// What cannot be read goes by as much of its digest as a transaction's id is long.
const ID_DIGITS: usize = 24;
/// Each doubt on a page is reviewed in a transaction of its own.
const MOST_DOUBTS: usize = 500;

type Report = Result<Table, BooksError>;

fn table<T>(columns: &[&str], rows: &[T], cells: impl Fn(&T) -> Vec<Value>) -> Table {
    Table::new(columns, rows.iter().map(cells).collect())
}

fn followed_by(next: Option<String>, table: Table) -> Report {
    Ok(Table { next, ..table })
}

pub(crate) fn records_table(records: &[Filed]) -> Table {
    let columns = [
        "id",
        "time",
        "card",
        "terminal",
        "kind",
        "counter",
        "amount_fen",
        "state",
        "reason",
    ];
    table(
        &columns,
        records,
        |Filed {
             record, standing, ..
         }| {
            vec![
                json!(record.id),
                json!(record.time),
                json!(record.card),
                json!(record.terminal),
                json!(record.kind),
                json!(record.counter),
                json!(record.amount),
                json!(standing.disposition()),
                json!(standing.reason().or(standing.backing().map(Backing::name))),
            ]
        },
    )
}

/// The parked records come first, and then what could not be read.
#[derive(Serialize, Deserialize)]
enum ParkedKey {
    Record(String),
    Unreadable(i64, String),
}

impl Default for ParkedKey {
    fn default() -> Self {
        Self::Record(String::new())
    }
}

impl Books {
    fn listed(&self, list: List, after: &str, most: usize) -> Result<Vec<Filed>, BooksError> {
        Ok(self.store.read(|tables| tables.listed(list, after, most))?)
    }

    pub fn list_length(&self, list: List) -> Result<i64, BooksError> {
        Ok(self.store.read(|tables| tables.list_length(list))?)
    }

    /// Each is reviewed first, since its terminal may never ask about it again.
    pub(crate) fn doubts(&self, page: &Page) -> Report {
        let page = Page {
            limit: page.limit.min(MOST_DOUBTS),
            ..page.clone()
        };
        let after: String = page.key()?;
        let before_review = self.listed(List::Doubts, &after, page.limit)?;
        for doubt in &before_review {
            self.review(&doubt.record)?;
        }
        let mut left = self.listed(List::Doubts, &after, page.limit)?;
        let last = before_review.get(page.limit - 1).map(Filed::position);
        if let Some(last) = &last {
            left.retain(|doubt| doubt.position() <= *last);
        }
        // New doubts may have come meanwhile, and pushed reviewed ones off this page.
        let next = page.next(&left, Filed::position);
        let next = next.or_else(|| page.next(&before_review, Filed::position));
        followed_by(next, records_table(&left))
    }

    pub(crate) fn refunds(&self, page: &Page) -> Report {
        let due = self.listed(List::Refunds, &page.key::<String>()?, page.limit)?;
        followed_by(page.next(&due, Filed::position), records_table(&due))
    }

    pub(crate) fn parked(&self, page: &Page) -> Report {
        let (records, after) = match page.key()? {
            ParkedKey::Record(after) => (
                self.listed(List::Parked, &after, page.limit)?,
                Default::default(),
            ),
            ParkedKey::Unreadable(received, digest) => (Vec::new(), (received, digest)),
        };
        let mut parked = records_table(&records);
        if let next @ Some(_) = page.next(&records, |last| ParkedKey::Record(last.position())) {
            return followed_by(next, parked);
        }
        let rest = Page {
            after: None,
            limit: page.limit - records.len(),
        };
        let unreadable = self
            .store
            .read(|tables| tables.unreadable(&after, rest.limit))?;
        for upload in &unreadable {
            let cells = [
                (
                    "id",
                    json!(upload.digest.get(..ID_DIGITS).map(str::to_uppercase)),
                ),
                ("terminal", json!(upload.sender)),
                ("state", json!("unreadable")),
                ("reason", json!(upload.reason)),
            ];
            parked.rows.push(parked.sparse_row(&cells));
        }
        let next = rest.next(&unreadable, |last| {
            ParkedKey::Unreadable(last.received, last.digest.clone())
        });
        followed_by(next, parked)
    }

    pub(crate) fn history(&self, card: Serial, page: &Page) -> Report {
        let after: String = page.key()?;
        self.store.read(|tables| {
            let (mut records, slots) = records_of(tables, card)?;
            let archived_slots = slots.len().saturating_sub(
                records
                    .chunk_by(|one, next| one.slot() == next.slot())
                    .count(),
            );
            records.retain(|filed| after.is_empty() || filed.position() > after);
            records.sort_by_cached_key(Filed::position);
            records.truncate(page.limit);

            let decisions = tables.decisions_on_card(card)?;
            let mut history = records_table(&records);
            history.columns.push("decision".into());
            for (cells, Filed { record, .. }) in history.rows.iter_mut().zip(&records) {
                let made_here = decisions.iter().rfind(|(id, _)| *id == record.id);
                let decision = made_here
                    .map(|(_, decision)| decision)
                    .or(record.decision.as_deref());
                cells.push(json!(
                    decision.map(|decision| format!("{}: {}", decision.by, decision.reason))
                ));
            }
            if archived_slots > 0 && after.is_empty() {
                let reason = format!("{archived_slots} earlier transactions are in archived years");
                let cells = [
                    ("card", json!(card)),
                    ("state", json!("archived")),
                    ("reason", json!(reason)),
                ];
                history.rows.insert(0, history.sparse_row(&cells));
            }
            followed_by(page.next(&records, Filed::position), history)
        })
    }

    pub(crate) fn terminals(&self, page: &Page) -> Report {
        let after: String = page.key()?;
        let terminals = self
            .store
            .read(|tables| tables.terminals(&after, page.limit))?;
        let listed = table(&["terminal", "merchant", "state"], &terminals, |row| {
            let state = if row.is_revoked {
                "revoked"
            } else {
                "enrolled"
            };
            vec![json!(row.terminal), json!(row.merchant), json!(state)]
        });
        followed_by(page.next(&terminals, |last| last.terminal), listed)
    }

    pub(crate) fn denied(&self, page: &Page) -> Report {
        let before = page.key::<Option<u64>>()?.unwrap_or(u64::MAX);
        let denied = self
            .store
            .read(|tables| tables.denied(before, page.limit))?;
        let listed = table(&["card", "reason", "version"], &denied, |row| {
            vec![json!(row.card), json!(row.reason), json!(row.version)]
        });
        followed_by(page.next(&denied, |last| last.version), listed)
    }

    /// A debit that was wrongly voided shows here, once its card has moved on.
    pub(crate) fn gaps(&self, page: &Page) -> Report {
        let key = |gap: &Gap| Some((gap.first.card, gap.first.number()));
        let after: Option<(Serial, i64)> = page.key()?;
        let from = after.unwrap_or_default().0;
        // Each card has a gap, but those of the first may all have been given.
        let cards = self
            .store
            .read(|tables| tables.cards_with_gaps(from, page.limit + 1))?;
        let gaps = cards.iter().flat_map(|(card, summary)| summary.gaps(*card));
        let gaps: Vec<Gap> = gaps
            .filter(|gap| key(gap) > after)
            .take(page.limit)
            .collect();
        let columns = [
            "card",
            "account",
            "counter",
            "first_missing",
            "last_missing",
        ];
        let listed = table(&columns, &gaps, |Gap { first, last }| {
            let CardCounter(account, kind) = first.counter;
            vec![
                json!(first.card),
                json!(account),
                json!(kind),
                json!(first.value),
                json!(last),
            ]
        });
        followed_by(page.next(&gaps, key), listed)
    }

    /// Books that have closed no day have nothing late, and leave out those two columns.
    pub(crate) fn settlement(&self, day: NaiveDate, page: &Page) -> Report {
        let after = page.key()?;
        let (calendar, totals) = self.store.read(|tables| {
            Ok::<_, BooksError>((
                tables.calendar()?,
                tables.day_totals(day, &after, page.limit)?,
            ))
        })?;
        let mut columns = vec!["merchant", "terminal", "purpose", "count", "amount_fen"];
        if calendar.closed_through.is_some() {
            columns.extend(["late_count", "late_amount_fen"]);
        }
        let listed = table(&columns, &totals, |row| {
            let names = [&row.merchant, &row.terminal, &row.purpose].map(|name| json!(name));
            let sums = [row.count, row.fen, row.late_count, row.late_fen].map(|sum| json!(sum));
            names.into_iter().chain(sums).take(columns.len()).collect()
        });
        let next = page.next(&totals, |last| {
            json!([last.merchant, last.terminal, last.purpose])
        });
        followed_by(next, listed)
    }

    pub(crate) fn late(&self, day: NaiveDate, page: &Page) -> Report {
        let after = page.key()?;
        let lines = self
            .store
            .read(|tables| tables.late_lines(day, &after, page.limit))?;
        let columns = [
            "id",
            "card",
            "merchant",
            "terminal",
            "purpose",
            "amount_fen",
            "late_from",
        ];
        let listed = table(&columns, &lines, |line| {
            vec![
                json!(line.id),
                json!(line.card),
                json!(line.merchant),
                json!(line.terminal),
                json!(line.purpose),
                json!(line.fen),
                json!(line.late_from),
            ]
        });
        let next = page.next(&lines, |last| {
            json!([last.card, last.slot, last.id, last.step])
        });
        followed_by(next, listed)
    }

    pub(crate) fn closings(&self, page: &Page) -> Report {
        let after = page.key()?;
        let closings = self
            .store
            .read(|tables| tables.closings(after, page.limit))?;
        let listed = table(&["closed_through", "by", "time"], &closings, |row| {
            vec![json!(row.day), json!(row.by), json!(self.time_of(row.time))]
        });
        followed_by(page.next(&closings, |last| last.day), listed)
    }

    /// The trial balance. A balance is credits less debits, so they add up to nothing.
    pub(crate) fn ledger(&self, page: &Page) -> Report {
        let after: String = page.key()?;
        let totals = self
            .store
            .read(|tables| tables.trial_balance(&after, page.limit))?;
        let columns = ["account", "debit_fen", "credit_fen", "balance_fen"];
        let listed = table(&columns, &totals, |row| {
            let balance = row.credit_fen.saturating_sub(row.debit_fen);
            vec![
                json!(row.account),
                json!(row.debit_fen),
                json!(row.credit_fen),
                json!(balance),
            ]
        });
        followed_by(page.next(&totals, |last| last.account.clone()), listed)
    }
}
