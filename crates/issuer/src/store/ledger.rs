//! The log of entries, and the balances and day totals that follow it.

use super::{
    sql::{Queries, Row, Value, damaged, decode},
    tables::{AccountTotal, DayTotal, FundingOutcome, LedgerTables, Sum},
    years,
};
use crate::{error::Stored, instruction::Grouping, rules::ledger::Line};
use chrono::NaiveDate;
use fenpos_pboc::TerminalId;
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

/// From a row that starts as those of `entry_log` do.
pub(super) fn read_line(row: &[Value]) -> Option<Line> {
    let [
        card,
        slot,
        id,
        step,
        debit,
        credit,
        amount,
        purpose,
        day,
        terminal,
        merchant,
        late_from,
        ..,
    ] = row
    else {
        return None;
    };
    Some(Line {
        card: card.parse()?,
        slot: slot.integer()?,
        id: id.parse()?,
        step: step.integer()?,
        debit: debit.parse()?,
        credit: credit.parse()?,
        fen: amount.integer()?,
        purpose: purpose.parse()?,
        day: day.parse()?,
        terminal: terminal.parse()?,
        merchant: merchant.parse()?,
        late_from: late_from.str().map(str::parse).transpose().ok()?,
    })
}

pub(super) fn line_row(line: Line, year: i64) -> Row {
    vec![
        Value::Text(line.card),
        Value::Integer(line.slot),
        Value::Text(line.id),
        Value::Integer(line.step),
        Value::Text(line.debit),
        Value::Text(line.credit),
        Value::Integer(line.fen),
        Value::text(line.purpose.name()),
        Value::text(line.day),
        Value::Text(line.terminal),
        Value::Text(line.merchant),
        Value::optional(line.late_from),
        Value::Integer(year),
    ]
}

/// These rows, like the day totals, are in the order of their key, so that two hosts cannot deadlock.
fn balance_changes(lines: &[Line]) -> Vec<Row> {
    let mut sums: BTreeMap<(&str, &str), (i64, i64)> = BTreeMap::new();
    for line in lines {
        sums.entry((&line.debit, &line.terminal)).or_default().0 += line.fen;
        sums.entry((&line.credit, &line.terminal)).or_default().1 += line.fen;
    }
    let row = |((account, terminal), (debit, credit)): ((&str, &str), (i64, i64))| {
        vec![
            Value::text(account),
            Value::text(terminal),
            Value::Integer(debit),
            Value::Integer(credit),
        ]
    };
    sums.into_iter().map(row).collect()
}

fn day_total_changes(lines: &[Line]) -> Vec<Row> {
    let mut sums: BTreeMap<(NaiveDate, [&str; 3]), [i64; 4]> = BTreeMap::new();
    for line in lines.iter().filter(|line| line.purpose.is_on_statements()) {
        let key = (
            line.day,
            [&line.merchant, &line.terminal, line.purpose.name()],
        );
        let [count, fen, late_count, late_fen] = sums.entry(key).or_default();
        *count += 1;
        *fen += line.fen;
        if line.late_from.is_some() {
            *late_count += 1;
            *late_fen += line.fen;
        }
    }
    let row = |((day, names), sums): ((NaiveDate, [&str; 3]), [i64; 4])| {
        let key = std::iter::once(Value::text(day)).chain(names.map(Value::text));
        key.chain(sums.map(Value::Integer)).collect()
    };
    sums.into_iter().map(row).collect()
}

