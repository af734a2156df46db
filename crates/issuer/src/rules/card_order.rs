//! The order in which one account's loads and debits happened.
//!
//! A card counts its online transactions and its debits apart, so their order has to be worked out.
//! The balances that they report nearly always give it. They do not when the account is back at the
//! balance that it was issued with: 2.00 paid and then loaded fits as well as 2.00 loaded and then paid.
//!
//! Doubts have their place in it. So once every terminal has sent all that it holds, the true order has
//! nothing against it but the clocks.

use super::{filed::Filed, proofs};
use fenpos_messages::{Backing, Kind};
use fenpos_pboc::Amount;
use std::ops::Range;

/// How unlikely an order is. Each of these outweighs any number of the next.
type Strain = u64;
/// A balance or an overdraft limit that does not follow from the one before.
const BREAK: Strain = 1 << 40;
/// A debit after a load that the issuer authorised when it already had that debit.
const DEBIT_AFTER_IT_WAS_HEARD: Strain = 1 << 21;
/// A card that was empty at its first load was almost surely issued so, and paid nothing before.
const DEBIT_BEFORE_FIRST_FILL: Strain = 1 << 20;
const CLOCKS_DISAGREE: Strain = 1;
const NEVER: Strain = Strain::MAX / 2;

/// One transaction's effect.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Step {
    is_online: bool,
    /// Then any part of `change` may not have happened.
    pub(super) is_in_doubt: bool,
    pub(super) counter: u32,
    /// By its terminal's clock.
    pub(super) time: i64,
    /// When the issuer first heard of it. `None` if an operator booked it, as one must book a load
    /// whose authorisation the books have lost.
    heard: Option<i64>,
    /// As the card reported it. An operator's record has none.
    pub(super) before: Option<i64>,
    pub(super) change: i64,
    /// The overdraft limit before it and after it, if the card reports one to its kind.
    limits: Option<(Amount, Amount)>,
    /// The counter of the debit that it gives back.
    refunded: Option<u32>,
}

impl Step {
    pub(super) fn of(filed: &Filed) -> Self {
        let record = &filed.record;
        let before = i64::from(record.balance.fen());
        let change = match proofs::online(record).and_then(|online| online.new_balance()) {
            Some(after) => i64::from(after.fen()) - before,
            None if filed.is_voided() => 0,
            None => -i64::from(record.amount.fen()),
        };
        let is_operators = record.kind == Kind::Fuel && record.sequence.is_none();
        let limit = record.overdraft.amount();
        Self {
            is_online: record.kind.is_online(),
            is_in_doubt: !filed.takes_slot,
            counter: record.counter.0.into(),
            time: record.time.timestamp(),
            heard: (filed.standing.backing() != Some(Backing::Operator)).then_some(filed.received),
            before: (!is_operators).then_some(before),
            change,
            limits: match record.kind {
                Kind::Purchase | Kind::CashWithdrawal => Some((limit, limit)),
                Kind::OverdraftUpdate if filed.takes_slot => Some((limit, record.amount)),
                _ => None,
            },
            refunded: record.sale.as_ref().map(|sale| sale.counter.0.into()),
        }
    }

    pub(super) fn after(&self) -> Option<i64> {
        Some(self.before? + self.change)
    }

    pub(super) fn is_first_fill(&self) -> bool {
        self.is_online && (self.counter, self.before) == (0, Some(0))
    }

    /// One step for two doubts of one counter. At most one of them happened, and nothing says when.
    pub(super) fn or(self, other: Self) -> Self {
        Self {
            is_online: self.is_online,
            is_in_doubt: true,
            counter: self.counter,
            time: self.time.max(other.time),
            change: self.change.min(other.change),
            ..Self::default()
        }
    }

    fn can_leave(&self, balance: i64) -> bool {
        match self.before.zip(self.after()) {
            None => true,
            Some((before, after)) if self.is_in_doubt => {
                (before.min(after)..=before.max(after)).contains(&balance)
            }
            Some((_, after)) => after == balance,
        }
    }
}

