//! Reading everything back for an audit.

use super::{
    columns::{read_counters, read_record},
    ledger::read_line,
    sql::{Queries, Value},
    tables::AuditTables,
};
use crate::{
    error::Stored,
    rules::audit::{CardFile, Check, Difference, Listing},
};

/// The tables that hold a part of a card's file, each with its count of columns.
const PARTS: [(&str, usize); 5] = [
    ("record_log", 13),
    ("entry_log", 13),
    ("cards", 3),
    ("listed_records", 5),
    ("archived_cards", 2),
];

/// One query for all of `PARTS`, sorted by card. A row has the card, its table's name, and then the
/// columns of every table, null but for its own. The first SELECT only gives those their types.
fn parts_by_card() -> String {
    let tables = PARTS.map(|(table, _)| table).join(", ");
    let mut selects = vec![format!(
        "SELECT cards.card, '', {} FROM {tables} WHERE 1 = 0",
        PARTS.map(|(table, _)| format!("{table}.*")).join(", ")
    )];
    for (own, _) in PARTS {
        let columns = PARTS.map(|(table, width)| match table == own {
            true => format!("{table}.*"),
            false => vec!["NULL"; width].join(", "),
        });
        selects.push(format!(
            "SELECT card, '{own}', {} FROM {own} WHERE card <> ''",
            columns.join(", ")
        ));
    }
    format!("{} ORDER BY 1", selects.join(" UNION ALL "))
}

/// `None` if the row cannot be read.
fn add_part(file: &mut CardFile, table: &str, all_columns: &[Value]) -> Option<()> {
    let earlier = PARTS.iter().take_while(|(other, _)| *other != table);
    let (_, width) = PARTS.iter().find(|(other, _)| *other == table)?;
    let row = all_columns
        .get(earlier.map(|(_, width)| width).sum()..)?
        .get(..*width)?;
    match (table, row) {
        ("record_log", _) => file.rows.push(read_record(row)?),
        ("entry_log", _) => file.lines.push(read_line(row)?),
        ("cards", [_, counters, has_gaps]) => {
            file.summary = read_counters(counters)?;
            file.is_marked_for_gaps = has_gaps.integer()? == 1;
        }
        ("listed_records", [_, number, list, position, id]) => file.listings.push(Listing {
            row: number.integer()?,
            list: list.parse()?,
            position: position.parse()?,
            id: id.parse()?,
        }),
        ("archived_cards", [_, counters]) => file.archived = read_counters(counters)?,
        _ => return None,
    }
    Some(())
}

/// The entries in the books, and the sums of those that are archived.
const ALL_ENTRIES: &str = "WITH all_entries AS (
    SELECT debit, credit, purpose, day, terminal, merchant, late_from, count(*) AS count, sum(amount) AS amount
    FROM entry_log GROUP BY 1, 2, 3, 4, 5, 6, 7
    UNION ALL SELECT * FROM archived_entries)";

