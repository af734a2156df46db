//! What the issuer has agreed to put on a card: the rest of a sale, or the credits that wait for it.

use crate::{
    card::Card,
    error::Stop,
    flows::online,
    lane::Lane,
    refusal::Refusal,
    settle::send_unreported_returns,
    transaction::{Draft, Origin, Terms, Transaction},
};
use fenpos_messages::{Kind, Reason, RefundedSale, SaleQuery};
use fenpos_pboc::{Account, Amount, Serial};

/// By default, all that is left. The issuer checks it again when it authorises it.
pub(crate) fn amount_to_refund(
    lane: &mut Lane<'_>,
    sale: &RefundedSale,
    asked: Option<Amount>,
) -> Result<Amount, Stop> {
    send_unreported_returns(&lane.journal, lane.issuer, sale.card)?;
    let query = SaleQuery {
        terminal: lane.psam.identify()?,
        sale: sale.id.to_string(),
    };
    let left = lane.issuer.refundable(&query)?.left;
    match asked.unwrap_or(left) {
        amount if amount > Amount::ZERO && amount <= left => Ok(amount),
        _ => Err(Refusal::because(
            Reason::RefundTooLarge,
            format_args!("{left} of {} is left", sale.amount),
        )
        .into()),
    }
}

/// The accounts of a card that have credits waiting, or a collection to settle.
pub(crate) fn accounts_to_collect(lane: &Lane<'_>, card: Serial) -> Result<Vec<Account>, Stop> {
    send_unreported_returns(&lane.journal, lane.issuer, card)?;
    let torn = lane.journal.stored.to_examine(card)?.into_iter();
    let torn = torn.filter(|earlier| earlier.terms.kind == Kind::Collection);
    let mut accounts: Vec<Account> = torn.map(|earlier| earlier.terms.account).collect();
    // An issuer that is away is reported by the collection itself.
    let waiting = lane.issuer.waiting_credits(card).unwrap_or_default();
    accounts.extend(waiting.iter().map(|credit| credit.account));
    accounts.sort_unstable();
    accounts.dedup();
    Ok(accounts)
}

/// What the oldest credit comes to, the oldest two, and so on.
fn running_totals(lane: &Lane<'_>, card: Serial, account: Account) -> Result<Vec<Amount>, Stop> {
    send_unreported_returns(&lane.journal, lane.issuer, card)?;
    let waiting = lane.issuer.waiting_credits(card)?.into_iter();
    let totals =
        waiting
            .filter(|credit| credit.account == account)
            .scan(Amount::ZERO, |total, credit| {
                *total = total.checked_add(credit.amount)?;
                Some(*total)
            });
    Ok(totals.collect())
}

/// Loads them in one transaction. If the card cannot hold them all, the newest wait on.
pub(crate) fn collect(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    draft: Draft,
) -> Result<Transaction, Stop> {
    let totals = running_totals(lane, card.serial(), draft.terms.account)?;
    let (terminal, mut result) = (lane.psam.identify()?, Err(Reason::NoCredit.into()));
    for total in totals.into_iter().rev() {
        let draft = draft.clone().for_amount(total);
        result = online::transact(card, terminal, &mut lane.journal, lane.issuer, draft);
        if !matches!(&result, Err(Stop::Refused(refusal)) if refusal.reason == Reason::CardRefused)
        {
            break;
        }
    }
    result
}

/// Gives a card the PIN that all share, unless somebody has given its own.
pub(crate) fn offer_common_pin(card: &mut Card<'_>, lane: &Lane<'_>) {
    if let Some(setting) = &lane.policy.collect_on_tap {
        card.default_to_pin(setting.common_pin.clone());
    }
}

/// Collects before a purchase, if the policy says so. Only a card that is lost meanwhile, or a
/// journal that fails, stops the purchase.
pub(crate) fn collect_on_tap(card: &mut Card<'_>, lane: &mut Lane<'_>) -> Result<(), Stop> {
    let (journal, serial) = (lane.journal.stored, card.serial());
    if lane.policy.collect_on_tap.is_none() || journal.issuer_link()?.issuer_away {
        return Ok(());
    }
    let waiting = lane.issuer.waiting_credits(serial).unwrap_or_default();
    if !waiting
        .iter()
        .any(|credit| credit.account == Account::Purse)
    {
        return Ok(());
    }
    // Three taps must not block a card whose holder has changed the common PIN.
    let recent = journal.recent_of_card(serial)?;
    let last_online = recent.iter().find(|earlier| earlier.terms.kind.is_online());
    if !last_online
        .is_some_and(|last| matches!(last.reason(), Some(Reason::WrongPin | Reason::PinBlocked)))
    {
        offer_common_pin(card, lane);
    }
    let terms = Terms::of(Kind::Collection, Account::Purse, Amount::ZERO);
    let origin = Origin::Tap {
        result_unreported: false,
    };
    let draft = lane.journal.draft_on(serial, terms, origin)?;
    let collection = match collect(card, lane, draft.clone()) {
        Ok(collection) => collection,
        Err(Stop::Refused(refusal)) if refusal.reason == Reason::WrongPin => {
            lane.decline(draft, refusal, Some(serial), None)?
        }
        Err(Stop::Refused(refusal)) if !refusal.is_transient() => return Ok(()),
        Err(stop) => return Err(stop),
    };
    lane.journal.note_examined(&collection);
    match collection.refusal() {
        Some(refusal) if refusal.is_transient() => Err(refusal.into()),
        _ => Ok(()),
    }
}
