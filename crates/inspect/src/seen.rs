//! Following a log's transactions to their verdicts.

use crate::{
    Check, Logged,
    attempt::{Attempt, begun_by, proof_in},
    outcome::{Followed, Outcome, Seen},
    verdict::{Ground, History, Verdict},
};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Counter, Mac, TransactionType, Wire,
    card::{self, Instruction, LockProof, StoredProof},
    files::{self, LogRecord},
    psam::{self, SamInit},
};
use fenpos_reader::Peer;

/// How many transactions later a torn one is still looked for, so that a long log stays quick.
const MEMORY: usize = 1000;
const MOST_LOG_RECORDS: usize = 64;

/// A command, and as much of its reply as has come.
pub(crate) struct Answered<'a> {
    pub(crate) logged: &'a Logged,
    pub(crate) peer: Peer,
    pub(crate) apdu: Apdu<'a>,
    pub(crate) data: &'a [u8],
    pub(crate) status: Option<Status>,
    /// The card's serial, if the reply holds it.
    pub(crate) decoded_serial: Option<&'a str>,
    pub(crate) checks: &'a [Check],
}

/// What a card has shown since its application was selected, or its money last moved.
#[derive(Default)]
struct Shown {
    counter: Option<(TransactionType, Counter)>,
    log: Vec<LogRecord>,
    proof: Option<StoredProof>,
}

#[derive(Default)]
pub(crate) struct Follower {
    all: Vec<Followed>,
    serial: Option<String>,
    /// The last INITIALIZE, and the command that would end it.
    begun: Option<(Attempt, Instruction)>,
    /// The data of the last command that moves money, until the next INITIALIZE.
    sent: Option<Vec<u8>>,
    /// The MAC2 in its reply.
    mac2: Option<Mac>,
    shown: Shown,
    /// What the PSAM was last asked to sign.
    signed: Option<SamInit>,
}

impl Answered<'_> {
    fn success(&self) -> &[u8] {
        // A program that prints its buffer whatever came shows only what it was filled with.
        let is_filler =
            self.logged.is_status_assumed && self.data.iter().min() == self.data.iter().max();
        if self.status == Some(Status::OK) && !is_filler {
            self.data
        } else {
            &[]
        }
    }

    /// Only two replies are clear: a whole success, and a bare status word that is a listed refusal.
    fn outcome(&self, instruction: Instruction, is_sent_again: bool) -> Outcome {
        let is = |name: &str, right: bool| {
            let mut checks = self.checks.iter();
            checks.any(|check| (check.name, check.right) == (name, right))
        };
        let is_refusal = |status: &Status| {
            // A card refuses the second sending of a command that it has carried out.
            instruction.declaration().refusals.contains(&status.0)
                && self.data.is_empty()
                && !is_sent_again
        };
        match proof_in(instruction, self.success()) {
            // With a wrong MAC1 too, it is the keys that are wrong.
            Some(_) if self.apdu.ins == 0x54 && is("MAC1", true) && is("MAC2", false) => {
                Outcome::WrongMac2
            }
            Some(_) if self.logged.is_status_assumed => Outcome::AnsweredWithoutStatus,
            Some(_) => Outcome::Answered,
            None => self
                .status
                .filter(is_refusal)
                .map_or(Outcome::Torn, Outcome::Refused),
        }
    }
}

impl Follower {
    pub(crate) fn transactions(&self) -> Vec<Seen> {
        self.all.iter().map(Followed::seen).collect()
    }

    pub(crate) fn follow(&mut self, exchange: &Answered<'_>) {
        match exchange.peer {
            Peer::Card => self.follow_card(exchange),
            Peer::Psam => self.follow_psam(exchange),
        };
    }

    fn follow_card(&mut self, exchange: &Answered<'_>) -> Option<()> {
        let (apdu, reply) = (&exchange.apdu, exchange.success());
        let instruction = Instruction::identify(apdu).ok()?;
        if instruction == Instruction::Select {
            (self.serial, self.begun, self.shown) = Default::default();
        }
        if let Some(serial) = exchange.decoded_serial {
            let is_blank = serial.bytes().all(|digit| digit == b'0');
            self.serial = (!is_blank).then(|| serial.to_owned());
        }
        match instruction {
            Instruction::GetTransactionProve => self.shown.proof = Some(Wire::decode(reply)?),
            Instruction::GetLockProof => self.settle_by_lock(&Wire::decode(reply)?),
            Instruction::ReadRecord if apdu.p2 >> 3 == files::LOG_FILE => {
                let is_wanted = !files::is_unused(reply) && self.shown.log.len() < MOST_LOG_RECORDS;
                let record = LogRecord::decode(reply).filter(|_| is_wanted)?;
                self.shown.log.push(record);
                self.settle_by_card();
            }
            _ => match begun_by(instruction, apdu, reply) {
                Some((attempt, ending)) => {
                    (self.begun, self.sent) = (Some((attempt, ending)), None);
                    self.shown.counter = attempt.kind.zip(attempt.known.counter);
                    self.settle_by_card();
                }
                None => self.follow_money(instruction, exchange)?,
            },
        }
        Some(())
    }

