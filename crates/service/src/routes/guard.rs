//! Who may use the API.

use super::handling::{Rejection, blocking};
use crate::shared::Shared;
use axum::{
    extract::{Request, State},
    http::Method,
    middleware::Next,
    response::{IntoResponse, Response},
};
use fenpos_messages::sha256_hex;
use fenpos_station::staff::{Person, Role, SignedIn};
use fenpos_web::ApiError;
use std::sync::Arc;

/// A supervisor's token, which approves the one request that it comes with.
const APPROVAL: &str = "fenpos-approval";

/// Only hashes are compared, so the time taken tells nothing of a token.
pub(super) async fn identify(
    shared: &Arc<Shared>,
    token_hash: String,
) -> Result<Option<SignedIn>, Rejection> {
    if token_hash == shared.token_hash {
        return Ok(Some(SignedIn::default()));
    }
    let person = blocking(shared, move |shared| shared.home.person_with(&token_hash)).await?;
    Ok(person.map(|person| SignedIn {
        person: Some(person),
        approver: None,
    }))
}

/// Anyone who is signed in may read, and a cashier may act. A route that needs more checks it itself.
pub(super) async fn require_token(
    State(shared): State<Arc<Shared>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Rejection> {
    let token = fenpos_web::bearer(request.headers()).map(sha256_hex);
    let approval = request
        .headers()
        .get(APPROVAL)
        .map(|token| sha256_hex(token.to_str().unwrap_or_default().trim()));
    let Some(mut signed_in) = identify(&shared, token.unwrap_or_default()).await? else {
        return Ok(ApiError::unauthorised().into_response());
    };
    if let Some(approval) = approval {
        let owner = || Person {
            name: Role::Owner.to_string(),
            role: Role::Owner,
        };
        signed_in.approver = identify(&shared, approval)
            .await?
            .map(|approver| approver.person.unwrap_or_else(owner));
    }
    if request.method() != Method::GET && request.method() != Method::HEAD {
        signed_in.permit(Role::Cashier)?;
    }
    request.extensions_mut().insert(signed_in);
    Ok(next.run(request).await)
}
