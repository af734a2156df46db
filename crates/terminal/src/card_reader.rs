//! The card reader: waiting for a card, and knowing one that has been left lying on it.

use crate::{
    attendant::{Attendant, Prompt},
    card::{Application, Card, find_application},
    journal::ReaderUse,
    pin::PinEntry,
    policy::Policy,
    refusal::Refusal,
};
use fenpos_messages::{Clock, Reason, TransactionId};
use fenpos_pboc::{Account, Serial};
use fenpos_reader::{Leave, LinkError, Port};
use std::time::Duration;

const POLL: Duration = Duration::from_millis(50);

pub(crate) struct CardReader {
    pub(crate) port: Port,
    pin: PinEntry,
    /// The reader's count of presentations at the last contact.
    presentation: Option<u64>,
    /// The same, when `has_new_card` was last asked.
    noticed: Option<u64>,
    /// Until it is known to have been lifted.
    pub(crate) lying: Option<Lying>,
}

/// What may have been left on the reader.
#[derive(Clone, Copy)]
pub(crate) enum Lying {
    Card(ReaderUse),
    /// The journal has lost its record of the last card.
    AnyCard,
}

/// Which card to wait for.
pub(crate) struct Awaited<'a> {
    /// `None` takes the card's first application of any kind.
    account: Option<Account>,
    /// Other cards are left alone.
    only: Option<Serial>,
    pub(crate) prompt: Prompt,
    /// On the clock's `elapsed`.
    deadline: Duration,
    /// Whether a card that has not left the reader since its transaction, if that is known, must be lifted first.
    pub(crate) must_be_lifted: &'a dyn Fn(Serial, Option<TransactionId>) -> bool,
}

impl Awaited<'_> {
    pub(crate) fn any(account: Option<Account>, deadline: Duration) -> Self {
        Self {
            account,
            only: None,
            prompt: Prompt::PresentCard,
            deadline,
            must_be_lifted: &|_, _| false,
        }
    }

    /// With a card, waits for that one alone.
    pub(crate) fn only(self, card: Option<Serial>) -> Self {
        match card {
            Some(_) => Self {
                only: card,
                prompt: Prompt::PresentSameCard,
                ..self
            },
            None => self,
        }
    }
}

impl CardReader {
    pub(crate) fn new(port: Port) -> Self {
        Self {
            port,
            pin: PinEntry::default(),
            presentation: None,
            noticed: None,
            lying: None,
        }
    }

    /// Looks whether the last card has been lifted.
    pub(crate) fn look(&mut self) {
        if self.lying.is_some() {
            self.presentation_now();
        }
    }

    pub(crate) fn presentation_now(&mut self) -> Option<u64> {
        self.make_contact().ok()?;
        self.port.end(Leave::Powered);
        self.presentation
    }

    /// `true` once for each card that is laid on the reader, unless it has been served since.
    pub(crate) fn has_new_card(&mut self) -> bool {
        let is_there = self.presentation_now().is_some();
        let noticed_before = std::mem::replace(&mut self.noticed, self.presentation);
        is_there && self.lying.is_none() && noticed_before != self.presentation
    }

    /// Whether the last look failed to show either that card or an empty reader.
    pub(crate) fn is_unsure(&self) -> bool {
        self.lying.is_some() && self.presentation.is_none()
    }

    /// A reader that has been out of reach may count afresh, as it does after a restart. Then
    /// whatever is found on it may have lain there all along.
    fn make_contact(&mut self) -> Result<(), LinkError> {
        let contact = self.port.begin();
        let presentation = contact.as_ref().ok().map(|contact| contact.presentation);
        let was_lifted = match (self.presentation, presentation) {
            (Some(before), Some(now)) => before != now,
            _ => contact == Err(LinkError::NoCard),
        };
        if was_lifted {
            self.lying = None;
        }
        self.presentation = presentation;
        contact.map(drop)
    }

    pub(crate) fn await_card<'a>(
        &'a mut self,
        awaited: &Awaited<'_>,
        policy: &'a Policy,
        clock: &dyn Clock,
        attendant: &'a mut dyn Attendant,
    ) -> Result<Card<'a>, Refusal> {
        let mut has_prompted = false;
        let application = loop {
            let absence = match self.find_card(awaited, policy) {
                Ok(application) => break application,
                Err(refusal) if refusal.reason != Reason::NoCard && awaited.only.is_none() => {
                    return Err(refusal);
                }
                Err(absence) => absence,
            };
            self.port.forget_trail();
            if !has_prompted && clock.elapsed() < awaited.deadline {
                attendant.prompt(awaited.prompt);
                has_prompted = true;
            }
            if !self.pause_before_polling(awaited.deadline, clock, attendant) {
                return Err(if attendant.is_cancelled() {
                    Reason::Cancelled.into()
                } else {
                    absence
                });
            }
        };
        attendant.prompt(Prompt::Working);
        let has_lain_there = match self.lying {
            Some(Lying::Card(last)) => last.card == application.identity.serial,
            lying => lying.is_some(),
        };
        let mut card = Card::new(
            &mut self.port,
            &mut self.pin,
            &policy.schemes,
            attendant,
            application,
        );
        card.has_lain_there = has_lain_there;
        Ok(card)
    }

    fn find_card(
        &mut self,
        awaited: &Awaited<'_>,
        policy: &Policy,
    ) -> Result<Application, Refusal> {
        self.make_contact()?;
        let application = find_application(&mut self.port, &policy.schemes, awaited.account)?;
        let serial = application.identity.serial;
        let absent = |detail: &str| Err(Refusal::because(Reason::NoCard, detail));
        if awaited.only.is_some_and(|only| only != serial) {
            return absent("another card was presented");
        }
        let must_be_lifted = match self.lying {
            Some(Lying::Card(last)) => {
                last.card == serial && (awaited.must_be_lifted)(serial, Some(last.transaction))
            }
            Some(Lying::AnyCard) => (awaited.must_be_lifted)(serial, None),
            None => false,
        };
        if must_be_lifted {
            return absent("the one on the reader may have paid already, and must be lifted first");
        }
        Ok(application)
    }

    /// Lets go of the card for a moment. `false` if the time is up or the wait was cancelled.
    pub(crate) fn pause_before_polling(
        &mut self,
        deadline: Duration,
        clock: &dyn Clock,
        attendant: &dyn Attendant,
    ) -> bool {
        self.port.end(Leave::Reset);
        let goes_on = clock.elapsed() < deadline && !attendant.is_cancelled();
        if goes_on {
            attendant.while_waiting();
            clock.pause(POLL);
        }
        goes_on
    }

    /// Ends a request. Neither the PIN nor its verification outlasts it.
    pub(crate) fn release(&mut self) {
        self.port.end(Leave::Reset);
        self.port.forget_trail();
        self.pin = PinEntry::default();
    }
}
