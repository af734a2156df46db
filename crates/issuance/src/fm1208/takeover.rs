//! Taking an FM1208 over from its factory, without ever guessing which key it has.
//!
//! Three wrong tries at the MF's master key ruin a card, and a card that was pulled halfway may have
//! the factory's, ours or none. So an internal authentication key, the *mark*, goes in just before
//! ours. Asking about it costs no try: with it the master key is ours or none, and without it the
//! factory's or none. A half-made card is erased and made again, unless it has been given its serial.

use super::{commands::*, purse};
use crate::{
    Application, ApplicationKind, Holder, IssuanceError, Profile,
    card_keys::CardKeys,
    commands::{challenge, select, send_under_mac},
    tries::TryRegister,
};
use fenpos_iso7816::{Atr, Status, tlv};
use fenpos_keys::{KeyFile, Role};
use fenpos_pboc::{
    Algorithm, Block, Bytes, Cipher, Key, card, files,
    fmcos::{self, NewFile, file_type},
};
use fenpos_reader::{CardError, Port};

const MARK_ID: u8 = 1;
/// The short id of the MF's list of applications.
const DIRECTORY_FILE: u8 = 1;

/// The applications of a profile that an FM1208 can hold, each with its file id. A bought card has
/// no grey lock, and the other kinds need SmartCOS's own commands.
pub fn purses<Chip>(profile: &Profile<Chip>) -> Result<Vec<(u16, &Application)>, IssuanceError> {
    let all = profile.applications.iter().enumerate();
    let purses: Vec<_> = all
        .filter(|(_, application)| application.kind == ApplicationKind::Purse)
        .map(|(position, application)| (application.id(position), application))
        .collect();
    let fault = if purses.is_empty() {
        "an FM1208 holds only purse applications, and this profile has none"
    } else if purses
        .iter()
        .any(|(_, purse)| purse.algorithm == Some(Algorithm::Sm4))
    {
        "an FM1208 has no SM4; take `algorithm` out of the profile"
    } else if purses.iter().any(|(_, purse)| purse.log_records == Some(1)) {
        "an FM1208's log has at least 2 records"
    } else {
        return Ok(purses);
    };
    Err(IssuanceError::Other(fault.into()))
}

/// For a simulator as it comes from its factory.
pub fn personalise<Chip>(
    port: &mut Port,
    profile: &Profile<Chip>,
    holder: &Holder,
    keys: &KeyFile,
) -> Result<(), IssuanceError> {
    holder.check(profile.needs_pin())?;
    Personalisation::begin(port, profile, None)?.finish(profile, holder, keys)
}

/// `None` if the card refused with one of these status words.
fn unless<T>(answer: Result<T, CardError>, expected: &[Status]) -> Result<Option<T>, CardError> {
    match answer {
        Err(error)
            if error
                .status()
                .is_some_and(|status| expected.contains(&status)) =>
        {
            Ok(None)
        }
        answer => answer.map(Some),
    }
}

/// What a card answers about a key that it lacks.
const NO_SUCH_KEY: [Status; 3] = [
    Status::DATA_NOT_FOUND,
    Status::FILE_NOT_FOUND,
    Status::KEY_NOT_FOUND,
];

pub struct Personalisation<'a> {
    port: &'a mut Port,
    /// The chip's own number, by which a half-made card is known again.
    pub(crate) chip_serial: Bytes,
    /// What the mark makes of a block of zeros, if the card has one.
    pub(crate) mark: Option<Block>,
    /// It has the factory's key, which must be gone before the mark goes in.
    has_factory_key: bool,
}

impl<'a> Personalisation<'a> {
    /// Finds out what the card is. One that is blank is opened with the profile's transport code,
    /// whose failures `tries` counts, and nothing on it is changed yet.
    pub(crate) fn begin<Chip>(
        port: &'a mut Port,
        profile: &Profile<Chip>,
        tries: Option<&mut TryRegister>,
    ) -> Result<Self, IssuanceError> {
        let purses = purses(profile)?;
        let atr = port.atr();
        let chip_serial = Bytes(Atr::parse(&atr).map_or(atr, |atr| atr.historical));
        if unless(select(port, &files::MASTER_FILE), &[Status::NOT_SUPPORTED])?.is_none() {
            create_master_file(port)?;
        }
        let asked = port.send(card::INTERNAL_AUTHENTICATE.p2(MARK_ID), &Block::default());
        let mark = unless(asked, &NO_SUCH_KEY).map_err(not_blank_if_refused)?;
        let mut begun = Self {
            port,
            chip_serial,
            mark,
            has_factory_key: false,
        };
        if mark.is_none() {
            begun.refuse_if_in_use(&purses)?;
            begun.open_with(&profile.transport_code, tries)?;
        }
        Ok(begun)
    }

