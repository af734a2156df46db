//! The rows of a list, as a spreadsheet saved it.

use crate::{
    InputError,
    cells::{self, Rounding},
    header::{Column, Layout, find_layout, is_heading, name, reader},
    narrow, parse_identifier,
};
use csv::StringRecord;
use zeroize::Zeroizing;

/// What a row of sums is called.
const TOTALS: [&str; 5] = ["合计", "总计", "小计", "total", "sum"];
/// How the lines under a list begin: who made and checked it, its sum in words, and remarks.
const FOOTERS: [&str; 16] = [
    "制表",
    "审核",
    "审批",
    "复核",
    "经办",
    "负责人",
    "大写",
    "合计",
    "总计",
    "日期",
    "备注",
    "注:",
    "prepared",
    "approved",
    "checked",
    "note",
];

pub struct Row<'a> {
    pub line: u64,
    cells: &'a [String],
    columns: &'a [Option<Column>],
}

impl Row<'_> {
    /// The cell under a column, on one line and trimmed, unless it is empty or the column is absent.
    pub fn get(&self, column: Column) -> Option<&str> {
        let mut columns = self.columns.iter();
        let cell = self
            .cells
            .get(columns.position(|found| *found == Some(column))?)?;
        Some(cell.as_str()).filter(|cell| !cell.is_empty())
    }

    /// Reads a cell, naming the column if it is wrong.
    pub fn parse<T>(
        &self,
        column: Column,
        parse: impl FnOnce(&str) -> Result<T, InputError>,
    ) -> Result<Option<T>, InputError> {
        self.get(column)
            .map(parse)
            .transpose()
            .map_err(|error| error.at(name(column)))
    }

    /// An empty row, a header that is repeated on each page, or a row of sums.
    fn is_no_entry(&self, key: Column) -> bool {
        let is_total = |cell: &str| is_heading(cell, &TOTALS);
        match self.get(key) {
            Some(cell) if cell.starts_with(|first: char| first.is_ascii_digit()) => false,
            Some(cell) => is_heading(cell, key) || is_total(cell),
            None => {
                let mut filled = self.cells.iter().filter(|cell| !cell.is_empty());
                filled.next().is_none_or(|first| is_total(first))
            }
        }
    }

    /// For a row under the last entry: a signature, a remark, or a sum with no label.
    fn is_footer(&self) -> bool {
        let mut filled = self
            .cells
            .iter()
            .zip(0..)
            .filter(|(cell, _)| !cell.is_empty());
        let Some((first, place)) = filled.next() else {
            return true;
        };
        let column = self.columns.get::<usize>(place).copied().flatten();
        let is_lone_sum = column.map(name) == Some("amount") && filled.next().is_none();
        let first = narrow(first).to_lowercase().replace(' ', "");
        is_lone_sum || FOOTERS.iter().any(|label| first.starts_with(label))
    }

    fn check(&self, key: Column, rounding: &Rounding) -> Result<(), InputError> {
        if self
            .cells
            .iter()
            .skip(self.columns.len())
            .any(|cell| !cell.is_empty())
        {
            return Err(InputError::new(
                "it has more cells than the header; quote any cell that holds the separator",
            ));
        }
        for column in self.columns.iter().flatten() {
            self.parse(column, cells::check_intact)?;
        }
        self.parse(key, |cell| rounding.check(cell)).map(drop)
    }
}

