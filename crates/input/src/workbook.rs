//! An .xlsx workbook as the CSV of its visible sheets, with one line for each row.

use crate::{
    InputError,
    cells::{DIGITS_KEPT, UNCALCULATED},
    printable,
    text::{LIST_LIMIT, SHEET_MARK},
};
use calamine::{DataRef, Dimensions, Reader, SheetType, SheetVisible, Xlsx, XlsxError};
use chrono::{NaiveDateTime, NaiveTime};
use std::{
    collections::BTreeMap,
    fmt::Display,
    io::{self, Cursor, Read},
};

/// The most rows and columns that a sheet can have.
const ROWS: u32 = 1 << 20;
const COLUMNS: u32 = 1 << 14;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

/// The cells that are not empty, by row and column.
type Cells = BTreeMap<(u32, u32), Shown>;

#[derive(Clone)]
struct Shown {
    text: String,
    is_number: bool,
}

/// How much text a workbook may still come to. A small file can unpack to any size.
struct Allowance(u64);

impl Allowance {
    fn spend(&mut self, bytes: u64) -> Result<(), InputError> {
        self.0 = self.0.checked_sub(bytes).ok_or_else(|| {
            InputError(format!(
                "it unpacks to more than the limit of {} MB",
                LIST_LIMIT >> 20
            ))
        })?;
        Ok(())
    }
}

fn unreadable(cause: impl Display) -> InputError {
    InputError(format!(
        "it is no .xlsx workbook, or is damaged ({}); save it again as .xlsx or as CSV",
        printable(&cause.to_string())
    ))
}

pub(crate) fn to_csv(bytes: &[u8]) -> Result<String, InputError> {
    check_unpacked_size(bytes)?;
    // No file may stop the program, and calamine does not promise that of a damaged one.
    std::panic::catch_unwind(|| read_sheets(bytes))
        .unwrap_or_else(|_| Err(unreadable("a value is out of range")))
}

/// It unpacks each part, because the sizes that a zip file states may be false.
fn check_unpacked_size(bytes: &[u8]) -> Result<(), InputError> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut allowance = Allowance(LIST_LIMIT);
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(unreadable)?;
        let size = io::copy(&mut part.take(allowance.0 + 1), &mut io::sink());
        allowance.spend(size.map_err(unreadable)?)?;
    }
    Ok(())
}

fn read_sheets(bytes: &[u8]) -> Result<String, InputError> {
    let mut workbook =
        Xlsx::new(Cursor::new(bytes)).map_err(|error: XlsxError| unreadable(error))?;
    let zeros_are_stand_ins = asks_for_calculation(bytes).unwrap_or(false);
    let (mut allowance, mut sheets) = (Allowance(LIST_LIMIT), Vec::new());
    for sheet in workbook.sheets_metadata().to_vec() {
        if sheet.visible != SheetVisible::Visible || sheet.typ != SheetType::WorkSheet {
            continue;
        }
        let mut cells = read_cells(&mut workbook, &sheet.name, &mut allowance)?;
        mark_uncalculated(&mut workbook, &sheet.name, &mut cells, zeros_are_stand_ins)?;
        let merged = workbook.merge_cells_by_sheet_name(&sheet.name);
        for area in merged.map_err(unreadable)? {
            fill_down(&mut cells, area, &mut allowance)?;
        }
        if !cells.is_empty() {
            sheets.push((sheet.name, lines(&cells, &mut allowance)?));
        }
    }
    if sheets.len() <= 1 {
        return Ok(sheets.pop().map(|(_, text)| text).unwrap_or_default());
    }
    let marked =
        |(name, text): &(String, String)| format!("{SHEET_MARK}{}\n{text}", printable(name));
    Ok(sheets.iter().map(marked).collect())
}

fn read_cells(
    workbook: &mut Workbook<'_>,
    sheet: &str,
    allowance: &mut Allowance,
) -> Result<Cells, InputError> {
    let mut reader = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
    let mut cells = Cells::new();
    while let Some((cell, style)) = reader.next_cell_with_style_id().map_err(unreadable)? {
        let (row, column) = cell.get_position();
        if row >= ROWS || column >= COLUMNS {
            return Err(unreadable("a cell lies outside its sheet"));
        }
        let style = reader.styles().get(style);
        let format = style.and_then(|style| style.number_format.as_ref());
        let value = cell.get_value();
        let text = shown(value, format.map_or("", |format| &format.format_code));
        allowance.spend(text.len() as u64)?;
        if !text.is_empty() {
            let is_number = matches!(value, DataRef::Int(_) | DataRef::Float(_));
            cells.insert((row, column), Shown { text, is_number });
        }
    }
    Ok(cells)
}