    /// Somebody else's card has a key that we do not know.
    fn refuse_if_in_use(&mut self, purses: &[(u16, &Application)]) -> Result<(), IssuanceError> {
        let listed = self.port.send(card::read_record(DIRECTORY_FILE, 1), &());
        let absent = [
            Status::FILE_NOT_FOUND,
            Status::RECORD_NOT_FOUND,
            Status::WRONG_FILE_TYPE,
        ];
        let mut is_in_use = unless(listed, &absent)
            .map_err(not_blank_if_refused)?
            .is_some_and(|record| !files::is_unused(&record.0));
        for (_, application) in purses {
            let selected = select(self.port, &application.resolved_name()?.0);
            is_in_use |= unless(selected, &absent)
                .map_err(not_blank_if_refused)?
                .is_some();
        }
        if is_in_use {
            Err(IssuanceError::NotBlank)
        } else {
            Ok(())
        }
    }

    /// Proves the MF's master key. `false` if it has none.
    fn authenticate(
        &mut self,
        key: &Key,
        tries: Option<&mut TryRegister>,
    ) -> Result<bool, IssuanceError> {
        select(self.port, &files::MASTER_FILE)?;
        let cryptogram = Cipher::des(key).cryptogram(challenge(self.port)?);
        let (command, subject) = (
            card::EXTERNAL_AUTHENTICATE,
            files::MASTER_FILE.as_slice().into(),
        );
        let answer = match tries {
            Some(tries) => tries.send(
                self.port,
                (&self.chip_serial, &subject),
                command,
                &cryptogram,
            ),
            None => self
                .port
                .send(command, &cryptogram)
                .map_err(IssuanceError::from),
        };
        match answer {
            Err(IssuanceError::Card(error)) => {
                Ok(unless::<()>(Err(error), &NO_SUCH_KEY)?.is_some())
            }
            answer => answer.map(|()| true),
        }
    }

    fn open_with(
        &mut self,
        transport_code: &Key,
        tries: Option<&mut TryRegister>,
    ) -> Result<(), IssuanceError> {
        match self.authenticate(transport_code, tries) {
            Err(IssuanceError::Card(error))
                if error.status().and_then(Status::tries_left).is_some() =>
            {
                Err(IssuanceError::Other(format!(
                    "the profile's transport code is not this card's: {error}. Ask its seller for the right one: \
                     a card is ruined when its tries run out"
                )))
            }
            other => other.map(|has_key| self.has_factory_key = has_key),
        }
    }

    /// Leaves the MF with nothing but the mark and our master key, and open to all that follows.
    fn take_master_file(&mut self, keys: &CardKeys<'_>) -> Result<(), IssuanceError> {
        let (mark, master) = (
            keys.get(None, Role::InternalAuth)?,
            keys.get(None, Role::Master)?,
        );
        let head = |role: Role| key_for(role, MARK_ID, keys.masters.version, ALWAYS);
        if self.mark.is_some() && !self.authenticate(&master, None)? {
            add_key(self.port, head(Role::Master), master.expose())?;
            self.authenticate(&master, None)?;
        }
        let is_empty = match self.port.send(fmcos::ERASE_DF, &()) {
            Err(error)
                if !self.has_factory_key
                    && error.status() == Some(Status::SECURITY_NOT_SATISFIED) =>
            {
                false
            }
            erased => erased.map(|()| true)?,
        };
        if is_empty {
            // Anyone may add a key, or a tear just after this would leave the card with no way in.
            // There is room only for our own three.
            create(self.port, 0, &key_file(3, DIRECTORY_FILE, ALWAYS), &[])?;
        }
        add_key(self.port, head(Role::InternalAuth), mark.expose())?;
        add_key(self.port, head(Role::Master), master.expose())?;
        if !is_empty {
            // It was pulled when it had that key file and no key, and so could not be erased.
            self.authenticate(&master, None)?;
        }
        Ok(add_key(
            self.port,
            head(Role::Maintenance),
            keys.get(None, Role::Maintenance)?.expose(),
        )?)
    }

