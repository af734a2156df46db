//! Finding a list's header, its separator, and the sheet that it is on.

use crate::{InputError, narrow, printable, suggestion, text::SHEET_MARK};

/// How many lines may stand above the header.
const TITLE_LINES: usize = 20;
const SEPARATORS: [u8; 4] = *b",;\t|";
/// What may follow a column's name. A unit of fen is not here, so it is never read as yuan.
const DECORATIONS: [&str; 7] = ["*", ":", "(元)", "(yuan)", "(cny)", "(rmb)", "(¥)"];
/// Other columns that lists do have, although they are two letters from one of ours.
const NO_MISSPELLINGS: [&str; 3] = ["region", "person", "season"];

/// For columns whose default would be costly, what any other heading for them is likely to hold.
const TELLING_WORDS: [(&str, &[&str]); 3] = [
    ("pin", &["password", "pin_", "_pin", "密码"]),
    (
        "expiry",
        &["expir", "valid_", "有效期", "截止", "到期", "失效"],
    ),
    ("amount", &["amount", "金额"]),
];

/// The names that a column may have. The first is the one that errors use.
pub type Column = &'static [&'static str];

pub(crate) struct Layout<'a> {
    pub(crate) separator: u8,
    pub(crate) columns: Vec<Option<Column>>,
    /// All that is under the header, and how many lines stand above that.
    pub(crate) body: &'a str,
    pub(crate) lines_above: usize,
}

pub(crate) fn name(column: Column) -> &'static str {
    column.first().copied().unwrap_or_default()
}

pub(crate) fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes())
}

fn plain(cell: &str) -> String {
    let cell = narrow(cell).to_lowercase();
    let mut cell = cell.trim().trim_matches('"').trim_start_matches('*');
    for decoration in DECORATIONS {
        cell = cell.strip_suffix(decoration).unwrap_or(cell).trim();
    }
    // Chinese headings are spaced out to fill their column.
    let joint = if cell.is_ascii() { "_" } else { "" };
    let words: Vec<&str> = cell.split_whitespace().collect();
    words.join(joint).replace('-', "_")
}

pub(crate) fn is_heading(cell: &str, column: Column) -> bool {
    column.contains(&plain(cell).as_str())
}

/// The header is the first line that names the first of `columns`.
pub(crate) fn find_layout<'a>(
    text: &'a str,
    columns: &[Column],
    may_lack_header: bool,
) -> Result<Layout<'a>, InputError> {
    let on_sheet = |sheet: &'a str| {
        let without = || without_header(sheet, columns).filter(|_| may_lack_header);
        with_header(sheet, columns).or_else(|| without().map(Ok))
    };
    let found = match text.strip_prefix(SHEET_MARK) {
        None => on_sheet(text),
        Some(sheets) => {
            let named = sheets
                .split(SHEET_MARK)
                .filter_map(|sheet| sheet.split_once('\n'));
            let (names, mut lists): (Vec<&str>, Vec<_>) = named
                .filter_map(|(name, sheet)| Some((name, on_sheet(sheet)?)))
                .unzip();
            if lists.len() > 1 {
                return Err(InputError(format!(
                    "the sheets `{}` each hold a list; keep one in a file",
                    printable(&names.join("`, `"))
                )));
            }
            lists.pop()
        }
    };
    found.unwrap_or_else(|| {
        Err(InputError(format!(
            "no header with a `{}` column in the first {TITLE_LINES} lines",
            name(columns.first().copied().unwrap_or_default())
        )))
    })
}

fn with_header<'a>(text: &'a str, columns: &[Column]) -> Option<Result<Layout<'a>, InputError>> {
    let (key, mut start) = (columns.first().copied(), 0);
    for (line, number) in text.split_inclusive('\n').take(TITLE_LINES).zip(1..) {
        let rest = text.get(start..)?;
        for separator in SEPARATORS.into_iter().filter(|_| !line.trim().is_empty()) {
            // A heading may itself run over lines.
            let (mut reader, mut record) = (reader(rest, separator), csv::StringRecord::new());
            reader.read_record(&mut record).ok()?;
            let cells: Vec<String> = record.iter().map(plain).collect();
            let column_of = |cell: &String| {
                let mut known = columns.iter().copied();
                known.find(|column| column.contains(&cell.as_str()))
            };
            let found: Vec<Option<Column>> = cells.iter().map(column_of).collect();
            if !found.contains(&key) {
                continue;
            }
            let (header, body) = rest.split_at_checked(reader.position().byte() as usize)?;
            let checked = if header.matches('"').count() % 2 == 1 && header.trim().contains('\n') {
                Err(InputError::new("a quotation mark is missing"))
            } else {
                check_header(&cells, &found, columns)
            };
            let layout = Layout {
                separator,
                columns: found,
                body,
                lines_above: number - 1 + header.matches('\n').count(),
            };
            let at_line = |error: InputError| error.at(format_args!("line {number}"));
            return Some(checked.map(|()| layout).map_err(at_line));
        }
        start += line.len();
    }
    None
}

/// With no header, the first cell of the first line is a number.
fn without_header<'a>(text: &'a str, columns: &[Column]) -> Option<Layout<'a>> {
    let is_filled = |line: &String| line.contains(char::is_alphanumeric);
    let first_line = text.lines().map(narrow).find(is_filled)?;
    let separator = SEPARATORS
        .into_iter()
        .filter(|_| columns.len() > 1)
        .filter_map(|separator| Some((first_line.find(char::from(separator))?, separator)))
        .min();
    let (end, separator) = separator.unwrap_or((first_line.len(), b','));
    let first = first_line.get(..end)?.trim();
    let is_number = first.chars().filter(char::is_ascii_digit).count() > first.len() / 2;
    is_number.then(|| Layout {
        separator,
        columns: columns.iter().copied().map(Some).collect(),
        body: text,
        lines_above: 0,
    })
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
        let near = absent
            .clone()
            .find(|known| known.len() > 4 && strsim::damerau_levenshtein(cell, known) <= 2);
        if let (None, Some(near), false) = (column, near, NO_MISSPELLINGS.contains(&cell.as_str()))
        {
            return Err(InputError(format!(
                "no column is called `{}`; {}",
                printable(cell),
                suggestion(cell, &[near])
            )));
        }
        let is_like = |known: &&str| {
            let telling = TELLING_WORDS.iter().filter(|(column, _)| column == known);
            telling
                .flat_map(|(_, words)| *words)
                .any(|word| cell.contains(word))
        };
        if let (None, Some(like)) = (column, absent.find(is_like)) {
            let unit = if like == "amount" { ", in yuan" } else { "" };
            return Err(InputError(format!(
                "no column is called `{}`; call it `{like}`{unit}, or remove it",
                printable(cell)
            )));
        }
    }
    Ok(())
}
