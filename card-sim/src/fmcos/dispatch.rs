//! From an APDU to the command that runs it.

use super::chip::Fm1208;
use crate::{ledger::Ledger, mask::Mask};
use fenpos_cos::{Eeprom, Kernel, Os, Outcome, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{
    Mac, Wire,
    card::{Instruction, OnlineQuote},
    fmcos::HISTORICAL_START,
};

/// The most that a command or a reply holds.
const BUFFER: usize = 0xEF;

impl Fm1208 {
    fn dispatch(&mut self, apdu: &Apdu<'_>) -> Outcome {
        require(
            !self.0.kernel.eeprom.image().life.blocked,
            Status::NOT_SUPPORTED,
        )?;
        require(
            matches!(apdu.cla, 0x00 | 0x04 | 0x80 | 0x84),
            Status::UNKNOWN_CLASS,
        )?;
        require(apdu.data.len() <= BUFFER, Status::WRONG_LENGTH)?;
        // A blocked application still answers what it takes to leave it, unblock it or block more.
        if !matches!(apdu.ins, 0xA4 | 0x84 | 0x16 | 0x18 | 0x1E) {
            self.0.kernel.current()?.header.blocked.check()?;
        }
        match (apdu.cla, apdu.ins) {
            (0x00, 0xA4) => self.select(apdu),
            (0x80, 0xE0) => self.create_file(apdu),
            (0x80, 0x0E) => self.erase_directory(apdu),
            (0x84, 0x16 | 0x18 | 0x1E) => self.block_or_unblock(apdu),
            (0x00 | 0x04, 0xB0 | 0xB2) => self.read(apdu),
            (0x00 | 0x04, 0xD6) => self.update_binary(apdu),
            (0x00 | 0x04, 0xDC | 0xE2) => self.write_record(apdu),
            (0x00, 0x84) => self.0.kernel.get_challenge(apdu, &[4, 8]),
            (0x00, 0x82) => self.external_authenticate(apdu),
            (0x00, 0x88) => self.internal_authenticate(apdu),
            (0x80 | 0x84, 0xD4) => self.write_key(apdu),
            (0x00, 0x20) => self.verify(apdu),
            (0x80, 0x5E) if apdu.p1 == 1 => self.change_pin(apdu),
            (0x80, 0x5E) => self.reload_pin(apdu),
            (0x84, 0x24) => self.unblock_pin(apdu),
            _ => Err(Status::UNKNOWN_INSTRUCTION),
        }
    }

    fn transact(&mut self, apdu: &Apdu<'_>) -> Outcome {
        use Instruction as I;
        let reply = self.0.run(apdu)?;
        match (Instruction::identify(apdu)?, OnlineQuote::decode(&reply)) {
            (
                I::CreditForLoad | I::DebitForPurchase | I::DebitForUnload | I::UpdateOverdrawLimit,
                _,
            ) => {
                self.0.security.forget_pin();
            }
            // As a real card does with algorithm 03. With 02 it uses a cipher that is not published.
            (I::InitializeForLoad, Some(quote)) if quote.algorithm > 1 => {
                self.0.pending = None;
                let mac1 = Mac::default();
                return Ok(OnlineQuote { mac1, ..quote }.encode());
            }
            _ => {}
        }
        Ok(reply)
    }
}

impl Os for Fm1208 {
    const KIND: &'static str = "fmcos card";
    type State = Ledger;
    type Mask = Mask;

    fn boot(mask: Mask, eeprom: Eeprom<Ledger>) -> Self {
        Self::with(mask, eeprom)
    }

    fn mask(&self) -> &Mask {
        &self.0.mask
    }

    fn kernel(&self) -> &Kernel<Ledger> {
        &self.0.kernel
    }

    fn kernel_mut(&mut self) -> &mut Kernel<Ledger> {
        &mut self.0.kernel
    }

    fn reset(&mut self) {
        self.0.reset();
        self.enter(0);
    }

    /// That of the chip with contacts. Its serial is four zeros and its UID.
    fn atr(&self) -> Vec<u8> {
        let [_, _, _, _, uid @ ..] = self.0.mask.chip_serial.0;
        [
            &[0x3B, 0x6B, 0x00, 0x00][..],
            &HISTORICAL_START,
            &[0; 5],
            &uid,
        ]
        .concat()
    }

    fn run(&mut self, apdu: &Apdu<'_>) -> Outcome {
        if apdu.cla == 0x80 && matches!(apdu.ins, 0x50 | 0x52 | 0x54 | 0x58 | 0x5A | 0x5C | 0xDC) {
            return self.transact(apdu);
        }
        // Reading may come between a transaction's two steps. Anything else ends it.
        self.0.pending.take_if(|_| !matches!(apdu.ins, 0xB0 | 0xB2));
        let outcome = self.dispatch(apdu);
        self.0.kernel.challenge.take_if(|_| apdu.ins != 0x84);
        outcome
    }
}
