//! The verdict on a transaction: a pure function of its intent and the evidence.

use crate::{
    evidence::{Evidence, LogFinding, PsamCheck},
    intent::Intent,
};
use fenpos_messages::{Lock, Status};
use fenpos_pboc::{
    Amount, Counter, TransactionType, card::LockProof, files::LogRecord, named_enum,
};

macro_rules! rules {
    ($($group:ident($kind:ident) => $status:expr, { $($variant:ident = $code:literal, $why:literal;)* })*) => {
        named_enum! { $(pub enum $kind { $(#[doc = $why] $variant = $code),* })* }

        /// A row of the evidence table.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Rule { $($group($kind)),* }

        impl Rule {
            pub const ALL: &'static [Self] = &[$($(Self::$group($kind::$variant),)*)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$group(rule) => rule.name()),* }
            }

            /// `None` leaves the transaction unsettled.
            pub fn status(self) -> Option<Status> {
                match self { $(Self::$group(_) => $status),* }
            }

            pub fn why(self) -> &'static str {
                match self { $($(Self::$group($kind::$variant) => $why,)*)* }
            }
        }
    };
}

rules! {
    Approve(Approval) => Some(Status::Approved), {
        PsamAccepts = "psam_accepts", "The PSAM accepts the card's MAC2.";
        IssuerAccepts = "issuer_accepts", "The issuer accepts the card's TAC.";
        Mac3Accepted = "mac3_accepted", "The issuer accepts the card's MAC3.";
        WholeReply = "whole_reply", "A card that had proved its key answered whole.";
        LogAndKey = "log_and_key", "The log holds it, and the card proved its key afresh.";
        Unlocked = "unlocked", "The lock proof shows this debit.";
        IssuerBooked = "issuer_booked", "The issuer booked it from the card's other records.";
    }
    Void(Voidance) => Some(Status::Voided), {
        CounterUnmoved = "counter_unmoved", "The card's counter is still n.";
        CounterTaken = "counter_taken", "The log shows another transaction under counter n.";
        NeverSent = "never_sent", "The command that moves money was never sent.";
        NoFuel = "no_fuel", "No fuel was given, and the card is not locked by this sale.";
        IssuerVoided = "issuer_voided", "The issuer has evidence that no money moved.";
    }
    Suspect(Suspicion) => Some(Status::Suspect), {
        WrongMac = "wrong_mac", "A proof that is this transaction's is wrong.";
        KeyNotProved = "key_not_proved", "The log holds it, but the card failed a purchase of 0.";
        AcceptsAnyMac = "accepts_any_mac", "The card accepted a MAC1 that was wrong on purpose.";
        GuessesMacs = "guesses_macs", "The card refused one MAC1 that was wrong on purpose, and accepted another.";
    }
    Pending(Pending) => None, {
        AwaitsKey = "awaits_key", "The log holds it, but the log is not signed and the card's key is not yet proved.";
        AwaitsMac3 = "awaits_mac3", "The log holds the unload, but it is paid out only against MAC3.";
        Undecided = "undecided", "Nothing yet shows whether the money moved.";
    }
}

pub(crate) fn judge(intent: &Intent, evidence: &Evidence) -> Rule {
    if intent.is_online() {
        judge_online(intent, evidence)
    } else {
        judge_offline(intent, evidence)
    }
}

/// For a purchase or a cash withdrawal. A balance that fell by the right amount is no evidence,
/// and neither is a missing proof.
fn judge_offline(intent: &Intent, evidence: &Evidence) -> Rule {
    let is_rejected =
        evidence.psam == PsamCheck::Rejected || evidence.issuer_accepts == Some(false);
    match (evidence.log, evidence.key_proved) {
        _ if evidence.psam == PsamCheck::Accepted => Rule::Approve(Approval::PsamAccepts),
        _ if is_rejected && evidence.own_proof().is_some() => Rule::Suspect(Suspicion::WrongMac),
        _ if evidence.counter == Some(intent.counter) => Rule::Void(Voidance::CounterUnmoved),
        (Some(LogFinding::Other), _) => Rule::Void(Voidance::CounterTaken),
        _ if evidence.issuer_accepts == Some(true) => Rule::Approve(Approval::IssuerAccepts),
        (Some(LogFinding::Ours), Some(true)) => Rule::Approve(Approval::LogAndKey),
        (Some(LogFinding::Ours), Some(false)) => Rule::Suspect(Suspicion::KeyNotProved),
        (Some(LogFinding::Ours), None) => Rule::Pending(Pending::AwaitsKey),
        _ => Rule::Pending(Pending::Undecided),
    }
}

/// For a load, unload, overdraft update or online unlock. Only a counter that the card has signed
/// reverses one.
fn judge_online(intent: &Intent, evidence: &Evidence) -> Rule {
    let is_unload = intent.kind == TransactionType::UNLOAD;
    let is_signed = evidence.key_proved == Some(true);
    let is_unmoved = evidence.counter == Some(intent.counter);
    match (evidence.issuer_accepts, evidence.log) {
        (Some(true), _) if intent.is_proved_by_mac3() => Rule::Approve(Approval::Mac3Accepted),
        (Some(true), _) => Rule::Approve(Approval::IssuerAccepts),
        (Some(false), _) if evidence.has_whole_reply() => Rule::Suspect(Suspicion::WrongMac),
        _ if evidence.has_whole_reply() && !is_unload => Rule::Approve(Approval::WholeReply),
        _ if is_signed && is_unmoved => Rule::Void(Voidance::CounterUnmoved),
        (_, Some(LogFinding::Ours)) if is_unload => Rule::Pending(Pending::AwaitsMac3),
        (_, Some(LogFinding::Ours)) if is_signed => Rule::Approve(Approval::LogAndKey),
        (_, Some(LogFinding::Ours)) => Rule::Pending(Pending::AwaitsKey),
        _ => Rule::Pending(Pending::Undecided),
    }
}

/// Whether the card has made exactly one offline transaction since the intent.
pub(crate) fn has_moved_by_one(intent: &Intent, evidence: &Evidence) -> bool {
    evidence.counter.is_some() && evidence.counter == intent.counter.next()
}

/// Whether a recovered proof can only be this debit's: nothing has happened on the card since, and
/// its log says that what happened was ours.
pub(crate) fn is_latest_debit(intent: &Intent, evidence: &Evidence) -> bool {
    !intent.is_online()
        && evidence.log == Some(LogFinding::Ours)
        && has_moved_by_one(intent, evidence)
}

/// Whether what a card showed just after it refused a command bears the refusal out. A reply that
/// is cut to two bytes can look like a refusal, so the counter is believed over the status word.
pub(crate) fn confirms_refusal(intent: &Intent, evidence: &Evidence) -> bool {
    match (evidence.counter, evidence.balance) {
        (Some(counter), _) => counter == intent.counter,
        (None, Some(balance)) => balance == intent.balance,
        // A card that refuses every question has most likely refused the command too.
        (None, None) => true,
    }
}

fn is_about(lock: Lock, proof: &LockProof) -> bool {
    let counter_fits = proof.counter == lock.counter || Some(proof.counter) == lock.counter.next();
    counter_fits && (proof.terminal, proof.when) == (lock.terminal, lock.when)
}

/// Whether the card is still under this lock.
pub(crate) fn is_locked_by(lock: Lock, proof: &LockProof) -> bool {
    proof.is_locked() && is_about(lock, proof)
}

/// Whether the proof is an unread debit that can be older than this lock, and so be shown in its place.
pub(crate) fn may_hide(lock: Lock, proof: &LockProof) -> bool {
    proof.has_unread_tac() && proof.counter <= lock.counter
}

/// Whether the card's last unlock was the DEBIT FOR UNLOCK of this lock and amount.
pub(crate) fn was_debited(lock: Lock, amount: Amount, proof: &LockProof) -> bool {
    !proof.is_locked()
        && (proof.kind, proof.amount())
            == (TransactionType::debit_for_unlock(lock.account.p2()), amount)
        && is_about(lock, proof)
}

/// Reads a log, which may number its records `n` or n+1. `now` is the card's counter, if known.
/// The card's transactions from the counter `first_alike` up to ours all look exactly like ours.
pub(crate) fn judge_log(
    log: &[LogRecord],
    intent: &Intent,
    amount: Amount,
    now: Option<Counter>,
    first_alike: Counter,
) -> LogFinding {
    let log = || {
        log.iter()
            .filter(|record| record.kind.shares_counter_with(intent.kind))
    };
    let under = |counter: Option<Counter>| log().find(|record| Some(record.counter) == counter);
    let is_ours = |record: &LogRecord| {
        let amount_fits =
            record.amount == amount || intent.kind == TransactionType::OVERDRAFT_UPDATE;
        amount_fits
            && (record.kind, record.terminal, record.when)
                == (intent.kind, intent.terminal, intent.when)
    };
    let (before, after) = (under(Some(intent.counter)), under(intent.counter.next()));
    // A record under the card's present counter shows that this log counts after the increment. The
    // one under `n` is then an earlier sale, however like ours it looks.
    if under(now).is_some() {
        return match after {
            Some(record) if is_ours(record) => LogFinding::Ours,
            Some(_) => LogFinding::Other,
            None => LogFinding::Unusable,
        };
    }
    if after.is_some_and(is_ours) {
        return LogFinding::Ours;
    }
    if before.is_some_and(is_ours) {
        // If the log counted after the increment, none of them would be under that counter.
        return if under(Some(first_alike)).is_some_and(is_ours) {
            LogFinding::Ours
        } else {
            LogFinding::Unusable
        };
    }
    let complete = now.is_some_and(|now| {
        (intent.counter.0..now.0).all(|counter| under(Some(Counter(counter))).is_some())
    });
    // A log that leaves our type out, and counts after the increment, would look complete too.
    let would_hold_ours = log().any(|record| record.kind == intent.kind)
        || before.is_some_and(|record| record.when >= intent.when);
    if complete && would_hold_ours && before.is_some() {
        LogFinding::Other
    } else {
        LogFinding::Unusable
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::evidence::ProofFinding;
    use fenpos_pboc::{Limit, TerminalId, When};

    const HERE: TerminalId = TerminalId([1; 6]);
    const FARE: Amount = Amount::from_fen(200);
    const NOON: When = When([0x20, 0x26, 0x12, 0x21, 0x12, 0, 0]);

    fn intent() -> Intent {
        Intent {
            card: Default::default(),
            terminal: HERE,
            spendable: Amount::from_fen(1000),
            scheme: "pboc".into(),
            application: Default::default(),
            issuer: Default::default(),
            kind: TransactionType::PURSE_PURCHASE,
            counter: Counter(5),
            balance: Amount::from_fen(1000),
            random: Default::default(),
            key_index: 1,
            key_version: 1,
            algorithm: 0,
            sequence: None,
            when: NOON,
            overdraft: Limit::default(),
        }
    }

    fn record(counter: u16, kind: u8, terminal: TerminalId, when: When) -> LogRecord {
        LogRecord {
            counter: Counter(counter),
            overdraft: Limit::default(),
            amount: FARE,
            kind: TransactionType(kind),
            terminal,
            when,
        }
    }

    fn ours(counter: u16) -> LogRecord {
        record(counter, 6, HERE, NOON)
    }

    fn theirs(counter: u16) -> LogRecord {
        record(counter, 6, TerminalId([2; 6]), NOON)
    }

    fn finding(log: &[LogRecord], now: u16) -> LogFinding {
        judge_log(log, &intent(), FARE, Some(Counter(now)), Counter(5))
    }

    #[test]
    fn either_numbering_is_read() {
        assert_eq!(finding(&[theirs(7), ours(6)], 7), LogFinding::Ours);
        assert_eq!(finding(&[theirs(6), ours(5)], 7), LogFinding::Ours);
        assert_eq!(finding(&[theirs(7), theirs(6)], 7), LogFinding::Other);
        assert_eq!(finding(&[theirs(6), theirs(5)], 7), LogFinding::Other);
    }

    #[test]
    fn an_identical_sale_in_the_same_second_is_not_ours() {
        assert_eq!(finding(&[theirs(6), ours(5)], 6), LogFinding::Other);
        let beside_twin =
            |log: &[LogRecord]| judge_log(log, &intent(), FARE, Some(Counter(6)), Counter(3));
        assert_eq!(
            beside_twin(&[ours(5), ours(4), theirs(3)]),
            LogFinding::Unusable
        );
        assert_eq!(beside_twin(&[ours(5), ours(4), ours(3)]), LogFinding::Ours);
    }

    #[test]
    fn a_log_that_has_rolled_over_or_skips_our_type_decides_nothing() {
        assert_eq!(finding(&[theirs(8), theirs(7)], 8), LogFinding::Unusable);
        assert_eq!(finding(&[theirs(7), theirs(6)], 8), LogFinding::Unusable);
        assert_eq!(
            finding(&[record(5, 9, HERE, When([0x20, 0x26, 1, 1, 0, 0, 0]))], 6),
            LogFinding::Unusable
        );
    }

    #[test]
    fn loads_and_the_deposit_count_apart() {
        assert_eq!(
            finding(&[record(6, 2, HERE, NOON), record(6, 5, HERE, NOON)], 6),
            LogFinding::Unusable
        );
    }

    #[test]
    fn a_fallen_balance_and_a_missing_proof_decide_nothing() {
        let evidence = Evidence {
            proof: ProofFinding::Withheld(0x9406),
            counter: Some(Counter(6)),
            balance: Some(Amount::from_fen(800)),
            log: Some(LogFinding::Unusable),
            ..Evidence::default()
        };
        assert_eq!(
            judge(&intent(), &evidence),
            Rule::Pending(Pending::Undecided)
        );
    }

    #[test]
    fn an_unsigned_counter_never_reverses_a_load() {
        let load = Intent {
            kind: TransactionType::PURSE_LOAD,
            ..intent()
        };
        let evidence = Evidence {
            counter: Some(Counter(5)),
            ..Evidence::default()
        };
        assert_eq!(judge(&load, &evidence), Rule::Pending(Pending::Undecided));
        let signed = Evidence {
            key_proved: Some(true),
            ..evidence
        };
        assert_eq!(judge(&load, &signed), Rule::Void(Voidance::CounterUnmoved));
    }
}
