//! What a log shows of one transaction, and for a torn one what to ask its card.

use crate::{attempt::Attempt, contents, verdict::Ground};
use fenpos_iso7816::Status;
use fenpos_pboc::{Amount, Counter, Mac, Sequence, TerminalId, TransactionType, card::Instruction};
use serde::Serialize;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Answered,
    /// The data of a success came, and the log has no status word.
    AnsweredWithoutStatus,
    Refused(Status),
    Torn,
    WrongMac2,
    /// The rest were torn, and are settled by what the log has later.
    PsamAccepts,
    InLockProof,
    Shown(Ground),
}

#[derive(Clone)]
pub(crate) struct Followed {
    pub(crate) line: usize,
    pub(crate) instruction: Instruction,
    pub(crate) card: Option<String>,
    pub(crate) attempt: Attempt,
    pub(crate) proof: Option<Mac>,
    pub(crate) outcome: Outcome,
}

/// A transaction in a log. What the log does not show is null.
#[derive(Debug, Serialize)]
pub struct Seen {
    /// Of the command that moves money.
    pub line: usize,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub meaning: &'static str,
    pub card: Option<String>,
    pub amount_fen: Option<Amount>,
    pub card_counter: Option<Counter>,
    pub terminal_id: Option<TerminalId>,
    pub terminal_sequence: Option<Sequence>,
    pub time: Option<String>,
    pub tac: Option<Mac>,
    /// `approved`, `declined`, `voided`, `suspect` or `in_doubt`.
    pub verdict: &'static str,
    pub why: String,
    /// What to ask the card, in order, if it is in doubt.
    pub ask: Vec<String>,
}

impl Followed {
    pub(crate) fn seen(&self) -> Seen {
        let Attempt {
            kind,
            known,
            sequence,
        } = self.attempt;
        let (verdict, why) = self.verdict();
        Seen {
            line: self.line,
            kind: kind.map(|kind| kind.to_string()),
            meaning: kind.map_or(self.instruction.declaration().name, |kind| kind.meaning()),
            card: self.card.clone(),
            amount_fen: known.amount,
            card_counter: known.counter,
            terminal_id: known.terminal,
            terminal_sequence: sequence,
            time: known.when.and_then(contents::time),
            tac: self.proof,
            verdict,
            why,
            ask: match self.outcome {
                Outcome::Torn => self.questions(),
                _ => Vec::new(),
            },
        }
    }

    fn verdict(&self) -> (&'static str, String) {
        let (verdict, why) = match self.outcome {
            Outcome::Refused(status) => {
                return ("declined", format!("The card answered {status}."));
            }
            Outcome::Answered => ("approved", "The card's reply is a whole success."),
            Outcome::AnsweredWithoutStatus => (
                "approved",
                "The card gave its whole proof. The log has no status word, so 9000 is assumed.",
            ),
            Outcome::Torn => (
                "in_doubt",
                "It tore: the log has neither a whole success nor a clear refusal.",
            ),
            Outcome::WrongMac2 => ("suspect", "The card's MAC2 is wrong."),
            Outcome::PsamAccepts => ("approved", "The PSAM accepts the MAC2 that was recovered."),
            Outcome::InLockProof => ("approved", "The card's lock proof shows it."),
            Outcome::Shown(ground @ Ground::InLog) => ("approved", ground.why()),
            Outcome::Shown(ground) => ("voided", ground.why()),
        };
        (verdict, why.into())
    }

    fn questions(&self) -> Vec<String> {
        if matches!(
            self.instruction,
            Instruction::GreyLock | Instruction::DebitForUnlock
        ) {
            return vec![
                "GET LOCK PROOF, E0CA00001E: 01 is locked, and 10 is debited with its TAC unread"
                    .into(),
                "`fenpos card show --pin` asks that".into(),
            ];
        }
        let Attempt { kind, known, .. } = self.attempt;
        let (proof, unmoved) = match kind.zip(known.counter) {
            Some((kind, Counter(n))) => {
                let apdu = |counter: u16| format!("805A00{kind}02{counter:04X}08");
                let both = format!("{}, and then {}", apdu(n.saturating_add(1)), apdu(n));
                (both, n.to_string())
            }
            None => ("under n+1, and then n".into(), "n".into()),
        };
        let mut questions = vec![
            format!("GET TRANSACTION PROVE, before any INITIALIZE: {proof}"),
            format!("its counter, by the same INITIALIZE: if that is still {unmoved}, no money moved"),
            "its log, from 00B201C417 on: a record with this terminal, time and amount shows that it did".into(),
        ];
        questions.extend(self.prove_command());
        questions
    }

    fn prove_command(&self) -> Option<String> {
        let Attempt { kind, known, .. } = self.attempt;
        let account = match kind? {
            TransactionType::PURSE_PURCHASE | TransactionType::COMPOUND_PURCHASE => "",
            TransactionType::DEPOSIT_PURCHASE | TransactionType::CASH_WITHDRAWAL => {
                " --account deposit"
            }
            _ => return None,
        };
        let options = [
            (
                "counter",
                known.counter.map(|counter| counter.0.to_string()),
            ),
            ("amount", known.amount.map(|amount| amount.to_string())),
            ("terminal", known.terminal.map(|id| id.to_string())),
            ("time", known.when.and_then(contents::time)),
        ];
        let options: String = options
            .into_iter()
            .filter_map(|(name, value)| Some(format!(" --{name} {}", value?)))
            .collect();
        Some(format!(
            "`fenpos card prove{options}{account}` asks all three"
        ))
    }
}
