//! The operator's lists and reports.

use crate::{
    Books, BooksError, StoreError, Table,
    desk::{ROW_COLUMNS, Row},
    store::Value,
};
use chrono::NaiveDate;
use serde_json::json;

/// A list shows this many at most. Deciding some brings on the next.
const LIST_LIMIT: i64 = 10_000;

pub(crate) fn records_table(rows: &[Row]) -> Table {
    let cells = |Row {
                     record,
                     state,
                     reason,
                     backing,
                     ..
                 }: &Row| {
        vec![
            json!(record.id),
            json!(record.time),
            json!(record.card),
            json!(record.terminal),
            json!(record.kind),
            json!(record.counter),
            json!(record.amount),
            json!(state),
            json!(reason.as_deref().or(backing.map(|backing| backing.name()))),
        ]
    };
    Table::new(
        &[
            "id",
            "time",
            "card",
            "terminal",
            "kind",
            "counter",
            "amount_fen",
            "state",
            "reason",
        ],
        rows.iter().map(cells).collect(),
    )
}

impl Books {
    fn report(
        &self,
        columns: &[&str],
        statement: &str,
        parameters: &[Value],
    ) -> Result<Table, BooksError> {
        self.store
            .read(|sql| Table::of(sql, columns, statement, parameters))
    }

    fn records(&self, condition: &str, parameters: &[Value]) -> Result<Vec<Row>, BooksError> {
        let rows = self.store.read(|sql| {
            sql.query(
                &format!("SELECT {ROW_COLUMNS} FROM records WHERE {condition}"),
                parameters,
            )
        })?;
        let mut rows = rows
            .iter()
            .map(|row| Row::read(row))
            .collect::<Result<Vec<_>, StoreError>>()?;
        rows.sort_by_key(|row| (row.record.time, row.record.counter));
        Ok(rows)
    }

    pub(crate) fn listed(&self, list: &str) -> Result<Vec<Row>, BooksError> {
        self.records(
            "list IS NOT NULL AND list = $1 LIMIT $2",
            &[Value::text(list), Value::Integer(LIST_LIMIT)],
        )
    }

    /// Each is reviewed first, since its terminal may never ask about it again.
    pub(crate) fn doubts(&self) -> Result<Table, BooksError> {
        self.listed("doubts")?
            .iter()
            .try_for_each(|doubt| self.review(&doubt.record).map(drop))?;
        Ok(records_table(&self.listed("doubts")?))
    }

    pub(crate) fn parked(&self) -> Result<Table, BooksError> {
        let mut table = records_table(&self.listed("parked")?);
        let statement = "SELECT upper(substr(digest, 1, 24)), NULL, NULL, sender, NULL, NULL, NULL, 'unreadable', reason FROM unreadable
            WHERE upper(substr(digest, 1, 24)) NOT IN (SELECT id FROM decisions WHERE card = '') ORDER BY received LIMIT $1";
        table.rows.extend(
            self.report(&[], statement, &[Value::Integer(LIST_LIMIT)])?
                .rows,
        );
        Ok(table)
    }

    pub(crate) fn history(&self, card: fenpos_pboc::Serial) -> Result<Table, BooksError> {
        let card = [Value::text(card)];
        let rows = self.records("card = $1", &card)?;
        let decisions = self.store.read(|sql| {
            sql.query(
                "SELECT id, operator || ': ' || reason FROM decisions WHERE card = $1 ORDER BY time",
                &card,
            )
        })?;
        let mut table = records_table(&rows);
        table.columns.push("decision".into());
        for (cells, Row { record, .. }) in table.rows.iter_mut().zip(&rows) {
            let ours = decisions
                .iter()
                .rfind(|decision| decision.first() == Some(&Value::text(record.id)));
            let at_terminal = record
                .decision
                .as_ref()
                .map(|decision| format!("{}: {}", decision.by, decision.reason));
            cells.push(json!(
                ours.and_then(|decision| decision.last()?.str())
                    .or(at_terminal.as_deref())
            ));
        }
        Ok(table)
    }

    pub(crate) fn terminals(&self) -> Result<Table, BooksError> {
        let statement = "SELECT id, merchant, CASE WHEN token_hash IS NULL THEN 'revoked' ELSE 'enrolled' END FROM terminals ORDER BY id";
        self.report(&["terminal", "merchant", "state"], statement, &[])
    }

    pub(crate) fn denied(&self) -> Result<Table, BooksError> {
        let statement = "SELECT card, reason, version FROM denied WHERE denied = 1 ORDER BY version DESC LIMIT $1";
        self.report(
            &["card", "reason", "version"],
            statement,
            &[Value::Integer(LIST_LIMIT)],
        )
    }

    /// Counter values that no record has taken, between a card's first record and its last booked one.
    /// One that is voided wrongly shows here, once its card has moved on.
    pub(crate) fn gaps(&self) -> Result<Table, BooksError> {
        let statement = "SELECT card,
                CASE slot / 131072 WHEN 0 THEN 'purse' WHEN 1 THEN 'deposit' ELSE 'fuel' END,
                CASE slot / 65536 % 2 WHEN 0 THEN 'offline' ELSE 'online' END, expected % 65536, slot % 65536 - 1
            FROM (SELECT card, slot, flags, coalesce(
                    max(CASE WHEN flags & 1 = 1 THEN slot + 1 END) OVER earlier, min(slot) OVER earlier) AS expected
                FROM records
                WINDOW earlier AS (PARTITION BY card, slot / 65536 ORDER BY slot ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
            ) AS seen
            WHERE flags & 1 = 1 AND slot > expected ORDER BY card, slot LIMIT $1";
        self.report(
            &[
                "card",
                "account",
                "counter",
                "first_missing",
                "last_missing",
            ],
            statement,
            &[Value::Integer(LIST_LIMIT)],
        )
    }

    /// By the day on the terminal's clock.
    pub(crate) fn settlement(&self, day: NaiveDate) -> Result<Table, BooksError> {
        let statement = "SELECT merchant, terminal, purpose, count(*), CAST(sum(amount) AS BIGINT) FROM entries
            WHERE day = $1 AND purpose NOT IN ('hold', 'release', 'funding') GROUP BY 1, 2, 3 ORDER BY 1, 2, 3";
        self.report(
            &["merchant", "terminal", "purpose", "count", "amount_fen"],
            statement,
            &[Value::text(day)],
        )
    }

    /// The trial balance. A balance is credits less debits, so they add up to nothing.
    pub(crate) fn ledger(&self) -> Result<Table, BooksError> {
        let statement = "SELECT account, CAST(sum(debit) AS BIGINT), CAST(sum(credit) AS BIGINT), CAST(sum(credit - debit) AS BIGINT)
            FROM (SELECT debit AS account, sum(amount) AS debit, 0 AS credit FROM entries GROUP BY 1
                UNION ALL SELECT credit, 0, sum(amount) FROM entries GROUP BY 1) AS sides
            GROUP BY 1 ORDER BY 1";
        self.report(
            &["account", "debit_fen", "credit_fen", "balance_fen"],
            statement,
            &[],
        )
    }

    /// How long each of the operator's lists is.
    pub(crate) fn list_lengths(&self) -> Result<Table, BooksError> {
        self.report(
            &["list", "length"],
            "SELECT list, count(*) FROM records WHERE list IS NOT NULL GROUP BY 1",
            &[],
        )
    }
}
