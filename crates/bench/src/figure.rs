//! One result of a benchmark.

use serde::Serialize;
use std::{fmt, time::Duration};

#[derive(Serialize)]
pub struct Figure {
    pub name: String,
    pub value: f64,
    pub unit: &'static str,
    pub floor: Option<f64>,
    pub ratio: Option<f64>,
    /// Of the ratio or, where there is none, of the value.
    pub limit: Option<f64>,
    pub met: Option<bool>,
}

impl Figure {
    pub(crate) fn new(
        name: &str,
        value: f64,
        unit: &'static str,
        floor: Option<f64>,
        limit: Option<f64>,
    ) -> Self {
        let ratio = floor.map(|floor| value / floor);
        Self {
            name: name.into(),
            value,
            unit,
            floor,
            ratio,
            limit,
            met: limit.map(|limit| ratio.unwrap_or(value) <= limit),
        }
    }

    pub(crate) fn timed(
        name: &str,
        (time, floor): (Duration, Duration),
        limit: Option<f64>,
    ) -> Self {
        Self::new(
            name,
            time.as_secs_f64() * 1e6,
            "µs",
            Some(floor.as_secs_f64() * 1e6),
            limit,
        )
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:<44} {:>9.1} {}", self.name, self.value, self.unit)?;
        if let (Some(floor), Some(ratio)) = (self.floor, self.ratio) {
            write!(out, ", floor {floor:.1}, ratio {ratio:.2}")?;
        }
        if let (Some(limit), Some(met)) = (self.limit, self.met) {
            write!(
                out,
                " (at most {limit}: {})",
                if met { "met" } else { "MISSED" }
            )?;
        }
        Ok(())
    }
}
