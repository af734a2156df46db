//! A database's URL, read as libpq reads it. No error quotes it, since it may hold a password.

use super::tls::{self, Files, Mode};
use crate::error::{StoreError, Stored};
use percent_encoding::percent_decode_str;
use postgres::{
    Client, Config,
    config::{SslMode, TargetSessionAttrs},
};
use std::{path::Path, time::Duration};
use tokio_postgres_rustls::MakeRustlsConnect;

/// A primary that has died without a word is given up after about this long.
const SILENCE: Duration = Duration::from_secs(15);

pub(in crate::store) struct Address {
    config: Config,
    tls: MakeRustlsConnect,
}

/// The parameters that the client crate does not know, or knows only in part.
const OWN_PARAMETERS: [&str; 5] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "target_session_attrs",
];

impl Address {
    /// Relative paths in it start from `folder`.
    pub(in crate::store) fn parse(url: &str, folder: &Path) -> Stored<Self> {
        let (server, query) = url.split_once('?').unwrap_or((url, ""));
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let (own, others): (Vec<&str>, Vec<&str>) = pairs.partition(|pair| {
            let name = pair.split('=').next().unwrap_or_default();
            OWN_PARAMETERS.contains(&name)
        });
        let parameter = |name: &str, variable: &str| {
            let mut given = own.iter().filter_map(|pair| pair.split_once('='));
            match given.rfind(|(key, _)| *key == name) {
                Some((_, value)) => Some(percent_decode_str(value).decode_utf8_lossy().into()),
                None => std::env::var(variable).ok(),
            }
        };

        let mut config: Config = format!("{server}?{}", others.join("&"))
            .parse()
            .map_err(unreadable)?;
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(Duration::from_secs(5));
        }
        if config.get_tcp_user_timeout().is_none() {
            config.tcp_user_timeout(SILENCE);
        }
        if !query.contains("keepalives") {
            config.keepalives_idle(SILENCE / 3);
            config.keepalives_interval(SILENCE / 3);
        }
        let wanted = parameter("target_session_attrs", "PGTARGETSESSIONATTRS");
        config.target_session_attrs(match wanted.as_deref() {
            Some("read-write" | "primary") => TargetSessionAttrs::ReadWrite,
            // The books are written to, so of several hosts only the primary will do.
            None | Some("any") if config.get_hosts().len() > 1 => TargetSessionAttrs::ReadWrite,
            None | Some("any") => TargetSessionAttrs::Any,
            Some("read-only" | "standby") => TargetSessionAttrs::ReadOnly,
            Some(_) => {
                return Err(StoreError(
                    "its `target_session_attrs` is not any, read-write, primary, read-only or standby".into(),
                ));
            }
        });

        let mode = match parameter("sslmode", "PGSSLMODE") {
            Some(name) => name
                .parse()
                .map_err(|error| StoreError(format!("its `sslmode`: {error}")))?,
            None => Mode::Prefer,
        };
        config.ssl_mode(match mode {
            Mode::Disable => SslMode::Disable,
            Mode::Allow | Mode::Prefer => SslMode::Prefer,
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => SslMode::Require,
        });
        let files = Files {
            folder,
            root: parameter("sslrootcert", "PGSSLROOTCERT"),
            certificate: parameter("sslcert", "PGSSLCERT"),
            key: parameter("sslkey", "PGSSLKEY"),
        };
        Ok(Self {
            config,
            tls: MakeRustlsConnect::new(tls::client_config(mode, &files)?),
        })
    }

    pub(super) fn connect(&self) -> Stored<Client> {
        let attempt = |config: &Config| config.connect(self.tls.clone());
        let is_handshake = |error: &postgres::Error| error.to_string().contains("TLS handshake");
        match attempt(&self.config) {
            Err(error) if is_handshake(&error) && self.config.get_ssl_mode() == SslMode::Prefer => {
                Ok(attempt(self.config.clone().ssl_mode(SslMode::Disable))?)
            }
            other => Ok(other?),
        }
    }
}

fn unreadable(error: postgres::Error) -> StoreError {
    // Such a cause names the option, and never its value.
    let cause = std::error::Error::source(&error).map(ToString::to_string);
    let cause = cause.filter(|cause| cause.starts_with("invalid value for option"));
    StoreError(format!(
        "its URL is not like postgres://USER@HOST:PORT,HOST:PORT/DATABASE?OPTION=VALUE: {}",
        cause.unwrap_or_else(|| "an option is unknown, or a part needs percent-encoding".into())
    ))
}
