//! Whoever stands at the terminal: a person, a till, or nobody.

use fenpos_pboc::Pin;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prompt {
    PresentCard,
    PresentSameCard,
    /// The card has been read, and must stay where it is.
    Working,
}

/// Who makes a transaction, where staff sign in.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Staff {
    pub by: Option<String>,
    /// The supervisor who let them, if their own role would not.
    pub approved_by: Option<String>,
}

pub trait Attendant {
    fn staff(&self) -> Staff {
        Staff::default()
    }

    /// The PIN, if it is at hand.
    fn pin(&mut self) -> Option<Pin>;

    /// Waits for a person to enter the PIN. No reader is held meanwhile.
    fn ask_pin(&mut self) -> Option<Pin> {
        None
    }

    fn can_ask_pin(&self) -> bool {
        false
    }

    fn prompt(&mut self, _prompt: Prompt) {}

    /// Called again and again while a card is awaited.
    fn while_waiting(&self) {}

    /// Whether to stop waiting.
    fn is_cancelled(&self) -> bool {
        false
    }

    /// The last moment to cancel, just before an intent is journalled. `false` cancels.
    fn proceed(&mut self) -> bool {
        !self.is_cancelled()
    }
}

/// Nobody, and perhaps a PIN.
pub struct Unattended(pub Option<Pin>);

impl Attendant for Unattended {
    fn pin(&mut self) -> Option<Pin> {
        self.0.clone()
    }
}
