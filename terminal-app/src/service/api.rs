//! The routes, and those of them that drive a lane.

use super::{
    Event, Hub, console, guard,
    lane::{LaneView, Task},
    metrics, records,
    tray::TrayCard,
};
use crate::{
    Account, Amount, Kind, Sale, Status, Transaction,
    error::{Class, Error},
    station::parse_id,
};
use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    middleware,
    response::sse::{self, KeepAlive, Sse},
    routing::{get, post},
};
use fenpos_pboc::{Bytes, Pin};
use fenpos_terminal::{CachedRecord, Delivery, Journal};
use fenpos_web::{ApiError, BearerToken, Body, Problem};
use futures_util::{Stream, StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use std::{sync::Arc, time::Duration};
use utoipa::{OpenApi, ToSchema};

pub(super) type Hubbed = State<Arc<Hub>>;
pub(super) type Reply<T> = Result<Json<T>, ApiError>;

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let status = match error.class {
            Class::Usage => StatusCode::BAD_REQUEST,
            Class::NotFound => StatusCode::NOT_FOUND,
            Class::Conflict | Class::Refused => StatusCode::CONFLICT,
            Class::Failure => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.reason(), &error)
    }
}

/// For whatever touches the disk or a simulator.
pub(super) async fn blocking<T: Send + 'static>(
    hub: &Arc<Hub>,
    work: impl FnOnce(&Hub) -> crate::error::Result<T> + Send + 'static,
) -> Result<T, ApiError> {
    let hub = Arc::clone(hub);
    Ok(tokio::task::spawn_blocking(move || work(&hub))
        .await
        .map_err(ApiError::unavailable)??)
}

/// The task runs to its end even if this request is dropped.
async fn perform(
    hub: &Hub,
    lane: &str,
    task: Task,
    pin: Option<Pin>,
) -> Result<Vec<Transaction>, ApiError> {
    let lane = hub.lane(lane)?;
    loop {
        match lane.submit(hub, &task, pin.as_ref())? {
            Some(answer) => return Ok(answer.await.map_err(ApiError::unavailable)??),
            None => tokio::time::sleep(Duration::from_millis(2)).await,
        }
    }
}

async fn transact(hub: &Hub, lane: &str, task: Task, pin: Option<Pin>) -> Reply<Transaction> {
    perform(hub, lane, task, pin)
        .await?
        .pop()
        .map(Json)
        .ok_or_else(|| ApiError::unavailable("the lane gave no result"))
}

