//! What the books say that one account of a card holds.
//!
//! A load's TAC covers the new balance, and a purchase's does not. So the figure starts from the last
//! balance that the card signed, less the debits booked since. The card counts its loads and its
//! debits apart, so which debits came since has to be worked out from the balances that they report.

use super::{
    card_summary::CardSummary,
    filed::{CounterKind, Filed},
    proofs,
};
use fenpos_messages::{Backing, Kind};
use fenpos_pboc::Account;
use std::collections::BTreeMap;

/// A balance that does not follow outweighs any number of clocks that disagree.
const BREAK_IN_BALANCE: u64 = 1 << 20;
/// A card that was empty at its first load was almost surely issued so, and paid nothing before.
const DEBIT_BEFORE_FIRST_FILL: u64 = 1 << 10;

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
    /// The card has reported more than the books allow.
    pub(crate) reports_more: bool,
}

/// One transaction's effect.
#[derive(Clone, Copy)]
struct Step {
    counter: u32,
    time: i64,
    /// As the card reported it. An operator's record has none.
    before: Option<i64>,
    change: i64,
}

impl Step {
    fn of(filed: &Filed) -> Self {
        let record = &filed.record;
        let before = i64::from(record.balance.fen());
        let change = match proofs::online(record).and_then(|online| online.new_balance()) {
            Some(after) => i64::from(after.fen()) - before,
            None if filed.is_voided() => 0,
            None => -i64::from(record.amount.fen()),
        };
        let is_operators = record.kind == Kind::Fuel && record.sequence.is_none();
        Self {
            counter: record.counter.0.into(),
            time: record.time.timestamp(),
            before: (!is_operators).then_some(before),
            change,
        }
    }

    fn after(&self) -> Option<i64> {
        Some(self.before? + self.change)
    }

    /// For an online transaction.
    fn is_first_fill(&self) -> bool {
        (self.counter, self.before) == (0, Some(0))
    }

    /// For a doubt: whether or not it was debited, the balance that `next` signed allows for it.
    fn clearly_precedes(&self, next: &Self) -> bool {
        self.time <= next.time
            && self.before != next.after()
            && [self.before, self.after()].contains(&next.before)
    }

    /// How unlikely it is that `next` came straight after it.
    fn strain(&self, next: &Self) -> u64 {
        let is_broken = self
            .after()
            .zip(next.before)
            .is_some_and(|(after, before)| after != before);
        u64::from(is_broken) * BREAK_IN_BALANCE + u64::from(self.time > next.time)
    }
}

/// How many of the debits came before the last online transaction, in the likeliest order of all.
fn debits_before_last(online: &[Step], debits: &[Step]) -> usize {
    const NEVER: u64 = u64::MAX / 2;
    let between = |one: Option<&Step>, next: Option<&Step>| {
        one.zip(next).map_or(0, |(one, next)| one.strain(next))
    };
    let last_of = |count: usize| debits.get(count.checked_sub(1)?);
    // For each count of debits, the least strain of an order that ends in the online transaction
    // in hand, and of one that ends in a debit.
    let mut least: Vec<(u64, u64)> = vec![(0, NEVER)];
    least.resize(debits.len() + 1, (NEVER, NEVER));
    let mut previous: Option<&Step> = None;
    for next in online.iter().map(Some).chain([None]) {
        let mut carried = (NEVER, NEVER);
        let if_after_debit = if next.is_some_and(Step::is_first_fill) {
            DEBIT_BEFORE_FIRST_FILL
        } else {
            0
        };
        for (count, (ends_online, ends_in_debit)) in least.iter_mut().enumerate() {
            let debit = last_of(count);
            *ends_in_debit = (carried.0 + between(previous, debit))
                .min(carried.1 + between(count.checked_sub(1).and_then(last_of), debit))
                .min(NEVER);
            carried = (*ends_online, *ends_in_debit);
            if next.is_some() {
                *ends_online = (carried.0 + between(previous, next))
                    .min(carried.1 + between(debit, next) + if_after_debit)
                    .min(NEVER);
            }
        }
        previous = next.or(previous);
    }
    let (mut best, mut strain_of_rest) = ((NEVER, 0), 0);
    for (count, (ends_online, _)) in least.iter().enumerate().rev() {
        strain_of_rest += between(debits.get(count), debits.get(count + 1));
        let strain = ends_online + between(previous, debits.get(count)) + strain_of_rest;
        if strain < best.0 {
            best = (strain, count);
        }
    }
    best.1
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
            let (step, before) = (
                Step::of(last),
                debits.get(..debits_before_last(&online, &debits))?,
            );
            let signed = Balance {
                fen: step.after()?,
                is_signed: last.standing.backing() != Some(Backing::Operator),
                debits_from: before.last().map_or(0, |debit| debit.counter + 1),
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
