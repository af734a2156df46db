//! The issuer over HTTP. The client is all that a terminal needs; the feature `server` adds the host.

#[cfg(feature = "server")]
mod access;
mod bodies;
mod client;
mod credential;
#[cfg(feature = "server")]
mod office;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod statement;

pub use client::Client;
pub use credential::Credential;
#[cfg(feature = "server")]
pub use {
    access::Keeper,
    office::{OfficeDescription, office_routes},
    server::routes,
};
