//! Health, and Prometheus metrics. Neither shows anything of a card.

use super::handling::{Rejection, blocking};
use crate::{counts::BUCKETS, mutex::lock, shared::Shared};
use axum::{Json, extract::State, http::StatusCode};
use fenpos_station::{failure::Result, warnings};
use fenpos_terminal::Journal;
use fenpos_web::Metrics;
use serde_json::{Value, json};
use std::{collections::BTreeMap, sync::Arc};

/// Whether the journal answers, and every lane has its PSAM and its pump. `warnings` says what somebody must do soon.
#[utoipa::path(get, path = "/health", responses((status = 200, description = "All is well"), (status = 503, description = "Names what is not")))]
pub(super) async fn health(
    State(shared): State<Arc<Shared>>,
) -> Result<(StatusCode, Json<Value>), Rejection> {
    blocking(&shared, check_health).await
}

fn check_health(shared: &Shared) -> Result<(StatusCode, Json<Value>)> {
    let journal = &*shared.journal;
    let mut warnings: Vec<Value> = warnings::of_journal(journal)?
        .iter()
        .map(|warning| json!(warning))
        .collect();
    let mut lanes = BTreeMap::new();
    for lane in &shared.lanes {
        let status = lane.status();
        let of_pump = status
            .pump
            .as_ref()
            .and_then(|pump| Some(format!("its pump: {}", pump.fault.as_ref()?)));
        lanes.insert(
            lane.name(),
            status
                .fault
                .clone()
                .or(of_pump)
                .unwrap_or_else(|| "ok".into()),
        );
        let of_psam = status
            .warning
            .iter()
            .filter(|warning| warning.reason != warnings::JOURNAL_RESTORED);
        warnings.extend(of_psam.map(|warning| json!({ "lane": lane.name(), "reason": warning.reason, "message": warning.message })));
    }
    let (code, status) = if lanes.values().all(|lane| lane == "ok") {
        (StatusCode::OK, "ok")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "degraded")
    };
    let issuer_away = journal.issuer_link()?.issuer_away;
    let health = json!({ "status": status, "lanes": lanes, "issuer_away": issuer_away, "warnings": warnings });
    Ok((code, Json(health)))
}

/// Prometheus metrics.
#[utoipa::path(get, path = "/metrics", responses((status = 200, content_type = "text/plain")))]
pub(super) async fn metrics(State(shared): State<Arc<Shared>>) -> Result<Metrics, Rejection> {
    blocking(&shared, gather).await
}

fn gather(shared: &Shared) -> Result<Metrics> {
    let mut metrics = Metrics::default();
    metrics.gauge(
        "fenpos_doubts",
        "Transactions that are in doubt, open or owed.",
        shared.journal.unsettled()?.len(),
    );
    metrics.gauge(
        "fenpos_backlog",
        "Transactions that the issuer has yet to acknowledge.",
        shared.journal.backlog(u64::MAX)?,
    );
    metrics.gauge(
        "fenpos_issuer_away",
        "1 if the last attempt to reach the issuer failed.",
        u8::from(shared.journal.issuer_link()?.issuer_away),
    );
    metrics.family(
        "fenpos_psam_tries_left",
        "gauge",
        "MAC2 tries that each lane's PSAM has left. 0 if it cannot be used.",
    );
    for lane in &shared.lanes {
        metrics.sample(
            "fenpos_psam_tries_left",
            &[("lane", lane.name())],
            lane.status().psam_tries_left.unwrap_or(0),
        );
    }
    let counts = lock(&shared.counts);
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
