//! Reaching the books from a request, and knowing who asks.

use axum::{
    extract::{FromRef, FromRequestParts},
    http::{StatusCode, request::Parts},
};
use fenpos_issuer::{Books, BooksError, Caller};
use fenpos_messages::sha256_hex;
use fenpos_web::ApiError;
use std::sync::Arc;

/// Where the books are: in a host, or in a service that embeds its issuer. Both calls may block.
pub trait Keeper: Send + Sync + 'static {
    fn books(&self) -> Result<Arc<Books>, ApiError>;

    /// For a token that is the keeper's own, and not one of the books' credentials.
    fn own_caller(&self, _token_hash: &str) -> Result<Option<Caller>, ApiError> {
        Ok(None)
    }
}

impl Keeper for Arc<Books> {
    fn books(&self) -> Result<Arc<Books>, ApiError> {
        Ok(Arc::clone(self))
    }
}

#[derive(Clone)]
pub(crate) struct Access(pub(crate) Arc<dyn Keeper>);

fn api_error(error: BooksError) -> ApiError {
    match error {
        BooksError::Refused(reason, message) => {
            ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, reason.name(), message)
        }
        BooksError::Forbidden(message) => {
            ApiError::new(StatusCode::FORBIDDEN, "forbidden", message)
        }
        BooksError::Invalid(message) => ApiError::invalid(message),
        BooksError::Store(_) | BooksError::Keys(_) => {
            tracing::error!(%error, "a request failed");
            ApiError::unavailable("the issuer's database or key store is not available")
        }
    }
}

impl Access {
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Keeper) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let keeper = Arc::clone(&self.0);
        tokio::task::spawn_blocking(move || work(&*keeper))
            .await
            .map_err(ApiError::unavailable)?
    }

    /// The database and the token both block.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Books) -> Result<T, BooksError> + Send + 'static,
    ) -> Result<T, ApiError> {
        self.blocking(|keeper| work(&*keeper.books()?).map_err(api_error))
            .await
    }
}

/// Checked before the body is read.
pub(crate) struct Authenticated(pub(crate) Caller);

impl<S: Sync> FromRequestParts<S> for Authenticated
where
    Access: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let hash = fenpos_web::bearer(&parts.headers)
            .map(sha256_hex)
            .ok_or_else(ApiError::unauthorised)?;
        let identify = move |keeper: &dyn Keeper| match keeper.own_caller(&hash)? {
            None => keeper.books()?.caller(&hash).map_err(api_error),
            own => Ok(own),
        };
        Access::from_ref(state)
            .blocking(identify)
            .await?
            .map(Self)
            .ok_or_else(ApiError::unauthorised)
    }
}
