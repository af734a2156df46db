//! The PIN that was given for one request. A PIN that a card has refused is never sent again.

use crate::refusal::Refusal;
use fenpos_iso7816::Status;
use fenpos_messages::Reason;
use fenpos_pboc::{Bytes, Command, Pin, card};
use fenpos_reader::Port;
use zeroize::Zeroize;

#[derive(Default)]
pub(crate) struct PinEntry {
    pin: Option<Pin>,
    refusal: Option<Refusal>,
}

impl PinEntry {
    pub(crate) fn is_entered(&self) -> bool {
        self.pin.is_some()
    }

    pub(crate) fn enter(&mut self, pin: Option<Pin>) {
        self.pin = pin;
    }

    /// Why the PIN could not be verified, if it could not.
    pub(crate) fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_ref()
    }

    /// Each application has its own PIN, so one's refusal says nothing of another's.
    pub(crate) fn forget_refusal(&mut self) {
        self.refusal = None;
    }

    /// Notes that nobody gave a PIN, so that nobody is asked again.
    pub(crate) fn give_up(&mut self, reason: Reason) -> Refusal {
        self.refusal.insert(reason.into()).clone()
    }

    pub(crate) fn verify(&mut self, port: &mut Port) -> Result<(), Refusal> {
        self.send(port, card::VERIFY, &[])
    }

    pub(crate) fn change_to(&mut self, port: &mut Port, new: &Pin) -> Result<(), Refusal> {
        self.send(port, card::CHANGE_PIN, &[&[0xFF], new.expose()])
    }

    fn send(
        &mut self,
        port: &mut Port,
        command: Command<Bytes, ()>,
        rest: &[&[u8]],
    ) -> Result<(), Refusal> {
        if let Some(refusal) = &self.refusal {
            return Err(refusal.clone());
        }
        let pin = self.pin.as_ref().ok_or(Reason::PinRequired)?;
        let mut data = Bytes([&[pin.expose()], rest].concat().concat());
        let sent = port.send(command, &data);
        data.0.zeroize();

        let Err(error) = sent else { return Ok(()) };
        let Some(status) = error.status() else {
            return Err(error.into());
        };
        let refusal = match (status, status.tries_left()) {
            (Status::KEY_BLOCKED, _) => Refusal {
                tries_left: Some(0),
                ..Reason::PinBlocked.into()
            },
            (_, Some(left)) => wrong_pin(left),
            (_, None) => Refusal::because(Reason::CardRefused, error),
        };
        Err(self.refusal.insert(refusal).clone())
    }
}

fn wrong_pin(tries_left: u8) -> Refusal {
    let detail = match tries_left {
        0 => "0 tries left, so it is now blocked".into(),
        1 => "1 try left".into(),
        left => format!("{left} tries left"),
    };
    Refusal {
        reason: Reason::WrongPin,
        detail: Some(detail),
        tries_left: Some(tries_left),
    }
}
