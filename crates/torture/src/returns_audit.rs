//! The fourth promise, that nothing is given back twice, and each card's account against its chip.

use crate::{
    office::BookedCard,
    true_card::{ACCOUNTS, TrueCard},
    world::{Fallible, OPENING_BALANCE, World},
};
use fenpos_issuer::Instruction;
use fenpos_messages::{Kind, Status, TransactionId};
use fenpos_pboc::{Account, Serial};
use fenpos_terminal::Transaction;
use std::collections::{BTreeMap, BTreeSet};

/// Returns the fen that the books have moved off replaced cards, whose chips still hold it.
pub(crate) fn audit(world: &World, all: &[&Transaction]) -> Fallible<i64> {
    check_refunds(world, all);
    // The books cannot know what is in doubt, and take an operator's word over the chip.
    let is_unsure =
        |transaction: &&&Transaction| !transaction.is_settled() || transaction.decision().is_some();
    let unsure: BTreeSet<Serial> = all
        .iter()
        .filter(is_unsure)
        .filter_map(|transaction| transaction.card())
        .collect();
    let mut moved = BTreeMap::new();
    for (&old, replacement) in &world.office.replaced {
        let again = Instruction::Replace {
            old,
            new: replacement.new,
            override_reason: None,
        };
        let fen = world.instruct_twice(&again, "moved_fen");
        moved.insert(old, fen.ok_or("a replacement cannot be repeated")?);
    }
    check_collections(world, all, &moved, &unsure);
    for card in world.cards.values().filter(|card| !card.is_forged()) {
        match (moved.get(&card.serial), unsure.contains(&card.serial)) {
            (Some(&moved), is_unsure) => check_replaced(world, card, moved, is_unsure)?,
            (None, false) => check_account(world, card)?,
            (None, true) => {}
        }
    }
    Ok(moved.values().sum())
}

fn check_refunds(world: &World, all: &[&Transaction]) {
    let truth = |transaction: &Transaction| world.auditor.lock().truth(transaction).unwrap_or(0);
    let mut given: BTreeMap<TransactionId, i64> = world.office.refunded.clone();
    for refund in all {
        let Some(sale) = refund.terms.refunded_sale() else {
            continue;
        };
        let is_paid_in_cash =
            refund.terms.kind == Kind::CashRefund && refund.status() == Status::Approved;
        let fen = if is_paid_in_cash {
            refund.amount().fen().into()
        } else {
            truth(refund)
        };
        *given.entry(sale.id).or_default() += fen;
        if refund.card().is_some_and(|card| card != sale.card) && fen > 0 {
            world.violation(format!(
                "promise 4: refund {} went to another card than paid",
                refund.id
            ));
        }
    }
    for sale in all {
        if let Some(&fen) = given.get(&sale.id).filter(|fen| **fen > -truth(sale)) {
            world.violation(format!(
                "promise 4: sale {} took {} fen, and was refunded {fen}",
                sale.id,
                -truth(sale)
            ));
        }
    }
}

/// A holder's cards, one after another, collect what was left for them all and what was moved.
fn check_collections(
    world: &World,
    all: &[&Transaction],
    moved: &BTreeMap<Serial, i64>,
    unsure: &BTreeSet<Serial>,
) {
    let last_card = |card: Serial| {
        let successor = |card: &Serial| {
            world
                .office
                .replaced
                .get(card)
                .map(|replacement| replacement.new)
        };
        std::iter::successors(Some(card), successor)
            .last()
            .unwrap_or(card)
    };
    let mut uncollected: BTreeMap<Serial, i64> = BTreeMap::new();
    for (card, fen) in world.office.credited.iter().chain(moved) {
        *uncollected.entry(last_card(*card)).or_default() += fen;
    }
    for collection in all
        .iter()
        .filter(|transaction| transaction.terms.kind == Kind::Collection)
    {
        let fen = world.auditor.lock().truth(collection).unwrap_or(0);
        *uncollected
            .entry(last_card(collection.card().unwrap_or_default()))
            .or_default() -= fen;
    }
    let unsure: BTreeSet<Serial> = unsure.iter().map(|card| last_card(*card)).collect();
    for (card, fen) in uncollected {
        let waiting = world.waiting_fen(card);
        if fen < waiting {
            world.violation(format!("promise 4: card {card} has collected, or still can, {} fen more than was left for it", waiting - fen));
        } else if fen > waiting && !unsure.contains(&card) {
            world.violation(format!(
                "{} fen that was left for card {card} is gone",
                fen - waiting
            ));
        }
    }
}

/// How far the books may be out about these accounts. Nothing but the terminals' clocks, which jump,
/// may order the records of one that is back at its opening balance. The books must then say so.
fn allowed_error(card: &TrueCard, accounts: &[Account], books: &BookedCard) -> i64 {
    let has_come_full_circle = |account: &Account| {
        let wallet = card.wallet(*account);
        wallet.balance == OPENING_BALANCE && wallet.online.0 > 0 && wallet.offline.0 > 0
    };
    if accounts.iter().any(has_come_full_circle) {
        books.clock_margin
    } else {
        0
    }
}

fn check_account(world: &World, card: &TrueCard) -> Fallible<()> {
    let books = world.account(card.serial)?;
    for (account, figure) in ACCOUNTS.into_iter().zip(books.balances) {
        let wallet = card.wallet(account);
        let is_unused = wallet.online.0 == 0 && wallet.offline.0 == 0;
        let is_right = figure.map_or(is_unused, |figure| {
            (figure - i64::from(wallet.balance.fen())).abs()
                <= allowed_error(card, &[account], &books)
        });
        if !is_right {
            world.violation(format!(
                "card {}'s {account} holds {}, and its account says {figure:?}",
                card.serial, wallet.balance
            ));
        }
    }
    if books.is_flagged {
        world.violation(format!("genuine card {} is flagged", card.serial));
    }
    Ok(())
}

/// What was moved is all that the chip holds, of the accounts that the books have seen.
fn check_replaced(world: &World, card: &TrueCard, moved: i64, is_unsure: bool) -> Fallible<()> {
    let (old, books) = (card.serial, world.account(card.serial)?);
    let replacement = world
        .office
        .replaced
        .get(&old)
        .ok_or("it was not replaced")?;
    let seen = ACCOUNTS
        .into_iter()
        .zip(books.balances)
        .filter(|(_, figure)| figure.is_some());
    let owned = seen.map(|(account, _)| card.wallet(account));
    let owned: i64 = owned
        .map(|wallet| {
            (i64::from(wallet.balance.fen()) - i64::from(wallet.overdraft.amount().fen())).max(0)
        })
        .sum();
    let allowed = allowed_error(card, &ACCOUNTS, &books);
    if moved > owned && !replacement.was_overridden {
        world.violation(format!(
            "promise 4: card {old} held {owned} fen, and its replacement was given {moved}"
        ));
    } else if moved < owned - allowed && !is_unsure {
        world.violation(format!(
            "card {old} held {owned} fen, and its replacement was given only {moved}"
        ));
    }
    Ok(())
}
