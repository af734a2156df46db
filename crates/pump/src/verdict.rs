//! What a sale came to, as a pure function of what its pump shows at the end.
//!
//! The display is the price of a sale, but only the totalisers tell whose sale it shows.

use crate::{
    dispenser::Display,
    meter::{Baseline, Decimals, Fuel, Meter},
};
use serde::{Deserialize, Serialize};
use std::cmp::Ordering;

pub(crate) struct Evidence<'a> {
    pub(crate) before: &'a Baseline,
    pub(crate) display: Display,
    pub(crate) meter: &'a Meter,
    pub(crate) preset_fen: u64,
    /// The highest running amount that was surely this sale's.
    pub(crate) running_fen: u64,
    /// The pump was seen to take this sale's authorisation.
    pub(crate) has_started: bool,
    /// It was never out of sight for long enough to have made another sale.
    pub(crate) was_watched: bool,
    /// It has failed to answer since it was authorised, if only for a moment.
    pub(crate) has_faltered: bool,
}

/// The journal stores it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivered {
    pub fen: u64,
    pub millilitres: Option<u64>,
    pub nozzle: Option<u8>,
    pub price_fen: Option<u64>,
    /// What the totalisers show besides, which cannot be put on this card.
    pub besides: Fuel,
    /// `None` if the totalisers have yet to count this sale.
    pub meter: Option<Meter>,
}

enum Basis {
    NoFuel,
    Display,
    /// The display is lost, or is another sale's.
    Totalisers(Fuel),
    /// Other sales have been made since, so this is all that is known.
    RunningAmount,
}

/// How what the totalisers have counted compares with the display, give or take their last digits.
fn compare(metered: Fuel, evidence: &Evidence<'_>, decimals: Decimals) -> Ordering {
    let figures = evidence.display.figures;
    let (counted, shown, slack) = match metered.fen.filter(|_| evidence.meter.counts_money()) {
        Some(fen) => (fen, decimals.fen(figures.amount.into()), 0),
        None => {
            let finest = decimals.millilitres(1);
            let slack = decimals.millilitres_on_totaliser(1).max(finest);
            (
                metered.millilitres,
                decimals.millilitres(figures.volume),
                slack,
            )
        }
    };
    if counted.abs_diff(shown) <= slack {
        Ordering::Equal
    } else {
        counted.cmp(&shown)
    }
}

fn basis(evidence: &Evidence<'_>, metered: Option<Fuel>, decimals: Decimals) -> Basis {
    let Evidence {
        display,
        running_fen,
        ..
    } = *evidence;
    let is_new = display.figures != evidence.before.display;
    let has_started = evidence.has_started || running_fen > 0;
    // Only then can a display that the totalisers do not bear out still be this sale's.
    let was_in_sight = evidence.was_watched && !evidence.has_faltered;
    if evidence.meter.has_gone_back(&evidence.before.meter) && !was_in_sight {
        return Basis::RunningAmount;
    }
    let Some(metered) = metered else {
        return if has_started || is_new {
            Basis::Display
        } else {
            Basis::NoFuel
        };
    };
    let is_lost = display.was_cleared || display.figures.amount == 0;
    match compare(metered, evidence, decimals) {
        _ if metered.is_nothing() && running_fen == 0 && !(has_started && is_new) => Basis::NoFuel,
        Ordering::Equal if !is_lost => Basis::Display,
        // Some totalisers count a sale only a while after it.
        Ordering::Less if has_started && (is_new || (was_in_sight && running_fen > 0)) => {
            Basis::Display
        }
        Ordering::Less if metered.is_nothing() => Basis::RunningAmount,
        Ordering::Greater if !is_lost && was_in_sight => Basis::Display,
        Ordering::Greater if !is_lost => Basis::RunningAmount,
        // The sale before may have been of as many litres, at another price.
        Ordering::Equal
            if is_new && decimals.millilitres(display.figures.volume) >= metered.millilitres =>
        {
            Basis::Display
        }
        // No sale goes beyond its preset, so a totaliser that says so has been replaced or misread.
        _ if metered.fen.is_some_and(|fen| fen <= evidence.preset_fen) => {
            Basis::Totalisers(metered)
        }
        _ => Basis::RunningAmount,
    }
}

