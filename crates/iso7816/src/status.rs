//! Status words.

use std::fmt;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident = $code:literal, $meaning:literal;)*) => {
        impl Status {
            $(pub const $name: Self = Self($code);)*

            pub fn meaning(self) -> &'static str {
                match self.0 {
                    $($code => $meaning,)*
                    0x6100..=0x61FF => "more data to fetch",
                    0x63C0..=0x63CF => "wrong value; the last digit is the tries left",
                    0x6C00..=0x6CFF => "wrong Le; the last byte is the right one",
                    _ => "unknown status",
                }
            }
        }
    };
}

statuses! {
    OK = 0x9000, "success";
    END_OF_FILE = 0x6282, "the file is shorter than Le";
    FILE_INVALIDATED = 0x6283, "the selected file is invalidated";
    MEMORY_FAILURE = 0x6581, "memory failure";
    WRONG_LENGTH = 0x6700, "wrong length";
    NO_SECURE_MESSAGING = 0x6882, "secure messaging is not supported";
    WRONG_CLASS_FOR_FILE = 0x6900, "the class does not fit the file's protection";
    INVALID_STATE = 0x6901, "not accepted in this state";
    WRONG_FILE_TYPE = 0x6981, "wrong kind of file or key";
    SECURITY_NOT_SATISFIED = 0x6982, "security state not satisfied";
    KEY_BLOCKED = 0x6983, "the key or PIN is blocked";
    NO_CHALLENGE = 0x6984, "no valid challenge";
    CONDITIONS_NOT_SATISFIED = 0x6985, "conditions of use not satisfied";
    NO_CURRENT_FILE = 0x6986, "no file is selected";
    MAC_MISSING = 0x6987, "the secure-messaging MAC is missing";
    SECURE_MESSAGING_WRONG = 0x6988, "the secure-messaging MAC is wrong";
    WRONG_DATA = 0x6A80, "wrong data";
    NOT_SUPPORTED = 0x6A81, "not supported, or blocked";
    FILE_NOT_FOUND = 0x6A82, "file not found";
    RECORD_NOT_FOUND = 0x6A83, "record not found";
    NO_SPACE = 0x6A84, "not enough space";
    WRONG_PARAMETERS = 0x6A86, "wrong P1 or P2";
    DATA_NOT_FOUND = 0x6A88, "referenced data not found";
    WRONG_OFFSET = 0x6B00, "offset outside the file";
    UNKNOWN_INSTRUCTION = 0x6D00, "unknown instruction";
    UNKNOWN_CLASS = 0x6E00, "unknown class";
    UNDEFINED = 0x6F00, "undefined error";
    MAC_INVALID = 0x9302, "wrong MAC";
    BLOCKED_FOR_GOOD = 0x9303, "the application is blocked for good";
    INSUFFICIENT_FUNDS = 0x9401, "not enough money";
    COUNTER_EXHAUSTED = 0x9402, "the transaction counter is at its maximum";
    KEY_NOT_FOUND = 0x9403, "no such key";
    PROOF_UNAVAILABLE = 0x9406, "no MAC for that transaction";
    RECORD_LOCKED = 0x9407, "the record is locked";
    GREY_LOCKED = 0x9408, "the card is grey-locked";
}

impl Status {
    /// 63Cx.
    pub fn wrong_with_tries(left: u8) -> Self {
        Self(0x63C0 | u16::from(left & 0x0F))
    }

    /// 61xx.
    pub fn more_data(length: usize) -> Self {
        Self(0x6100 | (length & 0xFF) as u16)
    }

    /// 6Cxx.
    pub fn wrong_le(length: usize) -> Self {
        Self(0x6C00 | (length & 0xFF) as u16)
    }

    pub fn tries_left(self) -> Option<u8> {
        (self.0 & 0xFFF0 == 0x63C0).then_some((self.0 & 0x0F) as u8)
    }

    pub fn bytes(self) -> [u8; 2] {
        self.0.to_be_bytes()
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04X} ({})", self.0, self.meaning())
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04X}", self.0)
    }
}
