//! The columns that several kinds of list have.

use crate::header::Column;

pub const SERIAL: Column = &["serial", "card", "card_number", "卡号"];
pub const NAME: Column = &["name", "姓名"];
pub const EXPIRY: Column = &[
    "expiry",
    "expires",
    "expiry_date",
    "expiration_date",
    "valid_until",
    "有效期",
    "有效期至",
    "截止日期",
    "到期日",
    "到期日期",
    "失效日期",
];
