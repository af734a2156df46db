//! The work on a journal that needs no reader: the outbox, the deny list, and decisions.

use crate::{
    error::{Error, JournalError},
    journal::{IssuerLink, Journal},
    recorder::{LaneMemory, Recorder},
    transaction::{Origin, Transaction},
    verdict::{Approval, Rule, Suspicion, Voidance},
};
use fenpos_messages::{
    Backing, Clock, Decision, DenyChanges, Disposition, Issuer, IssuerError, Kind, Receipt, Record,
    TerminalReport, TransactionId,
};
use fenpos_pboc::{Amount, Serial};

const BATCH: usize = 500;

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

impl Settlement {
    pub fn count(&mut self, receipt: &Receipt) {
        match receipt.disposition {
            Disposition::Booked => self.accepted += 1,
            Disposition::Parked => self.rejected.push(receipt.clone()),
            Disposition::Voided | Disposition::Waiting => {}
        }
    }
}

/// Marks what a stopped terminal left in flight, and returns it. Only for a caller that knows that
/// none is running.
pub fn mark_interrupted(
    journal: &dyn Journal,
    clock: &dyn Clock,
) -> Result<Vec<Transaction>, JournalError> {
    let mut interrupted = journal.resumable()?;
    interrupted.retain(|transaction| transaction.state.is_in_flight());
    for transaction in &mut interrupted {
        Recorder::new(journal, clock, &mut LaneMemory::default())
            .record_interruption(transaction)?;
    }
    Ok(interrupted)
}

/// Sends the issuer what it has not had, asks again about what is unsettled, and fetches the deny
/// list. A record leaves the outbox only when its receipt has come.
pub fn settle(
    journal: &dyn Journal,
    issuer: &dyn Issuer,
    clock: &dyn Clock,
) -> Result<Settlement, JournalError> {
    let mut uploader = Uploader {
        journal,
        issuer,
        clock,
        settlement: Settlement::default(),
    };
    let left_in_outbox = uploader.send_outbox()?;
    uploader.ask_about_unsettled(left_in_outbox)?;
    let mut settlement = uploader.settlement;
    if settlement.failure.is_none() {
        settlement.failure = refresh_deny_list(journal, issuer, clock)?.err();
    }
    if settlement.failure.is_none() {
        // An issuer that misses it only keeps a lost card's balance frozen until the next.
        issuer.report(&progress_report(journal)?).ok();
    }
    let link = journal.issuer_link()?;
    if settlement.failure.is_some() && !link.issuer_away {
        journal.update_issuer_link(
            IssuerLink {
                issuer_away: true,
                ..link
            },
            &DenyChanges::default(),
        )?;
    }
    settlement.pending = count_pending(journal)?;
    Ok(settlement)
}

/// Whether a sale is in hand or at the pump, and so has yet to reach the outbox.
pub fn has_running_sale(journal: &dyn Journal) -> Result<bool, JournalError> {
    let is_running = |sale: &Transaction| sale.edition == 0 || sale.state.is_in_flight();
    Ok(journal.unsettled()?.iter().any(is_running))
}

/// How far this journal's terminals have got.
pub fn progress_report(journal: &dyn Journal) -> Result<TerminalReport, JournalError> {
    // In this order, so that no sale can slip from one to the next between the readings.
    let deny_list = journal.issuer_link()?.deny_list_version;
    let has_running_sale = has_running_sale(journal)?;
    let backlog = journal.backlog(u64::MAX)?;
    Ok(TerminalReport {
        terminals: journal.terminals()?,
        deny_list,
        backlog,
        drained: backlog == 0 && !has_running_sale,
    })
}

/// How many transactions are unsent, or unsettled, or both.
pub fn count_pending(journal: &dyn Journal) -> Result<u64, JournalError> {
    let mut pending = journal.backlog(u64::MAX)?;
    for transaction in journal.unsettled()? {
        pending += u64::from(!journal.is_in_outbox(transaction.id)?);
    }
    Ok(pending)
}

/// It sends nothing more after the issuer's first failure.
struct Uploader<'a> {
    journal: &'a dyn Journal,
    issuer: &'a dyn Issuer,
    clock: &'a dyn Clock,
    settlement: Settlement,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Round {
    Outbox,
    /// Asking again about what was sent before. `drained` says that nothing else is held back.
    Unsettled {
        drained: bool,
    },
}

impl Uploader<'_> {
    /// Returns how many got no receipt.
    fn send_outbox(&mut self) -> Result<usize, JournalError> {
        let mut left = 0;
        while self.settlement.failure.is_none() {
            let batch = self.journal.outbox(left, BATCH)?;
            if batch.is_empty() {
                break;
            }
            left += batch.len() - self.send(&batch, Round::Outbox)?;
        }
        Ok(left)
    }

    fn ask_about_unsettled(&mut self, left_in_outbox: usize) -> Result<(), JournalError> {
        let mut unsettled = self.journal.unsettled()?;
        let drained =
            left_in_outbox == 0 && unsettled.iter().all(|transaction| transaction.edition > 0);
        unsettled.retain(Transaction::awaits_issuers_verdict);
        // An empty batch still tells the issuer that this terminal holds nothing back.
        let empty_batch = unsettled.is_empty().then_some(&[][..]);
        for batch in unsettled.chunks(BATCH).chain(empty_batch) {
            if self.settlement.failure.is_none() {
                self.send(batch, Round::Unsettled { drained })?;
            }
        }
        Ok(())
    }

    /// Returns how many of the batch got a receipt.
    fn send(&mut self, batch: &[Transaction], round: Round) -> Result<usize, JournalError> {
        let records: Vec<Record> = batch.iter().filter_map(Transaction::record).collect();
        let receipts = match self
            .issuer
            .upload(&records, round == Round::Unsettled { drained: true })
        {
            Ok(receipts) => receipts,
            Err(error) => {
                self.settlement.failure = Some(error);
                return Ok(0);
            }
        };
        let mut acknowledged = Vec::new();
        for transaction in batch {
            let edition = (transaction.id, transaction.edition);
            let Some(receipt) = receipts
                .iter()
                .find(|receipt| (receipt.id, receipt.edition) == edition)
            else {
                continue;
            };
            acknowledged.push(edition);
            let settled = if transaction.is_settled() {
                None
            } else {
                apply_receipt(self.journal, self.clock, receipt)?
            };
            if round == Round::Outbox || settled.is_some() {
                self.settlement.count(receipt);
            }
            self.settlement.settled.extend(settled);
        }
        self.journal.acknowledge(&acknowledged)?;
        Ok(acknowledged.len())
    }
}

