//! One `[[lane]]` of the settings.

use crate::{
    pump_name::{DecimalSettings, LineSettings, PumpName, PumpPlan},
    readers::ReaderName,
};
use chrono::NaiveTime;
use fenpos_input::{InputError, typed};
use fenpos_pboc::{Account, Amount, named_enum};
use serde::{Deserialize, Deserializer};
use std::{
    path::{Path, PathBuf},
    time::Duration,
};

const MOST_NOZZLES: usize = 8;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lane {
    pub name: String,
    pub card: ReaderName,
    pub psam: ReaderName,
    pub printer: Option<PathBuf>,
    #[serde(default)]
    pub printer_format: PrinterFormat,
    /// With this or `hours`, it charges each card that is tapped, with no till.
    #[serde(default, deserialize_with = "yuan")]
    price: Option<Amount>,
    #[serde(default)]
    hours: Vec<PricedHours>,
    repeat_seconds: Option<u32>,
    /// With this it runs each fuel sale itself, with no till.
    pump: Option<PumpName>,
    #[serde(default)]
    pump_line: LineSettings,
    #[serde(default)]
    pump_decimals: DecimalSettings,
    /// For a litre, by nozzle.
    #[serde(default)]
    prices: Vec<Yuan>,
    #[serde(default)]
    grades: Vec<String>,
    nozzle_seconds: Option<u32>,
    pub fuel_account: Option<Account>,
    #[serde(default, deserialize_with = "yuan")]
    pub fuel_limit: Option<Amount>,
    /// What the settings above come to.
    #[serde(skip)]
    pub pump_plan: Option<PumpPlan>,
}

#[derive(Clone, Copy, Deserialize)]
struct Yuan(#[serde(deserialize_with = "required_yuan")] Amount);

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct PricedHours {
    #[serde(deserialize_with = "time_of_day")]
    from: NaiveTime,
    /// If it is not after `from`, it is on the next day.
    #[serde(deserialize_with = "time_of_day")]
    until: NaiveTime,
    #[serde(deserialize_with = "required_yuan")]
    price: Amount,
}

impl PricedHours {
    fn include(&self, time: NaiveTime) -> bool {
        if self.from < self.until {
            (self.from..self.until).contains(&time)
        } else {
            time >= self.from || time < self.until
        }
    }
}

impl Lane {
    pub fn has_fixed_price(&self) -> bool {
        self.price.is_some() || !self.hours.is_empty()
    }

    /// `None` outside its hours.
    pub fn price_at(&self, time: NaiveTime) -> Option<Amount> {
        let hours = self.hours.iter().find(|hours| hours.include(time));
        hours.map(|hours| hours.price).or(self.price)
    }

    /// How long after it has paid a fixed price a card is not charged again.
    pub fn repeat_window(&self) -> Duration {
        Duration::from_secs(self.repeat_seconds.unwrap_or(60).into())
    }

    pub(crate) fn plan_pump(&self, home: &Path) -> Result<Option<PumpPlan>, InputError> {
        let Some(name) = self.pump.clone() else {
            return match self.prices.is_empty() {
                true => Ok(None),
                false => Err(InputError::new(
                    "`prices` are a pump's, and it has no `pump`",
                )),
            };
        };
        let mut plan = PumpPlan::usual(name.under(home));
        plan.adjust(self.pump_line, self.pump_decimals)?;
        let price = |Yuan(price): &Yuan| {
            let shown = plan
                .setup
                .decimals
                .price_of(price.fen())
                .filter(|shown| *shown > 0);
            shown.ok_or_else(|| InputError(format!("its pump cannot show the price {price}")))
        };
        plan.prices = self.prices.iter().map(price).collect::<Result<_, _>>()?;
        plan.setup.grades = self.grades.clone();
        if let Some(seconds) = self.nozzle_seconds {
            plan.setup.nozzle_wait = Duration::from_secs(seconds.into());
        }
        let fault = if self.has_fixed_price() {
            "it has both a pump and a fixed price"
        } else if self.prices.len() > MOST_NOZZLES {
            "a pump has at most 8 prices"
        } else if self.fuel_account == Some(Account::Deposit) {
            "`fuel_account` is fuel or purse"
        } else if self.fuel_limit == Some(Amount::ZERO) {
            "`fuel_limit` is more than 0"
        } else {
            return Ok(Some(plan));
        };
        Err(InputError::new(fault))
    }

    /// Pumps on one line must agree on how it is spoken.
    pub(crate) fn check_pump_beside(&self, other: &Self) -> Result<(), InputError> {
        let fault = match self.pump_plan.as_ref().zip(other.pump_plan.as_ref()) {
            Some((own, its)) if own.name == its.name => "have the same pump",
            Some((own, its))
                if own.name.line == its.name.line
                    && (own.name.protocol, own.format) != (its.name.protocol, its.format) =>
            {
                "have pumps on one line, but not the same protocol and `pump_line`"
            }
            _ => return Ok(()),
        };
        Err(InputError(format!(
            "lanes {} and {} {fault}",
            other.name, self.name
        )))
    }

    pub(crate) fn check_hours(&self) -> Result<(), InputError> {
        for (place, hours) in self.hours.iter().enumerate() {
            let overlaps =
                |other: &PricedHours| other.include(hours.from) || hours.include(other.from);
            if self.hours.iter().take(place).any(overlaps) {
                let (lane, from) = (&self.name, hours.from.format("%H:%M"));
                return Err(InputError(format!(
                    "lane {lane}'s hours from {from} overlap others"
                )));
            }
        }
        Ok(())
    }
}

fn time_of_day<'de, D: Deserializer<'de>>(deserializer: D) -> Result<NaiveTime, D::Error> {
    typed(deserializer, |text| {
        match fenpos_input::narrow(text).trim() {
            "24:00" => Ok(NaiveTime::MIN),
            time => NaiveTime::parse_from_str(time, "%H:%M")
                .or_else(|_| time.parse())
                .map_err(|_| InputError::new("a time of day is like \"11:30\"")),
        }
    })
}

fn required_yuan<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Amount, D::Error> {
    typed(deserializer, str::parse)
}

named_enum! {
    #[derive(Default)]
    pub enum PrinterFormat {
        #[default]
        EscPos = "escpos",
        Text = "text",
    }
}

pub(crate) fn yuan<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Amount>, D::Error> {
    required_yuan(deserializer).map(Some)
}
