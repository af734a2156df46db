//! The back office, where the issuer is embedded.

use crate::shared::Shared;
use axum::http::StatusCode;
use fenpos_issuer::{Books, Caller};
use fenpos_issuer_host::Keeper;
use fenpos_station::issuer_access::IssuerAccess;
use fenpos_web::ApiError;
use std::sync::Arc;

impl Keeper for Shared {
    fn books(&self) -> Result<Arc<Books>, ApiError> {
        match &*self.issuer.issuer_access().map_err(ApiError::unavailable)? {
            IssuerAccess::Embedded(embedded) => Ok(Arc::clone(&embedded.books)),
            IssuerAccess::Remote(_) => Err(ApiError::not_found(
                "the back office is on the issuer's host",
            )),
        }
    }

    fn own_caller(&self, token_hash: &str) -> Result<Option<Caller>, ApiError> {
        if token_hash == self.token_hash {
            return Ok(Some(Caller::Local));
        }
        match self
            .home
            .person_with(token_hash)
            .map_err(ApiError::unavailable)?
        {
            None => Ok(None),
            Some(person) => Err(ApiError::new(
                StatusCode::FORBIDDEN,
                "forbidden",
                format_args!(
                    "a {} may not use the back office; it needs the token in service.token, or an operator's",
                    person.role
                ),
            )),
        }
    }
}
