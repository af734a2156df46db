//! The card in hand: its application, who it is, and its PIN.

use crate::{
    attendant::{Attendant, Prompt},
    intent::Intent,
    pin::PinEntry,
    refusal::Refusal,
};
use chrono::{DateTime, FixedOffset, NaiveDate};
use fenpos_iso7816::{Status, tlv};
use fenpos_messages::Reason;
use fenpos_pboc::{
    Account, Algorithm, Amount, Bytes, Command, Counter, Limit, Pin, Random, Serial, TerminalId,
    TransactionType, Wire, card, files,
    scheme::{Identity, Scheme},
};
use fenpos_reader::{CardError, Leave, LinkError, Port};
use std::sync::Arc;

/// One application of a card, and whose card it is.
#[derive(Clone)]
pub(crate) struct Application {
    pub(crate) scheme: Arc<Scheme>,
    pub(crate) name: Bytes,
    pub(crate) identity: Identity,
}

pub(crate) struct Card<'a> {
    pub(crate) port: &'a mut Port,
    /// The one that is selected.
    pub(crate) application: Application,
    pub(crate) pin: &'a mut PinEntry,
    /// Whether a person may be asked for the PIN. A sale does not wait for another application's.
    pub(crate) may_ask_for_pin: bool,
    /// What the card was last seen to be able to spend, for a sale that is then refused.
    pub(crate) spendable: Option<Amount>,
    /// It has not left the reader since an earlier request.
    pub(crate) has_lain_there: bool,
    schemes: &'a [Arc<Scheme>],
    attendant: &'a mut dyn Attendant,
    is_pin_verified: bool,
}

/// What every INITIALIZE answers.
pub(crate) struct Quote {
    pub(crate) balance: Amount,
    pub(crate) counter: Counter,
    pub(crate) overdraft: Limit,
    pub(crate) key_version: u8,
    pub(crate) algorithm: u8,
    pub(crate) random: Random,
}

/// The `Quote` in any of the replies that have its fields.
macro_rules! quote {
    ($reply:expr, $overdraft:expr) => {
        $crate::card::Quote {
            balance: $reply.balance,
            counter: $reply.counter,
            overdraft: $overdraft,
            key_version: $reply.key_version,
            algorithm: $reply.algorithm,
            random: $reply.random,
        }
    };
}
pub(crate) use quote;

fn select(port: &mut Port, name: &[u8]) -> Result<Bytes, CardError> {
    port.send(card::select(name), &name.into())
}

/// Selects the first application that holds the account, or the first of any kind. It follows the
/// configured order of schemes, and of applications within each.
pub(crate) fn find_application(
    port: &mut Port,
    schemes: &[Arc<Scheme>],
    account: Option<Account>,
) -> Result<Application, Refusal> {
    let holds_account = |scheme: &&Arc<Scheme>| {
        account.is_none_or(|account| scheme.fuel == (account == Account::Fuel))
    };
    let mut refusal = Refusal::from(Reason::ForeignCard);
    for scheme in schemes.iter().filter(holds_account) {
        for name in &scheme.applications {
            match enter(port, schemes, scheme, name) {
                Ok(identity) if scheme.accepts(&identity) => {
                    let (scheme, name) = (Arc::clone(scheme), name.clone());
                    return Ok(Application {
                        scheme,
                        name,
                        identity,
                    });
                }
                Ok(Identity { issuer, .. }) => {
                    refusal =
                        Refusal::because(Reason::ForeignCard, format_args!("issuer {issuer}"));
                }
                Err(blocked) if blocked.reason == Reason::CardBlocked => refusal = blocked,
                Err(absent) if absent.reason == Reason::CardRefused => {}
                Err(other) => return Err(other),
            }
        }
    }
    Err(refusal)
}

