//! What every transaction on an application's money has in common.

use crate::{
    card::{Card, Pending, Step},
    ledger::{Ledger, Proof, Wallet},
};
use fenpos_cos::{File, FileKind, Outcome, StoredKey, Write, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Cipher, Counter, Mac, Random, TransactionType, Wire,
    card::{StoredProof, key_type},
    files::{self, LogRecord},
    fmcos::Cos,
    scheme::Numbering,
};

pub(crate) const ACCOUNT_FILES: [FileKind; 3] =
    [FileKind::Purse, FileKind::Deposit, FileKind::Fuel];

fn numbered(counter: Counter, numbering: Numbering) -> Option<Counter> {
    if numbering == Numbering::After {
        counter.next()
    } else {
        Some(counter)
    }
}

impl Card {
    pub(crate) fn ledger(&self) -> Result<&Ledger, Status> {
        Ok(&self.kernel.current()?.state)
    }

    /// Whether the current directory has a file of this kind.
    pub(crate) fn has_file(&self, kind: FileKind) -> bool {
        let current = self.kernel.current();
        current.is_ok_and(|directory| directory.files.iter().any(|file| file.is(kind)))
    }

    pub(crate) fn holds_money(&self) -> bool {
        ACCOUNT_FILES.into_iter().any(|kind| self.has_file(kind))
    }

    /// The account that P2 names. All but the purse need the PIN.
    pub(crate) fn wallet(&self, p2: u8) -> Result<Wallet, Status> {
        let kinds: &[FileKind] = match p2 {
            1 => &[FileKind::Deposit, FileKind::Fuel],
            2 => &[FileKind::Purse],
            _ => return Err(Status::WRONG_PARAMETERS),
        };
        let current = self.kernel.current()?;
        let mut files = current.files.iter();
        let file = files
            .find(|file| kinds.iter().any(|kind| file.is(*kind)))
            .ok_or(Status::FILE_NOT_FOUND)?;
        if self.cos == Cos::Fmcos {
            self.check_right(file.read_right)?;
        }
        if p2 == 1 {
            self.check_pin()?;
        }
        Ok(current.state.wallet(p2))
    }

    /// An FMCOS purse or deposit names its own.
    pub(crate) fn log_file(&self) -> Result<(usize, &File), Status> {
        let mut wallets = self
            .kernel
            .current()?
            .files
            .iter()
            .filter(|file| file.is(FileKind::Purse) || file.is(FileKind::Deposit));
        let named = wallets.find_map(|wallet| wallet.option);
        self.kernel
            .file_by_id(named.unwrap_or(files::LOG_FILE).into())
    }

    /// The checks that every INITIALIZE makes. Returns the key's version and algorithm.
    pub(crate) fn admit(&self, kind: u8, id: u8, counter: Counter) -> Result<(u8, u8), Status> {
        let header = &self.usable_key(kind, id)?.key.header;
        require(
            kind == key_type::GREY_UNLOCK || !self.ledger()?.is_locked(),
            Status::GREY_LOCKED,
        )?;
        counter.next().ok_or(Status::COUNTER_EXHAUSTED)?;
        // 6.1: without its log, no transaction can complete.
        self.log_file()?;
        Ok((header.version, header.algorithm))
    }

    pub(crate) fn begin(&mut self, p2: u8, key_id: u8, step: Step) -> Result<Random, Status> {
        if self.mask.dialect.proof_wiped_by_initialize {
            self.forget_proof()?;
        }
        let random = self.kernel.dice.random();
        self.pending = Some(Pending {
            p2,
            key_id,
            random,
            step,
        });
        Ok(random)
    }

    fn forget_proof(&mut self) -> Result<(), Status> {
        if self.ledger()?.proof.is_some() {
            self.kernel.commit([self.kernel.state_write(Ledger {
                proof: None,
                ..self.ledger()?.clone()
            })])?;
        }
        Ok(())
    }

    /// The TAC key with the transaction key's id, or else the first. On SmartCOS its right of use
    /// binds like any other key's (2.3).
    pub(crate) fn tac_key(&self, id: u8) -> Result<&StoredKey, Status> {
        let key = self
            .find_key(key_type::TAC, id)
            .or_else(|_| self.find_key(key_type::TAC, 0))?
            .key;
        if self.cos == Cos::SmartCos {
            self.check_right(key.header.use_right)?;
        }
        Ok(key)
    }

    pub(crate) fn sign(&self, key: &Cipher, data: &[u8]) -> Mac {
        let mac = key.mac(data);
        if self.mask.dialect.forged {
            Mac(mac.0.map(|byte| byte ^ 0x5A))
        } else {
            mac
        }
    }

    pub(crate) fn check_mac(&self, key: &Cipher, data: &[u8], given: Mac) -> Result<(), Status> {
        require(
            key.mac(data) == given || self.mask.dialect.forged,
            Status::MAC_INVALID,
        )
    }

    /// Stores the new ledger and the log record, whose counter is `n`, in one atomic step.
    pub(crate) fn conclude(
        &mut self,
        ledger: Ledger,
        mut record: LogRecord,
        also: Vec<Write<Ledger>>,
    ) -> Result<(), Status> {
        let dialect = &self.mask.dialect;
        record.counter =
            numbered(record.counter, dialect.log_counter).ok_or(Status::COUNTER_EXHAUSTED)?;
        let logged = dialect.log_purse_purchases
            || !record
                .kind
                .shares_counter_with(TransactionType::PURSE_PURCHASE);
        let log = self.log_file()?;
        let log = self
            .kernel
            .append_writes(log, record.encode())
            .map_err(|_| Status::CONDITIONS_NOT_SATISFIED)?;
        let writes = [self.kernel.state_write(ledger)]
            .into_iter()
            .chain(log.into_iter().filter(|_| logged));
        self.kernel.commit(writes.chain(also)).map(drop)
    }

    /// 6.31.
    pub(crate) fn get_balance(&self, apdu: &Apdu<'_>) -> Outcome {
        parse::<()>(apdu)?;
        require(apdu.p1 == 0, Status::WRONG_PARAMETERS)?;
        Ok(self.wallet(apdu.p2)?.balance.encode())
    }

    /// 6.32.
    pub(crate) fn get_transaction_prove(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let asked: Counter = parse(apdu)?;
        require(
            self.cos == Cos::Fmcos || self.holds_money(),
            Status::FILE_NOT_FOUND,
        )?;
        let dialect = &self.mask.dialect;
        let is_asked = |proof: &Proof| {
            proof.kind.0 == apdu.p2 && numbered(proof.counter, dialect.proof_counter) == Some(asked)
        };
        let none = if dialect.nothing_is_6985 {
            Status::CONDITIONS_NOT_SATISFIED
        } else {
            Status::PROOF_UNAVAILABLE
        };
        let Proof { mac, tac, kind, .. } = self.ledger()?.proof.filter(is_asked).ok_or(none)?;
        let is_mac3 = kind == TransactionType::UNLOAD || kind.is_online_unlock();
        let reply = StoredProof {
            mac2: if dialect.proof_lacks_mac2 && !is_mac3 {
                Mac::default()
            } else {
                mac
            },
            tac,
        };
        if dialect.proof_given_once {
            self.forget_proof()?;
        }
        Ok(reply.encode())
    }
}
