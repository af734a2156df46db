//! Two-wire's blocks. A digit is E0 plus its value, low digit first, and a field starts with an F byte.

use super::word::{address_of, pump_of};
use crate::dispenser::Figures;

const START: u8 = 0xFF;
const CHECK_NEXT: u8 = 0xFB;
const DIGIT: u8 = 0xE0;

const VOLUME_PRESET: u8 = 0xF1;
const AMOUNT_PRESET: u8 = 0xF2;
const LEVEL_1: u8 = 0xF4;
const LEVEL_2: u8 = 0xF5;
const GRADE: u8 = 0xF6;
const PRICE: u8 = 0xF7;
/// In a preset, its value. In a transaction, which pump it is of.
const VALUE: u8 = 0xF8;
const VOLUME: u8 = 0xF9;
const AMOUNT: u8 = 0xFA;
const FUNCTION: u8 = 0xFE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GradeTotals {
    pub grade: u8,
    pub volume: u32,
    pub amount: u32,
    /// At price levels 1 and 2.
    pub prices: [u32; 2],
}

/// The first three go to a pump, and the others come from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Block {
    Price {
        level: u8,
        grade: u8,
        price: u32,
    },
    AmountPreset(u32),
    Function(u32),
    Transaction {
        pump: u8,
        grade: u8,
        level: u8,
        price: u32,
        figures: Figures,
    },
    Totals(Vec<GradeTotals>),
}

fn digits(number: u32, count: u32) -> Vec<u8> {
    (0..count)
        .map(|place| DIGIT | (number / 10_u32.pow(place) % 10) as u8)
        .collect()
}

fn number(digits: &[u8]) -> Option<u32> {
    digits.iter().rev().try_fold(0_u32, |number, digit| {
        let value = digit.checked_sub(DIGIT).filter(|value| *value < 10)?;
        number.checked_mul(10)?.checked_add(value.into())
    })
}

fn field(tag: u8, value: u32, count: u32) -> Vec<u8> {
    [vec![tag], digits(value, count)].concat()
}

/// For a grade or a pump, which count from 1 and go up to 16.
fn ordinal(number: u8) -> u8 {
    DIGIT | number.wrapping_sub(1) & 0x0F
}

/// The digit that makes the low halves of these and of itself add up to 0.
fn check_digit(bytes: &[u8]) -> u8 {
    DIGIT
        | bytes
            .iter()
            .fold(0, |sum: u8, byte| sum.wrapping_sub(*byte))
            & 0x0F
}

/// Reads one block's fields in the order that they come.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    /// The digits of the next field with this tag.
    fn digits(&mut self, tag: u8) -> Option<&'a [u8]> {
        let rest = self
            .0
            .get(self.0.iter().position(|byte| *byte == tag)? + 1..)?;
        let digits;
        (digits, self.0) = rest.split_at(rest.iter().take_while(|byte| **byte < 0xF0).count());
        Some(digits)
    }

    /// A digit that was lost or added would shift the others, so the length must be one of these.
    fn number(&mut self, tag: u8, lengths: &[usize]) -> Option<u32> {
        number(
            self.digits(tag)
                .filter(|digits| lengths.contains(&digits.len()))?,
        )
    }

    fn grade(&mut self) -> Option<u8> {
        match self.digits(GRADE)? {
            [digit] => Some((digit & 0x0F) + 1),
            _ => None,
        }
    }
}

impl Block {
    pub const END: u8 = 0xF0;
    /// The function whose answer is a `NozzleStatus`.
    pub const NOZZLE_STATUS: u32 = 10;
    pub const LARGEST_PRESET: u32 = 999_999;
    pub const LARGEST_PRICE: u32 = 9999;

    fn fields(&self) -> Vec<u8> {
        let level_tag = |level: u8| if level == 2 { LEVEL_2 } else { LEVEL_1 };
        match *self {
            Self::Price {
                level,
                grade,
                price,
            } => [
                vec![level_tag(level), GRADE, ordinal(grade)],
                field(PRICE, price, 4),
            ]
            .concat(),
            Self::AmountPreset(amount) => [vec![AMOUNT_PRESET], field(VALUE, amount, 6)].concat(),
            Self::Function(code) => field(FUNCTION, code, 3),
            Self::Transaction {
                pump,
                grade,
                level,
                price,
                figures,
            } => {
                let head = vec![
                    VOLUME_PRESET,
                    VALUE,
                    0xEB,
                    ordinal(pump),
                    DIGIT,
                    DIGIT,
                    DIGIT,
                    GRADE,
                    ordinal(grade),
                    level_tag(level),
                ];
                [
                    head,
                    field(PRICE, price, 4),
                    field(VOLUME, figures.volume, 6),
                    field(AMOUNT, figures.amount, 6),
                ]
                .concat()
            }
            Self::Totals(ref grades) => {
                let each = grades.iter().flat_map(|totals| {
                    let [first, second] = totals.prices;
                    [
                        vec![GRADE, ordinal(totals.grade)],
                        field(VOLUME, totals.volume, 8),
                        field(AMOUNT, totals.amount, 8),
                        field(LEVEL_1, first, 4),
                        field(LEVEL_2, second, 4),
                    ]
                });
                each.flatten().collect()
            }
        }
    }