/// Gives each row under the header to `each`, and reports the bad rows together, by line.
/// The header is the first line that names the first of `columns`.
pub fn read_table(
    text: &str,
    columns: &[Column],
    each: impl FnMut(&Row<'_>) -> Result<(), InputError>,
) -> Result<(), InputError> {
    let may_lack_header = columns.len() == 1;
    let layout = find_layout(text, columns, may_lack_header)?;
    InputError::of_lines(read(&layout, columns, each)?)
}

/// The same, and the bad rows are returned with their lines. A list with no header has the columns
/// in the order given.
pub fn read_rows(
    text: &str,
    columns: &[Column],
    each: impl FnMut(&Row<'_>) -> Result<(), InputError>,
) -> Result<Vec<(u64, InputError)>, InputError> {
    read(&find_layout(text, columns, true)?, columns, each)
}

fn read(
    layout: &Layout<'_>,
    columns: &[Column],
    mut each: impl FnMut(&Row<'_>) -> Result<(), InputError>,
) -> Result<Vec<(u64, InputError)>, InputError> {
    let key = columns.first().copied().unwrap_or_default();
    let key_place = layout.columns.iter().position(|found| *found == Some(key));
    let key_place = key_place.unwrap_or_default();
    let (mut rounding, mut last_entry) = (Rounding::default(), None);
    for_each_record(layout, |line, record, _| {
        let cell = cells::plain(record.get(key_place).unwrap_or_default());
        rounding.observe(&cell);
        if cell.starts_with(|first: char| first.is_ascii_digit()) {
            last_entry = Some(line);
        }
    })?;

    let mut faults = Vec::new();
    for_each_record(layout, |line, record, source| {
        let cells = Zeroizing::new(Vec::from_iter(record.iter().map(cells::plain)));
        let row = Row {
            line,
            cells: &cells,
            columns: &layout.columns,
        };
        let swallows = |cell: &str| swallows_rows(cell, source, layout.separator);
        let outcome = if record.iter().any(swallows) {
            Err(InputError::new(
                "a cell runs on into the next row; is a quotation mark missing?",
            ))
        } else if row.is_no_entry(key)
            || (last_entry.is_some_and(|last| line > last) && row.is_footer())
        {
            Ok(())
        } else {
            row.check(key, &rounding).and_then(|()| each(&row))
        };
        faults.extend(outcome.err().map(|fault| (line, fault)));
    })?;
    Ok(faults)
}

/// `each` is given a record's line, its cells, and the text that they came from.
fn for_each_record(
    layout: &Layout<'_>,
    mut each: impl FnMut(u64, &StringRecord, &str),
) -> Result<(), InputError> {
    let (mut reader, mut record) = (reader(layout.body, layout.separator), StringRecord::new());
    loop {
        let start = reader.position().clone();
        match reader.read_record(&mut record) {
            Ok(true) => {}
            Ok(false) => return Ok(()),
            Err(error) => return Err(InputError(error.to_string())),
        }
        let span = start.byte() as usize..reader.position().byte() as usize;
        let source = layout.body.get(span).unwrap_or_default();
        // The reader's position is before any empty lines that it skipped.
        let skipped = source.bytes().take_while(|byte| *byte == b'\n').count();
        each(
            start.line() + (skipped + layout.lines_above) as u64,
            &record,
            source,
        );
    }
}

/// Whether a cell of several lines comes of a stray quotation mark: it is not closed as a
/// spreadsheet closes one, or one of its lines is a row with a serial.
fn swallows_rows(cell: &str, source: &str, separator: u8) -> bool {
    let is_closed = || source.contains(&format!("\"{}\"", cell.replace('"', "\"\"")));
    let is_row = |line: &str| {
        let separator = char::from(separator);
        let is_serial = |part: &str| parse_identifier::<10>(part).is_ok();
        line.contains(separator) && line.split(separator).any(is_serial)
    };
    cell.contains('\n') && (!is_closed() || cell.lines().any(is_row))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SERIAL: Column = &["serial", "卡号"];
    const EXPIRY: Column = &["expiry"];

    fn serials(text: &str) -> Result<Vec<(u64, String)>, InputError> {
        let mut rows = Vec::new();
        read_table(text, &[SERIAL, EXPIRY], |row| {
            rows.push((row.line, row.get(SERIAL).unwrap().to_owned()));
            Ok(())
        })?;
        Ok(rows)
    }

    #[test]
    fn titles_separators_and_empty_rows_are_tolerated() {
        assert_eq!(
            serials("Lost cards, May\n\nNote;SERIAL\n;\n\nx; 12\n"),
            Ok(vec![(6, "12".into())])
        );
        assert_eq!(serials("卡号\texpiry\n7\t1\n"), Ok(vec![(2, "7".into())]));
    }

    #[test]
    fn what_would_lose_data_is_refused() {
        assert!(
            serials("serial,expiri\n")
                .unwrap_err()
                .0
                .contains("did you mean `expiry`")
        );
        assert!(serials("serial,serial\n").unwrap_err().0.contains("twice"));
        assert!(
            serials("serial,note\n1,\"a\n2,b\n")
                .unwrap_err()
                .0
                .contains("line 2")
        );
        assert!(
            serials("serial\n1,2\n")
                .unwrap_err()
                .0
                .contains("more cells")
        );
    }

    #[test]
    fn a_quoted_cell_may_run_over_lines_but_not_over_rows() {
        assert_eq!(
            serials("serial,\"a\nnote\"\n1,\"lost, then\n\"\"found\"\"\"\n2,b\n"),
            Ok(vec![(3, "1".into()), (5, "2".into())])
        );
        for stray in [
            "serial,note\n1,\"a\n00003100000000000002,b\"\n",
            "serial,note\n1,\"a\n2,\"b\n",
            "note,serial\n\"a,00003100000000000001\nb\",2\n",
            "serial,\"note\n1,a\n",
        ] {
            assert!(
                serials(stray).unwrap_err().0.contains("quotation mark"),
                "{stray}"
            );
        }
    }

    #[test]
    fn what_a_chinese_office_adds_to_a_list_is_passed_over() {
        assert_eq!(
            serials("序号,卡　号*,region\n1,\u{A0}１２\u{A0}３４\n序号,卡号\n2,5\n合 计,,2\n"),
            Ok(vec![(2, "12 34".into()), (4, "5".into())])
        );
    }

    #[test]
    fn a_cell_with_a_control_character_is_refused() {
        let faults = serials("serial\n1\n\u{1B}[32m2").unwrap_err().0;
        assert!(
            faults.contains("line 3") && faults.contains("control"),
            "{faults}"
        );
    }

    #[test]
    fn a_column_whose_digits_past_the_fifteenth_are_all_zeros_is_refused() {
        let refused = |cells: &[String]| {
            let faults = serials(&format!("serial\n{}", cells.join("\n"))).err();
            faults.map_or(0, |faults| faults.0.matches("rounded").count())
        };
        let tens = Vec::from_iter((1..=5).map(|ten| format!("000031000000123456{ten}0")));
        assert_eq!(refused(&tens), 5);
        assert_eq!(refused(&tens[..4]), 0);
        assert_eq!(
            refused(&[&tens[..], &["00003100000012345651".into()]].concat()),
            0
        );
        for (cell, count) in [
            ("31003100000020100000", 1),
            ("\"31,003,100,000,020,100,000\"", 1),
            ("3.10031E+19", 1),
            ("3100 3100 0000 2010 0000", 0),
            ("31003100000020110000", 0),
        ] {
            assert_eq!(
                refused(&[cell.into(), "31003100000020000001".into()]),
                count,
                "{cell}"
            );
        }
    }
}