/// Each lists what is stored less what the entries come to, wherever that is not nothing.
const SUMS: [(Check, &str); 7] = [
    (
        Check::Balance,
        "SELECT account, 'its debits at terminal `' || terminal || '` are ' || sum(debit) || ' fen off, and its credits ' || sum(credit)
        FROM (
            SELECT account, terminal, debit, credit FROM balances
            UNION ALL SELECT debit, terminal, -amount, 0 FROM all_entries
            UNION ALL SELECT credit, terminal, 0, -amount FROM all_entries
        ) AS sides GROUP BY account, terminal HAVING sum(debit) <> 0 OR sum(credit) <> 0",
    ),
    (
        Check::DayTotal,
        "SELECT day || ' ' || merchant || ' ' || terminal || ' ' || purpose,
            'its count is ' || sum(count) || ' off and its amount ' || sum(amount) || ' fen; of its late part, '
                || sum(late_count) || ' and ' || sum(late_amount) || ' fen'
        FROM (
            SELECT * FROM day_totals
            UNION ALL SELECT day, merchant, terminal, purpose, -count, -amount,
                CASE WHEN late_from IS NULL THEN 0 ELSE -count END, CASE WHEN late_from IS NULL THEN 0 ELSE -amount END
            FROM all_entries WHERE purpose NOT IN ('hold', 'release', 'funding', 'credit', 'credit_withdrawn', 'credit_expired', 'replacement', 'loss')
        ) AS sides GROUP BY day, merchant, terminal, purpose
        HAVING sum(count) <> 0 OR sum(amount) <> 0 OR sum(late_count) <> 0 OR sum(late_amount) <> 0",
    ),
    (
        Check::Balance,
        "SELECT account, 'what it may spend is ' || sum(fen) || ' fen off' FROM (
            SELECT 'holder:' || name AS account, balance AS fen FROM holders
            UNION ALL SELECT credit, -amount FROM all_entries WHERE substr(credit, 1, 7) = 'holder:'
            UNION ALL SELECT debit, amount FROM all_entries WHERE substr(debit, 1, 7) = 'holder:'
        ) AS sides GROUP BY account HAVING sum(fen) <> 0",
    ),
    (
        Check::Entries,
        "SELECT account, 'its payments in are ' || sum(amount) || ' fen off their entries' FROM (
            SELECT account, amount FROM fundings
            UNION ALL SELECT credit, -amount FROM all_entries WHERE purpose = 'funding'
        ) AS sides GROUP BY account HAVING sum(amount) <> 0",
    ),
    (
        Check::Credits,
        "SELECT 'credits', 'those that wait are ' || sum(fen) || ' fen off the account' FROM (
            SELECT amount AS fen FROM credits WHERE state = 'waiting'
            UNION ALL SELECT -amount FROM all_entries WHERE credit = 'credits'
            UNION ALL SELECT amount FROM all_entries WHERE debit = 'credits'
        ) AS sides GROUP BY 1 HAVING sum(fen) <> 0",
    ),
    (
        Check::Refunds,
        "SELECT 'refunds', 'those that count are ' || sum(fen) || ' fen off what merchants bore' FROM (
            SELECT amount AS fen FROM refunds
            UNION ALL SELECT -amount FROM all_entries
                WHERE substr(debit, 1, 9) = 'merchant:' AND purpose IN ('hold', 'refund', 'cash_refund')
            UNION ALL SELECT amount FROM all_entries WHERE substr(credit, 1, 9) = 'merchant:' AND purpose = 'release'
        ) AS sides GROUP BY 1 HAVING sum(fen) <> 0",
    ),
    (
        Check::Refunds,
        "SELECT sale, 'its refunds exceed it by ' || (sum(amount) - min(sale_amount)) || ' fen' FROM refunds
        GROUP BY sale HAVING sum(amount) > min(sale_amount)",
    ),
];

/// Only a `Transfer` belongs to no card, and none pays a merchant or a terminal.
const STRAY_ENTRIES: &str =
    "SELECT id, 'an entry of ' || amount || ' fen belongs to no record' FROM entry_log
    WHERE card = '' AND NOT (purpose = 'funding' AND debit = 'bank')
    AND NOT (purpose IN ('credit', 'refund', 'replacement') AND credit = 'credits')
    AND NOT (purpose IN ('credit_withdrawn', 'credit_expired') AND debit = 'credits' AND credit = 'bank')
    AND NOT (purpose = 'loss' AND 'loss' IN (debit, credit))";

impl AuditTables for Queries<'_> {
    fn count_cards(&mut self) -> Stored<u64> {
        let count = self.sql.integer("SELECT count(*) FROM cards", &[])?;
        Ok(count.unwrap_or(0).unsigned_abs())
    }

    fn each_card(&mut self, each: &mut dyn FnMut(Vec<CardFile>) -> Stored<()>) -> Stored<()> {
        // The last card of one part of the scan may go on in the next.
        let mut unfinished: Option<CardFile> = None;
        self.sql.scan(&parts_by_card(), &mut |_, rows| {
            let mut finished = Vec::new();
            for row in &rows {
                let [Value::Text(card), Value::Text(table), columns @ ..] = &row[..] else {
                    continue;
                };
                finished.extend(unfinished.take_if(|file| file.card != *card));
                let file = unfinished.get_or_insert_with(|| CardFile::new(card));
                if add_part(file, table, columns).is_none() {
                    file.damaged.push(table.clone());
                }
            }
            each(finished)
        })?;
        each(Vec::from_iter(unfinished))
    }

    fn each_wrong_sum(&mut self, each: &mut dyn FnMut(Difference)) -> Stored<()> {
        let sums = SUMS.map(|(check, select)| (check, format!("{ALL_ENTRIES} {select}")));
        for (check, statement) in sums
            .into_iter()
            .chain([(Check::Entries, STRAY_ENTRIES.into())])
        {
            self.sql.scan(&statement, &mut |_, rows| {
                for row in rows {
                    let text =
                        |column: usize| row.get(column).and_then(Value::parse).unwrap_or_default();
                    each(Difference {
                        check,
                        subject: text(0),
                        detail: text(1),
                    });
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}
