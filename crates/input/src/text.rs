//! Text files in whatever encoding an editor or spreadsheet saved them.

use crate::InputError;
use encoding_rs::{Encoding, GB18030, UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

/// The largest settings file, key file, profile, scheme or script.
pub const SETTINGS_LIMIT: u64 = 1 << 20;
/// The largest list or log.
pub const LIST_LIMIT: u64 = 128 << 20;
/// In the text of a workbook with several sheets, it starts a line that names the next.
pub(crate) const SHEET_MARK: char = '\u{C}';

/// Decodes UTF-8, UTF-16 or GBK, with or without a byte-order mark, and ends every line with LF.
pub fn decode(bytes: &[u8]) -> Result<String, InputError> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess_encoding(bytes), 0));
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(bytes.get(mark..).unwrap_or_default())
        .map(|text| Zeroizing::new(text.into_owned()))
        .filter(|text| !text.trim_end_matches('\0').contains('\0'))
        .ok_or_else(|| {
            InputError::new("it is not text in UTF-8, UTF-16 or GBK; save it as UTF-8")
        })?;
    Ok(with_plain_lines(&text))
}

/// A log from a serial line has noise in it, which must cost no more than the lines that it is on.
pub(crate) fn decode_noisy(bytes: &[u8]) -> String {
    let (text, ..) = guess_encoding(bytes).decode(bytes);
    with_plain_lines(&Zeroizing::new(text.into_owned()))
}

fn with_plain_lines(text: &str) -> String {
    let text = text
        .trim_start_matches('\u{FEFF}')
        .trim_end_matches(['\0', '\u{1A}']);
    if text.contains('\r') {
        text.replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text.to_owned()
    }
}

fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    // Every format here is mostly ASCII, so UTF-16 shows as a zero in every other byte.
    let zeros = |from: usize| {
        bytes
            .iter()
            .take(512)
            .skip(from)
            .step_by(2)
            .filter(|byte| **byte == 0)
            .count()
    };
    let (even, odd, many) = (zeros(0), zeros(1), bytes.len().min(512) / 8);
    if odd > many && odd > 4 * even {
        UTF_16LE
    } else if even > many && even > 4 * odd {
        UTF_16BE
    } else if is_mostly_utf8(bytes) {
        UTF_8
    } else {
        GB18030
    }
}

/// One damaged byte must not turn all the Chinese of a UTF-8 file into GBK's nonsense.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let count = |(wide, broken): (usize, usize), chunk: std::str::Utf8Chunk<'_>| {
        (
            wide + chunk
                .valid()
                .chars()
                .filter(|character| character.len_utf8() > 2)
                .count(),
            broken + chunk.invalid().len(),
        )
    };
    let (wide, broken) = bytes.utf8_chunks().fold((0, 0), count);
    broken == 0 || wide > 2 * broken
}

/// Turns the full-width forms that a Chinese keyboard types into ASCII, and drops invisible marks.
pub fn narrow(text: &str) -> String {
    text.chars()
        .filter_map(|character| match character {
            '\u{FF01}'..='\u{FF5E}' => char::from_u32(u32::from(character) - 0xFEE0),
            '\u{3000}' | '\u{A0}' | '\u{202F}' => Some(' '),
            '。' => Some('.'),
            '\u{200B}' | '\u{FEFF}' => None,
            other => Some(other),
        })
        .collect()
}

/// Text from outside with nothing left in it that a terminal, a log or a printer would obey.
pub fn printable(text: &str) -> String {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|character| if steers(character) { '?' } else { character })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{read_log, read_text};
    use std::path::Path;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "name = \"张三\"\r\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [
            text.as_bytes().to_vec(),
            [b"\xEF\xBB\xBF", text.as_bytes()].concat(),
            [b"\xFF\xFE", &little[..]].concat(),
            little,
            big,
            b"name = \"\xD5\xC5\xC8\xFD\"\r".to_vec(),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "name = \"张三\"\n");
        }
    }

    #[test]
    fn noise_is_refused_in_a_document_and_borne_in_a_log() {
        let noisy = [
            "发送: 0084000004\r\n".as_bytes(),
            b"\xFF\0\r\n",
            "接收: 9000\r\n".as_bytes(),
        ]
        .concat();
        assert!(decode(&noisy).is_err());
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, noisy).unwrap();
        assert_eq!(
            read_log(file.path()).unwrap(),
            "发送: 0084000004\n\u{FFFD}\0\n接收: 9000\n"
        );
    }

    #[test]
    fn a_binary_file_is_refused() {
        assert!(
            decode(b"PK\x03\x04\0\0\xFF\xFF")
                .unwrap_err()
                .0
                .contains("not text")
        );
    }

    #[test]
    fn an_endless_file_is_refused_at_the_limit() {
        assert!(
            read_text(Path::new("/dev/zero"), SETTINGS_LIMIT)
                .unwrap_err()
                .0
                .contains("1 MB")
        );
    }
}
