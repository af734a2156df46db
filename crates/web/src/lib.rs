//! What the issuer host and the POS service share: a bounded HTTP server, errors, tokens, metrics and pages.

mod error;
mod metrics;
mod pages;
mod server;
mod token;

pub use error::{ApiError, Body, TextFile};
pub use metrics::Metrics;
pub use pages::{page_routes, same_origin_only, shared_page_routes};
pub use server::{Exposure, Listener, ServerError, Tls, allow_open_files, shutdown_signal};
pub use token::{BearerToken, bearer};
