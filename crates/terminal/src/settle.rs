//! The work on a journal that needs no reader: the outbox, the deny list, and decisions.

use crate::{
    Backing, Clock, Decision, DenyChanges, Disposition, Error, Issuer, IssuerError, Journal,
    JournalError, Reason, Receipt, Record, Rule, Stage, Standing, Status, Transaction,
    TransactionId, Wear,
    job::{News, write},
};
use fenpos_pboc::Amount;

const BATCH: usize = 500;

type Books<'a> = (&'a dyn Journal, &'a dyn Clock);

#[derive(Debug, Default)]
pub struct Settlement {
    /// Booked by the issuer.
    pub accepted: u64,
    /// Parked by the issuer.
    pub rejected: Vec<Receipt>,
    /// Not sent yet, or still unsettled.
    pub pending: u64,
    /// Those that the issuer's answer settled.
    pub settled: Vec<Transaction>,
    pub failure: Option<IssuerError>,
}

/// Marks what a stopped terminal left in flight. Only for a caller that knows that none is running.
pub fn mark_interrupted(journal: &dyn Journal, clock: &dyn Clock) -> Result<(), JournalError> {
    for mut transaction in journal
        .resumable()?
        .into_iter()
        .filter(|transaction| transaction.in_flight)
    {
        let wear = journal.wear(transaction.terminal.unwrap_or_default())?;
        interrupt((journal, clock), &mut transaction, wear)?;
    }
    Ok(())
}

/// The PSAM may have been given a MAC2 just before the stop, so that counts against it.
pub(crate) fn interrupt(
    books: Books<'_>,
    transaction: &mut Transaction,
    wear: Wear,
) -> Result<Wear, JournalError> {
    let may_have_asked = transaction.stage == Stage::Sent && !transaction.kind.is_online();
    let wear = if may_have_asked {
        wear.with_one_more_possible()
    } else {
        wear
    };
    transaction.hold(Reason::Interrupted.into());
    if transaction.stage == Stage::Authorising {
        transaction.apply(Rule::NeverSent);
    }
    let note = ("found unfinished at start-up".into(), News::ForIssuer);
    write(
        books,
        transaction,
        note,
        Vec::new(),
        transaction.terminal.map(|terminal| (terminal, wear)),
    )
    .map(|()| wear)
}

/// Sends the issuer what it has not had, asks again about what is unsettled, and fetches the deny
/// list. A record leaves the outbox only when its receipt has come.
pub fn settle(
    journal: &dyn Journal,
    issuer: &dyn Issuer,
    clock: &dyn Clock,
) -> Result<Settlement, JournalError> {
    let mut settlement = Settlement::default();
    let mut refused = 0;
    while settlement.failure.is_none() {
        let batch = journal.outbox(refused, BATCH)?;
        if batch.is_empty() {
            break;
        }
        refused += batch.len()
            - send(
                (journal, clock),
                issuer,
                &batch,
                Pass::Outbox,
                &mut settlement,
            )?;
    }
    if settlement.failure.is_none() {
        let unsettled = journal.unsettled()?;
        let drained = refused == 0 && unsettled.iter().all(|transaction| transaction.edition > 0);
        let known: Vec<Transaction> = unsettled
            .into_iter()
            .filter(|waiting| waiting.edition > 0 && !waiting.in_flight)
            .collect();
        // An empty batch still tells the issuer that this terminal holds nothing back.
        for batch in known
            .chunks(BATCH)
            .chain(known.is_empty().then_some(&[][..]))
        {
            if settlement.failure.is_none() {
                send(
                    (journal, clock),
                    issuer,
                    batch,
                    Pass::Again { drained },
                    &mut settlement,
                )?;
            }
        }
    }
    if settlement.failure.is_none() {
        settlement.failure = refresh_deny_list(journal, issuer, clock)?.err();
    }
    let standing = journal.standing()?;
    if settlement.failure.is_some() && !standing.issuer_away {
        journal.update_standing(
            Standing {
                issuer_away: true,
                ..standing
            },
            &DenyChanges::default(),
        )?;
    }
    settlement.pending = count_pending(journal)?;
    Ok(settlement)
}

