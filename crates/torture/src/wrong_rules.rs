//! Mistakes that real terminals make, put between the engine and its journal to show that the
//! auditor catches them. The engine itself has no switch for any of them.

use fenpos_journal::MemoryJournal;
use fenpos_pboc::TerminalId;
use fenpos_terminal::{Event, Journal, JournalError, Status, Transaction, Wear};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WrongRule {
    /// The manual's: a card that has no proof was not debited.
    NoProofMeansNotDebited,
    /// A torn sale is simply debited again.
    ResendDebit,
    JournalAfterSending,
}

impl WrongRule {
    pub(crate) fn forgets(self, transaction: &Transaction) -> bool {
        self == Self::ResendDebit
            && transaction.status == Status::InDoubt
            && !transaction.kind.is_grey()
    }

    pub(crate) fn save(
        self,
        journal: &MemoryJournal,
        given: &Transaction,
        event: Event,
        wear: Option<(TerminalId, Wear)>,
    ) -> Result<(), JournalError> {
        let mut transaction = given.clone();
        match self {
            Self::NoProofMeansNotDebited if given.evidence.no_proof == Some(0x9406) => {
                transaction.status = Status::Voided
            }
            Self::JournalAfterSending if given.in_flight => return Ok(()),
            Self::JournalAfterSending => {
                transaction.revision = journal
                    .get(given.id)?
                    .map_or(1, |stored| stored.revision + 1)
            }
            _ => {}
        }
        journal.save(&transaction, event, wear)
    }
}
