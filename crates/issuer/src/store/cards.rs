//! The cards' rows, which lead into the log of records.

use super::{
    columns::{card_row, counters_column, gaps_column, read_card},
    sql::{Engine, Row, RowAddresses, Sql, Value, damaged, decode},
};
use crate::{
    error::{StoreError, Stored},
    rules::card_summary::Cards,
};
use fenpos_pboc::Serial;
use std::collections::BTreeSet;

fn select(
    sql: &mut dyn Sql,
    columns: &str,
    serials: impl Iterator<Item = Serial>,
) -> Stored<Vec<Row>> {
    let serials: BTreeSet<Serial> = serials.collect();
    if serials.is_empty() {
        return Ok(Vec::new());
    }
    let statement = format!("SELECT {columns} FROM cards WHERE card = ANY($1)");
    sql.query(&statement, &[Value::texts(serials)])
}

pub(super) fn read(sql: &mut dyn Sql, serials: impl Iterator<Item = Serial>) -> Stored<Cards> {
    let rows = select(sql, "card, counters", serials)?;
    Ok(decode(rows, read_card)?.into_iter().collect())
}

/// For cards that this transaction has locked, and may go on to write.
pub(super) fn read_locked(
    sql: &mut dyn Sql,
    serials: impl Iterator<Item = Serial>,
) -> Stored<(Cards, RowAddresses)> {
    if sql.engine() == Engine::Sqlite {
        return Ok((read(sql, serials)?, RowAddresses::new()));
    }
    let (mut cards, mut addresses) = (Cards::new(), RowAddresses::new());
    for mut row in select(sql, "card, counters, CAST(ctid AS TEXT)", serials)? {
        let ((card, summary), address) = read_card(&row).zip(row.pop()).ok_or_else(damaged)?;
        cards.insert(card, summary);
        addresses.insert(card, address);
    }
    Ok((cards, addresses))
}

/// A row whose address is known is rewritten there, which takes half as long as finding it by its key.
pub(super) fn write(sql: &mut dyn Sql, cards: &Cards, mut addresses: RowAddresses) -> Stored<()> {
    let (mut by_key, mut by_address) = (Vec::new(), [const { Vec::new() }; 4]);
    for (card, summary) in cards {
        match addresses.remove(card) {
            None => by_key.push(card_row(*card, summary)?),
            Some(address) => {
                let values = [
                    address,
                    Value::text(card),
                    counters_column(summary)?,
                    gaps_column(summary),
                ];
                for (column, value) in by_address.iter_mut().zip(values) {
                    column.push(value);
                }
            }
        }
    }
    let addressed = cards.len() - by_key.len();
    if addressed > 0 {
        let statement = "WITH rewritten AS (
                UPDATE cards SET counters = new.counters, has_gaps = new.has_gaps
                FROM unnest(CAST($1 AS TID[]), $2, $3, $4) AS new (address, card, counters, has_gaps)
                WHERE ctid = new.address RETURNING cards.card = new.card AS is_its_own
            ) SELECT count(*) FROM rewritten WHERE is_its_own";
        if sql.first(statement, &by_address.map(Value::List))? != Some(Value::count(addressed)) {
            return Err(StoreError(
                "another program has changed a card's row meanwhile".into(),
            ));
        }
    }
    let replace = "ON CONFLICT (card) DO UPDATE SET counters = excluded.counters, has_gaps = excluded.has_gaps";
    sql.upsert("cards", &by_key, replace)
}
