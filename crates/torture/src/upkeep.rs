//! Pruning and restoring journals, and tills that then ask again for an order that is gone.

use crate::{
    true_card::TrueCard,
    world::{Fallible, World, request},
};
use chrono::TimeDelta;
use fastrand::Rng;
use fenpos_journal::MemoryJournal;
use fenpos_messages::{Clock, Issuer, Kind, Status};
use fenpos_pboc::Account;
use fenpos_terminal::{Journal, Operation, Transaction};
use std::collections::BTreeSet;

/// The newest transactions, which no prune takes.
const KEPT: usize = 100;

/// About one sale in `backup_every` is preceded by a backup, which is restored soon after.
pub(crate) fn maybe_do(
    world: &mut World,
    lane: usize,
    backup_every: u64,
    any_card: &TrueCard,
    dice: &mut Rng,
) -> Fallible<()> {
    match world.lane(lane)?.backup.take() {
        Some(backup) if dice.u8(..12) == 0 => restore(world, lane, &backup, any_card)?,
        Some(backup) => world.lane(lane)?.backup = Some(backup),
        None if dice.u64(..backup_every) == 0 => {
            let lane = world.lane(lane)?;
            lane.backup = Some(lane.journal().back_up());
        }
        None if world.strikes("prune", 2) => {
            prune(world, lane)?;
            if let Some(old) = dice.choice(&world.lane(lane)?.gone).cloned()
                && world
                    .lane(lane)?
                    .journal()
                    .spent_order(old.order().unwrap_or_default())?
                    .is_some()
            {
                ask_again(world, lane, &old, any_card);
            }
        }
        None => {}
    }
    Ok(())
}

/// Takes what is settled and acknowledged, unless another attempt at its order must stay.
fn prune(world: &mut World, lane: usize) -> Fallible<()> {
    let lane = world.lane(lane)?;
    let (journal, all) = (lane.journal(), lane.journal().all());
    let (mut old, mut orders_that_stay) = (Vec::new(), BTreeSet::new());
    for (age, transaction) in all.iter().rev().enumerate() {
        if age < KEPT || transaction.must_be_examined() || journal.is_in_outbox(transaction.id)? {
            orders_that_stay.extend(transaction.order());
        } else {
            old.push(transaction.clone());
        }
    }
    old.retain(|old| {
        old.order()
            .is_none_or(|order| !orders_that_stay.contains(order))
    });
    for transaction in &old {
        journal.keep_spent_orders(transaction.spent_order().as_slice())?;
        journal.remove(transaction.id);
    }
    lane.gone.append(&mut old);
    Ok(())
}

fn restore(
    world: &mut World,
    number: usize,
    backup: &MemoryJournal,
    any_card: &TrueCard,
) -> Fallible<()> {
    let lane = world.lane(number)?;
    let (mut lost, mut unsent) = (Vec::new(), Vec::new());
    for transaction in lane.journal().all() {
        let is_unsent = lane.journal().is_in_outbox(transaction.id)?;
        match backup.get(transaction.id)? {
            Some(then) if then == transaction => {}
            None if transaction.is_settled() && is_unsent => unsent.push(transaction),
            None if transaction.is_settled() => lost.push(transaction),
            // A doubt that is lost, or one that comes back, needs an operator, and this run has none.
            _ => return Ok(()),
        }
    }
    let a_day_ago = lane.surroundings.now() - TimeDelta::days(1);
    lane.journal().restore(backup);
    lane.journal().note_restored()?;
    lane.restart();
    world.fate.lock().note("restored backup");

    for sent in &lost {
        ask_again(world, number, sent, any_card);
    }
    // Only its card's log shows a sale that was never sent.
    for sale in &unsent {
        let card = sale
            .card()
            .and_then(|serial| world.cards.get(&serial))
            .cloned();
        if let (Some(card), Some(intent)) = (card, sale.state.intent())
            && sale.terms.account == Account::Purse
            && card.remembers(Account::Purse, intent.counter)
            && sale.time > a_day_ago
        {
            ask_again(world, number, sale, &card);
        }
    }

    // The lost disk turns up after all, so that the last audit can still account for every fen.
    let lane = world.lane(number)?;
    let records: Vec<_> = unsent.iter().filter_map(Transaction::record).collect();
    lane.equipment.network.issuer.upload(&records, false)?;
    lane.gone.extend(lost.into_iter().chain(unsent));
    Ok(())
}

/// A till sends a purchase's order again, after the journal has lost its payment.
fn ask_again(world: &mut World, lane: usize, paid: &Transaction, card: &TrueCard) {
    let (Some(order), Kind::Purchase, true) =
        (paid.order(), paid.terms.kind, paid.pays_its_order())
    else {
        return;
    };
    world.fate.lock().note("order that is gone");
    world.auditor.lock().begin_sale();
    let purchase = Operation::Purchase {
        amount: paid.amount(),
        account: paid.terms.account,
    };
    let again = world.run(lane, card, &request(purchase, Some(order.into())));
    if again.is_some_and(|again| again.status() == Status::Approved) {
        world.violation(format!("promise 1: order {order} was paid again"));
    }
}
