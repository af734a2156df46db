//! The files and keys of a purse application.

use super::commands::*;
use crate::{
    Application, IssuanceError,
    card_keys::{CardKeys, roles},
    commands::{select, send_under_mac},
};
use fenpos_keys::Role;
use fenpos_pboc::{
    Bytes, Cipher, card, files,
    fmcos::{self, HEADER_SPACE, NewFile, file_type},
};
use fenpos_reader::Port;
use zeroize::Zeroizing;

/// Its FCI shows file 0015.
const SHOWS_PUBLIC_FILE: u8 = 0x80 | files::PUBLIC_FILE;
const DEPOSIT_FILE: u8 = 1;
const PURSE_FILE: u8 = 2;
/// Two records of eight bytes, as every purse and deposit has.
const WALLET_SIZE: usize = 0x0208;
/// What a file may take beyond its header and its contents.
const SPARE_SPACE: usize = 24;

fn key_roles(application: &Application) -> impl Iterator<Item = Role> {
    roles(application).filter(|role| *role != Role::GreyUnlock)
}

/// Each file's short id, how it is created, and how many bytes it holds. The key file is first.
fn plan(
    application: &Application,
    keys: &CardKeys<'_>,
) -> Result<Vec<(u8, NewFile, usize)>, IssuanceError> {
    let key_file = key_file(
        key_roles(application).count() + 1,
        SHOWS_PUBLIC_FILE,
        MASTER_ONLY,
    );
    let mut plan = vec![(0, key_file.clone(), key_file.size.into())];
    let mut add = |sfi: u8, kind: u8, length: usize| {
        plan.push((sfi, file(kind, length, (ALWAYS, ALWAYS)), length))
    };
    add(
        files::PUBLIC_FILE,
        BINARY_UNDER_MAC,
        keys.public_data_of(application)?.len(),
    );
    add(
        files::HOLDER_FILE,
        BINARY_UNDER_MAC,
        keys.holder_data(16)?.len(),
    );
    for records in &application.files {
        let length = records
            .records
            .iter()
            .map(|record| record.0.len() + 1)
            .sum();
        add(
            records.sfi,
            file_type::VARIABLE | fmcos::WRITTEN_UNDER_MAC,
            length,
        );
    }
    let count = usize::from(application.log_records.unwrap_or(10));
    let length = usize::from(files::LOG_RECORD_LENGTH);
    let log_right = if application.log_needs_pin {
        AFTER_PIN
    } else {
        ALWAYS
    };
    let log = file(file_type::CYCLIC, count << 8 | length, (log_right, NEVER));
    plan.push((files::LOG_FILE, log, count * (length + 1)));
    for (sfi, use_right) in [(DEPOSIT_FILE, AFTER_PIN), (PURSE_FILE, ALWAYS)] {
        let wallet = NewFile {
            option: files::LOG_FILE,
            ..file(file_type::WALLET, WALLET_SIZE, (use_right, 0))
        };
        plan.push((sfi, wallet, 0));
    }
    Ok(plan)
}

/// In the MF.
pub(super) fn create_directory(
    port: &mut Port,
    id: u16,
    application: &Application,
    keys: &CardKeys<'_>,
) -> Result<(), IssuanceError> {
    let plan = plan(application, keys)?;
    let size = plan
        .iter()
        .map(|(.., length)| HEADER_SPACE + length + SPARE_SPACE)
        .sum();
    let directory = NewFile {
        fci: SHOWS_PUBLIC_FILE,
        ..file(file_type::DIRECTORY, size, (MASTER_ONLY, MASTER_ONLY))
    };
    let reserved_and_name = [&[0xFF], &application.resolved_name()?.0[..]].concat();
    Ok(create(port, id, &directory, &reserved_and_name)?)
}

fn add_keys(
    port: &mut Port,
    application: &Application,
    keys: &CardKeys<'_>,
) -> Result<(), IssuanceError> {
    for role in key_roles(application) {
        let use_right = match role {
            Role::Load if application.load_needs_authentication => AFTER_AUTHENTICATION,
            Role::Load | Role::Unload | Role::Update => AFTER_PIN,
            _ => ALWAYS,
        };
        let key = key_for(
            role,
            application.key_index.unwrap_or(1),
            keys.masters.version,
            use_right,
        );
        add_key(port, key, keys.get(Some(application), role)?.expose())?;
    }
    if let Some(pin) = &keys.holder.pin {
        // Padded, so that it can be changed to a longer one.
        let mut padded = Zeroizing::new(pin.expose().to_vec());
        padded.resize(8, 0xFF);
        add_key(port, pin_key(), &padded)?;
    }
    Ok(())
}

/// All but the card's serial. No right binds meanwhile, because the directory was entered empty.
pub(super) fn fill(
    port: &mut Port,
    application: &Application,
    keys: &CardKeys<'_>,
) -> Result<(), IssuanceError> {
    select(port, &application.resolved_name()?.0)?;
    for (sfi, file, _) in plan(application, keys)? {
        create(port, sfi.into(), &file, &[])?;
        if file.kind == file_type::KEYS {
            add_keys(port, application, keys)?;
        }
    }
    let maintenance = Cipher::des(&keys.get(Some(application), Role::Maintenance)?);
    send_under_mac(
        port,
        card::UPDATE_BINARY.p1(0x80 | files::HOLDER_FILE),
        &maintenance,
        &keys.holder_data(16)?,
    )?;
    for file in &application.files {
        for record in &file.records {
            send_under_mac(
                port,
                card::APPEND_RECORD.p2(file.sfi << 3),
                &maintenance,
                &record.0,
            )?;
        }
    }
    for (sfi, opening) in [
        (DEPOSIT_FILE, &application.deposit),
        (PURSE_FILE, &application.purse),
    ] {
        if let Some(opening) = opening {
            port.send(card::UPDATE_BINARY.p1(0x80 | sfi), &opening.encode())?;
        }
    }
    Ok(())
}

/// From now on a terminal takes it, so it may hold money.
pub(super) fn give_serial(
    port: &mut Port,
    application: &Application,
    keys: &CardKeys<'_>,
) -> Result<(), IssuanceError> {
    select(port, &application.resolved_name()?.0)?;
    let maintenance = Cipher::des(&keys.get(Some(application), Role::Maintenance)?);
    let command = card::UPDATE_BINARY.p1(0x80 | files::PUBLIC_FILE);
    Ok(send_under_mac(
        port,
        command,
        &maintenance,
        &keys.public_data_of(application)?,
    )?)
}

/// Whether the application is there, with a serial. One that is blocked must have had one.
pub(super) fn has_serial(port: &mut Port, name: &Bytes) -> Result<bool, IssuanceError> {
    use fenpos_iso7816::Status;
    let read = select(port, &name.0)
        .and_then(|_| port.send(card::read_binary(files::PUBLIC_FILE, 20), &Bytes::default()));
    match read {
        Ok(public) => Ok(!files::is_unused(&public.0)),
        Err(error) => match error.status() {
            Some(Status::NOT_SUPPORTED | Status::BLOCKED_FOR_GOOD) => Ok(true),
            Some(_) => Ok(false),
            None => Err(error.into()),
        },
    }
}
