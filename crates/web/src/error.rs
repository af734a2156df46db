//! Every refusal is JSON with a stable reason.

use axum::{
    Json,
    extract::{FromRequest, Request},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use fenpos_messages::Problem;
use serde::de::DeserializeOwned;
use std::time::Duration;

const BODY_DEADLINE: Duration = Duration::from_secs(20);

#[derive(Debug)]
pub struct ApiError(StatusCode, Problem);

impl ApiError {
    pub fn new(status: StatusCode, reason: &str, message: impl ToString) -> Self {
        Self(
            status,
            Problem {
                reason: reason.into(),
                message: message.to_string(),
            },
        )
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid_request", message)
    }

    pub fn unauthorised() -> Self {
        Self::new(
            StatusCode::UNAUTHORIZED,
            "unauthorised",
            "send a valid token as `Authorization: Bearer TOKEN`",
        )
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(self.1)).into_response()
    }
}

/// A JSON body of at most `KILOBYTES`. An empty one reads as `{}`.
pub struct Body<T, const KILOBYTES: usize = 16>(pub T);

impl<S: Sync, T: DeserializeOwned, const KILOBYTES: usize> FromRequest<S> for Body<T, KILOBYTES> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let bytes = read_body(request, KILOBYTES).await?;
        serde_json::from_slice(if bytes.is_empty() { b"{}" } else { &bytes })
            .map(Self)
            .map_err(ApiError::invalid)
    }
}

/// A file of at most 8 MB, as a spreadsheet saved it. A workbook reads as CSV.
pub struct TextFile(pub String);

impl<S: Sync> FromRequest<S> for TextFile {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let bytes = read_body(request, 8 << 10).await?;
        let decoding = tokio::task::spawn_blocking(move || fenpos_input::decode_saved(&bytes));
        let text = decoding.await.map_err(ApiError::unavailable)?;
        text.map(Self).map_err(ApiError::invalid)
    }
}

async fn read_body(request: Request, kilobytes: usize) -> Result<axum::body::Bytes, ApiError> {
    let too_large = || {
        ApiError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "too_large",
            format!("the body is limited to {kilobytes} KB"),
        )
    };
    let announced = request
        .headers()
        .get(header::CONTENT_LENGTH)
        .and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    if announced.is_some_and(|length| length > kilobytes << 10) {
        return Err(too_large());
    }
    let bytes = tokio::time::timeout(
        BODY_DEADLINE,
        axum::body::to_bytes(request.into_body(), kilobytes << 10),
    )
    .await;
    let bytes = bytes.map_err(|_| {
        ApiError::new(
            StatusCode::REQUEST_TIMEOUT,
            "too_slow",
            "the body did not arrive in time",
        )
    })?;
    bytes.map_err(|_| too_large())
}
