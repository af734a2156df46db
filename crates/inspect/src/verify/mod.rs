//! Following a log's transactions, to know which MACs each exchange holds and what they cover.

mod authentication;
mod checker;
mod offline;
mod online;

use crate::{Check, TestKeys, mistakes::Derivation};
use authentication::Authentication;
use checker::Checker;
use fenpos_iso7816::Apdu;
use fenpos_pboc::{Wire, card::Instruction, psam::SamInit, scheme::Scheme};
use fenpos_reader::Peer;

enum Begun {
    Offline(offline::Begun),
    Online(online::Session),
}

pub(crate) struct Verifier {
    checker: Checker,
    authentication: Authentication,
    begun: Option<Begun>,
    last_lock: Option<offline::LockSession>,
}

impl Verifier {
    pub(crate) fn new(keys: TestKeys, schemes: Vec<Scheme>) -> Self {
        let derivation = Derivation {
            keys,
            schemes,
            identity: None,
            sam_factors: Vec::new(),
        };
        Self {
            checker: Checker {
                derivation,
                checks: Vec::new(),
            },
            authentication: Authentication::default(),
            begun: None,
            last_lock: None,
        }
    }

    /// `reply` is there only if the command succeeded.
    pub(crate) fn follow(
        &mut self,
        peer: Peer,
        apdu: &Apdu<'_>,
        reply: Option<&[u8]>,
    ) -> Vec<Check> {
        match (peer, apdu.ins) {
            (Peer::Psam, 0x70 | 0x40) => {
                self.checker.derivation.sam_factors = SamInit::decode(apdu.data)
                    .map(|init| init.factor)
                    .unwrap_or_default();
            }
            (Peer::Psam, _) => {}
            (Peer::Card, _) => {
                self.checker.learn_identity(apdu, reply.unwrap_or_default());
                self.authentication.follow(&mut self.checker, apdu, reply);
                if let Ok(instruction) = Instruction::identify(apdu) {
                    self.follow_transaction(instruction, apdu, reply);
                }
            }
        }
        std::mem::take(&mut self.checker.checks)
    }

    fn follow_transaction(
        &mut self,
        instruction: Instruction,
        apdu: &Apdu<'_>,
        reply: Option<&[u8]>,
    ) {
        use Instruction as I;
        let checker = &mut self.checker;
        match (instruction, &self.begun) {
            (
                I::InitializeForPurchase
                | I::InitializeForCash
                | I::InitializeForCompound
                | I::InitializeForGreyLock,
                _,
            ) => {
                let begun = reply.and_then(|reply| offline::Begun::by(instruction, apdu, reply));
                self.begun = begun.map(Begun::Offline);
            }
            (I::DebitForPurchase, Some(Begun::Offline(begun))) => {
                begun.check_debit(checker, apdu, reply);
            }
            (I::GreyLock, Some(Begun::Offline(begun))) => {
                self.last_lock = begun.check_lock(checker, apdu, reply).or(self.last_lock);
            }
            (I::DebitForUnlock, _) => {
                offline::check_unlock(checker, self.last_lock, apdu, reply);
            }
            (
                I::InitializeForLoad
                | I::InitializeForUnload
                | I::InitializeForUpdate
                | I::InitializeForGreyUnlock,
                _,
            ) => {
                let opened = reply
                    .and_then(|reply| online::Session::open(checker, instruction, apdu, reply));
                self.begun = opened.map(Begun::Online);
            }
            (
                I::CreditForLoad | I::DebitForUnload | I::UpdateOverdrawLimit | I::GreyUnlock,
                Some(Begun::Online(session)),
            ) => {
                session.close(checker, instruction, apdu, reply);
            }
            _ => {}
        }
    }
}
