//! Finding a sale, and the refunds that count against it.

use super::{
    records::read_records,
    sql::{Queries, Value, decode},
    tables::RefundTables,
};
use crate::{
    error::Stored,
    rules::{filed::Filed, refunds::Counted},
};
use fenpos_messages::{RefundedSale, TransactionId};
use std::ops::Range;

impl RefundTables for Queries<'_> {
    fn record_by_id(&mut self, id: TransactionId) -> Stored<Option<Filed>> {
        let rows = self
            .sql
            .query("SELECT * FROM record_log WHERE id = $1", &[Value::text(id)])?;
        Ok(read_records(rows)?
            .into_iter()
            .max_by_key(|filed| filed.row))
    }

    fn rows_of_order(
        &mut self,
        merchant: &str,
        order: &str,
        received: Range<i64>,
    ) -> Stored<Vec<Filed>> {
        // No index has the orders, which would cost every record a page. A refund is rare.
        let statement = format!(
            "SELECT * FROM record_log WHERE order_terminal IN (SELECT terminal FROM balances WHERE account = $1)
            AND received >= $2 AND received < $3 AND {}(body, $4) > 0",
            self.sql.engine().substring_search()
        );
        let parameters = [
            Value::Text(format!("merchant:{merchant}")),
            Value::Integer(received.start),
            Value::Integer(received.end),
            Value::Text(format!("\"order\":{}", serde_json::json!(order))),
        ];
        read_records(self.sql.query(&statement, &parameters)?)
    }

    fn refunds_of(&mut self, sale: &RefundedSale) -> Stored<Vec<Counted>> {
        let statement = "SELECT id, amount, order_id FROM refunds WHERE sale = $1
            UNION ALL SELECT id, $2, NULL FROM decisions WHERE id = $1 AND list = 'refunds' AND paid = 1";
        let rows = self
            .sql
            .query(statement, &[Value::text(sale.id), Value::fen(sale.amount)])?;
        decode(rows, |row| {
            let [id, amount, order] = row else {
                return None;
            };
            Some(Counted {
                id: id.parse()?,
                amount: amount.amount()?,
                order: order.parse(),
            })
        })
    }

    fn count_refund(&mut self, sale: &RefundedSale, refund: &Counted) -> Stored<()> {
        let row = [
            Value::text(sale.id),
            Value::text(&refund.id),
            Value::fen(refund.amount),
            Value::fen(sale.amount),
            Value::optional(refund.order.as_ref()),
        ];
        self.sql.execute(
            "INSERT INTO refunds VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
            &row,
        )
    }

    fn forget_refund(&mut self, sale: &RefundedSale, id: TransactionId) -> Stored<()> {
        let key = [Value::text(sale.id), Value::text(id)];
        self.sql
            .execute("DELETE FROM refunds WHERE sale = $1 AND id = $2", &key)
    }
}
