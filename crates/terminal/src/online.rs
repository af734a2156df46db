//! Load, unload, overdraft update and online unlock: the transactions whose MAC2 the issuer makes.

use crate::{
    Attestation, Backing, Kind, Reason, Record, Refusal, Rule, Stage, Transaction,
    card::{Application, Quoted},
    job::{Job, Journalled, Sent, Stop, tear},
    verdict::judge_online,
};
use fenpos_iso7816::Status as StatusWord;
use fenpos_pboc::{
    Account, Amount, Limit, Mac, TerminalId, TransactionType, When,
    card::{
        self, GreyUnlock, HostApproval, Initialize, InitializeWithoutAmount, NewLimit, OnlineQuote,
        UnlockQuote, UpdateQuote,
    },
};
use fenpos_reader::{CardError, Port};

impl<Reply> Sent<Reply> {
    fn map<T>(self, change: impl FnOnce(Reply) -> T) -> Sent<T> {
        match self {
            Self::Done(reply) => Sent::Done(change(reply)),
            Self::Refused(error) => Sent::Refused(error),
            Self::Torn(error) => Sent::Torn(error),
        }
    }
}

/// The second command of each kind. Its reply is a TAC or MAC3.
fn complete(
    journalled: Journalled,
    port: &mut Port,
    kind: Kind,
    amount: Amount,
    when: When,
    mac2: Mac,
) -> Sent<Mac> {
    match (kind, Limit::new(amount)) {
        (Kind::Load, _) => journalled
            .send(port, card::CREDIT_FOR_LOAD, &HostApproval { when, mac2 })
            .map(|reply| reply.tac),
        (Kind::Unload, _) => journalled
            .send(port, card::DEBIT_FOR_UNLOAD, &HostApproval { when, mac2 })
            .map(|reply| reply.mac3),
        (Kind::OverdraftUpdate, Some(limit)) => journalled
            .send(
                port,
                card::UPDATE_OVERDRAW_LIMIT,
                &NewLimit { limit, when, mac2 },
            )
            .map(|reply| reply.tac),
        _ => journalled
            .send(port, card::GREY_UNLOCK, &GreyUnlock { amount, when, mac2 })
            .map(|reply| reply.mac3),
    }
}

impl Transaction {
    pub(crate) fn judge_transfer(&mut self) {
        let Some(intent) = &self.intent else { return };
        let rule = judge_online(self.kind, intent, &self.evidence);
        if self.evidence.answered || matches!(rule, Rule::IssuerAccepts | Rule::Mac3Accepted) {
            self.proof = self.evidence.proof;
        }
        self.apply(rule);
        if (rule, self.kind) == (Rule::WholeReply, Kind::OnlineUnlock) {
            self.backing = Some(Backing::Mac3);
        }
    }
}

