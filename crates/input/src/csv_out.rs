//! CSV for a spreadsheet to open.

use crate::{narrow, printable};
use std::io::{self, Write};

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
