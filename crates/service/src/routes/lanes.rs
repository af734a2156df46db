//! The routes that look at a lane, or act on what it has in hand.

use super::handling::{Reply, blocking, perform};
use crate::{
    lane::{LaneView, Task},
    shared::Shared,
};
use axum::{
    Json,
    extract::{Path, State},
};
use fenpos_messages::{Problem, Status};
use fenpos_pboc::Pin;
use fenpos_station::{Transaction, failure::Failure};
use fenpos_terminal::{Journal, Staff};
use fenpos_web::Body;
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::Arc;
use utoipa::ToSchema;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct PinRequest {
    #[schema(value_type = Option<String>)]
    pin: Option<Pin>,
}

/// Settle what can be settled with the card presented. A fuel sale that is open ends at its last total,
/// unless the lane runs its own pump.
#[utoipa::path(post, path = "/v1/lanes/{lane}/recover", params(("lane" = String, Path)), request_body = PinRequest, security(("token" = [])),
    responses((status = 200, body = Vec<Transaction>), (status = "4XX", body = Problem)))]
pub(super) async fn recover(
    State(shared): State<Arc<Shared>>,
    Path(lane): Path<String>,
    Body(request): Body<PinRequest>,
) -> Reply<Vec<Transaction>> {
    perform(
        &shared,
        &lane,
        Task::Recover,
        (request.pin, Staff::default()),
    )
    .await
    .map(Json)
}

/// Give the PIN to a lane whose state is `enter_pin`.
#[utoipa::path(post, path = "/v1/lanes/{lane}/pin", params(("lane" = String, Path)), request_body = PinRequest, security(("token" = [])),
    responses((status = 200), (status = "4XX", body = Problem)))]
pub(super) async fn enter_pin(
    State(shared): State<Arc<Shared>>,
    Path(lane): Path<String>,
    Body(request): Body<PinRequest>,
) -> Reply<Value> {
    shared
        .lane(&lane)?
        .enter_pin(request.pin.ok_or_else(|| Failure::usage("give `pin`"))?)?;
    Ok(Json(json!({})))
}

/// Cancel the sale in hand, or stop the lane's own pump. `before_debit` says that no attempt at its order has moved money or
/// can; the sale's own reply gives its result. While a debit is being sent, the answer is 409 `too_late`.
#[utoipa::path(post, path = "/v1/lanes/{lane}/cancel", params(("lane" = String, Path)), security(("token" = [])),
    responses((status = 200), (status = "4XX", body = Problem)))]
pub(super) async fn cancel(
    State(shared): State<Arc<Shared>>,
    Path(lane): Path<String>,
) -> Reply<Value> {
    blocking(&shared, move |shared| {
        let lane = shared.lane(&lane)?;
        let order = lane.order_in_hand();
        let mut before_debit = lane.cancel()?;
        if let Some(order) = order {
            let attempts = shared.journal.by_order(&order)?;
            before_debit &= attempts
                .iter()
                .all(|attempt| matches!(attempt.status(), Status::Declined | Status::Voided));
        }
        Ok(Json(json!({ "before_debit": before_debit })))
    })
    .await
}

/// List the lanes and their states.
#[utoipa::path(get, path = "/v1/lanes", security(("token" = [])), responses((status = 200, body = Vec<LaneView>)))]
pub(super) async fn lanes(State(shared): State<Arc<Shared>>) -> Reply<Vec<LaneView>> {
    blocking(&shared, |shared| Ok(shared.views().collect()))
        .await
        .map(Json)
}
