//! The routes that say who is signed in, and that add and revoke staff.

use super::handling::{Reply, blocking};
use crate::shared::Shared;
use axum::{
    Extension, Json,
    extract::{Path, State},
};
use fenpos_messages::Problem;
use fenpos_station::{
    failure::Class,
    staff::{Hired, Person, Role, SignedIn},
};
use fenpos_web::{Body, TextFile};
use serde::Serialize;
use serde_json::{Value, json};
use std::sync::Arc;
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub(super) struct Me {
    /// Null for `service.token`.
    name: Option<String>,
    role: Role,
    /// Whether this token can use a back office here, at `/office/`.
    has_office: bool,
}

/// Whose token this is.
#[utoipa::path(get, path = "/v1/me", security(("token" = [])), responses((status = 200, body = Me)))]
pub(super) async fn me(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
) -> Json<Me> {
    Json(Me {
        role: signed_in.role(),
        has_office: signed_in.role() == Role::Owner && shared.embeds_issuer(),
        name: signed_in.person.map(|person| person.name),
    })
}

/// List the staff.
#[utoipa::path(get, path = "/v1/staff", security(("token" = [])), responses((status = 200, body = Vec<Person>), (status = "4XX", body = Problem)))]
pub(super) async fn list(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
) -> Reply<Vec<Person>> {
    signed_in.permit(Role::Owner)?;
    blocking(&shared, |shared| shared.home.staff())
        .await
        .map(Json)
}

/// Add a person. Their token is shown this once.
#[utoipa::path(post, path = "/v1/staff", request_body = Person, security(("token" = [])),
    responses((status = 200, body = Vec<Hired>), (status = "4XX", body = Problem)))]
pub(super) async fn add(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Body(person): Body<Person>,
) -> Reply<Vec<Hired>> {
    signed_in.permit(Role::Owner)?;
    blocking(&shared, |shared| shared.home.hire(&[person]))
        .await
        .map(Json)
}

/// Add a list of people, in CSV or .xlsx, with the columns `name` and `role`, whole or not at all.
#[utoipa::path(post, path = "/v1/staff-list", request_body(content = String, content_type = "text/csv"), security(("token" = [])),
    responses((status = 200, body = Vec<Hired>), (status = "4XX", body = Problem)))]
pub(super) async fn import(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    TextFile(text): TextFile,
) -> Reply<Vec<Hired>> {
    signed_in.permit(Role::Owner)?;
    let hire = move |shared: &Shared| {
        shared.home.hire_list(&text).map_err(|mut failure| {
            if failure.reason == fenpos_messages::Reason::BadList.name() {
                failure.class = Class::Usage;
            }
            failure
        })
    };
    blocking(&shared, hire).await.map(Json)
}

/// Take a person's token back. It holds from their next request.
#[utoipa::path(post, path = "/v1/staff/{name}/revoke", params(("name" = String, Path)), security(("token" = [])),
    responses((status = 200), (status = "4XX", body = Problem)))]
pub(super) async fn revoke(
    State(shared): State<Arc<Shared>>,
    Extension(signed_in): Extension<SignedIn>,
    Path(name): Path<String>,
) -> Reply<Value> {
    signed_in.permit(Role::Owner)?;
    blocking(&shared, move |shared| shared.home.revoke_staff(&name)).await?;
    Ok(Json(json!({})))
}
