//! From a pump's own units to fen and millilitres, and what its totalisers say was given.

use crate::dispenser::{Figures, Totaliser};
use serde::{Deserialize, Serialize};

/// The decimal places of a site's figures. The journal stores them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decimals {
    /// Of yuan, at most 2.
    pub amount: u8,
    /// Of yuan for one litre, at most 3.
    pub price: u8,
    /// Of litres, at most 3.
    pub volume: u8,
    /// Of litres on a totaliser, at most 3.
    pub totaliser: u8,
}

fn power_of_ten(exponent: u8) -> u64 {
    10_u64.pow(exponent.min(3).into())
}

impl Decimals {
    fn fen_in_unit(self) -> u64 {
        power_of_ten(2_u8.saturating_sub(self.amount))
    }

    pub fn fen(self, amount: u64) -> u64 {
        amount.saturating_mul(self.fen_in_unit())
    }

    /// Rounded down, so that a preset is never above what can be paid.
    pub(crate) fn amount_of(self, fen: u32) -> u32 {
        fen / self.fen_in_unit() as u32
    }

    pub fn millilitres(self, volume: u32) -> u64 {
        u64::from(volume) * power_of_ten(3_u8.saturating_sub(self.volume))
    }

    pub fn millilitres_on_totaliser(self, volume: u64) -> u64 {
        volume.saturating_mul(power_of_ten(3_u8.saturating_sub(self.totaliser)))
    }

    /// To the nearest fen.
    pub fn worth(self, millilitres: u64, price: u32) -> u64 {
        let divisor = 10 * power_of_ten(self.price);
        millilitres
            .saturating_mul(price.into())
            .saturating_add(divisor / 2)
            / divisor
    }

    /// `None` if the pump cannot show that price exactly.
    pub fn price_of(self, fen: u32) -> Option<u32> {
        let hundredfold = u64::from(fen) * power_of_ten(self.price);
        u32::try_from(hundredfold / 100)
            .ok()
            .filter(|_| hundredfold.is_multiple_of(100))
    }
}

/// The journal stores it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fuel {
    pub millilitres: u64,
    /// `None` if a pump counts only litres, and the price is not known.
    pub fen: Option<u64>,
}

impl Fuel {
    pub fn is_nothing(self) -> bool {
        self.millilitres == 0 && self.fen.unwrap_or(0) == 0
    }
}

/// All of a pump's totalisers, at one moment when no fuel flowed. The journal stores it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meter(pub Vec<Totaliser>);

impl Meter {
    /// Whether its fen are the pump's own count, and not worked out from a price.
    pub(crate) fn counts_money(&self) -> bool {
        self.0.iter().all(|totaliser| totaliser.amount.is_some())
    }

    /// As when a pump's board is replaced. One that has rolled over has gone less than a tenth of the way round.
    pub fn has_gone_back(&self, before: &Self) -> bool {
        self.0.iter().any(|now| {
            let has_fallen = |(now_count, then_count): (u64, u64)| {
                (1..now.rolls_over_at / 10 * 9).contains(&then_count.saturating_sub(now_count))
            };
            let mut earlier = before.0.iter().filter(|then| then.nozzle == now.nozzle);
            earlier.any(|then| {
                has_fallen((now.volume, then.volume))
                    || now.amount.zip(then.amount).is_some_and(has_fallen)
            })
        })
    }

    /// What has been given since then. `None` if the two have no nozzle in common, or cannot be compared.
    pub fn since(&self, before: &Self, decimals: Decimals) -> Option<Fuel> {
        if self.has_gone_back(before) {
            return None;
        }
        let each = self.0.iter().filter_map(|now| {
            let then = before.0.iter().find(|then| then.nozzle == now.nozzle)?;
            let rise = |now_count: u64, then_count: u64| {
                let wrapped = now_count
                    .saturating_add(now.rolls_over_at)
                    .saturating_sub(then_count);
                wrapped.checked_rem(now.rolls_over_at).unwrap_or(0)
            };
            let millilitres = decimals.millilitres_on_totaliser(rise(now.volume, then.volume));
            let fen = match (now.amount.zip(then.amount), then.price.or(now.price)) {
                (Some((now, then)), _) => Some(decimals.fen(rise(now, then))),
                (None, _) if millilitres == 0 => Some(0),
                (None, price) => price.map(|price| decimals.worth(millilitres, price)),
            };
            Some(Fuel { millilitres, fen })
        });
        each.reduce(|sum, more| Fuel {
            millilitres: sum.millilitres.saturating_add(more.millilitres),
            fen: sum
                .fen
                .zip(more.fen)
                .map(|(sum, more)| sum.saturating_add(more)),
        })
    }
}

/// How a pump stood before a sale. The journal stores it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Baseline {
    pub meter: Meter,
    /// The sale before, which is never to be charged.
    pub display: Figures,
}
