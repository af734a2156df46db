//! What the simulation's operator remembers.

use fenpos_messages::TransactionId;
use fenpos_pboc::Serial;
use std::collections::BTreeMap;

/// What the operator has done, as the operator was told.
#[derive(Default)]
pub(crate) struct Office {
    /// The fen left as credits for each card, less those withdrawn.
    pub(crate) credited: BTreeMap<Serial, i64>,
    /// The part of those that refunds each sale.
    pub(crate) refunded: BTreeMap<TransactionId, i64>,
    /// Each lost card and its new one, until the books let it be replaced.
    pub(crate) frozen: Vec<(Serial, Serial)>,
    pub(crate) replaced: BTreeMap<Serial, Replacement>,
    pub(crate) references: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Replacement {
    pub(crate) new: Serial,
    pub(crate) was_overridden: bool,
}

impl Office {
    pub(crate) fn new_reference(&mut self) -> String {
        self.references += 1;
        format!("office-{}", self.references)
    }
}

/// A card as the books have it.
pub(crate) struct BookedCard {
    pub(crate) state: String,
    /// In fen, in the order of `ACCOUNTS`.
    pub(crate) balances: [Option<i64>; 3],
    pub(crate) clock_margin: i64,
    pub(crate) is_flagged: bool,
}
