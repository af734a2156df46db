//! A sale from request to result: order ids, re-taps, and waiting for a torn card to come back.

use crate::{
    Error, JournalError, Kind, Operation, Reason, Refusal, Request, Stage, Status, Transaction,
    card::{Application, Wanted},
    job::{Job, News, Stop},
    recovery::Occasion,
};
use fenpos_pboc::{Account, Amount, Serial};
use std::time::Duration;

/// A card that tears this often is not going to pay.
const MOST_SETBACKS: u32 = 6;

/// Where a sale stands between visits of its card.
#[derive(Default)]
struct Progress {
    /// The attempt that is being continued.
    torn: Option<Transaction>,
    /// The card that must come back. Otherwise any will do.
    same_card: Option<Serial>,
    /// The card of the visit in hand.
    card: Option<Serial>,
}

fn is_paid(attempt: &Transaction) -> bool {
    (attempt.status == Status::Approved && !attempt.refund_due) || attempt.status == Status::Open
}

impl Job<'_> {
    /// The order's earlier attempts.
    fn attempts(&self, request: &Request) -> Result<Vec<Transaction>, Error> {
        let Some(order) = &request.order else {
            return Ok(Vec::new());
        };
        let attempts = self.lane.journal.by_order(order)?;
        match attempts.iter().find(|earlier| !request.is_for(earlier)) {
            Some(other) => Err(Error::OrderConflict(format!(
                "order {order} is a {} of {} on the {}; another sale needs another order id",
                other.kind,
                other.requested().unwrap_or(other.amount),
                other.account
            ))),
            None => Ok(attempts),
        }
    }

    pub(crate) fn sell(&mut self, request: &Request) -> Result<Transaction, Error> {
        let mut attempts = self.attempts(request)?;
        if let Some(paid) = attempts.iter().find(|attempt| is_paid(attempt)) {
            return Ok(paid.clone());
        }
        let (kind, account, _) = request.terms();
        let psam = self.lane.psam.open();
        if !self.lane.tidy || kind.is_grey() {
            self.resume(kind.is_grey())?;
            attempts = self.attempts(request)?;
        }
        if let Some(paid) = attempts.iter().find(|attempt| is_paid(attempt)) {
            return self.tell(paid.clone());
        }
        let torn = attempts
            .into_iter()
            .rfind(|attempt| !attempt.status.is_settled());
        // Goods can be refunded if two cards pay. Cash and loads cannot be taken back.
        let any_card_may_pay = matches!(kind, Kind::Purchase | Kind::CompoundPurchase)
            || torn
                .as_ref()
                .is_some_and(|torn| torn.kind == Kind::Fuel && torn.amount == Amount::ZERO);
        let same_card = torn
            .as_ref()
            .filter(|_| !any_card_may_pay)
            .and_then(|torn| torn.card)
            .or(request.card);
        let mut progress = Progress {
            torn,
            same_card,
            card: None,
        };
        // With no PSAM there is no sale to wait for, but a torn one may still be continued.
        let deadline = if psam.is_ok() || progress.torn.is_some() {
            self.deadline()
        } else {
            Duration::ZERO
        };

        let refusal = match self.pursue(Some(request), account, &mut progress, deadline) {
            Ok(transaction) => return self.tell(transaction),
            Err(Stop::Journal(error)) => return self.without_journal(progress.torn, error),
            Err(Stop::Refused(refusal)) if refusal.reason == Reason::NoCard => {
                psam.err().unwrap_or(refusal)
            }
            Err(Stop::Refused(refusal)) => refusal,
        };
        // A sale that is still in doubt must not be reported as declined.
        let another_card =
            |torn: &Transaction| progress.card.is_some_and(|card| Some(card) != torn.card);
        if let Some(torn) = progress.torn.as_ref().filter(|torn| !another_card(torn)) {
            return self.tell(self.reload(torn.id)?);
        }
        // With no order id and no card, this may have been the re-tap of a sale that is in doubt.
        if progress.card.is_none() {
            for earlier in self.lane.journal.unsettled()? {
                if self.continues(request, &earlier) {
                    self.touch(&earlier);
                }
            }
        }
        let mut declined = self.draft_for(request, progress.card);
        self.decline(&mut declined, refusal)?;
        Ok(declined)
    }

    /// Waits for the card of a transaction that is unsettled, and settles it if it can.
    pub(crate) fn conclude(&mut self, transaction: Transaction) -> Result<Transaction, Error> {
        let (id, account) = (transaction.id, transaction.account);
        let mut progress = Progress {
            same_card: transaction.card,
            torn: Some(transaction),
            card: None,
        };
        match self.pursue(None, account, &mut progress, self.deadline()) {
            Ok(transaction) => self.tell(transaction),
            Err(Stop::Journal(error)) => self.without_journal(progress.torn, error),
            Err(Stop::Refused(refusal)) => {
                let mut transaction = self.reload(id)?;
                if !transaction.status.is_settled() {
                    transaction.hold(refusal);
                    self.save_as(&mut transaction, "the card did not come back", News::Local)?;
                }
                Ok(transaction)
            }
        }
    }

    /// Visits the card until the sale is settled, nothing more can be learnt, or the time is up.
    fn pursue(
        &mut self,
        request: Option<&Request>,
        account: Account,
        progress: &mut Progress,
        mut deadline: Duration,
    ) -> Result<Transaction, Stop> {
        let mut setbacks = 0;
        loop {
            setbacks += 1;
            let visit = self.visit(request, account, progress, deadline);
            let waits_for_psam =
                matches!(&visit, Ok(attempt) if attempt.reason() == Some(Reason::PsamFailed));
            let can_improve = match &visit {
                Ok(attempt) if attempt.status == Status::Declined => {
                    attempt.reason().is_some_and(Reason::is_transient)
                }
                Ok(attempt) => {
                    !attempt.status.is_settled()
                        && (waits_for_psam || attempt.reason().is_some_and(Reason::is_transient))
                }
                Err(Stop::Refused(refusal)) => refusal.reason.is_transient(),
                Err(Stop::Journal(JournalError::Conflict)) if setbacks < MOST_SETBACKS => continue,
                Err(Stop::Journal(_)) => false,
            };
            if let Ok(attempt) = &visit
                && can_improve
                && !attempt.status.is_settled()
            {
                (progress.torn, progress.same_card) = (Some(attempt.clone()), attempt.card);
                deadline = self.deadline();
            }
            if !can_improve || setbacks == MOST_SETBACKS || !self.linger(deadline) {
                return visit;
            }
            progress.card = None;
            if let (true, Some(torn)) = (waits_for_psam, &progress.torn) {
                self.resume(false)?;
                let torn = self.reload(torn.id)?;
                if torn.status.is_settled() {
                    return Ok(torn);
                }
            }
        }
    }

    /// One presentation of a card: what is in doubt on it first, and then the sale.
    fn visit(
        &mut self,
        request: Option<&Request>,
        account: Account,
        progress: &mut Progress,
        deadline: Duration,
    ) -> Result<Transaction, Stop> {
        self.continues_torn_sale = progress.torn.is_some();
        let application = self.await_card(Wanted::For(account), progress.same_card, deadline)?;
        let serial = application.identity.serial;
        progress.card = Some(serial);
        let watched = self.lane.journal.watched(serial)?;
        let continued = progress
            .torn
            .iter()
            .chain(watched.iter().rev())
            .find(|earlier| {
                let is_torn = progress
                    .torn
                    .as_ref()
                    .is_some_and(|torn| torn.id == earlier.id);
                earlier.card == Some(serial)
                    && (is_torn || request.is_some_and(|request| self.continues(request, earlier)))
            });
        let continued = continued
            .cloned()
            .map(|earlier| progress.torn.insert(earlier).id);

        let suspect = watched
            .iter()
            .any(|earlier| earlier.status == Status::Suspect);
        if !suspect && !watched.is_empty() {
            let needs_pin = account != Account::Purse
                || request.is_some_and(|request| request.terms().0.is_online());
            self.examine(&application, watched, Occasion::Sale { needs_pin })?;
        }
        if let Some(id) = continued {
            let earlier = self.reload(id)?;
            // A torn lock gave no fuel; the pump must be authorised anew, not started by a re-tap.
            let ends_here =
                request.is_none() || (earlier.kind == Kind::Fuel && progress.same_card.is_some());
            if !matches!(earlier.status, Status::Voided | Status::Declined) || ends_here {
                self.spend_card(&earlier);
                return Ok(earlier);
            }
            progress.torn = None;
        }
        let request = request.ok_or(Reason::NoCard)?;
        if suspect {
            return Err(Reason::CardSuspect.into());
        }
        self.tell_touched(Some(serial))?;
        let mut transaction = self.draft_for(request, Some(serial));
        match self.execute(request, &application, &mut transaction) {
            Ok(()) => self.spend_card(&transaction),
            Err(Stop::Refused(refusal)) => self.decline(&mut transaction, refusal)?,
            Err(Stop::Journal(error)) => {
                progress.torn = Some(transaction);
                return Err(error.into());
            }
        }
        Ok(transaction)
    }

    /// Whether a request is the same sale as an earlier transaction of the card in hand.
    fn continues(&self, request: &Request, earlier: &Transaction) -> bool {
        let age = (self.lane.clock.now() - earlier.time)
            .abs()
            .to_std()
            .unwrap_or(Duration::MAX);
        match (&request.order, &request.operation) {
            (Some(_), _) => earlier.order == request.order,
            // Staged fuel names no amount, and an unlock goes by the card's own state.
            (None, Operation::Fuel { amount: None } | Operation::Unlock { .. }) => false,
            (None, _) => {
                earlier.untold && request.is_for(earlier) && age <= self.lane.policy.retap_window
            }
        }
    }

    fn execute(
        &mut self,
        request: &Request,
        application: &Application,
        transaction: &mut Transaction,
    ) -> Result<(), Stop> {
        if let Operation::Unlock { online } = request.operation {
            return self.unlock_on_request(application, transaction, online);
        }
        if transaction.kind == Kind::Fuel {
            // A card that may buy no more fuel still pays for what it has had.
            self.clear_lock(application)?;
        }
        self.check_card(application, transaction)?;
        if !transaction.kind.is_online() {
            self.check_limits(transaction)?;
        }
        match &request.operation {
            Operation::CompoundPurchase { records, .. } => {
                self.debit(application, transaction, records)
            }
            Operation::Fuel { amount } => self.fuel(application, transaction, *amount),
            _ if transaction.kind.is_online() => self.transfer(application, transaction),
            _ => self.debit(application, transaction, &[]),
        }
    }

    fn check_limits(&self, transaction: &Transaction) -> Result<(), Stop> {
        let (limits, journal) = (self.lane.policy.limits, &self.lane.journal);
        if let Some(most) = limits.backlog
            && journal.backlog(most)? >= most
        {
            return Err(Reason::OfflineBacklog
                .because(format_args!("the limit is {most}"))
                .into());
        }
        if let Some(hours) = limits.deny_list_hours
            && journal
                .standing()?
                .deny_list_time
                .is_none_or(|time| (transaction.time - time).num_hours() >= hours.into())
        {
            return Err(Reason::DenyListStale
                .because(format_args!("the limit is {hours} hours"))
                .into());
        }
        match self.offline_cap()? {
            Some(most) if transaction.amount > most => Err(Reason::OfflineAmount
                .because(format_args!("the limit is {most}"))
                .into()),
            _ => Ok(()),
        }
    }

    /// The largest sale that may be made now.
    pub(crate) fn offline_cap(&self) -> Result<Option<Amount>, JournalError> {
        let Some(most) = self.lane.policy.limits.sale_fen else {
            return Ok(None);
        };
        Ok(self.lane.journal.standing()?.issuer_away.then_some(most))
    }

    fn draft_for(&self, request: &Request, card: Option<Serial>) -> Transaction {
        let (kind, account, amount) = request.terms();
        let draft = self.draft(kind, account, amount.unwrap_or_default(), card);
        Transaction {
            order: request.order.clone(),
            holder: request.holder().cloned(),
            ..draft
        }
    }

    pub(crate) fn decline(
        &mut self,
        transaction: &mut Transaction,
        refusal: Refusal,
    ) -> Result<(), JournalError> {
        transaction.refusal = Some(refusal);
        transaction.close(Status::Declined);
        self.save(transaction, "declined")
    }

    fn spend_card(&mut self, transaction: &Transaction) {
        let paid = transaction.status == Status::Approved && !transaction.kind.is_online();
        if paid && self.lane.policy.fresh_card_each_sale {
            self.lane.spent_presentation = Some(self.presentation);
        }
    }

    /// Once a result has been given, the same card and amount are a new sale.
    fn tell(&mut self, mut transaction: Transaction) -> Result<Transaction, Error> {
        if transaction.untold && transaction.status.is_settled() {
            transaction.untold = false;
            self.save_as(&mut transaction, "the result was given", News::Local)?;
        }
        Ok(transaction)
    }

    /// Does the same for the earlier transactions that were looked at: one card's, or all.
    pub(crate) fn tell_touched(&mut self, card: Option<Serial>) -> Result<(), JournalError> {
        let due = |earlier: &&Transaction| {
            earlier.untold
                && earlier.status.is_settled()
                && card.is_none_or(|card| earlier.card == Some(card))
        };
        for mut earlier in self.touched.iter().filter(due).cloned().collect::<Vec<_>>() {
            earlier.untold = false;
            self.save_as(&mut earlier, "the result was given", News::Local)?;
            self.touch(&earlier);
        }
        Ok(())
    }

    /// A result that is not on disk cannot be told. What is on disk can: that it is in doubt.
    fn without_journal(
        &mut self,
        torn: Option<Transaction>,
        error: JournalError,
    ) -> Result<Transaction, Error> {
        match torn.and_then(|torn| self.lane.journal.get(torn.id).ok().flatten()) {
            Some(stored) if stored.status.is_settled() => Ok(stored),
            Some(stored) if stored.stage != Stage::Authorising => Ok(Transaction {
                refusal: Some(Reason::JournalFailed.because(error)),
                ..stored
            }),
            _ => Err(error.into()),
        }
    }
}
