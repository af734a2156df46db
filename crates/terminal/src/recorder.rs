//! Every write to the journal, and the only way to send a command that moves money.

use crate::{
    attendant::Staff,
    error::{JournalError, Stop},
    journal::{Event, Journal, ReaderUse, Write},
    state::State,
    transaction::{Draft, Origin, Terms, Transaction},
    tries::Mac2Tries,
};
use chrono::SubsecRound;
use fenpos_messages::{Clock, DenyChanges, Kind, Status, TransactionId};
use fenpos_pboc::{Command, Sequence, Serial, TerminalId, When, Wire};
use fenpos_reader::{CardError, Port, Trail};
use std::{borrow::Cow, time::Duration};

pub(crate) const INTERRUPTED: &str = "found unfinished at start-up";

/// Proof that an intent is on disk. It is good for one command that moves money.
#[must_use]
pub(crate) struct Journalled(());

/// What came of a command that moves money.
pub(crate) enum Reply<T> {
    Whole(T),
    /// A bare status word that the command's table lists as a refusal. The card must confirm it.
    Refused(CardError),
    /// Anything else. The money may have moved.
    Torn(CardError),
}

impl Journalled {
    pub(crate) fn send<Data: Wire, Answer: Wire>(
        self,
        card: &mut Port,
        command: Command<Data, Answer>,
        data: &Data,
    ) -> Reply<Answer> {
        let refusals = command.declaration.refusals;
        match card.send(command, data) {
            Ok(answer) => Reply::Whole(answer),
            Err(error)
                if error
                    .status()
                    .is_some_and(|status| refusals.contains(&status.0)) =>
            {
                Reply::Refused(error)
            }
            Err(error) => Reply::Torn(error),
        }
    }
}

impl<T> Reply<T> {
    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> Reply<U> {
        match self {
            Self::Whole(answer) => Reply::Whole(change(answer)),
            Self::Refused(error) => Reply::Refused(error),
            Self::Torn(error) => Reply::Torn(error),
        }
    }
}

/// What a lane carries from one write to the next, and from one request to the next.
#[derive(Default)]
pub(crate) struct LaneMemory {
    /// The exchanges with both cards since the last write.
    pub(crate) trail: Option<Trail>,
    /// The lane's name, if its reader's use is journalled.
    pub(crate) lane: Option<String>,
    reader_use: Option<ReaderUse>,
    /// Every resumable transaction of this lane has been taken as far as it can go.
    pub(crate) nothing_to_resume: bool,
    tries: Option<(TerminalId, Mac2Tries)>,
    has_checked_sequence: bool,
}

pub(crate) struct Recorder<'a> {
    /// For reading. Transactions are written only by the methods below.
    pub(crate) stored: &'a dyn Journal,
    pub(crate) clock: &'a dyn Clock,
    pub(crate) memory: &'a mut LaneMemory,
    /// The other transactions that this request has looked at or made, as they stand now.
    pub(crate) examined: Vec<Transaction>,
    /// Who is making this request.
    pub(crate) staff: Staff,
}

impl<'a> Recorder<'a> {
    pub(crate) fn new(
        stored: &'a dyn Journal,
        clock: &'a dyn Clock,
        memory: &'a mut LaneMemory,
    ) -> Self {
        Self {
            stored,
            clock,
            memory,
            examined: Vec::new(),
            staff: Staff::default(),
        }
    }

    pub(crate) fn draft(&self, terms: Terms, origin: Origin) -> Draft {
        let time = self.clock.now();
        Draft {
            id: TransactionId::new(time, self.clock.nonce()),
            time: time.trunc_subsecs(0),
            terms,
            origin,
            staff: self.staff.clone(),
        }
    }

    /// For a card that is in hand.
    pub(crate) fn draft_on(
        &self,
        card: Serial,
        terms: Terms,
        origin: Origin,
    ) -> Result<Draft, JournalError> {
        if terms.kind.is_online() {
            self.await_second_without_doubts(card)?;
        }
        Ok(self.draft(terms, origin))
    }

    /// An online doubt that never reached the card shares its counter with the next. In one second they
    /// could share a TAC and a log record too, and the later would prove both.
    fn await_second_without_doubts(&self, card: Serial) -> Result<(), JournalError> {
        let earlier = self.stored.to_examine(card)?;
        let doubts = earlier.iter().filter(|earlier| !earlier.is_settled());
        let intents = doubts.filter_map(|doubt| doubt.state.intent());
        let taken: Vec<When> = intents
            .filter(|intent| intent.is_online())
            .map(|intent| intent.when)
            .collect();
        // No more often than this, in case the clock stands still.
        for _ in &taken {
            if taken.contains(&self.clock.now().naive_local().into()) {
                self.clock.pause(Duration::from_secs(1));
            }
        }
        Ok(())
    }