    fn follow_money(&mut self, instruction: Instruction, exchange: &Answered<'_>) -> Option<()> {
        let (data, reply) = (exchange.apdu.data, exchange.success());
        let begun = self.begun.filter(|(_, ending)| *ending == instruction);
        let attempt = begun.map(|(attempt, _)| attempt).unwrap_or_default();
        let attempt = attempt.ended_by(instruction, &exchange.apdu)?;
        let is_same = self.sent.replace(data.to_vec()).as_deref() == Some(data);
        let outcome = exchange.outcome(instruction, is_same || exchange.logged.is_repeated);
        let proof = proof_in(instruction, reply);
        self.mac2 = card::DebitProof::decode(reply).map(|proof| proof.mac2);
        (self.begun, self.shown) = Default::default();
        match self.all.last_mut() {
            // Its reply was fetched, or it was sent or printed again.
            Some(last) if is_same => {
                if proof.is_some() {
                    (last.proof, last.outcome) = (proof, outcome);
                }
            }
            _ => self.all.push(Followed {
                line: exchange.logged.line,
                instruction,
                card: self.serial.clone(),
                attempt,
                proof,
                outcome,
            }),
        }
        Some(())
    }

    /// Those of the card in hand that later evidence may settle. With no serial it may be any card.
    fn doubts(&mut self) -> impl Iterator<Item = &mut Followed> {
        let serial = &self.serial;
        let recent = self.all.iter_mut().rev().take(MEMORY);
        recent.filter(move |followed| {
            matches!(followed.outcome, Outcome::Torn | Outcome::Refused(_))
                && serial.is_some()
                && followed.card == *serial
        })
    }

    fn settle_by_card(&mut self) {
        let shown = std::mem::take(&mut self.shown);
        for doubt in self.doubts() {
            // An unlock does not move the counter that its lock took.
            let counts = doubt.instruction != Instruction::DebitForUnlock;
            let Some(kind) = doubt.attempt.kind.filter(|_| counts) else {
                continue;
            };
            let now = shown
                .counter
                .filter(|(of, _)| *of == kind)
                .map(|(_, now)| now);
            let (ground, _) = History::new(&shown.log, kind, now).judge(&doubt.attempt.known);
            // The log has no record of a lock, and holds no new overdraft limit.
            let is_logged = ![Instruction::GreyLock, Instruction::UpdateOverdrawLimit]
                .contains(&doubt.instruction);
            let settles = match ground.verdict() {
                Verdict::Debited => true,
                Verdict::NotDebited => {
                    doubt.outcome == Outcome::Torn
                        && (is_logged || ground == Ground::CounterUnmoved)
                }
                Verdict::Unknown => false,
            };
            if settles {
                doubt.outcome = Outcome::Shown(ground);
            }
        }
        self.shown = shown;
    }

    fn settle_by_lock(&mut self, lock: &LockProof) {
        for doubt in self.doubts() {
            let Attempt { kind, known, .. } = doubt.attempt;
            let shown = (Some(lock.kind), Some(lock.terminal), Some(lock.when));
            let counter_fits = [known.counter, known.counter.and_then(Counter::next)]
                .contains(&Some(lock.counter));
            if (kind, known.terminal, known.when) == shown && counter_fits {
                (doubt.outcome, doubt.proof) = (Outcome::InLockProof, Some(lock.proof));
            }
        }
    }

    fn follow_psam(&mut self, exchange: &Answered<'_>) -> Option<()> {
        match psam::Instruction::identify(&exchange.apdu).ok()? {
            psam::Instruction::InitSamForPurchase | psam::Instruction::InitSamGreyLock => {
                self.signed = SamInit::decode(exchange.apdu.data);
            }
            psam::Instruction::CreditSamForPurchase | psam::Instruction::CertificateSamGreyLock => {
                let mac2 = Mac::decode(exchange.apdu.data)?;
                match exchange.status? {
                    Status::MAC_INVALID if self.mac2 == Some(mac2) => {
                        self.all.last_mut()?.outcome = Outcome::WrongMac2;
                    }
                    Status::OK => self.settle_by_psam(mac2)?,
                    _ => {}
                }
            }
            _ => {}
        }
        Some(())
    }

    fn settle_by_psam(&mut self, mac2: Mac) -> Option<()> {
        let (signed, serial) = (self.signed.take()?, &self.serial);
        let recovered = self.shown.proof.as_ref().filter(|it| it.mac2 == mac2)?;
        let torn = self.all.iter_mut().rev().take(MEMORY).find(|followed| {
            let known = followed.attempt.known;
            (known.counter, known.when) == (Some(signed.counter), Some(signed.when))
                && followed.card == *serial
        })?;
        if torn.proof.is_none() {
            (torn.outcome, torn.proof) = (Outcome::PsamAccepts, Some(recovered.tac));
        }
        Some(())
    }
}
