//! From an APDU to the command that runs it.

use crate::{
    card::{Card, Pending, Security},
    ledger::Ledger,
    mask::Mask,
};
use fenpos_cos::{Blocked, Eeprom, FileKind, Image, Kernel, Os, Outcome, Secret, require};
use fenpos_iso7816::{Apdu, Status};
use fenpos_pboc::{Key, card::Instruction, fmcos::Cos};

impl Card {
    /// As from the factory: no files, and the transport code FF×8.
    pub fn blank(mask: Mask) -> Self {
        Self::boot(mask, Eeprom::default())
    }

    /// The same, made to order with another transport code (6.1).
    pub fn blank_with_code(mask: Mask, transport_code: &Key) -> Self {
        let is_own = transport_code.expose() != Key::factory().expose();
        let image = Image {
            transport_code: is_own.then(|| Secret::new(transport_code.expose())),
            ..Image::default()
        };
        Self::boot(mask, Eeprom::with(image))
    }

    fn dispatch(
        &mut self,
        instruction: Instruction,
        apdu: &Apdu<'_>,
        pending: Option<Pending>,
    ) -> Outcome {
        use Instruction as I;
        match instruction {
            I::CreateFile => self.create_file(apdu),
            I::WriteKey => self.write_key(apdu),
            I::GenerateKey => self.generate_key(apdu),
            I::Crypt => self.crypt(apdu),
            I::ApplicationBlock => self.block_application(apdu),
            I::ApplicationUnblock => self.unblock_application(apdu),
            I::CardBlock => self.block_card(apdu),
            I::ExternalAuthenticate => self.external_authenticate(apdu),
            I::GetChallenge if self.is_in_resident_id() => self.kernel.get_challenge(apdu, &[4]),
            I::GetChallenge => self.kernel.get_challenge(apdu, &[4, 8, 16]),
            // The T=0 link answers this itself whenever there is something to fetch.
            I::GetResponse => Err(Status::UNDEFINED),
            I::InternalAuthenticate => self.internal_authenticate(apdu),
            I::PinUnblock => self.unblock_pin_by_key(apdu),
            I::ReadBinary => self.read_binary(apdu),
            I::ReadRecord => self.read_record(apdu),
            I::Select => self.select(apdu),
            I::UpdateBinary => self.update_binary(apdu),
            I::AppendRecord => self.append_record(apdu),
            I::UpdateRecord => self.update_record(apdu),
            I::Verify => self.verify(apdu),
            I::ChangePin => self.change_pin(apdu),
            I::ReloadPin => self.reload_pin(apdu),
            I::Unblock => self.unblock_pin_by_super_pin(apdu),
            I::InitializeForLoad | I::InitializeForUnload => {
                self.initialize_transfer(instruction, apdu)
            }
            I::CreditForLoad | I::DebitForUnload => {
                self.finish_transfer(instruction, apdu, pending)
            }
            I::InitializeForPurchase | I::InitializeForCash | I::InitializeForCompound => {
                self.initialize_debit(instruction, apdu)
            }
            I::CacheRecord => self.cache_record(apdu, pending),
            I::DebitForPurchase => self.debit(apdu, pending),
            I::GetBalance => self.get_balance(apdu),
            I::GetTransactionProve => self.get_transaction_prove(apdu),
            I::GetCardData => self.get_card_data(apdu),
            I::InitializeForUpdate => self.initialize_update(apdu),
            I::UpdateOverdrawLimit => self.update_overdraw_limit(apdu, pending),
            I::InitializeForGreyLock => self.initialize_grey_lock(apdu),
            I::GreyLock => self.grey_lock(apdu, pending),
            I::DebitForUnlock => self.debit_for_unlock(apdu),
            I::InitializeForGreyUnlock => self.initialize_grey_unlock(apdu),
            I::GreyUnlock => self.grey_unlock(apdu, pending),
            I::GetLockProof => self.get_lock_proof(apdu),
            I::ClearTacUnread => self.clear_tac_unread(apdu),
        }
    }

