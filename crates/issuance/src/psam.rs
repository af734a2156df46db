//! The key centre's flow for a PSAM (the 1999 specification, 4.1), and unblocking one.

use crate::{
    commands::{enter, seal, select, send_under_mac},
    error::IssuanceError,
    tries::TryRegister,
};
use fenpos_iso7816::{Status, tlv};
use fenpos_keys::{KeyFile, PsamRole, Role};
use fenpos_pboc::{
    Algorithm, Bytes, Cipher, Key, TerminalId, Wire, card, files,
    psam::{self, key_type},
    secure,
};
use fenpos_reader::{CardError, Port};
use zeroize::Zeroizing;

pub struct PsamPlan {
    pub terminal: TerminalId,
    /// For each application in the PSAM's directory, the levels of its purchase key.
    pub levels: Vec<u8>,
    pub key_index: u8,
}

fn write_key(
    port: &mut Port,
    under: &Key,
    attributes: [u8; 3],
    key: &Key,
) -> Result<(), CardError> {
    let under = Cipher::des(under);
    let plain = Zeroizing::new([&attributes, key.expose()].concat());
    send_under_mac(
        port,
        psam::WRITE_KEY,
        &under,
        &secure::encipher(&under, &plain),
    )
}

/// Puts a master key in place of `old`. One that is there already is written again under itself,
/// which proves that it is ours.
fn replace_master(port: &mut Port, old: &Key, new: &Key) -> Result<(), CardError> {
    match write_key(port, old, [key_type::MASTER, 0, 0], new) {
        Err(error) if error.status() == Some(Status::SECURE_MESSAGING_WRONG) => {
            write_key(port, new, [key_type::MASTER, 0, 0], new)
        }
        other => other,
    }
}

fn application(port: &mut Port, number: u8) -> Result<Bytes, IssuanceError> {
    let fci = select(port, files::PAYMENT_DIRECTORY)?;
    let sfi = tlv::find(&fci.0, files::tag::DIRECTORY_FILE)
        .and_then(|sfi| sfi.first().copied())
        .unwrap_or(1);
    let entry = port.send(card::read_record(sfi & 0x1F, number), &())?;
    let name = tlv::find(&entry.0, files::tag::APPLICATION_ID).map(Bytes::from);
    name.ok_or_else(|| {
        IssuanceError::Other(format!(
            "entry {number} of the PSAM's directory names no application"
        ))
    })
}

/// Loads the purchase key of every version; the first file gives the PSAM's own keys. It can be run
/// again, to finish an interrupted PSAM or to add a version.
pub fn personalise_psam(
    port: &mut Port,
    plan: &PsamPlan,
    versions: &[KeyFile],
) -> Result<(), IssuanceError> {
    let own = versions
        .first()
        .ok_or_else(|| IssuanceError::Other("there is no key file".into()))?;
    if plan.levels.is_empty() || plan.levels.iter().any(|levels| !(1..=3).contains(levels)) {
        return Err(IssuanceError::Other(
            "a purchase key has 1, 2 or 3 levels".into(),
        ));
    }
    let (card_master, card_maintenance) = (
        own.psam(PsamRole::CardMaster)?,
        own.psam(PsamRole::CardMaintenance)?,
    );
    let (master, maintenance) = (
        own.psam(PsamRole::ApplicationMaster)?,
        own.psam(PsamRole::ApplicationMaintenance)?,
    );
    versions
        .iter()
        .try_for_each(|keys| keys.master(Role::Purchase).map(drop))?;
    let update = |port: &mut Port, key: &Key, sfi: u8, data: &[u8]| {
        send_under_mac(
            port,
            psam::UPDATE_BINARY.p1(0x80 | sfi),
            &Cipher::des(key),
            data,
        )
    };

    select(port, files::PAYMENT_DIRECTORY)?;
    replace_master(port, &Key::factory(), card_master)?;
    write_key(
        port,
        card_master,
        [key_type::MAINTENANCE, 0, 0],
        card_maintenance,
    )?;
    update(
        port,
        card_maintenance,
        psam::SERIAL_FILE,
        &[&[0; 4], &plan.terminal.0[..], &[1, 1]].concat(),
    )?;
    update(
        port,
        card_maintenance,
        psam::TERMINAL_FILE,
        &plan.terminal.0,
    )?;
    for (levels, number) in plan.levels.iter().zip(1..) {
        let name = application(port, number)?;
        select(port, &name.0)?;
        replace_master(port, card_master, master)?;
        write_key(port, master, [key_type::MAINTENANCE, 0, 0], maintenance)?;
        for (keys, algorithm) in versions.iter().flat_map(|keys| {
            Algorithm::ALL
                .iter()
                .map(move |algorithm| (keys, *algorithm))
        }) {
            match write_key(
                port,
                master,
                [
                    levels << 5 | key_type::PURCHASE,
                    keys.version,
                    algorithm.id(),
                ],
                keys.master(Role::Purchase)?,
            ) {
                // A PSAM that knows no SM4 still serves for 3DES.
                Err(CardError::Refused { .. }) if algorithm == Algorithm::Sm4 => {}
                other => other?,
            }
        }
        update(port, maintenance, psam::APPLICATION_FILE, &[plan.key_index])?;
    }
    Ok(())
}

/// Lifts the lock of three wrong MAC2s, from the named application or the directory's first.
/// Returns the PSAM's terminal id.
pub fn unblock_psam(
    port: &mut Port,
    name: Option<Bytes>,
    keys: &KeyFile,
    tries: &mut TryRegister,
) -> Result<TerminalId, IssuanceError> {
    let maintenance = Cipher::des(keys.psam(PsamRole::ApplicationMaintenance)?);
    select(port, &files::MASTER_FILE)?;
    let id = port.send(card::read_binary(psam::TERMINAL_FILE, 6), &Bytes::default())?;
    let terminal = TerminalId::take(&mut id.0.as_slice())
        .ok_or_else(|| IssuanceError::Other("the PSAM's terminal id is too short".into()))?;
    let name = name.map_or_else(|| application(port, 1), Ok)?;
    enter(port, &name.0)?;
    let command = psam::APPLICATION_UNBLOCK.secured();
    let sealed = seal(port, command, &maintenance, &[])?;
    tries.send(port, (&terminal, &name), command, &sealed)?;
    Ok(terminal)
}
