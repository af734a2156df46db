//! From an APDU to the command that runs it.

use crate::psam::{Psam, Ram, Registers};
use fenpos_cos::{Eeprom, Kernel, Os, Outcome};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::psam::Instruction;

impl Psam {
    fn dispatch(&mut self, instruction: Instruction, apdu: &Apdu<'_>) -> Outcome {
        use Instruction as I;
        if !matches!(
            instruction,
            I::Select | I::GetChallenge | I::ApplicationUnblock
        ) {
            self.kernel.current()?.header.blocked.check()?;
        }
        let fixed_p2 = !matches!(
            instruction,
            I::Select
                | I::ReadRecord
                | I::UpdateRecord
                | I::ReadBinary
                | I::UpdateBinary
                | I::InitForDescrypt
                | I::DesCrypt
        );
        fenpos_cos::require(!fixed_p2 || apdu.p2 == 0, Status::WRONG_PARAMETERS)?;
        match instruction {
            I::Select => self.select(apdu),
            I::ReadRecord => self.read_record(apdu),
            I::UpdateRecord => self.update_record(apdu),
            I::ReadBinary => self.read_binary(apdu),
            I::UpdateBinary => self.update_binary(apdu),
            I::ExternalAuthenticate => self.external_authenticate(apdu),
            // The T=0 link answers this itself whenever there is something to fetch.
            I::GetResponse => Err(Status::UNDEFINED),
            I::GetChallenge => self.kernel.get_challenge(apdu, &[4]),
            I::WriteKey => self.write_key(apdu),
            I::InitForDescrypt => self.init_for_descrypt(apdu),
            I::DesCrypt => self.des_crypt(apdu),
            I::ApplicationUnblock => self.unblock_application(apdu),
            I::InitSamForPurchase => self.init_for_purchase(apdu),
            I::CreditSamForPurchase => self.credit_for_purchase(apdu),
            I::InitSamGreyLock => self.init_grey_lock(apdu),
            I::CertificateSamGreyLock => self.certificate_grey_lock(apdu),
            I::CreditSamGreyLock => self.credit_grey_lock(apdu),
            I::GetGmac => self.get_gmac(apdu),
        }
    }
}

impl Os for Psam {
    const KIND: &'static str = "psam";
    type State = Registers;
    type Mask = ();

    fn boot((): (), eeprom: Eeprom<Registers>) -> Self {
        Self {
            kernel: Kernel::new(eeprom),
            ram: Ram::default(),
        }
    }

    fn mask(&self) -> &() {
        &()
    }

    fn kernel(&self) -> &Kernel<Registers> {
        &self.kernel
    }

    fn kernel_mut(&mut self) -> &mut Kernel<Registers> {
        &mut self.kernel
    }

    fn reset(&mut self) {
        self.ram = Ram::default();
    }

    fn atr(&self) -> Vec<u8> {
        b"\x3B\x6B\x00\x00fenpos PSAM".to_vec()
    }

    fn run(&mut self, apdu: &Apdu<'_>) -> Outcome {
        let instruction = Instruction::identify(apdu);
        let outcome = instruction.and_then(|instruction| self.dispatch(instruction, apdu));
        if instruction != Ok(Instruction::GetChallenge) {
            self.kernel.challenge = None;
        }
        outcome
    }
}
