//! What one card is given, whatever its chip: its own keys, and its holder's files.

use crate::{Application, ApplicationKind, Holder, IssuanceError, key_source, resident};
use fenpos_keys::{KeyFile, Role};
use fenpos_pboc::{Algorithm, Block, Key, When, concatenate};

pub(crate) fn roles(application: &Application) -> impl Iterator<Item = Role> {
    Role::ALL
        .iter()
        .copied()
        .filter(move |role| match application.kind {
            ApplicationKind::Purse => *role != Role::GreyUnlock || application.grey_lock,
            ApplicationKind::Fuel => true,
            ApplicationKind::Resident => matches!(role, Role::Master | Role::Maintenance),
            ApplicationKind::Sam => *role == Role::Master || key_source::SAM_ROLES.contains(role),
        })
}

pub(crate) struct CardKeys<'a> {
    pub(crate) masters: &'a KeyFile,
    pub(crate) issuer: Block,
    pub(crate) holder: &'a Holder,
}

impl CardKeys<'_> {
    pub(crate) fn algorithm(application: Option<&Application>, role: Role) -> Algorithm {
        let chosen = application.and_then(|application| application.algorithm);
        chosen
            .filter(|_| {
                matches!(
                    role,
                    Role::Purchase | Role::Load | Role::Tac | Role::Unload | Role::Update
                )
            })
            .unwrap_or(Algorithm::Des)
    }

    pub(crate) fn get(
        &self,
        application: Option<&Application>,
        role: Role,
    ) -> Result<Key, IssuanceError> {
        if let Some(key) = application.and_then(|application| application.keys.get(&role)) {
            return Ok(key.clone());
        }
        let factors = match application.filter(|_| role == Role::Purchase) {
            Some(application) => application
                .resolved_scheme()?
                .factors(self.issuer, self.holder.serial),
            None => vec![self.holder.serial.factor()],
        };
        Ok(self
            .masters
            .master(role)?
            .diversified(Self::algorithm(application, role), &factors))
    }

    /// File 0015.
    pub(crate) fn public_data(&self) -> Vec<u8> {
        let Holder {
            serial,
            start,
            expiry,
            ..
        } = *self.holder;
        [
            &concatenate!(self.issuer, 0x03_u8, 0x01_u8, serial)[..],
            &When::encode_date(start),
            &When::encode_date(expiry),
            &[0, 0],
        ]
        .concat()
    }

    /// The same, as long as the application's scheme has it.
    pub(crate) fn public_data_of(
        &self,
        application: &Application,
    ) -> Result<Vec<u8>, IssuanceError> {
        let (mut public, length) = (
            self.public_data(),
            application.resolved_scheme()?.identity.length,
        );
        public.resize(public.len().max(length.into()), 0);
        Ok(public)
    }

    /// File 0016, whose ID number is 16 bytes long in a purse and 32 in the resident ID.
    pub(crate) fn holder_data(&self, id_length: usize) -> Result<Vec<u8>, IssuanceError> {
        let id_length = if self.holder.id_number.len() > id_length {
            32
        } else {
            id_length
        };
        Ok([
            vec![0, 0],
            resident::gbk(&self.holder.name, 20)?,
            resident::gbk(&self.holder.id_number, id_length.max(16))?,
            vec![0],
        ]
        .concat())
    }
}
