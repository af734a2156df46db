//! CSV in and out, for spreadsheets.

use crate::{InputError, narrow, printable, suggestion};
use std::io::{self, Write};

/// How many lines may stand above the header.
const TITLE_LINES: usize = 20;
const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];

/// The names that a column may have. The first is the one that errors use.
pub type Column = &'static [&'static str];

pub struct Row<'a> {
    pub line: u64,
    record: &'a csv::StringRecord,
    layout: &'a Layout,
}

impl Row<'_> {
    /// The trimmed cell under a column, unless it is empty or the column is absent.
    pub fn get(&self, column: Column) -> Option<&str> {
        let position = self
            .layout
            .columns
            .iter()
            .position(|found| *found == Some(column))?;
        self.record
            .get(position)
            .map(str::trim)
            .filter(|cell| !cell.is_empty())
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
}

struct Layout {
    separator: u8,
    header_line: usize,
    columns: Vec<Option<Column>>,
}

fn name(column: Column) -> &'static str {
    column.first().copied().unwrap_or_default()
}

/// Gives each row under the header to `each`, and reports the bad rows together, by line.
/// The header is the first line that names the first of `columns`.
pub fn read_table(
    text: &str,
    columns: &[Column],
    each: impl FnMut(&Row<'_>) -> Result<(), InputError>,
) -> Result<(), InputError> {
    let may_lack_header = columns.len() == 1;
    let faults = read(text, &find_header(text, columns, may_lack_header)?, each)?;
    let named = |(line, fault): (u64, InputError)| fault.at(format_args!("line {line}")).0;
    match Vec::from_iter(faults.into_iter().map(named)).join("\n") {
        none if none.is_empty() => Ok(()),
        faults => Err(InputError(faults)),
    }
}

/// The same, and the bad rows are returned with their lines. A list with no header has the columns
/// in the order given.
pub fn read_rows(
    text: &str,
    columns: &[Column],
    each: impl FnMut(&Row<'_>) -> Result<(), InputError>,
) -> Result<Vec<(u64, InputError)>, InputError> {
    read(text, &find_header(text, columns, true)?, each)
}

fn read(
    text: &str,
    layout: &Layout,
    mut each: impl FnMut(&Row<'_>) -> Result<(), InputError>,
) -> Result<Vec<(u64, InputError)>, InputError> {
    let start: usize = text
        .split_inclusive('\n')
        .take(layout.header_line)
        .map(str::len)
        .sum();
    let body = text.get(start..).unwrap_or_default();
    let mut reader = reader(body, layout.separator);
    let mut record = csv::StringRecord::new();
    let mut faults = Vec::new();
    while reader
        .read_record(&mut record)
        .map_err(|error| InputError(error.to_string()))?
    {
        if record.iter().all(|cell| cell.trim().is_empty()) {
            continue;
        }
        // The reader's position is before any empty lines that it skipped.
        let (byte, line) = record
            .position()
            .map_or((0, 1), |position| (position.byte(), position.line()));
        let skipped = body
            .bytes()
            .skip(byte as usize)
            .take_while(|byte| *byte == b'\n')
            .count();
        let line = line + (skipped + layout.header_line) as u64;
        let outcome = if record.iter().any(|cell| cell.contains('\n')) {
            Err(InputError::new(
                "a cell runs over several lines; is a quotation mark missing?",
            ))
        } else if record
            .iter()
            .skip(layout.columns.len())
            .any(|cell| !cell.trim().is_empty())
        {
            Err(InputError::new(
                "it has more cells than the header; quote any cell that holds the separator",
            ))
        } else {
            each(&Row {
                line,
                record: &record,
                layout,
            })
        };
        faults.extend(outcome.err().map(|fault| (line, fault)));
    }
    Ok(faults)
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes())
}

fn find_header(
    text: &str,
    columns: &[Column],
    may_lack_header: bool,
) -> Result<Layout, InputError> {
    let key = columns.first().copied().unwrap_or_default();
    let plain = |cell: &str| {
        narrow(cell)
            .trim()
            .trim_matches('"')
            .to_lowercase()
            .replace([' ', '-'], "_")
    };
    for (line, header_line) in text.lines().take(TITLE_LINES).zip(1..) {
        for separator in SEPARATORS {
            let Some(Ok(record)) = reader(line, separator).records().next() else {
                continue;
            };
            let cells: Vec<String> = record.iter().map(plain).collect();
            let found: Vec<Option<Column>> = cells
                .iter()
                .map(|cell| {
                    columns
                        .iter()
                        .copied()
                        .find(|column| column.contains(&cell.as_str()))
                })
                .collect();
            if found.contains(&Some(key)) {
                check_header(&cells, &found, columns)
                    .map_err(|error| error.at(format_args!("line {header_line}")))?;
                return Ok(Layout {
                    separator,
                    header_line,
                    columns: found,
                });
            }
        }
    }
    // With no header, the first cell of the first line is a number.
    let first_line = text
        .lines()
        .map(plain)
        .find(|line| !line.is_empty())
        .unwrap_or_default();
    let separator = SEPARATORS
        .into_iter()
        .find(|separator| columns.len() > 1 && first_line.contains(char::from(*separator)));
    let first = separator
        .and_then(|separator| first_line.split(char::from(separator)).next())
        .unwrap_or(&first_line);
    if may_lack_header && first.chars().filter(char::is_ascii_digit).count() > first.len() / 2 {
        return Ok(Layout {
            separator: separator.unwrap_or(b','),
            header_line: 0,
            columns: columns.iter().copied().map(Some).collect(),
        });
    }
    Err(InputError(format!(
        "no header with a `{}` column in the first {TITLE_LINES} lines",
        name(key)
    )))
}

/// Other columns are ignored, but a repeated or misspelt one would silently lose data.
fn check_header(
    cells: &[String],
    found: &[Option<Column>],
    columns: &[Column],
) -> Result<(), InputError> {
    for (position, (cell, column)) in cells.iter().zip(found).enumerate() {
        if column.is_some() && found.iter().take(position).any(|earlier| earlier == column) {
            return Err(InputError(format!("the column `{cell}` appears twice")));
        }
        let mut absent = columns
            .iter()
            .filter(|column| !found.contains(&Some(**column)))
            .map(|column| name(column));
        let near =
            absent.find(|known| known.len() > 4 && strsim::damerau_levenshtein(cell, known) <= 2);
        if let (None, Some(near)) = (column, near) {
            return Err(InputError(format!(
                "no column is called `{}`; {}",
                printable(cell),
                suggestion(cell, &[near])
            )));
        }
    }
    Ok(())
}

/// Writes CSV that a spreadsheet opens as UTF-8, without rounding an identifier or running a cell.
pub fn write_csv(
    mut output: impl Write,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> io::Result<()> {
    output.write_all("\u{FEFF}".as_bytes())?;
    let mut writer = csv::WriterBuilder::new()
        .terminator(csv::Terminator::CRLF)
        .from_writer(output);
    for row in rows {
        writer.write_record(row.iter().map(|cell| inert(cell)))?;
    }
    writer.flush()
}

fn inert(cell: &str) -> String {
    let cell = printable(cell);
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let is_amount = cell
        .strip_prefix('-')
        .unwrap_or(&cell)
        .split_once('.')
        .is_some_and(|(a, b)| digits(a) && digits(b));
    let reads_as_number = digits(&cell.replacen(['E', 'e'], "", 1));
    let would_change =
        cell.len() > 11 || !digits(&cell) || (cell.len() > 1 && cell.starts_with('0'));
    if reads_as_number && would_change && cell.len() >= 8 {
        // Groups of four are text to every spreadsheet, and our own readers accept them.
        let groups: Vec<_> = cell
            .as_bytes()
            .chunks(4)
            .map(String::from_utf8_lossy)
            .collect();
        groups.join(" ")
    } else if (reads_as_number && would_change)
        || (!is_amount && narrow(&cell).trim_start().starts_with(['=', '+', '-', '@']))
    {
        format!("'{cell}")
    } else {
        cell
    }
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
    fn written_cells_stay_text() {
        let cells = [
            "00003100000012345678",
            "=1+1",
            "-3.50",
            "-1+2",
            "张三",
            "007",
            "12",
        ];
        let mut written = Vec::new();
        write_csv(&mut written, [cells.map(String::from).to_vec()]).unwrap();
        assert_eq!(
            String::from_utf8(written).unwrap(),
            "\u{FEFF}0000 3100 0000 1234 5678,'=1+1,-3.50,'-1+2,张三,'007,12\r\n"
        );
    }
}
