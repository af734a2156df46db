//! Load (6.23, 6.24), unload (6.29, 6.30) and overdraft update (6.34, 6.35).

use crate::{
    Card, Ledger,
    card::{Pending, Step},
    ledger::Proof,
};
use fenpos_cos::{Outcome, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Amount, Cipher, Mac, Random, TransactionType, When, Wire,
    card::{
        HostApproval, Initialize, InitializeWithoutAmount, Instruction, NewLimit, OnlineQuote,
        UpdateQuote, key_type,
    },
    files::LogRecord,
    formula::{self, Change, Online},
};

fn key_of(change: Change) -> u8 {
    match change {
        Change::Load(_) => key_type::LOAD,
        Change::Unload(_) => key_type::UNLOAD,
        Change::Overdraft { .. } => key_type::UPDATE,
        Change::Unlock { .. } => key_type::GREY_UNLOCK,
    }
}

/// What an online INITIALIZE answers, besides the balance and the counter.
pub(crate) struct Opening {
    pub(crate) key_version: u8,
    pub(crate) algorithm: u8,
    pub(crate) random: Random,
    pub(crate) mac1: Mac,
}

/// An online transaction whose MAC2 was right, ready to be stored.
pub(crate) struct Closing {
    pub(crate) ledger: Ledger,
    pub(crate) record: LogRecord,
    pub(crate) proof: Mac,
}

impl Card {
    fn online_session(
        &self,
        key_id: u8,
        random: Random,
        online: &Online,
    ) -> Result<Cipher, Status> {
        let key = self.find_key(key_of(online.change), key_id)?.key.cipher()?;
        Ok(formula::session(
            key,
            formula::online_session_input(random, online.counter),
        ))
    }

    pub(crate) fn open_online(
        &mut self,
        p2: u8,
        key_id: u8,
        online: Online,
    ) -> Result<Opening, Status> {
        self.check_pin()?;
        let (key_version, algorithm) = self.admit(key_of(online.change), key_id, online.counter)?;
        match online.change {
            Change::Load(_) => online
                .new_balance()
                .ok_or(Status::CONDITIONS_NOT_SATISFIED)?,
            _ => online.new_balance().ok_or(Status::INSUFFICIENT_FUNDS)?,
        };
        let random = self.begin(p2, key_id, Step::Online(online))?;
        let mac1 = self.sign(
            &self.online_session(key_id, random, &online)?,
            &online.mac1_input(),
        );
        Ok(Opening {
            key_version,
            algorithm,
            random,
            mac1,
        })
    }

    /// `complete` adds what the second command brings, or refuses a transaction of another kind.
    pub(crate) fn close_online(
        &self,
        pending: Option<Pending>,
        when: When,
        mac2: Mac,
        complete: impl FnOnce(Change) -> Option<Change>,
    ) -> Result<Closing, Status> {
        let Some(Pending {
            p2,
            key_id,
            random,
            step: Step::Online(mut online),
        }) = pending
        else {
            return Err(Status::INVALID_STATE);
        };
        online.change = complete(online.change).ok_or(Status::INVALID_STATE)?;
        let session = self.online_session(key_id, random, &online)?;
        self.check_mac(&session, &online.mac2_input(when), mac2)?;
        let (balance, input) = online
            .new_balance()
            .zip(online.proof_input(when))
            .ok_or(Status::INSUFFICIENT_FUNDS)?;

        let Online {
            kind,
            counter,
            terminal,
            ..
        } = online;
        let mut ledger = self.ledger()?.clone();
        let wallet = ledger.wallet_mut(p2);
        wallet.balance = balance;
        wallet.online = counter.next().ok_or(Status::COUNTER_EXHAUSTED)?;
        let amount = match online.change {
            Change::Load(amount) | Change::Unload(amount) | Change::Unlock { amount, .. } => amount,
            Change::Overdraft { new, .. } => {
                wallet.overdraft = new;
                Amount::ZERO
            }
        };
        let record = LogRecord {
            counter,
            overdraft: wallet.overdraft,
            amount,
            kind,
            terminal,
            when,
        };
        let by_mac3 = online.is_proved_by_mac3();
        let proof = self.sign(
            if by_mac3 {
                &session
            } else {
                self.tac_key(key_id)?.tac_cipher()?
            },
            &input,
        );
        let (mac, tac) = if by_mac3 {
            (proof, Mac::default())
        } else {
            (Mac::default(), proof)
        };
        ledger.proof = Some(Proof {
            kind,
            counter,
            mac,
            tac,
        });
        Ok(Closing {
            ledger,
            record,
            proof,
        })
    }