/// How unlikely it is that `next` came straight after `one`.
fn strain(one: &Step, next: &Step) -> Strain {
    let limits = one.limits.zip(next.limits);
    let is_broken = next.before.is_some_and(|before| !one.can_leave(before))
        || limits.is_some_and(|((_, after), (before, _))| after != before);
    let was_heard_before = one.refunded >= Some(next.counter)
        || one
            .heard
            .zip(next.heard)
            .is_some_and(|(one, next)| next < one);
    let faults = [
        (is_broken, BREAK),
        (
            one.is_online && !next.is_online && was_heard_before,
            DEBIT_AFTER_IT_WAS_HEARD,
        ),
        (
            !one.is_online && next.is_first_fill(),
            DEBIT_BEFORE_FIRST_FILL,
        ),
        (one.time > next.time, CLOCKS_DISAGREE),
    ];
    faults
        .iter()
        .map(|(has, weight)| Strain::from(*has) * weight)
        .sum()
}

/// For each count, the least strain of an order of so many debits and all of `online`, which ends in
/// the last of those.
fn strain_by_count(
    online: &[Step],
    debits: &[Step],
    strain: fn(&Step, &Step) -> Strain,
) -> Vec<Strain> {
    let between = |one: Option<&Step>, next: Option<&Step>| {
        one.zip(next).map_or(0, |(one, next)| strain(one, next))
    };
    let last_of = |count: usize| debits.get(count.checked_sub(1)?);
    let mut least = vec![0];
    least.resize(debits.len() + 1, NEVER);
    let mut previous: Option<&Step> = None;
    for next in online.iter().map(Some) {
        // Of the orders that have yet to take `next`.
        let (mut ends_online, mut ends_in_debit) = (NEVER, NEVER);
        for (count, least) in least.iter_mut().enumerate() {
            let (earlier, debit) = (count.checked_sub(1).and_then(last_of), last_of(count));
            ends_in_debit = (ends_online + between(previous, debit))
                .min(ends_in_debit + between(earlier, debit))
                .min(NEVER);
            ends_online = *least;
            *least = (ends_online + between(previous, next))
                .min(ends_in_debit + between(debit, next))
                .min(NEVER);
        }
        previous = next;
    }
    least
}

/// For each count, the least strain of a whole order in which so many debits come before `online[start]`.
fn strain_by_debits_before(start: usize, online: &[Step], debits: &[Step]) -> Vec<Strain> {
    let backwards = |steps: &[Step]| Vec::from_iter(steps.iter().rev().copied());
    let (up_to, from) = (
        online.get(..=start).unwrap_or_default(),
        online.get(start..).unwrap_or_default(),
    );
    let before = strain_by_count(up_to, debits, strain);
    let after = strain_by_count(&backwards(from), &backwards(debits), |next, one| {
        strain(one, next)
    });
    let both = before.iter().zip(after.iter().rev());
    both.map(|(before, after)| before + after).collect()
}

/// Where the last online transaction that is booked stands among the debits.
pub(super) struct Order {
    /// In the likeliest order of all.
    pub(super) debits_before: usize,
    /// In every order that only the clocks speak against.
    pub(super) debits_surely_before: usize,
    pub(super) clock_margin: ClockMargin,
}

/// By how many fen a balance could differ, in an order that only the terminals' clocks speak against.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ClockMargin {
    pub(crate) less: i64,
    pub(crate) more: i64,
}

