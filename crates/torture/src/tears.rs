//! Every flow, torn at every command on either card in every way and every dialect, and torn again
//! at every command of its recovery.

use crate::{
    last_audit::audit,
    true_card::{ACCOUNTS, TrueCard},
    world::{DIALECTS, FORGED, HOLDER, World, attendant, request, told},
};
use fenpos_messages::{Kind, Status};
use fenpos_pboc::{Account, Amount};
use fenpos_reader::FaultKind::{self, After, Before, Cut, During, Reset, Timeout};
use fenpos_terminal::{CachedRecord, Journal, Operation, Transaction, state::Delivery};
use std::time::Duration;

const FARE: Amount = Amount::from_fen(3);
const FIRST_TEARS: [FaultKind; 11] = [
    Before,
    During(0),
    During(2),
    During(4),
    During(5),
    During(7),
    After,
    Cut(2),
    Cut(5),
    Reset,
    Timeout,
];
const SECOND_TEARS: [FaultKind; 3] = [Before, During(2), After];

#[derive(Clone, Debug)]
enum Flow {
    Plain(Operation),
    StagedFuel(Account),
    /// A card locked at one terminal is unlocked at the other.
    Elsewhere {
        online: bool,
        account: Account,
    },
}

fn flows(lockable: &[Account]) -> Vec<Flow> {
    let (amount, holder) = (FARE, Some(HOLDER.to_owned()));
    let plain = [
        Operation::Purchase {
            amount,
            account: Account::Purse,
        },
        Operation::Purchase {
            amount,
            account: Account::Deposit,
        },
        Operation::CompoundPurchase {
            amount,
            records: vec![CachedRecord {
                sfi: 0x19,
                number: None,
                data: vec![1, 2, 0, 7],
            }],
        },
        Operation::CashWithdrawal { amount },
        Operation::Load {
            amount,
            account: Account::Purse,
            holder: holder.clone(),
        },
        Operation::Unload {
            amount,
            account: Account::Deposit,
            holder,
        },
        Operation::OverdraftUpdate {
            limit: amount,
            account: Account::Deposit,
        },
        Operation::Fuel {
            account: Account::Fuel,
            amount: Some(amount),
        },
    ];
    plain
        .into_iter()
        .map(Flow::Plain)
        .chain(lockable.iter().flat_map(|&account| {
            let elsewhere = |online| Flow::Elsewhere { online, account };
            [Flow::StagedFuel(account), elsewhere(false), elsewhere(true)]
        }))
        .collect()
}

impl World {
    fn finish(&mut self, lane: usize, card: Option<&TrueCard>, open: &Transaction) {
        self.visit(lane, card, |terminal| {
            terminal
                .finish_fuel(open.id, FARE, Delivery::default(), &mut attendant())
                .map(told)
        })
        .unwrap();
    }

    /// Does `act` with a fault at its `nth` command. `false` if it has no such command.
    fn tear(&mut self, nth: u32, kind: FaultKind, act: impl FnOnce(&mut Self)) -> bool {
        self.fate.lock().scripted = Some((nth, kind));
        act(self);
        self.fate.lock().scripted.take().is_none()
    }

    fn torn_flow(&mut self, card: &TrueCard, flow: &Flow, nth: u32, kind: FaultKind) -> bool {
        self.pass(Duration::from_secs(200));
        if let Flow::Elsewhere { account, .. } = flow {
            let open = self
                .sell(
                    1,
                    card,
                    Operation::Fuel {
                        account: *account,
                        amount: None,
                    },
                )
                .unwrap();
            self.finish(1, None, &open);
            self.lanes[1].settle();
        }
        self.tear(nth, kind, |world| match flow {
            Flow::Plain(operation) => drop(world.sell(0, card, operation.clone()).unwrap()),
            Flow::Elsewhere { online, account } => drop(
                world
                    .sell(
                        0,
                        card,
                        Operation::Unlock {
                            account: *account,
                            online: *online,
                        },
                    )
                    .unwrap(),
            ),
            Flow::StagedFuel(account) => {
                let open = world
                    .sell(
                        0,
                        card,
                        Operation::Fuel {
                            account: *account,
                            amount: None,
                        },
                    )
                    .unwrap();
                if open.status() == Status::Open {
                    world.finish(0, Some(card), &open);
                }
            }
        })
    }

