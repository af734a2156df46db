//! The books' own row: their version, whether they are in this database, and their calendar.

use super::{
    schema,
    sql::{Queries, Sql, Value, damaged, decode},
    tables::{CalendarTables, Closing},
};
use crate::{
    error::{StoreError, Stored},
    rules::calendar::Calendar,
};
use chrono::NaiveDate;
use fenpos_pboc::named_enum;

named_enum! {
    /// While books move, at most one of the two databases has them `Here`.
    pub(super) enum Custody {
        Here = "here",
        Arriving = "arriving",
        Left = "left",
    }
}

pub(super) struct Head {
    pub(super) custody: Custody,
    pub(super) move_id: Option<String>,
}

impl Head {
    /// Refuses books that a newer fenpos has migrated since they were opened.
    pub(super) fn read(sql: &mut dyn Sql) -> Stored<Self> {
        let rows = sql.query("SELECT version, custody, move_id FROM fenpos_issuer", &[])?;
        let Some([version, custody, move_id]) = rows.first().map(Vec::as_slice) else {
            return Err(damaged());
        };
        schema::known_version(version.integer())?;
        Ok(Self {
            custody: custody.parse().ok_or_else(damaged)?,
            move_id: move_id.parse(),
        })
    }

    pub(super) fn write(&self, sql: &mut dyn Sql) -> Stored<()> {
        let row = [
            Value::text(self.custody),
            Value::optional(self.move_id.as_ref()),
        ];
        sql.execute("UPDATE fenpos_issuer SET custody = $1, move_id = $2", &row)
    }

    pub(super) fn require_here(&self) -> Stored<()> {
        let cause = match self.custody {
            Custody::Here => return Ok(()),
            Custody::Arriving => {
                "the books' move into it is not finished; run the same `fenpos issuer migrate --to` again"
            }
            Custody::Left => {
                "its books have moved to another database; set `issuer.database` to that one"
            }
        };
        Err(StoreError(cause.into()))
    }
}

impl CalendarTables for Queries<'_> {
    fn calendar(&mut self) -> Stored<Calendar> {
        let statement = "SELECT zone, cut_off, (SELECT max(day) FROM closings) FROM fenpos_issuer";
        let mut found = decode(self.sql.query(statement, &[])?, |row| {
            let [zone, cut_off, closed_through] = row else {
                return None;
            };
            Some(Calendar {
                zone: zone.parse()?,
                cut_off: cut_off.parse()?,
                closed_through: closed_through.str().map(str::parse).transpose().ok()?,
            })
        })?;
        found.pop().ok_or_else(damaged)
    }

    fn set_business_day(&mut self, calendar: &Calendar) -> Stored<()> {
        let row = [Value::text(calendar.zone), Value::text(calendar.cut_off)];
        self.sql
            .execute("UPDATE fenpos_issuer SET zone = $1, cut_off = $2", &row)
    }

    fn close_through(&mut self, closing: &Closing) -> Stored<()> {
        let row = vec![
            Value::text(closing.day),
            Value::text(&closing.by),
            Value::Integer(closing.time),
        ];
        self.sql.append("closings", &[row])
    }

    fn closings(&mut self, after: Option<NaiveDate>, most: usize) -> Stored<Vec<Closing>> {
        let after = after.map(|day| day.to_string()).unwrap_or_default();
        let statement =
            "SELECT day, operator, time FROM closings WHERE day > $1 ORDER BY day LIMIT $2";
        decode(
            self.sql
                .query(statement, &[Value::Text(after), Value::count(most)])?,
            |row| {
                let [day, by, time] = row else { return None };
                Some(Closing {
                    day: day.parse()?,
                    by: by.parse()?,
                    time: time.integer()?,
                })
            },
        )
    }
}
