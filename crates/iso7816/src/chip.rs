//! The card's side of the contacts.

/// Something that answers APDUs. This is all that a reader can do to a simulated card.
pub trait Chip: Send {
    /// Powers the chip up or resets it. The error says why it stays mute.
    fn power_on(&mut self) -> Result<(), String>;

    fn power_off(&mut self);

    /// The answer to reset. Asking for it does not disturb the session.
    fn atr(&self) -> Vec<u8>;

    /// The reply with its status word, or `None` if the chip has no power.
    fn process(&mut self, command: &[u8]) -> Option<Vec<u8>>;

    /// Makes the power fail during the next command, after that many EEPROM writes.
    fn fail_power_after(&mut self, writes: u32);
}

impl Chip for Box<dyn Chip> {
    fn power_on(&mut self) -> Result<(), String> {
        self.as_mut().power_on()
    }

    fn power_off(&mut self) {
        self.as_mut().power_off();
    }

    fn atr(&self) -> Vec<u8> {
        self.as_ref().atr()
    }

    fn process(&mut self, command: &[u8]) -> Option<Vec<u8>> {
        self.as_mut().process(command)
    }

    fn fail_power_after(&mut self, writes: u32) {
        self.as_mut().fail_power_after(writes);
    }
}
