//! The SQL behind each of `Tables`' methods.

use super::{
    columns::{
        COUNTER_VALUES, RECORD_COLUMNS, entry_row, holder_account, numbered_slot, read_record,
        record_row, slot_number,
    },
    schema::{ENTRIES, RECORDS},
    sql::{Rows, Sql, Value},
    tables::{
        AccountTotal, DayTotal, DenyEntry, Enrolment, Funding, FundingOutcome, Gap, KeptDecision,
        Stored, Tables, Unreadable,
    },
};
use crate::{
    caller::Caller,
    error::StoreError,
    rules::{
        filed::{CounterKind, Filed, List, Slot},
        ledger::Entry,
        worksheet::Change,
    },
};
use chrono::NaiveDate;
use fenpos_messages::{Decision, TransactionId};
use fenpos_pboc::{Account, Counter, Serial, TerminalId};
use std::collections::{BTreeMap, BTreeSet};

/// Cards share this many locks, so that a large batch cannot fill PostgreSQL's lock table. Hosts of
/// different versions must agree on it.
const CARD_LOCKS: u64 = 1021;
const DENY_LIST_LOCK: i64 = -2;
/// The merchant of a terminal that was never enrolled, as with the embedded issuer.
const LOCAL_MERCHANT: &str = "local";

pub(super) struct Queries<'a>(pub(super) &'a mut dyn Sql);

fn decode<T>(rows: Rows, read: impl Fn(&[Value]) -> Option<T>) -> Stored<Vec<T>> {
    let decoded: Option<Vec<T>> = rows.iter().map(|row| read(row)).collect();
    decoded.ok_or_else(|| StoreError("a stored row is damaged".into()))
}

impl Queries<'_> {
    fn records(&mut self, condition: &str, parameters: &[Value]) -> Stored<Vec<Filed>> {
        let statement = format!("SELECT {RECORD_COLUMNS} FROM records WHERE {condition}");
        decode(self.0.query(&statement, parameters)?, read_record)
    }

    fn has_row(&mut self, statement: &str, parameters: &[Value]) -> Stored<bool> {
        Ok(self.0.first(statement, parameters)?.is_some())
    }

    fn integer(&mut self, statement: &str, parameters: &[Value]) -> Stored<Option<i64>> {
        let found = self.0.first(statement, parameters)?;
        Ok(found.and_then(|value| value.integer()))
    }

    fn deny_entries(&mut self, condition: &str, parameters: &[Value]) -> Stored<Vec<DenyEntry>> {
        let statement =
            format!("SELECT card, denied, version, reason FROM denied WHERE {condition}");
        decode(self.0.query(&statement, parameters)?, |row| {
            let [card, denied, version, reason] = row else {
                return None;
            };
            Some(DenyEntry {
                card: card.parse()?,
                is_denied: denied.integer()? != 0,
                version: version.integer()?.unsigned_abs(),
                reason: reason.parse()?,
            })
        })
    }
}