/// Each list is in the order of its counter.
pub(super) fn order_of(online: &[Step], debits: &[Step]) -> Order {
    // A debit that the issuer has heard of shows that the earlier ones had happened too.
    let (mut debits, mut heard) = (debits.to_vec(), None);
    for debit in debits.iter_mut().rev() {
        heard = heard.into_iter().chain(debit.heard).min();
        debit.heard = heard;
    }
    let start = online.iter().rposition(|step| !step.is_in_doubt);
    let strains = strain_by_debits_before(start.unwrap_or(0), online, &debits);
    let likeliest = strains.iter().enumerate().rev();
    let (debits_before, least) = likeliest
        .min_by_key(|(_, strain)| **strain)
        .unwrap_or((0, &0));
    let without_clocks = |strain: &Strain| strain / DEBIT_BEFORE_FIRST_FILL;
    let fits_as_well = |strain: &Strain| without_clocks(strain) == without_clocks(least);
    let fewest = strains
        .iter()
        .position(fits_as_well)
        .unwrap_or(debits_before);
    let most = strains
        .iter()
        .rposition(fits_as_well)
        .unwrap_or(debits_before);
    let paid = |counts: Range<usize>| {
        let between = debits.get(counts).unwrap_or_default();
        let booked = between.iter().filter(|debit| !debit.is_in_doubt);
        booked.map(|debit| -debit.change).sum()
    };
    Order {
        debits_before,
        debits_surely_before: fewest,
        clock_margin: ClockMargin {
            less: paid(fewest..debits_before),
            more: paid(debits_before..most),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FARE: Amount = Amount::from_fen(200);

    /// A card that was issued with 50.00 pays 2.00 and is then given 2.00. The first terminal's clock
    /// is ahead, and it sends its record last.
    fn paid_then_loaded() -> (Step, Step) {
        let debit = Step {
            time: 900,
            heard: Some(30),
            before: Some(5000),
            change: -200,
            ..Step::default()
        };
        let load = Step {
            is_online: true,
            time: 20,
            heard: Some(20),
            before: Some(4800),
            change: 200,
            ..Step::default()
        };
        (debit, load)
    }

    /// The debits before the load, and how much less and more the card may hold.
    fn order(debit: Step, load: Step) -> (usize, i64, i64) {
        let order = order_of(&[load], &[debit]);
        (
            order.debits_before,
            order.clock_margin.less,
            order.clock_margin.more,
        )
    }

    #[test]
    fn balances_that_differ_outweigh_the_clocks() {
        let (debit, mut load) = paid_then_loaded();
        load.change = 300;
        assert_eq!(order(debit, load), (1, 0, 0));
    }

    #[test]
    fn a_debit_that_the_issuer_had_came_before_the_load_that_it_then_authorised() {
        let (mut debit, load) = paid_then_loaded();
        debit.heard = Some(10);
        assert_eq!(order(debit, load), (1, 0, 0));
    }

    #[test]
    fn a_sale_came_before_its_refund() {
        let (debit, mut refund) = paid_then_loaded();
        refund.refunded = Some(0);
        assert_eq!(order(debit, refund), (1, 0, 0));
    }

    #[test]
    fn the_limit_that_a_debit_reports_places_it_beside_an_update() {
        let (mut debit, mut update) = paid_then_loaded();
        update.limits = Some((Amount::ZERO, FARE));
        debit.limits = Some((Amount::ZERO, Amount::ZERO));
        assert_eq!(order(debit, update), (1, 0, 0));
        (debit.limits, debit.time) = (Some((FARE, FARE)), 10);
        assert_eq!(order(debit, update), (0, 0, 0));
    }

    #[test]
    fn an_order_that_rests_on_the_clocks_alone_says_so() {
        let (mut debit, load) = paid_then_loaded();
        assert_eq!(order(debit, load), (0, 0, 200));
        debit.time = 10;
        assert_eq!(order(debit, load), (1, 200, 0));
    }

    /// Books that were restored hear of a load long after it, and an operator books it.
    #[test]
    fn a_load_that_the_issuer_did_not_authorise_may_be_older_than_it_seems() {
        let (mut debit, mut load) = paid_then_loaded();
        (debit.before, debit.heard) = (Some(200), Some(10));
        (load.before, load.heard) = (Some(0), None);
        assert_eq!(order(debit, load), (0, 0, 0));
    }

    #[test]
    fn an_empty_card_was_filled_before_it_paid() {
        let (mut debit, mut load) = paid_then_loaded();
        (debit.before, debit.time, load.before) = (Some(200), 10, Some(0));
        assert_eq!(order(debit, load), (0, 0, 0));
    }
}
