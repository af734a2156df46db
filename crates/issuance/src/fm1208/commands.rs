//! Creating files and keys on FMCOS.

use fenpos_keys::Role;
use fenpos_pboc::{
    Bytes, Wire,
    card::key_type,
    fmcos::{self, KEY_SPACE, NewFile, NewKey, file_type},
};
use fenpos_reader::{CardError, Port};
use zeroize::Zeroize;

/// Access rights. The PIN leads to state 1, external authentication to 2, and the master key to A.
pub(super) const ALWAYS: u8 = 0xF0;
pub(super) const AFTER_PIN: u8 = 0xF1;
pub(super) const AFTER_AUTHENTICATION: u8 = 0xF2;
pub(super) const MASTER_ONLY: u8 = 0xFA;
pub(super) const NEVER: u8 = 0xEF;

pub(super) const BINARY_UNDER_MAC: u8 = file_type::BINARY | fmcos::WRITTEN_UNDER_MAC;
const THREE_TRIES: u8 = 0x33;

/// One that is read in the clear, and written under maintenance key 00 if its type says so.
pub(super) fn file(kind: u8, size: usize, (first_right, second_right): (u8, u8)) -> NewFile {
    NewFile {
        kind,
        size: size as u16,
        first_right,
        second_right,
        fci: 0xFF,
        option: 0xFF,
    }
}

/// It has room for so many keys and the few bytes that the chip keeps, but not for one more key.
pub(super) fn key_file(keys: usize, fci: u8, add_right: u8) -> NewFile {
    file(
        file_type::KEYS,
        keys * (16 + KEY_SPACE) + 8,
        (fci, add_right),
    )
}

pub(super) fn create(
    port: &mut Port,
    id: u16,
    file: &NewFile,
    rest: &[u8],
) -> Result<(), CardError> {
    let [high, low] = id.to_be_bytes();
    port.send(
        fmcos::CREATE_FILE.p1(high).p2(low),
        &Bytes([&file.encode(), rest].concat()),
    )
}

/// The id and the head of a key. Those that no command names by an index have the id 00.
pub(super) fn key_for(role: Role, index: u8, version: u8, use_right: u8) -> (u8, NewKey) {
    let (id, version_or_state, algorithm_or_tries) = match role {
        Role::Master => (0, 0xAA, THREE_TRIES),
        Role::ExternalAuth => (index, 0x02, THREE_TRIES),
        Role::Maintenance | Role::PinUnblock | Role::PinReload => (0, 0xFF, THREE_TRIES),
        Role::Tac => (0, version, 0),
        _ => (index, version, 0),
    };
    let shared_type = if role == Role::Master {
        key_type::EXTERNAL_AUTH
    } else {
        role.key_type()
    };
    let head = NewKey {
        kind: fmcos::key_type_of(shared_type).unwrap_or_default(),
        use_right,
        change_right: MASTER_ONLY,
        version_or_state,
        algorithm_or_tries,
    };
    (id, head)
}

pub(super) fn pin_key() -> (u8, NewKey) {
    let head = NewKey {
        kind: fmcos::key_type_of(key_type::PIN).unwrap_or_default(),
        use_right: ALWAYS,
        change_right: NEVER,
        version_or_state: 0x01,
        algorithm_or_tries: THREE_TRIES,
    };
    (0, head)
}

/// In the clear: an erased directory has no key to encipher its first one under.
pub(super) fn add_key(
    port: &mut Port,
    (id, head): (u8, NewKey),
    value: &[u8],
) -> Result<(), CardError> {
    let mut data = Bytes([&head.encode(), value].concat());
    let added = port.send(fmcos::WRITE_KEY.p1(0x01).p2(id), &data);
    data.0.zeroize();
    added
}
