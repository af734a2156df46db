//! What the issuer host and the POS service share: a bounded HTTP server, errors, tokens and metrics.

mod error;
mod metrics;
mod server;
mod token;

pub use error::{ApiError, Body};
pub use metrics::Metrics;
pub use server::{Exposure, Listener, ServerError, Tls, allow_open_files, shutdown_signal};
pub use token::{BearerToken, bearer};
