//! The routes that give money to a holder: refunds, credits and redemption.

use super::{
    handling::{Reply, sell_as},
    sales::amount_of,
};
use crate::shared::Shared;
use axum::{
    Extension,
    extract::{Path, State},
};
use fenpos_messages::Problem;
use fenpos_pboc::{Amount, Pin};
use fenpos_station::{Sale, Transaction, staff::SignedIn};
use fenpos_web::Body;
use serde::Deserialize;
use std::sync::Arc;
use utoipa::ToSchema;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RefundRequest {
    /// The refund's own. The same order id is the same refund.
    order: String,
    /// The sale's id or order id.
    sale: String,
    /// By default, all that is left of the sale.
    amount_fen: Option<Amount>,
    /// In place of `amount_fen`: yuan, as a person types them.
    amount: Option<String>,
    /// It is paid in cash, once it is approved, and needs no card.
    cash: Option<bool>,
    #[schema(value_type = Option<String>)]
    pin: Option<Pin>,
}

/// Give back an approved sale, whole or in part.
#[utoipa::path(post, path = "/v1/lanes/{lane}/refunds", params(("lane" = String, Path)), request_body = RefundRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn refund(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Path(lane): Path<String>,
    Body(request): Body<RefundRequest>,
) -> Reply<Transaction> {
    let amount = amount_of(request.amount_fen, request.amount.as_deref())?;
    let refund = if request.cash == Some(true) {
        Sale::cash_refund(request.sale, amount)
    } else {
        Sale::refund(request.sale, amount)
    };
    sell_as(
        &shared,
        &signed_in,
        &lane,
        &refund.order(request.order),
        request.pin,
    )
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct CollectionRequest {
    #[schema(value_type = Option<String>)]
    pin: Option<Pin>,
}

/// Load the credits that wait for the card presented. Each is collected once, however often this is sent.
#[utoipa::path(post, path = "/v1/lanes/{lane}/collections", params(("lane" = String, Path)), request_body = CollectionRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn collect(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Path(lane): Path<String>,
    Body(request): Body<CollectionRequest>,
) -> Reply<Transaction> {
    sell_as(&shared, &signed_in, &lane, &Sale::collection(), request.pin).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RedemptionRequest {
    order: String,
}

/// Take the whole purse and close the card. Pay its amount in cash only if it is approved.
#[utoipa::path(post, path = "/v1/lanes/{lane}/redemptions", params(("lane" = String, Path)), request_body = RedemptionRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn redeem(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Path(lane): Path<String>,
    Body(request): Body<RedemptionRequest>,
) -> Reply<Transaction> {
    sell_as(
        &shared,
        &signed_in,
        &lane,
        &Sale::redemption().order(request.order),
        None,
    )
    .await
}
