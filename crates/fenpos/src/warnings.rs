//! What goes on working for now, and needs somebody to act.

use fenpos_messages::Reason;
use fenpos_terminal::{Journal, JournalError, Mac2Tries};
use serde::Serialize;
use utoipa::ToSchema;

pub const JOURNAL_RESTORED: &str = "journal_restored";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
pub struct Warning {
    /// A stable snake_case code.
    pub reason: &'static str,
    /// What to do about it.
    pub message: &'static str,
}

pub fn of_psam(tries: Mac2Tries) -> Option<Warning> {
    tries.is_on_last().then(|| Warning {
        reason: Reason::PsamLastTry.name(),
        message: "Forged cards have left the PSAM one try. While the issuer is away, it takes only \
            cards that have paid here before. A payment from one of those, even of 0, restores its tries.",
    })
}

pub fn of_journal(journal: &dyn Journal) -> Result<Option<Warning>, JournalError> {
    let awaits_issuer = journal
        .restoration()?
        .is_some_and(|restored| restored.awaits_issuer());
    Ok(awaits_issuer.then_some(Warning {
        reason: JOURNAL_RESTORED,
        message: "The journal was restored from a backup, and no order is taken until the issuer has \
            said which were paid since. Restore the link, or run `fenpos catch-up --skip`.",
    }))
}