pub(crate) fn judge(evidence: &Evidence<'_>, decimals: Decimals) -> Delivered {
    let (metered, display) = (
        evidence.meter.since(&evidence.before.meter, decimals),
        evidence.display,
    );
    let basis = basis(evidence, metered, decimals);
    let (fen, millilitres) = match basis {
        Basis::NoFuel => (0, Some(0)),
        Basis::Display => (
            decimals.fen(display.figures.amount.into()),
            Some(decimals.millilitres(display.figures.volume)),
        ),
        Basis::Totalisers(fuel) => (fuel.fen.unwrap_or(0), Some(fuel.millilitres)),
        Basis::RunningAmount => (0, None),
    };
    let comparison = metered.map(|metered| compare(metered, evidence, decimals));
    // Two-wire's running amount has no checksum, so it gives way to what the totalisers have counted.
    let is_counted = match basis {
        Basis::Display => comparison == Some(Ordering::Equal),
        Basis::Totalisers(_) => evidence.meter.counts_money(),
        _ => false,
    };
    let fen = if is_counted && fen > 0 {
        fen
    } else {
        fen.max(evidence.running_fen)
    };
    let besides = match (&basis, metered, comparison) {
        (Basis::RunningAmount, Some(metered), _)
        | (Basis::Display, Some(metered), Some(Ordering::Greater)) => {
            let share = |whole: u64| metered.millilitres.saturating_mul(fen).checked_div(whole);
            let sold = millilitres.or(metered.fen.and_then(share)).unwrap_or(0);
            Fuel {
                millilitres: metered.millilitres.saturating_sub(sold),
                fen: metered.fen.map(|whole| whole.saturating_sub(fen)),
            }
        }
        _ => Fuel::default(),
    };
    let is_shown = matches!(basis, Basis::Display);
    let is_lagging = is_shown && comparison == Some(Ordering::Less);
    Delivered {
        fen,
        millilitres,
        nozzle: display.nozzle.filter(|_| is_shown),
        price_fen: display
            .price
            .filter(|_| is_shown)
            .map(|price| decimals.worth(1000, price)),
        besides,
        meter: (!is_lagging).then(|| evidence.meter.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Figures, Protocol, Totaliser};

    /// A Dart pump at 8.00 a litre, whose sale before was 10 litres, with a preset of 200.00. It is
    /// given the display's litres and yuan, the totaliser's rise, the running yuan, and what was seen.
    fn judged(shown: (u32, u32), rise: Option<u64>, running: u64, seen: &str) -> (u64, u64) {
        judged_after((10, 80), shown, rise, running, seen)
    }

    fn judged_after(
        before: (u32, u32),
        shown: (u32, u32),
        rise: Option<u64>,
        running: u64,
        seen: &str,
    ) -> (u64, u64) {
        let meter = |volume: u64| {
            let totaliser = Totaliser {
                nozzle: 1,
                volume: volume % 10_000_000_000,
                amount: None,
                rolls_over_at: 10_000_000_000,
                price: Some(800),
            };
            Meter(Vec::from_iter(rise.map(|_| totaliser)))
        };
        let figures = |(litres, yuan): (u32, u32)| Figures {
            volume: litres * 100,
            amount: yuan * 100,
        };
        let evidence = Evidence {
            before: &Baseline {
                meter: meter(9_999_999_900),
                display: figures(before),
            },
            display: Display {
                figures: figures(shown),
                was_cleared: seen.contains("cleared"),
                ..Display::default()
            },
            meter: &meter(match seen.contains("new board") {
                true => 5_000_000_000,
                false => 9_999_999_900 + rise.unwrap_or(0) * 100,
            }),
            preset_fen: 20_000,
            running_fen: running * 100,
            has_started: seen.contains("started"),
            was_watched: seen.contains("watched"),
            has_faltered: seen.contains("faltered"),
        };
        let delivered = judge(&evidence, Protocol::Dart.usual_decimals());
        (
            delivered.fen / 100,
            delivered.besides.fen.unwrap_or(0) / 100,
        )
    }

    #[test]
    fn the_sale_before_is_never_charged() {
        for seen in ["", "watched", "started watched"] {
            assert_eq!(judged((10, 80), Some(0), 0, seen), (0, 0), "{seen}");
        }
        assert_eq!(judged((10, 80), None, 0, ""), (0, 0));
        assert_eq!(judged((7, 56), Some(0), 0, ""), (0, 0));
        assert_eq!(judged((10, 80), Some(2), 0, ""), (16, 0));
    }

    #[test]
    fn the_display_is_the_price_where_the_totalisers_bear_it_out() {
        assert_eq!(judged((5, 41), Some(5), 30, "started watched"), (41, 0));
        assert_eq!(judged((10, 80), Some(10), 0, ""), (80, 0));
        assert_eq!(judged((5, 41), Some(5), 8, "started cleared"), (41, 0));
        assert_eq!(judged((5, 40), Some(0), 30, "started watched"), (40, 0));
        assert_eq!(judged((5, 40), None, 0, ""), (40, 0));
    }

    #[test]
    fn a_pump_that_comes_back_without_its_memory_is_paid_only_what_was_seen_to_flow() {
        for seen in ["started", "started watched faltered"] {
            assert_eq!(judged((10, 80), Some(0), 8, seen), (8, 0), "{seen}");
        }
        assert_eq!(judged((9, 72), Some(0), 8, "started new board"), (8, 0));
        assert_eq!(judged((10, 80), Some(0), 72, "started watched"), (80, 0));
    }

    #[test]
    fn a_running_amount_that_noise_has_raised_gives_way_to_a_display_that_is_borne_out() {
        assert_eq!(judged((5, 40), Some(5), 63, "started watched"), (40, 0));
        assert_eq!(judged((0, 0), Some(0), 63, "started"), (63, 0));
    }

    /// Ten litres at 7.00 are on the display, and were there before. This sale was ten at 8.00.
    #[test]
    fn an_old_display_of_as_many_litres_is_not_taken_for_this_sale() {
        let old = (10, 70);
        assert_eq!(
            judged_after(old, old, Some(10), 0, "started cleared"),
            (80, 0)
        );
    }

    #[test]
    fn a_lost_display_is_made_up_for_and_other_sales_are_not_put_on_the_card() {
        assert_eq!(judged((0, 0), Some(5), 8, "started"), (40, 0));
        assert_eq!(
            judged((1, 8), Some(5), 8, "started watched cleared"),
            (40, 0)
        );
        for seen in ["started", "started watched faltered"] {
            assert_eq!(judged((3, 24), Some(8), 8, seen), (8, 56), "{seen}");
        }
        assert_eq!(judged((0, 0), Some(5000), 8, "started"), (8, 39_992));
    }
}
