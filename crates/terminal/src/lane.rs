//! What one request has to work with, besides the card reader.

use crate::{policy::Policy, psam::Psam, recorder::Recorder};
use fenpos_messages::Issuer;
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
}
