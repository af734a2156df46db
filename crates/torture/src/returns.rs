//! Money that goes back to holders: refunds, credits, replacements and redemptions.

use crate::{
    customers,
    office::Replacement,
    true_card::{ACCOUNTS, TrueCard},
    world::{DIALECTS, Fallible, World, request},
};
use fastrand::Rng;
use fenpos_issuer::{Instruction, NewCredit};
use fenpos_messages::Status;
use fenpos_pboc::{Account, Amount, Serial};
use fenpos_terminal::{Journal, Operation, Transaction};
use std::time::Duration;

pub(crate) fn maybe_make(
    world: &mut World,
    lane: usize,
    in_use: &mut [TrueCard],
    dice: &mut Rng,
) -> Fallible<()> {
    let any_card = dice.choice(&*in_use).cloned().ok_or("there are no cards")?;
    let place = in_use
        .get_mut(dice.usize(..in_use.len()))
        .ok_or("there are no cards")?;
    match dice.u16(..1000) {
        ..25 => refund(world, lane, &any_card, dice)?,
        25..45 => credit(world, place.serial, dice),
        45..65 => collect(world, lane, place, dice),
        65 => *place = lose(world, place, dice)?,
        66 => redeem(world, lane, place, dice)?,
        67..87 => replace_frozen(world, dice.u8(..40) == 0),
        87 => come_full_circle(world, dice)?,
        _ => {}
    }
    Ok(())
}

/// A new card pays a fare and is given as much, in either order, and may then be lost. Its balances
/// fit both orders.
fn come_full_circle(world: &mut World, dice: &mut Rng) -> Fallible<()> {
    world.fate.lock().note("card back at its opening balance");
    let (card, amount) = (new_card(world, dice)?, Amount::from_fen(200));
    let account = dice
        .choice([Account::Purse, Account::Deposit])
        .unwrap_or(Account::Purse);
    let gift = if account == Account::Deposit && dice.bool() {
        Operation::OverdraftUpdate {
            limit: amount,
            account,
        }
    } else {
        Operation::Load {
            amount,
            account,
            holder: None,
        }
    };
    let mut both = [Operation::Purchase { amount, account }, gift];
    dice.shuffle(&mut both);
    for operation in both {
        let lane = dice.usize(..world.lanes.len());
        customers::serve(world, lane, &request(operation, None), (&card, &card), dice);
        world.pass(Duration::from_secs(5));
    }
    if dice.bool() {
        lose(world, &card, dice)?;
    }
    Ok(())
}

/// Several refunds of one recent sale, at any terminals, which together may ask for too much.
fn refund(
    world: &mut World,
    mut lane: usize,
    other_card: &TrueCard,
    dice: &mut Rng,
) -> Fallible<()> {
    let (seller, now) = (lane, world.lane(lane)?.surroundings.clone());
    let second = fenpos_messages::Clock::now(&now).timestamp() - dice.i64(0..60);
    let journal = world.lane(seller)?.journal();
    let recent =
        (second - 30..=second).flat_map(|second| journal.began_in(second).unwrap_or_default());
    let is_refundable = |sale: &Transaction| {
        sale.terms.kind.is_sale() && sale.status() == Status::Approved && sale.decision().is_none()
    };
    let Some(sale) = recent.filter(is_refundable).last() else {
        return Ok(());
    };
    let Some(card) = sale
        .card()
        .and_then(|serial| world.cards.get(&serial))
        .cloned()
    else {
        return Ok(());
    };
    for _ in 0..dice.u8(1..=3) {
        let amount = dice
            .choice([None, Some(100), Some(150)])
            .flatten()
            .map(Amount::from_fen);
        let reference = world.office.new_reference();
        if dice.u8(..8) == 0 {
            let as_credit = Instruction::Refund {
                sale: sale.id,
                amount_fen: amount,
                reference,
            };
            if let Some(fen) = world.instruct_twice(&as_credit, "amount_fen") {
                *world.office.credited.entry(card.serial).or_default() += fen;
                *world.office.refunded.entry(sale.id).or_default() += fen;
            }
        } else {
            let named = sale
                .order()
                .filter(|_| lane == seller)
                .map_or(sale.id.to_string(), Into::into);
            let in_cash = dice.u8(..4) == 0 || world.lost.contains(&card.serial);
            let order = (dice.u8(..5) > 0).then_some(reference);
            let refund = request(
                Operation::Refund {
                    sale: named,
                    amount,
                    in_cash,
                },
                order,
            );
            customers::serve(world, lane, &refund, (&card, other_card), dice);
        }
        lane = dice.usize(..world.lanes.len());
        // A sale that the issuer lacks is sought among all its records, so a long run asks for few.
        let is_unsent = world.lane(seller)?.journal().is_in_outbox(sale.id)?;
        if is_unsent && world.office.references > 5000 && dice.u8(..100) > 0 {
            lane = seller;
        }
    }
    Ok(())
}

