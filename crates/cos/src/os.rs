//! What a card operating system gives its simulator.

use crate::{Eeprom, Kernel, Outcome};
use fenpos_iso7816::Apdu;
use serde::{Serialize, de::DeserializeOwned};

pub trait Os: Send {
    /// What its file says that it is.
    const KIND: &'static str;
    /// What it keeps for each directory.
    type State: Clone + Default + Serialize + DeserializeOwned;
    /// What was fixed when the chip was made, and no command can change.
    type Mask: Clone + Serialize + DeserializeOwned;

    fn boot(mask: Self::Mask, eeprom: Eeprom<Self::State>) -> Self;
    fn mask(&self) -> &Self::Mask;
    fn kernel(&self) -> &Kernel<Self::State>;
    fn kernel_mut(&mut self) -> &mut Kernel<Self::State>;
    /// Forgets all that is in RAM.
    fn reset(&mut self);
    fn atr(&self) -> Vec<u8>;
    fn run(&mut self, apdu: &Apdu<'_>) -> Outcome;
}