    fn unsettled(&self, lane: usize) -> Vec<Transaction> {
        self.lanes[lane].journal().unsettled().unwrap()
    }

    /// Recovers without faults. Only what needs the issuer's word, or a MAC3 that is lost, may be left.
    fn mend(&mut self, card: &TrueCard, proof_can_be_lost: bool, case: &str) {
        for lane in [0, 1] {
            if !self.unsettled(lane).is_empty() {
                self.recover(lane, Some(card));
            }
        }
        let left: Vec<Transaction> = [0, 1]
            .into_iter()
            .flat_map(|lane| self.unsettled(lane))
            .filter(|left| left.card() == Some(card.serial))
            .collect();
        let excused = |left: &Transaction| {
            left.status() == Status::Owed || (proof_can_be_lost && left.terms.kind == Kind::Unload)
        };
        assert!(
            left.iter().all(excused) && !ACCOUNTS.iter().any(|account| card.is_locked(*account)),
            "{case}: {left:#?}"
        );
        self.fail_on_violation()
            .map_err(|violation| format!("{case}: {violation}"))
            .unwrap();
    }
}

fn tear_everything(dialect: (&str, &str)) {
    let mut world = World::new(3, 2, None).unwrap();
    let proof_can_be_lost = dialect.0.contains("once");
    let mut cases = 0;
    // A purse under SM4 cannot be locked. Its lock shares the fuel's code, so two dialects do.
    let lockable: &[Account] = match dialect {
        _ if dialect == DIALECTS[0] || dialect == DIALECTS[8] => &[Account::Fuel, Account::Purse],
        _ => &[Account::Fuel],
    };
    for flow in flows(lockable) {
        let mut card = world.issue(dialect).unwrap();
        for kind in FIRST_TEARS {
            for nth in 0.. {
                if !world.torn_flow(&card, &flow, nth, kind) {
                    world.mend(&card, proof_can_be_lost, "no fault");
                    break;
                }
                let needs_recovery = world
                    .unsettled(0)
                    .iter()
                    .any(|left| left.card() == Some(card.serial))
                    && matches!(kind, Before | After);
                world.mend(
                    &card,
                    proof_can_be_lost,
                    &format!("{flow:?}, {kind:?} at command {nth}"),
                );
                cases += 1;
                for second in SECOND_TEARS.into_iter().filter(|_| needs_recovery) {
                    for again in 0.. {
                        // An unload whose MAC3 is lost stays with its card, so the next case gets another.
                        if world
                            .unsettled(0)
                            .iter()
                            .any(|left| left.card() == Some(card.serial))
                        {
                            card = world.issue(dialect).unwrap();
                        }
                        world.torn_flow(&card, &flow, nth, kind);
                        let struck =
                            world.tear(again, second, |world| world.recover(0, Some(&card)));
                        world.mend(
                            &card,
                            proof_can_be_lost,
                            &format!("{flow:?}, {kind:?} at {nth}, then {second:?} at {again}"),
                        );
                        cases += 1;
                        if !struck {
                            break;
                        }
                    }
                }
            }
        }
    }
    world.calm();
    let (verdicts, _) = audit(&world).unwrap();
    world.fail_on_violation().unwrap();
    assert!(
        cases > 1000 && verdicts[&Status::Voided] > 100,
        "{cases} cases: {verdicts:?}"
    );
}

