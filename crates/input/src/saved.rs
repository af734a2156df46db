//! Reading a file in whichever form it was saved.

#[cfg(feature = "workbooks")]
use crate::workbook::to_csv;
use crate::{
    InputError,
    text::{LIST_LIMIT, decode, decode_noisy},
};
use std::{fs::File, io::Read, path::Path};
use zeroize::Zeroizing;

const ZIP: &[u8] = b"PK\x03\x04";
const COMPOUND_FILE: &[u8] = b"\xD0\xCF\x11\xE0";

/// Reads a file of at most `limit` bytes, as `decode_saved` does. The path `-` is standard input.
pub fn read_text(path: &Path, limit: u64) -> Result<String, InputError> {
    read(path, limit, decode_saved)
}

pub fn read_log(path: &Path) -> Result<String, InputError> {
    read(path, LIST_LIMIT, |bytes| Ok(decode_noisy(bytes)))
}

/// Text in any encoding, or a workbook as CSV, so that every list has one reader.
pub fn decode_saved(bytes: &[u8]) -> Result<String, InputError> {
    if bytes.starts_with(ZIP) {
        to_csv(bytes)
    } else if bytes.starts_with(COMPOUND_FILE) {
        Err(InputError::new(
            "it is an old .xls workbook, or has a password; save it as .xlsx with none, or as CSV",
        ))
    } else {
        decode(bytes)
    }
}

#[cfg(not(feature = "workbooks"))]
fn to_csv(_: &[u8]) -> Result<String, InputError> {
    Err(InputError::new(
        "this program reads no workbooks; save it as CSV",
    ))
}

fn read(
    path: &Path,
    limit: u64,
    decode: fn(&[u8]) -> Result<String, InputError>,
) -> Result<String, InputError> {
    let mut bytes = Zeroizing::new(Vec::new());
    let read = if path == Path::new("-") {
        std::io::stdin().take(limit + 1).read_to_end(&mut bytes)
    } else {
        File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
    };
    let text = match read {
        Err(error) => Err(InputError(format!("cannot read it: {error}"))),
        Ok(size) if size as u64 > limit => Err(InputError(format!(
            "it is larger than the limit of {} MB",
            limit >> 20
        ))),
        Ok(_) => decode(&bytes),
    };
    text.map_err(|error| error.at(path.display()))
}