    pub(crate) fn store(
        &mut self,
        Closing {
            ledger,
            record,
            proof,
        }: Closing,
    ) -> Outcome {
        self.conclude(ledger, record, Vec::new())
            .map(|()| proof.encode())
    }

    pub(crate) fn initialize_transfer(
        &mut self,
        instruction: Instruction,
        apdu: &Apdu<'_>,
    ) -> Outcome {
        let Initialize {
            key_index,
            amount,
            terminal,
        } = parse(apdu)?;
        let (kind, change) = match (instruction, apdu.p2) {
            (Instruction::InitializeForLoad, p2) => {
                (TransactionType::load(p2), Change::Load(amount))
            }
            (_, 1) => (TransactionType::UNLOAD, Change::Unload(amount)),
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        let wallet = self.wallet(apdu.p2)?;
        let (balance, counter) = (wallet.balance, wallet.online);
        let Opening {
            key_version,
            algorithm,
            random,
            mac1,
        } = self.open_online(
            apdu.p2,
            key_index,
            Online {
                kind,
                change,
                balance,
                counter,
                terminal,
            },
        )?;
        Ok(OnlineQuote {
            balance,
            counter,
            key_version,
            algorithm,
            random,
            mac1,
        }
        .encode())
    }

    pub(crate) fn finish_transfer(
        &mut self,
        instruction: Instruction,
        apdu: &Apdu<'_>,
        pending: Option<Pending>,
    ) -> Outcome {
        let HostApproval { when, mac2 } = parse(apdu)?;
        require(apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        self.store(self.close_online(pending, when, mac2, |change| {
            match (instruction, change) {
                (Instruction::CreditForLoad, Change::Load(_))
                | (Instruction::DebitForUnload, Change::Unload(_)) => Some(change),
                _ => None,
            }
        })?)
    }

    pub(crate) fn initialize_update(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let InitializeWithoutAmount {
            key_index,
            terminal,
        } = parse(apdu)?;
        require(apdu.p2 == 1, Status::WRONG_PARAMETERS)?;
        let wallet = self.wallet(1)?;
        let (balance, counter, overdraft) = (wallet.balance, wallet.online, wallet.overdraft);
        let (kind, change) = (
            TransactionType::OVERDRAFT_UPDATE,
            Change::Overdraft {
                old: overdraft,
                new: overdraft,
            },
        );
        let Opening {
            key_version,
            algorithm,
            random,
            mac1,
        } = self.open_online(
            1,
            key_index,
            Online {
                kind,
                change,
                balance,
                counter,
                terminal,
            },
        )?;
        Ok(UpdateQuote {
            balance,
            counter,
            overdraft,
            key_version,
            algorithm,
            random,
            mac1,
        }
        .encode())
    }

    pub(crate) fn update_overdraw_limit(
        &mut self,
        apdu: &Apdu<'_>,
        pending: Option<Pending>,
    ) -> Outcome {
        let NewLimit { limit, when, mac2 } = parse(apdu)?;
        require(apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        self.store(
            self.close_online(pending, when, mac2, |change| match change {
                Change::Overdraft { old, .. } => Some(Change::Overdraft { old, new: limit }),
                _ => None,
            })?,
        )
    }
}
