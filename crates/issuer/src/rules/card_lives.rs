//! Short random lives of one account, kept by plain sums, against what the books make of their records.
//!
//! Amounts repeat, clocks are wrong and doubts are common, far more than in the whole simulation.

use super::{
    card_balance::{Balance, balances_of},
    card_summary::CardSummary,
    filed::{Filed, Standing},
};
use chrono::DateTime;
use fastrand::Rng;
use fenpos_messages::{Backing, Kind, Record, TransactionId};
use fenpos_pboc::{Account, Amount, Counter, Limit, Serial, TerminalId};
use std::collections::BTreeMap;

#[derive(Default)]
struct Life {
    balance: i64,
    limit: i64,
    /// Offline, then online.
    counters: [u16; 2],
    records: Vec<Filed>,
}

fn fen(fen: i64) -> Amount {
    Amount::from_fen(fen.try_into().unwrap())
}

impl Life {
    /// `clock_error` is the most that a terminal's clock is out, and a transaction comes every 10 s.
    fn random(dice: &mut Rng, doubts_in_ten: u8, clock_error: i64) -> Self {
        let mut life = Self {
            balance: dice.choice([0, 5000]).unwrap(),
            ..Self::default()
        };
        for now in (1000..).step_by(10).take(dice.usize(1..10)) {
            let kinds = [
                Kind::Purchase,
                Kind::Purchase,
                Kind::Purchase,
                Kind::Load,
                Kind::Load,
                Kind::Unload,
                Kind::OverdraftUpdate,
            ];
            let (kind, amount) = (
                dice.choice(kinds).unwrap(),
                dice.choice([200, 200, 400, 1250]).unwrap(),
            );
            let change = match kind {
                Kind::Load => amount,
                Kind::OverdraftUpdate => amount - life.limit,
                _ => -amount,
            };
            if life.balance + change < 0 {
                continue;
            }
            let time = DateTime::from_timestamp(now + dice.i64(-clock_error..=clock_error), 0)
                .unwrap()
                .fixed_offset();
            let counter = &mut life.counters[usize::from(kind.is_online())];
            let place = (Serial::default(), Account::Deposit, Counter(*counter));
            let record = Record {
                amount: fen(amount),
                balance: fen(life.balance),
                overdraft: Limit::new(fen(life.limit)).unwrap(),
                ..Record::blank(
                    TransactionId::new(time, dice.u64(..)),
                    time,
                    kind,
                    place,
                    TerminalId::default(),
                )
            };
            let delay = if kind.is_online() { 0 } else { dice.i64(0..60) };
            let mut filed = Filed::waiting(record, now + delay);
            if dice.u8(..10) >= doubts_in_ten {
                (filed.standing, filed.takes_slot) = (Standing::Booked(Backing::Tac, None), true);
            }
            if filed.takes_slot || dice.bool() {
                (life.balance, *counter) = (life.balance + change, *counter + 1);
                if kind == Kind::OverdraftUpdate {
                    life.limit = amount;
                }
            }
            life.records.push(filed);
        }
        life.records
            .sort_by_key(|filed| (filed.slot(), filed.record.id));
        life
    }

    fn in_the_books(&self) -> Option<Balance> {
        balances_of(
            self.records.iter(),
            &CardSummary::default(),
            &BTreeMap::new(),
        )
        .remove(&Account::Deposit)
    }

    fn told(&self) -> String {
        let line = |filed: &Filed| {
            let Record {
                kind,
                counter,
                amount,
                balance,
                time,
                ..
            } = &filed.record;
            format!(
                "{kind} {} of {amount} from {balance} at {}, heard {}: {:?}\n",
                counter.0,
                time.timestamp(),
                filed.received,
                filed.standing
            )
        };
        let lines: String = self.records.iter().map(line).collect();
        format!(
            "{lines}holds {} with a limit of {}, and the books say {:?}",
            self.balance,
            self.limit,
            self.in_the_books()
        )
    }
}

fn lives(doubts_in_ten: u8, clock_error: i64) -> impl Iterator<Item = (Life, Balance)> {
    let count = std::env::var("FENPOS_LIVES").map_or(30_000, |count| count.parse().unwrap());
    let lives = (0..count)
        .map(move |seed| Life::random(&mut Rng::with_seed(seed), doubts_in_ten, clock_error));
    lives.filter_map(|life| life.in_the_books().map(|books| (life, books)))
}

#[test]
fn a_replacement_is_never_given_more_than_the_card_holds() {
    for (life, books) in lives(3, 100) {
        let given = books.fen - books.overdraft - books.withheld();
        assert!(given <= life.balance - life.limit, "{}", life.told());
    }
}

#[test]
fn with_no_doubts_and_right_clocks_the_books_have_the_cards_balance() {
    for (life, books) in lives(0, 0) {
        let expected = (life.balance, life.limit, 0, false);
        assert_eq!(
            (
                books.fen,
                books.overdraft,
                books.in_doubt,
                books.reports_more
            ),
            expected,
            "{}",
            life.told()
        );
    }
}

#[test]
fn wrong_clocks_put_the_books_out_by_no_more_than_they_say() {
    for (life, books) in lives(0, 100) {
        let stated = books.fen - books.clock_margin.less..=books.fen + books.clock_margin.more;
        assert!(
            stated.contains(&life.balance) && !books.reports_more,
            "{}",
            life.told()
        );
    }
}

#[test]
fn with_right_clocks_a_replacement_lacks_no_more_than_the_doubts_and_the_stated_margin() {
    for (life, books) in lives(3, 0) {
        let doubts = life.records.iter().filter(|filed| !filed.takes_slot);
        let at_stake: i64 = doubts
            .map(|doubt| {
                i64::from(doubt.record.amount.fen() + doubt.record.overdraft.amount().fen())
            })
            .sum();
        let given = books.fen - books.overdraft - books.withheld();
        let lacking = life.balance - life.limit - given;
        assert!(
            lacking <= at_stake + books.clock_margin.less,
            "{}",
            life.told()
        );
    }
}
