//! The values that commands carry, each its own type so that none can stand in for another.

use crate::{Fields, Wire, hex_value, named_enum, serde_as_text, wire::show};
use chrono::{Datelike, NaiveDate, NaiveDateTime, Timelike};
use fenpos_input::InputError;
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};
use subtle::ConstantTimeEq;
use utoipa::ToSchema;

/// Money, as a whole number of fen. It is parsed and shown in yuan.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
pub struct Amount(u32);

impl Amount {
    pub const ZERO: Self = Self(0);

    pub const fn from_fen(fen: u32) -> Self {
        Self(fen)
    }

    pub const fn fen(self) -> u32 {
        self.0
    }

    pub fn checked_add(self, other: Self) -> Option<Self> {
        self.0.checked_add(other.0).map(Self)
    }

    pub fn checked_sub(self, other: Self) -> Option<Self> {
        self.0.checked_sub(other.0).map(Self)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}.{:02}", self.0 / 100, self.0 % 100))
    }
}

impl FromStr for Amount {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        fenpos_input::parse_fen(text).map(Self)
    }
}

/// A card's online or offline transaction counter.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
pub struct Counter(pub u16);

impl Counter {
    /// `None` at the maximum: a counter never wraps.
    pub fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

/// The PSAM's sequence number. A torn sale's number is used again, so it identifies nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Sequence(pub u32);

impl Sequence {
    pub fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

macro_rules! numbers {
    ($($name:ident shown as |$value:ident| $shown:expr;)*) => {$(
        impl Wire for $name {
            fn put(&self, output: &mut Vec<u8>) {
                self.0.put(output);
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Wire::take(input).map(Self)
            }

            fn show(&self, name: &'static str, fields: &mut Fields) {
                let $value = self;
                show(&$shown, name, fields);
            }
        }
    )*};
}

numbers! {
    Amount shown as |amount| amount;
    Counter shown as |counter| counter.0;
    Sequence shown as |sequence| sequence.0;
    TransactionType shown as |kind| kind;
}

/// An overdraft limit: an amount that fits three bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Limit(u32);

impl Limit {
    pub fn new(amount: Amount) -> Option<Self> {
        (amount.0 <= 0xFF_FFFF).then_some(Self(amount.0))
    }

    pub fn amount(self) -> Amount {
        Amount(self.0)
    }

    /// The balance, which includes the overdraft, once `new` has replaced this limit.
    pub fn rebalance(self, balance: Amount, new: Self) -> Option<Amount> {
        u32::try_from(i64::from(balance.0) - i64::from(self.0) + i64::from(new.0))
            .ok()
            .map(Amount)
    }
}

impl Wire for Limit {
    fn put(&self, output: &mut Vec<u8>) {
        let [_, low @ ..] = self.0.to_be_bytes();
        output.extend_from_slice(&low);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self(
            u32::from(u8::take(input)?) << 16 | u32::from(u16::take(input)?),
        ))
    }

    fn show(&self, name: &'static str, fields: &mut Fields) {
        show(&self.amount(), name, fields);
    }
}

hex_value! {
    /// A card's application serial number. Not always BCD.
    #[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
    Serial[10];
    #[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
    TerminalId[6];
    #[derive(PartialEq, Eq)]
    Random[4];
    /// One DES block: a diversification factor, a challenge or a cryptogram.
    #[derive(PartialEq, Eq)]
    Block[8];
    /// The date and time in BCD, as the MACs cover them.
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    When[7];
    /// A MAC or a TAC, compared in constant time.
    #[derive(Eq)]
    Mac[4];
}

impl PartialEq for Mac {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Serial {
    /// The rightmost eight bytes, by which a card's keys are diversified.
    pub fn factor(self) -> Block {
        let [_, _, factor @ ..] = self.0;
        Block(factor)
    }
}

impl Random {
    /// These four bytes followed by `suffix`.
    pub fn followed_by(self, suffix: [u8; 4]) -> Block {
        Block(
            (u64::from(u32::from_be_bytes(self.0)) << 32 | u64::from(u32::from_be_bytes(suffix)))
                .to_be_bytes(),
        )
    }
}

impl When {
    /// `None` if these bytes are no date and time, as on some real cards.
    pub fn to_time(self) -> Option<NaiveDateTime> {
        let [date @ .., hour, minute, second] = self.0;
        Self::parse_date(date)?.and_hms_opt(from_bcd(hour)?, from_bcd(minute)?, from_bcd(second)?)
    }

    pub fn parse_date([century, year, month, day]: [u8; 4]) -> Option<NaiveDate> {
        let year = from_bcd(century)? * 100 + from_bcd(year)?;
        NaiveDate::from_ymd_opt(year.cast_signed(), from_bcd(month)?, from_bcd(day)?)
    }