    /// A blocked application still answers what it takes to leave it, unblock it or block more.
    fn check_usable(&self, instruction: Instruction, apdu: &Apdu<'_>) -> Result<(), Status> {
        use Instruction as I;
        require(
            !self.kernel.eeprom.image().life.blocked,
            Status::NOT_SUPPORTED,
        )?;
        let blocked = || self.kernel.current().map(|current| current.header.blocked);
        // These commands' tables give a temporary block a word of its own.
        let says_6985 = || match instruction {
            I::Verify | I::ExternalAuthenticate | I::WriteKey | I::Unblock => true,
            I::UpdateBinary => self.is_in_resident_id(),
            _ => false,
        };
        match instruction {
            I::GetChallenge if self.is_in_resident_id() => blocked()?.check(),
            I::GetChallenge | I::GetResponse => Ok(()),
            I::CreateFile if apdu.p1 != 2 => Ok(()),
            I::Select => blocked().map(drop),
            I::ApplicationUnblock | I::ApplicationBlock | I::CardBlock => blocked().map(drop),
            _ => match blocked()? {
                Blocked::Temporarily if says_6985() => Err(Status::CONDITIONS_NOT_SATISFIED),
                blocked => blocked.check(),
            },
        }
    }

    /// The tables of the commands that name a key tell a missing key file from a missing key.
    fn name_what_is_missing(&self, instruction: Instruction, status: Status) -> Status {
        use Instruction as I;
        let names_key = matches!(
            instruction,
            I::GenerateKey
                | I::ExternalAuthenticate
                | I::InternalAuthenticate
                | I::PinUnblock
                | I::Verify
                | I::ChangePin
                | I::ReloadPin
                | I::Unblock
        );
        if status == Status::KEY_NOT_FOUND && names_key && !self.has_file(FileKind::Keys) {
            Status::FILE_NOT_FOUND
        } else {
            status
        }
    }

    /// The second historical byte (chapter 4).
    fn life_cycle(&self) -> u8 {
        let ended = self.kernel.master_file().map(|mf| mf.header.ended);
        match (ended, self.kernel.eeprom.image().life.blocked) {
            (Ok(true), true) => 0x70,
            (_, true) => 0x10,
            (Ok(true), false) => 0x60,
            (Ok(false), false) => 0x20,
            (Err(_), false) => 0x00,
        }
    }
}

impl Os for Card {
    const KIND: &'static str = "card";
    type State = Ledger;
    type Mask = Mask;

    fn boot(mask: Mask, eeprom: Eeprom<Ledger>) -> Self {
        Self {
            cos: Cos::SmartCos,
            mask,
            kernel: Kernel::new(eeprom),
            security: Security::default(),
            pending: None,
            generated_key: None,
        }
    }

    fn mask(&self) -> &Mask {
        &self.mask
    }

    fn kernel(&self) -> &Kernel<Ledger> {
        &self.kernel
    }

    fn kernel_mut(&mut self) -> &mut Kernel<Ledger> {
        &mut self.kernel
    }

    fn reset(&mut self) {
        (self.security, self.pending, self.generated_key) = (Security::default(), None, None);
    }

    fn atr(&self) -> Vec<u8> {
        let files = self.kernel.master_file().map_or(&[][..], |mf| &mf.files);
        let mut atr = Vec::with_capacity(16);
        match files.iter().find(|file| file.is(FileKind::Atr)) {
            Some(file) => {
                atr.extend([0x3B, 0x60 | (file.body.0.len() & 15) as u8, 0x00, 0x02]);
                atr.extend(&file.body.0);
            }
            None => {
                atr.extend([0x3B, 0x6C, 0x00, 0x02, 0x40, self.life_cycle(), 0x86, 0x38]);
                atr.extend(self.mask.chip_serial.0);
            }
        }
        atr
    }

    fn run(&mut self, apdu: &Apdu<'_>) -> Outcome {
        use Instruction as I;
        let instruction = Instruction::identify(apdu);
        // Reading may come between a transaction's two steps. Anything else ends it.
        let only_reads = matches!(
            instruction,
            Ok(I::GetBalance | I::ReadBinary | I::ReadRecord | I::GetCardData)
        );
        let pending = if only_reads {
            None
        } else {
            self.pending.take()
        };
        let outcome = match instruction {
            Ok(instruction) => self
                .check_usable(instruction, apdu)
                .and_then(|()| self.dispatch(instruction, apdu, pending))
                .map_err(|status| self.name_what_is_missing(instruction, status)),
            Err(_) if self.kernel.eeprom.image().life.blocked => Err(Status::NOT_SUPPORTED),
            Err(status) => Err(status),
        };
        if instruction != Ok(I::GetChallenge)
            && self.kernel.challenge.is_some()
            && !self.is_in_resident_id()
        {
            self.kernel.challenge = None;
        }
        outcome
    }
}
