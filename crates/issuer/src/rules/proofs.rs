//! Checking what a card has signed.

use fenpos_keys::{KeyError, Role, Vault};
use fenpos_messages::{Kind, Record, Verification};
use fenpos_pboc::{
    Algorithm, Amount, Cipher, Key, Limit, Random, Serial, TransactionType,
    formula::{self, Change, Offline, Online},
};

fn card_key(
    vault: &dyn Vault,
    role: Role,
    card: Serial,
    version: u8,
    algorithm: u8,
) -> Result<(Algorithm, Key), KeyError> {
    let algorithm = Algorithm::from_id(algorithm).ok_or(KeyError::Missing {
        role: role.name(),
        version,
    })?;
    Ok((
        algorithm,
        vault.diversify(role, version, algorithm, card.factor())?,
    ))
}

fn tac_key(vault: &dyn Vault, record: &Record) -> Result<Cipher, KeyError> {
    card_key(
        vault,
        Role::Tac,
        record.card,
        record.key_version,
        record.algorithm,
    )
    .map(|(algorithm, key)| Cipher::for_tac(algorithm, &key))
}

pub(crate) fn session(
    vault: &dyn Vault,
    card: Serial,
    online: &Online,
    (version, algorithm, random): (u8, u8, Random),
) -> Result<Cipher, KeyError> {
    let (algorithm, key) = card_key(
        vault,
        Role::of_change(online.change),
        card,
        version,
        algorithm,
    )?;
    Ok(formula::session(
        &Cipher::new(algorithm, &key),
        formula::online_session_input(random, online.counter),
    ))
}

/// `None` unless it is a whole record of an online transaction.
pub(crate) fn online(record: &Record) -> Option<Online> {
    let Record {
        amount,
        balance,
        counter,
        terminal,
        ..
    } = *record;
    let (kind, change) = match record.kind {
        kind if kind.is_load() => (
            TransactionType::load(record.account.p2()),
            Change::Load(amount),
        ),
        Kind::Unload => (TransactionType::UNLOAD, Change::Unload(amount)),
        Kind::OverdraftUpdate => (
            TransactionType::OVERDRAFT_UPDATE,
            Change::Overdraft {
                old: record.overdraft,
                new: Limit::new(amount)?,
            },
        ),
        Kind::OnlineUnlock => (
            TransactionType::online_unlock(record.account.p2()),
            Change::Unlock {
                amount,
                offline_counter: record.lock?.counter.next()?,
            },
        ),
        _ => return None,
    };
    Some(Online {
        kind,
        change,
        balance,
        counter,
        terminal,
    })
}

fn offline(record: &Record) -> Option<Offline> {
    let (kind, terminal) = match record.kind {
        Kind::Purchase | Kind::Redemption => (
            TransactionType::purchase(record.account.p2()),
            record.terminal,
        ),
        Kind::CompoundPurchase => (TransactionType::COMPOUND_PURCHASE, record.terminal),
        Kind::CashWithdrawal => (TransactionType::CASH_WITHDRAWAL, record.terminal),
        Kind::Fuel | Kind::Unlock => (
            TransactionType::debit_for_unlock(record.account.p2()),
            record.lock?.terminal,
        ),
        _ => return None,
    };
    Some(Offline {
        kind,
        amount: record.amount,
        terminal,
        sequence: record.sequence?,
        when: record.when,
    })
}

/// Whether the record's TAC or MAC3 is right. `None` if it has none.
fn check_proof(vault: &dyn Vault, record: &Record) -> Result<Option<bool>, KeyError> {
    let Some(proof) = record.proof else {
        return Ok(None);
    };
    let (key, input) = match (online(record), offline(record)) {
        (Some(online), _) if online.is_proved_by_mac3() => (
            session(
                vault,
                record.card,
                &online,
                (record.key_version, record.algorithm, record.random),
            )?,
            online.proof_input(record.when),
        ),
        (Some(online), _) => (tac_key(vault, record)?, online.proof_input(record.when)),
        (None, offline) => (
            tac_key(vault, record)?,
            offline.map(|offline| offline.tac_input()),
        ),
    };
    Ok(Some(input.is_some_and(|input| key.mac(&input) == proof)))
}

fn check_attestation(vault: &dyn Vault, record: &Record) -> Result<Option<bool>, KeyError> {
    let Some(signed) = record.attestation else {
        return Ok(None);
    };
    let (kind, change) = match signed.offline_counter {
        Some(offline_counter) => (
            TransactionType::online_unlock(record.account.p2()),
            Change::Unlock {
                amount: Amount::ZERO,
                offline_counter,
            },
        ),
        None => (
            TransactionType::load(record.account.p2()),
            Change::Load(signed.amount),
        ),
    };
    let online = Online {
        kind,
        change,
        balance: signed.balance,
        counter: signed.counter,
        terminal: signed.nonce,
    };
    let session = session(
        vault,
        record.card,
        &online,
        (signed.key_version, signed.algorithm, signed.random),
    )?;
    Ok(Some(session.mac(&online.mac1_input()) == signed.mac1))
}

/// A missing key leaves a MAC unchecked, which is not the same as wrong.
pub(crate) fn verify(vault: &dyn Vault, record: &Record) -> Result<Verification, KeyError> {
    let unless_missing = |checked: Result<Option<bool>, KeyError>| match checked {
        Err(KeyError::Missing { .. }) => Ok(None),
        other => other,
    };
    Ok(Verification {
        proof: unless_missing(check_proof(vault, record))?,
        attestation: unless_missing(check_attestation(vault, record))?,
    })
}
