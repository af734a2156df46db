//! The books over HTTP, for terminals. A host keeps nothing itself, so any number can share one PostgreSQL.

use crate::{
    access::{Access, Authenticated},
    bodies::{
        Authorisation, AuthorisationRequest, CardQuery, Challenge, Credits, Cryptogram, DenyQuery,
        Done, GreyAnswer, GreyQuery, MOST_RECORDS, Receipts, Upload,
    },
    office::{OfficeDescription, office_routes},
};
use axum::{
    Json, Router,
    extract::{FromRef, FromRequestParts, Request, State},
    http::{StatusCode, request::Parts},
    middleware::{self, Next},
    response::{Redirect, Response},
    routing::{get, post},
};
use fenpos_issuer::{Books, Caller, List};
use fenpos_messages::{
    DenyChanges, OrderPage, OrderQuery, Problem, Record, Refundable, SaleQuery, TerminalReport,
    Verification,
};
use fenpos_web::{ApiError, BearerToken, Body, Metrics};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
};
use tokio::sync::Semaphore;
use utoipa::OpenApi;

/// An upload of so few records may have a card waiting for it, and so does not queue.
const URGENT_RECORDS: usize = 2;

#[derive(Clone)]
struct Host {
    books: Arc<Books>,
    access: Access,
    /// Batches queue here, so that a load never waits behind more than a few.
    batches: Arc<Semaphore>,
    /// By metric and label.
    counts: Arc<Mutex<BTreeMap<(&'static str, String), u64>>>,
}

impl FromRef<Host> for Access {
    fn from_ref(host: &Host) -> Self {
        host.access.clone()
    }
}

impl Host {
    fn count(&self, metric: &'static str, label: &str) {
        *self
            .counts
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry((metric, label.to_owned()))
            .or_default() += 1;
    }
}

/// An operator's credential cannot put money on a card.
struct AuthenticatedTerminal(Caller);

impl FromRequestParts<Host> for AuthenticatedTerminal {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, host: &Host) -> Result<Self, ApiError> {
        match Authenticated::from_request_parts(parts, host).await?.0 {
            terminal @ Caller::Terminal(_) => Ok(Self(terminal)),
            _ => Err(ApiError::new(
                StatusCode::FORBIDDEN,
                "forbidden",
                "this needs a terminal's credential",
            )),
        }
    }
}

type Reply<T> = Result<Json<T>, ApiError>;

/// Check a card's MAC1 and give MAC2 for a load, unload, overdraft update or online unlock.
#[utoipa::path(post, path = "/v1/authorisations", request_body = AuthorisationRequest, security(("token" = [])),
    responses((status = 200, body = Authorisation), (status = "4XX", body = Problem)))]
async fn authorise(
    State(host): State<Host>,
    AuthenticatedTerminal(caller): AuthenticatedTerminal,
    Body(request): Body<AuthorisationRequest>,
) -> Reply<Authorisation> {
    host.access
        .run(move |books| books.authorise(&caller, &request.record, request.mac1))
        .await
        .map(|mac2| Json(Authorisation { mac2 }))
}

/// Check a record's TAC, MAC3 or fresh MAC1, and book nothing.
#[utoipa::path(post, path = "/v1/verifications", request_body = Record, security(("token" = [])),
    responses((status = 200, body = Verification), (status = "4XX", body = Problem)))]
async fn verify(
    State(host): State<Host>,
    AuthenticatedTerminal(caller): AuthenticatedTerminal,
    Body(record): Body<Record>,
) -> Reply<Verification> {
    host.access
        .run(move |books| books.verify(&caller, &record))
        .await
        .map(Json)
}

/// Clear a batch. A bad record is parked, and never fails the others.
#[utoipa::path(post, path = "/v1/uploads", request_body = Upload, security(("token" = [])),
    responses((status = 200, body = Receipts), (status = "4XX", body = Problem)))]
