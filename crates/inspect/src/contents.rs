//! What the bytes of an FCI or a file mean. What cannot be decoded is shown as hex.

use fenpos_input::printable;
use fenpos_iso7816::tlv;
use fenpos_pboc::{Bytes, TransactionType, When, files};
use serde_json::{Map, Value, json};

/// Named values, in order.
pub type Fields = Map<String, Value>;

#[derive(Clone, Copy)]
enum Form {
    Hex,
    Number,
    Date,
    Time,
    Type,
    Text,
}

use Form::{Date, Hex, Number, Text, Time, Type};

/// Each field's name, offset, length and form.
type Layout = &'static [(&'static str, usize, usize, Form)];

const PUBLIC: Layout = &[
    ("issuer", 0, 8, Hex),
    ("application_type", 8, 1, Hex),
    ("application_version", 9, 1, Hex),
    ("serial", 10, 10, Hex),
    ("start", 20, 4, Date),
    ("expiry", 24, 4, Date),
    ("issuer_fci", 28, 2, Hex),
];
const TOLL_PUBLIC: Layout = &[
    ("issuer", 0, 8, Hex),
    ("card_type", 8, 1, Hex),
    ("version", 9, 1, Hex),
    ("serial", 10, 10, Hex),
    ("network", 10, 2, Hex),
    ("card_number", 12, 8, Hex),
    ("start", 20, 4, Date),
    ("expiry", 24, 4, Date),
    ("plate", 28, 12, Text),
];
const EARLY_DATES: Layout = &[
    ("issuer", 0, 4, Hex),
    ("start", 4, 4, Date),
    ("expiry", 8, 4, Date),
];
const BEIJING: Layout = &[
    ("serial", 0, 8, Hex),
    ("start", 24, 4, Date),
    ("expiry", 28, 4, Date),
];
const LINGNAN: Layout = &[
    ("serial", 8, 8, Hex),
    ("start", 23, 4, Date),
    ("expiry", 27, 4, Date),
];
const SHENZHEN_NUMBER: Layout = &[("card_number", 16, 4, Hex)];
const MACAU_NUMBER: Layout = &[("card_number", 35, 5, Hex)];
const HOLDER: Layout = &[
    ("holder_flag", 0, 1, Hex),
    ("staff_flag", 1, 1, Hex),
    ("name", 2, 20, Text),
];
const SHORT_ID: Layout = &[("id_number", 22, 16, Text), ("id_type", 38, 1, Hex)];
const LONG_ID: Layout = &[("id_number", 22, 32, Text), ("id_type", 54, 1, Hex)];
const LOG: Layout = &[
    ("counter", 0, 2, Number),
    ("overdraft_fen", 2, 3, Number),
    ("amount_fen", 5, 4, Number),
    ("type", 9, 1, Type),
    ("terminal_id", 10, 6, Hex),
    ("time", 16, 7, Time),
];
const TRIP: Layout = &[
    ("trip_type", 0, 1, Hex),
    ("terminal_id", 1, 8, Hex),
    ("subtype", 9, 1, Hex),
    ("line_and_station", 10, 7, Hex),
    ("amount_fen", 17, 4, Number),
    ("balance_fen", 21, 4, Number),
    ("time", 25, 7, Time),
    ("city", 32, 2, Hex),
    ("acquirer", 34, 8, Hex),
];
const PSAM_PUBLIC: Layout = &[
    ("psam_serial", 0, 10, Hex),
    ("version", 10, 1, Hex),
    ("key_card_type", 11, 1, Hex),
    ("issuer_fci", 12, 2, Hex),
];
const PSAM_APPLICATION: Layout = &[
    ("key_index", 0, 1, Number),
    ("issuer", 1, 8, Hex),
    ("region", 9, 8, Hex),
    ("start", 17, 4, Date),
    ("expiry", 21, 4, Date),
];

pub(crate) const BEIJING_FILE: u8 = 0x04;
const TRIP_FILE: u8 = 0x1E;
const SHENZHEN: &[u8] = b"PAY.SZT";
/// 澳门通钱包, in GBK.
const MACAU: &[u8] = b"\xB0\xC4\xC3\xC5\xCD\xA8\xC7\xAE\xB0\xFC";

pub(crate) fn hex(bytes: &[u8]) -> String {
    hex::encode_upper(bytes)
}

/// GBK text, if that is what the bytes are.
fn text(bytes: &[u8]) -> Option<String> {
    let text = encoding_rs::GBK.decode_without_bom_handling_and_without_replacement(bytes)?;
    let text = text.trim_matches('\0');
    (printable(text) == text).then(|| text.to_owned())
}

pub(crate) fn time(when: When) -> Option<String> {
    when.to_time()
        .map(|time| time.format("%Y-%m-%dT%H:%M:%S").to_string())
}

fn value(bytes: &[u8], form: Form) -> Value {
    let decoded = match form {
        Hex => None,
        Number => {
            return json!(
                bytes
                    .iter()
                    .fold(0_u64, |number, byte| number << 8 | u64::from(*byte))
            );
        }
        Date => bytes
            .try_into()
            .ok()
            .and_then(When::parse_date)
            .map(|date| date.to_string()),
        Time => bytes.try_into().ok().map(When).and_then(time),
        Type => bytes
            .first()
            .map(|kind| format!("{kind:02X} ({})", TransactionType(*kind).meaning())),
        Text => text(bytes),
    };
    json!(decoded.unwrap_or_else(|| hex(bytes)))
}

