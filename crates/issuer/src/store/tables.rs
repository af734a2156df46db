//! All that the books ask of a database, inside one of its transactions.
//!
//! A list gives at most `most` items, in the order of the key that `after` is one of.

use crate::{
    caller::Caller,
    error::Stored,
    instruction::{CardHolder, Grouping},
    rules::{
        audit::{CardFile, Difference},
        calendar::Calendar,
        card_balance::Balance,
        card_summary::{CardSummary, Cards},
        credits::{Credit, CreditState},
        filed::{Filed, List, RowNumber, Slot},
        ledger::Line,
        refunds::Counted,
        retirement::Retired,
    },
};
use chrono::NaiveDate;
use fenpos_messages::{Decision, RefundedSale, TerminalReport, TransactionId};
use fenpos_pboc::{Account, Serial, TerminalId};
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Range, RangeInclusive},
};

/// Cards share 1021 locks, so that a large batch cannot fill PostgreSQL's lock table. Hosts of
/// different versions must agree on this.
pub(crate) fn lock_of(card: Serial) -> i64 {
    (u64::from_be_bytes(card.factor().0) % 1021) as i64
}

pub(crate) trait Tables:
    RecordTables
    + LedgerTables
    + ListTables
    + PartyTables
    + CalendarTables
    + AuditTables
    + RefundTables
    + CreditTables
    + AccountTables
    + FleetTables
{
}

impl<T> Tables for T where
    T: RecordTables
        + LedgerTables
        + ListTables
        + PartyTables
        + CalendarTables
        + AuditTables
        + RefundTables
        + CreditTables
        + AccountTables
        + FleetTables
{
}

pub(crate) trait RecordTables {
    /// The cards of these slots, less those that are new to the books.
    fn cards(&mut self, slots: &[Slot]) -> Stored<Cards>;
    /// The same, and other hosts are kept off these cards until this transaction ends.
    fn lock_cards(&mut self, slots: &[Slot]) -> Stored<Cards>;
    fn card(&mut self, card: Serial) -> Stored<Cards>;
    /// Each record of these slots as it stands now, in the order of slot and id.
    fn records_in(&mut self, cards: &Cards, slots: &[Slot]) -> Stored<Vec<Filed>>;
    /// Adds a row for each, and brings its card and its list up to date.
    fn append_records(&mut self, cards: Cards, records: &[&Filed]) -> Stored<()>;
    /// Makes a transaction that changed nothing wait for a synchronous standby all the same. What it
    /// read may be a commit that the standby has yet to receive.
    fn await_standby(&mut self) -> Stored<()>;
    /// A terminal's rows that name an order, outdated ones too, by arrival and number.
    fn rows_with_orders(
        &mut self,
        terminal: TerminalId,
        after: (i64, RowNumber),
        most: usize,
    ) -> Stored<Vec<Filed>>;
    fn cards_with_gaps(&mut self, from: Serial, most: usize) -> Stored<Vec<(Serial, CardSummary)>>;
}

pub(crate) trait LedgerTables {
    /// Of those that were ever enrolled.
    fn merchants(
        &mut self,
        terminals: &BTreeSet<TerminalId>,
    ) -> Stored<BTreeMap<TerminalId, String>>;
    /// Adds them to the log, to the balances and to the day totals.
    fn append_lines(&mut self, lines: Vec<Line>) -> Stored<()>;
    fn use_reference(&mut self, funding: &Line) -> Stored<FundingOutcome>;
    /// By merchant, terminal and purpose.
    fn day_totals(
        &mut self,
        day: NaiveDate,
        after: &[String; 3],
        most: usize,
    ) -> Stored<Vec<DayTotal>>;
    /// For a span of days, by the group's name and purpose.
    fn sums(
        &mut self,
        days: RangeInclusive<NaiveDate>,
        by: Grouping,
        after: &[String; 2],
        most: usize,
    ) -> Stored<Vec<Sum>>;
    /// By card, slot, id and step.
    fn late_lines(
        &mut self,
        day: NaiveDate,
        after: &(String, i64, String, i64),
        most: usize,
    ) -> Stored<Vec<Line>>;
    fn trial_balance(&mut self, after: &str, most: usize) -> Stored<Vec<AccountTotal>>;
    /// Returns the account's balance in fen.
    fn open_account(&mut self, holder: &str) -> Stored<i64>;
    /// Returns the new balance. `None` if there is no such account, or it holds too little.
    fn change_balance(&mut self, holder: &str, fen: i64) -> Stored<Option<i64>>;
}

