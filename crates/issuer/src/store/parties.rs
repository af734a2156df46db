//! Who may do what: terminals, operators and denied cards.

use super::{
    sql::{Queries, Sql, Value, decode},
    tables::{DenyEntry, Enrolment, PartyTables},
};
use crate::{caller::Caller, error::Stored};
use fenpos_pboc::{Serial, TerminalId};

const DENY_LIST_LOCK: i64 = -2;

fn deny_entries(
    sql: &mut dyn Sql,
    condition: &str,
    parameters: &[Value],
) -> Stored<Vec<DenyEntry>> {
    let statement = format!("SELECT card, denied, version, reason FROM denied WHERE {condition}");
    decode(sql.query(&statement, parameters)?, |row| {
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

impl PartyTables for Queries<'_> {
    fn denial(&mut self, card: Serial) -> Stored<Option<DenyEntry>> {
        Ok(deny_entries(self.sql, "card = $1 AND denied = 1", &[Value::text(card)])?.pop())
    }

    fn change_deny_list(&mut self, cards: &[Serial], denied: bool, reason: &str) -> Stored<i64> {
        if cards.is_empty() {
            return Ok(0);
        }
        // Versions are given out under a lock, so that they become visible in order.
        self.sql.lock(&[DENY_LIST_LOCK])?;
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
            changed += i64::from(self.sql.has_row(statement, &row)?);
        }
        Ok(changed)
    }

    fn deny_list_version(&mut self) -> Stored<u64> {
        let newest = self.sql.integer("SELECT max(version) FROM denied", &[])?;
        Ok(newest.unwrap_or(0).unsigned_abs())
    }

    fn deny_list_changes(&mut self, after: u64, most: usize) -> Stored<Vec<DenyEntry>> {
        let page = [Value::count(after), Value::count(most)];
        deny_entries(self.sql, "version > $1 ORDER BY version LIMIT $2", &page)
    }

    fn denied(&mut self, before: u64, most: usize) -> Stored<Vec<DenyEntry>> {
        let page = [Value::count(before), Value::count(most)];
        deny_entries(
            self.sql,
            "denied = 1 AND version < $1 ORDER BY version DESC LIMIT $2",
            &page,
        )
    }

    fn caller(&mut self, token_hash: &str) -> Stored<Option<Caller>> {
        let hash = [Value::text(token_hash)];
        if let Some(id) = self
            .sql
            .first("SELECT id FROM terminals WHERE token_hash = $1", &hash)?
        {
            return Ok(id.parse().map(Caller::Terminal));
        }
        let name = self
            .sql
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
        self.sql.has_row(statement, &row)
    }

    fn revoke(&mut self, terminal: TerminalId) -> Stored<bool> {
        let statement = "UPDATE terminals SET token_hash = NULL WHERE id = $1 RETURNING id";
        self.sql.has_row(statement, &[Value::text(terminal)])
    }

    fn terminals(&mut self, after: &str, most: usize) -> Stored<Vec<Enrolment>> {
        let statement =
            "SELECT id, merchant, token_hash FROM terminals WHERE id > $1 ORDER BY id LIMIT $2";
        decode(
            self.sql
                .query(statement, &[Value::text(after), Value::count(most)])?,
            |row| {
                let [terminal, merchant, token_hash] = row else {
                    return None;
                };
                Some(Enrolment {
                    terminal: terminal.parse()?,
                    merchant: merchant.parse()?,
                    is_revoked: *token_hash == Value::Null,
                })
            },
        )
    }

    fn note_drained(&mut self, terminal: TerminalId, now: i64) -> Stored<()> {
        let statement = "UPDATE terminals SET drained = $2 WHERE id = $1";
        self.sql
            .execute(statement, &[Value::text(terminal), Value::Integer(now)])
    }

    fn fleet_drained(&mut self, member: TerminalId) -> Stored<Option<i64>> {
        let statement = "SELECT min(drained) FROM terminals WHERE token_hash IS NOT NULL
            AND EXISTS (SELECT 1 FROM terminals WHERE token_hash IS NOT NULL AND id = $1)";
        self.sql.integer(statement, &[Value::text(member)])
    }

    fn add_operator(&mut self, name: &str, token_hash: &str) -> Stored<bool> {
        let statement = "INSERT INTO operators VALUES ($1, $2)
            ON CONFLICT (name) DO UPDATE SET token_hash = $2
            WHERE operators.token_hash IS NULL OR operators.token_hash = $2 RETURNING name";
        self.sql
            .has_row(statement, &[Value::text(name), Value::text(token_hash)])
    }

    fn revoke_operator(&mut self, name: &str) -> Stored<bool> {
        let statement = "UPDATE operators SET token_hash = NULL WHERE name = $1 RETURNING name";
        self.sql.has_row(statement, &[Value::text(name)])
    }
}
