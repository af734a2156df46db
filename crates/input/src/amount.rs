//! Amounts of money as people type them.

use crate::{InputError, narrow, printable};

/// Reads an amount in yuan, such as `¥1,234.50`, as a number of fen.
pub fn parse_fen(typed: &str) -> Result<u32, InputError> {
    read_fen(&narrow(typed).to_uppercase()).map_err(|cause| {
        let shown: String = printable(typed).chars().take(40).collect();
        InputError(format!("\"{shown}\" is not an amount in yuan: {cause}"))
    })
}

fn read_fen(text: &str) -> Result<u32, &'static str> {
    let text = text.trim();
    let text = ["¥", "￥", "RMB", "CNY"]
        .iter()
        .find_map(|sign| text.strip_prefix(sign))
        .unwrap_or(text);
    let text = ["元", "RMB", "CNY"]
        .iter()
        .find_map(|unit| text.strip_suffix(unit))
        .unwrap_or(text)
        .trim();
    if text.starts_with(['-', '−', '(']) {
        return Err("it is negative");
    }
    if text.contains('E') && text.starts_with(|first: char| first.is_ascii_digit()) {
        return Err("it has an exponent; write the digits out");
    }
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let (whole, fraction) = (whole.trim_end(), fraction.trim_start());
    if fraction.contains(',') || (whole.contains(',') && !is_grouped(whole, ',')) {
        return Err("the comma is ambiguous; use a point for the decimals, as in 12.50");
    }
    if whole.contains(' ') && !is_grouped(whole, ' ') {
        return Err("there is a space between its digits");
    }
    let whole = whole.replace([',', ' '], "");
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("write it like 12.50");
    }
    if fraction.len() > 2 {
        return Err("it has a third decimal, and the smallest unit is one fen (0.01)");
    }
    format!("{whole}{fraction:0<2}")
        .parse()
        .map_err(|_| "it is too large; the most is 42949672.95")
}

/// Whether the separator stands between thousands, and so cannot be a decimal mark.
fn is_grouped(whole: &str, separator: char) -> bool {
    let mut groups = whole.split(separator);
    groups
        .next()
        .is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3)
}

/// Fen as yuan, for sums and balances that may be negative or large.
pub fn yuan(fen: i64) -> String {
    format!(
        "{}{}.{:02}",
        if fen < 0 { "-" } else { "" },
        fen.unsigned_abs() / 100,
        fen.unsigned_abs() % 100
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_read_as_people_type_them() {
        for typed in [
            "12.50",
            "12.5",
            "¥12.50",
            "￥ 12.5",
            "１２．５０",
            "12.5元",
            " 12.5 元 ",
            "12。5",
            "rmb12.5",
        ] {
            assert_eq!(parse_fen(typed), Ok(1250), "{typed}");
        }
        for (typed, fen) in [
            ("1,234.50", 123_450),
            ("1，234", 123_400),
            (".5", 50),
            ("42949672.95", u32::MAX),
        ] {
            assert_eq!(parse_fen(typed), Ok(fen), "{typed}");
        }
    }

    #[test]
    fn a_refusal_names_its_cause() {
        for (typed, cause) in [
            ("1.005", "third decimal"),
            ("1e3", "exponent"),
            ("-5", "negative"),
            ("¥-5", "negative"),
            ("42949672.96", "too large"),
            ("12,50", "comma"),
            ("0,125", "comma"),
            ("1.234,50", "comma"),
            ("12 50", "space"),
            ("", "like 12.50"),
            ("1.2.3", "like 12.50"),
            ("+1", "like 12.50"),
        ] {
            assert!(parse_fen(typed).unwrap_err().0.contains(cause), "{typed}");
        }
    }
}
