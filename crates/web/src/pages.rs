//! Pages that are part of the program, and what keeps other sites' pages out.

use crate::error::ApiError;
use axum::{
    Router,
    extract::Request,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
    routing::get,
};

const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// The names and contents of files in a folder of the calling crate.
#[macro_export]
macro_rules! page_files {
    ($folder:literal: $($name:literal),* $(,)?) => {
        [$(($name, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/", $folder, "/", $name)))),*]
    };
}

pub fn page_routes<S: Clone + Send + Sync + 'static>(files: &[(&str, &'static str)]) -> Router<S> {
    files.iter().fold(Router::new(), |routes, &(name, text)| {
        let kind = match name.rsplit_once('.').map(|(_, ending)| ending) {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        let path = format!("/{}", name.trim_end_matches("index.html"));
        routes.route(
            &path,
            get(async move || ([(header::CONTENT_TYPE, kind)], text)),
        )
    })
}

/// The look, the words and the code that the console and the back office share.
pub fn shared_page_routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    page_routes(
        &page_files!["assets": "console.css", "icon.svg", "client.js", "dom.js", "words.js", "chinese.js", "english.js", "evidence.js"],
    )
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

pub async fn same_origin_only(request: Request, next: Next) -> Response {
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
