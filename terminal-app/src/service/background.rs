//! Uploads, the deny list and pruning, away from the lanes.

use super::Hub;
use crate::{Settlement, Transaction, clock::SystemClock, error::Result};
use chrono::TimeDelta;
use fenpos_terminal::{Clock, settle};
use std::{
    sync::mpsc::Receiver,
    time::{Duration, Instant},
};

const LONGEST_BACK_OFF: Duration = Duration::from_secs(300);
const PRUNING: Duration = Duration::from_secs(3600);

/// Doubles with each failure. The jitter keeps a fleet from coming back all at once.
fn pause(interval: Duration, failures: u32, jitter: f64) -> Duration {
    let backed_off = interval
        .saturating_mul(1 << failures.min(16))
        .min(LONGEST_BACK_OFF.max(interval));
    backed_off.mul_f64(1.0 - jitter / 4.0)
}

impl Hub {
    pub(super) fn settle(&self) -> Result<Settlement> {
        let settlement = settle(&*self.journal, &*self.issuer, &SystemClock)?;
        settlement
            .settled
            .iter()
            .for_each(|settled| self.announce(&Transaction::of(settled)));
        for receipt in &settlement.rejected {
            tracing::warn!(id = %receipt.id, reason = receipt.reason, "the issuer parked a record");
        }
        Ok(Settlement::of(&settlement))
    }
}

pub(super) fn run(hub: &Hub, wakes: &Receiver<()>) {
    let settings = &hub.home.settings.service;
    let interval = Duration::from_secs(settings.upload_seconds.max(1).into());
    let (mut failures, mut pruned) = (0, None::<Instant>);
    while !hub.is_stopping() {
        let failure = hub.settle().map_or_else(
            |error| Some(error.to_string()),
            |settlement| settlement.failure,
        );
        failures = if failure.is_some() { failures + 1 } else { 0 };
        failure.iter().for_each(|failure| {
            tracing::warn!(failure, failures, "the upload will be tried again")
        });
        if let Some(days) = settings
            .keep_days
            .filter(|_| pruned.is_none_or(|pruned| pruned.elapsed() >= PRUNING))
        {
            pruned = Some(Instant::now());
            match hub
                .journal
                .prune(SystemClock.now() - TimeDelta::days(days.into()))
            {
                Ok(transactions) => tracing::info!(transactions, "pruned"),
                Err(error) => tracing::error!(%error, "the journal could not be pruned"),
            }
        }
        wakes
            .recv_timeout(pause(interval, failures, fastrand::f64()))
            .ok();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_up_to_five_minutes() {
        let seconds = [0, 1, 2, 5, 1000]
            .map(|failures| pause(Duration::from_secs(10), failures, 0.0).as_secs());
        assert_eq!(seconds, [10, 20, 40, 300, 300]);
    }
}