macro_rules! dialects {
    ($($name:ident = $index:literal),*) => {
        $(#[test] fn $name() { tear_everything(DIALECTS[$index]); })*
        const _: () = assert!([$($index),*].len() == DIALECTS.len());
    };
}

dialects! {
    usual = 0, proof_under_n = 1, log_under_n = 2, no_purse_log = 3, log_behind_the_pin = 4, proof_given_once = 5,
    proof_without_mac2 = 6, proof_wiped_by_initialize = 7, every_quirk = 8, sm4 = 9
}

#[test]
fn a_forged_card_is_never_approved_and_no_tears_lock_the_psam() {
    for (offline, kind, second) in [false, true]
        .into_iter()
        .flat_map(|offline| SECOND_TEARS.map(|second| (offline, After, second)))
    {
        for (nth, again) in (0..12).flat_map(|nth| (0..14).map(move |again| (nth, again))) {
            let mut world = World::new(5, 1, None).unwrap();
            let card = world.issue(FORGED).unwrap();
            world.lanes[0].surroundings.condition.lock().offline = offline;
            world.tear(nth, kind, |world| {
                drop(
                    world
                        .sell(
                            0,
                            &card,
                            Operation::Purchase {
                                amount: FARE,
                                account: Account::Purse,
                            },
                        )
                        .unwrap(),
                )
            });
            if world.unsettled(0).is_empty() {
                continue;
            }
            for _ in 0..5 {
                world.tear(again, second, |world| world.recover(0, Some(&card)));
            }
            world.calm();
            let (verdicts, _) = audit(&world).unwrap();
            world.fail_on_violation().unwrap();
            assert!(
                verdicts.contains_key(&Status::Suspect),
                "{nth} {again} {second:?}: {verdicts:?}"
            );
        }
    }
}

/// A TAC does not cover the card's counter, and `t` does not rise when the PSAM is torn.
#[test]
fn the_proof_of_an_identical_sale_in_the_same_second_is_not_taken_for_ours() {
    let purchase = || Operation::Purchase {
        amount: FARE,
        account: Account::Purse,
    };
    for case in 0..10 * 10 * 6 {
        let (first, second, third) = (case / 60, case / 6 % 10, case % 6);
        let mut world = World::new(5, 1, None).unwrap();
        let card = world.issue(DIALECTS[0]).unwrap();
        world.tear(first, Before, |world| {
            drop(world.sell(0, &card, purchase()).unwrap())
        });
        world.lanes[0].settle();
        world.recover(0, Some(&card));
        world.tear(second, Before, |world| {
            drop(world.sell(0, &card, purchase()).unwrap())
        });
        world.tear(third, Before, |world| world.recover(0, Some(&card)));
        world.lanes[0].settle();
        world.calm();
        audit(&world).unwrap();
        world
            .fail_on_violation()
            .map_err(|violation| format!("{first} {second} {third}: {violation}"))
            .unwrap();
    }
}

/// A load's TAC covers its counter, which a load that never reached the card shares with the next.
#[test]
fn a_load_that_is_still_in_doubt_is_not_proved_by_an_identical_one_in_the_same_second() {
    let load = |world: &mut World, card: &TrueCard, order: &str| {
        let operation = Operation::Load {
            amount: FARE,
            account: Account::Purse,
            holder: None,
        };
        world.auditor.lock().begin_sale();
        world.run(0, card, &request(operation, Some(order.into())));
    };
    for step in 0..10 {
        let mut world = World::new(5, 1, None).unwrap();
        let card = world.issue(DIALECTS[0]).unwrap();
        world.tear(step, Before, |world| load(world, &card, "torn"));
        world.lanes[0]
            .surroundings
            .condition
            .lock()
            .loses_verifications = true;
        load(&mut world, &card, "next");
        world.lanes[0]
            .surroundings
            .condition
            .lock()
            .loses_verifications = false;
        world.recover(0, Some(&card));
        world.calm();
        audit(&world).unwrap();
        world
            .fail_on_violation()
            .map_err(|violation| format!("{step}: {violation}"))
            .unwrap();
    }
}
