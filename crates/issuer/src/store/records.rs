//! The log of records.
//!
//! No index grows with the books. A card's row says which counter values it has used, so a new
//! record needs no search at all. An old one is found by following `previous` back from the newest.

use super::{
    cards,
    columns::{OPENS_SLOT, listed_row, read_card, read_record, read_slot, record_row},
    sql::{Engine, Queries, Row, RowAddresses, Sql, Value, decode},
    tables::{RecordTables, lock_of},
    years,
};
use crate::{
    error::Stored,
    rules::{
        card_summary::{CardSummary, Cards},
        filed::{Filed, RowNumber, Slot},
    },
};
use fenpos_messages::TransactionId;
use fenpos_pboc::{Serial, TerminalId};
use std::collections::{BTreeMap, BTreeSet};

/// Rows read by one query, so that a batch of long histories stays in bounded memory.
const MOST_LINKS_AT_ONCE: usize = 20_000;

/// Each of these rows, and up to `$2` rows before it.
const LINKS: &str = "WITH RECURSIVE links (number, previous, card, slot, id, flags, depth) AS (
        SELECT number, previous, card, slot, id, flags, CAST(0 AS BIGINT) FROM record_log WHERE number = ANY($1)
        UNION ALL
        SELECT earlier.number, earlier.previous, earlier.card, earlier.slot, earlier.id, earlier.flags, depth + 1
        FROM links JOIN record_log AS earlier ON earlier.number = links.previous WHERE depth < $2
    ) SELECT * FROM links";

/// Where a row of the log stands, without its body.
struct LinkRow {
    number: RowNumber,
    slot: Slot,
    id: TransactionId,
    opens_slot: bool,
    /// The row before it, if the query stopped short of that.
    continues_at: Option<RowNumber>,
}

fn read_links(sql: &mut dyn Sql, from: &[RowNumber], depth: usize) -> Stored<Vec<LinkRow>> {
    let parameters = [Value::integers(from.iter().copied()), Value::count(depth)];
    decode(sql.query(LINKS, &parameters)?, |row| {
        let [number, previous, card, slot, id, flags, reached] = row else {
            return None;
        };
        let number = number.integer()?;
        let previous = previous.integer().filter(|previous| *previous < number);
        Some(LinkRow {
            number,
            slot: read_slot(card, slot)?,
            id: id.parse()?,
            opens_slot: flags.integer()? & OPENS_SLOT != 0,
            continues_at: previous.filter(|_| *reached == Value::count(depth)),
        })
    })
}

/// The newest row of each record in these slots. A counter's rows are followed back until each of
/// its slots has shown its first row, or the rest is archived.
fn find_rows(sql: &mut dyn Sql, cards: &Cards, slots: &[Slot]) -> Stored<Vec<RowNumber>> {
    let newest_row = |slot: &Slot| cards.get(&slot.card)?.newest_row_if_reported(*slot);
    let wanted: BTreeSet<Slot> = slots
        .iter()
        .filter(|slot| newest_row(slot).is_some())
        .copied()
        .collect();
    let mut unfinished = wanted.clone();
    let mut from = Vec::from_iter(
        wanted
            .iter()
            .filter_map(newest_row)
            .collect::<BTreeSet<_>>(),
    );
    let mut found: BTreeMap<(Slot, TransactionId), RowNumber> = BTreeMap::new();
    let mut depth = 1;
    while !from.is_empty() {
        let links = read_links(sql, &from, depth)?;
        for link in links.iter().filter(|link| wanted.contains(&link.slot)) {
            let newest = found.entry((link.slot, link.id)).or_default();
            *newest = link.number.max(*newest);
            if link.opens_slot {
                unfinished.remove(&link.slot);
            }
        }
        let is_unfinished =
            |link: &&LinkRow| unfinished.range(link.slot.whole_counter()).next().is_some();
        from = links
            .iter()
            .filter(is_unfinished)
            .filter_map(|link| link.continues_at)
            .collect();
        depth = (depth * 8).min(1 + MOST_LINKS_AT_ONCE / from.len().max(1));
    }
    Ok(found.into_values().collect())
}

