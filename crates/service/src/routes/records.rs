//! The routes that work on the journal.

use super::handling::{Rejection, Reply, blocking};
use crate::{shared::Shared, uploader};
use axum::{
    Extension, Json,
    extract::{Path, Query, RawQuery, State, rejection::QueryRejection},
    http::header::LINK,
    response::{IntoResponse, Response},
};
use chrono::{DateTime, FixedOffset, NaiveTime};
use fenpos_journal::{Search, Shift, Total};
use fenpos_messages::{Clock, Decision, Problem, Status};
use fenpos_station::staff::{Role, SignedIn};
use fenpos_station::{
    Settlement, Transaction,
    clock::SystemClock,
    explanation::{Explanation, parse_id},
    failure::{Failure, Result},
    receipt::Slip,
};
use fenpos_terminal::{Journal, resolve, standing_attempt};
use fenpos_web::Body;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;
use utoipa::{IntoParams, ToSchema};

const MOST_RESULTS: u32 = 1000;

fn stored(shared: &Shared, id: &str) -> Result<fenpos_terminal::Transaction> {
    let found = shared.journal.get(parse_id(id)?)?;
    found.ok_or_else(|| Failure::not_found("there is no such transaction"))
}

fn copy_of_receipt(shared: &Shared, id: &str) -> Result<Slip> {
    let result = Transaction::from(&stored(shared, id)?);
    Ok(Slip::receipt(&shared.home.settings.merchant, &result, true))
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
    /// From the `Link` header of the page before.
    before: Option<i64>,
}

/// Search the journal, newest first. If there are more, the `Link` header has the next page.
#[utoipa::path(get, path = "/v1/transactions", params(SearchQuery), security(("token" = [])),
    responses((status = 200, body = Vec<Transaction>), (status = "4XX", body = Problem)))]
pub(super) async fn search(
    State(shared): State<Arc<Shared>>,
    RawQuery(as_given): RawQuery,
    query: Result<Query<SearchQuery>, QueryRejection>,
) -> Result<Response, Rejection> {
    let Query(query) = query.map_err(Failure::usage)?;
    let most = query.limit.unwrap_or(100).min(MOST_RESULTS);
    let before = query.before.unwrap_or(i64::MAX);
    let search = Search {
        text: query.search,
        status: query.status,
    };
    // A search may read the whole journal, so it has a connection of its own and holds up no sale.
    let (found, next) = blocking(&shared, move |shared| {
        Ok(shared.home.journal()?.older_than(before, &search, most)?)
    })
    .await?;
    let link = next.map(|next| {
        let kept = as_given.iter().flat_map(|query| query.split('&'));
        let kept = kept.filter(|pair| !pair.is_empty() && !pair.starts_with("before="));
        let kept: String = kept.map(|pair| format!("&{pair}")).collect();
        [(
            LINK,
            format!("</v1/transactions?before={next}{kept}>; rel=\"next\""),
        )]
    });
    let found: Vec<Transaction> = found.iter().map(Transaction::from).collect();
    Ok((link, Json(found)).into_response())
}

/// A transaction as it stands now.
#[utoipa::path(get, path = "/v1/transactions/{id}", params(("id" = String, Path)), security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn transaction(
    State(shared): State<Arc<Shared>>,
    Path(id): Path<String>,
) -> Reply<Transaction> {
    blocking(&shared, move |shared| {
        Ok(Json(Transaction::from(&stored(shared, &id)?)))
    })
    .await
}

/// What became of an order: the attempt that paid it, or else one that is unsettled, or else the newest.
/// While a lane may still pay it, the answer is 409 `order_in_progress`. If it was paid, and then pruned
/// or lost by a restore, the answer is 409 `order_spent`.
#[utoipa::path(get, path = "/v1/orders/{order}", params(("order" = String, Path)), security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn order(
    State(shared): State<Arc<Shared>>,
    Path(order): Path<String>,
) -> Reply<Transaction> {
    blocking(&shared, move |shared| {
        // The lanes are asked first: one that lets go of the order has journalled it by then.
        let at_rest = shared
            .lanes
            .iter()
            .try_for_each(|lane| lane.require_not_in_hand(&order));
        let found = standing_attempt(&*shared.journal, &order)?;
        let is_unpaid = found
            .as_ref()
            .is_none_or(|found| matches!(found.status(), Status::Declined | Status::Voided));
        if is_unpaid {
            at_rest?;
        }
        let found =
            found.ok_or_else(|| Failure::not_found("the journal has nothing under that order"))?;
        Ok(Json(Transaction::from(&found)))
    })
    .await
}