fn amount(fen: Option<Amount>, yuan: Option<&str>) -> Result<Amount, ApiError> {
    match (fen, yuan) {
        (Some(fen), None) => Ok(fen),
        (None, Some(yuan)) => yuan.parse().map_err(ApiError::invalid),
        _ => Err(ApiError::invalid("give one of `amount_fen` and `amount`")),
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SaleRequest {
    /// The same order id is the same sale, so a till that lost its connection sends this again.
    order: String,
    /// A sale is a purchase, compound_purchase or cash_withdrawal. A load is a load, unload or overdraft_update.
    /// The first of each is the default.
    kind: Option<Kind>,
    amount_fen: Option<Amount>,
    /// In place of `amount_fen`: yuan, as a person types them.
    amount: Option<String>,
    account: Option<Account>,
    /// Without it, the lane asks when the card needs one.
    #[schema(value_type = Option<String>)]
    pin: Option<Pin>,
    /// The account at the issuer that pays a load or takes an unload. Otherwise it is cash.
    holder: Option<String>,
    /// What a compound purchase writes.
    #[serde(default)]
    records: Vec<RecordRequest>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RecordRequest {
    sfi: u8,
    /// Without it, the record is found by its first byte.
    number: Option<u8>,
    data: Bytes,
}

impl SaleRequest {
    async fn run(self, hub: &Hub, lane: &str, default: Kind) -> Reply<Transaction> {
        let (amount, kind) = (
            amount(self.amount_fen, self.amount.as_deref())?,
            self.kind.unwrap_or(default),
        );
        let sale = match (kind, self.account) {
            _ if kind.is_online() != default.is_online() => {
                Err("that kind belongs to the other of /sales and /loads")
            }
            (Kind::Purchase, account) => {
                Ok(Sale::purchase(amount, account.unwrap_or(Account::Purse)))
            }
            (Kind::CompoundPurchase, None | Some(Account::Purse)) => {
                Ok(Sale::compound_purchase(amount))
            }
            (Kind::CashWithdrawal, None | Some(Account::Deposit)) => {
                Ok(Sale::cash_withdrawal(amount))
            }
            (Kind::Load, account) => Ok(Sale::load(amount, account.unwrap_or(Account::Purse))),
            (Kind::Unload, account) => {
                Ok(Sale::unload(amount, account.unwrap_or(Account::Deposit)))
            }
            (Kind::OverdraftUpdate, account) => Ok(Sale::overdraft_update(
                amount,
                account.unwrap_or(Account::Deposit),
            )),
            _ => Err("that kind cannot be made here, or not on that account"),
        };
        let records = self
            .records
            .into_iter()
            .map(|RecordRequest { sfi, number, data }| CachedRecord {
                sfi,
                number,
                data: data.0,
            });
        let sale = records
            .fold(sale.map_err(ApiError::invalid)?, Sale::with_record)
            .with(Some(self.order), self.holder);
        transact(hub, lane, Task::Sell(sale.request()?), self.pin).await
    }
}

/// Take a payment. The reply comes with the result; its `status` says what became of the money.
#[utoipa::path(post, path = "/v1/lanes/{lane}/sales", params(("lane" = String, Path)), request_body = SaleRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
async fn sell(
    State(hub): Hubbed,
    Path(lane): Path<String>,
    Body(request): Body<SaleRequest>,
) -> Reply<Transaction> {
    request.run(&hub, &lane, Kind::Purchase).await
}

/// Load a card, unload it, or set its overdraft limit.
#[utoipa::path(post, path = "/v1/lanes/{lane}/loads", params(("lane" = String, Path)), request_body = SaleRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
async fn load(
    State(hub): Hubbed,
    Path(lane): Path<String>,
    Body(request): Body<SaleRequest>,
) -> Reply<Transaction> {
    request.run(&hub, &lane, Kind::Load).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct FuelRequest {
    order: String,
    #[schema(value_type = Option<String>)]
    pin: Option<Pin>,
}

/// Lock a fuel card. If the status is `open`, the pump may give up to `fuel.most_fen`.
#[utoipa::path(post, path = "/v1/lanes/{lane}/fuel", params(("lane" = String, Path)), request_body = FuelRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
async fn authorise_fuel(
    State(hub): Hubbed,
    Path(lane): Path<String>,
    Body(request): Body<FuelRequest>,
) -> Reply<Transaction> {
    transact(
        &hub,
        &lane,
        Task::Sell(Sale::open_fuel().order(request.order).request()?),
        request.pin,
    )
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TotalRequest {
    amount_fen: Amount,
}

/// The lane whose PSAM made a fuel sale is the only one that can go on with it.
async fn fuel_lane(
    hub: &Arc<Hub>,
    id: &str,
) -> Result<(String, fenpos_terminal::TransactionId), ApiError> {
    let id = parse_id(id)?;
    blocking(hub, move |hub| {
        let terminal = hub
            .journal
            .get(id)?
            .and_then(|sale| sale.terminal)
            .ok_or_else(|| Error::not_found("there is no such fuel sale"))?;
        let lane = hub
            .lanes
            .iter()
            .find(|lane| lane.desk().terminal == Some(terminal));
        let lane = lane.ok_or_else(|| {
            Error::new(
                "no_psam",
                format_args!("no lane has the PSAM of terminal {terminal} yet; try again"),
            )
        })?;
        Ok((lane.settings.name.clone(), id))
    })
    .await
}

/// Report the pump's running total. After a power cut, the last one is what is charged.
#[utoipa::path(post, path = "/v1/fuel/{id}/total", params(("id" = String, Path)), request_body = TotalRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
async fn report_fuel(
    State(hub): Hubbed,
    Path(id): Path<String>,
    Body(request): Body<TotalRequest>,
) -> Reply<Transaction> {
    let (lane, id) = fuel_lane(&hub, &id).await?;
    transact(&hub, &lane, Task::ReportFuel(id, request.amount_fen), None).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct FinishRequest {
    /// The pump's final total. 0 if it gave nothing.
    amount_fen: Amount,
    /// At most 32 bytes.
    grade: Option<String>,
    millilitres: Option<u32>,
    /// For one litre.
    price_fen: Option<Amount>,
    /// Needed only if the service has restarted since the lock, or the card has been away.
    #[schema(value_type = Option<String>)]
    pin: Option<Pin>,
}

/// Charge a fuel sale and unlock its card. It can be sent again.
#[utoipa::path(post, path = "/v1/fuel/{id}/finish", params(("id" = String, Path)), request_body = FinishRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
async fn finish_fuel(
    State(hub): Hubbed,
    Path(id): Path<String>,
    Body(request): Body<FinishRequest>,
) -> Reply<Transaction> {
    let FinishRequest {
        amount_fen,
        grade,
        millilitres,
        price_fen: price,
        pin,
    } = request;
    if grade
        .as_ref()
        .is_some_and(|grade| grade.len() > 32 || grade.contains(char::is_control))
    {
        return Err(ApiError::invalid(
            "a grade is at most 32 bytes, with no control characters",
        ));
    }
    let (lane, id) = fuel_lane(&hub, &id).await?;
    transact(
        &hub,
        &lane,
        Task::FinishFuel(
            id,
            amount_fen,
            Delivery {
                grade,
                millilitres,
                price,
            },
        ),
        pin,
    )
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct PinRequest {
    #[schema(value_type = Option<String>)]
    pin: Option<Pin>,
}

/// Settle what can be settled with the card presented. A fuel sale that is open ends at its last total.
#[utoipa::path(post, path = "/v1/lanes/{lane}/recover", params(("lane" = String, Path)), request_body = PinRequest, security(("token" = [])),
    responses((status = 200, body = Vec<Transaction>), (status = "4XX", body = Problem)))]
async fn recover(
    State(hub): Hubbed,
    Path(lane): Path<String>,
    Body(request): Body<PinRequest>,
) -> Reply<Vec<Transaction>> {
    perform(&hub, &lane, Task::Recover, request.pin)
        .await
        .map(Json)
}

/// Give the PIN to a lane whose state is `enter_pin`.
#[utoipa::path(post, path = "/v1/lanes/{lane}/pin", params(("lane" = String, Path)), request_body = PinRequest, security(("token" = [])),
    responses((status = 200), (status = "4XX", body = Problem)))]
async fn enter_pin(
    State(hub): Hubbed,
    Path(lane): Path<String>,
    Body(request): Body<PinRequest>,
) -> Reply<Value> {
    hub.lane(&lane)?
        .enter_pin(request.pin.ok_or_else(|| ApiError::invalid("give `pin`"))?)?;
    Ok(Json(json!({})))
}

/// Cancel the sale in hand. `before_debit` says that no attempt at its order has moved money or
/// can; the sale's own reply gives its result. While a debit is being sent, the answer is 409 `too_late`.
#[utoipa::path(post, path = "/v1/lanes/{lane}/cancel", params(("lane" = String, Path)), security(("token" = [])),
    responses((status = 200), (status = "4XX", body = Problem)))]
async fn cancel(State(hub): Hubbed, Path(lane): Path<String>) -> Reply<Value> {
    blocking(&hub, move |hub| {
        let lane = hub.lane(&lane)?;
        let (order, is_in_time) = (lane.order_in_hand(), lane.cancel()?);
        let attempts = order
            .map(|order| hub.journal.by_order(&order))
            .transpose()?
            .unwrap_or_default();
        let moved_nothing = attempts
            .iter()
            .all(|attempt| matches!(attempt.status, Status::Declined | Status::Voided));
        Ok(Json(json!({ "before_debit": is_in_time && moved_nothing })))
    })
    .await
}

/// List the lanes and their states.
#[utoipa::path(get, path = "/v1/lanes", security(("token" = [])), responses((status = 200, body = Vec<LaneView>)))]
async fn lanes(State(hub): Hubbed) -> Reply<Vec<LaneView>> {
    blocking(&hub, |hub| {
        Ok(hub.lanes.iter().map(|lane| lane.view(&hub.tray)).collect())
    })
    .await
    .map(Json)
}

/// List the simulated cards.
#[utoipa::path(get, path = "/v1/tray", security(("token" = [])), responses((status = 200, body = Vec<TrayCard>)))]
async fn tray(State(hub): Hubbed) -> Json<Vec<TrayCard>> {
    Json(hub.tray.cards.clone())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TapRequest {
    /// A card of the tray. With none, the reader is cleared.
    card: Option<String>,
    /// Where it is pulled away, as KIND:COMMAND, such as `after:debit-for-purchase`.
    pull: Option<String>,
}

/// Lay a simulated card on a lane's reader, or take it away.
#[utoipa::path(post, path = "/v1/lanes/{lane}/tap", params(("lane" = String, Path)), request_body = TapRequest, security(("token" = [])),
    responses((status = 200), (status = "4XX", body = Problem)))]
