//! Every route of the service, and their OpenAPI document.

mod console;
mod fuel;
mod guard;
mod handling;
mod lanes;
mod monitoring;
mod records;
mod sales;
mod stream;
mod tray;

use crate::shared::Shared;
use axum::{
    Json, Router, middleware,
    routing::{get, post},
};
use fenpos_web::BearerToken;
use std::sync::Arc;
use utoipa::OpenApi;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "fenpos POS service",
        description = "Amounts are in fen, and hex is upper case. A declined or torn sale is a 200 with its status."
    ),
    paths(
        sales::sell, sales::load,
        fuel::authorise_fuel, fuel::report_fuel, fuel::finish_fuel,
        lanes::recover, lanes::enter_pin, lanes::cancel, lanes::lanes,
        tray::tray, tray::tap,
        stream::events,
        records::search, records::transaction, records::order, records::diagnosis,
        records::receipt, records::reprint, records::decide, records::today,
        records::shift, records::close_shift, records::settle,
        monitoring::health, monitoring::metrics
    ),
    modifiers(&BearerToken)
)]
struct Description;

pub(crate) fn all(shared: &Arc<Shared>) -> Router {
    let require_token = middleware::from_fn_with_state(Arc::clone(shared), guard::require_token);
    Router::new()
        .route("/v1/lanes", get(lanes::lanes))
        .route("/v1/lanes/{lane}/sales", post(sales::sell))
        .route("/v1/lanes/{lane}/loads", post(sales::load))
        .route("/v1/lanes/{lane}/fuel", post(fuel::authorise_fuel))
        .route("/v1/lanes/{lane}/recover", post(lanes::recover))
        .route("/v1/lanes/{lane}/pin", post(lanes::enter_pin))
        .route("/v1/lanes/{lane}/cancel", post(lanes::cancel))
        .route("/v1/lanes/{lane}/tap", post(tray::tap))
        .route("/v1/fuel/{id}/total", post(fuel::report_fuel))
        .route("/v1/fuel/{id}/finish", post(fuel::finish_fuel))
        .route("/v1/tray", get(tray::tray))
        .route("/v1/events", get(stream::events))
        .route("/v1/transactions", get(records::search))
        .route("/v1/transactions/{id}", get(records::transaction))
        .route("/v1/transactions/{id}/diagnosis", get(records::diagnosis))
        .route("/v1/transactions/{id}/receipt", get(records::receipt))
        .route("/v1/transactions/{id}/reprint", post(records::reprint))
        .route("/v1/transactions/{id}/resolve", post(records::decide))
        .route("/v1/orders/{order}", get(records::order))
        .route("/v1/today", get(records::today))
        .route("/v1/shift", get(records::shift))
        .route("/v1/shift/close", post(records::close_shift))
        .route("/v1/settle", post(records::settle))
        // The routes above need the token, and those below do not.
        .route_layer(require_token)
        .route("/health", get(monitoring::health))
        .route("/metrics", get(monitoring::metrics))
        .route("/openapi.json", get(async || Json(Description::openapi())))
        .merge(console::routes())
        .layer(middleware::from_fn(guard::same_origin_only))
        .with_state(Arc::clone(shared))
}
