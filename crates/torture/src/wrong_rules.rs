//! Mistakes that real terminals make, put between the engine and its journal or its issuer, to show that the
//! auditor catches them. The engine itself has no switch for any of them.

use fenpos_journal::MemoryJournal;
use fenpos_messages::{Kind, Record, Status};
use fenpos_terminal::{
    Evidence, Journal, JournalError, ProofFinding, Transaction, Voidance, Write,
    state::{Attempt, Grounds, State},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WrongRule {
    /// The manual's: a card that has no proof was not debited.
    NoProofMeansNotDebited,
    /// A torn sale is simply debited again.
    ResendDebit,
    JournalAfterSending,
    /// A refusal is taken at its word.
    BelievesStatusWord,
    /// After a restart, the card on the reader is taken for a new one.
    ForgetsLastCard,
    ForgetsSpentOrders,
    OverlooksRestore,
    ForgetsPsamTries,
    /// The issuer does not count a sale's earlier refunds.
    ForgetsRefunds,
    /// The issuer offers credits that have been collected.
    ForgetsCollections,
    /// After a restart, a pump is not asked what it gave meanwhile.
    ForgetsTotalisers,
}

impl WrongRule {
    pub(crate) fn signs_regardless(self, record: &Record) -> bool {
        matches!(
            (self, record.kind),
            (Self::ForgetsRefunds, Kind::Refund) | (Self::ForgetsCollections, Kind::Collection)
        )
    }

    pub(crate) fn forgets(self, transaction: &Transaction) -> bool {
        self == Self::ResendDebit
            && transaction.status() == Status::InDoubt
            && !transaction.terms.kind.is_grey()
    }

    pub(crate) fn save(
        self,
        journal: &MemoryJournal,
        write: Write<'_>,
    ) -> Result<(), JournalError> {
        let mut transaction = write.transaction.clone();
        let state = &write.transaction.state;
        match (self, state.intent(), state.evidence()) {
            (Self::NoProofMeansNotDebited, Some(intent), Some(evidence))
                if evidence.proof == ProofFinding::Withheld(0x9406) =>
            {
                transaction.state = State::Voided {
                    attempt: Attempt::Command(intent.clone(), evidence.clone()),
                    grounds: Grounds::Rule(Voidance::CounterUnmoved),
                    tear: None,
                };
            }
            (Self::BelievesStatusWord, Some(intent), _) => {
                let cause = transaction
                    .refusal()
                    .filter(|cause| cause.to_string().contains("9302"));
                if let (Some(cause), Status::InDoubt) = (cause, state.status()) {
                    let attempt = Attempt::Command(intent.clone(), Evidence::default());
                    transaction.state = State::Declined(attempt, cause);
                }
            }
            (Self::JournalAfterSending, ..) if state.is_in_flight() => return Ok(()),
            (Self::JournalAfterSending, ..) => {
                let stored = journal.get(transaction.id)?;
                transaction.revision = stored.map_or(1, |stored| stored.revision + 1);
            }
            _ => {}
        }
        journal.save(Write {
            transaction: &transaction,
            ..write
        })
    }
}
