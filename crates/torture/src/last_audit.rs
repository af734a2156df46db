//! The audit at the end: every journal against the cards, and the issuer's books against both.

use crate::{
    returns_audit,
    true_card::{ACCOUNTS, TrueCard},
    world::{Fallible, World},
};
use fenpos_issuer::Instruction;
use fenpos_messages::Status;
use fenpos_terminal::Transaction;
use std::collections::{BTreeMap, BTreeSet};

/// Transactions by status, and what was given back to holders by kind.
type Counts = (BTreeMap<Status, u64>, BTreeMap<&'static str, u64>);

/// Fails with the violations of the whole run.
pub(crate) fn audit(world: &World) -> Fallible<Counts> {
    let (mut counts, mut returns) = (BTreeMap::new(), BTreeMap::new());
    let (mut unbooked, mut forged_ids) = (0, BTreeSet::new());
    let kept: Vec<Vec<Transaction>> = world
        .lanes
        .iter()
        .map(|lane| lane.journal().all())
        .collect();
    let mut everything = Vec::new();
    for (lane, kept) in world.lanes.iter().zip(&kept) {
        let all = || lane.gone.iter().chain(kept);
        everything.extend(all());
        world.auditor.lock().check_orders(all());
        for transaction in all() {
            *counts.entry(transaction.status()).or_default() += 1;
            world.check_claim(transaction);
            if world.is_forged(transaction) {
                forged_ids.insert(transaction.id.to_string());
            } else {
                unbooked += fen_not_in_the_books(world, transaction);
            }
            let is_return = transaction.terms.takes_all_by_default()
                && transaction.status() == Status::Approved;
            if is_return {
                *returns.entry(transaction.terms.kind.name()).or_default() += 1;
            }
        }
    }
    returns.insert("replacement", world.office.replaced.len() as u64);
    let moved = returns_audit::audit(world, &everything)?;
    check_ledger(world, unbooked, moved)?;
    for difference in world.audit_books()?.described {
        world.violation(format!("the issuer's own audit found {difference:?}"));
    }
    let parked = world.instruct(&Instruction::Parked)?;
    for row in &parked.rows {
        if !parked
            .cell(row, "id")
            .as_str()
            .is_some_and(|id| forged_ids.contains(id))
        {
            world.violation(format!(
                "the issuer parked a genuine card's record: {row:?}"
            ));
        }
    }
    for card in world.cards.values() {
        let is_locked = ACCOUNTS.iter().any(|account| card.is_locked(*account));
        if is_locked && !card.is_forged() && !world.lost.contains(&card.serial) {
            world.violation(format!("card {} is still locked", card.serial));
        }
    }
    world.fail_on_violation()?;
    Ok((counts, returns))
}

/// What the card's money did and the books rightly do not show.
fn fen_not_in_the_books(world: &World, transaction: &Transaction) -> i64 {
    let Some(card) = transaction
        .card()
        .and_then(|serial| world.cards.get(&serial))
    else {
        return 0;
    };
    let auditor = &mut *world.auditor.lock();
    if !transaction.is_settled() {
        return auditor.check_leftover(transaction, card, !world.lost.contains(&card.serial));
    }
    let is_decided_paid =
        transaction.decision().is_some() && transaction.status() == Status::Approved;
    if is_decided_paid {
        // It is booked on an operator's word, whatever the card gave.
        return i64::from(transaction.amount().fen()) + auditor.truth(transaction).unwrap_or(0);
    }
    0
}

/// `moved` is what the chips of replaced cards hold that their successors were given.
fn check_ledger(world: &World, unbooked: i64, moved: i64) -> Fallible<()> {
    let ledger = world.instruct(&Instruction::Ledger)?;
    let (mut float, mut sum) = (0, 0);
    for row in &ledger.rows {
        let fen = ledger.cell(row, "balance_fen").as_i64().unwrap_or(0);
        sum += fen;
        // A loss pays for a debit whose money had already been moved.
        if ["float", "loss"]
            .iter()
            .any(|name| ledger.cell(row, "account") == name)
        {
            float += fen;
        }
    }
    let genuine = world.cards.values().filter(|card| !card.is_forged());
    let on_cards = genuine.map(TrueCard::money).sum::<i64>() - world.opening_money - moved;
    if on_cards != float + unbooked || sum != 0 {
        world.violation(format!("the cards gained {on_cards} fen; the ledger has {float}, and {unbooked} more are still in doubt"));
    }
    Ok(())
}
