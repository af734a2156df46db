//! What one request has to work with, besides the card reader.

use crate::{
    error::JournalError,
    policy::Policy,
    psam::Psam,
    recorder::Recorder,
    refusal::Refusal,
    state::{Refused, State},
    transaction::{Draft, Transaction},
};
use fenpos_messages::Issuer;
use fenpos_pboc::{Amount, Serial};
use std::time::Duration;

/// `sale`, `recovery` and `unlocking` hold this, and hand each flow only the parts that it names.
pub(crate) struct Lane<'a> {
    pub(crate) psam: &'a mut Psam,
    pub(crate) journal: Recorder<'a>,
    pub(crate) issuer: &'a dyn Issuer,
    pub(crate) policy: &'a Policy,
}

impl Lane<'_> {
    /// When a wait for a card that starts now ends.
    pub(crate) fn deadline(&self) -> Duration {
        self.journal
            .clock
            .elapsed()
            .saturating_add(self.policy.wait)
    }

    /// Journals a transaction that was refused before it had an intent.
    pub(crate) fn decline(
        &mut self,
        draft: Draft,
        refusal: Refusal,
        card: Option<Serial>,
        spendable: Option<Amount>,
    ) -> Result<Transaction, JournalError> {
        let refused = Refused {
            refusal,
            card,
            terminal: self.psam.terminal(),
            spendable,
        };
        self.journal
            .begin(draft, State::Refused(refused), "declined")
    }
}
