//! What the journal keeps besides transactions, as JSON. These forms are released too.

use crate::sql::{execute, one, storage};
use chrono::{DateTime, FixedOffset};
use fenpos_pboc::TerminalId;
use fenpos_terminal::{IssuerLink, JournalError, Restoration};
use rusqlite::Connection;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const ISSUER_LINK: &str = "standing";
const RESTORATION: &str = "restoration";
const EVENTS_MISSING: &str = "announcements_forgotten";

#[derive(Serialize, Deserialize)]
#[serde(remote = "IssuerLink")]
struct IssuerLinkFields {
    deny_list_version: u64,
    deny_list_time: Option<DateTime<FixedOffset>>,
    issuer_away: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Restoration")]
struct RestorationFields {
    newest_kept: Option<DateTime<FixedOffset>>,
    to_ask: Vec<TerminalId>,
    asked: Vec<TerminalId>,
    answered: Option<DateTime<FixedOffset>>,
}

#[derive(Serialize, Deserialize)]
struct StoredIssuerLink(#[serde(with = "IssuerLinkFields")] IssuerLink);

#[derive(Serialize, Deserialize)]
struct StoredRestoration(#[serde(with = "RestorationFields")] Restoration);

pub(crate) fn read<T: DeserializeOwned>(
    connection: &Connection,
    name: &str,
) -> Result<Option<T>, JournalError> {
    let text: Option<String> = one(connection, "SELECT value FROM facts WHERE name = ?", [name])?;
    text.map(|text| serde_json::from_str(&text).map_err(storage))
        .transpose()
}

pub(crate) fn write(
    connection: &Connection,
    name: &str,
    value: &impl Serialize,
) -> Result<(), JournalError> {
    let text = serde_json::to_string(value).map_err(storage)?;
    execute(
        connection,
        "INSERT OR REPLACE INTO facts VALUES (?, ?)",
        (name, text),
    )
    .map(drop)
}

pub(crate) fn issuer_link(connection: &Connection) -> Result<IssuerLink, JournalError> {
    let stored: Option<StoredIssuerLink> = read(connection, ISSUER_LINK)?;
    Ok(stored.map(|stored| stored.0).unwrap_or_default())
}

pub(crate) fn set_issuer_link(
    connection: &Connection,
    link: IssuerLink,
) -> Result<(), JournalError> {
    write(connection, ISSUER_LINK, &StoredIssuerLink(link))
}

pub(crate) fn restoration(connection: &Connection) -> Result<Option<Restoration>, JournalError> {
    let stored: Option<StoredRestoration> = read(connection, RESTORATION)?;
    Ok(stored.map(|stored| stored.0))
}

pub(crate) fn set_restoration(
    connection: &Connection,
    restoration: Option<&Restoration>,
) -> Result<(), JournalError> {
    match restoration {
        Some(restoration) => write(
            connection,
            RESTORATION,
            &StoredRestoration(restoration.clone()),
        ),
        None => execute(
            connection,
            "DELETE FROM facts WHERE name = ?",
            [RESTORATION],
        )
        .map(drop),
    }
}

/// A till that last saw an earlier announcement than this is told of a gap.
pub(crate) fn events_missing_through(connection: &Connection) -> Result<Option<i64>, JournalError> {
    read(connection, EVENTS_MISSING)
}

pub(crate) fn note_events_missing_through(
    connection: &Connection,
    number: i64,
) -> Result<(), JournalError> {
    let known = events_missing_through(connection)?;
    write(connection, EVENTS_MISSING, &known.unwrap_or(0).max(number))
}
