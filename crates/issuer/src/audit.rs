//! The audit of the whole books, as of one moment, while work goes on.

use crate::{
    books::Books,
    caller::Caller,
    error::{BooksError, StoreError},
    parallel::on_every_core,
    progress::Progress,
    rules::audit::Difference,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const MOST_DESCRIBED: usize = 10_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Audit {
    pub cards: u64,
    pub records: u64,
    pub proofs_verified: u64,
    /// TACs and MAC3s whose key version is no longer loaded.
    pub proofs_unchecked: u64,
    /// How many there are in all.
    pub differences: u64,
    /// The first 10,000 of them.
    pub described: Vec<Difference>,
}

impl Audit {
    fn note(&mut self, difference: Difference) {
        self.differences += 1;
        if self.described.len() < MOST_DESCRIBED {
            self.described.push(difference);
        }
    }
}

impl Books {
    /// Checks each card's row and entries against its records, each proof again, and each balance
    /// and day total against the entries. `progress` counts cards.
    pub fn audit(&self, caller: &Caller, progress: Progress<'_>) -> Result<Audit, BooksError> {
        caller.require_operator()?;
        let mut audit = Audit::default();
        self.store.read(|tables| {
            let total = tables.count_cards()?;
            tables.each_card(&mut |files| {
                for card in on_every_core(&files, |file| file.audit(&*self.vault)) {
                    let card = card
                        .map_err(|error| StoreError(format!("it could not be audited: {error}")))?;
                    audit.cards += 1;
                    audit.records += card.records;
                    audit.proofs_verified += card.proofs_verified;
                    audit.proofs_unchecked += card.proofs_unchecked;
                    card.differences
                        .into_iter()
                        .for_each(|found| audit.note(found));
                }
                progress(audit.cards, total);
                Ok(())
            })?;
            tables.each_wrong_sum(&mut |found| audit.note(found))
        })?;
        Ok(audit)
    }
}
