//! What typing and spreadsheets do to a cell.

use crate::{InputError, narrow};
use std::collections::BTreeSet;

/// A spreadsheet's number has this many digits. It shows zeros for the rest.
pub(crate) const DIGITS_KEPT: usize = 15;
/// So many zeros in a row come by chance once in 100,000 times.
const TELLING_ZEROS: usize = 5;
const FORMULA_ERRORS: [&str; 7] = [
    "#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!",
];

/// What a workbook's reader puts for a formula that was never worked out.
pub(crate) const UNCALCULATED: &str = "#UNCALCULATED";

pub(crate) const ROUNDED: &str = "a spreadsheet has rounded it and its last digits are lost; format the column as text and enter it again";

/// On one line, with plain digits, letters and spaces. Chinese punctuation stays as it is.
pub(crate) fn plain(cell: &str) -> String {
    let narrowed = |character: char| match character {
        '，' | '。' | '（' | '）' | '：' | '；' | '！' | '？' => character.to_string(),
        other => narrow(other.encode_utf8(&mut [0; 4])),
    };
    let cell = if cell.is_ascii() {
        cell.to_owned()
    } else {
        cell.chars().map(narrowed).collect()
    };
    Vec::from_iter(cell.split_whitespace()).join(" ")
}

/// Refuses what a spreadsheet leaves in place of a value that it has lost.
pub(crate) fn check_intact(cell: &str) -> Result<(), InputError> {
    let has_exponent = cell.contains("E+") || cell.contains("e+");
    if has_exponent && cell.replace(',', ".").parse::<f64>().is_ok() {
        Err(InputError::new(ROUNDED))
    } else if FORMULA_ERRORS.contains(&cell) {
        Err(InputError(format!("its formula gives {cell}")))
    } else if cell == UNCALCULATED {
        Err(InputError::new(
            "its formula has no saved value; open the file in a spreadsheet, and save it",
        ))
    } else if cell.contains(char::is_control) {
        // Unseen, it would make a reference pass for a new one.
        Err(InputError::new("a cell may hold no control characters"))
    } else {
        Ok(())
    }
}

/// Tells serials that were rounded and then written out in full, which look like any others.
#[derive(Default)]
pub(crate) struct Rounding {
    /// The first few different cells that may be rounded.
    suspects: BTreeSet<String>,
    /// How many zeros they have where a spreadsheet loses digits.
    zeros: usize,
    has_exact: bool,
}

/// The digits that a spreadsheet would lose of a number, if the cell is written as one.
fn losable_digits(cell: &str) -> Option<String> {
    let digits = cell.replace(',', "");
    let is_number = digits.bytes().all(|byte| byte.is_ascii_digit());
    let losable = digits.trim_start_matches('0').get(DIGITS_KEPT..)?;
    (is_number && !losable.is_empty()).then(|| losable.to_owned())
}

fn are_zeros(digits: &str) -> bool {
    digits.bytes().all(|digit| digit == b'0')
}

impl Rounding {
    pub(crate) fn observe(&mut self, cell: &str) {
        match losable_digits(cell) {
            Some(digits) if !are_zeros(&digits) => self.has_exact = true,
            Some(digits) if self.zeros < TELLING_ZEROS && self.suspects.insert(cell.into()) => {
                self.zeros += digits.len();
            }
            _ => {}
        }
    }

    /// Once the whole column has been observed.
    pub(crate) fn check(&self, cell: &str) -> Result<(), InputError> {
        let is_column_rounded = !self.has_exact && self.zeros >= TELLING_ZEROS;
        match losable_digits(cell).filter(|digits| are_zeros(digits)) {
            Some(zeros) if is_column_rounded || zeros.len() >= TELLING_ZEROS => {
                Err(InputError(format!(
                    "{cell} ends in zeros as if a spreadsheet had rounded it; format the column as text and enter it again, or if it is right, write it in groups of four"
                )))
            }
            _ => Ok(()),
        }
    }
}
