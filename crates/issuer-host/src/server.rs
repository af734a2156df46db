//! The books over HTTP. A host keeps nothing itself, so any number can share one PostgreSQL.

use crate::bodies::{
    Authorisation, AuthorisationRequest, Challenge, Cryptogram, DenyQuery, GreyAnswer, GreyQuery,
    MOST_RECORDS, Receipts, Upload,
};
use axum::{
    Json, Router,
    extract::{FromRequestParts, Request, State},
    http::{StatusCode, request::Parts},
    middleware::{self, Next},
    response::Response,
    routing::{get, post},
};
use fenpos_issuer::{Books, BooksError, Caller, Instruction, List, Table};
use fenpos_messages::{
    DenyChanges, OrderPage, OrderQuery, Problem, Record, Verification, sha256_hex,
};
use fenpos_web::{ApiError, BearerToken, Body, Metrics};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
};
use utoipa::OpenApi;

#[derive(Clone)]
struct Host {
    books: Arc<Books>,
    /// By metric and label.
    counts: Arc<Mutex<BTreeMap<(&'static str, String), u64>>>,
}

impl Host {
    /// The database and the token both block.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Books) -> Result<T, BooksError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let books = Arc::clone(&self.books);
        tokio::task::spawn_blocking(move || work(&books))
            .await
            .map_err(ApiError::unavailable)?
            .map_err(|error| match error {
                BooksError::Refused(reason, message) => {
                    ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, reason.name(), message)
                }
                BooksError::Forbidden(message) => {
                    ApiError::new(StatusCode::FORBIDDEN, "forbidden", message)
                }
                BooksError::Invalid(message) => ApiError::invalid(message),
                BooksError::Store(_) | BooksError::Keys(_) => {
                    tracing::error!(%error, "a request failed");
                    ApiError::unavailable("the issuer's database or key store is not available")
                }
            })
    }

    fn count(&self, metric: &'static str, label: &str) {
        *self
            .counts
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry((metric, label.to_owned()))
            .or_default() += 1;
    }
}

/// Checked before the body is read.
struct Authenticated(Caller);

impl FromRequestParts<Host> for Authenticated {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, host: &Host) -> Result<Self, ApiError> {
        let hash = fenpos_web::bearer(&parts.headers)
            .map(sha256_hex)
            .ok_or_else(ApiError::unauthorised)?;
        host.run(move |books| books.caller(&hash))
            .await?
            .map(Self)
            .ok_or_else(ApiError::unauthorised)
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
    host.run(move |books| books.authorise(&caller, &request.record, request.mac1))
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
    host.run(move |books| books.verify(&caller, &record))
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
    let receipts = host
        .run(move |books| books.upload_raw(&caller, &upload.records, upload.drained))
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
    host.run(move |books| books.grey_record(query.card, query.lock))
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
    host.run(move |books| books.deny_changes(query.after))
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
    host.run(move |books| books.authenticate(asked.card, asked.challenge))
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
    host.run(move |books| books.spent_orders(&caller, &query))
        .await
        .map(Json)
}

/// Carry out an operator's instruction.
#[utoipa::path(post, path = "/v1/instructions", request_body = Instruction, security(("token" = [])),
    responses((status = 200, body = Table), (status = "4XX", body = Problem)))]
async fn instruct(
    State(host): State<Host>,
    Authenticated(caller): Authenticated,
    Body(instruction): Body<Instruction, 512>,
) -> Reply<Table> {
    host.run(move |books| books.instruct(&caller, &instruction))
        .await
        .map(Json)
}

/// Whether the database answers.
#[utoipa::path(get, path = "/health", responses((status = 200), (status = 503, body = Problem)))]
async fn health(State(host): State<Host>) -> Reply<serde_json::Value> {
    host.run(|books| books.caller(""))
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
        let length = host.run(move |books| books.list_length(list)).await?;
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
    paths(authorise, verify, upload, grey_record, deny_list, authenticate, spent_orders, instruct, health, metrics),
    modifiers(&BearerToken)
)]
struct Description;

pub fn routes(books: Arc<Books>) -> Router {
    let host = Host {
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
        .route("/v1/instructions", post(instruct))
        .route("/health", get(health))
        .route("/metrics", get(metrics))
        .route("/openapi.json", get(async || Json(Description::openapi())))
        .layer(middleware::from_fn_with_state(host.clone(), count_request))
        .with_state(host)
}
