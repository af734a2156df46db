//! An operating system as a chip: powered, torn, and kept in memory or in a file.

use crate::{Dice, Eeprom, Os, StorageError, eeprom::Supply, storage};
use fenpos_iso7816::{Apdu, Chip, Response, Status};
use std::{
    fs::File,
    path::{Path, PathBuf},
};

pub struct Simulator<O: Os> {
    os: O,
    file: Option<StateFile<O>>,
    /// Held while powered: like a real card, it is in one reader at a time.
    lock: Option<File>,
}

/// A simulator's file. Its functions are pointers, so that a crate whose simulators are all in memory
/// compiles none of their JSON.
struct StateFile<O: Os> {
    path: PathBuf,
    load: fn(&Path) -> Result<Eeprom<O::State>, StorageError>,
    save: fn(&Path, &O) -> Result<(), StorageError>,
}

impl<O: Os> Simulator<O> {
    pub fn in_memory(os: O) -> Self {
        Self {
            os,
            file: None,
            lock: None,
        }
    }

    pub fn open(path: &Path) -> Result<Self, StorageError> {
        let (mask, eeprom) = storage::load::<O>(path)?;
        // A write replaces the file, which must not cut a symbolic link to it.
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        Ok(Self {
            os: O::boot(mask, eeprom),
            file: Some(StateFile {
                path,
                load: |path| Ok(storage::load::<O>(path)?.1),
                save: storage::replace,
            }),
            lock: None,
        })
    }

    /// Writes it to a file that must not exist.
    pub fn create(&self, path: &Path) -> Result<(), StorageError> {
        storage::create(path, &self.os)
    }

    pub fn set_dice(&mut self, dice: Dice) {
        self.os.kernel_mut().dice = dice;
    }

    /// For auditors and tests. A terminal has only the `Chip`.
    pub fn os(&self) -> &O {
        &self.os
    }

    fn reload(&mut self) -> Result<(), StorageError> {
        if let (Some(file), None) = (&self.file, &self.lock) {
            let lock = storage::lock(&file.path)?;
            self.os.kernel_mut().eeprom = (file.load)(&file.path)?;
            self.lock = Some(lock);
        }
        Ok(())
    }
}

impl<O: Os> Chip for Simulator<O> {
    fn power_on(&mut self) -> Result<(), String> {
        self.reload().map_err(|error| error.to_string())?;
        self.os.kernel_mut().eeprom.power_on();
        self.os.kernel_mut().enter(0);
        self.os.reset();
        Ok(())
    }

    fn power_off(&mut self) {
        self.os.kernel_mut().eeprom.supply = Supply::Off;
        self.lock = None;
    }

    fn atr(&self) -> Vec<u8> {
        self.os.atr()
    }

    fn process(&mut self, command: &[u8]) -> Option<Vec<u8>> {
        let supply = self.os.kernel().eeprom.supply;
        if supply == Supply::Off {
            return None;
        }
        let mut response = match Apdu::parse(command).and_then(|apdu| self.os.run(&apdu)) {
            Ok(data) => Response {
                data,
                status: Status::OK,
            },
            Err(status) => status.into(),
        };
        let changed = std::mem::take(&mut self.os.kernel_mut().eeprom.changed);
        if let (true, Some(file)) = (changed, &self.file)
            && (file.save)(&file.path, &self.os).is_err()
        {
            // What is in memory is now ahead of the file, so it must not answer from it again.
            self.power_off();
            response = Status::MEMORY_FAILURE.into();
        }
        if supply != Supply::On {
            self.power_off();
            return None;
        }
        Some(response.into_bytes())
    }

    fn fail_power_after(&mut self, writes: u32) {
        let supply = &mut self.os.kernel_mut().eeprom.supply;
        if *supply == Supply::On {
            *supply = Supply::FailsAfter(writes);
        }
    }
}
