//! The MACs of loads, unloads, overdraft updates and online unlocks.

use super::checker::Checker;
use fenpos_iso7816::Apdu;
use fenpos_keys::Role;
use fenpos_pboc::{
    Amount, Mac, Random, TerminalId, TransactionType, When, Wire,
    card::{self, Initialize, Instruction},
    formula::{self, Change, Online},
};

#[derive(Clone, Copy)]
pub(super) struct Session {
    online: Online,
    algorithm: u8,
    random: Random,
}

impl Session {
    /// Checks the MAC1 of an INITIALIZE.
    pub(super) fn open(
        checker: &mut Checker,
        instruction: Instruction,
        apdu: &Apdu<'_>,
        reply: &[u8],
    ) -> Option<Self> {
        let (session, mac1) = online_opening(instruction, apdu, reply)?;
        session.check(checker, "MAC1", mac1, |online| online.mac1_input());
        Some(session)
    }

    /// Checks the MAC2 of the command that moves the money, and the card's proof.
    pub(super) fn close(
        mut self,
        checker: &mut Checker,
        instruction: Instruction,
        apdu: &Apdu<'_>,
        reply: Option<&[u8]>,
    ) -> Option<()> {
        let (when, mac2) = online_closing(instruction, apdu.data, &mut self.online.change)?;
        self.check(checker, "MAC2", mac2, |online| online.mac2_input(when));
        let proof = Mac::decode(reply?)?;
        let input = |online: Online| online.proof_input(when).unwrap_or_default();
        if self.online.is_proved_by_mac3() {
            self.check(checker, "MAC3", proof, input);
        } else {
            let terms = (self.algorithm, self.online.kind);
            checker.check(("TAC", Role::Tac), terms, &proof.0, |guess| {
                guess.tac(input(self.of_kind(guess.kind)))
            });
        }
        Some(())
    }

    fn check(
        &self,
        checker: &mut Checker,
        name: &'static str,
        found: Mac,
        data: impl Fn(Online) -> Vec<u8>,
    ) {
        let input = formula::online_session_input(self.random, self.online.counter);
        let (role, terms) = (
            Role::of_change(self.online.change),
            (self.algorithm, self.online.kind),
        );
        checker.check((name, role), terms, &found.0, |guess| {
            let key = guess.cipher().session_key(input);
            guess.under_session(input, key, data(self.of_kind(guess.kind)))
        });
    }

    /// A wrong type is one of the mistakes that a check tries.
    fn of_kind(&self, kind: TransactionType) -> Online {
        Online {
            kind,
            ..self.online
        }
    }
}

fn online_opening(
    instruction: Instruction,
    apdu: &Apdu<'_>,
    reply: &[u8],
) -> Option<(Session, Mac)> {
    let terminal = TerminalId(*apdu.data.last_chunk()?);
    let (kind, change, balance, counter, algorithm, random, mac1) = match instruction {
        Instruction::InitializeForUpdate => {
            let card::UpdateQuote {
                balance,
                counter,
                overdraft,
                algorithm,
                random,
                mac1,
                ..
            } = Wire::decode(reply)?;
            (
                TransactionType::OVERDRAFT_UPDATE,
                Change::Overdraft {
                    old: overdraft,
                    new: overdraft,
                },
                balance,
                counter,
                algorithm,
                random,
                mac1,
            )
        }
        Instruction::InitializeForGreyUnlock => {
            let card::UnlockQuote {
                balance,
                offline_counter,
                counter,
                algorithm,
                random,
                mac1,
                ..
            } = Wire::decode(reply)?;
            (
                TransactionType::online_unlock(apdu.p2),
                Change::Unlock {
                    amount: Amount::ZERO,
                    offline_counter,
                },
                balance,
                counter,
                algorithm,
                random,
                mac1,
            )
        }
        _ => {
            let Initialize { amount, .. } = Wire::decode(apdu.data)?;
            let card::OnlineQuote {
                balance,
                counter,
                algorithm,
                random,
                mac1,
                ..
            } = Wire::decode(reply)?;
            let (kind, change) = match instruction {
                Instruction::InitializeForLoad => {
                    (TransactionType::load(apdu.p2), Change::Load(amount))
                }
                _ => (TransactionType::UNLOAD, Change::Unload(amount)),
            };
            (kind, change, balance, counter, algorithm, random, mac1)
        }
    };
    Some((
        Session {
            online: Online {
                kind,
                change,
                balance,
                counter,
                terminal,
            },
            algorithm,
            random,
        },
        mac1,
    ))
}

/// Adds to `change` what only the second command says.
fn online_closing(
    instruction: Instruction,
    data: &[u8],
    change: &mut Change,
) -> Option<(When, Mac)> {
    match (instruction, change) {
        (Instruction::UpdateOverdrawLimit, Change::Overdraft { new, .. }) => {
            let card::NewLimit { limit, when, mac2 } = Wire::decode(data)?;
            *new = limit;
            Some((when, mac2))
        }
        (Instruction::GreyUnlock, Change::Unlock { amount: taken, .. }) => {
            let card::GreyUnlock { amount, when, mac2 } = Wire::decode(data)?;
            *taken = amount;
            Some((when, mac2))
        }
        _ => card::HostApproval::decode(data).map(|approval| (approval.when, approval.mac2)),
    }
}
