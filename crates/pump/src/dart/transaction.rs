//! What a Dart block holds: each transaction is an id, a length, and values in BCD.

use crate::dispenser::Figures;

pub mod command {
    pub const RETURN_STATUS: u8 = 0x00;
    pub const RETURN_FILLING: u8 = 0x04;
    pub const RESET: u8 = 0x05;
    pub const AUTHORISE: u8 = 0x06;
    pub const STOP: u8 = 0x08;
}

pub mod status {
    pub const NOT_PROGRAMMED: u8 = 0;
    pub const RESET: u8 = 1;
    pub const AUTHORISED: u8 = 2;
    pub const FILLING: u8 = 4;
    pub const COMPLETED: u8 = 5;
    pub const PRESET_REACHED: u8 = 6;
    pub const SWITCHED_OFF: u8 = 7;
    pub const SUSPENDED: u8 = 8;
}

const TOTALS: u8 = 0x65;
const LIFTED: u8 = 0x10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ToPump {
    Command(u8),
    AllowedNozzles(Vec<u8>),
    VolumePreset(u32),
    AmountPreset(u32),
    /// One for each nozzle.
    Prices(Vec<u32>),
    AskTotals(u8),
    Unknown(u8, Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FromPump {
    Status(u8),
    Filled(Figures),
    Nozzle {
        price: u32,
        nozzle: u8,
        is_lifted: bool,
    },
    /// The nozzle's volume, and on some pumps two more counts.
    Totals {
        nozzle: u8,
        counts: Vec<u64>,
    },
    Unknown(u8, Vec<u8>),
}

/// Only the last digits of a number that is too long.
fn to_bcd(number: impl Into<u64>, bytes: u32) -> Vec<u8> {
    let number = number.into();
    let pairs = (0..bytes)
        .rev()
        .map(|place| number / 100_u64.pow(place) % 100);
    pairs
        .map(|pair| (pair / 10 * 16 + pair % 10) as u8)
        .collect()
}

fn from_bcd<T: TryFrom<u64>>(bytes: &[u8]) -> Option<T> {
    let mut digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 0x0F]);
    let number = digits.try_fold(0_u64, |number, digit| {
        number
            .checked_mul(10)?
            .checked_add(digit.into())
            .filter(|_| digit < 10)
    });
    number?.try_into().ok()
}

fn each_from_bcd<T: TryFrom<u64>>(bytes: &[u8], length: usize) -> Option<Vec<T>> {
    let numbers = bytes
        .chunks(length)
        .map(|number| from_bcd(number).filter(|_| number.len() == length));
    numbers.collect()
}

fn join(transactions: impl Iterator<Item = (u8, Vec<u8>)>) -> Vec<u8> {
    transactions
        .flat_map(|(id, data)| [vec![id, data.len() as u8], data].concat())
        .collect()
}

/// `None` if a transaction runs past the end of the block.
fn split<T>(mut block: &[u8], read: impl Fn(u8, &[u8]) -> T) -> Option<Vec<T>> {
    let mut transactions = Vec::new();
    while let [id, length, rest @ ..] = block {
        let data;
        (data, block) = rest.split_at_checked((*length).into())?;
        transactions.push(read(*id, data));
    }
    block.is_empty().then_some(transactions)
}

impl ToPump {
    pub const LARGEST_PRESET: u32 = 99_999_999;
    pub const LARGEST_PRICE: u32 = 999_999;

    pub fn encode(transactions: &[Self]) -> Vec<u8> {
        join(transactions.iter().map(|transaction| match transaction {
            Self::Command(command) => (0x01, vec![*command]),
            Self::AllowedNozzles(nozzles) => (0x02, nozzles.clone()),
            Self::VolumePreset(volume) => (0x03, to_bcd(*volume, 4)),
            Self::AmountPreset(amount) => (0x04, to_bcd(*amount, 4)),
            Self::Prices(prices) => (
                0x05,
                prices.iter().flat_map(|price| to_bcd(*price, 3)).collect(),
            ),
            Self::AskTotals(nozzle) => (TOTALS, vec![*nozzle]),
            Self::Unknown(id, data) => (*id, data.clone()),
        }))
    }

    pub fn decode(block: &[u8]) -> Option<Vec<Self>> {
        split(block, |id, data| {
            let known = match (id, data) {
                (0x01, [command]) => Some(Self::Command(*command)),
                (0x02, nozzles) => Some(Self::AllowedNozzles(nozzles.to_vec())),
                (0x03, [_, _, _, _]) => from_bcd(data).map(Self::VolumePreset),
                (0x04, [_, _, _, _]) => from_bcd(data).map(Self::AmountPreset),
                (0x05, prices) => each_from_bcd(prices, 3).map(Self::Prices),
                (TOTALS, [nozzle]) => Some(Self::AskTotals(*nozzle)),
                _ => None,
            };
            known.unwrap_or_else(|| Self::Unknown(id, data.to_vec()))
        })
    }
}

impl FromPump {
    pub fn encode(transactions: &[Self]) -> Vec<u8> {
        join(transactions.iter().map(|transaction| {
            match transaction {
                Self::Status(status) => (0x01, vec![*status]),
                Self::Filled(figures) => (
                    0x02,
                    [to_bcd(figures.volume, 4), to_bcd(figures.amount, 4)].concat(),
                ),
                Self::Nozzle {
                    price,
                    nozzle,
                    is_lifted,
                } => (
                    0x03,
                    [
                        to_bcd(*price, 3),
                        vec![nozzle | if *is_lifted { LIFTED } else { 0 }],
                    ]
                    .concat(),
                ),
                Self::Totals { nozzle, counts } => {
                    let counts = counts.iter().flat_map(|count| to_bcd(*count, 5));
                    (TOTALS, [*nozzle].into_iter().chain(counts).collect())
                }
                Self::Unknown(id, data) => (*id, data.clone()),
            }
        }))
    }

    pub fn decode(block: &[u8]) -> Option<Vec<Self>> {
        split(block, |id, data| {
            let known = match (id, data) {
                (0x01, [status]) => Some(Self::Status(*status)),
                (0x02, _) => match each_from_bcd(data, 4).as_deref() {
                    Some(&[volume, amount]) => Some(Self::Filled(Figures { volume, amount })),
                    _ => None,
                },
                (0x03, [price @ .., nozzle]) if price.len() == 3 => {
                    from_bcd(price).map(|price| Self::Nozzle {
                        price,
                        nozzle: nozzle & 0x0F,
                        is_lifted: nozzle & LIFTED != 0,
                    })
                }
                (TOTALS, [nozzle, counts @ ..]) if !counts.is_empty() => each_from_bcd(counts, 5)
                    .map(|counts| Self::Totals {
                        nozzle: *nozzle,
                        counts,
                    }),
                _ => None,
            };
            known.unwrap_or_else(|| Self::Unknown(id, data.to_vec()))
        })
    }
}