pub(crate) trait ListTables {
    /// By `Filed::position`.
    fn listed(&mut self, list: List, after: &str, most: usize) -> Stored<Vec<Filed>>;
    fn find_listed(&mut self, id: TransactionId) -> Stored<Option<Filed>>;
    fn list_length(&mut self, list: List) -> Stored<i64>;

    /// Keeps it once, however often it comes.
    fn keep_unreadable(&mut self, unreadable: &Unreadable, text: &str) -> Stored<()>;
    /// Those that no operator has dismissed, by arrival and digest.
    fn unreadable(&mut self, after: &(i64, String), most: usize) -> Stored<Vec<Unreadable>>;
    fn is_unreadable(&mut self, id: TransactionId) -> Stored<bool>;

    fn record_decision(&mut self, decision: &KeptDecision<'_>) -> Stored<()>;
    /// Whether the newest decision on it was "paid".
    fn last_decision(&mut self, id: TransactionId) -> Stored<Option<bool>>;
    /// Oldest first.
    fn decisions_on_card(&mut self, card: Serial) -> Stored<Vec<(TransactionId, Decision)>>;
}

pub(crate) trait PartyTables {
    /// Its entry on the deny list, if it is denied.
    fn denial(&mut self, card: Serial) -> Stored<Option<DenyEntry>>;
    /// Returns how many cards that changed.
    fn change_deny_list(&mut self, cards: &[Serial], denied: bool, reason: &str) -> Stored<i64>;
    fn deny_list_version(&mut self) -> Stored<u64>;
    /// Oldest first.
    fn deny_list_changes(&mut self, after: u64, most: usize) -> Stored<Vec<DenyEntry>>;
    /// Newest first.
    fn denied(&mut self, before: u64, most: usize) -> Stored<Vec<DenyEntry>>;

