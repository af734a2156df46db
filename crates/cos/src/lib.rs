//! What both simulators share: files, the key store, an EEPROM that survives tearing, and storage.

mod eeprom;
mod image;
mod kernel;
mod os;
mod simulator;
mod storage;

pub use eeprom::{Eeprom, Write};
pub use image::{
    Blocked, Directory, Erasable, File, FileKind, Header, Image, Life, Secret, StoredKey,
};
pub use kernel::{Dice, Kernel, Outcome, parse, require};
pub use os::Os;
pub use simulator::Simulator;
pub use storage::{StorageError, stored_kind};
