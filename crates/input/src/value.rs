//! Hex, identifiers and dates. The hex errors never quote their input, which may be a key.

use crate::{InputError, cells::ROUNDED, narrow, printable};
use chrono::NaiveDate;
use zeroize::Zeroizing;

/// Hex in either case, with or without `0x`, spaces, colons, commas or dashes between its bytes.
pub fn parse_hex(text: &str) -> Result<Vec<u8>, InputError> {
    if let Ok(bytes) = hex::decode(text) {
        return Ok(bytes);
    }
    let text = Zeroizing::new(narrow(text));
    let groups = text.split(|c: char| c.is_whitespace() || matches!(c, ':' | '-' | ',' | '_'));
    let digits: Zeroizing<String> = Zeroizing::new(
        groups
            .map(|group| group.trim_start_matches("0x").trim_start_matches("0X"))
            .collect(),
    );
    if !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(InputError::new(
            "it has a character that is not a hex digit",
        ));
    }
    hex::decode(&*digits)
        .map_err(|_| InputError(format!("it has an odd number of digits ({})", digits.len())))
}

/// An identifier of exactly `N` bytes, such as a serial, which may have been through a spreadsheet.
pub fn parse_identifier<const N: usize>(text: &str) -> Result<[u8; N], InputError> {
    let mut bytes = [0; N];
    if hex::decode_to_slice(text, &mut bytes).is_ok() {
        return Ok(bytes);
    }
    let text = narrow(text).to_uppercase();
    let text = text.trim().trim_matches(['\'', '=', '"']);
    if text.contains("E+") || (text.contains('.') && text.contains('E')) {
        return Err(InputError::new(ROUNDED));
    }
    let bytes =
        parse_hex(text).map_err(|error| InputError(format!("{error}; it must have {}", 2 * N)))?;
    let digits = 2 * bytes.len();
    bytes.try_into().map_err(|_| {
        InputError(format!(
            "it has {digits} digits and must have {}, leading zeros included",
            2 * N
        ))
    })
}

/// A date in any spelling that can mean only one day. A time after it is ignored.
pub fn parse_date(typed: &str) -> Result<NaiveDate, InputError> {
    let refuse = |cause: &str| {
        InputError(format!(
            "\"{}\" {cause}; write it like 2030-12-31",
            printable(typed)
        ))
    };
    let text = narrow(typed);
    let text = text.trim();
    for format in ["%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%d %B %Y", "%B %d, %Y"] {
        if let Ok(date) = NaiveDate::parse_from_str(text, format) {
            return Ok(date);
        }
    }
    let numbers = text
        .split(|c: char| !c.is_ascii_digit())
        .filter(|part| !part.is_empty());
    let numbers: Vec<u32> = numbers
        .take(3)
        .map_while(|part| part.parse().ok())
        .collect();
    let (year, month, day) = match numbers[..] {
        [packed @ 10_000_000..=99_999_999, ..] => {
            (packed / 10_000, packed / 100 % 100, packed % 100)
        }
        [year @ 1000..=9999, month, day] => (year, month, day),
        [day, month, year @ 1000..=9999] if day > 12 || day == month => (year, month, day),
        [month, day @ 13..=31, year @ 1000..=9999] => (year, month, day),
        [_, _, 1000..=9999] => return Err(refuse("could be day first or month first")),
        _ => return Err(refuse("is not a date")),
    };
    NaiveDate::from_ymd_opt(year.cast_signed(), month, day)
        .ok_or_else(|| refuse("is not a day that exists"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_may_be_spaced_and_in_either_case() {
        for typed in ["0aFF", "0A ff", "0a:ff", "0x0A, 0xFF", "０ＡＦＦ"] {
            assert_eq!(parse_hex(typed), Ok(vec![0x0A, 0xFF]), "{typed}");
        }
    }

    #[test]
    fn a_rounded_serial_is_refused() {
        assert!(
            parse_identifier::<10>("3.1E+19")
                .unwrap_err()
                .0
                .contains("spreadsheet")
        );
        assert!(
            parse_identifier::<10>("3100000012345678")
                .unwrap_err()
                .0
                .contains("leading zeros")
        );
        assert_eq!(parse_identifier::<2>("=\"0012\""), Ok([0, 0x12]));
    }

    #[test]
    fn dates_have_many_spellings() {
        let spellings = [
            "2030-12-31",
            "20301231",
            "2030/12/31 0:00",
            "2030年12月31日",
            "31.12.2030",
            "12/31/2030",
            "31 Dec 2030",
        ];
        for typed in spellings {
            assert_eq!(
                parse_date(typed).unwrap().to_string(),
                "2030-12-31",
                "{typed}"
            );
        }
        assert!(
            parse_date("01/02/2030")
                .unwrap_err()
                .0
                .contains("day first")
        );
        assert!(parse_date("2030-02-30").unwrap_err().0.contains("exists"));
    }
}
