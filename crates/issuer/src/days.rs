//! Setting and closing business days.

use crate::{
    books::Books,
    caller::Caller,
    credits,
    error::{BooksError, invalid},
    instruction::Table,
    rules::calendar::{CutOff, Zone},
    store::tables::Closing,
};
use chrono::NaiveDate;
use serde_json::json;

impl Books {
    /// A change holds for what is booked from now on.
    pub(crate) fn calendar(
        &self,
        zone: Option<Zone>,
        cut_off: Option<CutOff>,
    ) -> Result<Table, BooksError> {
        if zone.is_some() || cut_off.is_some() {
            self.store.transact_alone(|tables| {
                let mut calendar = tables.calendar()?;
                calendar.zone = zone.unwrap_or(calendar.zone);
                calendar.cut_off = cut_off.unwrap_or(calendar.cut_off);
                tables.set_business_day(&calendar)
            })?;
        }
        let calendar = self.store.read(|tables| tables.calendar())?;
        Ok(Table::one_row([
            ("zone", json!(calendar.zone)),
            ("cut_off", json!(calendar.cut_off)),
            ("today", json!(calendar.day_of(self.clock.now()))),
            ("closed_through", json!(calendar.closed_through)),
        ]))
    }

    /// It waits for every batch in hand, so nothing can be added to the day once it has answered.
    pub(crate) fn close_day(
        &self,
        caller: &Caller,
        day: Option<NaiveDate>,
    ) -> Result<Table, BooksError> {
        self.begin_year()?;
        self.store.transact_alone(|tables| {
            let calendar = tables.calendar()?;
            let today = calendar.day_of(self.clock.now());
            let day = day.or(today.pred_opt()).unwrap_or(today);
            if day > today {
                return invalid(format_args!(
                    "{day} has not begun; the business day is {today}"
                ));
            }
            if Some(day) > calendar.closed_through {
                let (by, time) = (caller.name(), self.now());
                tables.close_through(&Closing { day, by, time })?;
            }
            credits::expire(tables, today, self.clock.now())?;
            let closed_through = calendar.closed_through.max(Some(day));
            Ok(Table::one_row([("closed_through", json!(closed_through))]))
        })
    }
}
