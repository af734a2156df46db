//! What each row of an operator's list would do. A list with any bad row is not taken.

use crate::{
    error::{BooksError, refuse},
    instruction::Table,
};
use fenpos_messages::Reason;
use fenpos_pboc::Serial;
use serde_json::{Value, json};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    New,
    /// The books have it so already.
    Already,
    Bad(String),
}

pub(crate) struct Effects(Table);

impl Effects {
    /// `details` are the columns that this kind of list adds.
    pub(crate) fn new(details: &[&str]) -> Self {
        Self(Table::new(
            &[&["line", "card"], details, &["effect", "problem"]].concat(),
            Vec::new(),
        ))
    }

    pub(crate) fn add(
        &mut self,
        line: u64,
        card: Serial,
        effect: Effect,
        details: impl IntoIterator<Item = Value>,
    ) {
        let (name, problem) = match effect {
            Effect::New => ("new", None),
            Effect::Already => ("already", None),
            Effect::Bad(problem) => ("bad", Some(problem)),
        };
        let cells = [json!(line), json!(card)].into_iter().chain(details);
        self.0
            .rows
            .push(cells.chain([json!(name), json!(problem)]).collect());
    }

    pub(crate) fn table(self) -> Table {
        self.0
    }

    /// The counts of a list that can be taken.
    pub(crate) fn summary(&self) -> Result<Vec<(&'static str, Value)>, BooksError> {
        require_no_bad_row(&self.0)?;
        let new = self
            .0
            .rows
            .iter()
            .filter(|row| self.0.cell(row, "effect") == "new");
        Ok(vec![
            ("rows", json!(self.0.rows.len())),
            ("changed", json!(new.count())),
        ])
    }
}

/// Names every bad row of a preview.
pub(crate) fn require_no_bad_row(preview: &Table) -> Result<(), BooksError> {
    let problem = |row: &Vec<Value>| {
        Some(format!(
            "line {}: {}",
            preview.cell(row, "line"),
            preview.cell(row, "problem").as_str()?
        ))
    };
    let problems: Vec<String> = preview.rows.iter().filter_map(problem).collect();
    if problems.is_empty() {
        Ok(())
    } else {
        refuse(Reason::BadList, problems.join("\n"))
    }
}
