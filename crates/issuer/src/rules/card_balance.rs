//! What the books say that one account of a card holds.
//!
//! A load's TAC covers the new balance, and a purchase's does not. So the figure starts from the last
//! balance that the card signed, less the debits booked since.

use super::{
    card_order::{ClockMargin, Step, order_of},
    card_summary::CardSummary,
    filed::{CounterKind, Filed},
};
use fenpos_messages::{Backing, Kind};
use fenpos_pboc::Account;
use std::{collections::BTreeMap, ops::RangeBounds};

/// All in fen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Balance {
    pub(crate) fen: i64,
    /// Otherwise it rests on the terminals' word.
    pub(crate) is_signed: bool,
    /// The part of it that is the overdraft limit, and not the holder's.
    pub(crate) overdraft: i64,
    /// The first value of the offline counter that came after the signed balance.
    pub(crate) debits_from: u32,
    /// What may have left it: doubts, fuel that is owed, and debits that no terminal has sent yet.
    pub(crate) in_doubt: i64,
    /// What may have come into it: loads that were authorised, and are not yet confirmed.
    pub(crate) unconfirmed: i64,
    pub(crate) clock_margin: ClockMargin,
    /// The card has reported more than the books allow.
    pub(crate) reports_more: bool,
}

impl Balance {
    /// What a replacement is not given, since the card may not hold it.
    pub(crate) fn withheld(&self) -> i64 {
        self.in_doubt + self.clock_margin.less
    }
}

/// The balance of each account of which anything is known. `records` are all the card's, in the
/// order of their slots. The other two are what the archived years came to.
pub(crate) fn balances_of<'a>(
    records: impl Iterator<Item = &'a Filed>,
    archived: &CardSummary,
    carried: &BTreeMap<Account, Balance>,
) -> BTreeMap<Account, Balance> {
    let is_in_carried = |filed: &Filed| {
        let is_superseded =
            filed.record.kind.is_online() && archived.next_taken(filed.slot()).is_some();
        archived.is_taken(filed.slot()) || is_superseded
    };
    let records: Vec<&Filed> = records.filter(|filed| !is_in_carried(filed)).collect();
    let of_account = |&account: &Account| {
        let its = records
            .iter()
            .copied()
            .filter(|filed| filed.record.account == account);
        Some((
            account,
            balance_of(&Vec::from_iter(its), carried.get(&account).copied())?,
        ))
    };
    Account::ALL.iter().filter_map(of_account).collect()
}

/// The records on one of an account's counters. An online unlock's money is on that of its fuel sale.
fn on_counter<'a>(
    records: &[&'a Filed],
    kind: CounterKind,
) -> impl DoubleEndedIterator<Item = &'a Filed> {
    let is_its = move |filed: &&Filed| {
        filed.slot().counter.1 == kind && filed.record.kind != Kind::OnlineUnlock
    };
    records.iter().copied().filter(is_its)
}

fn is_unsettled(filed: &&Filed) -> bool {
    !filed.is_voided() && !filed.is_booked()
}

/// One for each value of the counter: the record that took it, or else its doubts.
fn steps(records: &[&Filed], kind: CounterKind) -> Vec<Step> {
    let mut steps: BTreeMap<u32, Step> = BTreeMap::new();
    for doubt in on_counter(records, kind).filter(is_unsettled).map(Step::of) {
        let step = steps.entry(doubt.counter);
        step.and_modify(|other| *other = other.or(doubt))
            .or_insert(doubt);
    }
    let taken = on_counter(records, kind).filter(|filed| filed.takes_slot);
    steps.extend(taken.map(Step::of).map(|step| (step.counter, step)));
    steps.into_values().collect()
}

fn booked(steps: &[Step]) -> Vec<Step> {
    Vec::from_iter(steps.iter().copied().filter(|step| !step.is_in_doubt))
}

/// The value of the counter that follows these steps.
fn counter_after(steps: &[Step]) -> u32 {
    steps.last().map_or(0, |step| step.counter + 1)
}

/// The most that the doubts among these steps can have taken, under these values of their counter.
fn taken_in_doubt(steps: &[Step], values: impl RangeBounds<u32>) -> i64 {
    let doubts = steps
        .iter()
        .filter(|step| step.is_in_doubt && values.contains(&step.counter));
    doubts.map(|doubt| (-doubt.change).max(0)).sum()
}