/// Sends these now, for an answer that a card is waiting on. An issuer that is away gives none.
pub(crate) fn send_now(
    journal: &Recorder<'_>,
    issuer: &dyn Issuer,
    transactions: &[&Transaction],
) -> Result<(), JournalError> {
    let records: Vec<Record> = transactions
        .iter()
        .filter_map(|transaction| transaction.record())
        .collect();
    for receipt in issuer.upload(&records, false).unwrap_or_default() {
        apply_receipt(journal.stored, journal.clock, &receipt)?;
    }
    Ok(())
}

/// Sends what the issuer has not heard of a card's refunds and collections. Until it hears that one
/// came to nothing, it counts that money as given.
pub(crate) fn send_unreported_returns(
    journal: &Recorder<'_>,
    issuer: &dyn Issuer,
    card: Serial,
) -> Result<(), JournalError> {
    let mut unsent = journal.stored.outbox(0, BATCH)?;
    unsent.retain(|earlier| {
        earlier.card() == Some(card)
            && matches!(
                earlier.terms.kind,
                Kind::Refund | Kind::CashRefund | Kind::Collection
            )
    });
    if unsent.is_empty() {
        return Ok(());
    }
    send_now(journal, issuer, &Vec::from_iter(&unsent))
}

/// The verdict in a receipt, if it has one.
fn issuers_verdict(transaction: &Transaction, receipt: &Receipt) -> Option<Rule> {
    let is_fuel = transaction.terms.kind.is_grey();
    Some(match (receipt.disposition, receipt.backing) {
        (Disposition::Booked, _) if is_fuel && transaction.amount() == Amount::ZERO => {
            Rule::Void(Voidance::NoFuel)
        }
        (Disposition::Booked, Some(Backing::Tac)) if !is_fuel => {
            Rule::Approve(Approval::IssuerAccepts)
        }
        (Disposition::Booked, Some(Backing::Mac3)) if !is_fuel => {
            Rule::Approve(Approval::Mac3Accepted)
        }
        (Disposition::Booked, Some(Backing::Log)) => Rule::Approve(Approval::LogAndKey),
        (Disposition::Booked, _) => Rule::Approve(Approval::IssuerBooked),
        (Disposition::Voided, _) => Rule::Void(Voidance::IssuerVoided),
        (Disposition::Parked, _) if receipt.reason.as_deref() == Some(Receipt::WRONG_PROOF) => {
            Rule::Suspect(Suspicion::WrongMac)
        }
        (Disposition::Parked | Disposition::Waiting, _) => return None,
    })
}

/// Settles a transaction by the issuer's verdict. Returns it, if that changed it.
pub fn apply_receipt(
    journal: &dyn Journal,
    clock: &dyn Clock,
    receipt: &Receipt,
) -> Result<Option<Transaction>, JournalError> {
    let is_answered =
        |found: &Transaction| found.awaits_issuers_verdict() && found.edition == receipt.edition;
    let Some(mut transaction) = journal.get(receipt.id)?.filter(is_answered) else {
        return Ok(None);
    };
    let Some(rule) = issuers_verdict(&transaction, receipt) else {
        return Ok(None);
    };
    let state = transaction.state.clone().settled_by_issuer(rule);
    let note = format!(
        "the issuer's verdict: {}",
        receipt
            .reason
            .as_deref()
            .unwrap_or(receipt.disposition.name())
    );
    match Recorder::new(journal, clock, &mut LaneMemory::default()).record_issuers_verdict(
        &mut transaction,
        state,
        note,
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
        let before = journal.issuer_link()?;
        let changes = match issuer.deny_changes(before.deny_list_version) {
            Ok(changes) => changes,
            Err(error) => return Ok(Err(error)),
        };
        let is_whole = !changes.more || changes.version <= before.deny_list_version;
        let link = IssuerLink {
            deny_list_version: changes.version,
            deny_list_time: if is_whole {
                Some(clock.now())
            } else {
                before.deny_list_time
            },
            issuer_away: false,
        };
        journal.update_issuer_link(link, &changes)?;
        if is_whole {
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
    let note = format!("decided by {}: {}", decision.by, decision.reason);
    let Some(state) = transaction.state.clone().decided(paid, decision) else {
        let now = if transaction.state.is_in_flight() {
            "still running"
        } else {
            transaction.status().name()
        };
        return Err(Error::Invalid(format!(
            "it is {now}; only what is in doubt, owed or suspect can be decided"
        )));
    };
    if let Origin::Tap { result_unreported } = &mut transaction.origin {
        *result_unreported = false;
    }
    Recorder::new(journal, clock, &mut LaneMemory::default()).record(
        &mut transaction,
        state,
        note,
    )?;
    Ok(transaction)
}
