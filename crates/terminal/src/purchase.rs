//! Purchase, compound purchase and cash withdrawal, and the checking of their proofs.

use crate::{
    CachedRecord, Evidence, Intent, JournalError, Kind, LogFinding, Reason, Record, Refusal, Rule,
    Stage, Status, Transaction, Wear,
    card::Application,
    job::{Job, Sent, Stop, tear},
    psam::Mac2Answer,
    verdict::judge_offline,
};
use fenpos_iso7816::Status as StatusWord;
use fenpos_pboc::{
    Account, Amount, Command, Counter, Mac, Serial, TransactionType,
    card::{self, Debit, Initialize, OfflineQuote},
    psam::{self, SamInit},
    scheme::Scheme,
};
use fenpos_reader::CardError;

pub(crate) fn sam_init(scheme: &Scheme, card: Serial, intent: &Intent, amount: Amount) -> SamInit {
    let Intent {
        random,
        counter,
        kind,
        when,
        key_version,
        algorithm,
        ..
    } = *intent;
    SamInit {
        random,
        counter,
        amount,
        kind,
        when,
        key_version,
        algorithm,
        factor: scheme.factors(intent.issuer, card),
    }
}

fn opening(kind: Kind, account: Account) -> (Command<Initialize, OfflineQuote>, TransactionType) {
    let (command, kind) = match kind {
        Kind::CompoundPurchase => (
            card::INITIALIZE_FOR_COMPOUND,
            TransactionType::COMPOUND_PURCHASE,
        ),
        Kind::CashWithdrawal => (card::INITIALIZE_FOR_CASH, TransactionType::CASH_WITHDRAWAL),
        _ => (
            card::INITIALIZE_FOR_PURCHASE,
            TransactionType::purchase(account.p2()),
        ),
    };
    (command.p2(account.p2()), kind)
}

impl Transaction {
    /// Puts the evidence's verdict into effect, and keeps the proof only if it is this one's.
    pub(crate) fn judge_debit(&mut self) {
        let Some(intent) = &self.intent else { return };
        let rule = judge_offline(intent, &self.evidence);
        if matches!(rule, Rule::PsamAccepts | Rule::IssuerAccepts)
            || self.evidence.owns_proof(intent)
        {
            self.proof = self.evidence.proof;
        }
        self.apply(rule);
    }
}

