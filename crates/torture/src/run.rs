//! The torture run: customers, at random, under faults.

use crate::{
    customers, forecourt, incidents,
    last_audit::audit,
    returns,
    true_card::TrueCard,
    upkeep,
    world::{DIALECTS, FORGED, Fallible, World, request},
    wrong_rules::WrongRule,
};
use chrono::TimeDelta;
use fastrand::Rng;
use fenpos_messages::Status;
use std::{collections::BTreeMap, time::Duration};

pub(crate) const TERMINALS: u8 = 4;
/// The forecourt's sales come after the others, and are not counted among them.
const SALES_FOR_EACH_AT_A_PUMP: u64 = 20;

#[derive(Debug, PartialEq, Eq)]
pub struct Report {
    pub sales: u64,
    /// Those that at least one fault struck.
    pub sales_with_faults: u64,
    pub cards: usize,
    /// How often a simulated pump gave fuel.
    pub fills: u64,
    pub faults: BTreeMap<&'static str, u64>,
    /// Journal entries: a sale that is tried again has several.
    pub verdicts: BTreeMap<Status, u64>,
    /// The refunds, collections, redemptions and replacements that were made beside the sales.
    pub returns: BTreeMap<&'static str, u64>,
}

#[derive(Debug, thiserror::Error)]
#[error("{what}\nreplay it with: fenpos torture --seed {seed} --transactions {sales}")]
pub struct Violation {
    pub what: String,
    seed: u64,
    sales: u64,
}

/// Runs `sales` sales under faults, then a phase without any, and then the audit.
pub fn torture(
    seed: u64,
    sales: u64,
    wrong_rule: Option<WrongRule>,
    progress: impl FnMut(u64),
) -> Result<Report, Violation> {
    World::new(seed, TERMINALS, wrong_rule)
        .and_then(|mut world| run(&mut world, sales, progress))
        .map_err(|error| Violation {
            what: error.to_string(),
            seed,
            sales,
        })
}

pub(crate) fn run(
    world: &mut World,
    sales: u64,
    mut progress: impl FnMut(u64),
) -> Fallible<Report> {
    let mut dice = world.fate.lock().dice.fork();
    let mut in_use = Vec::new();
    for dialect in DIALECTS
        .iter()
        .cycle()
        .take((sales / 500).clamp(20, 400) as usize)
    {
        in_use.push(issue(world, *dialect, &mut dice)?);
    }
    let struck = |world: &World| world.fate.lock().struck.values().sum::<u64>();
    // A restore makes the issuer search all its records, so a long run has them less often.
    let backup_every = (sales / 100).max(500);
    // Each settlement asks again about every doubt of a card that never came back, and those pile up.
    let settle_every = (sales / 2500).max(50);
    let mut sales_with_faults = 0;
    world.fate.lock().stormy = true;
    for number in 0..sales {
        let lane = dice.usize(..world.lanes.len());
        returns::maybe_make(world, lane, &mut in_use, &mut dice)?;
        let mut pick = || dice.choice(&in_use).cloned().ok_or("there are no cards");
        let (usual, spare) = (pick()?, pick()?);
        between_customers(world, lane, settle_every, &mut dice)?;
        upkeep::maybe_do(world, lane, backup_every, &spare, &mut dice)?;
        incidents::maybe_stage(world, lane, &spare, &mut dice)?;

        let before = struck(world);
        let card = if world.strikes("forged card", 1) {
            world.issue(FORGED)?
        } else {
            usual
        };
        let operation = customers::operation(&mut dice, &card);
        let order = (dice.u8(..5) > 0).then(|| number.to_string());
        let settled = customers::serve(
            world,
            lane,
            &request(operation, order),
            (&card, &spare),
            &mut dice,
        );
        sales_with_faults += u64::from(struck(world) > before);

        // A card is lost just when a terminal wants it back.
        if !settled
            && world.strikes("card that never returns", 5)
            && let Some(place) = in_use.iter_mut().find(|other| other.serial == card.serial)
        {
            world.lost.push(card.serial);
            *place = issue(world, dice.choice(DIALECTS).unwrap_or_default(), &mut dice)?;
        }
        world.fail_on_violation()?;
        progress(number + 1);
    }
    let fills = forecourt::run(world, &in_use, sales / SALES_FOR_EACH_AT_A_PUMP, &mut dice)?;
    world.calm();
    returns::finish(world)?;
    let (verdicts, returns) = audit(world)?;
    Ok(Report {
        sales,
        sales_with_faults,
        cards: world.cards.len(),
        fills,
        verdicts,
        returns,
        faults: world.fate.lock().struck.clone(),
    })
}

