//! A journal that was restored from a backup lacks the sales made since, and could take their orders
//! again. The issuer knows those that were sent to it. A card's own log shows the rest.

use crate::{
    card::Card,
    error::{Error, JournalError, Stop},
    examination::read_log,
    journal::{Journal, Restoration},
    transaction::{Draft, Transaction},
};
use chrono::{DateTime, FixedOffset, TimeDelta};
use fenpos_messages::{Clock, Issuer, IssuerError, OrderQuery, SpentOrder, Status};
use fenpos_pboc::{Amount, TerminalId, TransactionType, When, files::LogRecord};

/// How far the terminal's clock and the issuer's may differ without a lost order being missed.
const CLOCK_MARGIN: TimeDelta = TimeDelta::days(7);
/// How long a till may go on retrying an order that was lost unsent.
const RETRY_WINDOW: TimeDelta = TimeDelta::hours(24);

/// Learns from the issuer which orders were paid since the backup, at the journal's own terminals and
/// at these. Returns how many it learnt of.
pub fn catch_up(
    journal: &dyn Journal,
    issuer: &dyn Issuer,
    clock: &dyn Clock,
    terminals: &[TerminalId],
) -> Result<usize, Error> {
    let Some(mut restoration) = journal.restoration()? else {
        return Ok(0);
    };
    let mut to_ask = std::mem::take(&mut restoration.to_ask);
    to_ask.extend(
        terminals
            .iter()
            .filter(|terminal| !restoration.asked.contains(terminal)),
    );
    to_ask.sort();
    to_ask.dedup();
    if to_ask.is_empty() && restoration.answered.is_some() {
        return Ok(0);
    }

    let now = clock.now();
    let since = restoration
        .newest_kept
        .map_or(DateTime::UNIX_EPOCH.into(), |kept| {
            kept.min(now) - CLOCK_MARGIN
        });
    let (mut learnt, mut failure) = (0, None);
    for terminal in to_ask {
        match learn_orders(journal, issuer, terminal, since)? {
            Ok(count) => {
                learnt += count;
                restoration.asked.push(terminal);
            }
            Err(error) => {
                failure = Some(error);
                restoration.to_ask.push(terminal);
            }
        }
    }
    if failure.is_none() {
        restoration.answered = Some(now);
    }
    journal.update_restoration(Some(&restoration))?;
    failure.map_or(Ok(learnt), |error| Err(Error::Restored(error)))
}

/// The inner error is the issuer's.
fn learn_orders(
    journal: &dyn Journal,
    issuer: &dyn Issuer,
    terminal: TerminalId,
    since: DateTime<FixedOffset>,
) -> Result<Result<usize, IssuerError>, JournalError> {
    let (mut query, mut learnt) = (
        OrderQuery {
            terminal,
            since,
            after: None,
        },
        0,
    );
    loop {
        let page = match issuer.spent_orders(&query) {
            Ok(page) => page,
            Err(error) => return Ok(Err(error)),
        };
        let mut lost = Vec::new();
        for order in page.orders {
            let is_news = match journal.get(order.id)? {
                None => true,
                Some(kept) if kept.status() == Status::Open => true,
                Some(kept) => order.status == Status::Approved && kept.status() != Status::Approved,
            };
            lost.extend(is_news.then_some(order));
        }
        journal.keep_spent_orders(&lost)?;
        learnt += lost.len();
        if page.next.is_none() || page.next == query.after {
            return Ok(Ok(learnt));
        }
        query.after = page.next;
    }
}

/// The restore that orders must still be guarded against, if there is one.
pub(crate) fn recent(
    journal: &dyn Journal,
    clock: &dyn Clock,
) -> Result<Option<Restoration>, JournalError> {
    let Some(restoration) = journal.restoration()? else {
        return Ok(None);
    };
    let is_over = restoration
        .answered
        .is_some_and(|answered| clock.now() - answered > RETRY_WINDOW);
    if is_over && !restoration.awaits_issuer() {
        journal.update_restoration(None)?;
        return Ok(None);
    }
    Ok(Some(restoration))
}

/// For a fuel sale that was open when the backup was taken: the amount at which it really ended.
pub(crate) fn lost_final_total(
    journal: &dyn Journal,
    issuer: &dyn Issuer,
    clock: &dyn Clock,
    open: &Transaction,
) -> Result<Option<Amount>, JournalError> {
    let Some(order) = open.order() else {
        return Ok(None);
    };
    // If the issuer is away, the sale is left as the backup has it.
    if let Err(Error::Journal(error)) = catch_up(journal, issuer, clock, &[]) {
        return Err(error);
    }
    let ended = journal
        .spent_order(order)?
        .filter(|spent| spent.id == open.id);
    Ok(ended.map(|ended| ended.amount))
}

/// Refuses an offline sale if its card's log holds one like it, made here, that neither the journal
/// nor the issuer knows.
pub(crate) fn check_card_log(
    card: &mut Card<'_>,
    journal: &dyn Journal,
    restoration: &Restoration,
    draft: &Draft,
) -> Result<(), Stop> {
    let Some(amount) = draft.terms.amount.filter(|_| !draft.terms.kind.is_online()) else {
        return Ok(());
    };
    const DEBITS: [TransactionType; 6] = [
        TransactionType::PURSE_PURCHASE,
        TransactionType::DEPOSIT_PURCHASE,
        TransactionType::COMPOUND_PURCHASE,
        TransactionType::CASH_WITHDRAWAL,
        TransactionType::DEBIT_FOR_UNLOCK,
        TransactionType::PURSE_DEBIT_FOR_UNLOCK,
    ];
    // The clock may have been set back since the backup, so the last day is searched in any case.
    let since = restoration
        .newest_kept
        .map(|kept| kept.min(draft.time - RETRY_WINDOW));
    let since = since.map(|time| When::from(time.naive_local()));
    let is_like_it = |record: &&LogRecord| {
        record.amount == amount
            && DEBITS.contains(&record.kind)
            && restoration.asked.contains(&record.terminal)
            && Some(record.when) >= since
    };
    let (serial, log) = (card.serial(), read_log(card, |_| false)?);
    // A log that is closed for want of the PIN is not an empty one.
    if let Some(refusal) = card.pin.refusal() {
        return Err(refusal.clone().into());
    }
    let learnt = journal.spent_orders_of_card(serial)?;
    for &LogRecord { when, .. } in log.iter().filter(is_like_it) {
        let Some(time) = when
            .to_time()
            .and_then(|time| time.and_local_timezone(draft.time.timezone()).single())
        else {
            continue;
        };
        // Several can share a second, so they are counted.
        let in_log = log
            .iter()
            .filter(is_like_it)
            .filter(|record| record.when == when)
            .count();
        let is_kept = |kept: &&Transaction| {
            (kept.card(), kept.amount()) == (Some(serial), amount) && kept.may_have_moved_money()
        };
        let is_learnt = |order: &&SpentOrder| (order.time, order.amount) == (time, amount);
        let in_journal = journal
            .began_in(time.timestamp())?
            .iter()
            .filter(is_kept)
            .count();
        if in_log > in_journal + learnt.iter().filter(is_learnt).count() {
            return Err(Stop::Failed(Error::OrderMayBePaid { amount, when }));
        }
    }
    Ok(())
}