/// How many transactions are unsent, or unsettled, or both.
pub fn count_pending(journal: &dyn Journal) -> Result<u64, JournalError> {
    let (unsent, unsettled) = (journal.backlog(u64::MAX)?, journal.unsettled()?);
    unsettled.iter().try_fold(unsent, |count, transaction| {
        Ok(count + u64::from(!journal.is_in_outbox(transaction.id)?))
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    Outbox,
    Again { drained: bool },
}

/// Returns how many of the batch got a receipt.
fn send(
    books: Books<'_>,
    issuer: &dyn Issuer,
    batch: &[Transaction],
    pass: Pass,
    settlement: &mut Settlement,
) -> Result<usize, JournalError> {
    let records: Vec<Record> = batch.iter().filter_map(Record::of).collect();
    let receipts = issuer
        .upload(&records, pass == Pass::Again { drained: true })
        .unwrap_or_else(|error| {
            settlement.failure = Some(error);
            Vec::new()
        });
    let mut acknowledged = Vec::new();
    for transaction in batch {
        let answers = |receipt: &&Receipt| {
            (receipt.id, receipt.edition) == (transaction.id, transaction.edition)
        };
        let Some(receipt) = receipts.iter().find(answers) else {
            continue;
        };
        acknowledged.push((receipt.id, receipt.edition));
        let settled = if transaction.status.is_settled() {
            None
        } else {
            apply_receipt(books.0, books.1, receipt)?
        };
        match receipt.disposition {
            _ if pass != Pass::Outbox && settled.is_none() => {}
            Disposition::Booked => settlement.accepted += 1,
            Disposition::Parked => settlement.rejected.push(receipt.clone()),
            Disposition::Voided | Disposition::Waiting => {}
        }
        settlement.settled.extend(settled);
    }
    books.0.acknowledge(&acknowledged)?;
    Ok(acknowledged.len())
}

/// Sends these now, for an answer that a card is waiting on. An issuer that is away gives none.
pub(crate) fn deliver(
    books: Books<'_>,
    issuer: &dyn Issuer,
    transactions: &[&Transaction],
) -> Result<(), JournalError> {
    let records: Vec<Record> = transactions
        .iter()
        .filter_map(|transaction| Record::of(transaction))
        .collect();
    for receipt in issuer.upload(&records, false).unwrap_or_default() {
        apply_receipt(books.0, books.1, &receipt)?;
    }
    Ok(())
}

/// Settles a transaction by the issuer's verdict. Returns it, if that changed it.
pub fn apply_receipt(
    journal: &dyn Journal,
    clock: &dyn Clock,
    receipt: &Receipt,
) -> Result<Option<Transaction>, JournalError> {
    let waiting = |found: &Transaction| {
        !found.status.is_settled() && !found.in_flight && found.edition == receipt.edition
    };
    let Some(mut transaction) = journal.get(receipt.id)?.filter(waiting) else {
        return Ok(None);
    };
    let rule = match (receipt.disposition, receipt.backing) {
        (Disposition::Booked, _)
            if transaction.kind.is_grey() && transaction.amount == Amount::ZERO =>
        {
            Rule::NoFuel
        }
        (Disposition::Booked, Some(Backing::Tac)) if !transaction.kind.is_grey() => {
            Rule::IssuerAccepts
        }
        (Disposition::Booked, Some(Backing::Mac3)) if !transaction.kind.is_grey() => {
            Rule::Mac3Accepted
        }
        (Disposition::Booked, Some(Backing::Log)) => Rule::LogAndKey,
        (Disposition::Booked, _) => Rule::IssuerBooked,
        (Disposition::Voided, _) => Rule::IssuerVoided,
        (Disposition::Parked, _) if receipt.reason.as_deref() == Some(Receipt::WRONG_PROOF) => {
            Rule::WrongMac
        }
        (Disposition::Parked | Disposition::Waiting, _) => return Ok(None),
    };
    if matches!(rule, Rule::IssuerAccepts | Rule::Mac3Accepted) {
        (transaction.proof, transaction.evidence.issuer_accepts) =
            (transaction.evidence.proof, Some(true));
    }
    transaction.apply(rule);
    let note = format!(
        "the issuer's verdict: {}",
        receipt
            .reason
            .as_deref()
            .unwrap_or(receipt.disposition.name())
    );
    match write(
        (journal, clock),
        &mut transaction,
        (note.into(), News::Local),
        Vec::new(),
        None,
    ) {
        // A lane has the card in hand, and knows more.
        Err(JournalError::Conflict) => Ok(None),
        written => written.map(|()| Some(transaction)),
    }
}

/// Fetches the deny list's changes. The inner error is the issuer's.
pub fn refresh_deny_list(
    journal: &dyn Journal,
    issuer: &dyn Issuer,
    clock: &dyn Clock,
) -> Result<Result<(), IssuerError>, JournalError> {
    loop {
        let before = journal.standing()?;
        let changes = match issuer.deny_changes(before.deny_list_version) {
            Ok(changes) => changes,
            Err(error) => return Ok(Err(error)),
        };
        let whole = !changes.more || changes.version <= before.deny_list_version;
        let deny_list_time = if whole {
            Some(clock.now())
        } else {
            before.deny_list_time
        };
        journal.update_standing(
            Standing {
                deny_list_version: changes.version,
                deny_list_time,
                issuer_away: false,
            },
            &changes,
        )?;
        if whole {
            return Ok(Ok(()));
        }
    }
}

/// Records an operator's decision on a transaction that is in doubt, owed or suspect.
pub fn resolve(
    journal: &dyn Journal,
    clock: &dyn Clock,
    id: TransactionId,
    paid: bool,
    decision: Decision,
) -> Result<Transaction, Error> {
    let mut transaction = journal
        .get(id)?
        .ok_or_else(|| Error::NotFound(id.to_string()))?;
    if [&decision.by, &decision.reason]
        .iter()
        .any(|text| text.trim().is_empty() || text.len() > 500)
    {
        return Err(Error::Invalid(
            "a decision needs a name and a reason, each of at most 500 bytes".into(),
        ));
    }
    if !matches!(
        transaction.status,
        Status::InDoubt | Status::Owed | Status::Suspect
    ) || transaction.in_flight
    {
        let state = if transaction.in_flight {
            "still running"
        } else {
            transaction.status.name()
        };
        return Err(Error::Invalid(format!(
            "it is {state}; only what is in doubt, owed or suspect can be decided"
        )));
    }
    let note = format!("decided by {}: {}", decision.by, decision.reason);
    (transaction.decision, transaction.backing) =
        (Some(Box::new(decision)), paid.then_some(Backing::Operator));
    (transaction.rule, transaction.refusal, transaction.untold) =
        (None, Some(Reason::NoMoneyMoved.into()), false);
    transaction.close(if paid {
        Status::Approved
    } else {
        Status::Voided
    });
    write(
        (journal, clock),
        &mut transaction,
        (note.into(), News::ForIssuer),
        Vec::new(),
        None,
    )?;
    Ok(transaction)
}
