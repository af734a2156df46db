//! The pumps' totalisers, and the fuel that no card paid for.

use crate::sql::{column, execute, one, storage};
use fenpos_pboc::TerminalId;
use fenpos_terminal::{JournalError, PumpRecord, UnpaidFuel};
use rusqlite::Connection;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// One nozzle's totaliser, as it was last read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TotaliserReading {
    pub pump: String,
    pub nozzle: u8,
    pub millilitres: u64,
    /// If the pump counts money too.
    pub amount_fen: Option<u64>,
}

fn parse<T: DeserializeOwned>(body: String) -> Result<T, JournalError> {
    serde_json::from_str(&body).map_err(storage)
}

pub(crate) fn record(
    connection: &Connection,
    terminal: TerminalId,
) -> Result<Option<PumpRecord>, JournalError> {
    one(
        connection,
        "SELECT body FROM pumps WHERE terminal = ?",
        [terminal.0],
    )?
    .map(parse)
    .transpose()
}

pub(crate) fn save(
    connection: &Connection,
    terminal: TerminalId,
    record: &PumpRecord,
    unpaid: &[UnpaidFuel],
) -> Result<(), JournalError> {
    // A lane that gets another PSAM must not leave its pump's old reading behind.
    let outdated = "DELETE FROM pumps WHERE body ->> 'pump' = ? AND (body ->> 'sale' IS NULL OR body ->> '$.sale.delivered' IS NOT NULL)";
    execute(connection, outdated, [&record.pump])?;
    let body = serde_json::to_string(record).map_err(storage)?;
    execute(
        connection,
        "INSERT OR REPLACE INTO pumps VALUES (?, ?)",
        (terminal.0, body),
    )?;
    for fuel in unpaid {
        let sql = "INSERT INTO unpaid_fuel (shift, body) SELECT max(number), ? FROM shifts";
        execute(
            connection,
            sql,
            [serde_json::to_string(fuel).map_err(storage)?],
        )?;
    }
    Ok(())
}

pub(crate) fn totalisers(connection: &Connection) -> Result<Vec<TotaliserReading>, JournalError> {
    let mut readings = Vec::new();
    for body in column(
        connection,
        "SELECT body FROM pumps ORDER BY body ->> 'pump'",
        [],
    )? {
        let PumpRecord {
            pump,
            decimals,
            meter,
            ..
        } = parse(body)?;
        readings.extend(
            meter
                .unwrap_or_default()
                .0
                .iter()
                .map(|totaliser| TotaliserReading {
                    pump: pump.clone(),
                    nozzle: totaliser.nozzle,
                    millilitres: decimals.millilitres_on_totaliser(totaliser.volume),
                    amount_fen: totaliser.amount.map(|amount| decimals.fen(amount)),
                }),
        );
    }
    Ok(readings)
}

pub(crate) fn unpaid_in(
    connection: &Connection,
    shift: u32,
) -> Result<Vec<UnpaidFuel>, JournalError> {
    let bodies = column(
        connection,
        "SELECT body FROM unpaid_fuel WHERE shift = ? ORDER BY number",
        [shift],
    )?;
    bodies.into_iter().map(parse).collect()
}
