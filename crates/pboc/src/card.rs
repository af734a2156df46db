//! The user card's commands (SmartCOS 4.0, chapter 6), and compound purchase.

use crate::{
    Amount, Block, Bytes, Counter, Limit, Mac, Random, Sequence, TerminalId, TransactionType, When,
    command::commands, layout,
};
use serde::{Deserialize, Serialize};

layout! {
    pub struct Initialize { key_index: u8, amount: Amount, terminal: TerminalId }
    pub struct InitializeWithoutAmount { key_index: u8, terminal: TerminalId }

    pub struct OfflineQuote {
        balance: Amount, counter: Counter, overdraft: Limit, key_version: u8, algorithm: u8, random: Random,
    }
    pub struct OnlineQuote {
        balance: Amount, counter: Counter, key_version: u8, algorithm: u8, random: Random, mac1: Mac,
    }
    pub struct UpdateQuote {
        balance: Amount, counter: Counter, overdraft: Limit, key_version: u8, algorithm: u8, random: Random, mac1: Mac,
    }
    pub struct UnlockQuote {
        balance: Amount, offline_counter: Counter, counter: Counter, key_version: u8, algorithm: u8, random: Random,
        mac1: Mac,
    }

    pub struct Debit { sequence: Sequence, when: When, mac1: Mac }
    pub struct DebitProof { tac: Mac, mac2: Mac }
    pub struct HostApproval { when: When, mac2: Mac }
    pub struct NewLimit { limit: Limit, when: When, mac2: Mac }
    pub struct Tac { tac: Mac }
    pub struct Mac3 { mac3: Mac }
    pub struct Balance { balance: Amount }
    /// In the reverse order of a debit's own reply.
    pub struct StoredProof { mac2: Mac, tac: Mac }

    pub struct GreyLock { sequence: Sequence, terminal_random: Random, when: When, mac1: Mac }
    pub struct GreyProof { gtac: Mac, mac2: Mac }
    pub struct DebitForUnlock {
        amount: Amount, counter: Counter, terminal: TerminalId, sequence: Sequence, when: When, gmac: Mac,
    }
    pub struct GreyUnlock { amount: Amount, when: When, mac2: Mac }

    /// The last lock or unlock.
    #[derive(Default, Serialize, Deserialize)]
    pub struct LockProof {
        state: u8,
        kind: TransactionType,
        account: u8,
        balance: Amount,
        counter: Counter,
        terminal: TerminalId,
        when: When,
        /// The lock's MAC2, or the unlock's amount.
        mac2_or_amount: u32,
        /// GTAC, TAC or MAC3.
        proof: Mac,
    }

    /// The head of every key that WRITE KEY loads.
    #[derive(Default, Serialize, Deserialize)]
    pub struct KeyHeader {
        id: u8, version: u8, algorithm: u8, kind: u8, use_right: u8, next_state: u8, change_right: u8,
        /// The most tries in the high half, and those left in the low.
        tries: u8,
    }
    pub struct NewFile { id: u16, kind: u8, read_right: u8, write_right: u8, size: u16 }
}

impl LockProof {
    pub const CLEAR: u8 = 0x00;
    pub const LOCKED: u8 = 0x01;
    pub const TAC_UNREAD: u8 = 0x10;

    pub fn is_locked(&self) -> bool {
        self.state == Self::LOCKED
    }

    /// Such a debit is shown until its flag is cleared, even if the card is locked again (6.41).
    pub fn has_unread_tac(&self) -> bool {
        self.state == Self::TAC_UNREAD
    }

    pub fn mac2(&self) -> Mac {
        Mac(self.mac2_or_amount.to_be_bytes())
    }

    pub fn amount(&self) -> Amount {
        Amount::from_fen(self.mac2_or_amount)
    }
}

/// Key types (7.2.6).
pub mod key_type {
    pub const PURCHASE: u8 = 0x00;
    pub const LOAD: u8 = 0x01;
    pub const TAC: u8 = 0x02;
    pub const UNLOAD: u8 = 0x03;
    pub const UPDATE: u8 = 0x04;
    pub const MAINTENANCE: u8 = 0x05;
    pub const PIN_UNBLOCK: u8 = 0x06;
    pub const PIN_RELOAD: u8 = 0x07;
    pub const EXTERNAL_AUTH: u8 = 0x08;
    pub const INTERNAL_AUTH: u8 = 0x09;
    pub const CRYPT: u8 = 0x0A;
    pub const PIN: u8 = 0x0B;
    pub const SIMPLE_PURSE: u8 = 0x0C;
    pub const SUPER_PIN: u8 = 0x0D;
    pub const GREY_UNLOCK: u8 = 0x0E;
    pub const SAM: u8 = 0x40;
    /// Alone, a user-defined key. Added to a PIN or an external authentication key, a global one.
    pub const GLOBAL: u8 = 0x80;
}

