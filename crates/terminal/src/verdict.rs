//! The verdict on a transaction: a pure function of its intent and the evidence.

use crate::{Attestation, Backing, Intent, Kind, Lock, Status, transaction::is_default};
use fenpos_pboc::{
    Amount, Counter, Mac, TerminalId, TransactionType, card::LockProof, files::LogRecord,
    named_enum,
};
use serde::{Deserialize, Serialize};

/// What has been found out. Each `Option<bool>` is an answer, or none yet.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Evidence {
    /// The proof came in the reply to our own command.
    #[serde(skip_serializing_if = "is_default")]
    pub answered: bool,
    /// The TAC or MAC3 that the card gave.
    #[serde(skip_serializing_if = "is_default")]
    pub proof: Option<Mac>,
    #[serde(skip_serializing_if = "is_default")]
    pub mac2: Option<Mac>,
    /// The status word with which GET TRANSACTION PROVE gave nothing.
    #[serde(skip_serializing_if = "is_default")]
    pub no_proof: Option<u16>,
    /// The card's counter and balance when it came back.
    #[serde(skip_serializing_if = "is_default")]
    pub counter: Option<Counter>,
    #[serde(skip_serializing_if = "is_default")]
    pub balance: Option<Amount>,
    #[serde(skip_serializing_if = "is_default")]
    pub log: Option<LogFinding>,
    #[serde(skip_serializing_if = "is_default")]
    pub lock: Option<Box<LockProof>>,
    #[serde(skip_serializing_if = "is_default")]
    pub attestation: Option<Box<Attestation>>,
    /// A recovered MAC2 has gone to the PSAM, and must never go again.
    #[serde(skip_serializing_if = "is_default")]
    pub psam_asked: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub psam_accepts: Option<bool>,
    #[serde(skip_serializing_if = "is_default")]
    pub issuer_accepts: Option<bool>,
    /// Whether the card proved its key afresh, by a purchase of 0 or by a MAC1.
    #[serde(skip_serializing_if = "is_default")]
    pub key_proved: Option<bool>,
}

named_enum! {
    pub enum LogFinding {
        Ours = "ours",
        /// Another transaction took our counter.
        Other = "other",
        /// There is no log, it could not be read, or it has rolled over.
        Unusable = "unusable",
    }
}

macro_rules! rules {
    ($($variant:ident = $code:literal => $status:expr, $backing:expr, $why:literal;)*) => {
        named_enum! {
            /// The row of the evidence table that decided a transaction.
            pub enum Rule { $($variant = $code),* }
        }

        impl Rule {
            /// `None` leaves the transaction unsettled.
            pub fn status(self) -> Option<Status> {
                use Status::*;
                match self { $(Self::$variant => $status),* }
            }

            pub fn backing(self) -> Option<Backing> {
                use Backing::*;
                match self { $(Self::$variant => $backing),* }
            }

            pub fn why(self) -> &'static str {
                match self { $(Self::$variant => $why),* }
            }
        }
    };
}

rules! {
    PsamAccepts = "psam_accepts" => Some(Approved), Some(Mac2), "The PSAM accepts the card's MAC2.";
    IssuerAccepts = "issuer_accepts" => Some(Approved), Some(Tac), "The issuer accepts the card's TAC.";
    Mac3Accepted = "mac3_accepted" => Some(Approved), Some(Mac3), "The issuer accepts the card's MAC3.";
    WholeReply = "whole_reply" => Some(Approved), Some(Tac), "A card that had proved its key answered whole.";
    LogAndKey = "log_and_key" => Some(Approved), Some(Log), "The log holds it, and the card proved its key afresh.";
    Unlocked = "unlocked" => Some(Approved), Some(Tac), "The lock proof shows this debit.";
    IssuerBooked = "issuer_booked" => Some(Approved), Some(Issuer), "The issuer booked it from the card's other records.";
    CounterUnmoved = "counter_unmoved" => Some(Voided), None, "The card's counter is still n.";
    CounterTaken = "counter_taken" => Some(Voided), None, "The log shows another transaction under counter n.";
    NeverSent = "never_sent" => Some(Voided), None, "The command that moves money was never sent.";
    NoFuel = "no_fuel" => Some(Voided), None, "No fuel was given, and the card is not locked by this sale.";
    IssuerVoided = "issuer_voided" => Some(Voided), None, "The issuer has evidence that no money moved.";
    WrongMac = "wrong_mac" => Some(Suspect), None, "A proof that is this transaction's is wrong.";
    KeyNotProved = "key_not_proved" => Some(Suspect), None, "The log holds it, but the card failed a purchase of 0.";
    AwaitsKey = "awaits_key" => None, None, "The log holds it, but the log is not signed and the card's key is not yet proved.";
    AwaitsMac3 = "awaits_mac3" => None, None, "The log holds the unload, but it is paid out only against MAC3.";
    Undecided = "undecided" => None, None, "Nothing yet shows whether the money moved.";
}