async fn tap(
    State(hub): Hubbed,
    Path(lane): Path<String>,
    Body(request): Body<TapRequest>,
) -> Reply<Value> {
    let pull = request
        .pull
        .map(|pull| format!("card:{pull}").parse())
        .transpose()
        .map_err(ApiError::invalid)?;
    blocking(&hub, move |hub| {
        hub.tray
            .lay(hub.lane(&lane)?, request.card.as_deref(), pull.as_ref())?;
        hub.lanes.iter().for_each(|lane| hub.announce_lane(lane));
        Ok(Json(json!({})))
    })
    .await
}

/// Server-sent events: every lane's state, and then each change. If the stream ends, connect again.
#[utoipa::path(get, path = "/v1/events", security(("token" = [])), responses((status = 200, content_type = "text/event-stream", body = Event)))]
async fn events(
    State(hub): Hubbed,
) -> Result<Sse<impl Stream<Item = Result<sse::Event, axum::Error>>>, ApiError> {
    let (changes, mut stopping) = (hub.events.subscribe(), hub.stopping.subscribe());
    let present = lanes(State(hub))
        .await?
        .0
        .into_iter()
        .map(|lane| Event::Lane {
            lane: Box::new(lane),
        });
    let changes = stream::unfold(changes, async |mut changes| {
        Some((changes.recv().await.ok()?, changes))
    });
    let stopped = async move { stopping.wait_for(|stopping| *stopping).await.map(drop) };
    let events = stream::iter(present)
        .chain(changes)
        .take_until(stopped)
        .map(|event| sse::Event::default().json_data(event));
    Ok(Sse::new(events).keep_alive(KeepAlive::default()))
}

