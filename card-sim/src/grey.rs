//! The grey lock and its two unlocks (6.36 to 6.41).

use crate::{
    Card, Ledger, Wallet,
    card::{Pending, Step},
    ledger::Proof,
    online::Opening,
};
use fenpos_cos::{Blocked, FileKind, Outcome, Secret, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Amount, Cipher, Counter, Mac, TransactionType, Wire,
    card::{
        DebitForUnlock, GreyLock, GreyProof, GreyUnlock, InitializeWithoutAmount, LockProof,
        OfflineQuote, UnlockQuote, key_type,
    },
    files::LogRecord,
    formula::{self, Change, Offline, Online},
};

/// The lock proof of an unlock, from its log record.
fn unlocked(
    state: u8,
    record: &LogRecord,
    balance: Amount,
    counter: Counter,
    proof: Mac,
) -> Option<LockProof> {
    let LogRecord {
        kind,
        terminal,
        when,
        amount,
        ..
    } = *record;
    Some(LockProof {
        state,
        kind,
        account: kind.locked_account().p2(),
        balance,
        counter,
        terminal,
        when,
        mac2_or_amount: amount.fen(),
        proof,
    })
}

impl Card {
    /// The account that P2 names, if it can be locked. A purse can if its application has the key
    /// that unlocks online.
    fn lockable(&self, p2: u8) -> Result<Wallet, Status> {
        let has = |kind: FileKind| self.has_file(kind);
        let has_key = self.find_key(key_type::GREY_UNLOCK, 0).is_ok();
        match p2 {
            1 => require(has(FileKind::Fuel), Status::NOT_SUPPORTED)?,
            2 if !has(FileKind::Fuel) => {
                require(has(FileKind::Purse) && has_key, Status::NOT_SUPPORTED)?
            }
            _ => return Err(Status::WRONG_PARAMETERS),
        }
        self.wallet(p2)
    }

