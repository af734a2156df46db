//! The torture run: customers, at random, under faults.

use crate::{
    auditor::TrueCard,
    world::{DIALECTS, FORGED, Fallible, HOLDER, World, attendant},
    wrong_rules::WrongRule,
};
use chrono::TimeDelta;
use fenpos_messages::Status;
use fenpos_pboc::{Account, Amount};
use fenpos_terminal::{CachedRecord, Operation, Outcome, Request, Transaction, state::Delivery};
use std::{collections::BTreeMap, time::Duration};

const TERMINALS: u8 = 4;

#[derive(Debug, PartialEq, Eq)]
pub struct Report {
    pub sales: u64,
    /// Those that at least one fault struck.
    pub sales_with_faults: u64,
    pub cards: usize,
    pub faults: BTreeMap<&'static str, u64>,
    /// Journal entries: a sale that is tried again has several.
    pub verdicts: BTreeMap<Status, u64>,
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
    run(seed, sales, wrong_rule, progress).map_err(|error| Violation {
        what: error.to_string(),
        seed,
        sales,
    })
}

fn run(
    seed: u64,
    sales: u64,
    wrong_rule: Option<WrongRule>,
    mut progress: impl FnMut(u64),
) -> Fallible<Report> {
    let mut world = World::new(seed, TERMINALS, wrong_rule)?;
    let mut dice = world.fate.lock().dice.fork();
    let dialects = DIALECTS
        .iter()
        .cycle()
        .take((sales / 500).clamp(20, 400) as usize);
    let mut in_use = dialects
        .map(|dialect| world.issue(*dialect))
        .collect::<Fallible<Vec<_>>>()?;
    let struck = |world: &World| world.fate.lock().struck.values().sum::<u64>();
    let mut sales_with_faults = 0;
    world.fate.lock().stormy = true;
    for number in 0..sales {
        let lane = dice.usize(..world.lanes.len());
        world.weather(lane, &mut dice);
        let (Some(usual), Some(spare)) =
            (dice.choice(&in_use).cloned(), dice.choice(&in_use).cloned())
        else {
            break;
        };
        let card = if world.fate.lock().strikes("forged card", 1) {
            world.issue(FORGED)?
        } else {
            usual
        };
        let before = struck(&world);
        let request = Request {
            operation: operation(&mut dice, &card),
            order: (dice.u8(..5) > 0).then(|| number.to_string()),
            card: None,
        };
        let settled = world.serve(lane, &request, (&card, &spare), &mut dice);
        sales_with_faults += u64::from(struck(&world) > before || card.is_forged());
        // A card is lost just when a terminal wants it back.
        if world
            .fate
            .lock()
            .strikes("card that never returns", if settled { 0 } else { 5 })
            && let Some(place) = in_use.iter_mut().find(|other| other.serial == card.serial)
        {
            world.lost.push(card.serial);
            *place = world.issue(dice.choice(DIALECTS).unwrap_or_default())?;
        }
        world.first_violation()?;
        progress(number + 1);
    }
    world.calm();
    let verdicts = world.audit()?;
    world.first_violation()?;
    let faults = world.fate.lock().struck.clone();
    Ok(Report {
        sales,
        sales_with_faults,
        cards: world.cards.len(),
        faults,
        verdicts,
    })
}

/// Amounts come from a short list, because fares repeat, and a repeat is what misleads a terminal.
fn operation(dice: &mut fastrand::Rng, card: &TrueCard) -> Operation {
    let amount = Amount::from_fen(dice.choice([200, 200, 200, 350, 1250, 9900]).unwrap_or(200));
    let account = dice
        .choice(crate::auditor::ACCOUNTS)
        .unwrap_or(Account::Purse);
    let holder = dice.bool().then(|| HOLDER.to_owned());
    match dice.u8(..100) {
        _ if card.is_forged() => Operation::Purchase {
            amount,
            account: Account::Purse,
        },
        ..40 => Operation::Purchase {
            amount,
            account: Account::Purse,
        },
        40..55 => Operation::CompoundPurchase {
            amount,
            records: vec![CachedRecord {
                sfi: 0x19,
                number: None,
                data: vec![1, 2, 0, dice.u8(..)],
            }],
        },
        55..61 => Operation::Purchase {
            amount,
            account: Account::Deposit,
        },
        61..65 => Operation::CashWithdrawal { amount },
        65..77 => Operation::Load {
            amount: Amount::from_fen(20_000),
            account,
            holder,
        },
        77..80 => Operation::Unload {
            amount,
            account: Account::Deposit,
            holder,
        },
        80..82 => Operation::OverdraftUpdate {
            limit: amount,
            account: Account::Deposit,
        },
        82..90 => Operation::Fuel {
            amount: Some(amount),
        },
        _ => Operation::Fuel { amount: None },
    }
}