impl Job<'_> {
    /// An error before the intent is journalled is a refusal. After it there are only outcomes.
    pub(crate) fn debit(
        &mut self,
        application: &Application,
        transaction: &mut Transaction,
        records: &[CachedRecord],
    ) -> Result<(), Stop> {
        let (scheme, amount) = (&application.scheme, transaction.amount);
        let (terminal, key_index) = self.lane.psam.ready(scheme)?;
        transaction.terminal = Some(terminal);
        let wear = self.wear_for(application.identity.serial)?;
        if transaction.account != Account::Purse {
            self.verify_pin(application)?;
        }

        let (initialize, kind) = opening(transaction.kind, transaction.account);
        let quote = self.lane.card.send(
            initialize,
            &Initialize {
                key_index,
                amount,
                terminal,
            },
        );
        let quote =
            quote.inspect_err(|error| self.note_balance(error, application, transaction))?;
        let mut intent = application.intent(transaction, kind, key_index, (&quote).into())?;
        let init = sam_init(scheme, application.identity.serial, &intent, amount);
        let grant = self
            .lane
            .psam
            .initialize(scheme, || psam::INIT_SAM_FOR_PURCHASE, &init)?;
        for CachedRecord { sfi, number, data } in records {
            let (p1, p2) = number
                .map_or((data.first().copied().unwrap_or(0), sfi << 3), |number| {
                    (number, sfi << 3 | 4)
                });
            self.lane
                .card
                .send(card::CACHE_RECORD.p1(p1).p2(p2), &data.as_slice().into())?;
        }
        let debit = Debit {
            sequence: grant.sequence,
            when: intent.when,
            mac1: grant.mac1,
        };
        intent.sequence = Some(grant.sequence);
        transaction.intent = Some(intent);
        self.take_off(transaction)?;

        let journalled = self.journal_intent(transaction, "the intent is on disk")?;
        match journalled.send(&mut self.lane.card, card::DEBIT_FOR_PURCHASE, &debit) {
            Sent::Done(proof) => {
                let evidence = &mut transaction.evidence;
                (evidence.answered, evidence.proof, evidence.mac2) =
                    (true, Some(proof.tac), Some(proof.mac2));
                transaction.stage = Stage::Answered;
                // The PSAM's last try is not spent on a card that the issuer can show to be false.
                if wear.is_on_last_try() {
                    self.ask_issuer(transaction);
                }
                if transaction.evidence.issuer_accepts != Some(false) {
                    let answer = self
                        .lane
                        .psam
                        .check_mac2(psam::CREDIT_SAM_FOR_PURCHASE, proof.mac2);
                    self.set_wear(wear.after(&answer));
                    transaction.note_psam(answer);
                }
                transaction.judge_debit();
            }
            Sent::Refused(error) => self.confirm_refusal(application, transaction, error),
            Sent::Torn(error) => transaction.hold(tear(error)),
        }
        self.land(transaction, "the result is on disk")
    }

    /// The PSAM's wear, if this card may be put to it. One whose last MAC nobody could check may be what
    /// spent the other tries, so it does not get the last.
    pub(crate) fn wear_for(&mut self, card: Serial) -> Result<Wear, Stop> {
        let wear = self.wear()?;
        let is_unchecked = |earlier: &Transaction| {
            let Evidence {
                proof,
                psam_accepts,
                issuer_accepts,
                ..
            } = earlier.evidence;
            !earlier.status.is_settled()
                && !earlier.kind.is_online()
                && proof.is_some()
                && psam_accepts.or(issuer_accepts).is_none()
        };
        if wear.is_on_last_try() && self.lane.journal.watched(card)?.iter().any(is_unchecked) {
            let cause =
                "this card's last MAC is still unchecked, and the PSAM may have only one try left";
            return Err(Reason::IssuerUnreachable.because(cause).into());
        }
        Ok(wear)
    }

    /// A holder who is refused for want of money wants to know how much there is.
    pub(crate) fn note_balance(
        &mut self,
        error: &CardError,
        application: &Application,
        transaction: &mut Transaction,
    ) {
        if error.status() == Some(StatusWord::INSUFFICIENT_FUNDS) {
            let reply = self
                .lane
                .card
                .send(card::GET_BALANCE.p2(transaction.account.p2()), &());
            transaction.opening_balance = reply
                .ok()
                .map(|reply| application.scheme.balance.spendable(reply.balance));
        }
    }

    /// A reply cut to two bytes can look like a refusal, so the card is asked whether it has moved.
    pub(crate) fn confirm_refusal(
        &mut self,
        application: &Application,
        transaction: &mut Transaction,
        error: CardError,
    ) {
        let mut examined = transaction.clone();
        let read = self.read_proof(application, &mut examined).and_then(|_| {
            match examined.kind.is_online() {
                true => Ok(self.attest(application, &mut examined)?),
                false => Ok(self.read_counter(&mut examined)?),
            }
        });
        let counter = examined.intent.as_ref().map(|intent| intent.counter);
        if read.is_ok()
            && examined.evidence.counter.is_some()
            && examined.evidence.counter != counter
        {
            *transaction = examined;
            transaction.hold(tear(error));
        } else {
            transaction.refusal = Some(error.into());
            transaction.close(Status::Declined);
        }
    }

    /// Reads the offline counter and the balance, by an INITIALIZE for nothing.
    pub(crate) fn read_counter(&mut self, transaction: &mut Transaction) -> Result<(), Refusal> {
        let (Some(intent), Some(terminal)) = (&transaction.intent, transaction.terminal) else {
            return Ok(());
        };
        let nothing = Initialize {
            key_index: intent.key_index,
            amount: Amount::ZERO,
            terminal,
        };
        let evidence = &mut transaction.evidence;
        (evidence.counter, evidence.balance) = match self
            .lane
            .card
            .send(opening(transaction.kind, transaction.account).0, &nothing)
        {
            Ok(quote) => (Some(quote.counter), Some(quote.balance)),
            Err(error) if error.status() == Some(StatusWord::COUNTER_EXHAUSTED) => {
                (Some(Counter(u16::MAX)), None)
            }
            Err(CardError::Refused { .. }) => (None, None),
            Err(error) => return Err(error.into()),
        };
        Ok(())
    }

    /// Has the issuer check the proof and any fresh MAC1. An issuer that is away adds nothing.
    pub(crate) fn ask_issuer(&mut self, transaction: &mut Transaction) {
        let evidence = &transaction.evidence;
        let open = (evidence.proof.is_some() && evidence.issuer_accepts.is_none())
            || (evidence.attestation.is_some() && evidence.key_proved.is_none());
        if let Some(Ok(answer)) = Record::of(transaction)
            .filter(|_| open)
            .map(|record| self.lane.issuer.verify(&record))
        {
            transaction.evidence.issuer_accepts = answer.proof;
            transaction.evidence.key_proved = answer.attestation;
        }
    }

    /// Has the issuer or the PSAM check a debit's proof. The issuer goes first: it costs no try.
    pub(crate) fn check_debit(
        &mut self,
        transaction: &mut Transaction,
    ) -> Result<(), JournalError> {
        let Some(intent) = transaction.intent.clone() else {
            return Ok(());
        };
        self.ask_issuer(transaction);
        let (evidence, wear) = (&transaction.evidence, self.wear()?);
        let next = evidence.counter.is_some() && evidence.counter == intent.counter.next();
        let can_match = evidence.owns_proof(&intent);
        let only_psam_can_tell =
            next && evidence.log == Some(LogFinding::Unusable) && evidence.issuer_accepts.is_none();
        let worth_a_try = match evidence.issuer_accepts {
            // The try is safe, raises the sequence number and restores the PSAM's count.
            Some(true) => can_match,
            Some(false) => false,
            None => can_match || (only_psam_can_tell && wear.known == 0),
        };
        if let Some(mac2) = evidence
            .mac2
            .filter(|mac2| worth_a_try && *mac2 != Mac::default())
            && self.reopen_purchase(transaction, &intent)
        {
            self.offer_recovered_mac2(transaction, psam::CREDIT_SAM_FOR_PURCHASE, mac2)?;
        }
        transaction.judge_debit();
        Ok(())
    }

    /// Repeats INIT_SAM_FOR_PURCHASE. The old MAC2 can match only if `t` is still the same.
    fn reopen_purchase(&mut self, transaction: &Transaction, intent: &Intent) -> bool {
        let ours =
            !transaction.evidence.psam_asked && self.lane.psam.open().ok() == transaction.terminal;
        let (Some(scheme), Some(card), true) = (self.scheme(intent), transaction.card, ours) else {
            return false;
        };
        let init = sam_init(&scheme, card, intent, transaction.amount);
        let grant = self
            .lane
            .psam
            .initialize(&scheme, || psam::INIT_SAM_FOR_PURCHASE, &init);
        grant.is_ok_and(|grant| Some(grant.sequence) == intent.sequence)
    }

    /// Gives the PSAM a MAC2 at most once, and never with its last try. The try is journalled as
    /// spent beforehand, so that no run of tears and power cuts can add up to a lock.
    pub(crate) fn offer_recovered_mac2(
        &mut self,
        transaction: &mut Transaction,
        command: Command<psam::Mac2, ()>,
        mac2: Mac,
    ) -> Result<(), JournalError> {
        let wear = self.wear()?;
        if transaction.evidence.psam_asked || wear.is_on_last_try() {
            return Ok(());
        }
        transaction.evidence.psam_asked = true;
        self.set_wear(wear.with_one_more_possible());
        self.save(transaction, "a recovered MAC2 goes to the PSAM")?;
        let answer = self.lane.psam.check_mac2(command, mac2);
        self.set_wear(wear.after(&answer));
        transaction.note_psam(answer);
        Ok(())
    }

    /// Makes the card prove its key by a purchase of 0. `None` if it could not be put to the test.
    pub(crate) fn prove_key(
        &mut self,
        application: &Application,
        doubt: &Transaction,
    ) -> Result<Option<bool>, Stop> {
        if self.lane.psam.open().is_err() || self.wear()?.is_on_last_try() {
            return Ok(None);
        }
        let mut check = Transaction {
            settles: Some(doubt.id),
            ..self.draft(Kind::Purchase, doubt.account, Amount::ZERO, doubt.card)
        };
        match self.debit(application, &mut check, &[]) {
            Ok(()) => self.touch(&check),
            Err(Stop::Refused(refusal)) if !refusal.reason.is_transient() => return Ok(None),
            Err(stop) => return Err(stop),
        }
        match (check.status, check.refusal) {
            (Status::Approved, _) => Ok(Some(true)),
            (Status::Suspect, _) => Ok(Some(false)),
            (Status::Declined, Some(refusal)) if refusal.reason == Reason::KeyMismatch => {
                Ok(Some(false))
            }
            (_, Some(refusal)) if refusal.reason.is_transient() => Err(refusal.into()),
            _ => Ok(None),
        }
    }
}

impl Transaction {
    pub(crate) fn note_psam(&mut self, answer: Mac2Answer) {
        match answer {
            Mac2Answer::Right => self.evidence.psam_accepts = Some(true),
            Mac2Answer::Wrong { .. } => self.evidence.psam_accepts = Some(false),
            Mac2Answer::NotChecked(refusal) | Mac2Answer::Lost(refusal) => {
                self.refusal = Some(Refusal {
                    reason: Reason::PsamFailed,
                    ..refusal
                });
            }
        }
    }
}