impl Tables for Queries<'_> {
    fn lock_slots(&mut self, slots: &[Slot]) -> Stored<Vec<Filed>> {
        let lock_of = |slot: &Slot| (u64::from_be_bytes(slot.card.factor().0) % CARD_LOCKS) as i64;
        // In order, so that two hosts cannot deadlock.
        let locks: BTreeSet<i64> = slots.iter().map(lock_of).collect();
        self.0.lock(&Vec::from_iter(locks))?;
        let keys: BTreeSet<(String, i64)> = slots
            .iter()
            .map(|slot| (slot.card.to_string(), slot_number(*slot)))
            .collect();
        decode(
            self.0.records_in(RECORD_COLUMNS, &Vec::from_iter(keys))?,
            read_record,
        )
    }

    fn write_records(&mut self, records: &[&Filed], how: Change) -> Stored<()> {
        if records.is_empty() {
            return Ok(());
        }
        let rows: Stored<Rows> = records.iter().map(|filed| record_row(filed)).collect();
        self.0.write(&RECORDS, &rows?, how == Change::Inserted)
    }

    fn next_taken(&mut self, after: Slot) -> Stored<Option<Filed>> {
        let number = slot_number(after);
        let range = [
            Value::text(after.card),
            Value::Integer(number),
            Value::Integer(number | (COUNTER_VALUES - 1)),
        ];
        let condition =
            "card = $1 AND slot > $2 AND slot <= $3 AND flags & 1 = 1 ORDER BY slot LIMIT 1";
        Ok(self.records(condition, &range)?.pop())
    }

    fn records_of_counter(
        &mut self,
        card: Serial,
        account: Account,
        kind: CounterKind,
    ) -> Stored<Vec<Filed>> {
        let first = slot_number(Slot {
            card,
            account,
            kind,
            counter: Counter(0),
        });
        let range = [
            Value::text(card),
            Value::Integer(first),
            Value::Integer(first + COUNTER_VALUES),
        ];
        self.records(
            "card = $1 AND slot >= $2 AND slot < $3 ORDER BY slot",
            &range,
        )
    }

    fn records_of_card(&mut self, card: Serial) -> Stored<Vec<Filed>> {
        self.records("card = $1", &[Value::text(card)])
    }

    fn records_with_orders(
        &mut self,
        terminal: TerminalId,
        received_since: i64,
        after: Option<&str>,
        most: usize,
    ) -> Stored<(Vec<Filed>, Option<String>)> {
        // A page ends at a record's key: its card, slot and id, with spaces between.
        let mut key = after.unwrap_or_default().split_whitespace();
        let parameters = [
            Value::text(key.next().unwrap_or_default()),
            Value::Integer(key.next().and_then(|slot| slot.parse().ok()).unwrap_or(0)),
            Value::text(key.next().unwrap_or_default()),
            Value::Integer(received_since),
            Value::Text(format!(r#"%"terminal":"{terminal}"%"order":%"#)),
            Value::count(most),
        ];
        let condition = "(card, slot, id) > ($1, $2, $3) AND received >= $4 AND body LIKE $5
            ORDER BY card, slot, id LIMIT $6";
        let mut page = self.records(condition, &parameters)?;
        let next = page.last().filter(|_| page.len() == most).map(|last| {
            let (card, id) = (last.record.card, last.record.id);
            format!("{card} {} {id}", slot_number(last.slot()))
        });
        // The pattern also fits another terminal's record of this terminal's lock.
        page.retain(|filed| filed.record.terminal == terminal);
        Ok((page, next))
    }

    fn listed(&mut self, list: List, most: usize) -> Stored<Vec<Filed>> {
        let parameters = [Value::text(list), Value::count(most)];
        self.records("list IS NOT NULL AND list = $1 LIMIT $2", &parameters)
    }

    fn find_listed(&mut self, id: TransactionId) -> Stored<Option<Filed>> {
        Ok(self
            .records("list IS NOT NULL AND id = $1", &[Value::text(id)])?
            .pop())
    }

    fn list_length(&mut self, list: List) -> Stored<i64> {
        let statement = "SELECT count(*) FROM records WHERE list IS NOT NULL AND list = $1";
        Ok(self.integer(statement, &[Value::text(list)])?.unwrap_or(0))
    }

    fn gaps(&mut self, most: usize) -> Stored<Vec<Gap>> {
        let statement = "SELECT card, expected, slot - 1 FROM (
                SELECT card, slot, flags, coalesce(
                    max(CASE WHEN flags & 1 = 1 THEN slot + 1 END) OVER earlier,
                    min(slot) OVER earlier) AS expected
                FROM records
                WINDOW earlier AS (PARTITION BY card, slot / 65536 ORDER BY slot
                    ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
            ) AS seen
            WHERE flags & 1 = 1 AND slot > expected ORDER BY card, slot LIMIT $1";
        decode(self.0.query(statement, &[Value::count(most)])?, |row| {
            let [card, first, last] = row else {
                return None;
            };
            Some(Gap {
                first: numbered_slot(card.parse()?, first.integer()?)?,
                last: numbered_slot(card.parse()?, last.integer()?)?,
            })
        })
    }

    fn keep_unreadable(&mut self, unreadable: &Unreadable, text: &str, now: i64) -> Stored<()> {
        let row = [
            Value::text(&unreadable.digest),
            Value::text(&unreadable.sender),
            Value::text(&unreadable.reason),
            Value::text(text),
            Value::Integer(now),
        ];
        let statement = "INSERT INTO unreadable VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
        self.0.query(statement, &row).map(drop)
    }

    fn unreadable(&mut self, most: usize) -> Stored<Vec<Unreadable>> {
        let statement = "SELECT digest, sender, reason FROM unreadable
            WHERE upper(substr(digest, 1, 24)) NOT IN (SELECT id FROM decisions WHERE card = '')
            ORDER BY received LIMIT $1";
        decode(self.0.query(statement, &[Value::count(most)])?, |row| {
            let [digest, sender, reason] = row else {
                return None;
            };
            Some(Unreadable {
                digest: digest.parse()?,
                sender: sender.parse()?,
                reason: reason.parse()?,
            })
        })
    }

    fn is_unreadable(&mut self, id: TransactionId) -> Stored<bool> {
        let statement = "SELECT digest FROM unreadable WHERE upper(substr(digest, 1, 24)) = $1";
        self.has_row(statement, &[Value::text(id)])
    }

    fn append_entries(&mut self, entries: &[Entry]) -> Stored<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let mut merchants: BTreeMap<TerminalId, String> = BTreeMap::new();
        let terminals: BTreeSet<TerminalId> = entries.iter().map(|entry| entry.terminal).collect();
        for terminal in terminals {
            let statement = "SELECT merchant FROM terminals WHERE id = $1";
            let merchant = self.0.first(statement, &[Value::text(terminal)])?;
            merchants.extend(merchant.and_then(|name| Some((terminal, name.parse()?))));
        }
        let row = |entry: &Entry| {
            let merchant = merchants.get(&entry.terminal);
            entry_row(entry, merchant.map_or(LOCAL_MERCHANT, String::as_str))
        };
        self.0
            .write(&ENTRIES, &entries.iter().map(row).collect(), true)
    }

    fn append_funding(&mut self, funding: &Funding<'_>) -> Stored<FundingOutcome> {
        let payment = [
            Value::text(funding.reference),
            holder_account(funding.holder),
            Value::Integer(funding.amount.fen().into()),
        ];
        let insert =
            "INSERT INTO entries VALUES ('', 0, $1, 0, 'bank', $2, $3, 'funding', $4, '', '')
            ON CONFLICT DO NOTHING RETURNING id";
        let the_same = "SELECT id FROM entries
            WHERE card = '' AND slot = 0 AND id = $1 AND credit = $2 AND amount = $3";
        Ok(
            if self.has_row(
                insert,
                &[&payment[..], &[Value::text(funding.day)]].concat(),
            )? {
                FundingOutcome::Entered
            } else if self.has_row(the_same, &payment)? {
                FundingOutcome::Repeated
            } else {
                FundingOutcome::ReferenceTaken
            },
        )
    }

    fn day_totals(&mut self, day: NaiveDate) -> Stored<Vec<DayTotal>> {
        let statement = "SELECT merchant, terminal, purpose, count(*), CAST(sum(amount) AS BIGINT)
            FROM entries WHERE day = $1 AND purpose NOT IN ('hold', 'release', 'funding')
            GROUP BY 1, 2, 3 ORDER BY 1, 2, 3";
        decode(self.0.query(statement, &[Value::text(day)])?, |row| {
            let [merchant, terminal, purpose, count, fen] = row else {
                return None;
            };
            Some(DayTotal {
                merchant: merchant.parse()?,
                terminal: terminal.parse()?,
                purpose: purpose.parse()?,
                count: count.integer()?,
                fen: fen.integer()?,
            })
        })
    }

    fn trial_balance(&mut self) -> Stored<Vec<AccountTotal>> {
        let statement =
            "SELECT account, CAST(sum(debit) AS BIGINT), CAST(sum(credit) AS BIGINT) FROM (
                SELECT debit AS account, sum(amount) AS debit, 0 AS credit FROM entries GROUP BY 1
                UNION ALL SELECT credit, 0, sum(amount) FROM entries GROUP BY 1
            ) AS sides GROUP BY 1 ORDER BY 1";
        decode(self.0.query(statement, &[])?, |row| {
            let [account, debit, credit] = row else {
                return None;
            };
            Some(AccountTotal {
                account: account.parse()?,
                debit_fen: debit.integer()?,
                credit_fen: credit.integer()?,
            })
        })
    }

    fn open_account(&mut self, holder: &str) -> Stored<i64> {
        let statement = "INSERT INTO holders VALUES ($1, 0)
            ON CONFLICT (name) DO UPDATE SET name = $1 RETURNING balance";
        Ok(self
            .integer(statement, &[Value::text(holder)])?
            .unwrap_or(0))
    }

    fn change_balance(&mut self, holder: &str, fen: i64) -> Stored<Option<i64>> {
        // One statement checks and changes, so two loads at once cannot both see the same money.
        let statement = "UPDATE holders SET balance = balance + $2
            WHERE name = $1 AND balance + $2 >= 0 RETURNING balance";
        self.integer(statement, &[Value::text(holder), Value::Integer(fen)])
    }

    fn record_decision(&mut self, kept: &KeptDecision<'_>) -> Stored<()> {
        let row = [
            Value::Text(kept.card.map(|card| card.to_string()).unwrap_or_default()),
            Value::text(kept.id),
            Value::text(kept.list.map_or("hold", List::name)),
            Value::Integer(kept.paid.into()),
            Value::text(&kept.decision.by),
            Value::text(&kept.decision.reason),
            Value::Integer(kept.time),
        ];
        let statement = "INSERT INTO decisions VALUES ($1, $2, $3, $4, $5, $6, $7)";
        self.0.query(statement, &row).map(drop)
    }

    fn last_decision(&mut self, id: TransactionId) -> Stored<Option<bool>> {
        let statement = "SELECT paid FROM decisions WHERE id = $1 ORDER BY time DESC";
        Ok(self
            .integer(statement, &[Value::text(id)])?
            .map(|paid| paid != 0))
    }

    fn decisions_on_card(&mut self, card: Serial) -> Stored<Vec<(TransactionId, Decision)>> {
        let statement = "SELECT id, operator, reason FROM decisions WHERE card = $1 ORDER BY time";
        decode(self.0.query(statement, &[Value::text(card)])?, |row| {
            let [id, by, reason] = row else { return None };
            let (by, reason) = (by.parse()?, reason.parse()?);
            Some((id.parse()?, Decision { by, reason }))
        })
    }

    fn is_denied(&mut self, card: Serial) -> Stored<bool> {
        let statement = "SELECT card FROM denied WHERE card = $1 AND denied = 1";
        self.has_row(statement, &[Value::text(card)])
    }

    fn change_deny_list(&mut self, cards: &[Serial], denied: bool, reason: &str) -> Stored<i64> {
        if cards.is_empty() {
            return Ok(0);
        }
        // Versions are given out under a lock, so that they become visible in order.
        self.0.lock(&[DENY_LIST_LOCK])?;
        let before = self.deny_list_version()?.cast_signed();
        let statement = if denied {
            "INSERT INTO denied VALUES ($1, 1, $2, $3) ON CONFLICT (card) DO UPDATE
                SET denied = 1, version = $2, reason = $3 WHERE denied.denied = 0 RETURNING version"
        } else {
            "UPDATE denied SET denied = 0, version = $2, reason = $3
                WHERE card = $1 AND denied = 1 RETURNING version"
        };
        let mut changed = 0;
        for card in cards {
            let version = Value::Integer(before + changed + 1);
            let row = [Value::text(card), version, Value::text(reason)];
            changed += i64::from(self.has_row(statement, &row)?);
        }
        Ok(changed)
    }

    fn deny_list_version(&mut self) -> Stored<u64> {
        let newest = self.integer("SELECT max(version) FROM denied", &[])?;
        Ok(newest.unwrap_or(0).unsigned_abs())
    }

    fn deny_list_changes(&mut self, after: u64, most: usize) -> Stored<Vec<DenyEntry>> {
        let page = [Value::count(after), Value::count(most)];
        self.deny_entries("version > $1 ORDER BY version LIMIT $2", &page)
    }

    fn denied(&mut self, most: usize) -> Stored<Vec<DenyEntry>> {
        self.deny_entries(
            "denied = 1 ORDER BY version DESC LIMIT $1",
            &[Value::count(most)],
        )
    }

    fn caller(&mut self, token_hash: &str) -> Stored<Option<Caller>> {
        let hash = [Value::text(token_hash)];
        if let Some(id) = self
            .0
            .first("SELECT id FROM terminals WHERE token_hash = $1", &hash)?
        {
            return Ok(id.parse().map(Caller::Terminal));
        }
        let name = self
            .0
            .first("SELECT name FROM operators WHERE token_hash = $1", &hash)?;
        Ok(name.and_then(|name| name.parse()).map(Caller::Operator))
    }

    fn enrol(&mut self, terminal: TerminalId, merchant: &str, token_hash: &str) -> Stored<bool> {
        let statement = "INSERT INTO terminals VALUES ($1, $2, $3, 0)
            ON CONFLICT (id) DO UPDATE SET merchant = $2, token_hash = $3
            WHERE terminals.token_hash IS NULL OR terminals.token_hash = $3 RETURNING id";
        let row = [
            Value::text(terminal),
            Value::text(merchant),
            Value::text(token_hash),
        ];
        self.has_row(statement, &row)
    }

    fn revoke(&mut self, terminal: TerminalId) -> Stored<bool> {
        let statement = "UPDATE terminals SET token_hash = NULL WHERE id = $1 RETURNING id";
        self.has_row(statement, &[Value::text(terminal)])
    }

    fn terminals(&mut self) -> Stored<Vec<Enrolment>> {
        let statement = "SELECT id, merchant, token_hash FROM terminals ORDER BY id";
        decode(self.0.query(statement, &[])?, |row| {
            let [terminal, merchant, token_hash] = row else {
                return None;
            };
            Some(Enrolment {
                terminal: terminal.parse()?,
                merchant: merchant.parse()?,
                is_revoked: *token_hash == Value::Null,
            })
        })
    }

    fn note_drained(&mut self, terminal: TerminalId, now: i64) -> Stored<()> {
        let statement = "UPDATE terminals SET drained = $2 WHERE id = $1";
        self.0
            .query(statement, &[Value::text(terminal), Value::Integer(now)])
            .map(drop)
    }

    fn fleet_drained(&mut self, member: TerminalId) -> Stored<Option<i64>> {
        let statement = "SELECT min(drained) FROM terminals WHERE token_hash IS NOT NULL
            AND EXISTS (SELECT 1 FROM terminals WHERE token_hash IS NOT NULL AND id = $1)";
        self.integer(statement, &[Value::text(member)])
    }

    fn add_operator(&mut self, name: &str, token_hash: &str) -> Stored<bool> {
        let statement = "INSERT INTO operators VALUES ($1, $2)
            ON CONFLICT (name) DO UPDATE SET token_hash = $2
            WHERE operators.token_hash IS NULL OR operators.token_hash = $2 RETURNING name";
        self.has_row(statement, &[Value::text(name), Value::text(token_hash)])
    }

    fn revoke_operator(&mut self, name: &str) -> Stored<bool> {
        let statement = "UPDATE operators SET token_hash = NULL WHERE name = $1 RETURNING name";
        self.has_row(statement, &[Value::text(name)])
    }
}
