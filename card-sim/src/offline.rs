//! Purchase, cash withdrawal (6.25 to 6.28) and compound purchase.

use crate::{
    Card,
    card::{Pending, Step},
    ledger::Proof,
};
use fenpos_cos::{FileKind, Outcome, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    TransactionType, Wire,
    card::{Debit, DebitProof, Initialize, Instruction, OfflineQuote, key_type},
    files::{self, LogRecord},
    fmcos::Cos,
    formula::{self, Offline},
};

const MOST_CACHED_WRITES: usize = 16;

impl Card {
    pub(crate) fn initialize_debit(
        &mut self,
        instruction: Instruction,
        apdu: &Apdu<'_>,
    ) -> Outcome {
        let Initialize {
            key_index,
            amount,
            terminal,
        } = parse(apdu)?;
        let kind = match (instruction, apdu.p2) {
            (Instruction::InitializeForPurchase, p2) => TransactionType::purchase(p2),
            (Instruction::InitializeForCash, 1) => TransactionType::CASH_WITHDRAWAL,
            (Instruction::InitializeForCompound, 2) => TransactionType::COMPOUND_PURCHASE,
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        // 6.27: a fuel balance answers to the deposit's P2, but gives no cash.
        require(
            kind != TransactionType::CASH_WITHDRAWAL || self.has_file(FileKind::Deposit),
            Status::FILE_NOT_FOUND,
        )?;
        let wallet = self.wallet(apdu.p2)?;
        let (balance, counter, overdraft) = (wallet.balance, wallet.offline, wallet.overdraft);
        let (key_version, algorithm) = self.admit(key_type::PURCHASE, key_index, counter)?;
        require(amount <= balance, Status::INSUFFICIENT_FUNDS)?;
        let random = self.begin(
            apdu.p2,
            key_index,
            Step::Debit {
                kind,
                amount,
                terminal,
                records: Vec::new(),
            },
        )?;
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

    /// Holds a record for the debit to write. The third byte of a record is its lock flag.
    pub(crate) fn cache_record(&mut self, apdu: &Apdu<'_>, pending: Option<Pending>) -> Outcome {
        let mut pending = pending.ok_or(Status::INVALID_STATE)?;
        let Step::Debit {
            kind: TransactionType::COMPOUND_PURCHASE,
            records,
            ..
        } = &mut pending.step
        else {
            return Err(Status::INVALID_STATE);
        };
        require(!apdu.data.is_empty(), Status::WRONG_LENGTH)?;
        require(records.len() < MOST_CACHED_WRITES, Status::NO_SPACE)?;
        let (index, file) = self.kernel.addressed_records(apdu)?;
        require(
            file.id != u16::from(files::LOG_FILE),
            Status::WRONG_FILE_TYPE,
        )?;
        if file.is(FileKind::Cyclic) {
            records.extend(
                self.kernel
                    .append_writes((index, file), apdu.data.to_vec())?,
            );
        } else {
            let slot = self.kernel.addressed_slot(file, apdu)?;
            let old = file.record(slot)?;
            let has_flag = self.cos == Cos::SmartCos || file.is(FileKind::Variable);
            require(!has_flag || old.get(2) != Some(&1), Status::RECORD_LOCKED)?;
            require(apdu.data.len() <= old.len(), Status::NO_SPACE)?;
            let mut new = apdu.data.to_vec();
            new.resize(old.len(), 0);
            records.push(self.kernel.record_write((index, file), slot, &new)?);
        }
        self.pending = Some(pending);
        Ok(Vec::new())
    }

    pub(crate) fn debit(&mut self, apdu: &Apdu<'_>, pending: Option<Pending>) -> Outcome {
        let Debit {
            sequence,
            when,
            mac1,
        } = parse(apdu)?;
        require(apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        let Some(Pending {
            p2,
            key_id,
            random,
            step:
                Step::Debit {
                    kind,
                    amount,
                    terminal,
                    records,
                },
        }) = pending
        else {
            return Err(Status::INVALID_STATE);
        };
        let mut ledger = self.ledger()?.clone();
        let wallet = ledger.wallet_mut(p2);
        let (counter, overdraft) = (wallet.offline, wallet.overdraft);
        let sale = Offline {
            kind,
            amount,
            terminal,
            sequence,
            when,
        };
        let key = self.find_key(key_type::PURCHASE, key_id)?.key.cipher()?;
        let session = formula::session(
            key,
            formula::offline_session_input(random, counter, sequence),
        );
        self.check_mac(&session, &sale.mac1_input(), mac1)?;

        let tac = self.sign(self.tac_key(key_id)?.tac_cipher()?, &sale.tac_input());
        let mac2 = self.sign(&session, &Offline::mac2_input(amount));
        wallet.balance = wallet
            .balance
            .checked_sub(amount)
            .ok_or(Status::INSUFFICIENT_FUNDS)?;
        wallet.offline = counter.next().ok_or(Status::COUNTER_EXHAUSTED)?;
        ledger.proof = Some(Proof {
            kind,
            counter,
            mac: mac2,
            tac,
        });
        self.conclude(
            ledger,
            LogRecord {
                counter,
                overdraft,
                amount,
                kind,
                terminal,
                when,
            },
            records,
        )?;
        Ok(DebitProof { tac, mac2 }.encode())
    }
}
