//! What a back office shows: the fleet, sums over days, and the evidence on a card.

use crate::{
    books::{Books, LOCAL_MERCHANT},
    caller::Caller,
    consequences::records_of,
    error::{BooksError, invalid},
    instruction::{Grouping, Table},
    paging::Page,
    reports::records_table,
    rules::filed::Filed,
    store::tables::{FleetMember, Sum},
};
use chrono::NaiveDate;
use fenpos_messages::TerminalReport;
use fenpos_pboc::Serial;
use serde_json::json;
use std::cmp::Reverse;

/// A service reports every few seconds, and a terminal that is run by commands when it settles.
const SILENT_AFTER_SECONDS: i64 = 3600;
/// As many as a home can have lanes, and PSAMs that it has had.
const MOST_TERMINALS: usize = 1000;

impl Books {
    pub fn take_report(&self, caller: &Caller, report: &TerminalReport) -> Result<(), BooksError> {
        if report.terminals.len() > MOST_TERMINALS {
            return invalid(format_args!(
                "a report is of at most {MOST_TERMINALS} terminals"
            ));
        }
        report
            .terminals
            .iter()
            .try_for_each(|terminal| caller.may_act_for(*terminal))?;
        self.store.transact(|tables| {
            let mut report = report.clone();
            // Such a version is from other books, or from these before they were restored.
            if report.deny_list > tables.deny_list_version()? {
                report.deny_list = 0;
            }
            Ok(tables.keep_report(&report, self.now())?)
        })
    }

    pub(crate) fn fleet(&self, page: &Page) -> Result<Table, BooksError> {
        let after: String = page.key()?;
        self.store.read(|tables| {
            let (version, members) = (
                tables.deny_list_version()?,
                tables.fleet(&after, page.limit)?,
            );
            let cells = |member: &FleetMember| {
                let state = match member.heard {
                    Some(heard) if self.now() - heard > SILENT_AFTER_SECONDS => "silent",
                    None => "silent",
                    Some(_) if member.deny_list < version || member.backlog > Some(0) => "behind",
                    Some(_) => "up_to_date",
                };
                vec![
                    json!(member.terminal),
                    json!(member.merchant.as_deref().unwrap_or(LOCAL_MERCHANT)),
                    json!(state),
                    json!(member.heard.and_then(|heard| self.time_of(heard))),
                    json!(member.backlog),
                    json!(version.saturating_sub(member.deny_list)),
                ]
            };
            let columns = [
                "terminal",
                "merchant",
                "state",
                "heard",
                "backlog",
                "denials_missing",
            ];
            Ok(Table {
                next: page.next(&members, |last| last.terminal),
                ..Table::new(&columns, members.iter().map(cells).collect())
            })
        })
    }

    pub(crate) fn sums(
        &self,
        from: NaiveDate,
        to: NaiveDate,
        by: Grouping,
        page: &Page,
    ) -> Result<Table, BooksError> {
        let after = page.key()?;
        let sums = self
            .store
            .read(|tables| tables.sums(from..=to, by, &after, page.limit))?;
        let cells = |sum: &Sum| {
            vec![
                json!(sum.group),
                json!(sum.purpose),
                json!(sum.count),
                json!(sum.fen),
            ]
        };
        Ok(Table {
            next: page.next(&sums, |last| json!([last.group, last.purpose])),
            ..Table::new(
                &[by.name(), "purpose", "count", "amount_fen"],
                sums.iter().map(cells).collect(),
            )
        })
    }

    /// Newest first.
    pub(crate) fn evidence(&self, card: Serial, page: &Page) -> Result<Table, BooksError> {
        let before: String = page.key()?;
        let (mut records, _) = self.store.read(|tables| records_of(tables, card))?;
        records.retain(|filed| before.is_empty() || filed.position() < before);
        records.sort_by_cached_key(|filed| Reverse(filed.position()));
        records.truncate(page.limit);
        let mut table = records_table(&records);
        let further = [
            "account",
            "balance_before_fen",
            "terminal_says",
            "proof",
            "order",
            "by",
        ];
        table.columns.extend(further.map(String::from));
        for (cells, filed) in table.rows.iter_mut().zip(&records) {
            let record = &filed.record;
            let proof = match (filed.is_verified, record.proof, record.logged) {
                (true, ..) => "verified",
                (_, Some(_), _) => "unverified",
                (.., true) => "in_card_log",
                _ => "none",
            };
            let balance =
                (record.kind != fenpos_messages::Kind::CashRefund).then_some(record.balance);
            cells.extend([
                json!(record.account),
                json!(balance),
                json!(record.status),
                json!(proof),
                json!(record.order),
                json!(record.by),
            ]);
        }
        table.next = page.next(&records, Filed::position);
        Ok(table)
    }
}
