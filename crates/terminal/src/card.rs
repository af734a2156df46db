//! The user card outside its money commands: waiting for it, finding its application, its PIN.

use crate::{
    Intent, Prompt, Reason, Refusal, Transaction,
    job::{Job, Stop},
};
use fenpos_iso7816::{Status, tlv};
use fenpos_pboc::{
    Account, Algorithm, Amount, Bytes, Counter, Limit, Pin, Random, Serial, TransactionType, card,
    files,
    scheme::{Identity, Scheme},
};
use fenpos_reader::{CardError, Leave, LinkError};
use std::{sync::Arc, time::Duration};
use zeroize::Zeroize;

const POLL: Duration = Duration::from_millis(50);

/// The application that is selected on the card in hand.
#[derive(Clone)]
pub(crate) struct Application {
    pub(crate) scheme: Arc<Scheme>,
    pub(crate) name: Bytes,
    pub(crate) identity: Identity,
}

#[derive(Default)]
pub(crate) struct PinState {
    entered: Option<Pin>,
    verified: bool,
    /// A wrong PIN is never tried a second time.
    refused: Option<Refusal>,
    /// It is for another application than the sale's, so nobody is asked for it.
    pub(crate) is_aside: bool,
}

impl PinState {
    /// Each application has its own PIN, so one's refusal says nothing of another's.
    pub(crate) fn forget_refusal(&mut self) {
        (self.refused, self.is_aside) = (None, false);
    }
}

/// Which of a card's applications to look for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    For(Account),
    Any,
}

/// What every INITIALIZE answers.
pub(crate) struct Quoted {
    pub(crate) balance: Amount,
    pub(crate) counter: Counter,
    pub(crate) overdraft: Limit,
    pub(crate) key_version: u8,
    pub(crate) algorithm: u8,
    pub(crate) random: Random,
}

impl From<&card::OfflineQuote> for Quoted {
    fn from(
        &card::OfflineQuote {
            balance,
            counter,
            overdraft,
            key_version,
            algorithm,
            random,
        }: &card::OfflineQuote,
    ) -> Self {
        Self {
            balance,
            counter,
            overdraft,
            key_version,
            algorithm,
            random,
        }
    }
}

impl Application {
    /// The intent that a quote leads to, unless its algorithm is one that the scheme does not know.
    pub(crate) fn intent(
        &self,
        transaction: &mut Transaction,
        kind: TransactionType,
        key_index: u8,
        quote: Quoted,
    ) -> Result<Intent, Refusal> {
        let Quoted {
            balance,
            counter,
            overdraft,
            key_version,
            algorithm,
            random,
        } = quote;
        transaction.opening_balance = Some(self.scheme.balance.spendable(balance));
        if !Algorithm::from_id(algorithm)
            .is_some_and(|known| self.scheme.algorithms.contains(&known))
        {
            return Err(
                Reason::UnknownAlgorithm.because(format_args!("algorithm id {algorithm:02X}"))
            );
        }
        counter.next().ok_or(Reason::CounterExhausted)?;
        let (scheme, application, issuer) = (
            self.scheme.name.clone(),
            self.name.clone(),
            self.identity.issuer,
        );
        let when = transaction.time.naive_local().into();
        Ok(Intent {
            scheme,
            application,
            issuer,
            kind,
            counter,
            balance,
            random,
            key_index,
            key_version,
            algorithm,
            sequence: None,
            when,
            overdraft,
        })
    }
}

