//! Key files, one for each key version.

use crate::{KeyError, PsamRole, Role, Vault};
use fenpos_input::{InputError, create_private, parse_toml, read_toml};
use fenpos_pboc::{Algorithm, Block, Cipher, Key};
use serde::Deserialize;
use std::{collections::BTreeMap, io, path::Path};
use zeroize::Zeroizing;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyFile {
    /// The key version that cards report, not the file format's.
    pub version: u8,
    pub(crate) card: BTreeMap<Role, Key>,
    #[serde(default)]
    psam: BTreeMap<PsamRole, Key>,
}

impl KeyFile {
    pub fn generate(version: u8) -> io::Result<Self> {
        fn keys<R: Copy + Ord>(roles: &[R]) -> io::Result<BTreeMap<R, Key>> {
            roles
                .iter()
                .map(|role| Ok((*role, Key::generate()?)))
                .collect()
        }
        Ok(Self {
            version,
            card: keys(Role::ALL)?,
            psam: keys(PsamRole::ALL)?,
        })
    }

    /// Keys that follow from a seed, so that a simulation can be replayed. Never for real cards.
    pub fn seeded(seed: u64) -> Self {
        let root = Cipher::des(&Key::single(seed.to_be_bytes()));
        let key = |number: u8| root.diversify(Block([number; 8]));
        Self {
            version: 1,
            card: Role::ALL.iter().copied().zip((0..).map(key)).collect(),
            psam: PsamRole::ALL.iter().copied().zip((64..).map(key)).collect(),
        }
    }

    pub fn read(path: &Path) -> Result<Self, InputError> {
        read_toml::<Self>(path)?
            .checked()
            .map_err(|error| error.at(path.display()))
    }

    pub fn parse(text: &str) -> Result<Self, InputError> {
        parse_toml::<Self>(text)?.checked()
    }

    fn checked(self) -> Result<Self, InputError> {
        let short = self
            .named()
            .find(|(_, _, key)| key.expose().len() != 16)
            .map(|(section, role, _)| (section, role));
        match short {
            Some((section, role)) => Err(InputError(format!(
                "{section}.{role}: a master key has 32 hex digits"
            ))),
            None => Ok(self),
        }
    }

    /// Writes a new file that only its owner can read.
    pub fn create(&self, path: &Path) -> io::Result<()> {
        let mut text = Zeroizing::new(String::with_capacity(2048));
        text.push_str(&format!(
            "# Master keys. Whoever reads them can make money.\nformat = 1\nversion = {}\n",
            self.version
        ));
        let mut current = "";
        for (section, role, key) in self.named() {
            if section != std::mem::replace(&mut current, section) {
                text.extend(["\n[", section, "]\n"]);
            }
            text.extend([
                role,
                " = \"",
                &Zeroizing::new(hex::encode_upper(key.expose())),
                "\"\n",
            ]);
        }
        create_private(path, text.as_bytes())
    }

    fn named(&self) -> impl Iterator<Item = (&'static str, &'static str, &Key)> {
        let card = self
            .card
            .iter()
            .map(|(role, key)| ("card", role.name(), key));
        card.chain(
            self.psam
                .iter()
                .map(|(role, key)| ("psam", role.name(), key)),
        )
    }

    /// Each key's name and check value: the first three bytes of a zero block under it.
    pub fn check_values(&self) -> Vec<(String, String)> {
        let check = |key: &Key| {
            let [a, b, c, ..] = Cipher::des(key).cryptogram(Block::default()).0;
            hex::encode_upper([a, b, c])
        };
        self.named()
            .map(|(section, role, key)| (format!("{section}.{role}"), check(key)))
            .collect()
    }

    pub fn master(&self, role: Role) -> Result<&Key, KeyError> {
        self.card.get(&role).ok_or(KeyError::Missing {
            role: role.name(),
            version: self.version,
        })
    }

    pub fn psam(&self, role: PsamRole) -> Result<&Key, KeyError> {
        self.psam.get(&role).ok_or(KeyError::Missing {
            role: role.name(),
            version: self.version,
        })
    }
}

/// The key versions that are live, with their schedules worked out once.
pub struct KeyRing {
    ciphers: BTreeMap<(u8, Role, Algorithm), Cipher>,
}

impl KeyRing {
    pub fn new(files: &[KeyFile]) -> Result<Self, InputError> {
        let mut ciphers = BTreeMap::new();
        for file in files {
            for ((role, key), algorithm) in file
                .card
                .iter()
                .flat_map(|key| Algorithm::ALL.iter().map(move |a| (key, *a)))
            {
                if ciphers
                    .insert(
                        (file.version, *role, algorithm),
                        Cipher::new(algorithm, key),
                    )
                    .is_some()
                {
                    return Err(InputError(format!(
                        "two key files have version {}",
                        file.version
                    )));
                }
            }
        }
        Ok(Self { ciphers })
    }
}

impl Vault for KeyRing {
    fn diversify(
        &self,
        role: Role,
        version: u8,
        algorithm: Algorithm,
        factor: Block,
    ) -> Result<Key, KeyError> {
        let master = self.ciphers.get(&(version, role, algorithm));
        Ok(master
            .ok_or(KeyError::Missing {
                role: role.name(),
                version,
            })?
            .diversify(factor))
    }

    fn current_version(&self) -> u8 {
        self.ciphers
            .last_key_value()
            .map_or(0, |((version, ..), _)| *version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::PermissionsExt;

    // The check value of this well-known test key is 08D7B4.
    #[test]
    fn check_values_are_the_usual_ones() {
        let file =
            KeyFile::parse("version = 1\n[card]\nload = '0123456789ABCDEF fedcba9876543210'")
                .unwrap();
        assert_eq!(file.check_values(), [("card.load".into(), "08D7B4".into())]);
    }

    #[test]
    fn a_new_file_is_private_and_never_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys.toml");
        let keys = KeyFile::generate(2).unwrap();
        keys.create(&path).unwrap();
        assert!(KeyFile::generate(2).unwrap().create(&path).is_err());
        assert_eq!(
            KeyFile::read(&path).unwrap().check_values(),
            keys.check_values()
        );
        assert_eq!(
            std::fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
}
