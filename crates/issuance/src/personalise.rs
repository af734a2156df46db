//! Personalising a SmartCOS card. Every key travels enciphered and under a MAC.

use crate::{
    Application, ApplicationKind, Holder, IssuanceError, Profile,
    card_keys::{CardKeys, roles},
    commands::{select, send_under_mac},
    creation::{
        AFTER_AUTHENTICATION, AFTER_PIN, ALWAYS, BINARY_READ_UNDER_MAC, BINARY_UNDER_MAC,
        MASTER_ONLY, NEVER, Personalisation, header,
    },
    key_source, resident,
};
use fenpos_iso7816::{Status, tlv};
use fenpos_keys::{KeyFile, Role};
use fenpos_pboc::{
    Bytes, Cipher, Key, Wire,
    card::{self, KeyHeader, key_type},
    concatenate, files, formula, secure,
};
use fenpos_reader::{CardError, Port};
use zeroize::Zeroizing;

pub fn personalise<Chip>(
    port: &mut Port,
    profile: &Profile<Chip>,
    holder: &Holder,
    keys: &KeyFile,
) -> Result<(), IssuanceError> {
    holder.check(profile.needs_pin())?;
    Personalisation::check_keys(profile, keys)?;
    let begun = Personalisation::begin(port, &profile.transport_code)?;
    if begun.resuming {
        return Err(IssuanceError::NotBlank);
    }
    begun.finish(profile, holder, keys)
}

