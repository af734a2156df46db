//! A simulator's file: versioned JSON with a checksum, replaced atomically.

use crate::{Eeprom, Os};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::{
    fs::{File, TryLockError},
    io::{self, Read},
    path::{Path, PathBuf},
    time::Duration,
};
use zeroize::Zeroizing;

const VERSION: u32 = 1;
/// A full 16 KB card takes under a tenth of this.
const SIZE_LIMIT: u64 = 4 << 20;
const CHECKSUM: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

#[derive(Debug, thiserror::Error)]
#[error("{}: {fault}", path.display())]
pub struct StorageError {
    path: PathBuf,
    fault: Fault,
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it is damaged or is not a simulator's file ({0}); it has been left as it is")]
    Damaged(&'static str),
    #[error("its format is version {0}, from a newer fenpos; upgrade to use it")]
    Newer(u32),
    #[error("it holds a {0}, not a {1}")]
    OtherKind(String, &'static str),
    #[error("it is in another reader; stop the program that is using it")]
    InUse,
}

#[derive(Deserialize)]
struct Label {
    simulator: String,
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct Envelope<'a> {
    simulator: &'a str,
    version: u32,
    checksum: u32,
    #[serde(borrow)]
    chip: &'a RawValue,
}

#[derive(Serialize, Deserialize)]
struct Stored<M, E> {
    mask: M,
    eeprom: E,
}

fn at<T>(path: &Path, work: impl FnOnce() -> Result<T, Fault>) -> Result<T, StorageError> {
    work().map_err(|fault| StorageError {
        path: path.to_owned(),
        fault,
    })
}

fn read(path: &Path) -> Result<(Label, Zeroizing<Vec<u8>>), Fault> {
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(path)?.take(SIZE_LIMIT).read_to_end(&mut bytes)?;
    let label: Label =
        serde_json::from_slice(&bytes).map_err(|_| Fault::Damaged("not the expected JSON"))?;
    if label.version > VERSION {
        Err(Fault::Newer(label.version))
    } else {
        Ok((label, bytes))
    }
}

/// The `Os::KIND` of the simulator in a file.
pub fn stored_kind(path: &Path) -> Result<String, StorageError> {
    at(path, || Ok(read(path)?.0.simulator))
}

pub(crate) fn load<O: Os>(path: &Path) -> Result<(O::Mask, Eeprom<O::State>), StorageError> {
    at(path, || {
        let (label, bytes) = read(path)?;
        if label.simulator != O::KIND {
            return Err(Fault::OtherKind(
                fenpos_input::printable(&label.simulator),
                O::KIND,
            ));
        }
        let incomplete = |_| Fault::Damaged("a part is missing or wrong");
        let envelope: Envelope<'_> = serde_json::from_slice(&bytes).map_err(incomplete)?;
        if checksum(envelope.chip) != envelope.checksum {
            return Err(Fault::Damaged("its checksum is wrong"));
        }
        let stored: Stored<_, _> = serde_json::from_str(envelope.chip.get()).map_err(incomplete)?;
        Ok((stored.mask, stored.eeprom))
    })
}

/// Spacing and line ends are left out, so that an editor or git may change them.
fn checksum(chip: &RawValue) -> u32 {
    let mut digest = CHECKSUM.digest();
    chip.get()
        .split_ascii_whitespace()
        .for_each(|part| digest.update(part.as_bytes()));
    digest.finalize()
}

fn encode<O: Os>(os: &O) -> io::Result<Zeroizing<Vec<u8>>> {
    let chip = serde_json::value::to_raw_value(&Stored {
        mask: os.mask(),
        eeprom: &os.kernel().eeprom,
    })?;
    let envelope = Envelope {
        simulator: O::KIND,
        version: VERSION,
        checksum: checksum(&chip),
        chip: &chip,
    };
    Ok(Zeroizing::new(serde_json::to_vec(&envelope)?))
}

pub(crate) fn create<O: Os>(path: &Path, os: &O) -> Result<(), StorageError> {
    at(path, || {
        Ok(fenpos_input::create_private(path, &encode(os)?)?)
    })
}

pub(crate) fn replace<O: Os>(path: &Path, os: &O) -> Result<(), StorageError> {
    at(path, || {
        Ok(fenpos_input::replace_private(path, &encode(os)?)?)
    })
}

/// Locks a file beside it, because the state file itself is replaced at every write.
pub(crate) fn lock(path: &Path) -> Result<File, StorageError> {
    at(path, || {
        let mut name = path.as_os_str().to_owned();
        name.push(".lock");
        let file = File::options().append(true).create(true).open(name)?;
        for _ in 0..100 {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
                Err(TryLockError::Error(error)) => return Err(error.into()),
            }
        }
        Err(Fault::InUse)
    })
}