async fn upload(
    State(host): State<Host>,
    Authenticated(caller): Authenticated,
    Body(upload): Body<Upload, 2048>,
) -> Reply<Receipts> {
    if upload.records.len() > MOST_RECORDS {
        return Err(ApiError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "too_large",
            format!("a batch is limited to {MOST_RECORDS} records"),
        ));
    }
    let mut turn = None;
    if upload.records.len() > URGENT_RECORDS {
        let parts = host.books.parts_for(upload.records.len()) as u32;
        turn = Arc::clone(&host.batches)
            .acquire_many_owned(parts)
            .await
            .ok();
    }
    let receipts = host
        .access
        .run(move |books| {
            let _held_even_if_the_terminal_hangs_up = turn;
            books.upload_raw(&caller, &upload.records, upload.drained)
        })
        .await?;
    receipts
        .iter()
        .for_each(|receipt| host.count(RECEIPTS, receipt.disposition.name()));
    Ok(Json(Receipts { receipts }))
}

/// Find what is owed on a grey lock.
#[utoipa::path(post, path = "/v1/grey-records", request_body = GreyQuery, security(("token" = [])),
    responses((status = 200, body = GreyAnswer), (status = "4XX", body = Problem)))]
async fn grey_record(
    State(host): State<Host>,
    _: Authenticated,
    Body(query): Body<GreyQuery>,
) -> Reply<GreyAnswer> {
    host.access
        .run(move |books| books.grey_record(query.card, query.lock))
        .await
        .map(|record| Json(GreyAnswer { record }))
}

/// Fetch the deny list's changes after a version.
#[utoipa::path(post, path = "/v1/deny-list", request_body = DenyQuery, security(("token" = [])),
    responses((status = 200, body = DenyChanges), (status = "4XX", body = Problem)))]
async fn deny_list(
    State(host): State<Host>,
    _: Authenticated,
    Body(query): Body<DenyQuery>,
) -> Reply<DenyChanges> {
    host.access
        .run(move |books| books.deny_changes(query.after))
        .await
        .map(Json)
}

/// Answer a card's challenge, for a load that needs external authentication.
#[utoipa::path(post, path = "/v1/cryptograms", request_body = Challenge, security(("token" = [])),
    responses((status = 200, body = Cryptogram), (status = "4XX", body = Problem)))]
async fn authenticate(
    State(host): State<Host>,
    _: AuthenticatedTerminal,
    Body(asked): Body<Challenge>,
) -> Reply<Cryptogram> {
    host.access
        .run(move |books| books.authenticate(asked.card, asked.challenge))
        .await
        .map(|cryptogram| Json(Cryptogram { cryptogram }))
}

/// List the orders that a terminal has paid, or may have, for one whose journal was restored.
#[utoipa::path(post, path = "/v1/spent-orders", request_body = OrderQuery, security(("token" = [])),
    responses((status = 200, body = OrderPage), (status = "4XX", body = Problem)))]
async fn spent_orders(
    State(host): State<Host>,
    Authenticated(caller): Authenticated,
    Body(query): Body<OrderQuery>,
) -> Reply<OrderPage> {
    host.access
        .run(move |books| books.spent_orders(&caller, &query))
        .await
        .map(Json)
}

/// Find a booked sale, and how much of it has not been given back.
#[utoipa::path(post, path = "/v1/refundables", request_body = SaleQuery, security(("token" = [])),
    responses((status = 200, body = Refundable), (status = "4XX", body = Problem)))]
async fn refundable(
    State(host): State<Host>,
    Authenticated(caller): Authenticated,
    Body(query): Body<SaleQuery>,
) -> Reply<Refundable> {
    host.access
        .run(move |books| books.refundable(&caller, &query))
        .await
        .map(Json)
}

/// Count a cash refund against its sale, until its record says whether it was paid.
#[utoipa::path(post, path = "/v1/cash-refunds", request_body = Record, security(("token" = [])),
    responses((status = 200, body = Done), (status = "4XX", body = Problem)))]
async fn cash_refund(
    State(host): State<Host>,
    AuthenticatedTerminal(caller): AuthenticatedTerminal,
    Body(record): Body<Record>,
) -> Reply<Done> {
    host.access
        .run(move |books| books.authorise_cash_refund(&caller, &record))
        .await
        .map(|()| Json(Done {}))
}

/// List the credits that a card can collect.
#[utoipa::path(post, path = "/v1/credits", request_body = CardQuery, security(("token" = [])),
    responses((status = 200, body = Credits), (status = "4XX", body = Problem)))]
