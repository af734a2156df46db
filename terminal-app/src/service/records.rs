//! The routes that work on the journal.

use super::{
    Hub,
    api::{Hubbed, Reply, blocking},
};
use crate::{
    Settlement, Status, Transaction,
    clock::SystemClock,
    error::{Error, Result},
    receipt::Slip,
    station::parse_id,
    view::{Explanation, standing_attempt},
};
use axum::{
    Json, Router,
    extract::{Path, Query, State, rejection::QueryRejection},
    routing::{get, post},
};
use chrono::{DateTime, FixedOffset, NaiveTime};
use fenpos_journal::{Search, Shift, Total};
use fenpos_terminal::{Clock, Decision, Journal, resolve};
use fenpos_web::{ApiError, Body, Problem};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;
use utoipa::{IntoParams, ToSchema};

const MOST_RESULTS: u32 = 1000;

impl Hub {
    fn stored(&self, id: &str) -> Result<fenpos_terminal::Transaction> {
        self.journal
            .get(parse_id(id)?)?
            .ok_or_else(|| Error::not_found("there is no such transaction"))
    }

    fn reprint_of(&self, id: &str) -> Result<Slip> {
        Ok(Slip::receipt(
            &self.home.settings.merchant,
            &Transaction::of(&self.stored(id)?),
            true,
        ))
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct SearchQuery {
    /// Part of an id, an order id or a card serial.
    search: Option<String>,
    #[param(value_type = Option<String>)]
    status: Option<Status>,
    /// 100 by default, and at most 1000.
    limit: Option<u32>,
}

/// Search the journal, newest first.
#[utoipa::path(get, path = "/v1/transactions", params(SearchQuery), security(("token" = [])),
    responses((status = 200, body = Vec<Transaction>), (status = "4XX", body = Problem)))]
pub(super) async fn search(
    State(hub): Hubbed,
    query: Result<Query<SearchQuery>, QueryRejection>,
) -> Reply<Vec<Transaction>> {
    let SearchQuery {
        search,
        status,
        limit,
    } = query.map_err(ApiError::invalid)?.0;
    let (search, most) = (
        Search {
            text: search,
            status,
        },
        limit.unwrap_or(100).min(MOST_RESULTS),
    );
    // A search may read the whole journal, so it has a connection of its own and holds up no sale.
    blocking(&hub, move |hub| {
        Ok(Json(
            hub.home
                .journal()?
                .newest(&search, most)?
                .iter()
                .map(Transaction::of)
                .collect(),
        ))
    })
    .await
}

/// A transaction as it stands now.
#[utoipa::path(get, path = "/v1/transactions/{id}", params(("id" = String, Path)), security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn transaction(State(hub): Hubbed, Path(id): Path<String>) -> Reply<Transaction> {
    blocking(&hub, move |hub| {
        Ok(Json(Transaction::of(&hub.stored(&id)?)))
    })
    .await
}

/// What became of an order: the attempt that paid it, or else one that is unsettled, or else the newest.
/// While a lane may still pay it, the answer is 409 `order_in_progress`.
#[utoipa::path(get, path = "/v1/orders/{order}", params(("order" = String, Path)), security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn order(State(hub): Hubbed, Path(order): Path<String>) -> Reply<Transaction> {
    let found = blocking(&hub, move |hub| {
        // The lanes are asked first: one that lets go of the order has journalled it by then.
        let at_rest = super::lane::not_in_hand(&order, &hub.lanes);
        match standing_attempt(&hub.journal, &order)? {
            Some(found) if !matches!(found.status, Status::Declined | Status::Voided) => {
                Ok(Some(found))
            }
            unpaid => at_rest.map(|()| unpaid),
        }
    })
    .await?;
    found
        .map(|stored| Json(Transaction::of(&stored)))
        .ok_or_else(|| ApiError::not_found("the journal has nothing under that order"))
}

/// A transaction's timeline with its decoded APDUs, the evidence, the verdict and what to do next.
#[utoipa::path(get, path = "/v1/transactions/{id}/diagnosis", params(("id" = String, Path)), security(("token" = [])),
    responses((status = 200, body = Explanation), (status = "4XX", body = Problem)))]
pub(super) async fn diagnosis(State(hub): Hubbed, Path(id): Path<String>) -> Reply<Explanation> {
    blocking(&hub, move |hub| {
        Explanation::of(&hub.journal, &hub.stored(&id)?).map(Json)
    })
    .await
}

/// A transaction's receipt as text, with the card number masked.
#[utoipa::path(get, path = "/v1/transactions/{id}/receipt", params(("id" = String, Path)), security(("token" = [])),
    responses((status = 200, content_type = "text/plain"), (status = "4XX", body = Problem)))]