/// Selects an application, and learns whose card it is.
fn enter(
    port: &mut Port,
    schemes: &[Arc<Scheme>],
    scheme: &Scheme,
    name: &Bytes,
) -> Result<Identity, Refusal> {
    let (fci, layout) = (select(port, &name.0)?, &scheme.identity);
    let in_fci = tlv::find(&fci.0, files::tag::ISSUER_DATA)
        .filter(|_| layout.in_fci)
        .and_then(|data| layout.read(data))
        .filter(|identity| identity.serial != Serial::default());
    if let Some(identity) = in_fci {
        return Ok(identity);
    }

    if layout.in_master_file {
        select(port, &files::MASTER_FILE)?;
    }
    let read = port.send(
        card::read_binary(layout.file, layout.length),
        &Bytes::default(),
    );
    let (identity, has_left) = match read {
        Ok(data) => (layout.read(&data.0), layout.in_master_file),
        // A fuel application may leave it to the purse to say whose card this is.
        Err(error) if scheme.fuel && error.status() == Some(Status::FILE_NOT_FOUND) => {
            let purse = find_application(port, schemes, Some(Account::Purse))?;
            (Some(purse.identity), true)
        }
        Err(error) => return Err(error.into()),
    };
    if has_left {
        select(port, &name.0)?;
    }
    identity.ok_or_else(|| {
        Refusal::because(
            Reason::MalformedReply,
            "the card's identity file is too short",
        )
    })
}

impl<'a> Card<'a> {
    pub(crate) fn new(
        port: &'a mut Port,
        pin: &'a mut PinEntry,
        schemes: &'a [Arc<Scheme>],
        attendant: &'a mut dyn Attendant,
        application: Application,
    ) -> Self {
        Self {
            port,
            application,
            pin,
            may_ask_for_pin: true,
            spendable: None,
            has_lain_there: false,
            schemes,
            attendant,
            is_pin_verified: false,
        }
    }

    pub(crate) fn serial(&self) -> Serial {
        self.application.identity.serial
    }

    pub(crate) fn scheme(&self) -> Arc<Scheme> {
        Arc::clone(&self.application.scheme)
    }

    /// Goes to another of the card's applications, unless it is there already.
    pub(crate) fn switch_to(&mut self, scheme: Arc<Scheme>, name: &Bytes) -> Result<(), CardError> {
        self.application.scheme = scheme;
        if self.application.name != *name {
            // Even a SELECT that is refused may have left the old application.
            self.application.name = name.clone();
            self.is_pin_verified = false;
            select(self.port, &name.0)?;
        }
        Ok(())
    }

    pub(crate) fn check_dates(&self, today: NaiveDate) -> Result<(), Refusal> {
        let Application {
            scheme, identity, ..
        } = &self.application;
        match (identity.start, identity.expiry) {
            _ if !scheme.identity.check_dates => Ok(()),
            (_, Some(expiry)) if expiry < today => Err(Refusal::because(
                Reason::CardExpired,
                format_args!("on {expiry}"),
            )),
            (Some(start), _) if today < start => Err(Refusal::because(
                Reason::CardNotYetValid,
                format_args!("from {start}"),
            )),
            (Some(_), Some(_)) => Ok(()),
            _ => Err(Reason::CardDatesInvalid.into()),
        }
    }

    /// The intent that a quote leads to, unless its algorithm is one that the scheme does not know.
    pub(crate) fn intent(
        &mut self,
        kind: TransactionType,
        terminal: TerminalId,
        key_index: u8,
        quote: Quote,
        time: DateTime<FixedOffset>,
    ) -> Result<Intent, Refusal> {
        let Application {
            scheme,
            name,
            identity,
        } = &self.application;
        let spendable = *self
            .spendable
            .insert(scheme.balance.spendable(quote.balance));
        if !Algorithm::from_id(quote.algorithm)
            .is_some_and(|known| scheme.algorithms.contains(&known))
        {
            let detail = format_args!("algorithm id {:02X}", quote.algorithm);
            return Err(Refusal::because(Reason::UnknownAlgorithm, detail));
        }
        quote.counter.next().ok_or(Reason::CounterExhausted)?;
        Ok(Intent {
            card: identity.serial,
            terminal,
            scheme: scheme.name.clone(),
            application: name.clone(),
            issuer: identity.issuer,
            kind,
            counter: quote.counter,
            balance: quote.balance,
            spendable,
            overdraft: quote.overdraft,
            random: quote.random,
            key_index,
            key_version: quote.key_version,
            algorithm: quote.algorithm,
            sequence: None,
            when: time.naive_local().into(),
        })
    }