/// The refusals in the tables of 6.24, 6.26, 6.28 and 6.37. Any other status word proves nothing.
const REFUSED: &[u16] = &[0x6700, 0x6901, 0x6982, 0x6985, 0x6A81, 0x9302];

commands! {
    CREATE_FILE CreateFile "CREATE FILE" [0x80, 0xE0] Bytes => () { secret: true };
    /// An older mask has it as E8.
    WRITE_KEY WriteKey "WRITE KEY" [0x80 | 0x84, 0xD4 | 0xE8] Bytes => () { secret: true };
    GENERATE_KEY GenerateKey "GENERATE KEY" [0x80, 0xFA] Bytes => () { secret: true };
    CRYPT Crypt "CRYPT" [0x80, 0xF8] Bytes => Bytes { le: Some(0), secret: true };
    APPLICATION_BLOCK ApplicationBlock "APPLICATION BLOCK" [0x84, 0x1E] Bytes => () { p1: Some(0) };
    APPLICATION_UNBLOCK ApplicationUnblock "APPLICATION UNBLOCK" [0x84, 0x18] Bytes => () { p1: Some(0) };
    CARD_BLOCK CardBlock "CARD BLOCK" [0x84, 0x16] Bytes => () { p1: Some(0) };
    EXTERNAL_AUTHENTICATE ExternalAuthenticate "EXTERNAL AUTHENTICATE" [0x00, 0x82] Block => () { p1: Some(0) };
    GET_CHALLENGE GetChallenge "GET CHALLENGE" [0x00, 0x84] () => Random { p1: Some(0), le: Some(4) };
    GET_RESPONSE GetResponse "GET RESPONSE" [0x00, 0xC0] () => Bytes { p1: Some(0) };
    INTERNAL_AUTHENTICATE InternalAuthenticate "INTERNAL AUTHENTICATE" [0x00, 0x88] Block => Block
        { p1: Some(0), le: Some(8) };
    PIN_UNBLOCK PinUnblock "PIN UNBLOCK" [0x84, 0x24] Bytes => () { p1: Some(0), p2: 1, secret: true };
    READ_BINARY ReadBinary "READ BINARY" [0x00 | 0x04, 0xB0] Bytes => Bytes { le: Some(0) };
    READ_RECORD ReadRecord "READ RECORD" [0x00, 0xB2] () => Bytes { le: Some(0) };
    SELECT Select "SELECT" [0x00, 0xA4] Bytes => Bytes { le: Some(0) };
    UPDATE_BINARY UpdateBinary "UPDATE BINARY" [0x00 | 0x04, 0xD6] Bytes => () {};
    APPEND_RECORD AppendRecord "APPEND RECORD" [0x00 | 0x04, 0xE2] Bytes => () { p1: Some(0) };
    UPDATE_RECORD UpdateRecord "UPDATE RECORD" [0x00 | 0x04, 0xDC] Bytes => () {};
    VERIFY Verify "VERIFY" [0x00, 0x20] Bytes => () { p1: Some(0), secret: true };
    CHANGE_PIN ChangePin "CHANGE PIN" [0x80, 0x5E] Bytes => () { p1: Some(1), secret: true };
    RELOAD_PIN ReloadPin "RELOAD PIN" [0x80 | 0x84, 0x5E] Bytes => () { p1: Some(0), secret: true };
    UNBLOCK Unblock "UNBLOCK" [0x80, 0x2C] Bytes => () { p1: Some(0), secret: true };
    INITIALIZE_FOR_LOAD InitializeForLoad "INITIALIZE FOR LOAD" [0x80, 0x50] Initialize => OnlineQuote
        { p1: Some(0), le: Some(16) };
    CREDIT_FOR_LOAD CreditForLoad "CREDIT FOR LOAD" [0x80, 0x52] HostApproval => Tac
        { p1: Some(0), le: Some(4), refusals: REFUSED };
    INITIALIZE_FOR_PURCHASE InitializeForPurchase "INITIALIZE FOR PURCHASE" [0x80, 0x50] Initialize => OfflineQuote
        { p1: Some(1), le: Some(15) };
    /// Also ends a cash withdrawal and a compound purchase.
    DEBIT_FOR_PURCHASE DebitForPurchase "DEBIT FOR PURCHASE" [0x80, 0x54] Debit => DebitProof
        { p1: Some(1), le: Some(8), refusals: REFUSED };
    INITIALIZE_FOR_CASH InitializeForCash "INITIALIZE FOR CASH WITHDRAW" [0x80, 0x50] Initialize => OfflineQuote
        { p1: Some(2), le: Some(15) };
    INITIALIZE_FOR_COMPOUND InitializeForCompound "INITIALIZE FOR COMPOUND PURCHASE" [0x80, 0x50]
        Initialize => OfflineQuote { p1: Some(3), le: Some(15) };
    CACHE_RECORD CacheRecord "CACHE RECORD" [0x80, 0xDC] Bytes => () {};
    INITIALIZE_FOR_UNLOAD InitializeForUnload "INITIALIZE FOR UNLOAD" [0x80, 0x50] Initialize => OnlineQuote
        { p1: Some(5), p2: 1, le: Some(16) };
    DEBIT_FOR_UNLOAD DebitForUnload "DEBIT FOR UNLOAD" [0x80, 0x54] HostApproval => Mac3
        { p1: Some(3), le: Some(4), refusals: &[0x6700, 0x6901, 0x6A81, 0x9302] };
    GET_BALANCE GetBalance "GET BALANCE" [0x80, 0x5C] () => Balance { le: Some(4) };
    GET_TRANSACTION_PROVE GetTransactionProve "GET TRANSACTION PROVE" [0x80, 0x5A] Counter => StoredProof
        { p1: Some(0), le: Some(8) };
    GET_CARD_DATA GetCardData "GET CARD DATA" [0x80, 0xCA] () => Bytes { p1: Some(0), le: Some(0) };
    INITIALIZE_FOR_UPDATE InitializeForUpdate "INITIALIZE FOR UPDATE" [0x80, 0x50]
        InitializeWithoutAmount => UpdateQuote { p1: Some(4), p2: 1, le: Some(19) };
    UPDATE_OVERDRAW_LIMIT UpdateOverdrawLimit "UPDATE OVERDRAW LIMIT" [0x80, 0x58] NewLimit => Tac
        { p1: Some(0), le: Some(4), refusals: &[0x6700, 0x6901, 0x6982, 0x6985, 0x6A81, 0x9302, 0x9401] };
    INITIALIZE_FOR_GREY_LOCK InitializeForGreyLock "INITIALIZE FOR GREY LOCK" [0xE0, 0x7A]
        InitializeWithoutAmount => OfflineQuote { p1: Some(8), p2: 1, le: Some(15) };
    GREY_LOCK GreyLock "GREY LOCK" [0xE0, 0x7C] GreyLock => GreyProof
        { p1: Some(8), le: Some(8), refusals: REFUSED };
    DEBIT_FOR_UNLOCK DebitForUnlock "DEBIT FOR UNLOCK" [0xE0, 0x7E] DebitForUnlock => Tac
        { p1: Some(8), p2: 1, le: Some(4), refusals: &[0x6700, 0x6901, 0x6985, 0x6A81, 0x9302, 0x9401, 0x9406] };
    INITIALIZE_FOR_GREY_UNLOCK InitializeForGreyUnlock "INITIALIZE FOR GREY UNLOCK" [0xE0, 0x7A]
        InitializeWithoutAmount => UnlockQuote { p1: Some(9), p2: 1, le: Some(18) };
    GREY_UNLOCK GreyUnlock "GREY UNLOCK" [0xE0, 0x7E] GreyUnlock => Mac3
        { p1: Some(9), le: Some(4), refusals: &[0x6700, 0x6901, 0x6985, 0x6A81, 0x9302, 0x9401] };
    GET_LOCK_PROOF GetLockProof "GET LOCK PROOF" [0xE0, 0xCA] () => LockProof { p1: Some(0), le: Some(30) };
    CLEAR_TAC_UNREAD ClearTacUnread "CLEAR TAC UNREAD" [0xE0, 0xCA] () => () { p1: Some(1) };
}

/// SELECT of a directory: by file id if `name` has two bytes, and otherwise by name.
pub fn select(name: &[u8]) -> crate::Command<Bytes, Bytes> {
    SELECT.p1(if name.len() == 2 { 0 } else { 4 })
}

/// READ BINARY from the start of the file with this short id.
pub fn read_binary(sfi: u8, length: u8) -> crate::Command<Bytes, Bytes> {
    READ_BINARY.p1(0x80 | sfi).le(length)
}

pub fn read_record(sfi: u8, number: u8) -> crate::Command<(), Bytes> {
    READ_RECORD.p1(number).p2(sfi << 3 | 4)
}
