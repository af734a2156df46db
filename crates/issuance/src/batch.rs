//! The list of holders for a batch of cards.

use crate::{Holder, Profile};
use fenpos_input::{
    Column, InputError, LIST_LIMIT,
    headings::{EXPIRY, NAME, SERIAL},
    parse_date, read_table, read_text,
};
use fenpos_pboc::Serial;
use std::{collections::BTreeMap, path::Path};

const PIN: Column = &["pin", "password", "密码", "初始密码", "卡密码"];
const ID_NUMBER: Column = &["id_number", "证件号码", "身份证号", "身份证号码"];
const START: Column = &["start", "start_date", "启用日期", "生效日期"];

/// Reads and checks every row. What a row leaves out comes from the profile.
pub fn read_batch<Chip>(path: &Path, profile: &Profile<Chip>) -> Result<Vec<Holder>, InputError> {
    let text = zeroize::Zeroizing::new(read_text(path, LIST_LIMIT)?);
    let (mut holders, mut lines) = (Vec::new(), BTreeMap::new());
    let read = read_table(
        &text,
        &[SERIAL, PIN, NAME, ID_NUMBER, START, EXPIRY],
        |row| {
            let serial: Serial = row
                .parse(SERIAL, str::parse)?
                .ok_or_else(|| InputError::new("it has no serial"))?;
            // Keys are diversified by the last eight bytes, so those must differ too.
            if let Some(first) = lines.insert(serial.factor().0, row.line) {
                return Err(InputError(format!(
                    "line {first} has the same serial, or the same last 16 digits"
                )));
            }
            let usual = profile.holder(serial);
            let holder = Holder {
                serial,
                pin: row.parse(PIN, str::parse)?.or(usual.pin),
                name: row.get(NAME).map_or(usual.name, str::to_owned),
                id_number: row.get(ID_NUMBER).map_or(usual.id_number, str::to_owned),
                start: row.parse(START, parse_date)?.unwrap_or(usual.start),
                expiry: row.parse(EXPIRY, parse_date)?.unwrap_or(usual.expiry),
            };
            if holder.id_number.to_uppercase().contains("E+") {
                return Err(InputError::new(
                    "id_number: a spreadsheet has rounded it; format the column as text",
                ));
            }
            if holder.expiry < holder.start {
                return Err(InputError::new("it expires before it starts"));
            }
            holder
                .check(profile.needs_pin())
                .map(|()| holders.push(holder))
        },
    );
    read.map(|()| holders)
        .map_err(|error| error.at(path.display()))
}