pub(super) async fn receipt(
    State(hub): Hubbed,
    Path(id): Path<String>,
) -> Result<String, ApiError> {
    blocking(&hub, move |hub| Ok(hub.reprint_of(&id)?.text())).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ReprintRequest {
    /// Whose printer.
    lane: String,
}

/// Print a receipt again.
#[utoipa::path(post, path = "/v1/transactions/{id}/reprint", params(("id" = String, Path)), request_body = ReprintRequest, security(("token" = [])),
    responses((status = 200), (status = "4XX", body = Problem)))]
pub(super) async fn reprint(
    State(hub): Hubbed,
    Path(id): Path<String>,
    Body(request): Body<ReprintRequest>,
) -> Reply<Value> {
    blocking(&hub, move |hub| {
        hub.lane(&request.lane)?
            .print(hub.reprint_of(&id)?)
            .map(|()| Json(json!({})))
    })
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct DecisionRequest {
    paid: bool,
    by: String,
    reason: String,
}

/// Record an operator's decision on a transaction that the evidence cannot settle.
#[utoipa::path(post, path = "/v1/transactions/{id}/resolve", params(("id" = String, Path)), request_body = DecisionRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn decide(
    State(hub): Hubbed,
    Path(id): Path<String>,
    Body(request): Body<DecisionRequest>,
) -> Reply<Transaction> {
    let DecisionRequest { paid, by, reason } = request;
    blocking(&hub, move |hub| {
        let decided = Transaction::of(&resolve(
            &*hub.journal,
            &SystemClock,
            parse_id(&id)?,
            paid,
            Decision { by, reason },
        )?);
        hub.announce(&decided);
        Ok(Json(decided))
    })
    .await
}

#[derive(Serialize, ToSchema)]
pub(super) struct Today {
    merchant: String,
    /// Since midnight, by `kind` and `status`, each with its `count` and `amount_fen`.
    #[schema(value_type = Vec<Object>)]
    totals: Vec<Total>,
    /// Transactions that the issuer has yet to acknowledge.
    backlog: u64,
    /// Transactions that are in doubt, open or owed.
    unsettled: usize,
    issuer_away: bool,
    deny_list_time: Option<DateTime<FixedOffset>>,
}

/// The day's totals, and how the station stands with its issuer.
#[utoipa::path(get, path = "/v1/today", security(("token" = [])), responses((status = 200, body = Today)))]
pub(super) async fn today(State(hub): Hubbed) -> Reply<Today> {
    blocking(&hub, |hub| {
        let (now, journal) = (SystemClock.now(), hub.home.journal()?);
        let standing = journal.standing()?;
        Ok(Json(Today {
            merchant: hub.home.settings.merchant.clone(),
            totals: journal.totals_since(now.with_time(NaiveTime::MIN).single().unwrap_or(now))?,
            backlog: journal.backlog(u64::MAX)?,
            unsettled: journal.unsettled()?.len(),
            issuer_away: standing.issuer_away,
            deny_list_time: standing.deny_list_time,
        }))
    })
    .await
}

/// The open shift's number and totals.
#[utoipa::path(get, path = "/v1/shift", security(("token" = [])), responses((status = 200, body = Object)))]
pub(super) async fn shift(State(hub): Hubbed) -> Reply<Option<Shift>> {
    blocking(&hub, |hub| Ok(Json(hub.home.journal()?.shift(None)?))).await
}

/// Close the shift, and print its totals on the first printer.
#[utoipa::path(post, path = "/v1/shift/close", security(("token" = [])), responses((status = 200, body = Object)))]
pub(super) async fn close_shift(State(hub): Hubbed) -> Reply<Shift> {
    blocking(&hub, |hub| {
        let shift = hub.journal.close_shift(SystemClock.now())?;
        let printer = hub
            .lanes
            .iter()
            .find(|lane| lane.settings.printer.is_some());
        printer.map(|lane| lane.print(Slip::shift(&hub.home.settings.merchant, &shift)));
        Ok(Json(shift))
    })
    .await
}

/// Send the issuer what it has not had, now.
#[utoipa::path(post, path = "/v1/settle", security(("token" = [])), responses((status = 200, body = Settlement)))]
pub(super) async fn settle(State(hub): Hubbed) -> Reply<Settlement> {
    blocking(&hub, Hub::settle).await.map(Json)
}

pub(super) fn routes() -> Router<Arc<Hub>> {
    Router::new()
        .route("/v1/transactions", get(search))
        .route("/v1/transactions/{id}", get(transaction))
        .route("/v1/transactions/{id}/diagnosis", get(diagnosis))
        .route("/v1/transactions/{id}/receipt", get(receipt))
        .route("/v1/transactions/{id}/reprint", post(reprint))
        .route("/v1/transactions/{id}/resolve", post(decide))
        .route("/v1/orders/{order}", get(order))
        .route("/v1/today", get(today))
        .route("/v1/shift", get(shift))
        .route("/v1/shift/close", post(close_shift))
        .route("/v1/settle", post(settle))
}
