//! The route that streams events.

use super::{
    guard::identify,
    handling::{Rejection, blocking},
};
use crate::{events::Event, shared::Shared};
use axum::{
    extract::State,
    http::HeaderMap,
    response::sse::{self, KeepAlive, Sse},
};
use fenpos_messages::{Problem, sha256_hex};
use fenpos_station::failure::Failure;
use futures_util::{Stream, StreamExt, stream};
use std::{convert::Infallible, sync::Arc, time::Duration};

/// A stream ends within this time of its token being revoked.
const REVOCATION_CHECK: Duration = Duration::from_secs(2);

fn last_event_id(headers: &HeaderMap) -> Result<Option<i64>, Failure> {
    let Some(id) = headers.get("last-event-id").filter(|id| !id.is_empty()) else {
        return Ok(None);
    };
    match id.to_str().map(str::parse) {
        Ok(Ok(id)) => Ok(Some(id)),
        _ => Err(Failure::usage(
            "`Last-Event-ID` is not an id that this stream gave",
        )),
    }
}

/// Server-sent events: every lane's state, and then each change. If the stream ends, connect again with
/// the last `id` that it gave. The results since then come first. A result may come twice.
#[utoipa::path(get, path = "/v1/events", params(("Last-Event-ID" = Option<String>, Header)), security(("token" = [])),
    responses((status = 200, content_type = "text/event-stream", body = Event), (status = "4XX", body = Problem)))]
pub(super) async fn events(
    State(shared): State<Arc<Shared>>,
    headers: HeaderMap,
) -> Result<Sse<impl Stream<Item = Result<sse::Event, Infallible>>>, Rejection> {
    let last_seen = last_event_id(&headers)?;
    let (first, live) = blocking(&shared, move |shared| {
        shared.events.listen(last_seen, shared.views())
    })
    .await?;
    let live = stream::unfold(live, async |mut live| Some((live.recv().await.ok()?, live)));
    let mut stopping = shared.stopping.subscribe();
    let stopped = async move { stopping.wait_for(|stopping| *stopping).await.map(drop) };
    let token_hash = fenpos_web::bearer(&headers)
        .map(sha256_hex)
        .unwrap_or_default();
    let revoked = async move {
        while let Ok(Some(_)) = identify(&shared, token_hash.clone()).await {
            tokio::time::sleep(REVOCATION_CHECK).await;
        }
    };
    let events = stream::iter(first)
        .chain(live)
        .take_until(stopped)
        .take_until(revoked)
        .map(|event| {
            Ok(sse::Event::default()
                .id(event.number.to_string())
                .data(event.json))
        });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()))
}
