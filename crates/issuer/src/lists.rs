//! An operator's lists as a spreadsheet saves them. One is taken whole, or not at all.

use crate::{
    error::BooksError,
    instruction::{CardHolder, Denial, Instruction, NewCredit, Table, checked_text},
    list_effects::require_no_bad_row,
};
use fenpos_input::{
    Column, InputError, Row,
    headings::{EXPIRY, NAME, SERIAL},
    parse_date, read_rows,
};
use fenpos_messages::Reason;
use fenpos_pboc::{Serial, named_enum};
use serde_json::{Value, json};

const AMOUNT: Column = &["amount", "金额", "补贴金额", "发放金额", "充值金额"];
const REFERENCE: Column = &["reference", "ref", "批次", "批次号", "单号"];
const ACCOUNT: Column = &["account", "account_type", "账户", "账户类型"];
const NUMBER: Column = &["number", "工号", "学号", "编号"];
const REASON: Column = &["reason", "原因", "理由", "挂失原因"];
const DENY_LIST: [Column; 2] = [SERIAL, REASON];
/// So that a list is one request, and holds up other writers for seconds at most.
const MOST_ROWS: usize = 50_000;

named_enum! {
    pub enum ListKind {
        Credits = "credits",
        Holders = "holders",
        Denials = "denials",
    }
}

fn required<T>(
    row: &Row<'_>,
    column: Column,
    parse: impl FnOnce(&str) -> Result<T, InputError>,
) -> Result<T, InputError> {
    let name = column.first().copied().unwrap_or_default();
    row.parse(column, parse)?
        .ok_or_else(|| InputError(format!("it has no {name}")))
}

/// A spreadsheet spells a date its own way in each kind of file, and one list must never pass for two.
fn reference_of(cell: &str) -> String {
    let numbers = cell.trim_end_matches('日').split(['/', '-', '年', '月']);
    let are_numbers = numbers.clone().all(|number| number.parse::<u16>().is_ok());
    match parse_date(cell) {
        Ok(date) if are_numbers && numbers.count() == 3 => date.to_string(),
        _ => cell.into(),
    }
}

/// `reason` is for a row that gives none.
fn denial_of(row: &Row<'_>, reason: &str) -> Result<Denial, InputError> {
    let checked = |cell: &str| match checked_text(cell) {
        _ if cell.parse::<Serial>().is_ok() => Err(InputError::new(
            "it is a serial; give each card a row of its own",
        )),
        Ok(text) => Ok(text.to_owned()),
        Err(error) => Err(InputError(error.to_string())),
    };
    Ok(Denial {
        card: required(row, SERIAL, str::parse)?,
        reason: row.parse(REASON, checked)?.unwrap_or_else(|| reason.into()),
    })
}

/// A deny list of any length, for a caller that sends it in parts.
pub fn read_denials(text: &str, reason: &str) -> Result<Vec<Denial>, InputError> {
    let mut denials = Vec::new();
    let faults = read_rows(text, &DENY_LIST, |row| {
        denial_of(row, reason).map(|denial| denials.push(denial))
    })?;
    InputError::of_lines(faults).map(|()| denials)
}

/// A list's good rows as the instructions that preview and import them, and its bad rows.
pub struct ReadList {
    preview: Instruction,
    import: Instruction,
    faults: Vec<(u64, InputError)>,
}

impl ListKind {
    /// `reason` is for the rows of a deny list that give none.
    pub fn read(self, text: &str, reason: &str) -> Result<ReadList, BooksError> {
        let (mut credits, mut holders, mut denials, mut lines) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let columns: &[Column] = match self {
            Self::Credits => &[SERIAL, AMOUNT, REFERENCE, EXPIRY, ACCOUNT],
            Self::Holders => &[SERIAL, NAME, NUMBER],
            Self::Denials => &DENY_LIST,
        };
        let read = read_rows(text, columns, |row| {
            let card: Serial = required(row, SERIAL, str::parse)?;
            match self {
                Self::Credits => credits.push(NewCredit {
                    card,
                    amount_fen: required(row, AMOUNT, str::parse)?,
                    reference: required(row, REFERENCE, |cell| Ok(reference_of(cell)))?,
                    expires: row.parse(EXPIRY, parse_date)?,
                    account: row.parse(ACCOUNT, str::parse)?,
                    line: Some(row.line),
                }),
                Self::Holders => {
                    match [NAME, NUMBER].map(|column| row.get(column).map(str::to_owned)) {
                        [None, None] => {
                            return Err(InputError::new("it has neither a name nor a number"));
                        }
                        [name, number] => holders.push(CardHolder { card, name, number }),
                    }
                }
                Self::Denials => denials.push(denial_of(row, reason)?),
            }
            lines.push(row.line);
            Ok(())
        });
        let unfit = |problem: String| BooksError::Refused(Reason::BadList, problem);
        let faults = read.map_err(|error| unfit(error.0))?;
        if lines.len() > MOST_ROWS {
            return Err(unfit(format!(
                "it has more than {MOST_ROWS} rows; split it"
            )));
        }
        let instruction = |preview: bool| match self {
            Self::Credits => Instruction::Credit {
                credits: credits.clone(),
                preview,
            },
            Self::Holders => Instruction::NameHolders {
                holders: holders.clone(),
                lines: lines.clone(),
                preview,
            },
            Self::Denials if preview => Instruction::PreviewDenials {
                cards: denials.iter().map(|denial| denial.card).collect(),
                lines: lines.clone(),
            },
            Self::Denials => Instruction::deny(&denials),
        };
        Ok(ReadList {
            preview: instruction(true),
            import: instruction(false),
            faults,
        })
    }
}

impl ReadList {
    /// What each row would do, the bad ones first.
    pub fn preview<E>(
        &self,
        instruct: impl Fn(&Instruction) -> Result<Table, E>,
    ) -> Result<Table, E> {
        let mut table = instruct(&self.preview)?;
        for (line, fault) in &self.faults {
            let cells = [
                ("line", json!(line)),
                ("effect", json!("bad")),
                ("problem", json!(fault.0)),
            ];
            table.rows.push(table.sparse_row(&cells));
        }
        let mut rows = std::mem::take(&mut table.rows);
        let order = |row: &Vec<Value>| {
            (
                table.cell(row, "problem").is_null(),
                table.cell(row, "line").as_u64(),
            )
        };
        rows.sort_by_key(order);
        Ok(Table { rows, ..table })
    }

    pub fn import<E: From<BooksError>>(
        &self,
        instruct: impl Fn(&Instruction) -> Result<Table, E>,
    ) -> Result<Table, E> {
        require_no_bad_row(&self.preview(&instruct)?)?;
        instruct(&self.import)
    }
}
