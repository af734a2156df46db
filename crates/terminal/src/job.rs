//! One request's work on a lane: its writes to the journal, and the only way to move money.

use crate::{
    Attendant, Clock, Error, Event, Evidence, Journal, JournalError, Kind, Outcome, Reason,
    Refusal, Stage, Status, Terminal, Transaction, TransactionId, Wear, card::PinState,
};
use fenpos_pboc::{Account, Amount, Command, Serial, TerminalId, Wire};
use fenpos_reader::{CardError, Exchange, Leave, Port};
use std::borrow::Cow;

/// Why a flow cannot go on.
pub(crate) enum Stop {
    Refused(Refusal),
    Journal(JournalError),
}

impl<T: Into<Refusal>> From<T> for Stop {
    fn from(refusal: T) -> Self {
        Self::Refused(refusal.into())
    }
}

impl From<JournalError> for Stop {
    fn from(error: JournalError) -> Self {
        Self::Journal(error)
    }
}

impl Stop {
    pub(crate) fn into_error(self) -> Error {
        match self {
            Self::Refused(refusal) => Error::Refused(refusal),
            Self::Journal(error) => Error::Journal(error),
        }
    }
}

/// Proof that an intent is on disk. It is good for one command that moves money.
#[must_use]
pub(crate) struct Journalled(());

pub(crate) enum Sent<Reply> {
    Done(Reply),
    /// A bare status word that the command's table lists as a refusal.
    Refused(CardError),
    /// Anything else. The money may have moved.
    Torn(CardError),
}

impl Journalled {
    pub(crate) fn send<Data: Wire, Reply: Wire>(
        self,
        card: &mut Port,
        command: Command<Data, Reply>,
        data: &Data,
    ) -> Sent<Reply> {
        let refusals = command.declaration.refusals;
        match card.send(command, data) {
            Ok(reply) => Sent::Done(reply),
            Err(error)
                if error
                    .status()
                    .is_some_and(|status| refusals.contains(&status.0)) =>
            {
                Sent::Refused(error)
            }
            Err(error) => Sent::Torn(error),
        }
    }
}

/// Why a torn command leaves its transaction unsettled. An unlisted status word refuses nothing.
pub(crate) fn tear(error: CardError) -> Refusal {
    if error.status().is_some() {
        Reason::MalformedReply.because(error)
    } else {
        error.into()
    }
}

/// Whether a write is news to the issuer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum News {
    ForIssuer,
    Local,
}

/// Every write of a transaction goes through here.
pub(crate) fn write(
    (journal, clock): (&dyn Journal, &dyn Clock),
    transaction: &mut Transaction,
    (note, news): (Cow<'static, str>, News),
    exchanges: Vec<Exchange>,
    wear: Option<(TerminalId, Wear)>,
) -> Result<(), JournalError> {
    let mut news = news == News::ForIssuer;
    if let (Status::Approved, Some(order), false) = (
        transaction.status,
        &transaction.order,
        transaction.refund_due,
    ) {
        let paid = |other: &Transaction| {
            other.id != transaction.id && other.status == Status::Approved && !other.refund_due
        };
        transaction.refund_due = journal.by_order(order)?.iter().any(paid);
        news |= transaction.refund_due;
    }
    let concerns_issuer = match transaction.status {
        _ if transaction.in_flight || transaction.intent.is_none() => false,
        Status::Declined | Status::Voided => {
            transaction.edition > 0 || transaction.kind.is_online() || transaction.proof.is_some()
        }
        Status::Open => false,
        _ => true,
    };
    transaction.edition = transaction
        .edition
        .saturating_add((news && concerns_issuer).into());
    transaction.revision = transaction.revision.saturating_add(1);
    journal.save(
        transaction,
        Event {
            time: clock.now(),
            status: transaction.status,
            note,
            exchanges,
        },
        wear,
    )
}

pub(crate) struct Job<'a> {
    pub(crate) lane: &'a mut Terminal,
    pub(crate) attendant: &'a mut dyn Attendant,
    pub(crate) pin: PinState,
    /// Earlier transactions that were looked at, as they stand now.
    pub(crate) touched: Vec<Transaction>,
    /// Which presentation of a card is in hand.
    pub(crate) presentation: u64,
    /// Its card is the one to ask for, even where another may pay in its place.
    pub(crate) continues_torn_sale: bool,
    /// The PSAM's wear has changed, and goes to disk with the next write.
    wear_changed: bool,
}

impl<'a> Job<'a> {
    pub(crate) fn new(lane: &'a mut Terminal, attendant: &'a mut dyn Attendant) -> Self {
        Self {
            lane,
            attendant,
            pin: PinState::default(),
            touched: Vec::new(),
            presentation: 0,
            continues_torn_sale: false,
            wear_changed: false,
        }
    }

    pub(crate) fn outcome(mut self, transaction: Transaction) -> Outcome {
        self.touched.retain(|earlier| earlier.id != transaction.id);
        Outcome {
            transaction,
            earlier: std::mem::take(&mut self.touched),
        }
    }

