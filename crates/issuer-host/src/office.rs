//! The operator's routes, and the back office that uses them.

use crate::{
    access::{Access, Authenticated, Keeper},
    statement,
};
use axum::{
    Json, Router,
    extract::{Path, Query, State, rejection::QueryRejection},
    http::header::CONTENT_TYPE,
    middleware,
    response::{IntoResponse, Redirect, Response},
    routing::{get, post},
};
use fenpos_issuer::{Audit, Books, BooksError, Instruction, ListKind, Page, Table};
use fenpos_messages::{Problem, Reason};
use fenpos_web::{ApiError, Body, TextFile, page_files, page_routes};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use std::sync::Arc;
use utoipa::{IntoParams, OpenApi};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Paging {
    /// The `next` of the page before.
    after: Option<String>,
    /// At most 10,000. A page may have fewer rows, and still a `next`.
    limit: Option<usize>,
}

/// Carry out an operator's instruction. With `limit` or `after` a list comes a page at a time, and
/// otherwise all of it is streamed.
#[utoipa::path(post, path = "/v1/instructions", params(Paging), request_body = Instruction, security(("token" = [])),
    responses((status = 200, body = Table), (status = "4XX", body = Problem)))]
pub(crate) async fn instruct(
    State(access): State<Access>,
    Authenticated(caller): Authenticated,
    paging: Result<Query<Paging>, QueryRejection>,
    Body(instruction): Body<Instruction, 12_288>,
) -> Result<Response, ApiError> {
    let Query(Paging { after, limit }) = paging.map_err(ApiError::invalid)?;
    let is_paged = after.is_some() || limit.is_some();
    let fetch = move |after: Option<String>| {
        let (access, caller, instruction) = (access.clone(), caller.clone(), instruction.clone());
        let limit = limit.unwrap_or(Page::MOST_ROWS);
        async move {
            access
                .run(move |books| {
                    books
                        .instruct_paged(&caller, &instruction, &Page { after, limit })
                        .map_err(with_advice)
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

/// A terminal adds the advice itself, but an operator's page or script shows the message as it comes.
fn with_advice(error: BooksError) -> BooksError {
    match error {
        BooksError::Refused(reason, detail) if reason != Reason::IssuerRefused => {
            BooksError::Refused(reason, reason.advice_with(&detail))
        }
        other => other,
    }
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
pub(crate) async fn audit(
    State(access): State<Access>,
    Authenticated(caller): Authenticated,
) -> Result<Json<Audit>, ApiError> {
    access
        .run(move |books| books.audit(&caller, &mut |_, _| ()))
        .await
        .map(Json)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ListOptions {
    /// Say what each row would do, and change nothing.
    #[serde(default)]
    preview: bool,
    /// For the rows of a deny list that have no `reason` of their own.
    reason: Option<String>,
}

/// Import a list of `credits`, `holders` or `denials` as a spreadsheet saved it, in CSV or .xlsx, whole or not at all.
#[utoipa::path(post, path = "/v1/lists/{kind}", params(("kind" = String, Path), ListOptions),
    request_body(content = String, content_type = "text/csv"), security(("token" = [])),
    responses((status = 200, body = Table), (status = "4XX", body = Problem)))]
async fn import_list(
    State(access): State<Access>,
    Authenticated(caller): Authenticated,
    Path(kind): Path<String>,
    options: Result<Query<ListOptions>, QueryRejection>,
    TextFile(text): TextFile,
) -> Result<Json<Table>, ApiError> {
    let (kind, Query(options)): (ListKind, _) = (
        kind.parse().map_err(ApiError::not_found)?,
        options.map_err(ApiError::invalid)?,
    );
    let import = move |books: &Books| {
        let list = kind.read(
            &text,
            options.reason.as_deref().unwrap_or("denied by an operator"),
        )?;
        let instruct = |instruction: &Instruction| books.instruct(&caller, instruction);
        if options.preview {
            list.preview(instruct)
        } else {
            list.import(instruct)
        }
    };
    access.run(import).await.map(Json)
}

#[derive(OpenApi)]
#[openapi(paths(instruct, import_list, statement::statement, audit))]
pub struct OfficeDescription;

/// The page also needs `fenpos_web::shared_page_routes`.
pub fn office_routes<S: Clone + Send + Sync + 'static>(keeper: Arc<dyn Keeper>) -> Router<S> {
    let files = page_files![
        "pages": "office/index.html", "office/office.css", "office/main.js", "office/books.js", "office/words.js",
        "office/overview.js", "office/cards.js", "office/lists.js", "office/decisions.js"
    ];
    Router::new()
        .route("/v1/instructions", post(instruct))
        .route("/v1/lists/{kind}", post(import_list))
        .route("/v1/statement", get(statement::statement))
        .route("/v1/audit", post(audit))
        .route("/office", get(async || Redirect::to("/office/")))
        .merge(page_routes(&files).layer(middleware::from_fn(fenpos_web::same_origin_only)))
        .with_state(Access(keeper))
}