fn read(bytes: &[u8], layouts: &[Layout]) -> Fields {
    let field = |&(name, offset, length, form): &(&str, usize, usize, Form)| {
        Some((
            name.to_owned(),
            value(bytes.get(offset..offset + length)?, form),
        ))
    };
    layouts
        .iter()
        .copied()
        .flatten()
        .filter_map(field)
        .collect()
}

fn is_date(bytes: &[u8], offset: usize) -> bool {
    let date = bytes
        .get(offset..offset + 4)
        .and_then(|date| When::parse_date(date.try_into().ok()?));
    date.is_some() && matches!(bytes.get(offset), Some(0x19 | 0x20))
}

/// File 0015, or its copy in tag 9F0C. Where the dates stand tells the layouts apart.
pub(crate) fn public_file(bytes: &[u8], application: &[u8]) -> Fields {
    let dated = |first: usize| is_date(bytes, first) && is_date(bytes, first + 4);
    let layouts: &[Layout] = match bytes {
        _ if matches!(bytes.len(), 10 | 12 | 14) => &[PSAM_PUBLIC],
        _ if application == SHENZHEN => &[PUBLIC, SHENZHEN_NUMBER],
        _ if application == MACAU => &[PUBLIC, MACAU_NUMBER],
        [0xB0..=0xD7, ..] if bytes.len() >= 43 => &[TOLL_PUBLIC],
        _ if !dated(20) && dated(4) => &[EARLY_DATES],
        _ if !dated(20) && dated(23) => &[LINGNAN],
        _ => &[PUBLIC],
    };
    read(bytes, layouts)
}

pub(crate) fn binary_file(sfi: u8, bytes: &[u8], application: &[u8]) -> Fields {
    match (sfi, bytes.len()) {
        (files::PUBLIC_FILE, _) => public_file(bytes, application),
        (files::HOLDER_FILE, 6) => read(bytes, &[&[("terminal_id", 0, 6, Hex)]]),
        (files::HOLDER_FILE, length) => read(
            bytes,
            &[HOLDER, if length >= 55 { LONG_ID } else { SHORT_ID }],
        ),
        (0x17, 1 | 25) => read(bytes, &[PSAM_APPLICATION]),
        (0x18, 4) => read(bytes, &[&[("sequence", 0, 4, Number)]]),
        (BEIJING_FILE, 32..) if is_date(bytes, 24) => read(bytes, &[BEIJING]),
        _ => Fields::new(),
    }
}

pub(crate) fn record(sfi: u8, bytes: &[u8]) -> Fields {
    match (sfi, bytes) {
        _ if files::is_unused(bytes) => [("record".to_owned(), json!("unused"))]
            .into_iter()
            .collect(),
        (files::LOG_FILE, _) if bytes.len() >= files::LOG_RECORD_LENGTH.into() => {
            read(bytes, &[LOG])
        }
        (TRIP_FILE, _) if bytes.len() == 48 => read(bytes, &[TRIP]),
        (_, [0x70 | 0x61, ..]) => tagged(bytes, &[]),
        _ => Fields::new(),
    }
}

/// A name as text where it is plainly that, and otherwise as hex.
pub(crate) fn name(bytes: &[u8]) -> String {
    text(bytes)
        .filter(|_| bytes.len() > 2 && !bytes.contains(&0))
        .unwrap_or_else(|| hex(bytes))
}

/// An FCI or a directory record.
pub(crate) fn tagged(bytes: &[u8], application: &[u8]) -> Fields {
    let mut fields = Fields::new();
    walk(bytes, application, 8, &mut fields);
    fields
}

fn walk(bytes: &[u8], application: &[u8], depth: usize, fields: &mut Fields) {
    for element in tlv::elements(bytes) {
        let Ok(tlv::Element {
            tag,
            constructed,
            value: inner,
        }) = element
        else {
            fields.insert("broken_tlv".into(), json!(hex(bytes)));
            return;
        };
        let (key, shown) = match tag {
            _ if constructed && depth > 0 => {
                walk(inner, application, depth - 1, fields);
                continue;
            }
            files::tag::NAME => ("name".into(), json!(name(inner))),
            files::tag::APPLICATION_ID => ("application".into(), json!(hex(inner))),
            files::tag::DIRECTORY_FILE => ("directory_file".into(), value(inner, Number)),
            0x50 => ("label".into(), json!(name(inner))),
            files::tag::ISSUER_DATA => {
                fields.extend(public_file(inner, application));
                ("9F0C".into(), json!(Bytes::from(inner)))
            }
            other => (format!("{other:02X}"), json!(hex(inner))),
        };
        fields.insert(key, shown);
    }
}

/// What GET BALANCE gave, in fen. Transit cards give a signed number of 31 bits, whose top bit is
/// a scheme's flag, and all ones if they hold no balance.
pub(crate) fn balance(reported: u32, application: &[u8]) -> Option<i64> {
    if reported == u32::MAX {
        return None;
    }
    let number = i64::from((reported << 1).cast_signed() >> 1);
    Some(if application == MACAU {
        number * 10 - 1000
    } else {
        number
    })
}

/// Macau Pass counts in tenths of its currency.
pub(crate) fn fen_per_unit(application: &[u8]) -> u64 {
    if application == MACAU { 10 } else { 1 }
}
