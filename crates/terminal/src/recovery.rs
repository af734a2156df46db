//! Gathering the evidence on unsettled transactions, with their card and without it.

use crate::{
    Intent, JournalError, Kind, LogFinding, Reason, Refusal, Rule, Stage, Status, Transaction,
    card::{Application, Wanted},
    job::{Job, News, Stop},
    settle::interrupt,
    verdict::judge_log,
};
use fenpos_iso7816::Status as StatusWord;
use fenpos_pboc::{
    Account, Counter, Mac, TransactionType, Wire, card,
    files::{self, LogRecord},
    scheme::{Numbering, Scheme},
};
use fenpos_reader::{CardError, LinkError};
use std::{sync::Arc, time::Duration};

/// No card keeps a longer log.
const MOST_LOG_RECORDS: u8 = 64;
const MOST_EXAMINATIONS: usize = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    Sale { needs_pin: bool },
    Recovery,
}

impl Job<'_> {
    pub(crate) fn scheme(&self, intent: &Intent) -> Option<Arc<Scheme>> {
        self.lane
            .policy
            .schemes
            .iter()
            .find(|scheme| scheme.name == intent.scheme)
            .cloned()
    }

    /// Does all that needs no card: at start-up, and before a sale if the last one left work.
    pub(crate) fn resume(&mut self, close_fuel: bool) -> Result<(), JournalError> {
        let terminal = self.lane.psam.open().ok().or(self.lane.psam.terminal());
        let mut tidy = terminal.is_some();
        for mut transaction in self.lane.journal.resumable()? {
            let ours = transaction.terminal == terminal;
            // With no PSAM it is not known whose they are, but the issuer can still check a proof.
            if !ours && (terminal.is_some() || transaction.stage != Stage::Answered) {
                continue;
            }
            let before = transaction.revision;
            match self.resume_one(&mut transaction, ours, close_fuel) {
                Err(JournalError::Conflict) => transaction = self.reload(transaction.id)?,
                other => other?,
            }
            if transaction.revision != before {
                self.touch(&transaction);
            }
            tidy &= !transaction.is_resumable()
                || matches!(transaction.stage, Stage::Sent | Stage::Dispensing);
        }
        self.lane.tidy = tidy;
        Ok(())
    }

    fn resume_one(
        &mut self,
        transaction: &mut Transaction,
        ours: bool,
        close_fuel: bool,
    ) -> Result<(), JournalError> {
        if transaction.in_flight && ours {
            let (wear, lane) = (self.wear()?, &self.lane);
            let wear = interrupt((&*lane.journal, &*lane.clock), transaction, wear)?;
            self.lane.psam.wear = Some(wear);
        }
        if transaction.stage == Stage::Dispensing && close_fuel {
            transaction.stop_dispensing(transaction.amount);
            transaction.hold(Reason::Interrupted.into());
            self.save(
                transaction,
                "the pump gave no final total, so its last one stands",
            )?;
        }
        match transaction.stage {
            Stage::Unlocking => self.obtain_gmac(transaction),
            Stage::Answered => {
                let before = transaction.clone();
                self.check_proof(transaction)?;
                if *transaction == before {
                    Ok(())
                } else {
                    self.save(transaction, "the proof was checked")
                }
            }
            _ => Ok(()),
        }
    }

    fn check_proof(&mut self, transaction: &mut Transaction) -> Result<(), JournalError> {
        if transaction.kind.is_online() {
            self.ask_issuer(transaction);
            transaction.judge_transfer();
            return Ok(());
        }
        self.check_debit(transaction)
    }

    pub(crate) fn recover(&mut self) -> Result<Option<Refusal>, JournalError> {
        self.resume(true)?;
        let unsettled = self.lane.journal.unsettled()?;
        let deadline = if unsettled.is_empty() {
            Duration::ZERO
        } else {
            self.deadline()
        };
        let mut obstacle = None;
        let mut serial = None;
        for _ in 0..MOST_EXAMINATIONS {
            let examined = self
                .await_card(Wanted::Any, serial, deadline)
                .map_err(Stop::from)
                .and_then(|application| {
                    let watched = self
                        .lane
                        .journal
                        .watched(*serial.insert(application.identity.serial))?;
                    self.examine(&application, watched, Occasion::Recovery)
                });
            obstacle = match examined {
                Ok(()) => self.pin_refusal(),
                Err(Stop::Refused(refusal)) => Some(refusal),
                Err(Stop::Journal(JournalError::Conflict)) => continue,
                Err(Stop::Journal(error)) => return Err(error),
            };
            if !obstacle
                .as_ref()
                .is_some_and(|refusal| refusal.reason.is_transient())
                || !self.linger(deadline)
            {
                break;
            }
        }
        // What resuming left unsettled on other cards is not this card's concern. With no card at
        // all, everything that waits for one is.
        self.touched.retain(|earlier| {
            earlier.status.is_settled() || serial.is_none() || earlier.card == serial
        });
        for waiting in unsettled
            .iter()
            .filter(|waiting| serial.is_none() || waiting.card == serial)
        {
            self.touch(&self.reload(waiting.id)?);
        }
        self.tell_touched(None)?;
        Ok(obstacle.filter(|_| {
            self.touched
                .iter()
                .any(|earlier| !earlier.status.is_settled())
        }))
    }

    /// Examines all that is unsettled on the card in hand, in whichever of its applications, and
    /// leaves `application` selected.
    pub(crate) fn examine(
        &mut self,
        application: &Application,
        watched: Vec<Transaction>,
        occasion: Occasion,
    ) -> Result<(), Stop> {
        watched
            .iter()
            .filter(|earlier| earlier.status != Status::Suspect)
            .for_each(|earlier| self.touch(earlier));
        // Newest first, because the card's proof can only be of the newest.
        let mut doubts: Vec<Transaction> = watched
            .into_iter()
            .rev()
            .filter(|earlier| !earlier.status.is_settled())
            .collect();
        let is_aside = |doubt: &Transaction| {
            occasion != Occasion::Recovery
                && doubt
                    .intent
                    .as_ref()
                    .is_some_and(|its| its.application != application.name)
        };
        // The sale's own application goes first, so that a mistyped PIN costs one try and not two.
        if occasion == (Occasion::Sale { needs_pin: true }) && doubts.iter().any(is_aside) {
            self.try_pin(application)?;
        }
        let mut selected = application.name.clone();
        while let Some(intent) = doubts.first().and_then(|doubt| doubt.intent.clone()) {
            let is_here = |doubt: &mut Transaction| {
                doubt
                    .intent
                    .as_ref()
                    .is_some_and(|its| its.application == intent.application)
            };
            let mut group: Vec<Transaction> = doubts.extract_if(.., is_here).collect();
            let scheme = self
                .scheme(&intent)
                .unwrap_or_else(|| Arc::clone(&application.scheme));
            // A sale cannot disturb another application's proofs. So it neither waits for that
            // application's PIN, nor goes on spending its tries on a PIN that it has refused.
            let is_aside = group.iter().any(is_aside);
            let was_refused = |doubt: &Transaction| doubt.reason() == Some(Reason::WrongPin);
            if is_aside && (self.pin_refusal().is_some() || group.iter().any(was_refused)) {
                continue;
            }
            self.pin.is_aside = is_aside;
            if selected != intent.application {
                selected = intent.application.clone();
                match self.select(&selected) {
                    Err(CardError::Refused { .. }) => continue,
                    other => other?,
                };
            }
            let examined = self.examine_application(
                &Application {
                    scheme,
                    name: intent.application,
                    ..*application
                },
                &mut group,
            );
            if is_aside {
                self.pin.forget_refusal();
            }
            for doubt in &group {
                self.touch(&self.reload(doubt.id)?);
            }
            examined?;
        }
        self.pin.is_aside = false;
        if selected != application.name {
            self.select(&application.name)?;
        }
        Ok(())
    }

    fn examine_application(
        &mut self,
        application: &Application,
        doubts: &mut [Transaction],
    ) -> Result<(), Stop> {
        // Proofs come before anything else, and go to disk at once: one known card gives its proof
        // only once, and forgets it at the next INITIALIZE.
        for doubt in doubts
            .iter_mut()
            .filter(|doubt| doubt.stage == Stage::Sent && !doubt.kind.is_grey())
        {
            if doubt.account != Account::Purse || doubt.kind.is_online() {
                self.try_pin(application)?;
            }
            if self.read_proof(application, doubt)? {
                self.save(doubt, "the card's proof is on disk")?;
            }
        }
        for doubt in doubts {
            if doubt.kind.is_grey() {
                *doubt = self.reload(doubt.id)?;
                if !doubt.status.is_settled() {
                    self.examine_lock(application, doubt)?;
                }
            } else {
                self.examine_command(application, doubt)?;
            }
        }
        Ok(())
    }

    /// The card's transactions just before this one that had the same second, terminal, type and amount,
    /// newest first. Their log records look like ours, and if `t` did not rise, so do their TACs.
    fn twins(&self, doubt: &Transaction) -> Result<Vec<Transaction>, JournalError> {
        let looks = |its: &Transaction| (its.card, its.terminal, its.kind, its.account, its.amount);
        let counter = |its: &Transaction| its.intent.as_ref().map(|intent| intent.counter);
        let mut twins: Vec<Transaction> = Vec::new();
        for earlier in self.lane.journal.just_before(doubt.id)?.into_iter().rev() {
            let leads_on =
                counter(&earlier).and_then(Counter::next) == counter(twins.last().unwrap_or(doubt));
            if leads_on
                && looks(&earlier) == looks(doubt)
                && !matches!(earlier.status, Status::Declined | Status::Voided)
            {
                twins.push(earlier);
            }
        }
        Ok(twins)
    }

    /// Asks under both numberings. `true` if it got a proof that it did not have.
    pub(crate) fn read_proof(
        &mut self,
        application: &Application,
        doubt: &mut Transaction,
    ) -> Result<bool, Stop> {
        let (Some(intent), None) = (&doubt.intent, doubt.evidence.proof) else {
            return Ok(false);
        };
        let twins_proof = self
            .twins(doubt)?
            .first()
            .and_then(|twin| twin.evidence.proof);
        let mut counters = [intent.counter.next(), Some(intent.counter)];
        if application.scheme.proof_counter == Numbering::Before {
            counters.reverse();
        }
        for counter in counters.into_iter().flatten() {
            let mut ask = || {
                self.lane
                    .card
                    .send(card::GET_TRANSACTION_PROVE.p2(intent.kind.0), &counter)
            };
            match ask().or_else(|error| {
                if is_garbled(&error) {
                    ask()
                } else {
                    Err(error)
                }
            }) {
                Ok(stored) if counter == intent.counter && Some(stored.tac) == twins_proof => {}
                Ok(stored) => {
                    // Cards differ on which half holds a MAC3.
                    let is_mac3 = matches!(doubt.kind, Kind::Unload | Kind::OnlineUnlock)
                        && stored.mac2 != Mac::default();
                    doubt.evidence.proof = Some(if is_mac3 { stored.mac2 } else { stored.tac });
                    (doubt.evidence.mac2, doubt.evidence.no_proof) = (Some(stored.mac2), None);
                    return Ok(true);
                }
                Err(CardError::Refused { status, .. }) => doubt.evidence.no_proof = Some(status.0),
                Err(error) if is_garbled(&error) => {}
                Err(error) => return Err(error.into()),
            }
        }
        if doubt.kind == Kind::OnlineUnlock
            && let Ok(lock) = self.lock_proof()
            && (lock.kind, Some(lock.terminal), lock.when)
                == (intent.kind, doubt.terminal, intent.when)
        {
            doubt.evidence.proof = Some(lock.proof);
        }
        Ok(doubt.evidence.proof.is_some())
    }

    /// Examines a transaction that is one command: anything but fuel.
    fn examine_command(
        &mut self,
        application: &Application,
        doubt: &mut Transaction,
    ) -> Result<(), Stop> {
        let Some(intent) = doubt.intent.clone() else {
            return Ok(());
        };
        let before = doubt.clone();
        doubt.in_flight = false;
        if doubt.stage == Stage::Authorising {
            doubt.apply(Rule::NeverSent);
            return Ok(self.save(doubt, "MAC2 was never sent")?);
        }
        if doubt.account != Account::Purse || doubt.kind.is_online() {
            self.try_pin(application)?;
        }
        if doubt.kind.is_online() {
            self.attest(application, doubt)?;
        } else {
            self.read_counter(doubt)?;
        }
        let now = doubt.evidence.counter;
        if now != Some(intent.counter) {
            let first_twin = self.twins(doubt)?.pop().and_then(|twin| twin.intent);
            let oldest = first_twin.map_or(intent.counter, |twin| twin.counter);
            let log = self.read_log(application, intent.kind, oldest)?;
            doubt.evidence.log = Some(judge_log(
                &log,
                &intent,
                doubt.terminal.unwrap_or_default(),
                doubt.amount,
                now,
                oldest,
            ));
        }
        if !doubt.kind.is_online() {
            doubt.judge_debit();
        }
        if !doubt.status.is_settled() {
            self.check_proof(doubt)?;
        }
        if doubt.rule == Some(Rule::AwaitsKey) && !doubt.kind.is_online() {
            // The purchase of 0 overwrites the proof and may roll the log.
            self.save(doubt, "the card's log holds it")?;
            doubt.evidence.key_proved = self.prove_key(application, doubt)?;
            doubt.judge_debit();
        }
        if !doubt.status.is_settled() {
            let unchecked =
                doubt.evidence.attestation.is_some() && doubt.evidence.key_proved.is_none();
            let unread = now.is_none() || doubt.evidence.log == Some(LogFinding::Unusable);
            let reason = if unchecked {
                Reason::IssuerUnreachable
            } else {
                Reason::NoEvidence
            };
            doubt.hold(
                self.pin_refusal()
                    .filter(|_| unread)
                    .unwrap_or(reason.into()),
            );
        }
        if *doubt != before {
            let news =
                doubt.status.is_settled() || doubt.evidence != before.evidence || before.in_flight;
            self.save_as(
                doubt,
                "the card was examined",
                if news { News::ForIssuer } else { News::Local },
            )?;
        }
        Ok(())
    }

    /// The log, newest first, as far back as this type and counter. It is empty if it cannot be read.
    fn read_log(
        &mut self,
        application: &Application,
        kind: TransactionType,
        oldest: Counter,
    ) -> Result<Vec<LogRecord>, Refusal> {
        let mut log = Vec::new();
        for number in 1..=MOST_LOG_RECORDS {
            let read = |job: &mut Self| {
                job.lane.card.send(
                    card::read_record(files::LOG_FILE, number).le(files::LOG_RECORD_LENGTH),
                    &(),
                )
            };
            let mut reply = read(self);
            if reply
                .as_ref()
                .is_err_and(|error| error.status() == Some(StatusWord::SECURITY_NOT_SATISFIED))
                && self.try_pin(application)?
            {
                reply = read(self);
            }
            let record = match reply {
                Ok(bytes) if files::is_unused(&bytes.0) => continue,
                Ok(bytes) => LogRecord::take(&mut bytes.0.as_slice()),
                Err(CardError::Refused { .. }) => None,
                Err(error) => return Err(error.into()),
            };
            let Some(record) = record else { break };
            let far_enough = record.kind == kind && record.counter <= oldest;
            log.push(record);
            if far_enough {
                break;
            }
        }
        Ok(log)
    }
}

fn is_garbled(error: &CardError) -> bool {
    matches!(
        error,
        CardError::Link {
            cause: LinkError::Malformed(_),
            ..
        }
    )
}
