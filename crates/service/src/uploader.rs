//! Uploads, the deny list and pruning, away from the lanes.

use crate::shared::Shared;
use chrono::TimeDelta;
use fenpos_messages::Clock;
use fenpos_station::{Settlement, Transaction, clock::SystemClock, failure::Result};
use fenpos_terminal::catch_up;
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

/// Sends the issuer what it has not had. After a restore, also learns from it what was lost.
pub(crate) fn settle(shared: &Shared) -> Result<Settlement> {
    shared.announce_settled_elsewhere()?;
    let (journal, issuer) = (&*shared.journal, &*shared.issuer);
    let terminals: Vec<_> = shared
        .lanes
        .iter()
        .filter_map(|lane| lane.status().terminal)
        .collect();
    if let Err(error) = catch_up(journal, issuer, &SystemClock, &terminals) {
        tracing::warn!(%error, "the journal has not caught up with the issuer");
    }
    let settlement = fenpos_terminal::settle(journal, issuer, &SystemClock)?;
    for settled in &settlement.settled {
        shared.announce(&Transaction::from(settled));
    }
    for receipt in &settlement.rejected {
        tracing::warn!(id = %receipt.id, reason = receipt.reason, "the issuer parked a record");
    }
    Ok(Settlement::from(&settlement))
}

fn prune(shared: &Shared, keep_days: u16) {
    match shared
        .journal
        .prune(SystemClock.now() - TimeDelta::days(keep_days.into()))
    {
        Ok(transactions) => tracing::info!(transactions, "pruned"),
        Err(error) => tracing::error!(%error, "the journal could not be pruned"),
    }
}

pub(crate) fn run(shared: &Shared, wakes: &Receiver<()>) {
    let settings = &shared.home.settings.service;
    let interval = Duration::from_secs(settings.upload_seconds.max(1).into());
    let mut failures = 0;
    let mut next_pruning = Instant::now();
    while !*shared.stopping.borrow() {
        let failure = match settle(shared) {
            Ok(settlement) => settlement.failure,
            Err(error) => Some(error.to_string()),
        };
        if failure.is_some() {
            failures += 1;
            tracing::warn!(failure, failures, "the upload will be tried again");
        } else {
            failures = 0;
        }
        if let Some(days) = settings.keep_days
            && Instant::now() >= next_pruning
        {
            next_pruning = Instant::now() + PRUNING;
            prune(shared, days);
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
