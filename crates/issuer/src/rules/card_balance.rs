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
use std::collections::BTreeMap;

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

/// `records` are one account's, in the order of their counters. `archived` is what earlier years
/// came to. `None` if nothing is known of the account.
fn balance_of(records: &[&Filed], archived: Option<Balance>) -> Option<Balance> {
    let on_counter = |kind: CounterKind| {
        // An online unlock's money is on the record of its fuel sale.
        let is_its = move |filed: &&Filed| {
            filed.slot().counter.1 == kind && filed.record.kind != Kind::OnlineUnlock
        };
        records.iter().copied().filter(is_its)
    };
    let taken = |kind: CounterKind| on_counter(kind).filter(|filed| filed.takes_slot);
    let online: Vec<Step> = taken(CounterKind::Online).map(Step::of).collect();
    let debits: Vec<Step> = taken(CounterKind::Offline).map(Step::of).collect();
    let unsettled = |kind: CounterKind| {
        on_counter(kind).filter(|filed| !filed.is_voided() && !filed.is_booked())
    };

    let (start, mut balance) = match (taken(CounterKind::Online).next_back(), archived) {
        (Some(last), _) => {
            let (step, order) = (Step::of(last), order_of(&online, &debits));
            let before = debits.get(..order.debits_before)?;
            let signed = Balance {
                fen: step.after()?,
                is_signed: last.standing.backing() != Some(Backing::Operator),
                debits_from: before.last().map_or(0, |debit| debit.counter + 1),
                clock_margin: order.clock_margin,
                ..Balance::default()
            };
            (Some(step), signed)
        }
        (None, Some(archived)) if archived.is_signed || debits.is_empty() => (None, archived),
        (None, _) => (None, by_terminals_word(records, &debits)?),
    };
    balance.overdraft = overdraft_of(records, balance.debits_from, archived);

    let loads_in_doubt: i64 = unsettled(CounterKind::Online)
        .map(|load| Step::of(load).change.max(0))
        .sum();
    balance.unconfirmed = unsettled(CounterKind::Online)
        .map(Step::of)
        .filter(|load| start.is_none_or(|start| load.counter > start.counter))
        .map(|load| load.change.max(0))
        .sum();
    balance.reports_more =
        has_signed_too_much(&online, &debits, balance.debits_from, loads_in_doubt);
    let (mut unreported, mut next_counter) = (0, balance.debits_from);
    for debit in debits
        .iter()
        .filter(|debit| debit.counter >= balance.debits_from)
    {
        if let Some(reported) = debit.before {
            balance.reports_more |= reported > balance.fen + loads_in_doubt;
            unreported = (balance.fen - reported).max(0);
        }
        (balance.fen, next_counter) = (balance.fen + debit.change, debit.counter + 1);
    }

    // Only one transaction can have each counter, so the dearest of its doubts stands for it.
    let mut doubts: BTreeMap<u32, i64> = BTreeMap::new();
    for doubt in unsettled(CounterKind::Offline).map(Step::of) {
        let came_before_start = start.is_some_and(|start| doubt.clearly_precedes(&start));
        let is_open = !debits.iter().any(|debit| debit.counter == doubt.counter);
        if doubt.counter >= balance.debits_from && is_open && !came_before_start {
            let dearest = doubts.entry(doubt.counter).or_default();
            *dearest = (-doubt.change).max(*dearest);
        }
    }
    let later: i64 = doubts.split_off(&next_counter).values().sum();
    balance.in_doubt = later + unreported.max(doubts.values().sum());
    Some(balance)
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
    let has_paid_before = between
        .clone()
        .next()
        .is_some_and(|debit| debit.time < first.time);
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
