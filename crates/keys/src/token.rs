//! Master keys in a PKCS#11 token, which they never leave: the token does the diversification.

use crate::{KeyError, KeyFile, Role, Vault};
use cryptoki::{
    context::{CInitializeArgs, CInitializeFlags, Pkcs11},
    mechanism::Mechanism,
    object::{Attribute, KeyType, ObjectClass, ObjectHandle},
    session::{Session, UserType},
    types::AuthPin,
};
use fenpos_pboc::{Algorithm, Block, Key};
use std::{
    collections::BTreeMap,
    path::Path,
    sync::{Mutex, PoisonError},
};
use zeroize::Zeroizing;

pub struct Token {
    session: Mutex<Session>,
    keys: BTreeMap<(u8, Role), ObjectHandle>,
}

impl From<cryptoki::error::Error> for KeyError {
    fn from(error: cryptoki::error::Error) -> Self {
        Self::Token(error.to_string())
    }
}

fn label(role: Role, version: u8) -> Attribute {
    Attribute::Label(format!("fenpos/{role}/{version}").into_bytes())
}

impl Token {
    /// Logs in to the token with this label, and finds the keys labelled `fenpos/ROLE/VERSION`.
    pub fn open(module: &Path, token_label: &str, pin: &str) -> Result<Self, KeyError> {
        let library = Pkcs11::new(module)?;
        library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))?;
        let mut slots = library.get_slots_with_token()?.into_iter();
        let slot = slots
            .find(|slot| {
                library
                    .get_token_info(*slot)
                    .is_ok_and(|info| info.label() == token_label)
            })
            .ok_or_else(|| KeyError::Token(format!("no token is labelled `{token_label}`")))?;
        let session = library.open_rw_session(slot)?;
        session.login(UserType::User, Some(&AuthPin::from(pin.to_owned())))?;
        let mut keys = BTreeMap::new();
        for handle in session.find_objects(&[Attribute::Class(ObjectClass::SECRET_KEY)])? {
            let labels =
                session.get_attributes(handle, &[cryptoki::object::AttributeType::Label])?;
            if let [Attribute::Label(label)] = labels.as_slice()
                && let ["fenpos", role, version] = String::from_utf8_lossy(label)
                    .split('/')
                    .collect::<Vec<_>>()[..]
                && let (Ok(role), Ok(version)) = (role.parse(), version.parse())
            {
                keys.insert((version, role), handle);
            }
        }
        Ok(Self {
            session: Mutex::new(session),
            keys,
        })
    }

    /// Stores the card master keys so that they can encipher and can never be read back.
    /// Returns how many were not there yet.
    pub fn import(&mut self, file: &KeyFile) -> Result<usize, KeyError> {
        let session = self
            .session
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner);
        let mut imported = 0;
        for (role, key) in &file.card {
            if let Some(handle) = self.keys.get(&(file.version, *role)) {
                let held = session.encrypt(&Mechanism::Des3Ecb, *handle, &[0; 8])?;
                if held != fenpos_pboc::Cipher::des(key).cryptogram(Block::default()).0 {
                    return Err(KeyError::Token(format!(
                        "it holds another `{role}` key of version {}",
                        file.version
                    )));
                }
                continue;
            }
            // DES ignores the parity bits, but tokens insist on them.
            let value = key
                .expose()
                .iter()
                .map(|byte| byte ^ u8::from(byte.count_ones() % 2 == 0))
                .collect();
            let handle = session.create_object(&[
                Attribute::Class(ObjectClass::SECRET_KEY),
                Attribute::KeyType(KeyType::DES2),
                Attribute::Token(true),
                Attribute::Private(true),
                Attribute::Sensitive(true),
                Attribute::Extractable(false),
                Attribute::Encrypt(true),
                label(*role, file.version),
                Attribute::Value(value),
            ])?;
            self.keys.insert((file.version, *role), handle);
            imported += 1;
        }
        Ok(imported)
    }
}

impl Vault for Token {
    fn diversify(
        &self,
        role: Role,
        version: u8,
        algorithm: Algorithm,
        factor: Block,
    ) -> Result<Key, KeyError> {
        let handle = self
            .keys
            .get(&(version, role))
            .filter(|_| algorithm == Algorithm::Des);
        let handle = handle.ok_or(KeyError::Missing {
            role: role.name(),
            version,
        })?;
        let input = [factor.0, factor.0.map(|byte| !byte)];
        let session = self.session.lock().unwrap_or_else(PoisonError::into_inner);
        let child =
            Zeroizing::new(session.encrypt(&Mechanism::Des3Ecb, *handle, input.as_flattened())?);
        Key::new(&child)
            .ok_or_else(|| KeyError::Token("it returned a result of the wrong length".into()))
    }

    fn current_version(&self) -> u8 {
        self.keys
            .last_key_value()
            .map_or(0, |((version, _), _)| *version)
    }
}
