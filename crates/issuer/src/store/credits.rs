//! The table of credits.

use super::{
    sql::{Queries, Row, SCANNED_AT_ONCE, Sql, Value, decode},
    tables::CreditTables,
};
use crate::{
    error::Stored,
    rules::credits::{Credit, CreditState},
};
use chrono::NaiveDate;
use fenpos_messages::TransactionId;
use fenpos_pboc::Serial;

fn select(sql: &mut dyn Sql, condition: &str, parameters: &[Value]) -> Stored<Vec<Credit>> {
    let rows = sql.query(
        &format!("SELECT * FROM credits WHERE {condition}"),
        parameters,
    )?;
    decode(rows, |row| {
        let [
            card,
            reference,
            payee,
            account,
            amount,
            source,
            state,
            expires,
            granted,
            by,
            _,
        ] = row
        else {
            return None;
        };
        Some(Credit {
            card: card.parse()?,
            reference: reference.parse()?,
            payee: payee.parse()?,
            account: account.parse()?,
            amount: amount.amount()?,
            source: source.parse()?,
            state: state.parse()?,
            expires: expires.parse_optional()?,
            granted: granted.integer()?,
            by: by.parse()?,
        })
    })
}

fn credit_row(credit: &Credit) -> Row {
    vec![
        Value::text(credit.card),
        Value::text(&credit.reference),
        Value::text(credit.payee),
        Value::text(credit.account),
        Value::fen(credit.amount),
        Value::text(credit.source),
        Value::text(credit.state),
        Value::optional(credit.expires),
        Value::Integer(credit.granted),
        Value::text(&credit.by),
        Value::Null,
    ]
}

impl CreditTables for Queries<'_> {
    fn waiting_credits(&mut self, payee: Serial) -> Stored<Vec<Credit>> {
        let condition = "payee = $1 AND state = 'waiting' ORDER BY granted, reference, card";
        select(self.sql, condition, &[Value::text(payee)])
    }

    fn credits(
        &mut self,
        payee: Serial,
        [reference, card]: &[String; 2],
        most: usize,
    ) -> Stored<Vec<Credit>> {
        let condition =
            "payee = $1 AND (reference, card) > ($2, $3) ORDER BY reference, card LIMIT $4";
        select(
            self.sql,
            condition,
            &[
                Value::text(payee),
                Value::text(reference),
                Value::text(card),
                Value::count(most),
            ],
        )
    }

    fn credits_named(&mut self, payee: Serial, reference: &str) -> Stored<Vec<Credit>> {
        select(
            self.sql,
            "payee = $1 AND reference = $2",
            &[Value::text(payee), Value::text(reference)],
        )
    }

    fn credits_of_collection(&mut self, id: TransactionId) -> Stored<Vec<Credit>> {
        select(self.sql, "collection = $1", &[Value::text(id)])
    }

    fn expired_credits(&mut self, today: NaiveDate) -> Stored<Vec<Credit>> {
        let condition = "state = 'waiting' AND expires < $1 LIMIT $2";
        select(
            self.sql,
            condition,
            &[Value::text(today), Value::count(SCANNED_AT_ONCE)],
        )
    }

    fn add_credits(&mut self, credits: &[Credit]) -> Stored<()> {
        self.sql
            .append("credits", &Vec::from_iter(credits.iter().map(credit_row)))
    }

    fn change_credit(
        &mut self,
        credit: &Credit,
        state: CreditState,
        collection: Option<TransactionId>,
    ) -> Stored<bool> {
        let statement = "UPDATE credits SET state = $4, collection = $5
            WHERE card = $1 AND reference = $2 AND state = $3 RETURNING card";
        let parameters = [
            Value::text(credit.card),
            Value::text(&credit.reference),
            Value::text(credit.state),
            Value::text(state),
            Value::optional(collection),
        ];
        self.sql.has_row(statement, &parameters)
    }

    fn redirect_credits(&mut self, from: Serial, to: Serial) -> Stored<()> {
        self.sql.execute(
            "UPDATE credits SET payee = $2 WHERE payee = $1",
            &[Value::text(from), Value::text(to)],
        )
    }
}
