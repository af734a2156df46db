//! The issuer over HTTP. The client is all that a terminal needs; the feature `server` adds the host.

mod bodies;
mod client;
mod credential;
#[cfg(feature = "server")]
mod server;

pub use client::Client;
pub use credential::Credential;
#[cfg(feature = "server")]
pub use server::routes;
