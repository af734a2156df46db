//! A sale from request to result: its order, its card, the flow that runs it, and the wait for a torn
//! card to come back.

use crate::{
    attendant::{Attendant, Prompt},
    card::Card,
    card_reader::{Awaited, CardReader, Lying},
    credits,
    error::{Error, JournalError, Stop},
    flows::{
        fuel::{self, Locked},
        online, purchase, unlock,
    },
    journal::{ReaderUse, Restoration},
    lane::Lane,
    orders::{self, OrderState},
    psam::CardKey,
    recovery::{self, Occasion, OpenFuel},
    refusal::Refusal,
    request::{Operation, Request},
    restore,
    retap::{bars_its_card, card_that_must_return, continues, origin_of},
    settle::refresh_deny_list,
    state::State,
    transaction::{Draft, Transaction},
    unlocking::{self, Method},
};
use fenpos_messages::{Kind, Reason, Status, TransactionId};
use fenpos_pboc::{Account, Amount, Serial};
use std::time::Duration;

/// A card that tears this often is not going to pay.
const MOST_PRESENTATIONS: u32 = 6;

/// Where a sale stands between one presentation of a card and the next.
struct Progress<'a> {
    /// `None` if a torn transaction is only to be settled, and not tried anew.
    request: Option<&'a Request>,
    account: Account,
    /// The attempt that is being continued, and its card.
    torn: Option<(TransactionId, Option<Serial>)>,
    /// The card that must come back. Otherwise any will do.
    only_card: Option<Serial>,
    /// The card that was last presented.
    presented: Option<Serial>,
    restoration: Option<Restoration>,
    /// The card has lain on the reader since an earlier sale, and is only being given money. It must
    /// still be lifted before it pays again.
    keeps_reader_use: bool,
}

pub(crate) fn sell(
    reader: &mut CardReader,
    lane: &mut Lane<'_>,
    attendant: &mut dyn Attendant,
    request: &Request,
) -> Result<Transaction, Error> {
    let (terms, journal) = (request.terms(), lane.journal.stored);
    let mut order = orders::look_up(journal, request)?;
    if let OrderState::Done(done) = order {
        return Ok(*done);
    }
    let psam = lane.psam.identify();
    let mut restoration = None;
    if request.order.is_some() && restore::recent(journal, lane.journal.clock)?.is_some() {
        restore::catch_up(
            journal,
            lane.issuer,
            lane.journal.clock,
            lane.psam.terminal().as_slice(),
        )?;
        restoration = journal.restoration()?;
    }
    if !lane.journal.memory.nothing_to_resume || terms.kind.is_grey() || restoration.is_some() {
        let open_fuel = if terms.kind.is_grey() {
            OpenFuel::End
        } else {
            OpenFuel::Leave
        };
        recovery::resume(lane, open_fuel)?;
        order = orders::look_up(journal, request)?;
    }
    let torn = match order {
        OrderState::Done(done) => return Ok(*done),
        OrderState::Torn(torn) => Some(*torn),
        OrderState::Unpaid => None,
    };

    let mut progress = Progress {
        request: Some(request),
        account: terms.account,
        torn: torn.as_ref().map(|torn| (torn.id, torn.card())),
        only_card: torn
            .as_ref()
            .and_then(card_that_must_return)
            .or(request.card),
        presented: None,
        restoration,
        keeps_reader_use: false,
    };
    // With no PSAM there is no sale to wait for, but a torn one may still be continued.
    let deadline = if psam.is_ok() || torn.is_some() {
        lane.deadline()
    } else {
        Duration::ZERO
    };
    match run_until_settled(reader, lane, attendant, &mut progress, deadline) {
        Ok(result) => report(lane, result),
        Err(Stop::Failed(error)) => after_failure(lane, &progress, error),
        Err(Stop::StartAgain) => sell(reader, lane, attendant, request),
        Err(Stop::Refused(refusal)) if refusal.reason == Reason::NoCard => {
            after_refusal(lane, request, &progress, psam.err().unwrap_or(refusal))
        }
        Err(Stop::Refused(refusal)) => after_refusal(lane, request, &progress, refusal),
    }
}