async fn credits(
    State(host): State<Host>,
    _: Authenticated,
    Body(query): Body<CardQuery>,
) -> Reply<Credits> {
    host.access
        .run(move |books| books.waiting_credits(query.card))
        .await
        .map(|credits| Json(Credits { credits }))
}

/// Say how far a terminal has got, with its records and with the deny list.
#[utoipa::path(post, path = "/v1/reports", request_body = TerminalReport, security(("token" = [])),
    responses((status = 200, body = Done), (status = "4XX", body = Problem)))]
async fn report(
    State(host): State<Host>,
    Authenticated(caller): Authenticated,
    Body(report): Body<TerminalReport>,
) -> Reply<Done> {
    host.access
        .run(move |books| books.take_report(&caller, &report))
        .await
        .map(|()| Json(Done {}))
}

/// Whether the database answers.
#[utoipa::path(get, path = "/health", responses((status = 200), (status = 503, body = Problem)))]
async fn health(State(host): State<Host>) -> Reply<serde_json::Value> {
    host.access
        .run(|books| books.caller(""))
        .await
        .map(|_| Json(serde_json::json!({ "status": "ok" })))
}

const REQUESTS: &str = "fenpos_issuer_requests_total";
const RECEIPTS: &str = "fenpos_issuer_receipts_total";

/// Prometheus metrics.
#[utoipa::path(get, path = "/metrics", responses((status = 200, content_type = "text/plain")))]
async fn metrics(State(host): State<Host>) -> Result<Metrics, ApiError> {
    let mut metrics = Metrics::default();
    metrics.family(
        "fenpos_issuer_listed",
        "gauge",
        "Records that wait for evidence or an operator.",
    );
    for &list in List::ALL {
        let length = host
            .access
            .run(move |books| books.list_length(list))
            .await?;
        metrics.sample("fenpos_issuer_listed", &[("list", list.name())], length);
    }
    let counts = host.counts.lock().unwrap_or_else(PoisonError::into_inner);
    for (name, label, help) in [
        (REQUESTS, "status", "Requests that this host answered."),
        (RECEIPTS, "disposition", "Receipts that this host gave."),
    ] {
        metrics.family(name, "counter", help);
        counts
            .iter()
            .filter(|((metric, _), _)| *metric == name)
            .for_each(|((_, value), count)| metrics.sample(name, &[(label, value)], count));
    }
    Ok(metrics)
}

async fn count_request(State(host): State<Host>, request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    host.count(REQUESTS, response.status().as_str());
    response
}

#[derive(OpenApi)]
#[openapi(
    info(title = "fenpos issuer", description = "Every request can be repeated safely. Amounts are in fen, and hex is upper case."),
    paths(authorise, verify, upload, grey_record, deny_list, authenticate, spent_orders, refundable, cash_refund, credits, report, health, metrics),
    modifiers(&BearerToken)
)]
struct Description;

pub fn routes(books: Arc<Books>) -> Router {
    let host = Host {
        batches: Arc::new(Semaphore::new(books.most_parts_at_once())),
        access: Access(Arc::new(Arc::clone(&books))),
        books,
        counts: Arc::default(),
    };
    Router::new()
        .route("/v1/authorisations", post(authorise))
        .route("/v1/verifications", post(verify))
        .route("/v1/uploads", post(upload))
        .route("/v1/grey-records", post(grey_record))
        .route("/v1/deny-list", post(deny_list))
        .route("/v1/cryptograms", post(authenticate))
        .route("/v1/spent-orders", post(spent_orders))
        .route("/v1/refundables", post(refundable))
        .route("/v1/cash-refunds", post(cash_refund))
        .route("/v1/credits", post(credits))
        .route("/v1/reports", post(report))
        .merge(office_routes(Arc::clone(&host.access.0)))
        .merge(fenpos_web::shared_page_routes())
        .route("/", get(async || Redirect::to("/office/")))
        .route("/health", get(health))
        .route("/metrics", get(metrics))
        .route(
            "/openapi.json",
            get(async || Json(Description::openapi().merge_from(OfficeDescription::openapi()))),
        )
        .layer(middleware::from_fn_with_state(host.clone(), count_request))
        .with_state(host)
}