fn issue(world: &mut World, dialect: (&str, &str), dice: &mut Rng) -> Fallible<TrueCard> {
    let card = TrueCard {
        refuses_zero: dice.u8(..6) == 0,
        ..world.issue(dialect)?
    };
    world.cards.insert(card.serial, card.clone());
    Ok(card)
}

/// Time passes, disks are cleared, links come and go, and records are sent.
fn between_customers(
    world: &mut World,
    lane: usize,
    settle_every: u64,
    dice: &mut Rng,
) -> Fallible<()> {
    world.pass(Duration::from_millis(dice.u64(..4000)));
    let lane = world.lane(lane)?;
    {
        let fate = &mut *lane.surroundings.fate.lock();
        let condition = &mut *lane.surroundings.condition.lock();
        condition.disk_full &= dice.bool();
        condition.offline = if condition.offline {
            dice.u8(..40) > 0
        } else {
            fate.strikes("issuer outage", 3)
        };
        if fate.strikes("clock jump", 2) {
            condition.clock_error = TimeDelta::seconds(dice.i64(-90_000..90_000));
        }
    }
    if dice.u64(..settle_every) == 0 {
        lane.settle();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seeded_run_keeps_the_four_promises_and_follows_the_manuals_diagrams() {
        let mut world = World::new(2, TERMINALS, None).unwrap();
        let report = run(&mut world, 30_000, |_| ()).unwrap();
        crate::diagram::assert_drawn_as_made(&world);
        assert!(report.sales_with_faults * 10 >= report.sales, "{report:?}");
        assert!(
            report.returns.len() == 5 && report.returns.values().all(|count| *count >= 10),
            "{report:?}"
        );
        assert_eq!(report.faults.len(), 30, "{report:?}");
        assert!(report.fills > 300, "{report:?}");
        assert!(
            [
                Status::Approved,
                Status::Declined,
                Status::Voided,
                Status::Suspect
            ]
            .iter()
            .all(|status| report.verdicts[status] > 0)
        );
    }

    #[test]
    fn a_forecourt_charges_or_lists_every_fen() {
        let seed = std::env::var("FENPOS_SEED").map_or(2, |seed| seed.parse().unwrap());
        let mut world = World::new(seed, TERMINALS, None).unwrap();
        let cards = Vec::from_iter((0..400).map(|_| world.issue(DIALECTS[0]).unwrap()));
        let fills = forecourt::run(&mut world, &cards, 4000, &mut Rng::with_seed(seed)).unwrap();
        world.calm();
        audit(&world).unwrap();
        assert!(fills > 1500, "{fills}");
    }

    #[test]
    fn a_seed_replays_its_run() {
        assert_eq!(
            torture(7, 1500, None, |_| ()).unwrap(),
            torture(7, 1500, None, |_| ()).unwrap()
        );
    }

    #[test]
    fn the_auditor_catches_each_wrong_rule() {
        for (rule, finding) in [
            (WrongRule::NoProofMeansNotDebited, "is voided"),
            (WrongRule::ResendDebit, "charged twice"),
            (WrongRule::JournalAfterSending, "no record on disk"),
            (WrongRule::BelievesStatusWord, "charged twice"),
            (WrongRule::ForgetsLastCard, "lay on the reader"),
            (WrongRule::ForgetsSpentOrders, "was paid again"),
            (WrongRule::OverlooksRestore, "was paid again"),
            (WrongRule::ForgetsPsamTries, "locked its own PSAM"),
            (WrongRule::ForgetsRefunds, "and was refunded"),
            (WrongRule::ForgetsCollections, "more than was left for it"),
            (WrongRule::ForgetsTotalisers, "but its pump gave"),
        ] {
            // These are found only by an audit at the end, and need no rare fault.
            let sales = match rule {
                WrongRule::ForgetsRefunds | WrongRule::ForgetsCollections => 1500,
                WrongRule::ForgetsTotalisers => 4000,
                _ => 20_000,
            };
            let violation = torture(1, sales, Some(rule), |_| ())
                .unwrap_err()
                .to_string();
            assert!(
                violation.contains(finding) && violation.contains("--seed 1"),
                "{rule:?}: {violation}"
            );
        }
    }
}
