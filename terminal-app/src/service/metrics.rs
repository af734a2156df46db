//! Health, and Prometheus metrics. Neither shows anything of a card.

use super::{
    Hub,
    api::{Hubbed, blocking},
    lock,
};
use crate::Status;
use axum::{Json, extract::State, http::StatusCode};
use fenpos_terminal::Journal;
use fenpos_web::{ApiError, Metrics};
use serde_json::{Value, json};
use std::{collections::BTreeMap, time::Duration};

/// In seconds. 0.4 is the most that Shanghai's standard allows a tap.
const BUCKETS: [f64; 9] = [0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 1.0, 5.0, f64::INFINITY];

#[derive(Default)]
pub(super) struct Counts {
    results: BTreeMap<(String, Status), u64>,
    taps: [u64; BUCKETS.len()],
    tap_time: Duration,
}

impl Counts {
    pub(super) fn count(&mut self, lane: &str, status: Status, tap: Option<Duration>) {
        *self.results.entry((lane.to_owned(), status)).or_default() += 1;
        if let Some(tap) = tap {
            self.tap_time += tap;
            self.taps
                .iter_mut()
                .zip(BUCKETS)
                .for_each(|(count, bound)| *count += u64::from(tap.as_secs_f64() <= bound));
        }
    }
}

/// Whether the journal answers, and every lane has its PSAM.
#[utoipa::path(get, path = "/health", responses((status = 200, description = "All is well"), (status = 503, description = "Names what is not")))]
pub(super) async fn health(State(hub): Hubbed) -> Result<(StatusCode, Json<Value>), ApiError> {
    let standing = blocking(&hub, |hub| Ok(hub.journal.standing()?)).await?;
    let lanes: BTreeMap<_, _> = hub
        .lanes
        .iter()
        .map(|lane| lane.view(&hub.tray))
        .map(|lane| (lane.name, lane.fault.unwrap_or_else(|| "ok".into())))
        .collect();
    let (code, status) = match lanes.values().all(|lane| lane == "ok") {
        true => (StatusCode::OK, "ok"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "degraded"),
    };
    Ok((
        code,
        Json(json!({ "status": status, "lanes": lanes, "issuer_away": standing.issuer_away })),
    ))
}

/// Prometheus metrics.
#[utoipa::path(get, path = "/metrics", responses((status = 200, content_type = "text/plain")))]
pub(super) async fn metrics(State(hub): Hubbed) -> Result<Metrics, ApiError> {
    blocking(&hub, gather).await
}

fn gather(hub: &Hub) -> crate::error::Result<Metrics> {
    let mut metrics = Metrics::default();
    metrics.gauge(
        "fenpos_doubts",
        "Transactions that are in doubt, open or owed.",
        hub.journal.unsettled()?.len(),
    );
    metrics.gauge(
        "fenpos_backlog",
        "Transactions that the issuer has yet to acknowledge.",
        hub.journal.backlog(u64::MAX)?,
    );
    metrics.gauge(
        "fenpos_issuer_away",
        "1 if the last attempt to reach the issuer failed.",
        u8::from(hub.journal.standing()?.issuer_away),
    );
    metrics.family(
        "fenpos_psam_tries_left",
        "gauge",
        "MAC2 tries that each lane's PSAM has left. 0 if it cannot be used.",
    );
    for lane in hub.lanes.iter().map(|lane| lane.view(&hub.tray)) {
        metrics.sample(
            "fenpos_psam_tries_left",
            &[("lane", &lane.name)],
            lane.psam_tries_left.unwrap_or(0),
        );
    }
    let counts = lock(&hub.counts);
    metrics.family(
        "fenpos_transactions_total",
        "counter",
        "Results given since the service started.",
    );
    for ((lane, status), count) in &counts.results {
        metrics.sample(
            "fenpos_transactions_total",
            &[("lane", lane), ("status", status.name())],
            count,
        );
    }
    metrics.family(
        "fenpos_tap_seconds",
        "histogram",
        "From reading the card to the result on disk.",
    );
    for (count, bound) in counts.taps.iter().zip(BUCKETS) {
        metrics.sample(
            "fenpos_tap_seconds_bucket",
            &[("le", &bound.to_string().replace("inf", "+Inf"))],
            count,
        );
    }
    metrics.sample("fenpos_tap_seconds_sum", &[], counts.tap_time.as_secs_f64());
    metrics.sample(
        "fenpos_tap_seconds_count",
        &[],
        counts.taps.last().unwrap_or(&0),
    );
    Ok(metrics)
}
