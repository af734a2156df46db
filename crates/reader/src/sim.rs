//! A reader with a simulated chip in it, in this process.

use crate::{Contact, Leave, LinkError, Reader};
use fenpos_iso7816::{Atr, Chip, Protocol};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub struct SimReader<C> {
    chip: C,
    protocol: Option<Protocol>,
}

impl<C: Chip> SimReader<C> {
    pub fn new(chip: C) -> Self {
        Self {
            chip,
            protocol: None,
        }
    }
}

impl<C: Chip> Reader for SimReader<C> {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        if let Some(protocol) = self.protocol {
            return Ok(Contact {
                protocol,
                is_fresh: false,
                presentation: 0,
            });
        }
        self.chip.power_on().map_err(LinkError::Mute)?;
        let protocol = Atr::parse(&self.chip.atr())
            .map_err(|error| LinkError::Mute(error.to_string()))?
            .protocol;
        self.protocol = Some(protocol);
        Ok(Contact {
            protocol,
            is_fresh: true,
            presentation: 0,
        })
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        self.chip.process(command).ok_or(LinkError::Removed)
    }

    fn end(&mut self, leave: Leave) {
        if leave == Leave::Reset {
            self.protocol = None;
            self.chip.power_off();
        }
    }

    fn atr(&self) -> Vec<u8> {
        self.chip.atr()
    }

    fn tear_during_next(&mut self, writes: u32) -> bool {
        self.chip.fail_power_after(writes);
        true
    }
}

/// A chip that its owner can still reach after handing it to a reader.
pub struct Shared<C>(Arc<Mutex<C>>);

impl<C> Shared<C> {
    pub fn new(chip: C) -> Self {
        Self(Arc::new(Mutex::new(chip)))
    }

    pub fn lock(&self) -> MutexGuard<'_, C> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<C> Clone for Shared<C> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<C: Chip> Chip for Shared<C> {
    fn power_on(&mut self) -> Result<(), String> {
        self.lock().power_on()
    }

    fn power_off(&mut self) {
        self.lock().power_off();
    }

    fn atr(&self) -> Vec<u8> {
        self.lock().atr()
    }

    fn process(&mut self, command: &[u8]) -> Option<Vec<u8>> {
        self.lock().process(command)
    }

    fn fail_power_after(&mut self, writes: u32) {
        self.lock().fail_power_after(writes);
    }
}

/// A reader on which its owner lays one card after another. A card that is torn away stays away.
#[derive(Clone, Default)]
pub struct Slot(Arc<Mutex<SlotState>>);

#[derive(Default)]
struct SlotState {
    card: Option<Box<dyn Reader>>,
    presentation: u64,
}

impl Slot {
    fn lock(&self) -> MutexGuard<'_, SlotState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes away the card that is there, and lays down this one, if any.
    pub fn present(&self, card: Option<Box<dyn Reader>>) {
        let mut slot = self.lock();
        slot.presentation += 1;
        if let Some(mut taken) = std::mem::replace(&mut slot.card, card) {
            taken.end(Leave::Reset);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.lock().card.is_none()
    }
}

impl Reader for Slot {
    fn begin(&mut self) -> Result<Contact, LinkError> {
        let SlotState { card, presentation } = &mut *self.lock();
        Ok(Contact {
            presentation: *presentation,
            ..card.as_mut().ok_or(LinkError::NoCard)?.begin()?
        })
    }

    fn transmit(&mut self, command: &[u8]) -> Result<Vec<u8>, LinkError> {
        let card = &mut self.lock().card;
        let reply = card.as_mut().ok_or(LinkError::Removed)?.transmit(command);
        if let Some(mut pulled) = card.take_if(|_| reply == Err(LinkError::Removed)) {
            pulled.end(Leave::Reset);
        }
        reply
    }

    fn end(&mut self, leave: Leave) {
        self.lock().card.iter_mut().for_each(|card| card.end(leave));
    }

    fn atr(&self) -> Vec<u8> {
        self.lock()
            .card
            .as_ref()
            .map(|card| card.atr())
            .unwrap_or_default()
    }

    fn tear_during_next(&mut self, writes: u32) -> bool {
        self.lock()
            .card
            .as_mut()
            .is_some_and(|card| card.tear_during_next(writes))
    }
}