    /// A transaction that is not yet in the journal.
    pub(crate) fn draft(
        &self,
        kind: Kind,
        account: Account,
        amount: Amount,
        card: Option<Serial>,
    ) -> Transaction {
        let time = self.lane.clock.now();
        let number = (time.timestamp() as u128) << 64 | u128::from(self.lane.clock.nonce());
        let [_, _, _, _, id @ ..] = number.to_be_bytes();
        Transaction {
            id: TransactionId(id),
            revision: 0,
            edition: 0,
            order: None,
            kind,
            account,
            status: Status::InDoubt,
            stage: Stage::Sent,
            time: chrono::SubsecRound::trunc_subsecs(time, 0),
            amount,
            card,
            terminal: self.lane.psam.terminal(),
            opening_balance: None,
            intent: None,
            proof: None,
            backing: None,
            rule: None,
            refusal: None,
            evidence: Evidence::default(),
            fuel: None,
            holder: None,
            settles: None,
            decision: None,
            refund_due: false,
            in_flight: false,
            untold: false,
        }
    }

    pub(crate) fn take_exchanges(&mut self) -> Vec<Exchange> {
        let mut exchanges: Vec<Exchange> = self
            .lane
            .card
            .take_trail()
            .chain(self.lane.psam.port.take_trail())
            .collect();
        exchanges.sort_unstable_by_key(|exchange| exchange.ordinal);
        exchanges
    }

    pub(crate) fn save(
        &mut self,
        transaction: &mut Transaction,
        note: &'static str,
    ) -> Result<(), JournalError> {
        self.save_as(transaction, note, News::ForIssuer)
    }

    pub(crate) fn save_as(
        &mut self,
        transaction: &mut Transaction,
        note: &'static str,
        news: News,
    ) -> Result<(), JournalError> {
        let exchanges = self.take_exchanges();
        let lane = &mut *self.lane;
        let wear = lane
            .psam
            .terminal()
            .zip(lane.psam.wear)
            .filter(|_| self.wear_changed);
        let written = write(
            (&*lane.journal, &*lane.clock),
            transaction,
            (note.into(), news),
            exchanges,
            wear,
        );
        self.wear_changed &= written.is_err();
        lane.tidy &= written.is_ok() && (transaction.in_flight || !transaction.is_resumable());
        written
    }

    /// Puts the intent on disk, which allows the one command that may move money.
    pub(crate) fn journal_intent(
        &mut self,
        transaction: &mut Transaction,
        note: &'static str,
    ) -> Result<Journalled, JournalError> {
        self.save(transaction, note).map(|()| Journalled(()))
    }

    /// The last moment to cancel. After it the transaction is ours until its result is written.
    pub(crate) fn take_off(&mut self, transaction: &mut Transaction) -> Result<(), Stop> {
        if !self.attendant.proceed() {
            return Err(Reason::Cancelled.into());
        }
        transaction.in_flight = true;
        transaction.untold = transaction.order.is_none() && transaction.settles.is_none();
        Ok(())
    }

    /// Writes the result of a flow that ran to its end. A settled one is about to be told.
    pub(crate) fn land(
        &mut self,
        transaction: &mut Transaction,
        note: &'static str,
    ) -> Result<(), Stop> {
        transaction.in_flight = false;
        transaction.untold &= !transaction.status.is_settled();
        Ok(self.save(transaction, note)?)
    }

    /// Notes that an earlier transaction was looked at.
    pub(crate) fn touch(&mut self, transaction: &Transaction) {
        match self
            .touched
            .iter_mut()
            .find(|earlier| earlier.id == transaction.id)
        {
            Some(earlier) => earlier.clone_from(transaction),
            None => self.touched.push(transaction.clone()),
        }
    }

    pub(crate) fn reload(&self, id: TransactionId) -> Result<Transaction, JournalError> {
        self.lane
            .journal
            .get(id)?
            .ok_or_else(|| JournalError::Storage(format!("transaction {id} is missing")))
    }

    pub(crate) fn wear(&mut self) -> Result<Wear, JournalError> {
        if let (None, Some(terminal)) = (self.lane.psam.wear, self.lane.psam.terminal()) {
            self.lane.psam.wear = Some(self.lane.journal.wear(terminal)?);
        }
        Ok(self.lane.psam.wear.unwrap_or_default())
    }

    pub(crate) fn set_wear(&mut self, wear: Wear) {
        self.wear_changed |= self.lane.psam.wear.replace(wear) != Some(wear);
    }

    /// Lets go of both readers, as before any wait for a person.
    pub(crate) fn release(&mut self, card: Leave) {
        self.lane.card.end(card);
        self.lane.psam.port.end(Leave::Powered);
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        self.release(Leave::Reset);
        self.lane
            .card
            .take_trail()
            .chain(self.lane.psam.port.take_trail())
            .for_each(drop);
    }
}