pub(super) fn read_records(rows: Vec<Row>) -> Stored<Vec<Filed>> {
    decode(rows, |row| Some(read_record(row)?.0))
}

/// `cards` must hold each of their cards that has a row.
pub(super) fn append(
    sql: &mut dyn Sql,
    (mut cards, addresses): (Cards, RowAddresses),
    records: &[&Filed],
) -> Stored<()> {
    if records.is_empty() {
        return Ok(());
    }
    let mut changed = Cards::new();
    let (mut log, mut listed) = (Vec::with_capacity(records.len()), Vec::new());
    for (filed, number) in records.iter().zip(years::new_numbers(sql, records.len())?) {
        let card = filed.record.card;
        let summary = changed
            .entry(card)
            .or_insert_with(|| cards.remove(&card).unwrap_or_default());
        log.push(record_row(filed, number, summary.add(filed, number))?);
        listed.extend(listed_row(filed, number));
    }
    sql.append("record_log", &log)?;

    cards::write(sql, &changed, addresses)?;

    let outdated: Vec<RowNumber> = records.iter().filter_map(|filed| filed.row).collect();
    if !outdated.is_empty() {
        let statement = "DELETE FROM listed_records WHERE number = ANY($1)";
        sql.execute(statement, &[Value::integers(outdated)])?;
    }
    sql.append("listed_records", &listed)
}

impl RecordTables for Queries<'_> {
    fn lock_cards(&mut self, slots: &[Slot]) -> Stored<Cards> {
        // In order, so that two hosts cannot deadlock.
        let locks: BTreeSet<i64> = slots.iter().map(|slot| lock_of(slot.card)).collect();
        self.sql.lock(&Vec::from_iter(locks))?;
        let (cards, addresses) = cards::read_locked(self.sql, slots.iter().map(|slot| slot.card))?;
        self.locked_cards = addresses;
        Ok(cards)
    }

    fn cards(&mut self, slots: &[Slot]) -> Stored<Cards> {
        cards::read(self.sql, slots.iter().map(|slot| slot.card))
    }

    fn card(&mut self, card: Serial) -> Stored<Cards> {
        cards::read(self.sql, std::iter::once(card))
    }

    fn records_in(&mut self, cards: &Cards, slots: &[Slot]) -> Stored<Vec<Filed>> {
        let numbers = find_rows(self.sql, cards, slots)?;
        if numbers.is_empty() {
            return Ok(Vec::new());
        }
        let statement = "SELECT * FROM record_log WHERE number = ANY($1)";
        let mut records = read_records(self.sql.query(statement, &[Value::integers(numbers)])?)?;
        records.sort_by_key(|filed| (filed.slot(), filed.record.id));
        Ok(records)
    }

    fn append_records(&mut self, cards: Cards, records: &[&Filed]) -> Stored<()> {
        let addresses = std::mem::take(&mut self.locked_cards);
        append(self.sql, (cards, addresses), records)
    }

    fn await_standby(&mut self) -> Stored<()> {
        if self.sql.engine() == Engine::Postgres {
            // Locking a row is a write, and only a transaction that has written waits.
            self.sql
                .batch("SELECT version FROM fenpos_issuer FOR KEY SHARE")?;
        }
        Ok(())
    }

    fn rows_with_orders(
        &mut self,
        terminal: TerminalId,
        (received, number): (i64, RowNumber),
        most: usize,
    ) -> Stored<Vec<Filed>> {
        let statement =
            "SELECT * FROM record_log WHERE order_terminal = $1 AND (received, number) > ($2, $3)
            ORDER BY received, number LIMIT $4";
        let parameters = [
            Value::text(terminal),
            Value::Integer(received),
            Value::Integer(number),
            Value::count(most),
        ];
        read_records(self.sql.query(statement, &parameters)?)
    }

    fn cards_with_gaps(&mut self, from: Serial, most: usize) -> Stored<Vec<(Serial, CardSummary)>> {
        let statement = "SELECT card, counters FROM cards WHERE has_gaps = 1 AND card >= $1 ORDER BY card LIMIT $2";
        let rows = self
            .sql
            .query(statement, &[Value::text(from), Value::count(most)])?;
        decode(rows, read_card)
    }
}
