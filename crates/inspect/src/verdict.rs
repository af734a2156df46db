//! Whether a card made a transaction, from its counter and its log alone.
//!
//! These are the rows of the terminal's evidence table, for someone who has no journal. They may
//! know only some of the transaction, and not whether the log files it under `n` or n+1.

use fenpos_pboc::{
    Amount, Counter, TerminalId, TransactionType, When, files::LogRecord, named_enum,
};

/// What the other terminal knows of a transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Description {
    /// `n`: the card's counter before it.
    pub counter: Option<Counter>,
    pub amount: Option<Amount>,
    pub terminal: Option<TerminalId>,
    pub when: Option<When>,
}

named_enum! {
    pub enum Verdict {
        Debited = "debited",
        NotDebited = "not_debited",
        Unknown = "unknown",
    }

    /// What a verdict rests on.
    pub enum Ground {
        InLog = "in_log",
        TacVerified = "tac_verified",
        CounterUnmoved = "counter_unmoved",
        CounterTaken = "counter_taken",
        NotInWholeLog = "not_in_whole_log",
        FitsInPart = "fits_in_part",
        OtherCounter = "other_counter",
        OtherAccount = "other_account",
        CounterBehind = "counter_behind",
        WrongTac = "wrong_tac",
        NothingAsked = "nothing_asked",
        Undecided = "undecided",
    }
}

impl Ground {
    pub fn verdict(self) -> Verdict {
        match self {
            Self::InLog | Self::TacVerified => Verdict::Debited,
            Self::CounterUnmoved | Self::CounterTaken | Self::NotInWholeLog => Verdict::NotDebited,
            _ => Verdict::Unknown,
        }
    }

    pub fn why(self) -> &'static str {
        match self {
            Self::InLog => "The card's log holds it. The log is not signed.",
            Self::TacVerified => "The card's proof is its TAC, and is right under these keys.",
            Self::CounterUnmoved => "The card's counter is still n.",
            Self::CounterTaken => "The log shows another transaction under counter n.",
            Self::NotInWholeLog => {
                "The log holds all that the card ever paid, and this is not there."
            }
            Self::FitsInPart => {
                "A record fits, but fares repeat. Give both the terminal and the time."
            }
            Self::OtherCounter => {
                "The log has this terminal and time under another counter. Check n."
            }
            Self::OtherAccount => {
                "The log has this terminal and time, but not for the purse. Name the account."
            }
            Self::CounterBehind => {
                "The card's counter has not reached n. Check the card and the account."
            }
            Self::WrongTac => {
                "The log holds it, but its TAC is wrong. The keys or the sequence number are others, or the card is forged."
            }
            Self::NothingAsked => "No purchase was described.",
            Self::Undecided => {
                "Nothing on the card shows it: the log is unread, has rolled over, or leaves it out."
            }
        }
    }
}

impl Description {
    /// Whether nothing that is known of it tells against this record.
    pub(crate) fn fits(&self, record: &LogRecord) -> bool {
        self.amount.is_none_or(|amount| amount == record.amount)
            && self.terminal.is_none_or(|id| id == record.terminal)
            && self.when.is_none_or(|when| when == record.when)
    }

    /// Only a terminal and a second tell a sale from a later one of the same fare.
    pub(crate) fn identifies(&self, record: &LogRecord) -> bool {
        self.terminal.is_some() && self.when.is_some() && self.fits(record)
    }
}

/// What a card shows of one of its counters.
pub(crate) struct History<'a> {
    /// Newest first.
    records: Vec<&'a LogRecord>,
    now: Option<Counter>,
}

impl<'a> History<'a> {
    /// Of the counter that transactions of this `kind` count on.
    pub(crate) fn new(log: &'a [LogRecord], kind: TransactionType, now: Option<Counter>) -> Self {
        let counts = |record: &&LogRecord| record.kind.shares_counter_with(kind);
        Self {
            records: log.iter().filter(counts).collect(),
            now,
        }
    }

