//! Who may use the API.

use crate::shared::Shared;
use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use fenpos_messages::sha256_hex;
use fenpos_web::ApiError;
use std::sync::Arc;

const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// Only hashes are compared, so the time taken tells nothing of the token.
pub(super) async fn require_token(
    State(shared): State<Arc<Shared>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let given = fenpos_web::bearer(request.headers()).map(sha256_hex);
    if given.as_ref() == Some(&shared.token_hash) {
        Ok(next.run(request).await)
    } else {
        Err(ApiError::unauthorised())
    }
}

/// A browser names the page that makes a request.
fn is_foreign(headers: &HeaderMap) -> bool {
    let text = |name: header::HeaderName| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    text(header::ORIGIN).is_some_and(|origin| {
        origin
            .split_once("://")
            .is_none_or(|(_, host)| Some(host) != text(header::HOST))
    })
}

pub(super) async fn same_origin_only(request: Request, next: Next) -> Response {
    let mut response = if is_foreign(request.headers()) {
        ApiError::new(
            StatusCode::FORBIDDEN,
            "foreign_origin",
            "a page from another origin cannot use this API",
        )
        .into_response()
    } else {
        next.run(request).await
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "same-origin"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