/// A program that writes workbooks cannot work formulas out, and leaves that to the first spreadsheet to open one.
fn asks_for_calculation(bytes: &[u8]) -> Option<bool> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).ok()?;
    let settings = io::read_to_string(archive.by_name("xl/workbook.xml").ok()?).ok()?;
    Some(settings.contains("fullCalcOnLoad=\"1\""))
}

/// Such a formula has no value, or a 0, and must not pass for an empty cell or for that number.
fn mark_uncalculated(
    workbook: &mut Workbook<'_>,
    sheet: &str,
    cells: &mut Cells,
    zeros_are_stand_ins: bool,
) -> Result<(), InputError> {
    let mut reader = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
    while let Some(cell) = reader.next_cell_with_formula().map_err(unreadable)? {
        let is_missing = match cell.value {
            DataRef::Empty => true,
            DataRef::Int(0) | DataRef::Float(0.0) => zeros_are_stand_ins,
            DataRef::DateTime(stamp) => zeros_are_stand_ins && stamp.as_f64() == 0.0,
            _ => false,
        };
        let (row, column) = cell.pos;
        if is_missing && cell.formula.is_some() && row < ROWS && column < COLUMNS {
            let text = UNCALCULATED.into();
            cells.insert(
                cell.pos,
                Shown {
                    text,
                    is_number: true,
                },
            );
        }
    }
    Ok(())
}

/// A month, such as a typed `2026-12`, as the sheet shows it and would save it as CSV. `None` if the
/// format shows more than that.
fn month(time: NaiveDateTime, format: &str) -> Option<String> {
    let format = format
        .split(';')
        .next()?
        .rsplit(']')
        .next()?
        .replace(['"', '\\'], "");
    let letters: Vec<char> = format.to_lowercase().chars().collect();
    let field = |run: &[char]| match run {
        ['y', _, _, ..] => Some(time.format("%Y").to_string()),
        ['y', ..] => Some(time.format("%y").to_string()),
        ['m', _, _, _, ..] => Some(time.format("%B").to_string()),
        ['m', _, _] => Some(time.format("%b").to_string()),
        ['m', _] => Some(time.format("%m").to_string()),
        ['m'] => Some(time.format("%-m").to_string()),
        [letter, ..] if letter.is_ascii_alphabetic() => None,
        literal => Some(String::from_iter(literal)),
    };
    let shown: Option<String> = letters
        .chunk_by(|one, next| one == next)
        .map(field)
        .collect();
    shown.filter(|_| letters.contains(&'y'))
}

fn shown(value: &DataRef<'_>, format: &str) -> String {
    let on_one_line = |text: &str| text.replace(['\r', '\n', SHEET_MARK], " ");
    match value {
        DataRef::Int(whole) => number(*whole as f64, format),
        DataRef::Float(float) => number(*float, format),
        DataRef::SharedString(text) => on_one_line(text),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            on_one_line(text)
        }
        DataRef::Bool(truth) => truth.to_string().to_uppercase(),
        DataRef::DateTime(stamp) => match stamp.as_datetime() {
            Some(time) if time.time() == NaiveTime::MIN => {
                month(time, format).unwrap_or_else(|| time.date().to_string())
            }
            Some(time) => time.to_string(),
            None => "#NUM!".into(),
        },
        DataRef::Error(error) => error.to_string(),
        DataRef::Empty => String::new(),
    }
}

/// A number to the digits that a spreadsheet keeps. One that may have lost some gets an exponent,
/// whatever its format, and a list refuses that.
fn number(value: f64, format: &str) -> String {
    let rounded = format!("{value:.*E}", DIGITS_KEPT - 1);
    if value.abs() >= 10_f64.powi(DIGITS_KEPT as i32) {
        return rounded.replace('E', "E+");
    }
    let value: f64 = rounded.parse().unwrap_or(value);
    // A difference of large numbers is off well before its fifteenth digit.
    let value: f64 = format!("{value:.7}").parse().unwrap_or(value);
    // Such a format is how a PIN or a staff number keeps its leading zeros.
    let is_padded = format.bytes().all(|byte| byte == b'0') && value.fract() == 0.0;
    let width = if is_padded { format.len().min(64) } else { 0 };
    format!("{value:0width$}")
}

