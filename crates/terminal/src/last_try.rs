//! Who may have the PSAM's last MAC2 try.
//!
//! A wrong MAC2 on that try locks the PSAM and closes the shop, and a right one restores all three.
//! So the card must prove its key first. The issuer can check it. With the issuer away, the card is
//! sent a MAC1 that is wrong on purpose, which only a card with the key can tell from a right one.

use crate::{
    error::{JournalError, Stop},
    psam::CardKey,
    recorder::Recorder,
    refusal::Refusal,
    state::State,
    transaction::{Draft, Transaction},
    verdict::Suspicion,
};
use fenpos_messages::{Backing, Kind, Reason};
use fenpos_pboc::{Mac, Serial, TerminalId};

/// How one attempt at a sale treats the card's key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trial {
    /// A real attempt.
    Sale(CardKey),
    /// A real attempt, whose proof goes to the issuer before its MAC2 goes to the PSAM.
    SaleCheckedByIssuer,
    /// MAC1 is spoilt. The suspicion falls on a card that accepts it.
    WrongMac(Suspicion),
}

impl Trial {
    /// The MAC1 to send, given the PSAM's.
    pub(crate) fn mac1(self, right: Mac, nonce: impl FnOnce() -> u64) -> Mac {
        let Self::WrongMac(_) = self else {
            return right;
        };
        let difference = (nonce() as u32).max(1);
        Mac((u32::from_be_bytes(right.0) ^ difference).to_be_bytes())
    }

    pub(crate) fn card_key(self) -> CardKey {
        match self {
            Self::Sale(key) => key,
            _ => CardKey::Unproved,
        }
    }

    /// What to journal of a refusal that the card has confirmed.
    pub(crate) fn refusal(self, refusal: Refusal) -> Refusal {
        match self {
            Self::WrongMac(_) if refusal.reason == Reason::KeyMismatch => Refusal::because(
                Reason::PsamLastTry,
                "this was a test with a wrong MAC1, which the card rightly refused",
            ),
            _ => refusal,
        }
    }
}

/// Runs a sale without the issuer, on what may be the PSAM's last try. Each test is a transaction of
/// its own, which the card cannot tell from the sale.
pub(crate) fn sell_after_testing(
    journal: &mut Recorder<'_>,
    terminal: TerminalId,
    card: Serial,
    draft: Draft,
    mut attempt: impl FnMut(&mut Recorder<'_>, Draft, Trial) -> Result<Transaction, Stop>,
) -> Result<Transaction, Stop> {
    if has_unchecked_mac2(journal, card)? {
        let detail =
            "this card's last MAC is still unchecked, and the PSAM may have only one try left";
        return Err(Refusal::because(Reason::IssuerUnreachable, detail).into());
    }
    // Tries that are only possibly spent come from power cuts and tears. Two wrong MAC2s mean that
    // a forger is about.
    if journal.tries(terminal)?.is_on_last() && !has_passed_here(journal, card)? {
        return Err(Reason::PsamLastTry.into());
    }
    // One test or two, so that a card cannot know which MAC1 is the right one. Never three: some
    // cards block themselves at a third wrong MAC.
    let tests = [Suspicion::AcceptsAnyMac, Suspicion::GuessesMacs];
    let count = 1 + journal.clock.nonce() as usize % tests.len();
    for suspicion in tests.into_iter().take(count) {
        let test = Draft {
            time: draft.time,
            ..journal.draft(draft.terms.clone(), draft.origin.clone())
        };
        let result = attempt(journal, test, Trial::WrongMac(suspicion))?;
        if result.reason() != Some(Reason::PsamLastTry) {
            return Ok(result);
        }
    }
    attempt(journal, draft, Trial::Sale(CardKey::Proved))
}

/// Such a card may be what spent the other tries.
fn has_unchecked_mac2(journal: &Recorder<'_>, card: Serial) -> Result<bool, JournalError> {
    let is_unchecked = |earlier: &Transaction| match &earlier.state {
        State::InDoubt(doubt) => !doubt.intent.is_online() && doubt.evidence.has_unchecked_proof(),
        _ => false,
    };
    Ok(journal.stored.to_examine(card)?.iter().any(is_unchecked))
}

/// Whether the card proved its key the last time that this journal put it to the test. A card that
/// has since refused a right MAC1 may be guessing.
fn has_passed_here(journal: &Recorder<'_>, card: Serial) -> Result<bool, JournalError> {
    let passed = |earlier: &Transaction| match (earlier.backing(), earlier.reason()) {
        (_, Some(Reason::KeyMismatch)) => Some(false),
        // Another terminal's lock is ended on the card's word, if the issuer is away.
        _ if earlier.terms.kind == Kind::Unlock => None,
        (Some(Backing::Mac2 | Backing::Tac | Backing::Mac3 | Backing::Log), _) => Some(true),
        _ => None,
    };
    Ok(journal.stored.recent_of_card(card)?.iter().find_map(passed) == Some(true))
}
