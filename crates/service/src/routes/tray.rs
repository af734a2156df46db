//! The routes that move simulated cards.

use super::handling::{Reply, blocking};
use crate::{shared::Shared, tray::TrayCard};
use axum::{
    Json,
    extract::{Path, State},
};
use fenpos_messages::Problem;
use fenpos_station::failure::Failure;
use fenpos_web::Body;
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::Arc;
use utoipa::ToSchema;

/// List the simulated cards.
#[utoipa::path(get, path = "/v1/tray", security(("token" = [])), responses((status = 200, body = Vec<TrayCard>)))]
pub(super) async fn tray(State(shared): State<Arc<Shared>>) -> Json<Vec<TrayCard>> {
    Json(shared.tray.cards.clone())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct TapRequest {
    /// A card of the tray. With none, the reader is cleared.
    card: Option<String>,
    /// Where it is pulled away, as KIND:COMMAND, such as `after:debit-for-purchase`.
    pull: Option<String>,
}

/// Lay a simulated card on a lane's reader, or take it away.
#[utoipa::path(post, path = "/v1/lanes/{lane}/tap", params(("lane" = String, Path)), request_body = TapRequest, security(("token" = [])),
    responses((status = 200), (status = "4XX", body = Problem)))]
pub(super) async fn tap(
    State(shared): State<Arc<Shared>>,
    Path(lane): Path<String>,
    Body(request): Body<TapRequest>,
) -> Reply<Value> {
    let pull = request
        .pull
        .map(|pull| format!("card:{pull}").parse())
        .transpose()
        .map_err(Failure::usage)?;
    blocking(&shared, move |shared| {
        shared
            .tray
            .lay(shared.lane(&lane)?, request.card.as_deref(), pull.as_ref())?;
        shared
            .lanes
            .iter()
            .for_each(|lane| shared.announce_lane(lane));
        Ok(Json(json!({})))
    })
    .await
}
