//! What an operator can ask of the books, and the table that answers. Each can be repeated safely.

use crate::{
    error::{BooksError, invalid},
    rules::calendar::{CutOff, Zone},
};
use chrono::NaiveDate;
use fenpos_messages::{Lock, TransactionId};
use fenpos_pboc::{Account, Amount, Serial, TerminalId, named_enum};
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
    /// The same, with a reason for each card.
    DenyEach {
        denials: Vec<Denial>,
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
    /// Leaves credits for cards, all of them or none. With `preview`, it says what each would do.
    Credit {
        credits: Vec<NewCredit>,
        #[serde(default)]
        preview: bool,
    },
    WithdrawCredit {
        card: Serial,
        reference: String,
    },
    Credits {
        card: Serial,
    },
    /// Leaves a refund as a credit. By default, of all that is left of the sale.
    Refund {
        sale: TransactionId,
        #[serde(default)]
        amount_fen: Option<Amount>,
        reference: String,
    },
    /// A card's account.
    Card {
        card: Serial,
    },
    /// By part of the holder's name, the holder's number, or the last digits of the serial.
    FindCards {
        text: String,
    },
    NameHolders {
        holders: Vec<CardHolder>,
        /// The line of each in its list, by which a bad one is named.
        #[serde(default)]
        lines: Vec<u64>,
        #[serde(default)]
        preview: bool,
    },
    PreviewDenials {
        cards: Vec<Serial>,
        #[serde(default)]
        lines: Vec<u64>,
    },
    /// Moves a denied card's money to another card, as credits.
    Replace {
        old: Serial,
        new: Serial,
        /// Why not to wait for the terminals that may still hold its sales.
        #[serde(default)]
        override_reason: Option<String>,
    },
    /// How far each terminal has got.
    Fleet,
    /// The settlements of a span of days, added up.
    Sums {
        from: NaiveDate,
        to: NaiveDate,
        by: Grouping,
    },
    /// A card's records, newest first, with the balances and proofs that they came with.
    Evidence {
        card: Serial,
    },
}

named_enum! {
    pub enum Grouping {
        Day = "day",
        Merchant = "merchant",
        Terminal = "terminal",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCredit {
    pub card: Serial,
    pub amount_fen: Amount,
    /// The same reference is the same credit of that card.
    pub reference: String,
    /// The last business day on which it can be collected.
    #[serde(default)]
    pub expires: Option<NaiveDate>,
    /// By default, the purse.
    #[serde(default)]
    pub account: Option<Account>,
    /// Its line in its list, by which a bad one is named.
    #[serde(default)]
    pub line: Option<u64>,
}

impl NewCredit {
    pub(crate) fn account(&self) -> Account {
        self.account.unwrap_or(Account::Purse)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Denial {
    pub card: Serial,
    pub reason: String,
}

impl Instruction {
    /// `Deny` where one reason will do, because every host knows that.
    pub fn deny(denials: &[Denial]) -> Self {
        match denials.first() {
            Some(Denial { reason, .. }) if denials.iter().all(|other| other.reason == *reason) => {
                Self::Deny {
                    cards: denials.iter().map(|denial| denial.card).collect(),
                    reason: reason.clone(),
                }
            }
            _ => Self::DenyEach {
                denials: denials.to_vec(),
            },
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CardHolder {
    pub card: Serial,
    #[serde(default)]
    pub name: Option<String>,
    /// Such as a staff or student number.
    #[serde(default)]
    pub number: Option<String>,
}

pub(crate) fn checked_text(text: &str) -> Result<&str, BooksError> {
    if text.trim().is_empty() || text.len() > 500 || text.contains(char::is_control) {
        return invalid("a name or a reason is 1 to 500 bytes, with no control characters");
    }
    Ok(text)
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

    pub(crate) fn one_row<'a>(
        cells: impl IntoIterator<Item = (&'a str, serde_json::Value)>,
    ) -> Self {
        let (columns, row): (Vec<&str>, Vec<_>) = cells.into_iter().unzip();
        Self::new(&columns, vec![row])
    }

    /// A row that has only these cells.
    pub(crate) fn sparse_row(&self, cells: &[(&str, serde_json::Value)]) -> Vec<serde_json::Value> {
        let cell = |column: &String| {
            let given = cells.iter().find(|(name, _)| name == column);
            given.map_or(serde_json::Value::Null, |(_, value)| value.clone())
        };
        self.columns.iter().map(cell).collect()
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