impl Job<'_> {
    pub(crate) fn transfer(
        &mut self,
        application: &Application,
        transaction: &mut Transaction,
    ) -> Result<(), Stop> {
        let terminal = self.lane.psam.open()?;
        transaction.terminal = Some(terminal);
        self.verify_pin(application)?;
        if transaction.kind == Kind::Load {
            self.authenticate_for_load(application)?;
        }
        let opened = self.open_transfer(application, transaction, terminal);
        let (kind, key_index, quote, mac1) =
            opened.inspect_err(|error| self.note_balance(error, application, transaction))?;
        let intent = application.intent(transaction, kind, key_index, quote)?;
        let when = intent.when;
        transaction.intent = Some(intent);

        // On disk before the issuer hears of it, so that no authorisation is left unanswered.
        self.take_off(transaction)?;
        transaction.stage = Stage::Authorising;
        self.save(transaction, "the issuer is asked")?;
        let mac2 = self
            .lane
            .issuer
            .authorise(&Record::of(transaction).ok_or(Reason::IssuerRefused)?, mac1)?;
        transaction.stage = Stage::Sent;
        let journalled = self.journal_intent(
            transaction,
            "the issuer has authorised it, and the intent is on disk",
        )?;

        match complete(
            journalled,
            &mut self.lane.card,
            transaction.kind,
            transaction.amount,
            when,
            mac2,
        ) {
            Sent::Done(proof) => {
                (transaction.evidence.answered, transaction.evidence.proof) = (true, Some(proof));
                transaction.stage = Stage::Answered;
                if transaction.kind == Kind::Unload {
                    transaction.refusal = Some(
                        Reason::IssuerUnreachable
                            .because("an unload is paid out only against MAC3"),
                    );
                }
                self.ask_issuer(transaction);
                transaction.judge_transfer();
            }
            Sent::Refused(error) => self.confirm_refusal(application, transaction, error),
            Sent::Torn(error) => transaction.hold(tear(error)),
        }
        self.land(transaction, "the result is on disk")
    }

    /// The first command of each kind: the transaction's type, the key index, the quote and MAC1.
    fn open_transfer(
        &mut self,
        application: &Application,
        transaction: &Transaction,
        terminal: TerminalId,
    ) -> Result<(TransactionType, u8, Quoted, Mac), CardError> {
        let (port, keys, p2) = (
            &mut self.lane.card,
            &application.scheme.keys,
            transaction.account.p2(),
        );
        let (amount, overdraft) = (transaction.amount, Limit::default());
        let (command, kind, key_index) = match transaction.kind {
            Kind::Load => (
                card::INITIALIZE_FOR_LOAD.p2(p2),
                TransactionType::load(p2),
                keys.load,
            ),
            Kind::Unload => (
                card::INITIALIZE_FOR_UNLOAD,
                TransactionType::UNLOAD,
                keys.unload,
            ),
            Kind::OverdraftUpdate => {
                let UpdateQuote {
                    balance,
                    counter,
                    overdraft,
                    key_version,
                    algorithm,
                    random,
                    mac1,
                } = port.send(
                    card::INITIALIZE_FOR_UPDATE,
                    &InitializeWithoutAmount {
                        key_index: keys.update,
                        terminal,
                    },
                )?;
                let quote = Quoted {
                    balance,
                    counter,
                    overdraft,
                    key_version,
                    algorithm,
                    random,
                };
                return Ok((TransactionType::OVERDRAFT_UPDATE, keys.update, quote, mac1));
            }
            _ => {
                let UnlockQuote {
                    balance,
                    counter,
                    key_version,
                    algorithm,
                    random,
                    mac1,
                    ..
                } = port.send(
                    card::INITIALIZE_FOR_GREY_UNLOCK,
                    &InitializeWithoutAmount {
                        key_index: keys.grey_unlock,
                        terminal,
                    },
                )?;
                let quote = Quoted {
                    balance,
                    counter,
                    overdraft,
                    key_version,
                    algorithm,
                    random,
                };
                return Ok((
                    TransactionType::ONLINE_UNLOCK,
                    keys.grey_unlock,
                    quote,
                    mac1,
                ));
            }
        };
        let OnlineQuote {
            balance,
            counter,
            key_version,
            algorithm,
            random,
            mac1,
        } = port.send(
            command,
            &Initialize {
                key_index,
                amount,
                terminal,
            },
        )?;
        Ok((
            kind,
            key_index,
            Quoted {
                balance,
                counter,
                overdraft,
                key_version,
                algorithm,
                random,
            },
            mac1,
        ))
    }

    fn authenticate_for_load(&mut self, application: &Application) -> Result<(), Refusal> {
        let Some(key_index) = application.scheme.keys.load_authentication else {
            return Ok(());
        };
        let challenge = self
            .lane
            .card
            .send(card::GET_CHALLENGE, &())?
            .followed_by([0; 4]);
        let cryptogram = self
            .lane
            .issuer
            .authenticate(application.identity.serial, challenge)?;
        Ok(self
            .lane
            .card
            .send(card::EXTERNAL_AUTHENTICATE.p2(key_index), &cryptogram)?)
    }

    /// Has the card sign its online counter, by an INITIALIZE for nothing. A locked card takes only
    /// that of an online unlock.
    pub(crate) fn attest(
        &mut self,
        application: &Application,
        transaction: &mut Transaction,
    ) -> Result<(), Refusal> {
        let [_, _, nonce @ ..] = self.lane.clock.nonce().to_be_bytes();
        let (keys, nonce) = (&application.scheme.keys, TerminalId(nonce));
        let load = |job: &mut Self| {
            let nothing = Initialize {
                key_index: keys.load,
                amount: Amount::ZERO,
                terminal: nonce,
            };
            job.lane
                .card
                .send(
                    card::INITIALIZE_FOR_LOAD.p2(transaction.account.p2()),
                    &nothing,
                )
                .map(|quote| {
                    let OnlineQuote {
                        balance,
                        counter,
                        key_version,
                        algorithm,
                        random,
                        mac1,
                    } = quote;
                    Attestation {
                        nonce,
                        balance,
                        counter,
                        offline_counter: None,
                        key_version,
                        algorithm,
                        random,
                        mac1,
                    }
                })
        };
        let mut attestation = load(self);
        match attestation.as_ref().err().and_then(CardError::status) {
            Some(StatusWord::SECURITY_NOT_SATISFIED)
                if self.authenticate_for_load(application).is_ok() =>
            {
                attestation = load(self)
            }
            Some(_) if transaction.account == Account::Fuel => {
                let opening = InitializeWithoutAmount {
                    key_index: keys.grey_unlock,
                    terminal: nonce,
                };
                attestation = self
                    .lane
                    .card
                    .send(card::INITIALIZE_FOR_GREY_UNLOCK, &opening)
                    .map(|quote| {
                        let UnlockQuote {
                            balance,
                            offline_counter,
                            counter,
                            key_version,
                            algorithm,
                            random,
                            mac1,
                        } = quote;
                        Attestation {
                            nonce,
                            balance,
                            counter,
                            offline_counter: Some(offline_counter),
                            key_version,
                            algorithm,
                            random,
                            mac1,
                        }
                    });
            }
            _ => {}
        }
        match attestation {
            Ok(attestation) => {
                let evidence = &mut transaction.evidence;
                (evidence.counter, evidence.balance) =
                    (Some(attestation.counter), Some(attestation.balance));
                (evidence.attestation, evidence.key_proved, evidence.log) =
                    (Some(Box::new(attestation)), None, None);
                Ok(())
            }
            Err(CardError::Refused { .. }) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