/// Waits for the card of an unsettled transaction, and settles it if it can.
pub(crate) fn conclude(
    reader: &mut CardReader,
    lane: &mut Lane<'_>,
    attendant: &mut dyn Attendant,
    transaction: &Transaction,
) -> Result<Transaction, Error> {
    let mut progress = Progress {
        request: None,
        account: transaction.terms.account,
        torn: Some((transaction.id, transaction.card())),
        only_card: transaction.card(),
        presented: None,
        restoration: None,
        keeps_reader_use: false,
    };
    match run_until_settled(reader, lane, attendant, &mut progress, lane.deadline()) {
        Ok(result) => report(lane, result),
        Err(Stop::Failed(error)) => after_failure(lane, &progress, error),
        Err(Stop::StartAgain) => conclude(reader, lane, attendant, transaction),
        Err(Stop::Refused(refusal)) => {
            let mut transaction = lane.journal.reload(transaction.id)?;
            if !transaction.is_settled() {
                let state = transaction.state.clone().held_up_by(refusal);
                lane.journal
                    .record(&mut transaction, state, "the card did not come back")?;
            }
            Ok(transaction)
        }
    }
}

/// Serves the card again and again, until the sale is settled, nothing more can be learnt, or the
/// time is up.
fn run_until_settled(
    reader: &mut CardReader,
    lane: &mut Lane<'_>,
    attendant: &mut dyn Attendant,
    progress: &mut Progress<'_>,
    mut deadline: Duration,
) -> Result<Transaction, Stop> {
    for _ in 1..MOST_PRESENTATIONS {
        let result = serve_next_card(reader, lane, attendant, progress, deadline);
        let (refusal, torn) = match &result {
            Ok(attempt) if !attempt.is_settled() => (attempt.refusal(), Some(attempt)),
            Ok(attempt) if attempt.status() == Status::Declined => (attempt.refusal(), None),
            Err(Stop::Refused(refusal)) => (Some(refusal.clone()), None),
            Err(stop) if stop.is_conflict() => continue,
            _ => (None, None),
        };
        let Some(refusal) = refusal else {
            return result;
        };
        let waits_for_psam = torn.is_some() && refusal.reason == Reason::PsamFailed;
        if !refusal.is_transient() && !waits_for_psam {
            return result;
        }
        if let Some(torn) = torn {
            progress.torn = Some((torn.id, torn.card()));
            progress.only_card = torn.card();
            deadline = lane.deadline();
        }
        if !reader.pause_before_polling(deadline, lane.journal.clock, attendant) {
            return result;
        }
        progress.presented = None;
        if let (true, Some(torn)) = (waits_for_psam, torn) {
            recovery::resume(lane, OpenFuel::Leave)?;
            let resumed = lane.journal.reload(torn.id)?;
            if resumed.is_settled() {
                return Ok(resumed);
            }
        }
    }
    serve_next_card(reader, lane, attendant, progress, deadline)
}

fn serve_next_card(
    reader: &mut CardReader,
    lane: &mut Lane<'_>,
    attendant: &mut dyn Attendant,
    progress: &mut Progress<'_>,
    deadline: Duration,
) -> Result<Transaction, Stop> {
    let (journal, torn) = (lane.journal.stored, progress.torn);
    // A card that may have paid can finish its own torn sale, and start no other.
    // Taking back what it has just paid, or collecting, can charge it nothing.
    let only_gives = progress.request.is_some_and(|request| {
        matches!(
            request.operation,
            Operation::RefundToCard { .. } | Operation::Collection { .. }
        )
    });
    let must_be_lifted = |card: Serial, last: Option<TransactionId>| {
        let is_torn_card = torn.is_some_and(|(_, its_card)| its_card == Some(card));
        let last = last.and_then(|last| journal.get(last).ok()?);
        let paid_nothing =
            last.is_some_and(|last| last.terms.kind.is_online() || !last.may_have_moved_money());
        !is_torn_card && !paid_nothing && !only_gives
    };
    let mut awaited = Awaited::any(Some(progress.account), deadline).only(progress.only_card);
    awaited.must_be_lifted = &must_be_lifted;
    if torn.is_some() {
        awaited.prompt = Prompt::PresentSameCard;
    }
    let mut card = reader.await_card(&awaited, lane.policy, lane.journal.clock, attendant)?;
    let serial = *progress.presented.insert(card.serial());
    progress.keeps_reader_use = only_gives && card.has_lain_there;
    let result = serve(&mut card, lane, progress);

    if lane.journal.memory.lane.is_some() && !progress.keeps_reader_use {
        let last = result
            .as_ref()
            .ok()
            .map(|result| result.id)
            .or(progress.torn.map(|(id, _)| id));
        reader.lying = last.map(|transaction| {
            Lying::Card(ReaderUse {
                card: serial,
                transaction,
            })
        });
    }
    result
}

