//! A fuel sale from its lock to its GMAC. `unlock` takes it from there.

use crate::{
    Delivery, Error, Fuel, JournalError, Kind, Lock, Reason, Refusal, Rule, Stage, Status,
    Transaction, TransactionId,
    card::Application,
    job::{Job, News, Sent, Stop, tear},
    psam::{self as sam, Mac2Answer},
    purchase::sam_init,
};
use fenpos_pboc::{
    Algorithm, Amount, TransactionType,
    card::{self, GreyLock, InitializeWithoutAmount},
    psam::{self, Gmac, GreyCredit},
};
use fenpos_reader::CardError;

impl Transaction {
    /// The most fuel that an open sale may give.
    pub fn most_fuel(&self) -> Option<Amount> {
        let most = self.fuel.as_ref()?.most;
        most.filter(|_| self.status == Status::Open)
    }

    /// Makes the amount final. From here on there is only one debit that can unlock the card.
    pub(crate) fn stop_dispensing(&mut self, total: Amount) {
        (self.stage, self.amount) = (Stage::Unlocking, total);
        self.status = if total == Amount::ZERO {
            Status::InDoubt
        } else {
            Status::Owed
        };
    }

    fn change_fuel(&mut self, change: impl FnOnce(&mut Fuel)) {
        if let Some(fuel) = &mut self.fuel {
            change(fuel);
        }
    }

    pub(crate) fn holds_session(&self) -> bool {
        self.fuel.as_ref().is_some_and(|fuel| fuel.holds_session)
    }
}