impl Job<'_> {
    pub(crate) fn deadline(&self) -> Duration {
        self.lane
            .clock
            .elapsed()
            .saturating_add(self.lane.policy.wait)
    }

    /// Waits a moment, with no reader held. `false` if the time is up or the wait was cancelled.
    pub(crate) fn linger(&mut self, deadline: Duration) -> bool {
        self.release(Leave::Reset);
        let goes_on = self.lane.clock.elapsed() < deadline && !self.attendant.is_cancelled();
        if goes_on {
            self.lane.clock.pause(POLL);
        }
        goes_on
    }

    /// Waits for any card, or for one in particular while others are left alone.
    pub(crate) fn await_card(
        &mut self,
        wanted: Wanted,
        same: Option<Serial>,
        deadline: Duration,
    ) -> Result<Application, Refusal> {
        let mut prompted = false;
        loop {
            let absent = match (self.take_card(wanted, same.is_none()), same) {
                (Ok(found), None) => break Ok(found),
                (Ok(found), Some(serial)) if found.identity.serial == serial => break Ok(found),
                (Err(refusal), None) if refusal.reason != Reason::NoCard => return Err(refusal),
                (Err(refusal), _) => refusal,
                (Ok(_), Some(_)) => Reason::NoCard.because("another card was presented"),
            };
            self.take_exchanges();
            if !std::mem::replace(&mut prompted, true) && self.lane.clock.elapsed() < deadline {
                let wants_same = same.is_some() || self.continues_torn_sale;
                self.attendant.prompt(if wants_same {
                    Prompt::PresentSameCard
                } else {
                    Prompt::PresentCard
                });
            }
            if !self.linger(deadline) {
                return Err(if self.attendant.is_cancelled() {
                    Reason::Cancelled.into()
                } else {
                    absent
                });
            }
        }
        .inspect(|_| self.attendant.prompt(Prompt::Working))
    }

    fn take_card(&mut self, wanted: Wanted, for_new_sale: bool) -> Result<Application, Refusal> {
        let presentation = self.lane.card.begin()?.presentation;
        if for_new_sale
            && wanted != Wanted::Any
            && self.lane.spent_presentation == Some(presentation)
        {
            return Err(Reason::NoCard
                .because("the one on the reader has paid already, and must be lifted first"));
        }
        self.presentation = presentation;
        self.find_application(wanted)
    }

    /// Follows the configured order of schemes, and of applications within each.
    fn find_application(&mut self, wanted: Wanted) -> Result<Application, Refusal> {
        let mut refusal = Refusal::from(Reason::ForeignCard);
        for index in 0..self.lane.policy.schemes.len() {
            let suits = |scheme: &&Arc<Scheme>| !matches!(wanted, Wanted::For(account) if scheme.fuel != (account == Account::Fuel));
            let Some(scheme) = self.lane.policy.schemes.get(index).filter(suits).cloned() else {
                continue;
            };
            for name in &scheme.applications {
                match self.enter(&scheme, name) {
                    Ok(found) if scheme.accepts(&found.identity) => return Ok(found),
                    Ok(found) => {
                        refusal = Reason::ForeignCard
                            .because(format_args!("issuer {}", found.identity.issuer))
                    }
                    Err(blocked) if blocked.reason == Reason::CardBlocked => refusal = blocked,
                    Err(absent) if absent.reason == Reason::CardRefused => {}
                    Err(other) => return Err(other),
                }
            }
        }
        Err(refusal)
    }

    pub(crate) fn select(&mut self, name: &Bytes) -> Result<Bytes, CardError> {
        self.pin.verified = false;
        self.lane.card.send(card::select(&name.0), name)
    }

    fn enter(&mut self, scheme: &Arc<Scheme>, name: &Bytes) -> Result<Application, Refusal> {
        let fci = self.select(name)?;
        let layout = &scheme.identity;
        let in_fci = tlv::find(&fci.0, files::tag::ISSUER_DATA)
            .filter(|_| layout.in_fci)
            .and_then(|data| layout.read(data));
        let identity = match in_fci.filter(|identity| identity.serial != Serial::default()) {
            Some(identity) => identity,
            None => self.read_identity(scheme, name)?,
        };
        Ok(Application {
            scheme: Arc::clone(scheme),
            name: name.clone(),
            identity,
        })
    }

    fn read_identity(&mut self, scheme: &Scheme, name: &Bytes) -> Result<Identity, Refusal> {
        let layout = &scheme.identity;
        if layout.in_master_file {
            self.select(&files::MASTER_FILE[..].into())?;
        }
        let (identity, left) = match self.lane.card.send(
            card::read_binary(layout.file, layout.length),
            &Bytes::default(),
        ) {
            Ok(data) => (layout.read(&data.0), layout.in_master_file),
            // A fuel application may leave it to the purse to say whose card this is.
            Err(error) if scheme.fuel && error.status() == Some(Status::FILE_NOT_FOUND) => (
                Some(self.find_application(Wanted::For(Account::Purse))?.identity),
                true,
            ),
            Err(error) => return Err(error.into()),
        };
        if left {
            self.select(name)?;
        }
        identity
            .ok_or_else(|| Reason::MalformedReply.because("the card's identity file is too short"))
    }

    fn entered_pin(&mut self, application: &Application) -> Result<Pin, Refusal> {
        if self.pin.entered.is_none() {
            self.pin.entered = self.attendant.pin();
        }
        if self.pin.entered.is_none() && !self.pin.is_aside && self.attendant.can_ask_pin() {
            self.release(Leave::Powered);
            self.pin.entered = self.attendant.ask_pin();
            self.attendant.prompt(Prompt::Working);
            // Anything may have happened to the card while we waited.
            self.lane.card.begin().map_err(|error| {
                if error == LinkError::NoCard {
                    LinkError::Removed
                } else {
                    error
                }
            })?;
            if self.enter(&application.scheme, &application.name)?.identity != application.identity
            {
                self.pin.entered = None;
                return Err(
                    Reason::CardRemoved.because("the card was changed while its PIN was entered")
                );
            }
        }
        let missing = if self.attendant.is_cancelled() {
            Reason::Cancelled
        } else {
            Reason::PinRequired
        };
        self.pin
            .entered
            .clone()
            .ok_or_else(|| self.pin.refused.insert(missing.into()).clone())
    }

    fn send_pin(
        &mut self,
        command: fenpos_pboc::Command<Bytes, ()>,
        mut data: Bytes,
    ) -> Result<(), Refusal> {
        let sent = self.lane.card.send(command, &data);
        data.0.zeroize();
        let Err(error) = sent else { return Ok(()) };
        let refusal = match (error.status(), error.status().and_then(Status::tries_left)) {
            (Some(Status::KEY_BLOCKED), _) => Refusal {
                tries_left: Some(0),
                ..Reason::PinBlocked.into()
            },
            (_, Some(0)) => Refusal {
                tries_left: Some(0),
                ..Reason::WrongPin.because("0 tries left, so it is now blocked")
            },
            (_, Some(1)) => Refusal {
                tries_left: Some(1),
                ..Reason::WrongPin.because("1 try left")
            },
            (_, Some(left)) => Refusal {
                tries_left: Some(left),
                ..Reason::WrongPin.because(format_args!("{left} tries left"))
            },
            (Some(_), None) => Reason::CardRefused.because(error),
            (None, _) => return Err(error.into()),
        };
        Err(self.pin.refused.insert(refusal).clone())
    }

    pub(crate) fn verify_pin(&mut self, application: &Application) -> Result<(), Refusal> {
        if let Some(refusal) = &self.pin.refused {
            return Err(refusal.clone());
        }
        if !self.pin.verified {
            let pin = self.entered_pin(application)?;
            self.send_pin(card::VERIFY, pin.expose().into())?;
            self.pin.verified = true;
        }
        Ok(())
    }

    /// For evidence, which is gathered as far as it can be. `false` if there is no right PIN.
    pub(crate) fn try_pin(&mut self, application: &Application) -> Result<bool, Refusal> {
        match self.verify_pin(application) {
            Err(lost) if self.pin.refused.is_none() => Err(lost),
            verified => Ok(verified.is_ok()),
        }
    }

    /// Why the PIN could not be verified, if it could not.
    pub(crate) fn pin_refusal(&self) -> Option<Refusal> {
        self.pin.refused.clone()
    }

    pub(crate) fn check_card(
        &self,
        application: &Application,
        transaction: &Transaction,
    ) -> Result<(), Stop> {
        let (identity, today) = (&application.identity, transaction.time.date_naive());
        match (identity.start, identity.expiry) {
            _ if self.lane.journal.is_denied(identity.serial)? => Err(Reason::CardDenied.into()),
            _ if !application.scheme.identity.check_dates => Ok(()),
            (_, Some(expiry)) if expiry < today => Err(Reason::CardExpired
                .because(format_args!("on {expiry}"))
                .into()),
            (Some(start), _) if today < start => Err(Reason::CardNotYetValid
                .because(format_args!("from {start}"))
                .into()),
            (Some(_), Some(_)) => Ok(()),
            _ => Err(Reason::CardDatesInvalid.into()),
        }
    }

    pub(crate) fn balance(&mut self, account: Account) -> Result<(Serial, i64), Stop> {
        let application = self.await_card(Wanted::For(account), None, self.deadline())?;
        if account != Account::Purse {
            self.verify_pin(&application)?;
        }
        let rule = &application.scheme.balance;
        let mut read = |p1: u8| {
            self.lane
                .card
                .send(card::GET_BALANCE.p1(p1).p2(account.p2()), &())
                .map(|reply| reply.balance)
        };
        let (balance, overdraft) = (read(0)?, rule.overdraft_p1.map(read).transpose()?);
        Ok((
            application.identity.serial,
            rule.owned(balance, overdraft.unwrap_or_default()),
        ))
    }

    pub(crate) fn read_record(&mut self, sfi: u8, id: u8) -> Result<(Serial, Bytes), Stop> {
        let application = self.await_card(Wanted::For(Account::Purse), None, self.deadline())?;
        Ok((
            application.identity.serial,
            self.lane
                .card
                .send(card::READ_RECORD.p1(id).p2(sfi << 3), &())?,
        ))
    }

    pub(crate) fn change_pin(&mut self, account: Account, new: &Pin) -> Result<Serial, Stop> {
        let application = self.await_card(Wanted::For(account), None, self.deadline())?;
        let old = self.entered_pin(&application)?;
        self.send_pin(
            card::CHANGE_PIN,
            Bytes([old.expose(), &[0xFF], new.expose()].concat()),
        )?;
        Ok(application.identity.serial)
    }
}
