//! What waits for an operator, and what operators have decided.

use super::{
    records::read_records,
    sql::{Queries, Value, decode},
    tables::{KeptDecision, ListTables, Unreadable},
};
use crate::{
    error::Stored,
    rules::filed::{Filed, List},
};
use fenpos_messages::{Decision, TransactionId};
use fenpos_pboc::Serial;

impl ListTables for Queries<'_> {
    fn listed(&mut self, list: List, after: &str, most: usize) -> Stored<Vec<Filed>> {
        let statement = "SELECT record_log.* FROM (
                SELECT number, position FROM listed_records WHERE list = $1 AND position > $2 ORDER BY position LIMIT $3
            ) AS page JOIN record_log USING (number) ORDER BY position";
        let parameters = [Value::text(list), Value::text(after), Value::count(most)];
        read_records(self.sql.query(statement, &parameters)?)
    }

    fn find_listed(&mut self, id: TransactionId) -> Stored<Option<Filed>> {
        let statement = "SELECT record_log.* FROM listed_records JOIN record_log USING (number)
            WHERE listed_records.id = $1";
        Ok(read_records(self.sql.query(statement, &[Value::text(id)])?)?.pop())
    }

    fn list_length(&mut self, list: List) -> Stored<i64> {
        let statement = "SELECT count(*) FROM listed_records WHERE list = $1";
        Ok(self
            .sql
            .integer(statement, &[Value::text(list)])?
            .unwrap_or(0))
    }

    fn keep_unreadable(&mut self, unreadable: &Unreadable, text: &str) -> Stored<()> {
        let row = [
            Value::text(&unreadable.digest),
            Value::text(&unreadable.sender),
            Value::text(&unreadable.reason),
            Value::text(text),
            Value::Integer(unreadable.received),
        ];
        let statement = "INSERT INTO unreadable VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
        self.sql.execute(statement, &row)
    }

    fn unreadable(
        &mut self,
        (received, digest): &(i64, String),
        most: usize,
    ) -> Stored<Vec<Unreadable>> {
        let statement = "SELECT digest, sender, reason, received FROM unreadable
            WHERE (received, digest) > ($1, $2)
            AND upper(substr(digest, 1, 24)) NOT IN (SELECT id FROM decisions WHERE card = '')
            ORDER BY received, digest LIMIT $3";
        let parameters = [
            Value::Integer(*received),
            Value::text(digest),
            Value::count(most),
        ];
        decode(self.sql.query(statement, &parameters)?, |row| {
            let [digest, sender, reason, received] = row else {
                return None;
            };
            Some(Unreadable {
                digest: digest.parse()?,
                sender: sender.parse()?,
                reason: reason.parse()?,
                received: received.integer()?,
            })
        })
    }

    fn is_unreadable(&mut self, id: TransactionId) -> Stored<bool> {
        let statement = "SELECT digest FROM unreadable WHERE upper(substr(digest, 1, 24)) = $1";
        self.sql.has_row(statement, &[Value::text(id)])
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
        self.sql.execute(statement, &row)
    }

    fn last_decision(&mut self, id: TransactionId) -> Stored<Option<bool>> {
        let statement = "SELECT paid FROM decisions WHERE id = $1 ORDER BY time DESC";
        Ok(self
            .sql
            .integer(statement, &[Value::text(id)])?
            .map(|paid| paid != 0))
    }

    fn decisions_on_card(&mut self, card: Serial) -> Stored<Vec<(TransactionId, Decision)>> {
        let statement = "SELECT id, operator, reason FROM decisions WHERE card = $1 ORDER BY time";
        decode(self.sql.query(statement, &[Value::text(card)])?, |row| {
            let [id, by, reason] = row else { return None };
            let (by, reason) = (by.parse()?, reason.parse()?);
            Some((id.parse()?, Decision { by, reason }))
        })
    }
}
