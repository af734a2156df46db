//! Runs of events that chance alone would too seldom put together.

use crate::{
    customers,
    fate::Condition,
    tearing::Tearing,
    true_card::TrueCard,
    world::{DIALECTS, FORGED, Fallible, World, attendant, request, told},
};
use fastrand::Rng;
use fenpos_issuance::{Caution, Keys, Service, TryRegister};
use fenpos_issuer::Instruction;
use fenpos_keys::{KeyFile, KeyRing, Vault};
use fenpos_messages::{Decision, Status};
use fenpos_pboc::{Account, Amount, Pin, scheme::Scheme};
use fenpos_reader::{Faulty, Peer, Port, SimReader};
use fenpos_terminal::{Journal, Operation, resolve};

const FARE: Amount = Amount::from_fen(200);
const PURCHASE: Operation = Operation::Purchase {
    amount: FARE,
    account: Account::Purse,
};
const FUEL: Operation = Operation::Fuel {
    account: Account::Fuel,
    amount: Some(FARE),
};
const GREY_LOCK: u8 = 0x7C;
/// Of DEBIT FOR UNLOCK and of GREY UNLOCK.
const UNLOCK: u8 = 0x7E;

pub(crate) fn maybe_stage(
    world: &mut World,
    lane: usize,
    regular: &TrueCard,
    dice: &mut Rng,
) -> Fallible<()> {
    if world.strikes("card left over a restart", 5) {
        card_left_on_the_reader(world, lane, regular, dice)?;
    }
    if world.strikes("forged cards in a row", 1) {
        forged_cards_in_a_row(world, lane, regular, dice)?;
    }
    if dice.u8(..4) == 0 && world.strikes("operator's decision", 1) {
        without_other_faults(world, |world| tears_beside_a_decision(world, lane, dice))?;
    }
    if dice.u8(..4) == 0 && world.strikes("servicing that fails", 1) {
        servicing_that_fails(world, lane, dice)?;
    }
    Ok(())
}

fn without_other_faults<T>(world: &mut World, work: impl FnOnce(&mut World) -> T) -> T {
    world.fate.lock().stormy = false;
    let result = work(world);
    world.fate.lock().stormy = true;
    result
}

/// A customer pays and forgets the card, the service restarts, and the next sale is rung up.
fn card_left_on_the_reader(
    world: &mut World,
    lane: usize,
    card: &TrueCard,
    dice: &mut Rng,
) -> Fallible<()> {
    let mut ring_up = |world: &mut World| {
        let sale = request(
            PURCHASE,
            dice.bool().then(|| format!("left-{}", dice.u64(..))),
        );
        world.auditor.lock().begin_sale();
        world.act(lane, |terminal| {
            terminal.run(&sale, &mut attendant()).map(told)
        });
        world.auditor.lock().has_charged(card.serial)
    };
    world.lay(lane, Some(card));
    if ring_up(world) {
        world.lane(lane)?.restart();
        if ring_up(world) {
            world.violation(format!(
                "promise 1: card {} paid again while it lay on the reader",
                card.serial
            ));
        }
    }
    world.lay(lane, None);
    Ok(())
}

/// The issuer is away. The last forgery copies the serial of a card that may have paid here.
fn forged_cards_in_a_row(
    world: &mut World,
    number: usize,
    regular: &TrueCard,
    dice: &mut Rng,
) -> Fallible<()> {
    world.lane(number)?.surroundings.condition.lock().offline = true;
    for _ in 0..dice.u8(3..6) {
        let forged = world.issue(FORGED)?;
        let sale = request(customers::operation(dice, &forged), None);
        customers::serve(world, number, &sale, (&forged, &forged), dice);
    }

    // A copy would also be believed about the genuine card's doubts, so that card must have none.
    let lane = world.lane(number)?;
    if !lane.journal().tries(lane.id)?.is_on_last()
        || !lane.journal().to_examine(regular.serial)?.is_empty()
    {
        return Ok(());
    }
    lane.surroundings.condition.lock().disk_full = false;
    world.fate.lock().note("copied serial");
    let (copy, auditor) = (
        world.make_card(FORGED, regular.serial)?,
        world.auditor.clone(),
    );
    let sale = request(if dice.bool() { PURCHASE } else { FUEL }, None);
    auditor.lock().begin_sale();
    without_other_faults(world, |world| {
        world.visit(number, Some(&copy), |terminal| {
            let outcome = terminal.run(&sale, &mut attendant())?;
            auditor.lock().by_impostors.insert(outcome.transaction.id);
            Ok(told(outcome))
        })
    });
    Ok(())
}