    /// A PSAM's sequence number rises by one for a sale. If it has run further, this journal lacks
    /// sales, as it does when a whole folder is restored. Only the first after a start is checked.
    pub(crate) fn check_sequence(
        &mut self,
        draft: &Draft,
        terminal: TerminalId,
        given: Sequence,
    ) -> Result<(), Stop> {
        if self.memory.has_checked_sequence || matches!(draft.origin, Origin::KeyCheck(_)) {
            return Ok(());
        }
        if let Some(last) = self.stored.last_signed(terminal)? {
            let last_given = last.own_sequence().unwrap_or(given);
            let lacks_sales = match given.0.saturating_sub(last_given.0) {
                0 | 1 => false,
                // A lock raises it only when its GMAC is made, which may be after a later purchase.
                2 => {
                    last.terms.kind == Kind::Fuel || !self.stored.has_recent_fuel_sale(terminal)?
                }
                _ => true,
            };
            if lacks_sales {
                self.stored.note_restored()?;
                return Err(Stop::StartAgain);
            }
        }
        self.memory.has_checked_sequence = true;
        Ok(())
    }

    /// Puts a new transaction on disk.
    pub(crate) fn begin(
        &mut self,
        draft: Draft,
        state: State,
        note: &'static str,
    ) -> Result<Transaction, JournalError> {
        let mut transaction = draft.in_state(state);
        self.write(&mut transaction, note.into())?;
        Ok(transaction)
    }

    /// The same, for one whose first state is that its command may have been sent.
    pub(crate) fn begin_with_intent(
        &mut self,
        draft: Draft,
        state: State,
        note: &'static str,
    ) -> Result<(Transaction, Journalled), JournalError> {
        Ok((self.begin(draft, state, note)?, Journalled(())))
    }

    pub(crate) fn record_intent(
        &mut self,
        transaction: &mut Transaction,
        state: State,
        note: &'static str,
    ) -> Result<Journalled, JournalError> {
        self.record(transaction, state, note)?;
        Ok(Journalled(()))
    }

    /// Writes the end of a flow, whose caller is about to be given the result.
    pub(crate) fn record_result(
        &mut self,
        mut transaction: Transaction,
        state: State,
        note: &'static str,
    ) -> Result<Transaction, JournalError> {
        if let Origin::Tap { result_unreported } = &mut transaction.origin {
            *result_unreported &= !state.status().is_settled();
        }
        self.record(&mut transaction, state, note)?;
        Ok(transaction)
    }

    /// Moves a transaction to its next state, and queues it for the issuer if that is news.
    pub(crate) fn record(
        &mut self,
        transaction: &mut Transaction,
        state: State,
        note: impl Into<Cow<'static, str>>,
    ) -> Result<(), JournalError> {
        let is_known = transaction.edition > 0 && !transaction.state.is_in_flight();
        let last_sent = if is_known { transaction.record() } else { None };
        transaction.state = self.with_refund_if_due(transaction, state)?;
        let is_news = transaction.state.concerns_issuer(transaction.edition > 0)
            && (last_sent.is_none() || last_sent != transaction.record());
        transaction.edition = transaction.edition.saturating_add(is_news.into());
        self.write(transaction, note.into())
    }

    /// The issuer's own verdict is no news to it, unless it makes a refund due.
    pub(crate) fn record_issuers_verdict(
        &mut self,
        transaction: &mut Transaction,
        state: State,
        note: String,
    ) -> Result<(), JournalError> {
        transaction.state = self.with_refund_if_due(transaction, state)?;
        let is_news = transaction.is_refund_due();
        transaction.edition = transaction.edition.saturating_add(is_news.into());
        self.write(transaction, note.into())
    }

    /// Once a result has been given, the same card and amount are a new sale.
    pub(crate) fn record_reported(
        &mut self,
        transaction: &mut Transaction,
    ) -> Result<(), JournalError> {
        if !(transaction.awaits_retap() && transaction.is_settled()) {
            return Ok(());
        }
        let mut reported = transaction.clone();
        reported.origin = Origin::Tap {
            result_unreported: false,
        };
        self.write(&mut reported, "the result was given".into())?;
        *transaction = reported;
        Ok(())
    }

