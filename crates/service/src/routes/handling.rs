//! What the handlers share: their error, and how they wait for the disk or a lane.

use crate::{lane::Task, shared::Shared};
use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use fenpos_pboc::Pin;
use fenpos_station::{
    Sale, Transaction,
    failure::{Class, Failure},
    staff::{Role, SignedIn},
};
use fenpos_terminal::{Request, Staff};
use fenpos_web::ApiError;
use std::{fmt::Display, sync::Arc, time::Duration};

pub(super) type Reply<T> = Result<Json<T>, Rejection>;

/// A failure, as an HTTP response.
pub(super) struct Rejection(Failure);

impl From<Failure> for Rejection {
    fn from(failure: Failure) -> Self {
        Self(failure)
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        let status = match self.0.class {
            Class::Usage => StatusCode::BAD_REQUEST,
            Class::NotFound => StatusCode::NOT_FOUND,
            Class::Conflict | Class::Refused => StatusCode::CONFLICT,
            Class::Forbidden => StatusCode::FORBIDDEN,
            Class::Other => StatusCode::SERVICE_UNAVAILABLE,
        };
        ApiError::new(status, self.0.reason, &self.0).into_response()
    }
}

fn unavailable(cause: impl Display) -> Failure {
    Failure::new("unavailable", cause)
}

/// For whatever touches the disk or a simulator.
pub(super) async fn blocking<T: Send + 'static>(
    shared: &Arc<Shared>,
    work: impl FnOnce(&Shared) -> Result<T, Failure> + Send + 'static,
) -> Result<T, Rejection> {
    let shared = Arc::clone(shared);
    let done = tokio::task::spawn_blocking(move || work(&shared)).await;
    Ok(done.map_err(unavailable)??)
}

/// Returns all that the lane looked at. The task runs to its end even if this request is dropped.
pub(super) async fn perform(
    shared: &Shared,
    lane: &str,
    task: Task,
    (pin, staff): (Option<Pin>, Staff),
) -> Result<Vec<Transaction>, Rejection> {
    let lane = shared.lane(lane)?;
    loop {
        match shared.submit(lane, &task, pin.as_ref(), &staff)? {
            Some(answer) => return Ok(answer.await.map_err(unavailable)??),
            None => tokio::time::sleep(Duration::from_millis(2)).await,
        }
    }
}

/// The same, for just the transaction that was asked for.
pub(super) async fn transact(
    shared: &Shared,
    lane: &str,
    task: Task,
    (pin, staff): (Option<Pin>, Staff),
) -> Reply<Transaction> {
    let result = perform(shared, lane, task, (pin, staff)).await?.pop();
    Ok(Json(
        result.ok_or_else(|| unavailable("the lane gave no result"))?,
    ))
}

/// Runs a sale in this person's name, if their role or their approver's allows its kind.
pub(super) async fn sell_as(
    shared: &Shared,
    signed_in: &SignedIn,
    lane: &str,
    sale: &Sale,
    pin: Option<Pin>,
) -> Reply<Transaction> {
    let request = Request::try_from(sale)?;
    let staff = signed_in.permit(Role::needed_for(request.terms().kind))?;
    transact(shared, lane, Task::Sell(request), (pin, staff)).await
}
