//! What an operator can ask of the books, and the table that answers. Each can be repeated safely.

use crate::rules::calendar::{CutOff, Zone};
use chrono::NaiveDate;
use fenpos_messages::{Lock, TransactionId};
use fenpos_pboc::{Amount, Serial, TerminalId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(tag = "do", rename_all = "snake_case", deny_unknown_fields)]
pub enum Instruction {
    /// The caller makes the token and sends its SHA-256, so that no reply holds a secret.
    Enrol {
        terminal: TerminalId,
        merchant: String,
        token_hash: String,
    },
    Revoke {
        terminal: TerminalId,
    },
    Terminals,
    AddOperator {
        name: String,
        token_hash: String,
    },
    RevokeOperator {
        name: String,
    },
    OpenAccount {
        holder: String,
    },
    /// The same reference is the same payment.
    Fund {
        holder: String,
        amount_fen: Amount,
        reference: String,
    },
    Deny {
        cards: Vec<Serial>,
        reason: String,
    },
    Allow {
        cards: Vec<Serial>,
    },
    Denied,
    Parked,
    Doubts,
    Refunds,
    Gaps,
    /// `paid` books a doubt or a parked record, or says that a refund was paid out. Over HTTP, the
    /// operator's own name replaces `by`.
    Decide {
        id: TransactionId,
        paid: bool,
        by: String,
        reason: String,
    },
    /// Sets the amount for a lock whose terminal will never report, so that it can be unlocked online.
    Hold {
        card: Serial,
        lock: Lock,
        amount_fen: Amount,
        by: String,
        reason: String,
    },
    History {
        card: Serial,
    },
    Settlement {
        day: NaiveDate,
    },
    Ledger,
    /// The entries that are settled on this day because their own was closed.
    Late {
        day: NaiveDate,
    },
    /// Shows when business days begin, after changing whichever of these is given.
    Calendar {
        #[serde(default)]
        zone: Option<Zone>,
        #[serde(default)]
        cut_off: Option<CutOff>,
    },
    /// Closes a day and all before it. By default, the last one that has ended.
    CloseDay {
        #[serde(default)]
        day: Option<NaiveDate>,
    },
    Closings,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Table {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<serde_json::Value>>,
    /// Present if there may be more rows. Give it as `after` to have them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

impl Table {
    pub fn new(columns: &[&str], rows: Vec<Vec<serde_json::Value>>) -> Self {
        Self {
            columns: columns.iter().map(|column| (*column).to_owned()).collect(),
            rows,
            next: None,
        }
    }

    pub(crate) fn one_row<const N: usize>(cells: [(&str, serde_json::Value); N]) -> Self {
        let (columns, row): (Vec<&str>, Vec<_>) = cells.into_iter().unzip();
        Self::new(&columns, vec![row])
    }

    /// The cell of a row under a column.
    pub fn cell<'a>(&self, row: &'a [serde_json::Value], column: &str) -> &'a serde_json::Value {
        self.columns
            .iter()
            .position(|name| name == column)
            .and_then(|at| row.get(at))
            .unwrap_or(&serde_json::Value::Null)
    }
}