    fn fill_master_file(
        &mut self,
        purses: &[(u16, &Application)],
        keys: &CardKeys<'_>,
    ) -> Result<(), IssuanceError> {
        let mut entries = Vec::new();
        for (_, application) in purses {
            let name = tlv::encode(0x4F, &application.resolved_name()?.0);
            entries.push(tlv::encode(
                0x61,
                &[name, tlv::encode(0x50, b"PBOC")].concat(),
            ));
        }
        let length = entries.iter().map(Vec::len).max().unwrap_or_default();
        let list = file(
            file_type::FIXED,
            entries.len().max(2) << 8 | length,
            (ALWAYS, MASTER_ONLY),
        );
        create(self.port, DIRECTORY_FILE.into(), &list, &[])?;
        for mut entry in entries {
            entry.resize(length, 0);
            self.port
                .send(card::APPEND_RECORD.p2(DIRECTORY_FILE << 3), &Bytes(entry))?;
        }
        let (public, maintenance) = (
            keys.public_data(),
            Cipher::des(&keys.get(None, Role::Maintenance)?),
        );
        create(
            self.port,
            files::PUBLIC_FILE.into(),
            &file(BINARY_UNDER_MAC, public.len(), (ALWAYS, ALWAYS)),
            &[],
        )?;
        send_under_mac(
            self.port,
            card::UPDATE_BINARY.p1(0x80 | files::PUBLIC_FILE),
            &maintenance,
            &public,
        )?;
        purses.iter().try_for_each(|(id, application)| {
            purse::create_directory(self.port, *id, application, keys)
        })
    }

    pub(crate) fn finish<Chip>(
        mut self,
        profile: &Profile<Chip>,
        holder: &Holder,
        masters: &KeyFile,
    ) -> Result<(), IssuanceError> {
        let (purses, issuer) = (purses(profile)?, profile.issuer);
        let keys = CardKeys {
            masters,
            issuer,
            holder,
        };
        let mut may_hold_money = false;
        if let Some(mark) = self.mark {
            if mark
                != Cipher::des(&keys.get(None, Role::InternalAuth)?).cryptogram(Block::default())
            {
                return Err(IssuanceError::WrongKeys(
                    "the card was begun with other keys".into(),
                ));
            }
            // Any application that the card lists counts, whichever profile it was begun with.
            for name in self.listed_applications()? {
                may_hold_money |= purse::has_serial(self.port, &name)?;
            }
        }
        if !may_hold_money {
            self.take_master_file(&keys)?;
            self.fill_master_file(&purses, &keys)?;
            for (_, application) in &purses {
                purse::fill(self.port, application, &keys)?;
            }
        }
        purses
            .iter()
            .try_for_each(|(_, application)| purse::give_serial(self.port, application, &keys))
    }

    fn listed_applications(&mut self) -> Result<Vec<Bytes>, CardError> {
        let mut names = Vec::new();
        for number in 1..=u8::MAX {
            let read = self
                .port
                .send(card::read_record(DIRECTORY_FILE, number), &());
            let Some(record) = unless(read, &[Status::FILE_NOT_FOUND, Status::RECORD_NOT_FOUND])?
            else {
                break;
            };
            names.extend(tlv::find(&record.0, files::tag::APPLICATION_ID).map(Bytes::from));
        }
        Ok(names)
    }
}

fn not_blank_if_refused(error: CardError) -> IssuanceError {
    match error {
        CardError::Refused { .. } => IssuanceError::NotBlank,
        lost => lost.into(),
    }
}

/// A chip straight from Fudan has none. The last bytes are as the manual's own script has them.
fn create_master_file(port: &mut Port) -> Result<(), CardError> {
    let master_file = NewFile {
        fci: DIRECTORY_FILE,
        ..file(file_type::DIRECTORY, 0xFFFF, (MASTER_ONLY, MASTER_ONLY))
    };
    create(
        port,
        u16::from_be_bytes(files::MASTER_FILE),
        &master_file,
        &[0xFF; 6],
    )
}
