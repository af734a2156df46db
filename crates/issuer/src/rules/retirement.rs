//! A card's end: it is given back, or it is lost and another takes its money.

use super::card_balance::Balance;
use fenpos_pboc::{Account, Serial};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Retired {
    pub(crate) card: Serial,
    /// The card that replaced it. With none, it was closed.
    pub(crate) successor: Option<Serial>,
    pub(crate) moved: BTreeMap<Account, Moved>,
    pub(crate) by: String,
    /// Why the operator did not wait for every terminal, if they did not.
    pub(crate) override_reason: Option<String>,
}

/// What has become of one account of a replaced card, in fen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Moved {
    /// Given to the successor.
    pub(crate) credited: i64,
    /// Debits that came after that, which the card no longer covered.
    pub(crate) lost: i64,
}

impl Moved {
    /// What it should be, now that the books give this balance. A credit is never taken back.
    pub(crate) fn brought_up_to(self, balance: &Balance) -> Self {
        let owned = balance.fen - balance.overdraft;
        let credited = self.credited.max(owned - balance.withheld());
        Self {
            credited,
            lost: (credited - owned.max(0)).max(0),
        }
    }
}