#[derive(OpenApi)]
#[openapi(
    info(title = "fenpos POS service", description = "Amounts are in fen, and hex is upper case. A declined or torn sale is a 200 with its status."),
    paths(
        sell, load, authorise_fuel, report_fuel, finish_fuel, recover, enter_pin, cancel, lanes, tray, tap, events, records::search,
        records::transaction, records::order, records::diagnosis, records::receipt, records::reprint, records::decide, records::today,
        records::shift, records::close_shift, records::settle, metrics::health, metrics::metrics
    ),
    modifiers(&BearerToken)
)]
struct Description;

pub(super) fn routes(hub: &Arc<Hub>) -> Router {
    Router::new()
        .route("/v1/lanes", get(lanes))
        .route("/v1/lanes/{lane}/sales", post(sell))
        .route("/v1/lanes/{lane}/loads", post(load))
        .route("/v1/lanes/{lane}/fuel", post(authorise_fuel))
        .route("/v1/lanes/{lane}/recover", post(recover))
        .route("/v1/lanes/{lane}/pin", post(enter_pin))
        .route("/v1/lanes/{lane}/cancel", post(cancel))
        .route("/v1/lanes/{lane}/tap", post(tap))
        .route("/v1/fuel/{id}/total", post(report_fuel))
        .route("/v1/fuel/{id}/finish", post(finish_fuel))
        .route("/v1/tray", get(tray))
        .route("/v1/events", get(events))
        .merge(records::routes())
        .route_layer(middleware::from_fn_with_state(
            Arc::clone(hub),
            guard::require_token,
        ))
        .route("/health", get(metrics::health))
        .route("/metrics", get(metrics::metrics))
        .route("/openapi.json", get(async || Json(Description::openapi())))
        .merge(console::routes())
        .layer(middleware::from_fn(guard::same_origin_only))
        .with_state(Arc::clone(hub))
}
