//! The grey lock, whose session is in EEPROM so that it outlasts a power cut.

use crate::psam::{Issued, Lock, Psam, Registers};
use fenpos_cos::{Outcome, Secret, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Algorithm, Cipher, Sequence, TransactionType, Wire, concatenate,
    formula::{self, Offline},
    psam::{Gmac, GreyCredit, GreyGrant, Mac2, SamInit},
};

impl Psam {
    pub(crate) fn init_grey_lock(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let init: SamInit = parse(apdu)?;
        let (card_key, lock) = self.prepare(&init)?;
        require(
            matches!(
                init.kind,
                TransactionType::GREY_LOCK | TransactionType::PURSE_GREY_LOCK
            ) && card_key.algorithm() == Algorithm::Des,
            Status::WRONG_DATA,
        )?;
        let (sequence, terminal_random) = (lock.sequence, self.kernel.dice.random());
        let input = formula::offline_session_input(init.random, init.counter, sequence);
        let key = formula::grey_session_key(&card_key, input, terminal_random);
        let mac1 = Cipher::des(&key).mac(&lock.lock_mac1_input());
        let card = init.factor.first().copied().unwrap_or_default();
        let lock = Lock {
            key: Secret::new(key.expose()),
            card,
            counter: init.counter,
            balance: init.amount,
            sequence,
            certified: false,
        };
        self.kernel.commit([self.kernel.state_write(Registers {
            lock: Some(lock),
            ..self.registers()?
        })])?;
        Ok(GreyGrant {
            sequence,
            terminal_random,
            mac1,
        }
        .encode())
    }

    pub(crate) fn certificate_grey_lock(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let Mac2 { mac2 } = parse(apdu)?;
        let mut registers = self.registers()?;
        let lock = registers.lock.take().ok_or(Status::INVALID_STATE)?;
        if Cipher::des(&lock.key.key()?).mac(&Offline::lock_mac2_input(lock.balance, lock.counter))
            != mac2
        {
            return self.refuse_mac2(registers);
        }
        let registers = Registers {
            lock: Some(Lock {
                certified: true,
                ..lock
            }),
            wrong_mac2s: 0,
            ..registers
        };
        self.kernel.commit([self.kernel.state_write(registers)])
    }

    pub(crate) fn credit_grey_lock(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let GreyCredit {
            kind,
            card,
            counter,
            amount,
        } = parse(apdu)?;
        let mut registers = self.registers()?;
        let lock = registers
            .lock
            .take()
            .filter(|lock| lock.certified)
            .ok_or(Status::INVALID_STATE)?;
        let counts = counter == lock.counter || Some(counter) == lock.counter.next();
        require(
            matches!(
                kind,
                TransactionType::DEBIT_FOR_UNLOCK | TransactionType::PURSE_DEBIT_FOR_UNLOCK
            ) && card == lock.card
                && counts,
            Status::WRONG_DATA,
        )?;
        require(amount <= lock.balance, Status::INSUFFICIENT_FUNDS)?;
        let key = Cipher::des(&lock.key.key()?);
        let gmac = key.mac(&Offline::mac2_input(amount));
        // Ours: no source gives SAMTAC's input.
        let sam_tac = key.mac(&concatenate!(
            kind,
            card,
            lock.counter,
            amount,
            lock.sequence
        ));
        let under = lock.sequence.next().ok_or(Status::COUNTER_EXHAUSTED)?;
        registers.last_gmac = Some(Issued {
            under,
            gmac,
            sam_tac,
        });
        self.kernel
            .commit([self.kernel.state_write(registers), self.raise_sequence()?])?;
        Ok(Gmac { gmac, sam_tac }.encode())
    }

    pub(crate) fn get_gmac(&self, apdu: &Apdu<'_>) -> Outcome {
        let asked: Sequence = parse(apdu)?;
        let issued = self
            .registers()?
            .last_gmac
            .filter(|issued| issued.under == asked);
        let Issued { gmac, sam_tac, .. } = issued.ok_or(Status::PROOF_UNAVAILABLE)?;
        Ok(Gmac { gmac, sam_tac }.encode())
    }
}