/// One presentation of a card: what is in doubt on it first, and then the sale.
fn serve(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    progress: &mut Progress<'_>,
) -> Result<Transaction, Stop> {
    let serial = card.serial();
    let earlier = lane.journal.stored.to_examine(serial)?;
    let continued = match (progress.torn, progress.request) {
        (Some((id, its_card)), _) if its_card == Some(serial) => Some(id),
        (_, Some(request)) => earlier
            .iter()
            .rfind(|earlier| continues(lane, request, earlier))
            .map(|torn| torn.id),
        (_, None) => None,
    };
    if let Some(id) = continued {
        progress.torn = Some((id, Some(serial)));
        if !progress.keeps_reader_use {
            lane.journal.note_reader_use(serial, id);
        }
    }

    let is_suspect = earlier.iter().any(bars_its_card);
    if !is_suspect && !earlier.is_empty() {
        let is_online = progress
            .request
            .is_some_and(|request| request.terms().kind.is_online());
        let is_torn_collection = |earlier: &Transaction| {
            earlier.terms.kind == Kind::Collection && earlier.reason() != Some(Reason::WrongPin)
        };
        if progress.request.is_some_and(is_purse_purchase) && earlier.iter().any(is_torn_collection)
        {
            credits::offer_common_pin(card, lane);
        }
        let needs_pin = is_online || progress.account != Account::Purse;
        recovery::examine(card, lane, earlier, Occasion::BeforeSale { needs_pin })?;
    }
    if let Some(id) = continued {
        let attempt = lane.journal.reload(id)?;
        // A torn lock gave no fuel. The pump must be authorised anew, and not started by a re-tap.
        let is_fuel_retap = attempt.terms.kind == Kind::Fuel && progress.only_card.is_some();
        let moved_nothing = matches!(attempt.status(), Status::Voided | Status::Declined);
        if !moved_nothing || is_fuel_retap || progress.request.is_none() {
            return Ok(attempt);
        }
        progress.torn = None;
    }
    let request = progress.request.ok_or(Reason::NoCard)?;
    if is_suspect {
        return Err(Reason::CardSuspect.into());
    }

    lane.journal.record_examined_as_reported(Some(serial))?;
    let draft = lane
        .journal
        .draft_on(serial, request.terms(), origin_of(request))?;
    if let Some(restoration) = &progress.restoration {
        restore::check_card_log(card, lane.journal.stored, restoration, &draft)?;
    }
    if !progress.keeps_reader_use {
        lane.journal.note_reader_use(serial, draft.id);
    }
    let result = match run_flow(card, lane, request, draft.clone()) {
        Err(Stop::Refused(refusal)) => lane
            .decline(draft.clone(), refusal, Some(serial), card.spendable)
            .map_err(Stop::from),
        result => result,
    };
    if result.is_err() && lane.journal.reload(draft.id).is_ok() {
        progress.torn = Some((draft.id, Some(serial)));
    }
    result
}

/// Checks that this card may make this sale, and hands both to the flow of its kind.
fn run_flow(
    card: &mut Card<'_>,
    lane: &mut Lane<'_>,
    request: &Request,
    draft: Draft,
) -> Result<Transaction, Stop> {
    match request.operation {
        Operation::Unlock { online: true, .. } => {
            return unlocking::unlock_on_request(card, lane, Method::Online);
        }
        Operation::Unlock { online: false, .. } => {
            return unlocking::unlock_on_request(card, lane, Method::Any);
        }
        // A card that may buy no more fuel still pays for what it has had.
        Operation::Fuel { .. } => unlocking::clear_for_new_lock(card, lane)?,
        Operation::RefundToCard { sale, .. } if sale.card != card.serial() => {
            return Err(Reason::WrongCard.into());
        }
        // Cash is not paid out on a deny list that is older than it need be.
        Operation::Redemption => drop(refresh_deny_list(
            lane.journal.stored,
            lane.issuer,
            lane.journal.clock,
        )?),
        _ => {}
    }
    if lane.journal.stored.is_denied(card.serial())? {
        return Err(Reason::CardDenied.into());
    }
    card.check_dates(draft.time.date_naive())?;
    let draft = match request.operation {
        Operation::Collection { .. } => return credits::collect(card, lane, draft),
        Operation::RefundToCard { sale, amount, .. } => {
            draft.for_amount(credits::amount_to_refund(lane, &sale, amount)?)
        }
        Operation::Redemption => {
            let owned = u32::try_from(card.owned_balance(Account::Purse)?);
            draft.for_amount(Amount::from_fen(
                owned.map_err(|_| Reason::InsufficientFunds)?,
            ))
        }
        Operation::FixedPrice { once_in, .. } => {
            refuse_second_charge(lane, card.serial(), once_in)?;
            draft
        }
        _ => draft,
    };
    if is_purse_purchase(request) {
        credits::collect_on_tap(card, lane)?;
    }
    let Lane {
        psam,
        journal,
        issuer,
        policy,
    } = lane;
    if draft.terms.kind.is_online() {
        return online::transact(card, psam.identify()?, journal, *issuer, draft);
    }
    policy
        .limits
        .check(journal.stored, draft.terms.amount_or_zero(), draft.time)?;
    match &request.operation {
        Operation::Fuel { .. } => {
            let largest_sale = policy.limits.largest_sale(journal.stored)?;
            match fuel::lock(card, psam, journal, *issuer, draft, largest_sale)? {
                Locked::Result(result) => Ok(result),
                Locked::ReadyToDebit(sale, debt) => {
                    unlock::debit(card, journal, *issuer, sale, *debt, CardKey::Proved)
                }
            }
        }
        Operation::CompoundPurchase { records, .. } => {
            purchase::pay(card, psam, journal, *issuer, draft, records)
        }
        _ => purchase::pay(card, psam, journal, *issuer, draft, &[]),
    }
}

