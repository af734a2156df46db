//! Every route of the service, and their OpenAPI document.

mod console;
mod fuel;
mod guard;
mod handling;
mod lanes;
mod monitoring;
mod office;
mod records;
mod returns;
mod sales;
mod staff;
mod stream;
mod tray;

use crate::shared::Shared;
use axum::{
    Json, Router, middleware,
    routing::{get, post},
};
use fenpos_issuer_host::{OfficeDescription, office_routes};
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
        returns::refund, returns::collect, returns::redeem,
        staff::me, staff::list, staff::add, staff::import, staff::revoke,
        fuel::authorise_fuel, fuel::preset_fuel, fuel::report_fuel, fuel::finish_fuel,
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
    let (mut description, mut office) = (Description::openapi(), Router::new());
    if shared.embeds_issuer() {
        description.merge(OfficeDescription::openapi());
        office = office_routes(shared.clone());
    }
    Router::new()
        .route("/v1/lanes", get(lanes::lanes))
        .route("/v1/lanes/{lane}/sales", post(sales::sell))
        .route("/v1/lanes/{lane}/loads", post(sales::load))
        .route("/v1/lanes/{lane}/refunds", post(returns::refund))
        .route("/v1/lanes/{lane}/collections", post(returns::collect))
        .route("/v1/lanes/{lane}/redemptions", post(returns::redeem))
        .route("/v1/lanes/{lane}/fuel", post(fuel::authorise_fuel))
        .route("/v1/lanes/{lane}/preset", post(fuel::preset_fuel))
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
        .route("/v1/me", get(staff::me))
        .route("/v1/staff", get(staff::list).post(staff::add))
        .route("/v1/staff-list", post(staff::import))
        .route("/v1/staff/{name}/revoke", post(staff::revoke))
        // The routes above need a token. Of those below, only the back office does, and it checks its own.
        .route_layer(require_token)
        .route("/health", get(monitoring::health))
        .route("/metrics", get(monitoring::metrics))
        .route("/openapi.json", get(async move || Json(description)))
        .merge(office)
        .merge(console::routes())
        .layer(middleware::from_fn(fenpos_web::same_origin_only))
        .with_state(Arc::clone(shared))
}
