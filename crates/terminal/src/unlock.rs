//! Unlocking a fuel card: with our own GMAC, with another terminal's, or online.

use crate::{
    Fuel, GreyRecord, Kind, Lock, Reason, Record, Refusal, Rule, Stage, Status, Transaction,
    card::{Application, Quoted},
    job::{Job, News, Sent, Stop, tear},
    settle::deliver,
};
use fenpos_iso7816::Status as StatusWord;
use fenpos_pboc::{
    Account, Amount, Counter, Limit, Mac, Random, TransactionType,
    card::{self, DebitForUnlock, LockProof},
};

fn locked_by(proof: &LockProof) -> Refusal {
    let when = proof
        .when
        .to_time()
        .map_or_else(|| proof.when.to_string(), |time| time.to_string());
    Reason::CardLocked.because(format_args!(
        "locked by terminal {} at {when}",
        proof.terminal
    ))
}

impl Transaction {
    fn unlocked(&mut self, tac: Option<Mac>, rule: Rule) {
        self.proof = tac;
        self.apply(if self.amount == Amount::ZERO {
            Rule::NoFuel
        } else {
            rule
        });
    }
}

impl Job<'_> {
    pub(crate) fn lock_proof(&mut self) -> Result<LockProof, Refusal> {
        match self.lane.card.send(card::GET_LOCK_PROOF, &()) {
            // Some cards answer so if they have never been locked.
            Err(error) if error.status() == Some(StatusWord::CONDITIONS_NOT_SATISFIED) => {
                Ok(LockProof::default())
            }
            Ok(proof)
                if ![LockProof::CLEAR, LockProof::LOCKED, LockProof::TAC_UNREAD]
                    .contains(&proof.state) =>
            {
                Err(Reason::MalformedReply.because(format_args!("lock state {:02X}", proof.state)))
            }
            other => Ok(other?),
        }
    }

    /// The flag is only a reminder, so failing to clear it changes nothing.
    fn clear_tac_unread(&mut self) {
        self.lane.card.send(card::CLEAR_TAC_UNREAD, &()).ok();
    }

    /// Another card with the same serial must not end the debt of the one that is locked. An issuer that
    /// is known to be away is not waited for: it checks the TAC when the record is sent.
    fn is_false_tac(&self, transaction: &Transaction, tac: Mac) -> Result<bool, Stop> {
        if transaction.amount == Amount::ZERO || self.lane.journal.standing()?.issuer_away {
            return Ok(false);
        }
        let record = Record::of(transaction).map(|record| Record {
            proof: Some(tac),
            ..record
        });
        Ok(record.is_some_and(|record| {
            self.lane
                .issuer
                .verify(&record)
                .is_ok_and(|answer| answer.proof == Some(false))
        }))
    }

    /// Sends the stored command. It is the same wherever it is sent from, so its TAC is too.
    pub(crate) fn debit_for_unlock(&mut self, transaction: &mut Transaction) -> Result<(), Stop> {
        let (Some(intent), Some(fuel)) = (&transaction.intent, &transaction.fuel) else {
            return Ok(());
        };
        let (Some(gmac), Some(sequence), Some(counter)) =
            (fuel.gmac, intent.sequence, fuel.lock.counter.next())
        else {
            return Ok(());
        };
        let Lock { terminal, when, .. } = fuel.lock;
        let command = DebitForUnlock {
            amount: transaction.amount,
            counter,
            terminal,
            sequence,
            when,
            gmac,
        };
        // Only a card that has not left since its lock has shown that it holds its keys.
        let is_proved = transaction.in_flight && transaction.kind == Kind::Fuel;

        let journalled = self.journal_intent(transaction, "the GMAC is on disk")?;
        match journalled.send(&mut self.lane.card, card::DEBIT_FOR_UNLOCK, &command) {
            Sent::Done(reply) if !is_proved && self.is_false_tac(transaction, reply.tac)? => {
                transaction.hold(Reason::CardMacWrong.into())
            }
            Sent::Done(reply) => transaction.unlocked(Some(reply.tac), Rule::WholeReply),
            Sent::Refused(error) => {
                // Three wrong GMACs would block the card, so this one is not offered again.
                if let (Some(StatusWord::MAC_INVALID), Some(fuel)) =
                    (error.status(), &mut transaction.fuel)
                {
                    fuel.gmac = None;
                }
                transaction.hold(error.into());
            }
            Sent::Torn(error) => transaction.hold(tear(error)),
        }
        self.save(transaction, "the result of the unlock is on disk")?;
        if transaction.status.is_settled() {
            self.clear_tac_unread();
        }
        Ok(())
    }

    /// Examines a fuel sale of this journal, and unlocks its card if that is still locked.
    pub(crate) fn examine_lock(
        &mut self,
        application: &Application,
        transaction: &mut Transaction,
    ) -> Result<(), Stop> {
        let Some(lock) = transaction.fuel.as_ref().map(|fuel| fuel.lock) else {
            return Ok(());
        };
        if transaction.stage == Stage::Dispensing {
            return Ok(());
        }
        if !self.try_pin(application)? {
            transaction.hold(self.pin_refusal().unwrap_or(Reason::PinRequired.into()));
            return Ok(self.save_as(
                transaction,
                "the card's PIN could not be verified",
                News::Local,
            )?);
        }
        let proof = self.lock_proof()?;
        transaction.evidence.lock = Some(Box::new(proof.clone()));
        if !lock.holds(&proof) {
            let debited = lock.was_debited(transaction.amount, &proof);
            if !debited && transaction.amount > Amount::ZERO {
                // It was unlocked elsewhere, and the card has moved on. Only the issuer can tell.
                transaction.hold(Reason::NoEvidence.into());
                return self.refer_to_issuer(transaction);
            }
            if debited && self.is_false_tac(transaction, proof.proof)? {
                transaction.hold(Reason::CardMacWrong.into());
                return Ok(self.save_as(
                    transaction,
                    "the lock proof's TAC is wrong",
                    News::Local,
                )?);
            }
            transaction.unlocked(debited.then_some(proof.proof), Rule::Unlocked);
            self.save(transaction, "the lock proof is on disk")?;
            if debited && proof.state == LockProof::TAC_UNREAD {
                self.clear_tac_unread();
            }
            return Ok(());
        }
        if let (Stage::Sent, Some(fuel)) = (transaction.stage, &mut transaction.fuel) {
            (fuel.mac2, fuel.gtac) = (Some(proof.mac2()), Some(proof.proof));
            transaction.stop_dispensing(Amount::ZERO);
            self.save(transaction, "the lock is ours, and no fuel was given")?;
        }
        self.obtain_gmac(transaction)?;
        if transaction.status.is_settled() {
            return Ok(());
        }
        if transaction
            .fuel
            .as_ref()
            .is_some_and(|fuel| fuel.gmac.is_some())
        {
            self.debit_for_unlock(transaction)?;
            return self.stop_if_torn(transaction);
        }
        self.refer_to_issuer(transaction)?;
        let mut unlock = self.draft(
            Kind::OnlineUnlock,
            Account::Fuel,
            Amount::ZERO,
            transaction.card,
        );
        match self.complete_lock(application, &mut unlock, &proof, true) {
            Err(Stop::Refused(refusal)) if unlock.revision > 0 => {
                self.decline(&mut unlock, refusal)?
            }
            Err(Stop::Refused(refusal)) if !refusal.reason.is_transient() => {
                transaction.hold(refusal);
                return Ok(self.save_as(
                    transaction,
                    "the card cannot be unlocked online",
                    News::Local,
                )?);
            }
            other => other?,
        }
        let lane = &self.lane;
        deliver(
            (&*lane.journal, &*lane.clock),
            &*lane.issuer,
            &[&unlock, transaction],
        )?;
        *transaction = self.reload(transaction.id)?;
        self.touch(&unlock);
        self.stop_if_torn(&unlock)
    }

    fn stop_if_torn(&self, transaction: &Transaction) -> Result<(), Stop> {
        match &transaction.refusal {
            Some(refusal) if !transaction.status.is_settled() && refusal.reason.is_transient() => {
                Err(refusal.clone().into())
            }
            _ => Ok(()),
        }
    }

    fn refer_to_issuer(&mut self, transaction: &mut Transaction) -> Result<(), Stop> {
        transaction.in_flight = false;
        self.save(transaction, "the issuer is asked about the lock")?;
        let lane = &self.lane;
        deliver(
            (&*lane.journal, &*lane.clock),
            &*lane.issuer,
            &[transaction],
        )?;
        *transaction = self.reload(transaction.id)?;
        Ok(())
    }

    /// Makes the card ready for a new lock, by completing another terminal's if it has one.
    pub(crate) fn clear_lock(&mut self, application: &Application) -> Result<(), Stop> {
        self.verify_pin(application)?;
        let proof = self.lock_proof()?;
        if proof.state == LockProof::TAC_UNREAD {
            self.clear_tac_unread();
        }
        if !proof.is_locked() {
            return Ok(());
        }
        let mut unlock = self.draft(
            Kind::Unlock,
            Account::Fuel,
            Amount::ZERO,
            Some(application.identity.serial),
        );
        match self.complete_foreign_lock(application, &mut unlock, &proof, false) {
            Err(Stop::Refused(refusal)) if unlock.revision > 0 => {
                self.decline(&mut unlock, refusal)?
            }
            other => other?,
        }
        self.touch(&unlock);
        self.stop_if_torn(&unlock)?;
        if matches!(unlock.status, Status::Approved | Status::Voided) {
            Ok(())
        } else {
            Err(locked_by(&proof).into())
        }
    }

    pub(crate) fn unlock_on_request(
        &mut self,
        application: &Application,
        transaction: &mut Transaction,
        online: bool,
    ) -> Result<(), Stop> {
        let serial = Some(application.identity.serial);
        let freed = |earlier: &&Transaction| {
            earlier.card == serial && earlier.fuel.is_some() && earlier.status.is_settled()
        };
        self.verify_pin(application)?;
        match (
            self.lock_proof()?,
            self.touched.iter().rfind(freed).cloned(),
        ) {
            (proof, _) if proof.is_locked() => {
                self.complete_foreign_lock(application, transaction, &proof, online)
            }
            // The lock was this journal's own, and examining the card has just ended it.
            (_, Some(own)) => {
                *transaction = own;
                Ok(())
            }
            (_, None) => Err(Reason::NotLocked.into()),
        }
    }

    /// A lock of this journal is left to its own transaction: its pump may still be running.
    fn complete_foreign_lock(
        &mut self,
        application: &Application,
        unlock: &mut Transaction,
        proof: &LockProof,
        online: bool,
    ) -> Result<(), Stop> {
        let watched = self.lane.journal.watched(application.identity.serial)?;
        let own = |earlier: &Transaction| {
            !earlier.status.is_settled()
                && earlier
                    .fuel
                    .as_ref()
                    .is_some_and(|fuel| fuel.lock.holds(proof))
        };
        if watched.iter().any(own) {
            return Err(locked_by(proof).into());
        }
        self.complete_lock(application, unlock, proof, online)
    }

    fn unsent_decisions(&self, lock: Lock) -> Result<Vec<Record>, Stop> {
        const PAGE: usize = 500;
        let mut decided = Vec::new();
        // From the newest back, so that an upload which shortens the outbox meanwhile hides none.
        for page in (0..=self.lane.journal.backlog(u64::MAX)? as usize / PAGE).rev() {
            let unsent = self.lane.journal.outbox(page * PAGE, PAGE)?;
            let records = unsent
                .iter()
                .filter(|unsent| unsent.decision.is_some())
                .filter_map(Record::of);
            decided.extend(records.filter(|record| record.lock == Some(lock)));
        }
        Ok(decided)
    }

    /// Completes a lock from the issuer's record of it: with the GMAC, or else online.
    fn complete_lock(
        &mut self,
        application: &Application,
        unlock: &mut Transaction,
        proof: &LockProof,
        online: bool,
    ) -> Result<(), Stop> {
        let lock = Lock {
            counter: Counter(proof.counter.0.saturating_sub(1)),
            terminal: proof.terminal,
            when: proof.when,
        };
        // The issuer's amount would be out of date if an operator has decided the sale here since.
        let decided = self.unsent_decisions(lock)?;
        let told = if decided.is_empty() {
            Ok(())
        } else {
            self.lane.issuer.upload(&decided, false).map(drop)
        };
        let record = match told.and_then(|()| {
            self.lane
                .issuer
                .grey_record(application.identity.serial, lock)
        }) {
            Ok(record) => record
                .filter(|record| record.lock == lock)
                .ok_or_else(|| locked_by(proof))?,
            Err(error) => {
                let Refusal { reason, detail, .. } = locked_by(proof);
                return Err(reason
                    .because(format_args!("{}; {error}", detail.unwrap_or_default()))
                    .into());
            }
        };
        let GreyRecord {
            id,
            amount,
            sequence,
            key_version,
            algorithm,
            gmac,
            ..
        } = record;
        (unlock.amount, unlock.settles, unlock.fuel) = (amount, Some(id), Some(Fuel::new(lock)));
        let (Some(fuel), Some(gmac), false) = (&mut unlock.fuel, gmac, online) else {
            unlock.kind = Kind::OnlineUnlock;
            return self.transfer(application, unlock);
        };
        fuel.gmac = Some(gmac);
        unlock.terminal = Some(self.lane.psam.open()?);
        let (overdraft, random) = (Limit::default(), Random::default());
        let quote = Quoted {
            balance: proof.balance,
            counter: lock.counter,
            overdraft,
            key_version,
            algorithm,
            random,
        };
        let intent = application.intent(unlock, TransactionType::DEBIT_FOR_UNLOCK, 0, quote)?;
        self.take_off(unlock)?;
        unlock.intent = Some(crate::Intent {
            sequence,
            when: lock.when,
            ..intent
        });
        unlock.stop_dispensing(amount);
        self.debit_for_unlock(unlock)
    }
}