impl Personalisation<'_> {
    /// Finds any missing master key before a card is touched.
    pub fn check_keys<Chip>(profile: &Profile<Chip>, keys: &KeyFile) -> Result<(), IssuanceError> {
        let needed = profile.applications.iter().flat_map(|application| {
            roles(application).filter(|role| !application.keys.contains_key(role))
        });
        Ok(needed
            .chain([Role::Master, Role::Maintenance])
            .try_for_each(|role| keys.master(role).map(drop))?)
    }

    pub fn finish<Chip>(
        mut self,
        profile: &Profile<Chip>,
        holder: &Holder,
        masters: &KeyFile,
    ) -> Result<(), IssuanceError> {
        let keys = CardKeys {
            masters,
            issuer: profile.issuer,
            holder,
        };
        let card_master = self.write_master_key(
            &Cipher::des(&profile.transport_code),
            &keys.get(None, Role::Master)?,
        )?;
        let maintenance = keys.get(None, Role::Maintenance)?;
        self.write_key(
            &card_master,
            &header(key_type::MAINTENANCE, 1, masters.version),
            maintenance.expose(),
        )?;
        let entry = |application: &Application| {
            Ok(Bytes(tlv::encode(
                0x70,
                &tlv::encode(0x61, &tlv::encode(0x4F, &application.resolved_name()?.0)),
            )))
        };
        let entries = profile
            .applications
            .iter()
            .map(entry)
            .collect::<Result<Vec<_>, IssuanceError>>()?;
        self.write_records(&Cipher::des(&maintenance), 1, &entries, 32)?;
        self.write_binary(
            &Cipher::des(&maintenance),
            files::PUBLIC_FILE,
            &keys.public_data(),
        )?;

        for (position, application) in profile.applications.iter().enumerate() {
            let (id, name) = (application.id(position), application.resolved_name()?);
            select(self.port, &files::MASTER_FILE)?;
            let created = self.port.send(
                card::CREATE_FILE.p1(1),
                &Bytes(concatenate!(id, MASTER_ONLY, 0_u8, name)),
            );
            self.done_if(created, &[Status::WRONG_DATA])?;
            select(self.port, &name.0)?;
            if self.create_key_file(roles(application).count() as u8 + 1)? {
                match application.kind {
                    ApplicationKind::Purse | ApplicationKind::Fuel => {
                        self.fill_wallet(application, &keys, &card_master)?
                    }
                    ApplicationKind::Resident => {
                        self.fill_resident(application, &keys, &card_master)?
                    }
                    ApplicationKind::Sam => self.fill_sam(application, &keys, &card_master)?,
                }
                self.end(id)?;
            }
        }
        Ok(self.end(u16::from_be_bytes(files::MASTER_FILE))?)
    }

    fn fill_wallet(
        &mut self,
        application: &Application,
        keys: &CardKeys<'_>,
        parent: &Cipher,
    ) -> Result<(), IssuanceError> {
        let (key, version) = (
            |role: Role| keys.get(Some(application), role),
            keys.masters.version,
        );
        let master = self.write_master_key(parent, &key(Role::Master)?)?;
        for role in roles(application).filter(|role| *role != Role::Master) {
            let (use_right, next_state) = match role {
                Role::Load if application.load_needs_authentication => (AFTER_AUTHENTICATION, 0),
                Role::Load | Role::Unload | Role::Update | Role::GreyUnlock => (AFTER_PIN, 0),
                Role::ExternalAuth => (ALWAYS, 2),
                _ => (ALWAYS, 0),
            };
            let algorithm = CardKeys::algorithm(Some(application), role).id();
            let header = KeyHeader {
                use_right,
                next_state,
                algorithm,
                ..header(role.key_type(), application.key_index.unwrap_or(1), version)
            };
            self.write_key(&master, &header, key(role)?.expose())?;
        }
        if let Some(pin) = &keys.holder.pin {
            self.write_key(
                &master,
                &KeyHeader {
                    next_state: 1,
                    ..header(key_type::PIN, 1, version)
                },
                pin.expose(),
            )?;
        }

        let maintenance = Cipher::des(&key(Role::Maintenance)?);
        self.write_binary(
            &maintenance,
            files::PUBLIC_FILE,
            &keys.public_data_of(application)?,
        )?;
        self.write_binary(&maintenance, files::HOLDER_FILE, &keys.holder_data(16)?)?;
        let log_records = application.log_records.unwrap_or_default();
        let log_size = u16::from_be_bytes([
            log_records.max(files::FEWEST_LOG_RECORDS),
            files::LOG_RECORD_LENGTH,
        ]);
        self.create(
            files::LOG_FILE.into(),
            0x03,
            (
                if application.log_needs_pin {
                    AFTER_PIN
                } else {
                    ALWAYS
                },
                NEVER,
            ),
            log_size,
        )?;
        for file in &application.files {
            self.write_records(&maintenance, file.sfi, &file.records, 0)?;
        }
        let accounts = match application.kind {
            ApplicationKind::Fuel => vec![(2, 0x09, &application.fuel)],
            _ => vec![
                (1, 0x06, &application.purse),
                (2, 0x07, &application.deposit),
            ],
        };
        for (sfi, kind, opening) in accounts {
            self.create(sfi.into(), kind, (0, 0), 0)?;
            if let Some(opening) = opening {
                self.port
                    .send(card::UPDATE_BINARY.p1(0x80 | sfi), &opening.encode())?;
            }
        }
        Ok(())
    }

    /// The resident ID's own WRITE KEY, under a session key.
    fn write_resident_key(
        &mut self,
        under: &Cipher,
        purpose: u8,
        version: u8,
        key: &Key,
    ) -> Result<(), CardError> {
        let session = formula::session(
            under,
            self.port
                .send(card::GET_CHALLENGE, &())?
                .followed_by([0x80, 0, 0, 0]),
        );
        let command = card::WRITE_KEY.secured();
        let mut data = secure::encipher(
            &session,
            &Zeroizing::new([&[purpose, version, 1, 0], key.expose()].concat()),
        );
        session
            .mac(&secure::mac_input(command.header, &data))
            .put(&mut data);
        self.port.send(command, &Bytes(data))
    }

    fn fill_resident(
        &mut self,
        application: &Application,
        keys: &CardKeys<'_>,
        parent: &Cipher,
    ) -> Result<(), IssuanceError> {
        let (master, maintenance) = (
            keys.get(Some(application), Role::Master)?,
            keys.get(Some(application), Role::Maintenance)?,
        );
        let written = self.write_resident_key(parent, 1, 0, &master);
        self.done_if(written, &[Status::SECURE_MESSAGING_WRONG])?;
        self.write_resident_key(&Cipher::des(&master), 2, keys.masters.version, &maintenance)?;
        let maintenance = Cipher::des(&maintenance);
        self.write_binary(&maintenance, files::PUBLIC_FILE, &keys.public_data())?;
        self.write_binary(&maintenance, files::HOLDER_FILE, &keys.holder_data(32)?)?;
        self.create(
            resident::RESERVED_FILE.into(),
            BINARY_UNDER_MAC,
            (ALWAYS, ALWAYS),
            100,
        )?;
        self.create(
            resident::RECORD_FILE.into(),
            BINARY_READ_UNDER_MAC,
            (ALWAYS, ALWAYS),
            resident::RECORD_LENGTH,
        )?;
        for (offset, bytes) in resident::first_contents(&keys.holder.name)? {
            send_under_mac(
                self.port,
                card::UPDATE_BINARY
                    .p1(0x80 | resident::RECORD_FILE)
                    .p2(offset),
                &maintenance,
                &bytes,
            )?;
        }
        Ok(())
    }

    fn fill_sam(
        &mut self,
        application: &Application,
        keys: &CardKeys<'_>,
        parent: &Cipher,
    ) -> Result<(), IssuanceError> {
        let master = self.write_master_key(parent, &keys.get(Some(application), Role::Master)?)?;
        for role in key_source::SAM_ROLES {
            self.write_key(
                &master,
                &header(key_type::SAM, role.key_type(), keys.masters.version),
                keys.masters.master(role)?.expose(),
            )?;
        }
        // `Keys::reload_mac` says why this one is needed twice.
        let reload = Role::PinReload;
        let as_crypt_key = header(key_type::CRYPT, reload.key_type(), keys.masters.version);
        self.write_key(
            &master,
            &as_crypt_key,
            keys.masters.master(reload)?.expose(),
        )?;
        Ok(())
    }
}
