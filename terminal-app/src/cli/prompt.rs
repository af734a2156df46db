//! Asking the person at the keyboard: for a PIN, a key or a confirmation.

use super::output::tell;
use fenpos_input::InputError;
use fenpos_pboc::Pin;
use fenpos_station::{
    failure::{Failure, Result},
    home::Home,
    staff::SignedIn,
};
use fenpos_terminal::{Attendant, Prompt, Staff};
use std::{io::IsTerminal, str::FromStr};
use zeroize::Zeroizing;

const PIN_VARIABLE: &str = "FENPOS_PIN";

fn is_attended() -> bool {
    std::io::stdin().is_terminal()
}

fn from_environment<T: FromStr<Err = InputError>>(variable: &str) -> Result<Option<T>> {
    let text = std::env::var(variable)
        .ok()
        .filter(|text| !text.is_empty())
        .map(Zeroizing::new);
    text.map(|text| {
        text.parse()
            .map_err(|error: InputError| Failure::usage(error.at(variable)))
    })
    .transpose()
}

fn typed(question: &str) -> Result<Zeroizing<String>> {
    Ok(Zeroizing::new(rpassword::prompt_password(format!(
        "{question}: "
    ))?))
}

/// A secret is never an argument, where other users and the shell's history would see it.
pub(super) fn secret<T: FromStr<Err = InputError>>(variable: &str, question: &str) -> Result<T> {
    match from_environment(variable)? {
        Some(secret) => Ok(secret),
        None if is_attended() => Ok(typed(question)?.parse()?),
        None => Err(Failure::usage(format_args!(
            "set {variable}, or run this on a terminal to be asked for it"
        ))),
    }
}

pub(super) fn pin() -> Result<Pin> {
    secret(PIN_VARIABLE, "PIN")
}

/// The PIN, if the environment has one. Nobody is asked.
pub(super) fn pin_at_hand() -> Result<Option<Pin>> {
    from_environment(PIN_VARIABLE)
}

pub(super) fn new_pin() -> Result<Pin> {
    let pin: Pin = secret("FENPOS_NEW_PIN", "New PIN")?;
    let again: Pin = secret("FENPOS_NEW_PIN", "New PIN again")?;
    if pin == again {
        Ok(pin)
    } else {
        Err(Failure::usage("the two new PINs differ"))
    }
}

/// For what cannot be undone.
pub(super) fn confirm(consequence: &str, already_confirmed: bool) -> Result<()> {
    let mut answer = String::new();
    if !already_confirmed && is_attended() {
        tell(&format!("{consequence} Type yes to go on:"));
        std::io::stdin().read_line(&mut answer)?;
    }
    if already_confirmed || answer.trim().eq_ignore_ascii_case("yes") {
        return Ok(());
    }
    Err(Failure::new(
        "not_confirmed",
        format_args!("{consequence} Nothing was done; confirm it with --yes"),
    ))
}

/// With no token, whoever can open the home may do anything.
pub(super) fn signed_in(home: &Home) -> Result<SignedIn> {
    let token = std::env::var("FENPOS_STAFF_TOKEN").ok().map(Zeroizing::new);
    Ok(token
        .map(|token| home.sign_in(&token))
        .transpose()?
        .unwrap_or_default())
}

pub(super) struct Keyboard {
    pin: Option<Pin>,
    /// For a sale at a pump, whose unlock needs the PIN again.
    pub(super) keeps_pin: bool,
    pub(super) staff: Staff,
}

impl Keyboard {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            pin: from_environment(PIN_VARIABLE)?,
            keeps_pin: false,
            staff: Staff::default(),
        })
    }
}

impl Attendant for Keyboard {
    fn pin(&mut self) -> Option<Pin> {
        self.pin.clone()
    }

    fn staff(&self) -> Staff {
        self.staff.clone()
    }

    /// What cannot be a PIN is asked for again, and costs the card no try.
    fn ask_pin(&mut self) -> Option<Pin> {
        loop {
            match typed("PIN").ok().filter(|text| !text.is_empty())?.parse() {
                Ok(pin) if self.keeps_pin => return Some(self.pin.insert(pin).clone()),
                Ok(pin) => return Some(pin),
                Err(error) => tell(&format!("{error}; press Enter alone to give up")),
            }
        }
    }

    fn can_ask_pin(&self) -> bool {
        is_attended()
    }

    fn prompt(&mut self, prompt: Prompt) {
        match prompt {
            Prompt::PresentCard => tell("Present a card."),
            Prompt::PresentSameCard => tell("Present the same card again."),
            Prompt::Working => {}
        }
    }
}