/// A transaction's timeline with its decoded APDUs, the evidence, the verdict and what to do next.
#[utoipa::path(get, path = "/v1/transactions/{id}/diagnosis", params(("id" = String, Path)), security(("token" = [])),
    responses((status = 200, body = Explanation), (status = "4XX", body = Problem)))]
pub(super) async fn diagnosis(
    State(shared): State<Arc<Shared>>,
    Path(id): Path<String>,
) -> Reply<Explanation> {
    blocking(&shared, move |shared| {
        Explanation::of(&shared.journal, &stored(shared, &id)?).map(Json)
    })
    .await
}

/// A transaction's receipt as text, with the card number masked.
#[utoipa::path(get, path = "/v1/transactions/{id}/receipt", params(("id" = String, Path)), security(("token" = [])),
    responses((status = 200, content_type = "text/plain"), (status = "4XX", body = Problem)))]
pub(super) async fn receipt(
    State(shared): State<Arc<Shared>>,
    Path(id): Path<String>,
) -> Result<String, Rejection> {
    blocking(&shared, move |shared| {
        Ok(copy_of_receipt(shared, &id)?.text())
    })
    .await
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
    State(shared): State<Arc<Shared>>,
    Path(id): Path<String>,
    Body(request): Body<ReprintRequest>,
) -> Reply<Value> {
    blocking(&shared, move |shared| {
        shared
            .lane(&request.lane)?
            .print(copy_of_receipt(shared, &id)?)
            .map(|()| Json(json!({})))
    })
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct DecisionRequest {
    paid: bool,
    /// A member of staff signs with their own name, whatever this says.
    by: String,
    reason: String,
}

/// Record an operator's decision on a transaction that the evidence cannot settle.
#[utoipa::path(post, path = "/v1/transactions/{id}/resolve", params(("id" = String, Path)), request_body = DecisionRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn decide(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Path(id): Path<String>,
    Body(request): Body<DecisionRequest>,
) -> Reply<Transaction> {
    let DecisionRequest { paid, by, reason } = request;
    let by = signed_in.signature(by)?;
    blocking(&shared, move |shared| {
        let (id, decision) = (parse_id(&id)?, Decision { by, reason });
        let decided = Transaction::from(&resolve(
            &*shared.journal,
            &SystemClock,
            id,
            paid,
            decision,
        )?);
        shared.announce(&decided);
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
pub(super) async fn today(State(shared): State<Arc<Shared>>) -> Reply<Today> {
    blocking(&shared, |shared| {
        let (now, journal) = (SystemClock.now(), shared.home.journal()?);
        let link = journal.issuer_link()?;
        Ok(Json(Today {
            merchant: shared.home.settings.merchant.clone(),
            totals: journal.totals_since(now.with_time(NaiveTime::MIN).single().unwrap_or(now))?,
            backlog: journal.backlog(u64::MAX)?,
            unsettled: journal.unsettled()?.len(),
            issuer_away: link.issuer_away,
            deny_list_time: link.deny_list_time,
        }))
    })
    .await
}

/// The open shift's number and totals.
#[utoipa::path(get, path = "/v1/shift", security(("token" = [])), responses((status = 200, body = Object)))]
pub(super) async fn shift(State(shared): State<Arc<Shared>>) -> Reply<Option<Shift>> {
    blocking(&shared, |shared| {
        Ok(Json(shared.home.journal()?.shift(None)?))
    })
    .await
}

/// Close the shift, and print its totals on the first printer.
#[utoipa::path(post, path = "/v1/shift/close", security(("token" = [])), responses((status = 200, body = Object)))]
pub(super) async fn close_shift(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
) -> Reply<Shift> {
    signed_in.permit(Role::Supervisor)?;
    blocking(&shared, |shared| {
        shared.read_totalisers();
        let shift = shared.journal.close_shift(SystemClock.now())?;
        let printer = shared
            .lanes
            .iter()
            .find(|lane| lane.settings.printer.is_some());
        printer.map(|lane| lane.print(Slip::shift(&shared.home.settings.merchant, &shift)));
        Ok(Json(shift))
    })
    .await
}

/// Send the issuer what it has not had, now.
#[utoipa::path(post, path = "/v1/settle", security(("token" = [])), responses((status = 200, body = Settlement)))]
pub(super) async fn settle(State(shared): State<Arc<Shared>>) -> Reply<Settlement> {
    blocking(&shared, uploader::settle).await.map(Json)
}
