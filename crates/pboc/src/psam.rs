//! The PSAM's commands (the 1999 specification), and the four of the grey lock.

use crate::{
    Amount, Block, Bytes, Counter, Mac, Random, Sequence, TransactionType, When, command::commands,
    layout,
};

layout! {
    pub struct SamInit {
        random: Random,
        counter: Counter,
        /// A grey lock has the card's balance here.
        amount: Amount,
        kind: TransactionType,
        when: When,
        key_version: u8,
        algorithm: u8,
        /// The card's own first. The PSAM applies them last first.
        factor: Vec<Block>,
    }
    pub struct Grant { sequence: Sequence, mac1: Mac }
    pub struct GreyGrant { sequence: Sequence, terminal_random: Random, mac1: Mac }
    pub struct Mac2 { mac2: Mac }
    pub struct GreyCredit { kind: TransactionType, card: Block, counter: Counter, amount: Amount }
    pub struct Gmac { gmac: Mac, sam_tac: Mac }
}

/// The low five bits of a key's usage. The high three count its diversification levels.
pub mod key_type {
    pub const MASTER: u8 = 0;
    pub const MAINTENANCE: u8 = 1;
    pub const PURCHASE: u8 = 2;
    pub const PIN_UNBLOCK: u8 = 3;
    pub const PIN_RELOAD: u8 = 4;
    pub const CARD_MAINTENANCE: u8 = 5;
    pub const MAC: u8 = 6;
    pub const ENCRYPT: u8 = 7;
    pub const MAC_AND_ENCRYPT: u8 = 8;
}

pub const SERIAL_FILE: u8 = 0x15;
pub const TERMINAL_FILE: u8 = 0x16;
pub const APPLICATION_FILE: u8 = 0x17;
pub const SEQUENCE_FILE: u8 = 0x18;
pub const MAC2_TRIES: u8 = 3;

commands! {
    SELECT Select "SELECT" [0x00, 0xA4] Bytes => Bytes { le: Some(0) };
    READ_RECORD ReadRecord "READ RECORD" [0x00, 0xB2] () => Bytes { le: Some(0) };
    UPDATE_RECORD UpdateRecord "UPDATE RECORD" [0x00 | 0x04, 0xDC] Bytes => () {};
    READ_BINARY ReadBinary "READ BINARY" [0x00, 0xB0] Bytes => Bytes { le: Some(0) };
    UPDATE_BINARY UpdateBinary "UPDATE BINARY" [0x00 | 0x04, 0xD6] Bytes => () {};
    EXTERNAL_AUTHENTICATE ExternalAuthenticate "EXTERNAL AUTHENTICATE" [0x00, 0x82] Block => () { p1: Some(0) };
    GET_RESPONSE GetResponse "GET RESPONSE" [0x00, 0xC0] () => Bytes { p1: Some(0) };
    GET_CHALLENGE GetChallenge "GET CHALLENGE" [0x00, 0x84] () => Random { p1: Some(0), le: Some(4) };
    WRITE_KEY WriteKey "WRITE KEY" [0x84, 0xD4] Bytes => () { p1: Some(0), secret: true };
    INIT_FOR_DESCRYPT InitForDescrypt "INIT_FOR_DESCRYPT" [0x80, 0x1A] Vec<Block> => () {};
    DES_CRYPT DesCrypt "DES CRYPT" [0x80, 0xFA] Bytes => Bytes { secret: true };
    APPLICATION_UNBLOCK ApplicationUnblock "APPLICATION UNBLOCK" [0x84, 0x18] Bytes => () { p1: Some(0) };
    INIT_SAM_FOR_PURCHASE InitSamForPurchase "INIT_SAM_FOR_PURCHASE" [0x80, 0x70] SamInit => Grant
        { p1: Some(0), le: Some(8) };
    CREDIT_SAM_FOR_PURCHASE CreditSamForPurchase "CREDIT_SAM_FOR_PURCHASE" [0x80, 0x72] Mac2 => () { p1: Some(0) };
    INIT_SAM_GREY_LOCK InitSamGreyLock "INIT_SAM_GREY_LOCK" [0xE0, 0x40] SamInit => GreyGrant
        { p1: Some(0), le: Some(12) };
    CERTIFICATE_SAM_GREY_LOCK CertificateSamGreyLock "CERTIFICATE_SAM_GREY_LOCK" [0xE0, 0x42] Mac2 => ()
        { p1: Some(0) };
    CREDIT_SAM_GREY_LOCK CreditSamGreyLock "CREDIT_SAM_GREY_LOCK" [0xE0, 0x44] GreyCredit => Gmac
        { p1: Some(0), le: Some(8) };
    GET_GMAC GetGmac "GET GMAC" [0xE0, 0x46] Sequence => Gmac { p1: Some(0), le: Some(8) };
}