/// A cell that is merged down holds for each of its rows. A number may be their sum, so it does not.
fn fill_down(
    cells: &mut Cells,
    area: Dimensions,
    allowance: &mut Allowance,
) -> Result<(), InputError> {
    let (top, column) = area.start;
    let Some(shown) = cells.get(&area.start).filter(|it| !it.is_number).cloned() else {
        return Ok(());
    };
    for row in top + 1..=area.end.0.min(ROWS - 1) {
        allowance.spend((size_of::<Shown>() + shown.text.len()) as u64)?;
        // A title that is merged across has no rows under it.
        if area.end.1 == column {
            cells.insert((row, column), shown.clone());
        }
    }
    Ok(())
}

fn lines(cells: &Cells, allowance: &mut Allowance) -> Result<String, InputError> {
    let (mut text, mut at) = (String::new(), (0, 0));
    for (&(row, column), shown) in cells {
        let breaks = row - at.0;
        let commas = if breaks == 0 { column - at.1 } else { column };
        allowance.spend(u64::from(breaks + commas))?;
        text += &"\n".repeat(breaks as usize);
        text += &",".repeat(commas as usize);
        text.extend(["\"", &shown.text.replace('"', "\"\""), "\""]);
        at = (row, column);
    }
    Ok(text + "\n")
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    #[test]
    fn a_number_is_shown_as_it_was_typed_or_as_rounded() {
        for (value, format, text) in [
            (0.1 + 0.2, "0.00", "0.3"),
            (5000.35 - 4980.36, "General", "19.99"),
            (19.995, "0.00", "19.995"),
            (1234.5, "#,##0.00", "1234.5"),
            (12345.0, "000000", "012345"),
            (999_999_999_999_999.0, "General", "999999999999999"),
            (
                3_100_000_012_345_678.0,
                "00000000000000000000",
                "3.10000001234568E+15",
            ),
        ] {
            assert_eq!(number(value, format), text);
        }
    }

    fn zipped(parts: impl IntoIterator<Item = (String, Vec<u8>)>) -> Vec<u8> {
        let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
        for (name, bytes) in parts {
            zip.start_file(name, zip::write::SimpleFileOptions::default())
                .unwrap();
            zip.write_all(&bytes).unwrap();
        }
        zip.finish().unwrap().into_inner()
    }

    /// A workbook whose one sheet has this XML.
    fn with_sheet(xml: &str) -> Vec<u8> {
        let empty = crate::write_workbook(&[], []).unwrap();
        let mut archive = zip::ZipArchive::new(Cursor::new(empty)).unwrap();
        let names = [
            "_rels/.rels",
            "xl/workbook.xml",
            "xl/_rels/workbook.xml.rels",
            "xl/styles.xml",
        ];
        let parts = names.map(|name| {
            let mut bytes = Vec::new();
            archive
                .by_name(name)
                .unwrap()
                .read_to_end(&mut bytes)
                .unwrap();
            (name.to_owned(), bytes)
        });
        let sheet = format!("<worksheet><sheetData>{xml}</sheetData></worksheet>");
        zipped(
            parts
                .into_iter()
                .chain([("xl/worksheets/sheet1.xml".into(), sheet.into())]),
        )
    }

    #[test]
    fn a_damaged_or_swollen_workbook_is_refused() {
        let cell = |place: &str| format!("<row><c r=\"{place}\"><v>1</v></c></row>");
        let whole = with_sheet(&cell("B2"));
        assert_eq!(to_csv(&whole).unwrap(), "\n,\"1\"\n");
        let far_right: String = (1..9000).map(|row| cell(&format!("XFD{row}"))).collect();
        for (bytes, cause) in [
            (whole[..whole.len() / 2].to_vec(), "damaged"),
            (zipped([("content.xml".into(), Vec::new())]), "no .xlsx"),
            (with_sheet(&cell("A99999999999999")), "damaged"),
            (with_sheet(&cell("ZZZZZZZZZZZZ1")), "damaged"),
            (with_sheet("<row><c t=\"s\"><v>7</v></c></row>"), "damaged"),
            (with_sheet(&far_right), "128 MB"),
        ] {
            assert!(to_csv(&bytes).unwrap_err().0.contains(cause), "{cause}");
        }
    }
}
