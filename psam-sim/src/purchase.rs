//! MAC1 and MAC2 of a purchase (3.5, 3.6).

use crate::{
    keys,
    psam::{Psam, Registers, UpperLevels},
};
use fenpos_cos::{Blocked, Outcome, Write, parse, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Algorithm, Cipher, Sequence, TerminalId, Wire,
    formula::{self, Offline},
    psam::{self, Grant, Mac2, SamInit, key_type},
};

impl Psam {
    fn terminal(&self) -> Result<TerminalId, Status> {
        let mut files = self.kernel.master_file()?.files.iter();
        let file = files.find(|file| file.id == u16::from(psam::TERMINAL_FILE));
        file.and_then(|file| TerminalId::take(&mut file.body.0.as_slice()))
            .ok_or(Status::FILE_NOT_FOUND)
    }

    fn sequence(&self) -> Result<Sequence, Status> {
        let (_, file) = self.kernel.file_by_id(psam::SEQUENCE_FILE.into())?;
        Sequence::take(&mut file.body.0.as_slice()).ok_or(Status::FILE_NOT_FOUND)
    }

    pub(crate) fn raise_sequence(&self) -> Result<Write<Registers>, Status> {
        let next = self.sequence()?.next().ok_or(Status::COUNTER_EXHAUSTED)?;
        self.kernel.bytes_write(
            self.kernel.file_by_id(psam::SEQUENCE_FILE.into())?,
            0,
            &next.0.to_be_bytes(),
        )
    }

    /// The card's own purchase key, and the sale with this terminal's id and sequence number.
    pub(crate) fn prepare(&mut self, init: &SamInit) -> Result<(Cipher, Offline), Status> {
        let (own, upper) = init
            .factor
            .split_first()
            .filter(|_| init.factor.len() <= 3)
            .ok_or(Status::WRONG_LENGTH)?;
        let family = Algorithm::from_id(init.algorithm);
        let (key, master) = self.key_where(|key| {
            keys::type_of(key) == key_type::PURCHASE
                && key.header.version == init.key_version
                && Algorithm::from_id(key.header.algorithm) == family
        })?;
        require(
            init.factor.len() == keys::levels_of(master),
            Status::WRONG_DATA,
        )?;
        let (terminal, sequence) = (self.terminal()?, self.sequence()?);
        sequence.next().ok_or(Status::COUNTER_EXHAUSTED)?;
        let card_key = match self
            .ram
            .upper_levels
            .as_ref()
            .filter(|kept| kept.key == key && kept.factors == upper)
        {
            Some(kept) => kept.cipher.child(*own),
            None => {
                let cipher = upper
                    .iter()
                    .rev()
                    .fold(master.cipher()?.clone(), |cipher, factor| {
                        cipher.child(*factor)
                    });
                self.ram
                    .upper_levels
                    .insert(UpperLevels {
                        key,
                        factors: upper.to_vec(),
                        cipher,
                    })
                    .cipher
                    .child(*own)
            }
        };
        Ok((
            card_key,
            Offline {
                kind: init.kind,
                amount: init.amount,
                terminal,
                sequence,
                when: init.when,
            },
        ))
    }

    /// Spends a try, and blocks the application at the last. `registers` is stored with the count.
    pub(crate) fn refuse_mac2(&mut self, mut registers: Registers) -> Outcome {
        registers.wrong_mac2s = registers.wrong_mac2s.saturating_add(1);
        let left = psam::MAC2_TRIES.saturating_sub(registers.wrong_mac2s);
        let block = self
            .kernel
            .header_write(|header| header.blocked = Blocked::Temporarily)?;
        self.kernel.commit(
            [self.kernel.state_write(registers)]
                .into_iter()
                .chain((left == 0).then_some(block)),
        )?;
        Err(Status::wrong_with_tries(left))
    }

    pub(crate) fn init_for_purchase(&mut self, apdu: &Apdu<'_>) -> Outcome {
        self.ram.purchase = None;
        let init: SamInit = parse(apdu)?;
        let (card_key, sale) = self.prepare(&init)?;
        let session = formula::session(
            &card_key,
            formula::offline_session_input(init.random, init.counter, sale.sequence),
        );
        let mac1 = session.mac(&sale.mac1_input());
        self.ram.purchase = Some((session, sale.amount));
        Ok(Grant {
            sequence: sale.sequence,
            mac1,
        }
        .encode())
    }

    pub(crate) fn credit_for_purchase(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let Mac2 { mac2 } = parse(apdu)?;
        let (session, amount) = self.ram.purchase.take().ok_or(Status::INVALID_STATE)?;
        let registers = self.registers()?;
        if session.mac(&Offline::mac2_input(amount)) != mac2 {
            return self.refuse_mac2(registers);
        }
        let restore = (registers.wrong_mac2s > 0).then(|| {
            self.kernel.state_write(Registers {
                wrong_mac2s: 0,
                ..registers
            })
        });
        self.kernel
            .commit([self.raise_sequence()?].into_iter().chain(restore))
    }
}