impl Evidence {
    /// Whether the proof in hand can only be this transaction's: nothing has happened on the card
    /// since, and the log says that what happened was ours.
    pub(crate) fn owns_proof(&self, intent: &Intent) -> bool {
        let latest = self.log == Some(LogFinding::Ours)
            && self.counter.is_some()
            && self.counter == intent.counter.next();
        self.proof.is_some() && (self.answered || latest)
    }
}

/// For a purchase or a cash withdrawal. A balance that fell by the right amount is no evidence,
/// and neither is a missing proof.
pub(crate) fn judge_offline(intent: &Intent, evidence: &Evidence) -> Rule {
    let rejected = evidence.psam_accepts == Some(false) || evidence.issuer_accepts == Some(false);
    match (evidence.log, evidence.key_proved) {
        _ if evidence.psam_accepts == Some(true) => Rule::PsamAccepts,
        _ if rejected && evidence.owns_proof(intent) => Rule::WrongMac,
        _ if evidence.counter == Some(intent.counter) => Rule::CounterUnmoved,
        (Some(LogFinding::Other), _) => Rule::CounterTaken,
        _ if evidence.issuer_accepts == Some(true) => Rule::IssuerAccepts,
        (Some(LogFinding::Ours), Some(true)) => Rule::LogAndKey,
        (Some(LogFinding::Ours), Some(false)) => Rule::KeyNotProved,
        (Some(LogFinding::Ours), None) => Rule::AwaitsKey,
        _ => Rule::Undecided,
    }
}

/// For a load, unload, overdraft update or online unlock. Only a counter that the card has signed
/// reverses one.
pub(crate) fn judge_online(kind: Kind, intent: &Intent, evidence: &Evidence) -> Rule {
    let by_mac3 = matches!(kind, Kind::Unload | Kind::OnlineUnlock);
    let attested = evidence.key_proved == Some(true);
    match (evidence.issuer_accepts, evidence.log) {
        (Some(true), _) if by_mac3 => Rule::Mac3Accepted,
        (Some(true), _) => Rule::IssuerAccepts,
        (Some(false), _) if evidence.answered => Rule::WrongMac,
        _ if evidence.answered && kind != Kind::Unload => Rule::WholeReply,
        _ if attested && evidence.counter == Some(intent.counter) => Rule::CounterUnmoved,
        (_, Some(LogFinding::Ours)) if kind == Kind::Unload => Rule::AwaitsMac3,
        (_, Some(LogFinding::Ours)) if attested => Rule::LogAndKey,
        (_, Some(LogFinding::Ours)) => Rule::AwaitsKey,
        _ => Rule::Undecided,
    }
}

impl Lock {
    /// Whether the card is still under this lock.
    pub(crate) fn holds(&self, proof: &LockProof) -> bool {
        let counts = proof.counter == self.counter || Some(proof.counter) == self.counter.next();
        proof.is_locked() && counts && (proof.terminal, proof.when) == (self.terminal, self.when)
    }

    /// Whether the card's last unlock was the stored DEBIT FOR UNLOCK of this lock.
    pub(crate) fn was_debited(&self, amount: Amount, proof: &LockProof) -> bool {
        let unlocked = !proof.is_locked()
            && proof.kind == TransactionType::DEBIT_FOR_UNLOCK
            && proof.amount() == amount;
        unlocked
            && self.holds(&LockProof {
                state: LockProof::LOCKED,
                ..proof.clone()
            })
    }
}

/// Reads a log, which may number its records `n` or n+1. `now` is the card's counter, if known.
/// The card's transactions from the counter `first_alike` up to ours all look exactly like ours.
pub(crate) fn judge_log(
    log: &[LogRecord],
    intent: &Intent,
    terminal: TerminalId,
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
            && (record.kind, record.terminal, record.when) == (intent.kind, terminal, intent.when)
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
    use fenpos_pboc::{Limit, When};

    const HERE: TerminalId = TerminalId([1; 6]);
    const FARE: Amount = Amount::from_fen(200);
    const NOON: When = When([0x20, 0x26, 0x12, 0x21, 0x12, 0, 0]);

    fn intent() -> Intent {
        Intent {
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
        judge_log(log, &intent(), HERE, FARE, Some(Counter(now)), Counter(5))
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
            |log: &[LogRecord]| judge_log(log, &intent(), HERE, FARE, Some(Counter(6)), Counter(3));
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
            no_proof: Some(0x9406),
            counter: Some(Counter(6)),
            balance: Some(Amount::from_fen(800)),
            log: Some(LogFinding::Unusable),
            ..Evidence::default()
        };
        assert_eq!(judge_offline(&intent(), &evidence), Rule::Undecided);
    }

    #[test]
    fn an_unsigned_counter_never_reverses_a_load() {
        let evidence = Evidence {
            counter: Some(Counter(5)),
            ..Evidence::default()
        };
        assert_eq!(
            judge_online(Kind::Load, &intent(), &evidence),
            Rule::Undecided
        );
        let signed = Evidence {
            key_proved: Some(true),
            ..evidence
        };
        assert_eq!(
            judge_online(Kind::Load, &intent(), &signed),
            Rule::CounterUnmoved
        );
    }
}