pub(crate) fn told(outcome: Outcome) -> (Transaction, Vec<Transaction>) {
    (outcome.transaction.clone(), outcome.into_all())
}

impl World {
    pub(crate) fn first_violation(&self) -> Fallible<()> {
        self.auditor
            .lock()
            .violations
            .first()
            .map_or(Ok(()), |violation| Err(violation.as_str().into()))
    }

    /// What happens to a lane between its customers.
    fn weather(&mut self, lane: usize, dice: &mut fastrand::Rng) {
        self.pass(Duration::from_millis(dice.u64(..4000)));
        let Some(lane) = self.lanes.get_mut(lane) else {
            return;
        };
        {
            let (fate, condition) = (
                &mut *self.fate.lock(),
                &mut *lane.surroundings.condition.lock(),
            );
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
        if dice.u8(..50) == 0 {
            lane.settle();
        }
    }

    /// One customer. A till with an order id asks again whenever it has no clear answer; one without
    /// can only have the same card tapped again after a tear. Returns whether the sale was settled.
    fn serve(
        &mut self,
        lane: usize,
        request: &Request,
        (card, spare): (&TrueCard, &TrueCard),
        dice: &mut fastrand::Rng,
    ) -> bool {
        self.auditor.lock().begin_sale();
        let mut card = card;
        for _ in 0..4 {
            let mut result = self.visit(lane, Some(card), |terminal| {
                terminal.run(request, &mut attendant()).map(told)
            });
            if let Some(open) = result.take_if(|transaction| transaction.status() == Status::Open) {
                return self.pump(lane, &open, card, dice);
            }
            match result.map(|transaction| transaction.status()) {
                Some(Status::Approved | Status::Suspect) => return true,
                Some(Status::Declined | Status::Voided) if request.order.is_none() => return true,
                None if request.order.is_none() => return false,
                _ if dice.u8(..4) == 0 => return false,
                _ if request.order.is_some() && !card.is_forged() && dice.u8(..6) == 0 => {
                    card = spare
                }
                _ => self.pass(Duration::from_secs(3)),
            }
        }
        false
    }

    fn pump(
        &mut self,
        lane: usize,
        open: &Transaction,
        card: &TrueCard,
        dice: &mut fastrand::Rng,
    ) -> bool {
        let mut total = Amount::ZERO;
        for _ in 0..dice.u8(..3) {
            total = Amount::from_fen(total.fen() + 500).min(open.most_fuel().unwrap_or_default());
            self.visit(lane, None, |terminal| {
                terminal
                    .report_fuel(open.id, total)
                    .map(|_| ((), Vec::new()))
            });
        }
        if self.fate.lock().strikes("pump with no final total", 10) {
            return false;
        }
        let card = Some(card).filter(|card| {
            Some(card.serial) == open.card() && !self.fate.lock().strikes("drive-off", 50)
        });
        let finished = self.visit(lane, card, |terminal| {
            terminal
                .finish_fuel(open.id, total, Delivery::default(), &mut attendant())
                .map(told)
        });
        finished.is_some_and(|transaction| transaction.status().is_settled())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seeded_run_keeps_the_three_promises() {
        let report = torture(1, 30_000, None, |_| ()).unwrap();
        assert!(report.sales_with_faults * 10 >= report.sales, "{report:?}");
        assert_eq!(report.faults.len(), 13, "{report:?}");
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
        ] {
            let violation = torture(1, 5000, Some(rule), |_| ())
                .unwrap_err()
                .to_string();
            assert!(
                violation.contains(finding) && violation.contains("--seed 1"),
                "{rule:?}: {violation}"
            );
        }
    }
}
