//! The routes of a fuel sale: lock, running totals, finish.

use super::handling::{Rejection, Reply, blocking, sell_as, transact};
use crate::{lane::Task, shared::Shared};
use axum::{
    Extension, Json,
    extract::{Path, State},
};
use fenpos_messages::{Problem, TransactionId};
use fenpos_pboc::{Account, Amount, Pin};
use fenpos_station::{
    Sale, Transaction,
    explanation::parse_id,
    failure::Failure,
    staff::{Role, SignedIn},
};
use fenpos_terminal::{Journal, Staff, state::Delivery};
use fenpos_web::Body;
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::Arc;
use utoipa::ToSchema;

const LONGEST_GRADE: usize = 32;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct FuelRequest {
    order: String,
    /// `fuel` by default, or `purse` for a card whose purse can be locked.
    account: Option<Account>,
    #[schema(value_type = Option<String>)]
    pin: Option<Pin>,
}

/// Lock a fuel card. If the status is `open`, the pump may give up to `fuel.most_fen`.
#[utoipa::path(post, path = "/v1/lanes/{lane}/fuel", params(("lane" = String, Path)), request_body = FuelRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn authorise_fuel(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Path(lane): Path<String>,
    Body(request): Body<FuelRequest>,
) -> Reply<Transaction> {
    let sale = Sale::open_fuel().order(request.order);
    let sale = match request
        .account
        .or(shared.lane(&lane)?.settings.fuel_account)
    {
        None | Some(Account::Fuel) => sale,
        Some(Account::Purse) => sale.of_purse(),
        Some(_) => {
            return Err(Failure::usage("only the fuel balance or the purse can be locked").into());
        }
    };
    sell_as(&shared, &signed_in, &lane, &sale, request.pin).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct PresetRequest {
    /// With none, the next sale may come to all that its card can pay.
    amount_fen: Option<Amount>,
}

/// Set the most that the next sale at a lane's own pump may come to.
#[utoipa::path(post, path = "/v1/lanes/{lane}/preset", params(("lane" = String, Path)), request_body = PresetRequest, security(("token" = [])),
    responses((status = 200), (status = "4XX", body = Problem)))]
pub(super) async fn preset_fuel(
    State(shared): State<Arc<Shared>>,
    Path(lane): Path<String>,
    Body(request): Body<PresetRequest>,
) -> Reply<Value> {
    let lane = shared.lane(&lane)?;
    if lane.pump.is_none() {
        return Err(Failure::conflict("no_pump", "this lane has no `pump` in the settings").into());
    }
    if request.amount_fen == Some(Amount::ZERO) {
        return Err(Failure::usage("a preset is more than 0").into());
    }
    lane.status().preset = request.amount_fen;
    shared.announce_lane(lane);
    Ok(Json(json!({})))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct TotalRequest {
    amount_fen: Amount,
}

/// The lane whose PSAM made a fuel sale is the only one that can go on with it.
async fn lane_of_sale(shared: &Arc<Shared>, id: TransactionId) -> Result<String, Rejection> {
    blocking(shared, move |shared| {
        let terminal = shared.journal.get(id)?.and_then(|sale| sale.terminal());
        let terminal = terminal.ok_or_else(|| Failure::not_found("there is no such fuel sale"))?;
        let lane = shared.lane_of(terminal).ok_or_else(|| {
            Failure::new(
                "no_psam",
                format_args!("no lane has the PSAM of terminal {terminal} yet; try again"),
            )
        })?;
        Ok(lane.name().to_owned())
    })
    .await
}

/// Report the pump's running total. After a power cut, the last one is what is charged.
#[utoipa::path(post, path = "/v1/fuel/{id}/total", params(("id" = String, Path)), request_body = TotalRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn report_fuel(
    State(shared): State<Arc<Shared>>,
    Path(id): Path<String>,
    Body(request): Body<TotalRequest>,
) -> Reply<Transaction> {
    let id = parse_id(&id)?;
    let lane = lane_of_sale(&shared, id).await?;
    transact(
        &shared,
        &lane,
        Task::ReportFuel(id, request.amount_fen),
        (None, Staff::default()),
    )
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct FinishRequest {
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

/// Charge a fuel sale and unlock its card. It can be sent again. On a lane that runs its own pump, only a
/// supervisor may, and only while that pump is out of order.
#[utoipa::path(post, path = "/v1/fuel/{id}/finish", params(("id" = String, Path)), request_body = FinishRequest, security(("token" = [])),
    responses((status = 200, body = Transaction), (status = "4XX", body = Problem)))]
pub(super) async fn finish_fuel(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Path(id): Path<String>,
    Body(request): Body<FinishRequest>,
) -> Reply<Transaction> {
    let is_unfit = |grade: &String| grade.len() > LONGEST_GRADE || grade.contains(char::is_control);
    if request.grade.as_ref().is_some_and(is_unfit) {
        return Err(
            Failure::usage("a grade is at most 32 bytes, with no control characters").into(),
        );
    }
    let delivery = Delivery {
        grade: request.grade,
        millilitres: request.millilitres,
        price: request.price_fen,
    };
    let id = parse_id(&id)?;
    let lane = lane_of_sale(&shared, id).await?;
    let pump = shared.lane(&lane)?.status().pump.clone();
    if let Some(pump) = pump {
        if pump.fault.is_none() {
            return Err(Failure::conflict(
                "pump_answers",
                "this lane's pump gives the amount itself; hang its nozzle up, or cancel",
            )
            .into());
        }
        signed_in.permit(Role::Supervisor)?;
    }
    let task = Task::FinishFuel(id, request.amount_fen, delivery);
    transact(&shared, &lane, task, (request.pin, Staff::default())).await
}