/// A driver leaves owing, and an operator decides the sale. The card also tears a lock and an unlock
/// at stations that it never comes back to. The issuer must be left with no doubt about it.
fn tears_beside_a_decision(world: &mut World, seller: usize, dice: &mut Rng) -> Fallible<()> {
    let [stale, other, last] = [1, 2, 3].map(|step| (seller + step) % world.lanes.len());
    for lane in &world.lanes {
        let condition = &mut *lane.surroundings.condition.lock();
        *condition = Condition {
            clock_error: condition.clock_error,
            ..Condition::default()
        };
    }
    let card = world.issue(DIALECTS[0])?;
    let torn = |world: &mut World, lane: usize, operation: Operation, instruction: u8| {
        world.fate.lock().pull_before = Some(instruction);
        let result = world.sell(lane, &card, operation);
        world.fate.lock().pull_before = None;
        world.lane(lane)?.settle();
        Fallible::Ok(result)
    };
    torn(world, stale, FUEL, GREY_LOCK)?;
    let owed = torn(world, seller, FUEL, UNLOCK)?.filter(|sale| sale.status() == Status::Owed);
    let owed = owed.ok_or("a torn unlock was not owed")?;
    torn(
        world,
        other,
        Operation::Unlock {
            account: Account::Fuel,
            online: dice.bool(),
        },
        UNLOCK,
    )?;

    let lane = world.lane(seller)?;
    let decision = Decision {
        by: "operator".into(),
        reason: "the driver has gone".into(),
    };
    resolve(
        &*lane.equipment.disk,
        &lane.surroundings,
        owed.id,
        dice.bool(),
        decision,
    )?;
    lane.settle();
    world.sell(
        last,
        &card,
        Operation::Unlock {
            account: Account::Fuel,
            online: dice.bool(),
        },
    );
    world.lane(last)?.settle();
    world.lost.push(card.serial);

    let doubts = world.instruct(&Instruction::Doubts)?;
    let serial = card.serial.to_string();
    if doubts
        .rows
        .iter()
        .any(|row| doubts.cell(row, "card") == serial.as_str())
    {
        world.violation(format!(
            "the issuer still doubts card {serial}, whose sale was decided"
        ));
    }
    Ok(())
}

/// A clerk goes on trying to unblock or reload a PIN, with a wrong one or with wrong keys.
fn servicing_that_fails(world: &mut World, lane: usize, dice: &mut Rng) -> Fallible<()> {
    let (card, folder) = (world.issue(DIALECTS[0])?, tempfile::tempdir()?);
    let mut tries = TryRegister::open(&folder.path().join("tries.log"), Caution::KeepLastTry)?;
    let (scheme, wrong_pin) = (Scheme::named("pboc")?, "1111".parse::<Pin>()?);
    let application = scheme
        .applications
        .first()
        .ok_or("the scheme has no application")?;
    let true_keys = KeyRing::new(std::slice::from_ref(&world.keys))?;
    let wrong_keys = KeyRing::new(&[KeyFile::seeded(dice.u64(..))])?;
    for _ in 0..8 {
        let tearing = Tearing(world.lane(lane)?.surroundings.clone(), Peer::Card);
        let reader = Faulty::new(Box::new(SimReader::new(card.chip.clone())), tearing);
        let mut port = Port::new(Box::new(reader), Peer::Card);
        port.begin()?;
        let has_true_keys = dice.bool();
        let vault = if has_true_keys {
            &true_keys
        } else {
            &wrong_keys
        };
        let keys = Keys::Vault {
            vault,
            version: vault.current_version(),
        };
        let opened = Service::open(&mut port, keys, &mut tries, &application.0, &scheme, None);
        let done = opened.and_then(|mut service| {
            if has_true_keys {
                service.unblock_pin(&wrong_pin)
            } else {
                service.reload_pin(&wrong_pin)
            }
        });
        if done.is_ok() || card.is_blocked() {
            world.violation(format!(
                "failed servicing changed or blocked card {}",
                card.serial
            ));
        }
    }
    world.lane(lane)?.restore_power();
    Ok(())
}
