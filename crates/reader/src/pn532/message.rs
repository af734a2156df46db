//! The PN532's commands, and the card that it finds (its user manual, chapter 7).

use std::fmt;

pub const TO_CHIP: u8 = 0xD4;
/// A reply's code is its command's, plus one.
pub const FROM_CHIP: u8 = 0xD5;
/// The whole data of the reply to a command that makes no sense.
pub(super) const SYNTAX_ERROR: u8 = 0x7F;

pub(super) const DIAGNOSE: u8 = 0x00;
pub(super) const GET_FIRMWARE_VERSION: u8 = 0x02;
pub(super) const READ_REGISTER: u8 = 0x06;
pub(super) const WRITE_REGISTER: u8 = 0x08;
pub(super) const SET_PARAMETERS: u8 = 0x12;
pub(super) const SAM_CONFIGURATION: u8 = 0x14;
pub(super) const POWER_DOWN: u8 = 0x16;
pub(super) const RF_CONFIGURATION: u8 = 0x32;
pub const DATA_EXCHANGE: u8 = 0x40;
pub(super) const COMMUNICATE_THRU: u8 = 0x42;
pub(super) const DESELECT: u8 = 0x44;
pub(super) const LIST_PASSIVE_TARGET: u8 = 0x4A;
pub(super) const RELEASE: u8 = 0x52;

/// The item of RFConfiguration that turns the field on or off.
pub(super) const FIELD: u8 = 0x01;
/// The first byte of the firmware version.
pub(super) const IC_PN532: u8 = 0x32;
/// The bits of a status byte that hold an error.
pub const ERROR_BITS: u8 = 0x3F;
pub(super) const CARD_TIMED_OUT: u8 = 0x01;
pub const MORE_FOLLOWS: u8 = 0x40;

pub fn command_name(code: u8) -> Option<&'static str> {
    Some(match code {
        DIAGNOSE => "Diagnose",
        GET_FIRMWARE_VERSION => "GetFirmwareVersion",
        READ_REGISTER => "ReadRegister",
        WRITE_REGISTER => "WriteRegister",
        SET_PARAMETERS => "SetParameters",
        SAM_CONFIGURATION => "SAMConfiguration",
        POWER_DOWN => "PowerDown",
        RF_CONFIGURATION => "RFConfiguration",
        DATA_EXCHANGE => "InDataExchange",
        COMMUNICATE_THRU => "InCommunicateThru",
        DESELECT => "InDeselect",
        LIST_PASSIVE_TARGET => "InListPassiveTarget",
        RELEASE => "InRelease",
        _ => return None,
    })
}

/// Whether the reply to this command begins with a status byte.
pub fn takes_status(code: u8) -> bool {
    matches!(
        code,
        POWER_DOWN | DATA_EXCHANGE | COMMUNICATE_THRU | DESELECT | RELEASE
    )
}

/// A card of type A, as InListPassiveTarget gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub number: u8,
    pub atqa: [u8; 2],
    pub sak: u8,
    pub uid: Vec<u8>,
    /// With its length byte. Empty if the card takes no APDUs.
    pub ats: Vec<u8>,
}

impl Target {
    /// The first card of a reply, if it is InListPassiveTarget's and has one.
    pub fn in_reply(code: u8, data: &[u8]) -> Option<Self> {
        let (LIST_PASSIVE_TARGET, [1..=2, number, high, low, sak, length, rest @ ..]) =
            (code, data)
        else {
            return None;
        };
        let (uid, rest) = rest.split_at_checked((*length).into())?;
        let ats_length = rest.first().filter(|_| sak & 0x20 != 0);
        Some(Self {
            number: *number,
            atqa: [*high, *low],
            sak: *sak,
            uid: uid.to_vec(),
            ats: rest
                .get(..ats_length.map_or(0, |length| (*length).into()))?
                .to_vec(),
        })
    }

    pub(super) fn to_reply(&self) -> Vec<u8> {
        let [high, low] = self.atqa;
        let head = [1, self.number, high, low, self.sak, self.uid.len() as u8];
        [&head[..], &self.uid, &self.ats].concat()
    }

    pub fn takes_apdus(&self) -> bool {
        self.sak & 0x20 != 0
    }

    /// Such a card has another UID each time that it is powered (ISO/IEC 14443-3, 6.5.4).
    pub(super) fn has_random_uid(&self) -> bool {
        matches!(self.uid[..], [0x08, _, _, _])
    }

    /// What follows the length, the format byte and up to three interface bytes.
    pub(super) fn historical(&self) -> &[u8] {
        let interface_bytes = self
            .ats
            .get(1)
            .map_or(0, |format| (format & 0x70).count_ones());
        self.ats
            .get(2 + interface_bytes as usize..)
            .unwrap_or_default()
    }
}

/// Its kind, by NXP's note on telling MIFARE cards apart (AN10833).
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.sak {
            _ if self.takes_apdus() => "CPU card",
            0x00 => "MIFARE Ultralight or NTAG",
            0x08 | 0x88 => "MIFARE Classic 1K",
            0x09 => "MIFARE Mini",
            0x18 => "MIFARE Classic 4K",
            _ => "memory card",
        };
        write!(f, "{kind} (SAK {:02X})", self.sak)
    }
}