    fn caller(&mut self, token_hash: &str) -> Stored<Option<Caller>>;
    /// `false` if it has another live credential.
    fn enrol(&mut self, terminal: TerminalId, merchant: &str, token_hash: &str) -> Stored<bool>;
    /// `false` if it was never enrolled.
    fn revoke(&mut self, terminal: TerminalId) -> Stored<bool>;
    fn terminals(&mut self, after: &str, most: usize) -> Stored<Vec<Enrolment>>;
    /// Notes that the terminal has nothing older than `now` still to send.
    fn note_drained(&mut self, terminal: TerminalId, now: i64) -> Stored<()>;
    /// The earliest such moment of any live terminal. `None` unless `member` is one of them.
    fn fleet_drained(&mut self, member: TerminalId) -> Stored<Option<i64>>;
    /// `false` if they have another live credential.
    fn add_operator(&mut self, name: &str, token_hash: &str) -> Stored<bool>;
    /// `false` if there never was one of that name.
    fn revoke_operator(&mut self, name: &str) -> Stored<bool>;
}

pub(crate) trait RefundTables {
    /// Its newest row.
    fn record_by_id(&mut self, id: TransactionId) -> Stored<Option<Filed>>;
    /// The rows with this order id that came from the merchant's terminals in this span of seconds.
    fn rows_of_order(
        &mut self,
        merchant: &str,
        order: &str,
        received: Range<i64>,
    ) -> Stored<Vec<Filed>>;
    /// With the whole of it, if an operator has said that it was due back and was paid out.
    fn refunds_of(&mut self, sale: &RefundedSale) -> Stored<Vec<Counted>>;
    fn count_refund(&mut self, sale: &RefundedSale, refund: &Counted) -> Stored<()>;
    fn forget_refund(&mut self, sale: &RefundedSale, id: TransactionId) -> Stored<()>;
}

pub(crate) trait CreditTables {
    /// Oldest first, and with those that have expired since a day was last closed.
    fn waiting_credits(&mut self, payee: Serial) -> Stored<Vec<Credit>>;
    /// By reference and card.
    fn credits(&mut self, payee: Serial, after: &[String; 2], most: usize) -> Stored<Vec<Credit>>;
    fn credits_named(&mut self, payee: Serial, reference: &str) -> Stored<Vec<Credit>>;
    fn credits_of_collection(&mut self, id: TransactionId) -> Stored<Vec<Credit>>;
    /// Some of those that wait, and whose last day was before this one.
    fn expired_credits(&mut self, today: NaiveDate) -> Stored<Vec<Credit>>;
    fn add_credits(&mut self, credits: &[Credit]) -> Stored<()>;
    /// `false` if its state is no longer the one that was read.
    fn change_credit(
        &mut self,
        credit: &Credit,
        state: CreditState,
        collection: Option<TransactionId>,
    ) -> Stored<bool>;
    fn redirect_credits(&mut self, from: Serial, to: Serial) -> Stored<()>;
}

pub(crate) trait AccountTables {
    fn retired(&mut self, cards: &BTreeSet<Serial>) -> Stored<Vec<Retired>>;
    fn retire(&mut self, retired: &Retired) -> Stored<()>;
    fn card_holder(&mut self, card: Serial) -> Stored<Option<CardHolder>>;
    fn name_holder(&mut self, holder: &CardHolder) -> Stored<()>;
    /// By card: those whose name holds the text, whose number is it, or whose serial ends in it.
    fn find_holders(&mut self, text: &str, after: &str, most: usize) -> Stored<Vec<CardHolder>>;
    /// What the archived years left of a card.
    fn archived(&mut self, card: Serial) -> Stored<(CardSummary, BTreeMap<Account, Balance>)>;
}

pub(crate) trait FleetTables {
    fn keep_report(&mut self, report: &TerminalReport, now: i64) -> Stored<()>;
    /// Every terminal that is enrolled or has been heard of, and is not revoked.
    fn fleet(&mut self, after: &str, most: usize) -> Stored<Vec<FleetMember>>;
    /// For one that has been heard of and was never enrolled. `false` for any other.
    fn revoke_unenrolled(&mut self, terminal: TerminalId, merchant: &str) -> Stored<bool>;
}

pub(crate) struct FleetMember {
    pub(crate) terminal: TerminalId,
    pub(crate) merchant: Option<String>,
    /// In Unix seconds.
    pub(crate) heard: Option<i64>,
    pub(crate) backlog: Option<i64>,
    /// The version that it has, and the one that it had when it last held nothing back.
    pub(crate) deny_list: u64,
    pub(crate) drained_with: u64,
}

pub(crate) trait CalendarTables {
    fn calendar(&mut self) -> Stored<Calendar>;
    /// Stores its zone and its cut-off.
    fn set_business_day(&mut self, calendar: &Calendar) -> Stored<()>;
    fn close_through(&mut self, closing: &Closing) -> Stored<()>;
    fn closings(&mut self, after: Option<NaiveDate>, most: usize) -> Stored<Vec<Closing>>;
}

pub(crate) trait AuditTables {
    fn count_cards(&mut self) -> Stored<u64>;
    /// Gives all that is stored of every card, some cards at a time.
    fn each_card(&mut self, each: &mut dyn FnMut(Vec<CardFile>) -> Stored<()>) -> Stored<()>;
    /// Gives each balance or total that is not the sum of its entries.
    fn each_wrong_sum(&mut self, each: &mut dyn FnMut(Difference)) -> Stored<()>;
}

/// An upload that has no place among a card's records.
pub(crate) struct Unreadable {
    /// The SHA-256 of its text, in hex.
    pub(crate) digest: String,
    pub(crate) sender: String,
    pub(crate) reason: String,
    pub(crate) received: i64,
}

pub(crate) enum FundingOutcome {
    New,
    Repeated,
    ReferenceTaken,
}

pub(crate) struct DayTotal {
    pub(crate) merchant: String,
    pub(crate) terminal: String,
    pub(crate) purpose: String,
    pub(crate) count: i64,
    pub(crate) fen: i64,
    /// The part of those that belongs to an earlier day, which was closed.
    pub(crate) late_count: i64,
    pub(crate) late_fen: i64,
}

pub(crate) struct Sum {
    /// The day, the merchant or the terminal.
    pub(crate) group: String,
    pub(crate) purpose: String,
    pub(crate) count: i64,
    pub(crate) fen: i64,
}

/// An operator's closing of a day, and of every day before it.
pub(crate) struct Closing {
    pub(crate) day: NaiveDate,
    pub(crate) by: String,
    pub(crate) time: i64,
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
