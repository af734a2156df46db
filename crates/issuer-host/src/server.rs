//! The books over HTTP. A host keeps nothing itself, so any number can share one PostgreSQL.

use crate::bodies::{
    Authorisation, AuthorisationRequest, Challenge, Cryptogram, DenyQuery, GreyAnswer, GreyQuery,
    MOST_RECORDS, Receipts, Upload,
};
use axum::{
    Json, Router,
    extract::{FromRequestParts, Query, Request, State, rejection::QueryRejection},
    http::{StatusCode, header::CONTENT_TYPE, request::Parts},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use fenpos_issuer::{Audit, Books, BooksError, Caller, Instruction, List, Page, Table};
use fenpos_messages::{
    DenyChanges, OrderPage, OrderQuery, Problem, Record, Verification, sha256_hex,
};
use fenpos_web::{ApiError, BearerToken, Body, Metrics};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
};
use tokio::sync::Semaphore;
use utoipa::{IntoParams, OpenApi};

/// An upload of so few records may have a card waiting for it, and so does not queue.
const URGENT_RECORDS: usize = 2;

#[derive(Clone)]
struct Host {
    books: Arc<Books>,
    /// Batches queue here, so that a load never waits behind more than a few.
    batches: Arc<Semaphore>,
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
    let mut turn = None;
    if upload.records.len() > URGENT_RECORDS {
        let parts = host.books.parts_for(upload.records.len()) as u32;
        turn = Arc::clone(&host.batches)
            .acquire_many_owned(parts)
            .await
            .ok();
    }
    let receipts = host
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

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Paging {
    /// The `next` of the page before.
    after: Option<String>,
    /// At most 10,000. A page may have fewer rows, and still a `next`.
    limit: Option<usize>,
}

/// Carry out an operator's instruction. With `limit` or `after` a list comes a page at a time, and
/// otherwise all of it is streamed.
#[utoipa::path(post, path = "/v1/instructions", params(Paging), request_body = Instruction, security(("token" = [])),
    responses((status = 200, body = Table), (status = "4XX", body = Problem)))]
async fn instruct(
    State(host): State<Host>,
    Authenticated(caller): Authenticated,
    paging: Result<Query<Paging>, QueryRejection>,
    Body(instruction): Body<Instruction, 512>,
) -> Result<Response, ApiError> {
    let Query(Paging { after, limit }) = paging.map_err(ApiError::invalid)?;
    let is_paged = after.is_some() || limit.is_some();
    let fetch = move |after: Option<String>| {
        let (host, caller, instruction) = (host.clone(), caller.clone(), instruction.clone());
        let limit = limit.unwrap_or(Page::MOST_ROWS);
        async move {
            host.run(move |books| {
                books.instruct_paged(&caller, &instruction, &Page { after, limit })
            })
            .await
        }
    };
    let first = fetch(after).await?;
    if is_paged || first.next.is_none() {
        return Ok(Json(first).into_response());
    }
    Ok(stream_table(first, fetch))
}

/// One JSON table, sent as its pages are read. A failure breaks the connection, so that the part
/// that was sent cannot pass for the whole.
fn stream_table<F>(first: Table, fetch: impl Fn(Option<String>) -> F + Send + 'static) -> Response
where
    F: Future<Output = Result<Table, ApiError>> + Send + 'static,
{
    let opening = format!(
        r#"{{"columns":{},"rows":["#,
        serde_json::json!(first.columns)
    );
    let later = stream::try_unfold(first.next.clone(), move |after| {
        let page = after.map(|after| fetch(Some(after)));
        async move {
            let Some(page) = page else { return Ok(None) };
            let page = page
                .await
                .map_err(|_| std::io::Error::other("a page could not be read"))?;
            let next = page.next.clone();
            Ok::<_, std::io::Error>(Some((page, next)))
        }
    });
    let mut separator = "";
    let rows = stream::iter([Ok(first)]).chain(later).map(move |page| {
        let mut text = String::new();
        for row in page?.rows {
            text += std::mem::replace(&mut separator, ",");
            text += &serde_json::to_string(&row)?;
        }
        Ok::<_, std::io::Error>(text)
    });
    let parts = stream::iter([Ok(opening)])
        .chain(rows)
        .chain(stream::iter([Ok("]}".to_owned())]));
    (
        [(CONTENT_TYPE, "application/json")],
        axum::body::Body::from_stream(parts),
    )
        .into_response()
}

/// Work the books out again from their records, and report each difference. It reads everything.
#[utoipa::path(post, path = "/v1/audit", security(("token" = [])),
    responses((status = 200, body = Audit), (status = "4XX", body = Problem)))]
async fn audit(State(host): State<Host>, Authenticated(caller): Authenticated) -> Reply<Audit> {
    host.run(move |books| books.audit(&caller, &mut |_, _| ()))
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
    paths(authorise, verify, upload, grey_record, deny_list, authenticate, spent_orders, instruct, audit, health, metrics),
    modifiers(&BearerToken)
)]
struct Description;

pub fn routes(books: Arc<Books>) -> Router {
    let host = Host {
        batches: Arc::new(Semaphore::new(books.most_parts_at_once())),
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
        .route("/v1/audit", post(audit))
        .route("/health", get(health))
        .route("/metrics", get(metrics))
        .route("/openapi.json", get(async || Json(Description::openapi())))
        .layer(middleware::from_fn_with_state(host.clone(), count_request))
        .with_state(host)
}
