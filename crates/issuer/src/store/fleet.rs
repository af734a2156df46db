//! How far each terminal has got.

use super::{
    sql::{Queries, Row, Value, decode},
    tables::{FleetMember, FleetTables},
};
use crate::error::Stored;
use fenpos_messages::TerminalReport;
use fenpos_pboc::TerminalId;
use std::collections::BTreeSet;

/// An embedded issuer enrols nobody, and knows its terminals by their reports and their entries.
const HEARD_OF: &str = "SELECT id FROM terminal_reports
    UNION SELECT terminal FROM balances WHERE account IN ('float', 'suspense') AND terminal <> ''";

impl FleetTables for Queries<'_> {
    fn keep_report(&mut self, report: &TerminalReport, now: i64) -> Stored<()> {
        let drained_with = if report.drained { report.deny_list } else { 0 };
        let row = |terminal: &TerminalId| -> Row {
            let counts = [report.backlog, report.deny_list, drained_with].map(Value::count);
            [Value::text(terminal), Value::Integer(now)]
                .into_iter()
                .chain(counts)
                .collect()
        };
        let in_order: BTreeSet<&TerminalId> = report.terminals.iter().collect();
        let update = "ON CONFLICT (id) DO UPDATE
            SET heard = excluded.heard, backlog = excluded.backlog, deny_list = excluded.deny_list,
                drained_with = CASE WHEN excluded.drained_with > 0 THEN excluded.drained_with ELSE terminal_reports.drained_with END";
        self.sql.upsert(
            "terminal_reports",
            &Vec::from_iter(in_order.into_iter().map(row)),
            update,
        )
    }

    fn fleet(&mut self, after: &str, most: usize) -> Stored<Vec<FleetMember>> {
        let statement = format!(
            "SELECT id, merchant, coalesce(heard, nullif(drained, 0)), backlog, deny_list, drained_with
            FROM ({HEARD_OF} UNION SELECT id FROM terminals) AS known
            LEFT JOIN terminals USING (id) LEFT JOIN terminal_reports USING (id)
            WHERE id > $1 AND (merchant IS NULL OR token_hash IS NOT NULL) ORDER BY id LIMIT $2"
        );
        let rows = self
            .sql
            .query(&statement, &[Value::text(after), Value::count(most)])?;
        decode(rows, |row| {
            let [terminal, merchant, heard, backlog, deny_list, drained_with] = row else {
                return None;
            };
            let version = |column: &Value| column.integer().unwrap_or(0).unsigned_abs();
            Some(FleetMember {
                terminal: terminal.parse()?,
                merchant: merchant.parse(),
                heard: heard.integer(),
                backlog: backlog.integer(),
                deny_list: version(deny_list),
                drained_with: version(drained_with),
            })
        })
    }

    fn revoke_unenrolled(&mut self, terminal: TerminalId, merchant: &str) -> Stored<bool> {
        let statement = format!(
            "INSERT INTO terminals SELECT id, $2, NULL, 0 FROM ({HEARD_OF}) AS heard WHERE id = $1
            ON CONFLICT DO NOTHING RETURNING id"
        );
        self.sql
            .has_row(&statement, &[Value::text(terminal), Value::text(merchant)])
    }
}
