//! The operator's lists and reports.

use crate::{
    books::Books,
    error::BooksError,
    instruction::Table,
    rules::filed::{Filed, List},
};
use chrono::NaiveDate;
use fenpos_messages::Backing;
use fenpos_pboc::Serial;
use serde_json::{Value, json};

/// A list shows this many at most. Deciding some brings on the next.
const LIST_LIMIT: usize = 10_000;
/// What cannot be read goes by as much of its digest as a transaction's id is long.
const ID_DIGITS: usize = 24;

type Report = Result<Table, BooksError>;

fn table<T>(columns: &[&str], rows: &[T], cells: impl Fn(&T) -> Vec<Value>) -> Table {
    Table::new(columns, rows.iter().map(cells).collect())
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

fn oldest_first(mut records: Vec<Filed>) -> Vec<Filed> {
    records.sort_by_key(|filed| (filed.record.time, filed.record.counter));
    records
}

impl Books {
    fn listed(&self, list: List) -> Result<Vec<Filed>, BooksError> {
        Ok(oldest_first(
            self.store.read(|tables| tables.listed(list, LIST_LIMIT))?,
        ))
    }

    pub fn list_length(&self, list: List) -> Result<i64, BooksError> {
        Ok(self.store.read(|tables| tables.list_length(list))?)
    }

    /// Each is reviewed first, since its terminal may never ask about it again.
    pub(crate) fn doubts(&self) -> Report {
        for doubt in self.listed(List::Doubts)? {
            self.review(&doubt.record)?;
        }
        Ok(records_table(&self.listed(List::Doubts)?))
    }

    pub(crate) fn refunds(&self) -> Report {
        Ok(records_table(&self.listed(List::Refunds)?))
    }

    pub(crate) fn parked(&self) -> Report {
        let mut parked = records_table(&self.listed(List::Parked)?);
        for unreadable in self.store.read(|tables| tables.unreadable(LIST_LIMIT))? {
            let cell = |column: &String| match column.as_str() {
                "id" => json!(unreadable.digest.get(..ID_DIGITS).map(str::to_uppercase)),
                "terminal" => json!(unreadable.sender),
                "state" => json!("unreadable"),
                "reason" => json!(unreadable.reason),
                _ => Value::Null,
            };
            parked.rows.push(parked.columns.iter().map(cell).collect());
        }
        Ok(parked)
    }

    pub(crate) fn history(&self, card: Serial) -> Report {
        let records = oldest_first(self.store.read(|tables| tables.records_of_card(card))?);
        let decisions = self.store.read(|tables| tables.decisions_on_card(card))?;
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
        Ok(history)
    }

    pub(crate) fn terminals(&self) -> Report {
        let terminals = self.store.read(|tables| tables.terminals())?;
        Ok(table(
            &["terminal", "merchant", "state"],
            &terminals,
            |row| {
                let state = if row.is_revoked {
                    "revoked"
                } else {
                    "enrolled"
                };
                vec![json!(row.terminal), json!(row.merchant), json!(state)]
            },
        ))
    }

    pub(crate) fn denied(&self) -> Report {
        let denied = self.store.read(|tables| tables.denied(LIST_LIMIT))?;
        Ok(table(&["card", "reason", "version"], &denied, |row| {
            vec![json!(row.card), json!(row.reason), json!(row.version)]
        }))
    }

    /// A debit that was wrongly voided shows here, once its card has moved on.
    pub(crate) fn gaps(&self) -> Report {
        let gaps = self.store.read(|tables| tables.gaps(LIST_LIMIT))?;
        let columns = [
            "card",
            "account",
            "counter",
            "first_missing",
            "last_missing",
        ];
        Ok(table(&columns, &gaps, |gap| {
            vec![
                json!(gap.first.card),
                json!(gap.first.account),
                json!(gap.first.kind),
                json!(gap.first.counter),
                json!(gap.last.counter),
            ]
        }))
    }

    /// By the day on the terminal's clock.
    pub(crate) fn settlement(&self, day: NaiveDate) -> Report {
        let totals = self.store.read(|tables| tables.day_totals(day))?;
        let columns = ["merchant", "terminal", "purpose", "count", "amount_fen"];
        Ok(table(&columns, &totals, |row| {
            vec![
                json!(row.merchant),
                json!(row.terminal),
                json!(row.purpose),
                json!(row.count),
                json!(row.fen),
            ]
        }))
    }

    /// The trial balance. A balance is credits less debits, so they add up to nothing.
    pub(crate) fn ledger(&self) -> Report {
        let totals = self.store.read(|tables| tables.trial_balance())?;
        Ok(table(
            &["account", "debit_fen", "credit_fen", "balance_fen"],
            &totals,
            |row| {
                let balance = row.credit_fen - row.debit_fen;
                vec![
                    json!(row.account),
                    json!(row.debit_fen),
                    json!(row.credit_fen),
                    json!(balance),
                ]
            },
        ))
    }
}
