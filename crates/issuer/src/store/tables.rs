//! All that the books ask of a database, inside one of its transactions.

use crate::{
    caller::Caller,
    error::StoreError,
    rules::{
        filed::{CounterKind, Filed, List, Slot},
        ledger::Entry,
        worksheet::Change,
    },
};
use chrono::NaiveDate;
use fenpos_messages::{Decision, TransactionId};
use fenpos_pboc::{Account, Amount, Serial, TerminalId};

pub(crate) type Stored<T> = Result<T, StoreError>;

pub(crate) trait Tables {
    /// The records in these slots. Other hosts are kept off their cards until this transaction ends.
    fn lock_slots(&mut self, slots: &[Slot]) -> Stored<Vec<Filed>>;
    fn write_records(&mut self, records: &[&Filed], how: Change) -> Stored<()>;
    /// The first record that has taken a later value of this slot's counter.
    fn next_taken(&mut self, after: Slot) -> Stored<Option<Filed>>;
    /// In the order of the counter.
    fn records_of_counter(
        &mut self,
        card: Serial,
        account: Account,
        kind: CounterKind,
    ) -> Stored<Vec<Filed>>;
    fn records_of_card(&mut self, card: Serial) -> Stored<Vec<Filed>>;
    /// A terminal's records that name an order, and where the next page starts if there may be one.
    fn records_with_orders(
        &mut self,
        terminal: TerminalId,
        received_since: i64,
        after: Option<&str>,
        most: usize,
    ) -> Stored<(Vec<Filed>, Option<String>)>;
    fn listed(&mut self, list: List, most: usize) -> Stored<Vec<Filed>>;
    fn find_listed(&mut self, id: TransactionId) -> Stored<Option<Filed>>;
    fn list_length(&mut self, list: List) -> Stored<i64>;
    /// Counter values that no record has taken, between a card's first record and its last booked one.
    fn gaps(&mut self, most: usize) -> Stored<Vec<Gap>>;

    /// Keeps it once, however often it comes.
    fn keep_unreadable(&mut self, unreadable: &Unreadable, text: &str, now: i64) -> Stored<()>;
    /// Those that no operator has dismissed.
    fn unreadable(&mut self, most: usize) -> Stored<Vec<Unreadable>>;
    fn is_unreadable(&mut self, id: TransactionId) -> Stored<bool>;

    fn append_entries(&mut self, entries: &[Entry]) -> Stored<()>;
    /// Enters a payment into a holder's account, unless its reference is already used.
    fn append_funding(&mut self, funding: &Funding<'_>) -> Stored<FundingOutcome>;
    fn day_totals(&mut self, day: NaiveDate) -> Stored<Vec<DayTotal>>;
    fn trial_balance(&mut self) -> Stored<Vec<AccountTotal>>;

    /// Returns the account's balance in fen.
    fn open_account(&mut self, holder: &str) -> Stored<i64>;
    /// Returns the new balance. `None` if there is no such account, or it holds too little.
    fn change_balance(&mut self, holder: &str, fen: i64) -> Stored<Option<i64>>;

    fn record_decision(&mut self, decision: &KeptDecision<'_>) -> Stored<()>;
    /// Whether the newest decision on it was "paid".
    fn last_decision(&mut self, id: TransactionId) -> Stored<Option<bool>>;
    /// Oldest first.
    fn decisions_on_card(&mut self, card: Serial) -> Stored<Vec<(TransactionId, Decision)>>;

    fn is_denied(&mut self, card: Serial) -> Stored<bool>;
    /// Returns how many cards that changed.
    fn change_deny_list(&mut self, cards: &[Serial], denied: bool, reason: &str) -> Stored<i64>;
    fn deny_list_version(&mut self) -> Stored<u64>;
    /// Oldest first.
    fn deny_list_changes(&mut self, after: u64, most: usize) -> Stored<Vec<DenyEntry>>;
    /// Newest first.
    fn denied(&mut self, most: usize) -> Stored<Vec<DenyEntry>>;

    fn caller(&mut self, token_hash: &str) -> Stored<Option<Caller>>;
    /// `false` if it has another live credential.
    fn enrol(&mut self, terminal: TerminalId, merchant: &str, token_hash: &str) -> Stored<bool>;
    /// `false` if it was never enrolled.
    fn revoke(&mut self, terminal: TerminalId) -> Stored<bool>;
    fn terminals(&mut self) -> Stored<Vec<Enrolment>>;
    /// Notes that the terminal has nothing older than `now` still to send.
    fn note_drained(&mut self, terminal: TerminalId, now: i64) -> Stored<()>;
    /// The earliest such moment of any live terminal. `None` unless `member` is one of them.
    fn fleet_drained(&mut self, member: TerminalId) -> Stored<Option<i64>>;
    /// `false` if they have another live credential.
    fn add_operator(&mut self, name: &str, token_hash: &str) -> Stored<bool>;
    /// `false` if there never was one of that name.
    fn revoke_operator(&mut self, name: &str) -> Stored<bool>;
}

pub(crate) struct Gap {
    pub(crate) first: Slot,
    pub(crate) last: Slot,
}

/// An upload that has no place among a card's records.
pub(crate) struct Unreadable {
    /// The SHA-256 of its text, in hex.
    pub(crate) digest: String,
    pub(crate) sender: String,
    pub(crate) reason: String,
}

pub(crate) struct Funding<'a> {
    pub(crate) reference: &'a str,
    pub(crate) holder: &'a str,
    pub(crate) amount: Amount,
    pub(crate) day: NaiveDate,
}

pub(crate) enum FundingOutcome {
    Entered,
    Repeated,
    ReferenceTaken,
}

pub(crate) struct DayTotal {
    pub(crate) merchant: String,
    pub(crate) terminal: String,
    pub(crate) purpose: String,
    pub(crate) count: i64,
    pub(crate) fen: i64,
}

pub(crate) struct AccountTotal {
    pub(crate) account: String,
    pub(crate) debit_fen: i64,
    pub(crate) credit_fen: i64,
}

pub(crate) struct KeptDecision<'a> {
    /// `None` for what could not be read.
    pub(crate) card: Option<Serial>,
    pub(crate) id: TransactionId,
    /// The list that it was on. `None` for the amount of a lock that no terminal reported.
    pub(crate) list: Option<List>,
    pub(crate) paid: bool,
    pub(crate) decision: &'a Decision,
    pub(crate) time: i64,
}

pub(crate) struct DenyEntry {
    pub(crate) card: Serial,
    pub(crate) is_denied: bool,
    pub(crate) version: u64,
    pub(crate) reason: String,
}

pub(crate) struct Enrolment {
    pub(crate) terminal: TerminalId,
    pub(crate) merchant: String,
    pub(crate) is_revoked: bool,
}