    pub(crate) fn newest(&self) -> Option<&'a LogRecord> {
        self.records.first().copied()
    }

    fn under(&self, counter: Option<u16>) -> Option<&'a LogRecord> {
        let mut records = self.records.iter().copied();
        records.find(|record| Some(record.counter.0) == counter)
    }

    /// What the log may add to `n` when it numbers a record.
    fn offsets(&self) -> &'static [u16] {
        let now = self.now.map(|now| now.0);
        // A card that logs compound purchases may leave plain ones out. One that logs those logs all.
        let mut kinds = self.records.iter().map(|record| record.kind);
        let logs_all = kinds.any(|kind| kind != TransactionType::COMPOUND_PURCHASE);
        let is_one_behind = self.under(now.and_then(|now| now.checked_sub(1))).is_some();
        if self.under(now).is_some() {
            &[1]
        } else if self.under(Some(0)).is_some() || (logs_all && is_one_behind) {
            &[0]
        } else {
            &[1, 0]
        }
    }

    /// The ground, and the record that it rests on.
    pub(crate) fn judge(&self, asked: &Description) -> (Ground, Option<&'a LogRecord>) {
        let mut records = self.records.iter().copied();
        let alike = records.find(|record| asked.identifies(record));
        match (asked.counter, self.now) {
            _ if *asked == Description::default() => (Ground::NothingAsked, None),
            (Some(counter), Some(now)) if now == counter => (Ground::CounterUnmoved, None),
            (Some(counter), Some(now)) if now < counter => (Ground::CounterBehind, None),
            (Some(counter), _) => self.judge_by_counter(asked, counter, alike),
            (None, _) if alike.is_some() => (Ground::InLog, alike),
            (None, _) => match self.records.iter().find(|record| asked.fits(record)) {
                Some(record) => (Ground::FitsInPart, Some(record)),
                None if self.is_whole() => (Ground::NotInWholeLog, None),
                None => (Ground::Undecided, None),
            },
        }
    }

    fn judge_by_counter(
        &self,
        asked: &Description,
        counter: Counter,
        alike: Option<&'a LogRecord>,
    ) -> (Ground, Option<&'a LogRecord>) {
        let offsets = self.offsets().iter();
        let candidates: Vec<Option<&LogRecord>> = offsets
            .map(|offset| self.under(counter.0.checked_add(*offset)))
            .collect();
        let present = || candidates.iter().copied().flatten();
        // Unless the counter is known to have moved, the record under `n` may be the sale before.
        let has_moved = |record: &LogRecord| {
            self.now.is_some() || record.counter > counter || candidates.len() == 1
        };
        if let Some(record) = present().find(|record| asked.identifies(record)) {
            let ground = if has_moved(record) {
                Ground::InLog
            } else {
                Ground::Undecided
            };
            (ground, Some(record))
        } else if let Some(record) = present().find(|record| asked.fits(record)) {
            (Ground::FitsInPart, Some(record))
        } else if alike.is_some() {
            (Ground::OtherCounter, alike)
        } else if candidates.iter().all(Option::is_some) {
            (Ground::CounterTaken, present().next())
        } else {
            (Ground::Undecided, None)
        }
    }

    /// Whether the log has a record for each step of the counter since the card was issued.
    fn is_whole(&self) -> bool {
        let has_all = |now: Counter, offset: u16| {
            (0..now.0).all(|counter| self.under(counter.checked_add(offset)).is_some())
        };
        let is_whole = |now: Counter| self.offsets().iter().any(|offset| has_all(now, *offset));
        self.now.is_some_and(is_whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OURS: (u8, u8) = (1, 0x15);
    const THEIRS: (u8, u8) = (2, 0x15);
    const OUR_NEXT: (u8, u8) = (1, 0x16);

    fn record(counter: u16, kind: u8, (terminal, minute): (u8, u8)) -> LogRecord {
        LogRecord {
            counter: Counter(counter),
            overdraft: Default::default(),
            amount: Amount::from_fen(250),
            kind: TransactionType(kind),
            terminal: TerminalId([terminal; 6]),
            when: When([0x20, 0x26, 0x12, 0x23, 0x10, minute, 0]),
        }
    }

    fn all_known() -> Description {
        let ours = record(5, 6, OURS);
        Description {
            counter: Some(ours.counter),
            amount: Some(ours.amount),
            terminal: Some(ours.terminal),
            when: Some(ours.when),
        }
    }

    fn ground(asked: Description, log: &[(u16, u8, (u8, u8))], now: Option<u16>) -> Ground {
        let log: Vec<_> = log
            .iter()
            .map(|(n, kind, by)| record(*n, *kind, *by))
            .collect();
        let history = History::new(&log, TransactionType::PURSE_PURCHASE, now.map(Counter));
        history.judge(&asked).0
    }

    #[test]
    fn the_table_is_followed_under_either_numbering() {
        for (log, now, expected) in [
            (&[(7, 6, THEIRS), (6, 6, OURS)][..], 7, Ground::InLog),
            (&[(6, 6, THEIRS), (5, 6, OURS)], 7, Ground::InLog),
            (&[(6, 6, THEIRS)], 6, Ground::CounterTaken),
            (&[(5, 6, OUR_NEXT)], 6, Ground::CounterTaken),
            (&[(5, 6, THEIRS)], 5, Ground::CounterUnmoved),
            (&[(4, 6, THEIRS)], 4, Ground::CounterBehind),
            (&[(8, 6, THEIRS), (7, 6, THEIRS)], 8, Ground::Undecided),
            // A load and a deposit purchase count apart.
            (&[(6, 2, THEIRS), (6, 5, THEIRS)], 6, Ground::Undecided),
            // Ours may be a plain purchase, on a card that logs only compound ones.
            (&[(5, 9, THEIRS)], 6, Ground::Undecided),
        ] {
            assert_eq!(ground(all_known(), log, Some(now)), expected, "{log:?}");
        }
    }

    #[test]
    fn the_sale_before_is_not_ours_though_it_had_the_same_second() {
        let twin = (5, 6, OURS);
        assert_eq!(
            ground(all_known(), &[twin], Some(5)),
            Ground::CounterUnmoved
        );
        assert_eq!(ground(all_known(), &[twin], None), Ground::Undecided);
        let then_paid = [(6, 6, THEIRS), twin];
        assert_eq!(
            ground(all_known(), &then_paid, Some(6)),
            Ground::OtherCounter
        );
    }

    #[test]
    fn a_later_sale_of_the_same_fare_at_the_same_terminal_is_not_taken_for_ours() {
        let without_time = Description {
            when: None,
            ..all_known()
        };
        let found = ground(without_time, &[(6, 6, OUR_NEXT)], Some(6));
        assert_eq!(found, Ground::FitsInPart);
    }

    #[test]
    fn with_no_counter_only_a_whole_log_shows_an_absence() {
        let asked = Description {
            counter: None,
            ..all_known()
        };
        let log = [(2, 6, THEIRS), (1, 6, THEIRS)];
        assert_eq!(ground(asked, &log, Some(2)), Ground::NotInWholeLog);
        assert_eq!(ground(asked, &log, Some(3)), Ground::Undecided);
        assert_eq!(ground(asked, &log[..1], Some(2)), Ground::Undecided);
    }
}
