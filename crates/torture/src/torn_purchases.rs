//! Purchases torn at every command in every way, with the auditor's truth about each, for testing a
//! tool that sees nothing but the card.

use crate::{
    auditor::Witness,
    tearing::Tearing,
    true_card::TrueCard,
    world::{DIALECTS, Fallible, World, attendant, request, told},
};
use fenpos_keys::KeyFile;
use fenpos_messages::Status;
use fenpos_pboc::{Account, Amount};
use fenpos_reader::{
    FaultKind::{self, After, Answer, Before, Cut, During, Reset, Timeout},
    FaultPlan, Faulty, Peer, Port, SimReader,
};
use fenpos_terminal::{CachedRecord, Intent, Operation, Transaction};
use std::{sync::Arc, time::Duration};

pub const DIALECT_COUNT: usize = DIALECTS.len();
pub const FARE: Amount = Amount::from_fen(3);
/// One more than a card's log holds.
const ENOUGH_TO_ROLL_THE_LOG: usize = 11;

/// What the card has done since the tear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Since {
    Nothing,
    /// It has paid the same fare at another terminal.
    PaidElsewhere,
    /// It has also been loaded there.
    LoadedElsewhere,
    /// It has paid there so often that its log has rolled over.
    RolledOver,
}

pub struct Torn<'a> {
    /// What was torn, and how.
    pub case: String,
    pub intent: &'a Intent,
    pub account: Account,
    pub was_debited: bool,
    pub since: Since,
    /// Whether the card's counter is unmoved, or its log holds every purchase since.
    pub is_remembered: bool,
    pub keys: &'a KeyFile,
    pub card: &'a mut Port,
}

/// The card does not come back, so its terminal can neither examine it nor try again.
struct GoneAfterTear(Tearing);

impl FaultPlan for GoneAfterTear {
    fn fault(&mut self, command: &[u8]) -> Option<FaultKind> {
        let Tearing(surroundings, _) = &self.0;
        let has_struck = surroundings.fate.lock().scripted.is_none();
        if has_struck {
            Some(Before)
        } else {
            self.0.fault(command)
        }
    }
}

fn purchases() -> [(Operation, Account); 4] {
    let amount = FARE;
    let records = vec![CachedRecord {
        sfi: 0x19,
        number: None,
        data: vec![1, 2, 0, 7],
    }];
    let plain = |account| (Operation::Purchase { amount, account }, account);
    [
        plain(Account::Purse),
        plain(Account::Deposit),
        (
            Operation::CompoundPurchase { amount, records },
            Account::Purse,
        ),
        (Operation::CashWithdrawal { amount }, Account::Deposit),
    ]
}

/// Shows each torn card of one dialect to `examine`, at once and after each thing that it does next.
pub fn examine_each(dialect: usize, mut examine: impl FnMut(Torn<'_>)) -> Fallible<()> {
    let dialect = *DIALECTS.get(dialect).ok_or("there is no such dialect")?;
    let faults = [
        Before,
        After,
        Cut(2),
        Cut(5),
        Cut(8),
        Reset,
        Timeout,
        Answer(0x6985),
    ];
    let mut earlier = (0..3).cycle();
    for purchase in purchases() {
        for fault in faults.into_iter().chain([0, 2, 4, 5, 7].map(During)) {
            let mut world = World::new(3, 2, None)?;
            for nth in 0.. {
                let card = world.issue(dialect)?;
                for _ in 0..earlier.next().unwrap_or(0) {
                    world.sell_elsewhere(&card, &purchase.0)?;
                }
                if !world.follow_tear(&card, &purchase, (nth, fault), &mut examine)? {
                    break;
                }
            }
            world.fail_on_violation()?;
        }
    }
    Ok(())
}

impl World {
    fn sell_elsewhere(&mut self, card: &TrueCard, sale: &Operation) -> Fallible<()> {
        self.pass(Duration::from_secs(200));
        match self.sell(1, card, sale.clone()) {
            Some(sold) if sold.status() == Status::Approved => Ok(()),
            other => Err(format!("a sale with no fault came to {other:?}").into()),
        }
    }

    fn sell_and_walk_off(&mut self, card: &TrueCard, sale: &Operation) -> Fallible<Transaction> {
        self.pass(Duration::from_secs(200));
        self.auditor.lock().begin_sale();
        self.lay(0, None);
        let (auditor, fate) = (self.auditor.clone(), self.fate.clone());
        let lane = self.lane(0)?;
        let contacts = Witness {
            card: card.clone(),
            journal: Arc::clone(&lane.equipment.disk.durable),
            auditor,
            fate,
        };
        let plan = GoneAfterTear(Tearing(lane.surroundings.clone(), Peer::Card));
        let reader = Faulty::new(Box::new(SimReader::new(contacts)), plan);
        lane.equipment.slot.present(Some(Box::new(reader)));
        let request = request(sale.clone(), None);
        let torn = self.act(0, |terminal| {
            terminal.run(&request, &mut attendant()).map(told)
        });
        self.lay(0, None);
        Ok(torn.ok_or("a sale failed")?)
    }

    /// `false` if the purchase has no `nth` command.
    fn follow_tear(
        &mut self,
        card: &TrueCard,
        (purchase, account): &(Operation, Account),
        (nth, fault): (u32, FaultKind),
        examine: &mut impl FnMut(Torn<'_>),
    ) -> Fallible<bool> {
        // Otherwise the commands that wake a PSAM would shift the count, and some would be missed.
        self.lane(0)?.terminal.warm_up()?;
        self.fate.lock().scripted = Some((nth, fault));
        let torn = self.sell_and_walk_off(card, purchase)?;
        let has_struck = self.fate.lock().scripted.take().is_none();
        let Some(intent) = torn.state.intent() else {
            return Ok(has_struck);
        };
        let load = Operation::Load {
            amount: FARE,
            account: *account,
            holder: None,
        };
        for (since, next, times) in [
            (Since::Nothing, purchase, 0),
            (Since::PaidElsewhere, purchase, 1),
            (Since::LoadedElsewhere, &load, 1),
            (Since::RolledOver, purchase, ENOUGH_TO_ROLL_THE_LOG),
        ] {
            // Rolling a log over is slow, and leaves no trace of the kind of tear.
            if since == Since::RolledOver && !matches!(fault, Before | After) {
                break;
            }
            for _ in 0..times {
                self.sell_elsewhere(card, next)?;
            }
            let mut port = Port::new(Box::new(SimReader::new(card.chip.clone())), Peer::Card);
            port.begin()?;
            let money = card.money();
            let was_debited = self.auditor.lock().truth(&torn).is_some();
            examine(Torn {
                case: format!("{purchase:?}, {fault:?} at command {nth}, then {since:?}"),
                intent,
                account: *account,
                was_debited,
                since,
                is_remembered: card.remembers(*account, intent.counter),
                keys: &self.keys,
                card: &mut port,
            });
            if card.money() != money {
                return Err("examining the card moved its money".into());
            }
        }
        Ok(has_struck)
    }
}
