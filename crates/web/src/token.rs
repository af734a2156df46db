//! Bearer tokens. They are 256 random bits, so a plain hash is all that storing one needs.

use axum::http::{HeaderMap, header};
use sha2::{Digest, Sha256};

/// Adds the security scheme `token` to an OpenAPI description.
pub struct BearerToken;

impl utoipa::Modify for BearerToken {
    fn modify(&self, description: &mut utoipa::openapi::OpenApi) {
        use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
        let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        description
            .components
            .get_or_insert_default()
            .add_security_scheme("token", scheme);
        description.info.license = None;
    }
}

pub fn new_token() -> std::io::Result<String> {
    fenpos_pboc::random_bytes::<32>().map(hex::encode)
}

pub fn token_hash(token: &str) -> String {
    hex::encode(Sha256::digest(token.as_bytes()))
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then_some(token.trim())
}
