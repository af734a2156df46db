//! Each fen that a pump gave is charged once, or is listed as owed or unpaid.

use crate::{lane::Lane, world::World};
use fenpos_messages::{Kind, TransactionId};
use fenpos_pump::sim::Fill;
use std::collections::{BTreeMap, BTreeSet};

/// What one pump really gave.
#[derive(Default)]
pub(crate) struct Given {
    /// Each with the sale that was open when its valve opened, and by how many fen the truth may be
    /// beyond anybody's knowing. A pump that counts only litres and has lost its display cannot tell
    /// how it rounded.
    fills: Vec<(Fill, Option<TransactionId>, u32)>,
    /// The sales from before the lane had a pump.
    earlier: BTreeSet<TransactionId>,
}

impl Given {
    pub(crate) fn from_now_at(lane: &Lane) -> Self {
        Self {
            fills: Vec::new(),
            earlier: lane
                .journal()
                .all()
                .iter()
                .map(|earlier| earlier.id)
                .collect(),
        }
    }

    pub(crate) fn note(&mut self, fill: Fill, sale: Option<TransactionId>, leeway: u32) {
        self.fills.push((fill, sale, leeway));
    }

    /// For the last fill, whose figures a power cut has just wiped.
    pub(crate) fn widen_last(&mut self, leeway: u32) {
        self.fills
            .last_mut()
            .into_iter()
            .for_each(|(.., known)| *known = leeway);
    }

    pub(crate) fn count(&self) -> u64 {
        self.fills.iter().filter(|(fill, ..)| fill.fen > 0).count() as u64
    }

    pub(crate) fn audit(&self, world: &World, lane: &Lane) {
        let sales = lane.journal().all().into_iter();
        let sales = sales.filter(|sale| {
            sale.terms.kind == Kind::Fuel
                && sale.lock().is_some()
                && !self.earlier.contains(&sale.id)
        });
        let mut charged: BTreeMap<TransactionId, u32> =
            sales.map(|sale| (sale.id, sale.amount().fen())).collect();
        let listed: u64 = lane
            .journal()
            .unpaid_fuel()
            .iter()
            .filter_map(|unpaid| unpaid.amount_fen)
            .sum();
        let (mut unpaid, mut all_leeway) = (0, 0);
        let mut by_sale: BTreeMap<Option<TransactionId>, Vec<(Fill, u32)>> = BTreeMap::new();
        for (fill, sale, leeway) in self.fills.iter().filter(|(fill, ..)| fill.fen > 0) {
            by_sale.entry(*sale).or_default().push((*fill, *leeway));
        }
        for (sale, fills) in by_sale {
            let (given, leeway) = fills.iter().fold((0, 0), |(given, all), (fill, leeway)| {
                (given + fill.fen, all + leeway)
            });
            let paid = sale.and_then(|sale| charged.remove(&sale)).unwrap_or(0);
            let authorised = fills.iter().filter(|(fill, _)| fill.had_preset).count();
            // Noise can turn a poll into an authorisation. Of a sale with such a fill, what is not charged must be listed.
            let may_be_listed = sale.is_none() || authorised < fills.len();
            let name = sale.map(|sale| sale.to_string()).unwrap_or_default();
            if sale.is_some() && authorised > 1 {
                world.violation(format!(
                    "fuel sale {name} opened its pump twice, for {fills:?}"
                ));
            } else if paid > given || (given - paid > leeway && !may_be_listed) {
                world.violation(format!(
                    "fuel sale {name} is of {paid} fen, but its pump gave {fills:?}"
                ));
            } else if may_be_listed {
                unpaid += u64::from(given - paid);
                all_leeway += u64::from(leeway);
            }
        }
        for (sale, fen) in charged.into_iter().filter(|(_, fen)| *fen > 0) {
            world.violation(format!(
                "fuel sale {sale} is of {fen} fen, but its pump gave nothing"
            ));
        }
        if listed.abs_diff(unpaid) > all_leeway {
            world.violation(format!(
                "the pump of terminal {} gave {unpaid} fen with no sale, and {listed} are listed",
                lane.id
            ));
        }
    }
}