    /// For a transaction that a terminal left in flight.
    pub(crate) fn record_interruption(
        &mut self,
        transaction: &mut Transaction,
    ) -> Result<(), JournalError> {
        // The PSAM may have been given a MAC2 just before the stop.
        if let (State::Sent(_) | State::Locking(_), Some(intent)) =
            (&transaction.state, transaction.state.intent())
            && !intent.is_online()
        {
            let tries = self.tries(intent.terminal)?.after_lost_answer();
            self.note_tries(intent.terminal, tries);
        }
        let state = transaction.state.clone().interrupted();
        self.record(transaction, state, INTERRUPTED)
    }

    /// Does `record_reported` for what was examined: on one card, or on all.
    pub(crate) fn record_examined_as_reported(
        &mut self,
        card: Option<Serial>,
    ) -> Result<(), JournalError> {
        let mut examined = std::mem::take(&mut self.examined);
        let written = examined
            .iter_mut()
            .filter(|earlier| card.is_none() || earlier.card() == card)
            .try_for_each(|earlier| self.record_reported(earlier));
        self.examined = examined;
        written
    }

    pub(crate) fn note_examined(&mut self, transaction: &Transaction) {
        match self
            .examined
            .iter_mut()
            .find(|earlier| earlier.id == transaction.id)
        {
            Some(earlier) => earlier.clone_from(transaction),
            None => self.examined.push(transaction.clone()),
        }
    }

    pub(crate) fn reload(&self, id: TransactionId) -> Result<Transaction, JournalError> {
        let missing = || JournalError::Storage(format!("transaction {id} is missing"));
        self.stored.get(id)?.ok_or_else(missing)
    }

    pub(crate) fn tries(&self, terminal: TerminalId) -> Result<Mac2Tries, JournalError> {
        match self.memory.tries {
            Some((noted, tries)) if noted == terminal => Ok(tries),
            _ => self.stored.tries(terminal),
        }
    }

    /// They go to disk with the next write.
    pub(crate) fn note_tries(&mut self, terminal: TerminalId, tries: Mac2Tries) {
        self.memory.tries = Some((terminal, tries));
    }

    /// Notes which card is on the reader, and for what. It goes to disk with the next write.
    pub(crate) fn note_reader_use(&mut self, card: Serial, transaction: TransactionId) {
        self.memory.reader_use = Some(ReaderUse { card, transaction });
    }

    /// The second payment of one order must be given back.
    fn with_refund_if_due(
        &self,
        transaction: &Transaction,
        state: State,
    ) -> Result<State, JournalError> {
        let becomes_approved =
            state.status() == Status::Approved && transaction.status() != Status::Approved;
        let Some(order) = transaction.order().filter(|_| becomes_approved) else {
            return Ok(state);
        };
        let is_paid_here = self
            .stored
            .by_order(order)?
            .iter()
            .any(|other| other.id != transaction.id && other.pays_its_order());
        let was_paid_before = self
            .stored
            .spent_order(order)?
            .is_some_and(|spent| spent.id != transaction.id && spent.status == Status::Approved);
        Ok(if is_paid_here || was_paid_before {
            state.with_refund_due()
        } else {
            state
        })
    }

    fn write(
        &mut self,
        transaction: &mut Transaction,
        note: Cow<'static, str>,
    ) -> Result<(), JournalError> {
        let memory = &mut *self.memory;
        transaction.revision = transaction.revision.saturating_add(1);
        let written = self.stored.save(Write {
            transaction,
            event: Event {
                time: self.clock.now(),
                status: transaction.status(),
                note,
                exchanges: memory.trail.as_ref().map(Trail::take).unwrap_or_default(),
            },
            tries: memory.tries,
            reader_use: memory.lane.as_deref().zip(memory.reader_use),
        });
        let leaves_work = transaction.state.can_be_resumed() && !transaction.state.is_in_flight();
        if written.is_err() || leaves_work {
            memory.nothing_to_resume = false;
        }
        written?;
        (memory.tries, memory.reader_use) = (None, None);
        if transaction.terms.kind == Kind::Redemption && transaction.status() == Status::Approved {
            // The issuer will close it too, but money loaded before it hears would be stranded.
            let closed = DenyChanges {
                denied: Vec::from_iter(transaction.card()),
                ..DenyChanges::default()
            };
            let link = self.stored.issuer_link();
            link.and_then(|link| self.stored.update_issuer_link(link, &closed))
                .ok();
        }
        Ok(())
    }
}
