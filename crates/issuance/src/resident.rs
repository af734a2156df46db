//! The resident ID's 738-byte record, by field name.

use crate::{IssuanceError, Service, commands::select};
use fenpos_input::{InputError, narrow, parse_date, parse_hex, printable, suggestion};
use fenpos_keys::Role;
use fenpos_pboc::{Bytes, When, Wire, card, secure};

pub(crate) const RECORD_FILE: u8 = 0x18;
pub(crate) const RESERVED_FILE: u8 = 0x19;
pub(crate) const RECORD_LENGTH: u16 = 738;
/// With its MAC, a piece fits the 110 bytes of a contact card.
const PIECE: usize = 96;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Text,
    /// Two to a byte and padded with F. The X of an ID number is A.
    Digits,
    Date,
    Number,
    Hex,
}

pub struct Field {
    pub name: &'static str,
    /// Counted from 1, as in the specification.
    position: usize,
    length: usize,
    form: Form,
}

const fn field(name: &'static str, position: usize, length: usize, form: Form) -> Field {
    Field {
        name,
        position,
        length,
        form,
    }
}

pub const FIELDS: [Field; 24] = [
    field("name", 2, 30, Form::Text),
    field("sex", 32, 1, Form::Number),
    field("political_status", 33, 1, Form::Number),
    field("id_number", 34, 12, Form::Digits),
    field("birth_date", 46, 4, Form::Date),
    field("height", 50, 1, Form::Number),
    field("education", 51, 1, Form::Number),
    field("marital_status", 52, 1, Form::Number),
    field("country", 53, 2, Form::Number),
    field("ethnicity", 55, 1, Form::Number),
    field("registration_type", 56, 1, Form::Number),
    field("registered_address", 57, 50, Form::Text),
    field("native_place", 107, 50, Form::Text),
    field("arrival_date", 157, 4, Form::Date),
    field("phone", 161, 10, Form::Digits),
    field("residence_date", 172, 4, Form::Date),
    field("income_source", 176, 1, Form::Number),
    field("address", 177, 50, Form::Text),
    field("residence_reason", 227, 1, Form::Number),
    field("family_planning_measure", 229, 1, Form::Number),
    field("family_planning_place", 230, 1, Form::Number),
    field("library_card", 231, 7, Form::Hex),
    field("fingerprint", 238, 500, Form::Hex),
    field("life_cycle", 738, 1, Form::Number),
];

/// Text in GBK, padded with zeros. The error does not quote it.
pub(crate) fn gbk(text: &str, length: usize) -> Result<Vec<u8>, InputError> {
    let (bytes, _, unmappable) = encoding_rs::GBK.encode(text);
    if unmappable || text.contains(char::is_control) {
        return Err(InputError::new("it has a character that GBK cannot hold"));
    }
    padded(bytes.into_owned(), length, 0)
}

fn padded(mut bytes: Vec<u8>, length: usize, filler: u8) -> Result<Vec<u8>, InputError> {
    if bytes.len() > length {
        return Err(InputError(format!(
            "it takes {} bytes, and the card has room for {length}",
            bytes.len()
        )));
    }
    bytes.resize(length, filler);
    Ok(bytes)
}

/// The flags that start the three sections, and the name, each with its offset.
pub(crate) fn first_contents(name: &str) -> Result<[(u8, Vec<u8>); 3], InputError> {
    Ok([
        (0, [vec![0x0F], gbk(name, 30)?].concat()),
        (170, vec![0x04]),
        (227, vec![0x02]),
    ])
}

impl Field {
    pub fn is_personal(&self) -> bool {
        self.name != "life_cycle"
    }

    /// `None` if it was never filled in.
    fn show(&self, record: &[u8]) -> Option<String> {
        let bytes = record
            .get(self.position - 1..)?
            .get(..self.length)
            .filter(|bytes| bytes.iter().any(|byte| *byte != 0))?;
        let hex = Bytes::from(bytes).to_string();
        Some(match self.form {
            Form::Text => printable(
                encoding_rs::GBK
                    .decode_without_bom_handling(bytes)
                    .0
                    .trim_end_matches('\0'),
            ),
            Form::Digits => hex.trim_end_matches('F').replace('A', "X"),
            Form::Date => {
                When::parse_date(bytes.try_into().ok()?).map_or(hex, |date| date.to_string())
            }
            Form::Number => bytes
                .iter()
                .fold(0_u32, |number, byte| number << 8 | u32::from(*byte))
                .to_string(),
            Form::Hex => hex,
        })
    }