impl LedgerTables for Queries<'_> {
    fn merchants(
        &mut self,
        terminals: &BTreeSet<TerminalId>,
    ) -> Stored<BTreeMap<TerminalId, String>> {
        let statement = "SELECT id, merchant FROM terminals WHERE id = ANY($1)";
        let rows = self.sql.query(statement, &[Value::texts(terminals)])?;
        let pairs = decode(rows, |row| {
            Some((row.first()?.parse()?, row.get(1)?.parse()?))
        })?;
        Ok(pairs.into_iter().collect())
    }

    fn append_lines(&mut self, lines: Vec<Line>) -> Stored<()> {
        let year = years::newest(self.sql)?.ok_or_else(damaged)?;
        let (balances, day_totals) = (balance_changes(&lines), day_total_changes(&lines));
        let rows: Vec<Row> = lines.into_iter().map(|line| line_row(line, year)).collect();
        self.sql.append("entry_log", &rows)?;
        let add = "ON CONFLICT (account, terminal) DO UPDATE
        SET debit = balances.debit + excluded.debit, credit = balances.credit + excluded.credit";
        self.sql.upsert("balances", &balances, add)?;
        let add = "ON CONFLICT (day, merchant, terminal, purpose) DO UPDATE
        SET count = day_totals.count + excluded.count, amount = day_totals.amount + excluded.amount,
            late_count = day_totals.late_count + excluded.late_count,
            late_amount = day_totals.late_amount + excluded.late_amount";
        self.sql.upsert("day_totals", &day_totals, add)
    }

    fn use_reference(&mut self, funding: &Line) -> Stored<FundingOutcome> {
        let payment = [
            Value::text(&funding.id),
            Value::text(&funding.credit),
            Value::Integer(funding.fen),
        ];
        let insert =
            "INSERT INTO fundings VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING reference";
        let the_same =
            "SELECT reference FROM fundings WHERE reference = $1 AND account = $2 AND amount = $3";
        Ok(if self.sql.has_row(insert, &payment)? {
            FundingOutcome::New
        } else if self.sql.has_row(the_same, &payment)? {
            FundingOutcome::Repeated
        } else {
            FundingOutcome::ReferenceTaken
        })
    }

    fn day_totals(
        &mut self,
        day: NaiveDate,
        after: &[String; 3],
        most: usize,
    ) -> Stored<Vec<DayTotal>> {
        let statement = "SELECT merchant, terminal, purpose, count, amount, late_count, late_amount FROM day_totals
            WHERE day = $1 AND (merchant, terminal, purpose) > ($3, $4, $5)
            ORDER BY merchant, terminal, purpose LIMIT $2";
        let mut parameters = vec![Value::text(day), Value::count(most)];
        parameters.extend(after.iter().map(Value::text));
        decode(self.sql.query(statement, &parameters)?, |row| {
            let [
                merchant,
                terminal,
                purpose,
                count,
                fen,
                late_count,
                late_fen,
            ] = row
            else {
                return None;
            };
            Some(DayTotal {
                merchant: merchant.parse()?,
                terminal: terminal.parse()?,
                purpose: purpose.parse()?,
                count: count.integer()?,
                fen: fen.integer()?,
                late_count: late_count.integer()?,
                late_fen: late_fen.integer()?,
            })
        })
    }

    fn sums(
        &mut self,
        days: RangeInclusive<NaiveDate>,
        by: Grouping,
        [group, purpose]: &[String; 2],
        most: usize,
    ) -> Stored<Vec<Sum>> {
        let statement = format!(
            "SELECT {by}, purpose, CAST(sum(count) AS BIGINT), CAST(sum(amount) AS BIGINT) FROM day_totals
            WHERE day BETWEEN $1 AND $2 AND ({by}, purpose) > ($3, $4) GROUP BY 1, 2 ORDER BY 1, 2 LIMIT $5"
        );
        let parameters = [
            Value::text(days.start()),
            Value::text(days.end()),
            Value::text(group),
            Value::text(purpose),
            Value::count(most),
        ];
        decode(self.sql.query(&statement, &parameters)?, |row| {
            let [group, purpose, count, fen] = row else {
                return None;
            };
            Some(Sum {
                group: group.parse()?,
                purpose: purpose.parse()?,
                count: count.integer()?,
                fen: fen.integer()?,
            })
        })
    }

    fn late_lines(
        &mut self,
        day: NaiveDate,
        (card, slot, id, step): &(String, i64, String, i64),
        most: usize,
    ) -> Stored<Vec<Line>> {
        let statement = "SELECT * FROM entry_log
            WHERE late_from IS NOT NULL AND day = $1 AND (card, slot, id, step) > ($2, $3, $4, $5)
            ORDER BY card, slot, id, step LIMIT $6";
        let parameters = [
            Value::text(day),
            Value::text(card),
            Value::Integer(*slot),
            Value::text(id),
            Value::Integer(*step),
            Value::count(most),
        ];
        decode(self.sql.query(statement, &parameters)?, read_line)
    }

    fn trial_balance(&mut self, after: &str, most: usize) -> Stored<Vec<AccountTotal>> {
        let statement =
            "SELECT account, CAST(sum(debit) AS BIGINT), CAST(sum(credit) AS BIGINT) FROM balances
            WHERE account > $1 GROUP BY account ORDER BY account LIMIT $2";
        decode(
            self.sql
                .query(statement, &[Value::text(after), Value::count(most)])?,
            |row| {
                let [account, debit, credit] = row else {
                    return None;
                };
                Some(AccountTotal {
                    account: account.parse()?,
                    debit_fen: debit.integer()?,
                    credit_fen: credit.integer()?,
                })
            },
        )
    }

    fn open_account(&mut self, holder: &str) -> Stored<i64> {
        let statement = "INSERT INTO holders VALUES ($1, 0)
            ON CONFLICT (name) DO UPDATE SET name = $1 RETURNING balance";
        Ok(self
            .sql
            .integer(statement, &[Value::text(holder)])?
            .unwrap_or(0))
    }

    fn change_balance(&mut self, holder: &str, fen: i64) -> Stored<Option<i64>> {
        // One statement checks and changes, so two loads at once cannot both see the same money.
        let statement = "UPDATE holders SET balance = balance + $2
            WHERE name = $1 AND balance + $2 >= 0 RETURNING balance";
        self.sql
            .integer(statement, &[Value::text(holder), Value::Integer(fen)])
    }
}
