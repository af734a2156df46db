//! Customers, and the tills and pumps that serve them.

use crate::{
    true_card::{ACCOUNTS, TrueCard},
    world::{HOLDER, World, attendant, told},
};
use fenpos_messages::Status;
use fenpos_pboc::{Account, Amount};
use fenpos_terminal::{CachedRecord, Operation, Request, Transaction, state::Delivery};
use std::time::Duration;

/// Amounts come from a short list, because fares repeat, and a repeat is what misleads a terminal.
pub(crate) fn operation(dice: &mut fastrand::Rng, card: &TrueCard) -> Operation {
    let amount = Amount::from_fen(dice.choice([200, 200, 200, 350, 1250, 9900]).unwrap_or(200));
    let account = dice.choice(ACCOUNTS).unwrap_or(Account::Purse);
    let holder = dice.bool().then(|| HOLDER.to_owned());
    let locked = if dice.u8(..4) == 0 {
        Account::Purse
    } else {
        Account::Fuel
    };
    match dice.u8(..100) {
        80.. if card.is_forged() => Operation::Fuel {
            account: Account::Fuel,
            amount: Some(amount),
        },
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
            account: locked,
            amount: Some(amount),
        },
        _ => Operation::Fuel {
            account: locked,
            amount: None,
        },
    }
}

/// One customer. A till with an order id asks again whenever it has no clear answer; one without
/// can only have the same card tapped again after a tear. Returns whether the sale was settled.
pub(crate) fn serve(
    world: &mut World,
    lane: usize,
    request: &Request,
    (card, spare): (&TrueCard, &TrueCard),
    dice: &mut fastrand::Rng,
) -> bool {
    world.auditor.lock().begin_sale();
    let mut card = card;
    for _ in 0..4 {
        let mut result = world.run(lane, card, request);
        if let Some(open) = result.take_if(|transaction| transaction.status() == Status::Open) {
            return pump(world, lane, &open, card, dice);
        }
        match result.map(|transaction| transaction.status()) {
            Some(Status::Approved | Status::Suspect) => return true,
            Some(Status::Declined | Status::Voided) if request.order.is_none() => return true,
            None if request.order.is_none() => return false,
            _ if dice.u8(..4) == 0 => return false,
            _ if request.order.is_some() && !card.is_forged() && dice.u8(..6) == 0 => card = spare,
            _ => world.pass(Duration::from_secs(3)),
        }
    }
    false
}

fn pump(
    world: &mut World,
    lane: usize,
    open: &Transaction,
    card: &TrueCard,
    dice: &mut fastrand::Rng,
) -> bool {
    let mut total = Amount::ZERO;
    for _ in 0..dice.u8(..3) {
        total = Amount::from_fen(total.fen() + 500).min(open.most_fuel().unwrap_or_default());
        world.visit(lane, None, |terminal| {
            terminal
                .report_fuel(open.id, total)
                .map(|_| ((), Vec::new()))
        });
    }
    if world.strikes("pump with no final total", 10) {
        return false;
    }
    let card = Some(card)
        .filter(|card| Some(card.serial) == open.card() && !world.strikes("drive-off", 50));
    let finished = world.visit(lane, card, |terminal| {
        terminal
            .finish_fuel(open.id, total, Delivery::default(), &mut attendant())
            .map(told)
    });
    finished.is_some_and(|transaction| transaction.status().is_settled())
}