    pub fn encode_date(date: NaiveDate) -> [u8; 4] {
        let year = date.year().unsigned_abs();
        [year / 100, year, date.month(), date.day()].map(to_bcd)
    }
}

impl From<NaiveDateTime> for When {
    fn from(time: NaiveDateTime) -> Self {
        let [century, year, month, day] = Self::encode_date(time.date());
        Self([
            century,
            year,
            month,
            day,
            to_bcd(time.hour()),
            to_bcd(time.minute()),
            to_bcd(time.second()),
        ])
    }
}

fn to_bcd(number: u32) -> u8 {
    (number / 10 % 10 * 16 + number % 10) as u8
}

fn from_bcd(byte: u8) -> Option<u32> {
    (byte >> 4 < 10 && byte & 15 < 10).then(|| u32::from((byte >> 4) * 10 + (byte & 15)))
}

/// Any number of bytes, written as hex. On the wire it takes the rest of the data.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub Vec<u8>);

impl Wire for Bytes {
    fn put(&self, output: &mut Vec<u8>) {
        output.extend_from_slice(&self.0);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self(std::mem::take(input).to_vec()))
    }

    fn show(&self, _: &'static str, _: &mut Fields) {}
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode_upper(&self.0))
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Bytes {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        fenpos_input::parse_hex(text).map(Self)
    }
}

serde_as_text!(Bytes);

named_enum! {
    /// Where a card keeps money.
    #[non_exhaustive]
    pub enum Account {
        /// The electronic purse, which pays without a PIN.
        Purse = "purse",
        /// The electronic deposit.
        Deposit = "deposit",
        /// The fuel application's balance.
        Fuel = "fuel",
    }
}

impl Account {
    /// The P2 that addresses it within its application.
    pub fn p2(self) -> u8 {
        if self == Self::Purse { 2 } else { 1 }
    }
}

/// The type byte that every MAC covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransactionType(pub u8);

impl TransactionType {
    pub const DEPOSIT_LOAD: Self = Self(0x01);
    pub const PURSE_LOAD: Self = Self(0x02);
    pub const UNLOAD: Self = Self(0x03);
    pub const CASH_WITHDRAWAL: Self = Self(0x04);
    pub const DEPOSIT_PURCHASE: Self = Self(0x05);
    pub const PURSE_PURCHASE: Self = Self(0x06);
    pub const OVERDRAFT_UPDATE: Self = Self(0x07);
    pub const COMPOUND_PURCHASE: Self = Self(0x09);
    pub const GREY_LOCK: Self = Self(0x91);
    pub const PURSE_GREY_LOCK: Self = Self(0x92);
    pub const DEBIT_FOR_UNLOCK: Self = Self(0x93);
    pub const PURSE_DEBIT_FOR_UNLOCK: Self = Self(0x94);
    pub const ONLINE_UNLOCK: Self = Self(0x95);
    pub const PURSE_ONLINE_UNLOCK: Self = Self(0x96);

    pub fn grey_lock(p2: u8) -> Self {
        if p2 == 2 {
            Self::PURSE_GREY_LOCK
        } else {
            Self::GREY_LOCK
        }
    }

    pub fn debit_for_unlock(p2: u8) -> Self {
        if p2 == 2 {
            Self::PURSE_DEBIT_FOR_UNLOCK
        } else {
            Self::DEBIT_FOR_UNLOCK
        }
    }

    pub fn online_unlock(p2: u8) -> Self {
        if p2 == 2 {
            Self::PURSE_ONLINE_UNLOCK
        } else {
            Self::ONLINE_UNLOCK
        }
    }

    pub fn is_online_unlock(self) -> bool {
        matches!(self, Self::ONLINE_UNLOCK | Self::PURSE_ONLINE_UNLOCK)
    }

    /// For a lock or an unlock, the account that it is of.
    pub fn locked_account(self) -> Account {
        match self {
            Self::PURSE_GREY_LOCK | Self::PURSE_DEBIT_FOR_UNLOCK | Self::PURSE_ONLINE_UNLOCK => {
                Account::Purse
            }
            _ => Account::Fuel,
        }
    }

    pub fn load(p2: u8) -> Self {
        if p2 == 2 {
            Self::PURSE_LOAD
        } else {
            Self::DEPOSIT_LOAD
        }
    }

    pub fn purchase(p2: u8) -> Self {
        if p2 == 2 {
            Self::PURSE_PURCHASE
        } else {
            Self::DEPOSIT_PURCHASE
        }
    }

    /// Whether transactions of the two types count on the same counter of the same account.
    pub fn shares_counter_with(self, other: Self) -> bool {
        let counter = |kind: Self| match kind.0 {
            0x06 | 0x09 | 0x92 | 0x94 => Some("purse offline"),
            0x02 | 0x96 => Some("purse online"),
            0x04 | 0x05 | 0x91 | 0x93 => Some("deposit offline"),
            0x01 | 0x03 | 0x07 | 0x95 => Some("deposit online"),
            _ => None,
        };
        counter(self).is_some() && counter(self) == counter(other)
    }

    pub fn meaning(self) -> &'static str {
        match self.0 {
            0x01 => "deposit load",
            0x02 => "purse load",
            0x03 => "unload",
            0x04 => "cash withdrawal",
            0x05 => "deposit purchase",
            0x06 => "purse purchase",
            0x07 => "overdraft update",
            0x09 => "compound purchase",
            0x91 | 0x92 => "grey lock",
            0x93 | 0x94 => "debit for unlock",
            0x95 | 0x96 => "online unlock",
            _ => "unknown",
        }
    }
}

impl fmt::Display for TransactionType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02X}", self.0)
    }
}