    pub fn goes_to_pump(&self) -> bool {
        !matches!(self, Self::Transaction { .. } | Self::Totals(_))
    }

    pub fn encode(&self) -> Vec<u8> {
        let fields = self.fields();
        let length = self.goes_to_pump().then(|| length_digit(&fields));
        let mut bytes: Vec<u8> = [START]
            .into_iter()
            .chain(length)
            .chain(fields)
            .chain([CHECK_NEXT])
            .collect();
        bytes.extend([check_digit(&bytes), Self::END]);
        bytes
    }

    /// `None` if it is spoilt, or of a kind that is not known.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let [START, body @ .., CHECK_NEXT, check, Self::END] = bytes else {
            return None;
        };
        let is_whole = body.iter().all(|byte| *byte >= DIGIT)
            && check_digit(bytes.get(..body.len() + 2)?) == *check;
        match body {
            _ if !is_whole => None,
            [length @ ..0xF0, fields @ ..] => {
                Self::to_pump(fields).filter(|_| length_digit(fields) == *length)
            }
            [GRADE, ..] => Self::totals(Fields(body)),
            _ => Self::transaction(body),
        }
    }

    fn to_pump(body: &[u8]) -> Option<Self> {
        let mut fields = Fields(body);
        Some(match *body.first()? {
            FUNCTION => Self::Function(fields.number(FUNCTION, &[3])?),
            AMOUNT_PRESET => Self::AmountPreset(fields.number(VALUE, &[6])?),
            tag @ (LEVEL_1 | LEVEL_2) => Self::Price {
                level: tag - LEVEL_1 + 1,
                grade: fields.grade()?,
                price: fields.number(PRICE, &[4])?,
            },
            _ => return None,
        })
    }

    fn transaction(body: &[u8]) -> Option<Self> {
        let mut fields = Fields(body);
        Some(Self::Transaction {
            pump: (fields.digits(VALUE)?.get(1)? & 0x0F) + 1,
            grade: fields.grade()?,
            level: if body.contains(&LEVEL_2) { 2 } else { 1 },
            price: fields.number(PRICE, &[4])?,
            figures: Figures {
                volume: fields.number(VOLUME, &[6])?,
                amount: fields.number(AMOUNT, &[6])?,
            },
        })
    }

    fn totals(mut fields: Fields<'_>) -> Option<Self> {
        let mut grades = Vec::new();
        while !fields.0.is_empty() {
            grades.push(GradeTotals {
                grade: fields.grade()?,
                volume: fields.number(VOLUME, &[8])?,
                amount: fields.number(AMOUNT, &[8])?,
                prices: [fields.number(LEVEL_1, &[4])?, fields.number(LEVEL_2, &[4])?],
            });
        }
        Some(Self::Totals(grades))
    }
}

/// 16 less the number of bytes that follow it, which are the fields and three more.
fn length_digit(fields: &[u8]) -> u8 {
    DIGIT | (fields.len() as u8).wrapping_add(3).wrapping_neg() & 0x0F
}

/// It has no check of any kind.
pub fn running_amount(bytes: &[u8]) -> Option<u32> {
    number(bytes).filter(|_| bytes.len() == 6)
}

pub fn running_digits(amount: u32) -> Vec<u8> {
    digits(amount, 6)
}

/// Which nozzle is lifted. It comes as a line of an Intel hex file, with each byte's top bit set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NozzleStatus {
    pub pump: u8,
    pub nozzle: u8,
}

impl NozzleStatus {
    pub const END: u8 = b'\n' | 0x80;

    pub fn encode(self) -> Vec<u8> {
        let record = [
            0x03,
            address_of(self.pump) << 4,
            0x10,
            0x00,
            0x01,
            0x11,
            0x10 | self.nozzle & 0x0F,
        ];
        let check = record
            .iter()
            .fold(0, |sum: u8, byte| sum.wrapping_sub(*byte));
        let hex: String = record
            .iter()
            .chain([&check])
            .map(|byte| format!("{byte:02X}"))
            .collect();
        format!(":{hex}\r\n")
            .bytes()
            .map(|letter| letter | 0x80)
            .collect()
    }

    /// The line, without its ending.
    pub fn text(bytes: &[u8]) -> Option<String> {
        let letters = bytes
            .iter()
            .map(|byte| byte.checked_sub(0x80).map(char::from));
        Some(
            letters
                .collect::<Option<String>>()?
                .strip_suffix("\r\n")?
                .to_owned(),
        )
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let text = Self::text(bytes)?;
        let hex = text.strip_prefix(':').filter(|hex| hex.len() == 16)?;
        let record = u64::from_str_radix(hex, 16).ok()?.to_be_bytes();
        let [_, address, .., nozzle, _] = record;
        let is_whole = record
            .iter()
            .fold(0, |sum: u8, byte| sum.wrapping_add(*byte))
            == 0;
        is_whole.then_some(Self {
            pump: pump_of(address >> 4),
            nozzle: nozzle & 0x0F,
        })
    }
}