    fn encode(&self, text: &str) -> Result<Vec<u8>, InputError> {
        let plain = narrow(text).trim().to_uppercase();
        match self.form {
            _ if plain.is_empty() => Ok(vec![0; self.length]),
            Form::Text => gbk(text.trim(), self.length),
            Form::Date => Ok(When::encode_date(parse_date(text)?).to_vec()),
            Form::Hex => padded(parse_hex(text)?, self.length, 0),
            Form::Digits => {
                let digits = plain.replace([' ', '-'], "");
                if !digits
                    .bytes()
                    .all(|digit| digit.is_ascii_digit() || digit == b'X')
                {
                    return Err(InputError::new("it holds only digits, and X"));
                }
                padded(
                    parse_hex(
                        &(digits.replace('X', "A") + if digits.len() % 2 == 1 { "F" } else { "" }),
                    )?,
                    self.length,
                    0xFF,
                )
            }
            Form::Number => {
                let most = if self.length == 1 { 255 } else { u16::MAX };
                let number = plain.parse().ok().filter(|number| *number <= most);
                let number: u16 =
                    number.ok_or_else(|| InputError(format!("it is a number from 0 to {most}")))?;
                Ok(number.encode().split_off(2 - self.length))
            }
        }
    }
}

/// A field's new contents, checked before any card is touched.
pub struct Update {
    offset: usize,
    bytes: Vec<u8>,
}

impl Update {
    pub fn new(name: &str, value: &str) -> Result<Self, InputError> {
        let Some(field) = FIELDS
            .iter()
            .find(|field| field.name.eq_ignore_ascii_case(name.trim()))
        else {
            return Err(InputError(format!(
                "no field is called `{name}`; {}",
                suggestion(name, &FIELDS.map(|field| field.name))
            )));
        };
        Ok(Self {
            offset: field.position - 1,
            bytes: field.encode(value).map_err(|error| error.at(field.name))?,
        })
    }
}

impl Service<'_> {
    /// With P1 00: its SELECT has no P1 02 (table 2-2).
    fn select_record(&mut self) -> Result<(), IssuanceError> {
        Ok(select(self.port, &[0, RECORD_FILE]).map(drop)?)
    }

    /// Every field and its value. Each piece is asked for under a MAC, and its own MAC is checked.
    pub fn read_resident(
        &mut self,
    ) -> Result<Vec<(&'static Field, Option<String>)>, IssuanceError> {
        self.select_record()?;
        let mut record = Vec::new();
        while record.len() < RECORD_LENGTH.into() {
            let [p1, p2] = (record.len() as u16).to_be_bytes();
            let length = PIECE.min(usize::from(RECORD_LENGTH) - record.len());
            let (reply, iv) = self.send(
                Role::Maintenance,
                card::READ_BINARY.p1(p1).p2(p2).le(length as u8),
                &[],
            )?;
            match secure::split_mac(&reply.0) {
                Some((piece @ [_, ..], mac)) if self.mac(Role::Maintenance, iv, piece)? == mac => {
                    record.extend_from_slice(piece)
                }
                _ => {
                    return Err(IssuanceError::Other(
                        "the card's reply has a wrong MAC".into(),
                    ));
                }
            }
        }
        Ok(FIELDS
            .iter()
            .map(|field| (field, field.show(&record)))
            .collect())
    }

    pub fn update_resident(&mut self, updates: &[Update]) -> Result<(), IssuanceError> {
        self.select_record()?;
        for update in updates {
            for (piece, offset) in update
                .bytes
                .chunks(PIECE)
                .zip((update.offset..).step_by(PIECE))
            {
                let [p1, p2] = (offset as u16).to_be_bytes();
                self.send(Role::Maintenance, card::UPDATE_BINARY.p1(p1).p2(p2), piece)?;
            }
        }
        Ok(())
    }
}