    /// For the commands that name no account.
    fn check_lock_can_be_read(&self, apdu: &Apdu<'_>) -> Result<(), Status> {
        require(apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        match self.lockable(1) {
            Err(Status::NOT_SUPPORTED) => self.lockable(2),
            fuel => fuel,
        }
        .map(drop)
    }

    /// Three wrong unlock MACs in a row block the application until it is unblocked.
    fn count_wrong_unlock<T>(&mut self, result: Result<T, Status>) -> Result<T, Status> {
        if let Err(Status::MAC_INVALID) = result {
            self.count_failure(|ledger| &mut ledger.unlock_failures, Blocked::Temporarily)?;
        }
        result
    }

    pub(crate) fn initialize_grey_lock(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let InitializeWithoutAmount {
            key_index,
            terminal,
        } = parse(apdu)?;
        let Wallet {
            balance,
            offline: counter,
            overdraft,
            ..
        } = self.lockable(apdu.p2)?;
        let (key_version, algorithm) = self.admit(key_type::PURCHASE, key_index, counter)?;
        let random = self.begin(apdu.p2, key_index, Step::Lock(terminal))?;
        Ok(OfflineQuote {
            balance,
            counter,
            overdraft,
            key_version,
            algorithm,
            random,
        }
        .encode())
    }

    pub(crate) fn grey_lock(&mut self, apdu: &Apdu<'_>, pending: Option<Pending>) -> Outcome {
        let GreyLock {
            sequence,
            terminal_random,
            when,
            mac1,
        } = parse(apdu)?;
        let Some(Pending {
            p2,
            key_id,
            random,
            step: Step::Lock(terminal),
        }) = pending
        else {
            return Err(Status::INVALID_STATE);
        };
        require(apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        let Wallet {
            balance, offline, ..
        } = self.lockable(p2)?;
        let kind = TransactionType::grey_lock(p2);
        let lock = Offline {
            kind,
            amount: Amount::ZERO,
            terminal,
            sequence,
            when,
        };
        let card_key = self.find_key(key_type::PURCHASE, key_id)?.key.cipher()?;
        let key = formula::grey_session_key(
            card_key,
            formula::offline_session_input(random, offline, sequence),
            terminal_random,
        );
        let session = Cipher::des(&key);
        self.check_mac(&session, &lock.lock_mac1_input(), mac1)?;

        let gtac = self.sign(self.tac_key(key_id)?.tac_cipher()?, &lock.gtac_input());
        let mac2 = self.sign(&session, &Offline::lock_mac2_input(balance, offline));
        let counter = offline.next().ok_or(Status::COUNTER_EXHAUSTED)?;
        let (state, mac2_or_amount) = (LockProof::LOCKED, u32::from_be_bytes(mac2.0));
        let mut ledger = self.ledger()?.clone();
        ledger.wallet_mut(p2).offline = counter;
        let unread = ledger.lock.take_if(|last| last.has_unread_tac());
        ledger.unread_debit = unread.or(ledger.unread_debit);
        ledger.lock = Some(LockProof {
            state,
            kind,
            account: p2,
            balance,
            counter,
            terminal,
            when,
            mac2_or_amount,
            proof: gtac,
        });
        ledger.lock_key = Secret::new(key.expose());
        ledger.proof = Some(Proof {
            kind,
            counter: offline,
            mac: mac2,
            tac: gtac,
        });
        self.kernel.commit([self.kernel.state_write(ledger)])?;
        Ok(GreyProof { gtac, mac2 }.encode())
    }

    pub(crate) fn debit_for_unlock(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let DebitForUnlock {
            amount,
            counter,
            terminal,
            sequence,
            when,
            gmac,
        } = parse(apdu)?;
        let Wallet {
            balance,
            offline,
            overdraft,
            ..
        } = self.lockable(apdu.p2)?;
        let ledger = self.ledger()?;
        require(ledger.is_locked(), Status::INVALID_STATE)?;
        require(counter == offline, Status::PROOF_UNAVAILABLE)?;
        let checked = self.check_mac(
            &Cipher::des(&ledger.lock_key.key()?),
            &Offline::mac2_input(amount),
            gmac,
        );
        self.count_wrong_unlock(checked)?;
        let balance = balance
            .checked_sub(amount)
            .ok_or(Status::INSUFFICIENT_FUNDS)?;

        let (kind, locked_at) = (
            TransactionType::debit_for_unlock(apdu.p2),
            Counter(counter.0.saturating_sub(1)),
        );
        let tac = self.sign(
            self.tac_key(0)?.tac_cipher()?,
            &Offline {
                kind,
                amount,
                terminal,
                sequence,
                when,
            }
            .tac_input(),
        );
        let record = LogRecord {
            counter: locked_at,
            overdraft,
            amount,
            kind,
            terminal,
            when,
        };
        let mut ledger = Ledger {
            lock_key: Secret::default(),
            unlock_failures: 0,
            unread_debit: None,
            ..self.ledger()?.clone()
        };
        ledger.wallet_mut(apdu.p2).balance = balance;
        ledger.lock = unlocked(LockProof::TAC_UNREAD, &record, balance, counter, tac);
        ledger.proof = Some(Proof {
            kind,
            counter: locked_at,
            mac: Mac::default(),
            tac,
        });
        self.conclude(ledger, record, Vec::new())
            .map(|()| tac.encode())
    }

    pub(crate) fn initialize_grey_unlock(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let InitializeWithoutAmount {
            key_index,
            terminal,
        } = parse(apdu)?;
        let Wallet {
            balance,
            offline: offline_counter,
            online: counter,
            ..
        } = self.lockable(apdu.p2)?;
        require(self.ledger()?.is_locked(), Status::INVALID_STATE)?;
        let (kind, change) = (
            TransactionType::online_unlock(apdu.p2),
            Change::Unlock {
                amount: Amount::ZERO,
                offline_counter,
            },
        );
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
        Ok(UnlockQuote {
            balance,
            offline_counter,
            counter,
            key_version,
            algorithm,
            random,
            mac1,
        }
        .encode())
    }

    pub(crate) fn grey_unlock(&mut self, apdu: &Apdu<'_>, pending: Option<Pending>) -> Outcome {
        let GreyUnlock { amount, when, mac2 } = parse(apdu)?;
        require(apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        let closing = self.close_online(pending, when, mac2, |change| match change {
            Change::Unlock {
                offline_counter, ..
            } => Some(Change::Unlock {
                amount,
                offline_counter,
            }),
            _ => None,
        });
        let mut closing = self.count_wrong_unlock(closing)?;
        let ledger = &mut closing.ledger;
        (ledger.lock_key, ledger.unlock_failures) = (Secret::default(), 0);
        let wallet = ledger.wallet(closing.record.kind.locked_account().p2());
        ledger.lock = unlocked(
            LockProof::CLEAR,
            &closing.record,
            wallet.balance,
            wallet.online,
            closing.proof,
        );
        self.store(closing)
    }

    pub(crate) fn get_lock_proof(&self, apdu: &Apdu<'_>) -> Outcome {
        parse::<()>(apdu)?;
        self.check_lock_can_be_read(apdu)?;
        let ledger = self.ledger()?;
        let lock = ledger.unread_debit.as_ref().or(ledger.lock.as_ref());
        require(
            lock.is_some() || !self.mask.dialect.nothing_is_6985,
            Status::CONDITIONS_NOT_SATISFIED,
        )?;
        Ok(lock.cloned().unwrap_or_default().encode())
    }

    pub(crate) fn clear_tac_unread(&mut self, apdu: &Apdu<'_>) -> Outcome {
        parse::<()>(apdu)?;
        self.check_lock_can_be_read(apdu)?;
        let mut ledger = self.ledger()?.clone();
        match (ledger.unread_debit.take(), &mut ledger.lock) {
            (Some(_), _) => {}
            (None, Some(last)) if last.has_unread_tac() => last.state = LockProof::CLEAR,
            (None, _) => return Ok(Vec::new()),
        }
        self.kernel.commit([self.kernel.state_write(ledger)])
    }
}
