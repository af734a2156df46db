//! Business days: which day's statement a sale goes on.

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveTime, TimeDelta};
use fenpos_input::InputError;
use fenpos_pboc::serde_as_text;
use std::{fmt, str::FromStr};

/// The clock by which business days begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    /// Each terminal's own.
    Terminal,
    Offset(FixedOffset),
    Named(chrono_tz::Tz),
}

impl FromStr for Zone {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let offset = text
            .parse()
            .ok()
            .filter(|offset: &FixedOffset| offset.to_string() == text);
        let named = || text.parse().ok().map(Self::Named);
        let own = || (text == "terminal").then_some(Self::Terminal);
        offset.map(Self::Offset).or_else(own).or_else(named).ok_or_else(|| {
            InputError::new("a time zone is a name like Asia/Shanghai, an offset like +08:00, or `terminal` for each terminal's own clock")
        })
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Terminal => out.write_str("terminal"),
            Self::Offset(offset) => offset.fmt(out),
            Self::Named(zone) => out.write_str(zone.name()),
        }
    }
}

serde_as_text!(Zone);

/// The time at which one business day ends and the next begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CutOff(NaiveTime);

impl CutOff {
    /// How long after midnight a day begins. A day has the date on which most of it falls, so one
    /// that is cut off in the evening begins before its midnight.
    fn after_midnight(self) -> TimeDelta {
        let since = self.0 - NaiveTime::MIN;
        if since > TimeDelta::hours(12) {
            since - TimeDelta::days(1)
        } else {
            since
        }
    }
}

impl FromStr for CutOff {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let time = NaiveTime::parse_from_str(text, "%H:%M");
        time.map(Self)
            .map_err(|_| InputError::new("a cut-off is a time of day from 00:00 to 23:59"))
    }
}

impl fmt::Display for CutOff {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.format("%H:%M").fmt(out)
    }
}

serde_as_text!(CutOff);

pub(crate) struct Calendar {
    pub(crate) zone: Zone,
    pub(crate) cut_off: CutOff,
    /// This day and all before it are closed.
    pub(crate) closed_through: Option<NaiveDate>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SettlementDay {
    pub(crate) day: NaiveDate,
    /// The sale's own day, if that was closed.
    pub(crate) late_from: Option<NaiveDate>,
}

impl Calendar {
    pub(crate) fn day_of(&self, time: DateTime<FixedOffset>) -> NaiveDate {
        let offset = match self.zone {
            Zone::Terminal => *time.offset(),
            Zone::Offset(offset) => offset,
            Zone::Named(zone) => chrono::Offset::fix(time.with_timezone(&zone).offset()),
        };
        // Checked, since a record may carry a time at the very end of what a date can hold.
        let local = time.naive_utc().checked_add_offset(offset);
        let shifted =
            local.and_then(|local| local.checked_sub_signed(self.cut_off.after_midnight()));
        shifted.unwrap_or(time.naive_utc()).date()
    }

    pub(crate) fn settlement_day(
        &self,
        made: DateTime<FixedOffset>,
        now: DateTime<FixedOffset>,
    ) -> SettlementDay {
        // A terminal whose clock has jumped ahead must not put its sales on a statement years away.
        let own = self.day_of(if made - now > TimeDelta::days(1) {
            now
        } else {
            made
        });
        match self.closed_through.and_then(|closed| closed.succ_opt()) {
            Some(first_open) if own < first_open => SettlementDay {
                day: first_open,
                late_from: Some(own),
            },
            _ => SettlementDay {
                day: own,
                late_from: None,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn calendar(zone: &str, cut_off: &str) -> Calendar {
        Calendar {
            zone: zone.parse().unwrap(),
            cut_off: cut_off.parse().unwrap(),
            closed_through: None,
        }
    }

    #[test]
    fn a_day_runs_from_one_cut_off_to_the_next_in_its_zone() {
        for (zone, cut_off, time, day) in [
            (
                "terminal",
                "00:00",
                "2026-03-01T23:59:59+06:00",
                "2026-03-01",
            ),
            ("+08:00", "00:00", "2026-03-01T22:00:00+06:00", "2026-03-02"),
            (
                "Asia/Shanghai",
                "04:00",
                "2026-03-01T19:59:59Z",
                "2026-03-01",
            ),
            (
                "Asia/Shanghai",
                "04:00",
                "2026-03-01T20:00:00Z",
                "2026-03-02",
            ),
            (
                "Asia/Shanghai",
                "23:00",
                "2026-03-01T22:59:59+08:00",
                "2026-03-01",
            ),
            (
                "Asia/Shanghai",
                "23:00",
                "2026-03-01T23:00:00+08:00",
                "2026-03-02",
            ),
            // Berlin is two hours ahead in July, and one in January.
            (
                "Europe/Berlin",
                "00:00",
                "2026-07-01T22:30:00Z",
                "2026-07-02",
            ),
            (
                "Europe/Berlin",
                "00:00",
                "2026-01-01T22:30:00Z",
                "2026-01-01",
            ),
        ] {
            let found = calendar(zone, cut_off).day_of(time.parse().unwrap());
            assert_eq!(found.to_string(), day, "{zone} {cut_off} {time}");
        }
    }

    #[test]
    fn a_closed_day_passes_its_sales_on_and_a_wild_clock_is_not_believed() {
        let calendar = Calendar {
            closed_through: "2026-03-03".parse().ok(),
            ..calendar("+08:00", "00:00")
        };
        let now = "2026-03-06T12:00:00+08:00".parse().unwrap();
        for (made, day, late_from) in [
            ("2026-03-01T12:00:00+08:00", "2026-03-04", "2026-03-01"),
            ("2026-03-03T23:59:59+08:00", "2026-03-04", "2026-03-03"),
            ("2026-03-04T00:00:00+08:00", "2026-03-04", ""),
            ("2026-03-07T00:01:00+08:00", "2026-03-07", ""),
            ("2099-01-01T00:00:00+08:00", "2026-03-06", ""),
        ] {
            let expected = SettlementDay {
                day: day.parse().unwrap(),
                late_from: late_from.parse().ok(),
            };
            assert_eq!(
                calendar.settlement_day(made.parse().unwrap(), now),
                expected,
                "{made}"
            );
        }
    }
}