fn is_purse_purchase(request: &Request) -> bool {
    matches!(
        request.operation,
        Operation::Purchase {
            account: Account::Purse,
            ..
        } | Operation::FixedPrice { .. }
    )
}

/// One that is still in doubt counts as paid.
fn refuse_second_charge(lane: &mut Lane<'_>, card: Serial, once_in: Duration) -> Result<(), Stop> {
    let terminal = lane.psam.identify()?;
    let since = lane.journal.clock.now().timestamp() - once_in.as_secs().cast_signed() + 1;
    let has_paid = |earlier: &Transaction| {
        earlier.terms.kind == Kind::Purchase
            && earlier.settles().is_none()
            && earlier.terminal() == Some(terminal)
            && earlier.may_have_moved_money()
    };
    if lane
        .journal
        .stored
        .of_card_since(card, since)?
        .iter()
        .any(has_paid)
    {
        return Err(Reason::AlreadyCharged.into());
    }
    Ok(())
}

pub(crate) fn draft_for(lane: &Lane<'_>, request: &Request) -> Draft {
    lane.journal.draft(request.terms(), origin_of(request))
}

/// The result of a request that was refused before any card was asked for.
pub(crate) fn decline_without_card(
    lane: &mut Lane<'_>,
    request: &Request,
    refusal: Refusal,
) -> Result<Transaction, JournalError> {
    lane.decline(draft_for(lane, request), refusal, None, None)
}

fn report(lane: &mut Lane<'_>, mut result: Transaction) -> Result<Transaction, Error> {
    lane.journal.record_reported(&mut result)?;
    Ok(result)
}

/// The result of a sale that ended before any flow could run.
fn after_refusal(
    lane: &mut Lane<'_>,
    request: &Request,
    progress: &Progress<'_>,
    refusal: Refusal,
) -> Result<Transaction, Error> {
    // A sale that is still in doubt must not be reported as declined.
    if let Some((id, its_card)) = progress.torn
        && (progress.presented.is_none() || progress.presented == its_card)
    {
        let torn = lane.journal.reload(id)?;
        return report(lane, torn);
    }
    // With no order id and no card, this may have been the re-tap of a sale that is in doubt.
    if progress.presented.is_none() {
        for earlier in lane.journal.stored.unsettled()? {
            if continues(lane, request, &earlier) {
                lane.journal.note_examined(&earlier);
            }
        }
    }
    let draft = draft_for(lane, request);
    Ok(lane.decline(draft, refusal, progress.presented, None)?)
}

/// A result that is not on disk cannot be given. What is on disk can: that the sale is in doubt.
fn after_failure(
    lane: &Lane<'_>,
    progress: &Progress<'_>,
    error: Error,
) -> Result<Transaction, Error> {
    let Error::Journal(cause) = &error else {
        return Err(error);
    };
    let on_disk = progress
        .torn
        .and_then(|(id, _)| lane.journal.stored.get(id).ok()?);
    match on_disk {
        None
        | Some(Transaction {
            state: State::Authorising(_),
            ..
        }) => Err(error),
        Some(mut transaction) => {
            let failure = Refusal::because(Reason::JournalFailed, cause);
            transaction.state = transaction.state.interrupted().held_up_by(failure);
            Ok(transaction)
        }
    }
}
