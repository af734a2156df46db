//! The files and names that applications share.

use crate::{Amount, Counter, Limit, TerminalId, TransactionType, When, layout};

pub const MASTER_FILE: [u8; 2] = [0x3F, 0x00];
pub const PAYMENT_DIRECTORY: &[u8] = b"1PAY.SYS.DDF01";
/// The resident ID application, whose WRITE KEY and challenge are its own.
pub const RESIDENT_APPLICATION: &[u8] = b"PAY.SZf";

pub const PUBLIC_FILE: u8 = 0x15;
pub const HOLDER_FILE: u8 = 0x16;
pub const LOG_FILE: u8 = 0x18;
pub const LOG_RECORD_LENGTH: u8 = 23;
/// SmartCOS 6.1.
pub const FEWEST_LOG_RECORDS: u8 = 10;

/// Tags of an FCI and of a directory record.
pub mod tag {
    pub const APPLICATION_ID: u32 = 0x4F;
    pub const NAME: u32 = 0x84;
    pub const DIRECTORY_FILE: u32 = 0x88;
    pub const ISSUER_DATA: u32 = 0x9F0C;
}

layout! {
    /// A record of file 0018.
    pub struct LogRecord {
        counter: Counter, overdraft: Limit, amount: Amount, kind: TransactionType, terminal: TerminalId, when: When,
    }
}

/// Whether a variable-length file can hold it: a tag, a length and that many bytes (SmartCOS 2.3),
/// 110 at most in all (2.2).
pub fn is_variable_record(record: &[u8]) -> bool {
    matches!(record, [_, length @ ..=108, value @ ..] if usize::from(*length) == value.len())
}

/// Cards fill the records that they have not used yet with 00 or FF.
pub fn is_unused(record: &[u8]) -> bool {
    record.iter().all(|byte| *byte == 0) || record.iter().all(|byte| *byte == 0xFF)
}