/// `records` are one account's, in the order of their counters. `archived` is what earlier years
/// came to. `None` if nothing is known of the account.
fn balance_of(records: &[&Filed], archived: Option<Balance>) -> Option<Balance> {
    let (all_online, all_debits) = (
        steps(records, CounterKind::Online),
        steps(records, CounterKind::Offline),
    );
    let (online, debits) = (booked(&all_online), booked(&all_debits));
    let start = on_counter(records, CounterKind::Online).rfind(|filed| filed.takes_slot);
    let (mut balance, doubts_from) = match (start, archived) {
        (Some(start), _) => {
            let order = order_of(&all_online, &all_debits);
            let signed = Balance {
                fen: Step::of(start).after()?,
                is_signed: start.standing.backing() != Some(Backing::Operator),
                debits_from: counter_after(&booked(all_debits.get(..order.debits_before)?)),
                clock_margin: order.clock_margin,
                ..Balance::default()
            };
            (
                signed,
                counter_after(all_debits.get(..order.debits_surely_before)?),
            )
        }
        (None, Some(archived)) if archived.is_signed || debits.is_empty() => {
            (archived, archived.debits_from)
        }
        (None, _) => by_terminals_word(records, &debits).map(|word| (word, word.debits_from))?,
    };
    balance.overdraft = overdraft_of(records, balance.debits_from, archived);

    let loads_in_doubt = |from: u32| -> i64 {
        let doubts = on_counter(records, CounterKind::Online)
            .filter(is_unsettled)
            .map(Step::of);
        doubts
            .filter(|load| load.counter >= from)
            .map(|load| load.change.max(0))
            .sum()
    };
    let (online_from, most_unbooked) = (counter_after(&online), loads_in_doubt(0));
    balance.unconfirmed = loads_in_doubt(online_from);
    balance.reports_more =
        has_signed_too_much(&online, &debits, balance.debits_from, most_unbooked);
    let (mut unreported, mut next_counter) = (0, balance.debits_from);
    for debit in debits
        .iter()
        .filter(|debit| debit.counter >= balance.debits_from)
    {
        if let Some(reported) = debit.before {
            balance.reports_more |= reported > balance.fen + most_unbooked;
            unreported = (balance.fen - reported).max(0);
        }
        (balance.fen, next_counter) = (balance.fen + debit.change, debit.counter + 1);
    }

    // The last debit's own balance already shows what the doubts before it took.
    let earlier = taken_in_doubt(&all_debits, doubts_from..next_counter)
        + taken_in_doubt(&all_online, online_from..);
    balance.in_doubt = unreported.max(earlier)
        + taken_in_doubt(&all_debits, next_counter.max(doubts_from)..)
        + (highest_limit_in_doubt(records) - balance.overdraft).max(0);
    Some(balance)
}

/// A balance may include the limit of an update that was never confirmed, and that is not the holder's.
fn highest_limit_in_doubt(records: &[&Filed]) -> i64 {
    let updates = on_counter(records, CounterKind::Online)
        .filter(|filed| filed.record.kind == Kind::OverdraftUpdate);
    let since_last_booked = updates.rev().take_while(|update| !update.takes_slot);
    let limits = since_last_booked
        .filter(is_unsettled)
        .map(|update| update.record.amount.fen());
    limits.max().unwrap_or(0).into()
}

/// Whether the last balance that the card signed is more than its loads can have brought it to. So a
/// flag outlasts the next load.
fn has_signed_too_much(
    online: &[Step],
    debits: &[Step],
    debits_from: u32,
    loads_in_doubt: i64,
) -> bool {
    let (Some(first), Some((last, earlier))) = (online.first(), online.split_last()) else {
        return false;
    };
    // Only of a card that began empty is it sure that every debit came after its first load.
    let between = debits
        .iter()
        .filter(|debit| first.is_first_fill() && debit.counter < debits_from);
    let follows_a_load = |debit: &Step| online.iter().any(|load| load.after() == debit.before);
    let has_paid_before = between
        .clone()
        .next()
        .is_some_and(|debit| debit.time < first.time || !follows_a_load(debit));
    let spent: i64 = between
        .filter(|_| !has_paid_before)
        .map(|debit| debit.change)
        .sum();
    let loaded: i64 = earlier.iter().map(|step| step.change).sum();
    last.before
        > first
            .before
            .map(|opening| opening + loaded + loads_in_doubt + spent)
}

/// The balance before the last debit that reports one or, failing that, before the newest record.
fn by_terminals_word(records: &[&Filed], debits: &[Step]) -> Option<Balance> {
    let of_card = records
        .iter()
        .filter(|filed| filed.record.kind != Kind::CashRefund);
    let any = of_card
        .map(|filed| Step::of(filed))
        .filter(|step| step.before.is_some());
    let (fen, debits_from) = match debits.iter().rfind(|debit| debit.before.is_some()) {
        Some(last) => (last.before?, last.counter),
        None => (any.max_by_key(|step| step.time)?.before?, 0),
    };
    Some(Balance {
        fen,
        debits_from,
        ..Balance::default()
    })
}

/// As its last update set it or, if the books have none, as the debits after `debits_from` report it.
fn overdraft_of(records: &[&Filed], debits_from: u32, archived: Option<Balance>) -> i64 {
    let of_kind = |kinds: &'static [Kind]| {
        let booked = records
            .iter()
            .filter(move |filed| filed.takes_slot && kinds.contains(&filed.record.kind));
        booked.map(|filed| &filed.record)
    };
    let debits = || of_kind(&[Kind::Purchase, Kind::CashWithdrawal]);
    let nearest = debits()
        .find(|debit| u32::from(debit.counter.0) >= debits_from)
        .or(debits().next_back());
    let updated = of_kind(&[Kind::OverdraftUpdate])
        .next_back()
        .map(|update| update.amount);
    match updated.or(nearest.map(|debit| debit.overdraft.amount())) {
        Some(limit) => limit.fen().into(),
        None => archived.map_or(0, |archived| archived.overdraft),
    }
}