    /// Sends an INITIALIZE. An FMCOS card forgets its PIN with each transaction that it finishes, and
    /// then answers 6985 until it is given the PIN again.
    pub(crate) fn initialize<Data: Wire, Reply: Wire>(
        &mut self,
        command: Command<Data, Reply>,
        data: &Data,
    ) -> Result<Reply, CardError> {
        match self.port.send(command, data) {
            Err(error)
                if self.is_pin_verified
                    && error.status() == Some(Status::CONDITIONS_NOT_SATISFIED) =>
            {
                self.is_pin_verified = self.pin.verify(self.port).is_ok();
                self.port.send(command, data)
            }
            answer => answer,
        }
    }

    /// For an INITIALIZE that failed. A holder who has too little wants to know how much there is.
    pub(crate) fn refusal_with_balance(&mut self, error: CardError, account: Account) -> Refusal {
        if error.status() == Some(Status::INSUFFICIENT_FUNDS) {
            let balance = self.reported_balance(account, 0).ok();
            self.spendable =
                balance.map(|balance| self.application.scheme.balance.spendable(balance));
        }
        error.into()
    }

    pub(crate) fn reported_balance(
        &mut self,
        account: Account,
        p1: u8,
    ) -> Result<Amount, CardError> {
        Ok(self
            .port
            .send(card::GET_BALANCE.p1(p1).p2(account.p2()), &())?
            .balance)
    }

    /// What the account's holder owns, in fen: negative inside an overdraft.
    pub(crate) fn owned_balance(&mut self, account: Account) -> Result<i64, Refusal> {
        if account != Account::Purse {
            self.verify_pin()?;
        }
        let rule = &self.scheme().balance;
        let balance = self.reported_balance(account, 0)?;
        let overdraft = match rule.overdraft_p1 {
            Some(p1) => self.reported_balance(account, p1)?,
            None => Amount::ZERO,
        };
        Ok(rule.owned(balance, overdraft))
    }

    /// The last moment to cancel, just before an intent is journalled.
    pub(crate) fn confirm_not_cancelled(&mut self) -> Result<(), Refusal> {
        if self.attendant.proceed() {
            Ok(())
        } else {
            Err(Reason::Cancelled.into())
        }
    }

    pub(crate) fn verify_pin(&mut self) -> Result<(), Refusal> {
        if let Some(refusal) = self.pin.refusal() {
            return Err(refusal.clone());
        }
        if !self.is_pin_verified {
            self.obtain_pin()?;
            self.pin.verify(self.port)?;
            self.is_pin_verified = true;
        }
        Ok(())
    }

    /// For evidence, which is gathered as far as it can be. `false` if there is no right PIN.
    pub(crate) fn try_pin(&mut self) -> Result<bool, Refusal> {
        match self.verify_pin() {
            Err(card_lost) if self.pin.refusal().is_none() => Err(card_lost),
            verified => Ok(verified.is_ok()),
        }
    }

    /// Uses this PIN, if no other is at hand.
    pub(crate) fn default_to_pin(&mut self, pin: Option<Pin>) {
        if !self.pin.is_entered() {
            self.pin.enter(self.attendant.pin().or(pin));
        }
    }

    pub(crate) fn change_pin(&mut self, new: &Pin) -> Result<(), Refusal> {
        self.obtain_pin()?;
        self.pin.change_to(self.port, new)
    }

    fn obtain_pin(&mut self) -> Result<(), Refusal> {
        if !self.pin.is_entered() {
            self.pin.enter(self.attendant.pin());
        }
        if !self.pin.is_entered() && self.may_ask_for_pin && self.attendant.can_ask_pin() {
            self.port.end(Leave::Powered);
            let pin = self.attendant.ask_pin();
            self.attendant.prompt(Prompt::Working);
            self.pin.enter(pin);
            self.confirm_same_card()?;
        }
        match self.pin.is_entered() {
            true => Ok(()),
            false if self.attendant.is_cancelled() => Err(self.pin.give_up(Reason::Cancelled)),
            false => Err(self.pin.give_up(Reason::PinRequired)),
        }
    }

    /// Anything may have happened to the card while a person was typing.
    fn confirm_same_card(&mut self) -> Result<(), Refusal> {
        self.port.begin().map_err(|error| match error {
            LinkError::NoCard => LinkError::Removed,
            other => other,
        })?;
        let Application {
            scheme,
            name,
            identity,
        } = &self.application;
        if enter(self.port, self.schemes, scheme, name)? == *identity {
            return Ok(());
        }
        self.pin.enter(None);
        Err(Refusal::because(
            Reason::CardRemoved,
            "the card was changed while its PIN was entered",
        ))
    }
}