fn credit(world: &mut World, card: Serial, dice: &mut Rng) {
    let (reference, fen) = (
        world.office.new_reference(),
        dice.choice([200, 5000]).unwrap_or(200),
    );
    let credit = NewCredit {
        card,
        amount_fen: Amount::from_fen(fen),
        reference,
        expires: None,
        account: dice.choice([Account::Purse, Account::Purse, Account::Fuel]),
        line: None,
    };
    if world
        .instruct_twice(
            &Instruction::Credit {
                credits: vec![credit],
                preview: false,
            },
            "rows",
        )
        .is_some()
    {
        *world.office.credited.entry(card).or_default() += i64::from(fen);
    }
    if dice.u8(..4) == 0 {
        // An older one, which may be on its way to the card. If it is another card's, nothing happens.
        let reference = format!(
            "office-{}",
            world.office.references.saturating_sub(dice.u64(..3))
        );
        let before = world.waiting_fen(card);
        world.instruct_twice(
            &Instruction::WithdrawCredit { card, reference },
            "amount_fen",
        );
        let withdrawn = before - world.waiting_fen(card);
        *world.office.credited.entry(card).or_default() -= withdrawn;
    }
}

/// If it tears, the holder may try another terminal.
fn collect(world: &mut World, lane: usize, card: &TrueCard, dice: &mut Rng) {
    let collection = request(Operation::Collection { account: None }, None);
    if !customers::serve(world, lane, &collection, (card, card), dice) || dice.u8(..4) == 0 {
        let other = dice.usize(..world.lanes.len());
        customers::serve(world, other, &collection, (card, card), dice);
    }
}

fn new_card(world: &mut World, dice: &mut Rng) -> Fallible<TrueCard> {
    world.issue(dice.choice(DIALECTS).unwrap_or_default())
}

/// Returns the new card, which its holder uses at once.
fn lose(world: &mut World, card: &TrueCard, dice: &mut Rng) -> Fallible<TrueCard> {
    let new = new_card(world, dice)?;
    world.instruct(&Instruction::Deny {
        cards: vec![card.serial],
        reason: "lost".into(),
    })?;
    world.lost.push(card.serial);
    world.office.frozen.push((card.serial, new.serial));
    Ok(new)
}

fn replace_frozen(world: &mut World, is_impatient: bool) {
    for (old, new) in std::mem::take(&mut world.office.frozen) {
        let override_reason = is_impatient.then(|| "the holder is waiting".into());
        if world
            .instruct_twice(
                &Instruction::Replace {
                    old,
                    new,
                    override_reason,
                },
                "moved_fen",
            )
            .is_some()
        {
            world.office.replaced.insert(
                old,
                Replacement {
                    new,
                    was_overridden: is_impatient,
                },
            );
        } else {
            world.office.frozen.push((old, new));
        }
    }
}

fn redeem(world: &mut World, lane: usize, place: &mut TrueCard, dice: &mut Rng) -> Fallible<()> {
    let order = (dice.u8(..5) > 0).then(|| world.office.new_reference());
    customers::serve(
        world,
        lane,
        &request(Operation::Redemption, order),
        (place, place),
        dice,
    );
    *place = new_card(world, dice)?;
    Ok(())
}

/// Once all is calm, the last cards are replaced, and every card collects what waits for it.
pub(crate) fn finish(world: &mut World) -> Fallible<()> {
    replace_frozen(world, false);
    for (old, new) in world.office.frozen.clone() {
        // Its new card may itself be lost or closed by now.
        if world.account(new)?.state == "active" {
            world.violation(format!(
                "card {old} is still frozen, though every terminal has settled"
            ));
        }
    }
    for card in world.cards.values().cloned().collect::<Vec<_>>() {
        if !world.lost.contains(&card.serial) && world.waiting_fen(card.serial) > 0 {
            for account in ACCOUNTS {
                world.sell(
                    0,
                    &card,
                    Operation::Collection {
                        account: Some(account),
                    },
                );
            }
        }
    }
    world.lane(0)?.settle();
    Ok(())
}