impl Job<'_> {
    /// Locks the card. With an amount it goes on to charge it; with none the sale stays open.
    pub(crate) fn fuel(
        &mut self,
        application: &Application,
        transaction: &mut Transaction,
        preset: Option<Amount>,
    ) -> Result<(), Stop> {
        let scheme = &application.scheme;
        let (terminal, key_index) = self.lane.psam.ready(scheme)?;
        transaction.terminal = Some(terminal);
        self.free_session()?;
        let wear = self.wear_for(application.identity.serial)?;
        // The PSAM's last try is not spent on a card that the issuer can show to be false.
        let mut trial = wear.is_on_last_try().then(|| transaction.clone());
        if let Some(trial) = &mut trial {
            self.attest(application, trial)?;
        }
        let quote = self.lane.card.send(
            card::INITIALIZE_FOR_GREY_LOCK,
            &InitializeWithoutAmount {
                key_index,
                terminal,
            },
        )?;
        let mut intent = application.intent(
            transaction,
            TransactionType::GREY_LOCK,
            key_index,
            (&quote).into(),
        )?;
        if Algorithm::from_id(intent.algorithm) != Some(Algorithm::Des) {
            return Err(Reason::UnknownAlgorithm
                .because("a grey lock is defined for 3DES only")
                .into());
        }
        if let Some(mut trial) = trial {
            trial.intent = Some(intent.clone());
            self.ask_issuer(&mut trial);
            if trial.evidence.key_proved == Some(false) {
                return Err(Reason::CardMacWrong.into());
            }
        }
        let balance = scheme.balance.spendable(quote.balance);
        if preset.unwrap_or(Amount::from_fen(1)) > balance {
            return Err(Reason::InsufficientFunds.into());
        }
        let most = self.offline_cap()?.map_or(balance, |cap| cap.min(balance));
        let init = sam_init(scheme, application.identity.serial, &intent, quote.balance);
        let grant = self
            .lane
            .psam
            .initialize(scheme, || psam::INIT_SAM_GREY_LOCK, &init)?;
        let command = GreyLock {
            sequence: grant.sequence,
            terminal_random: grant.terminal_random,
            when: intent.when,
            mac1: grant.mac1,
        };
        intent.sequence = Some(grant.sequence);
        self.take_off(transaction)?;
        transaction.fuel = Some(Fuel::new(Lock {
            counter: intent.counter,
            terminal,
            when: intent.when,
        }));
        transaction.change_fuel(|fuel| {
            (fuel.preset, fuel.most, fuel.holds_session) = (preset, Some(most), true)
        });
        (transaction.intent, transaction.amount) = (Some(intent), Amount::ZERO);
        transaction.untold &= preset.is_some();

        let journalled = self.journal_intent(transaction, "the intent to lock is on disk")?;
        match journalled.send(&mut self.lane.card, card::GREY_LOCK, &command) {
            Sent::Done(proof) => {
                transaction.change_fuel(|fuel| {
                    (fuel.mac2, fuel.gtac) = (Some(proof.mac2), Some(proof.gtac))
                });
                let answer = self
                    .lane
                    .psam
                    .check_mac2(psam::CERTIFICATE_SAM_GREY_LOCK, proof.mac2);
                self.set_wear(wear.after(&answer));
                transaction.note_psam(answer);
            }
            // A reply cut to two bytes can look like a refusal, and the card would stay locked.
            Sent::Refused(error) if !self.lock_proof().is_ok_and(|proof| proof.is_locked()) => {
                return Err(error.into());
            }
            Sent::Refused(error) | Sent::Torn(error) => transaction.hold(tear(error)),
        }
        match (transaction.evidence.psam_accepts, preset) {
            (Some(true), Some(total)) => return self.charge(transaction, total),
            (Some(true), None) => {
                (transaction.status, transaction.stage) = (Status::Open, Stage::Dispensing)
            }
            (Some(false), _) => transaction.apply(Rule::WrongMac),
            (None, _)
                if transaction
                    .fuel
                    .as_ref()
                    .is_some_and(|fuel| fuel.mac2.is_some()) =>
            {
                transaction.stop_dispensing(Amount::ZERO)
            }
            (None, _) => {}
        }
        self.land(transaction, "the result of the lock is on disk")
    }

    /// The rest of a sale whose amount came with its request, on the card still in hand.
    fn charge(&mut self, transaction: &mut Transaction, total: Amount) -> Result<(), Stop> {
        transaction.stop_dispensing(total);
        self.save(
            transaction,
            "the card is locked, and the amount of fuel is on disk",
        )?;
        let credited = self.credit_lock(transaction);
        match self.keep_gmac(transaction, credited) {
            Ok(()) => self.debit_for_unlock(transaction),
            Err(refusal) => {
                transaction.hold(refusal);
                self.land(transaction, "the PSAM gave no GMAC")
            }
        }
    }

    /// A PSAM holds one lock, and the next replaces it. Every earlier one must have its GMAC first,
    /// or be known to have lost its session.
    fn free_session(&mut self) -> Result<(), Stop> {
        for mut earlier in self.lane.journal.resumable()? {
            if earlier.holds_session() && earlier.terminal == self.lane.psam.terminal() {
                if earlier.amount > Amount::ZERO || earlier.stage == Stage::Dispensing {
                    return Err(Reason::PsamFailed
                        .because("it has not given the GMAC of the last fuel sale")
                        .into());
                }
                earlier.change_fuel(|fuel| fuel.holds_session = false);
                self.save_as(
                    &mut earlier,
                    "the PSAM's session goes to another lock",
                    News::Local,
                )?;
            }
        }
        Ok(())
    }

    fn credit_lock(&mut self, transaction: &Transaction) -> Result<Gmac, CardError> {
        let counter = transaction
            .fuel
            .as_ref()
            .and_then(|fuel| fuel.lock.counter.next())
            .unwrap_or_default();
        let card = transaction.card.unwrap_or_default().factor();
        let credit = GreyCredit {
            kind: TransactionType::DEBIT_FOR_UNLOCK,
            card,
            counter,
            amount: transaction.amount,
        };
        self.lane.psam.send(psam::CREDIT_SAM_GREY_LOCK, &credit)
    }

    fn keep_gmac(
        &mut self,
        transaction: &mut Transaction,
        given: Result<Gmac, CardError>,
    ) -> Result<(), Refusal> {
        let Gmac { gmac, sam_tac } = given.map_err(|error| Refusal {
            reason: Reason::PsamFailed,
            ..sam::refusal(error)
        })?;
        transaction.change_fuel(|fuel| {
            (fuel.gmac, fuel.sam_tac, fuel.holds_session) = (Some(gmac), Some(sam_tac), false)
        });
        Ok(())
    }

    /// Takes the PSAM's session up again, wherever it stopped, and journals the GMAC.
    pub(crate) fn obtain_gmac(
        &mut self,
        transaction: &mut Transaction,
    ) -> Result<(), JournalError> {
        let (Some(intent), Some(fuel)) = (transaction.intent.clone(), &transaction.fuel) else {
            return Ok(());
        };
        let (Some(mac2), Some(scheme), true) =
            (fuel.mac2, self.scheme(&intent), fuel.holds_session)
        else {
            return Ok(());
        };
        if self
            .lane
            .psam
            .ready(&scheme)
            .map(|(terminal, _)| terminal)
            .ok()
            != transaction.terminal
        {
            return Ok(());
        }
        let session_is_open = if transaction.evidence.psam_accepts == Some(true) {
            // A MAC2 that was right once costs no try.
            match self
                .lane
                .psam
                .check_mac2(psam::CERTIFICATE_SAM_GREY_LOCK, mac2)
            {
                Mac2Answer::Lost(_) => return Ok(()),
                answer => matches!(answer, Mac2Answer::Right),
            }
        } else {
            self.offer_recovered_mac2(transaction, psam::CERTIFICATE_SAM_GREY_LOCK, mac2)?;
            match transaction.evidence.psam_accepts {
                Some(true) => true,
                Some(false) => {
                    transaction.apply(Rule::WrongMac);
                    return self.save(transaction, "the PSAM refused the lock's MAC2");
                }
                None => {
                    transaction.change_fuel(|fuel| fuel.holds_session = false);
                    return self.save(
                        transaction,
                        "the lock's MAC2 cannot be checked, so only an online unlock is left",
                    );
                }
            }
        };
        let issued_under = intent
            .sequence
            .and_then(|sequence| sequence.next())
            .unwrap_or_default();
        let given = if session_is_open {
            self.credit_lock(transaction)
        } else {
            self.lane.psam.send(psam::GET_GMAC, &issued_under)
        };
        match given {
            Err(error)
                if !session_is_open
                    && error.status().is_some()
                    && sam::refusal(error.clone()).reason != Reason::PsamLocked =>
            {
                transaction.change_fuel(|fuel| fuel.holds_session = false);
                self.save(
                    transaction,
                    "the PSAM has lost the session, so only an online unlock is left",
                )
            }
            given => match self.keep_gmac(transaction, given) {
                Ok(()) => self.save(transaction, "the GMAC is on disk"),
                Err(_) => self.save_as(transaction, "the PSAM gave no GMAC", News::Local),
            },
        }
    }

    fn open_sale(&self, id: TransactionId, total: Amount) -> Result<Transaction, Error> {
        let found = self
            .lane
            .journal
            .get(id)?
            .filter(|found| found.kind == Kind::Fuel && found.fuel.is_some());
        let transaction =
            found.ok_or_else(|| Error::NotFound(format!("{id} that locked a fuel card")))?;
        match transaction.most_fuel() {
            Some(most) if total > most => Err(Error::Invalid(format!(
                "{total} is more than the {most} that was authorised"
            ))),
            None if total != transaction.amount => Err(Error::OrderConflict(format!(
                "that fuel sale has already ended, at {}",
                transaction.amount
            ))),
            _ => Ok(transaction),
        }
    }

    pub(crate) fn report_fuel(
        &mut self,
        id: TransactionId,
        total: Amount,
    ) -> Result<Transaction, Error> {
        let mut transaction = self.open_sale(id, total)?;
        // Totals only rise, so a lower one is a message that came late.
        if transaction.status == Status::Open && total > transaction.amount {
            transaction.amount = total;
            self.save(&mut transaction, "a running total from the pump")?;
        }
        Ok(transaction)
    }

    pub(crate) fn finish_fuel(
        &mut self,
        id: TransactionId,
        total: Amount,
        delivery: Delivery,
    ) -> Result<Transaction, Error> {
        let mut transaction = self.open_sale(id, total)?;
        if transaction.status == Status::Open {
            if total < transaction.amount {
                return Err(Error::Invalid(format!(
                    "{total} is less than the {} that the pump has reported",
                    transaction.amount
                )));
            }
            transaction.stop_dispensing(total);
            transaction.change_fuel(|fuel| fuel.delivery = delivery);
            self.save(&mut transaction, "the pump's final total is on disk")?;
        }
        if transaction.status.is_settled() {
            return Ok(transaction);
        }
        self.obtain_gmac(&mut transaction)?;
        self.conclude(transaction)
    }
}
