//! An EEPROM whose power can fail between any two writes, and the redo log that makes a command's
//! writes take effect together or not at all.

use crate::{Directory, File, Header, Image, Life, StoredKey};
use fenpos_iso7816::Status;
use fenpos_pboc::Bytes;
use serde::{Deserialize, Serialize};

/// One write. Each sets a place to a value, so doing it twice is harmless.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Write<X> {
    Life(Life),
    Header {
        directory: usize,
        header: Header,
    },
    File {
        directory: usize,
        file: usize,
        content: File,
    },
    Bytes {
        directory: usize,
        file: usize,
        offset: usize,
        bytes: Bytes,
    },
    Record {
        directory: usize,
        file: usize,
        slot: usize,
        bytes: Bytes,
    },
    Newest {
        directory: usize,
        file: usize,
        slot: usize,
    },
    Key {
        directory: usize,
        index: usize,
        key: Box<StoredKey>,
    },
    State {
        directory: usize,
        state: X,
    },
    /// Takes away its files, its keys and its state.
    Empty {
        directory: usize,
    },
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Eeprom<X> {
    image: Image<X>,
    redo: Vec<Write<X>>,
    /// Set once the redo log is whole. From then on its writes are certain to happen.
    committed: bool,
    #[serde(skip)]
    pub(crate) supply: Supply,
    #[serde(skip)]
    pub(crate) changed: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Supply {
    #[default]
    Off,
    On,
    FailsAfter(u32),
}

impl<X: Clone + Default> Eeprom<X> {
    pub fn with(image: Image<X>) -> Self {
        Self {
            image,
            ..Self::default()
        }
    }

    pub fn image(&self) -> &Image<X> {
        &self.image
    }

    pub fn commit(&mut self, writes: impl IntoIterator<Item = Write<X>>) -> Result<(), Status> {
        for write in writes {
            self.draw_power()?;
            self.redo.push(write);
        }
        self.draw_power()?;
        self.committed = true;
        self.replay()
    }

    /// Finishes or forgets the command that the last power failure interrupted.
    pub(crate) fn power_on(&mut self) {
        self.supply = Supply::On;
        if !self.committed || self.replay().is_err() {
            self.redo.clear();
        }
    }

    fn replay(&mut self) -> Result<(), Status> {
        for step in 0..self.redo.len() {
            self.draw_power()?;
            self.redo
                .get(step)
                .and_then(|write| apply(&mut self.image, write));
        }
        self.draw_power()?;
        self.committed = false;
        self.redo.clear();
        Ok(())
    }

    fn draw_power(&mut self) -> Result<(), Status> {
        self.supply = match self.supply {
            Supply::On => Supply::On,
            Supply::FailsAfter(0) | Supply::Off => Supply::Off,
            Supply::FailsAfter(writes) => Supply::FailsAfter(writes - 1),
        };
        self.changed |= self.supply != Supply::Off;
        if self.supply == Supply::Off {
            Err(Status::MEMORY_FAILURE)
        } else {
            Ok(())
        }
    }
}

/// `None` if the place does not exist.
fn apply<X: Clone + Default>(image: &mut Image<X>, write: &Write<X>) -> Option<()> {
    let directories = &mut image.directories;
    match write {
        Write::Life(life) => image.life = *life,
        Write::Header { directory, header } => match directories.get_mut(*directory) {
            Some(existing) => existing.header = header.clone(),
            None => directories.push(Directory {
                header: header.clone(),
                ..Directory::default()
            }),
        },
        Write::File {
            directory,
            file,
            content,
        } => put(&mut directories.get_mut(*directory)?.files, *file, content),
        Write::Bytes {
            directory,
            file,
            offset,
            bytes,
        } => {
            let body = &mut directories
                .get_mut(*directory)?
                .files
                .get_mut(*file)?
                .body
                .0;
            body.get_mut(*offset..)?
                .get_mut(..bytes.0.len())?
                .copy_from_slice(&bytes.0);
        }
        Write::Record {
            directory,
            file,
            slot,
            bytes,
        } => {
            put(
                &mut directories
                    .get_mut(*directory)?
                    .files
                    .get_mut(*file)?
                    .records,
                *slot,
                bytes,
            );
        }
        Write::Newest {
            directory,
            file,
            slot,
        } => {
            directories
                .get_mut(*directory)?
                .files
                .get_mut(*file)?
                .newest = *slot
        }
        Write::Key {
            directory,
            index,
            key,
        } => put(&mut directories.get_mut(*directory)?.keys, *index, key),
        Write::Empty { directory } => {
            let directory = directories.get_mut(*directory)?;
            (directory.files, directory.keys, directory.state) = Default::default();
        }
        Write::State { directory, state } => {
            directories.get_mut(*directory)?.state.clone_from(state)
        }
    }
    Some(())
}

fn put<T: Clone>(items: &mut Vec<T>, index: usize, item: &T) {
    match items.get_mut(index) {
        Some(existing) => existing.clone_from(item),
        None => items.push(item.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tear_at_any_write_leaves_the_old_state_or_the_new() {
        let mut seen = Vec::new();
        let mut caught_halfway = false;
        for writes in 0.. {
            let mut eeprom = Eeprom::with(Image::<u8> {
                directories: vec![Directory::default(); 2],
                ..Image::default()
            });
            eeprom.supply = Supply::FailsAfter(writes);
            let finished = eeprom
                .commit([0, 1].map(|directory| Write::State {
                    directory,
                    state: 7,
                }))
                .is_ok();
            let states =
                |eeprom: &Eeprom<u8>| [0, 1].map(|index| eeprom.image.directories[index].state);
            caught_halfway |= states(&eeprom) == [7, 0];
            eeprom.power_on();
            seen.push(states(&eeprom));
            if finished {
                break;
            }
        }
        seen.dedup();
        assert_eq!(seen, [[0, 0], [7, 7]]);
        assert!(caught_halfway);
    }
}
