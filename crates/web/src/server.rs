//! Accepting connections, within limits, with or without TLS.

use crate::ApiError;
use axum::{
    Router,
    extract::Request,
    http::StatusCode,
    middleware::{self, Next},
    response::IntoResponse,
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde::Deserialize;
use std::{
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{Semaphore, watch},
    time::Instant,
};
use tokio_rustls::TlsAcceptor;

const USUAL_CONNECTIONS: u32 = 512;
/// Open files that connections leave for the databases and the readers.
const SPARE_FILES: u64 = 100;
/// On one connection, so that a flood slows only its sender.
const MOST_REQUESTS_A_SECOND: u32 = 2000;
const HEADER_DEADLINE: Duration = Duration::from_secs(20);
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

pub struct Exposure {
    pub address: SocketAddr,
    pub tls: Option<Tls>,
    pub allow_plain_http: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(
        "{0} is not a loopback address, and tokens would cross the network in clear; give --tls-certificate and --tls-key, or opt in with --allow-plain-http"
    )]
    Exposed(SocketAddr),
    #[error("cannot listen on {0}: {1}")]
    Bind(SocketAddr, io::Error),
    #[error("TLS: {0}")]
    Tls(String),
}

pub struct Listener {
    socket: std::net::TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    most_connections: u32,
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but needs no long C build"
)]
fn acceptor(Tls { certificate, key }: &Tls) -> Result<TlsAcceptor, ServerError> {
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
    let chain =
        chain.map_err(|error| ServerError::Tls(format!("{}: {error}", certificate.display())))?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(|_| {
        ServerError::Tls(format!(
            "{}: no PEM private key can be read from it",
            key.display()
        ))
    })?;
    let builder = rustls::ServerConfig::builder_with_provider(Arc::new(
        rustls::crypto::ring::default_provider(),
    ));
    let config = builder
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    Ok(Arc::new(config.map_err(|error| ServerError::Tls(error.to_string()))?).into())
}

/// Raises this process's limit of open files, which is often only 1024. Returns the limit in force.
pub fn allow_open_files(wanted: u64) -> u64 {
    use rustix::process::{Resource::Nofile, getrlimit, setrlimit};
    let mut limit = getrlimit(Nofile);
    if limit.current.is_some_and(|current| current < wanted) {
        limit.current = Some(wanted.min(limit.maximum.unwrap_or(wanted)));
        setrlimit(Nofile, limit).ok();
    }
    getrlimit(Nofile).current.unwrap_or(u64::MAX)
}

impl Listener {
    pub fn bind(
        Exposure {
            address,
            tls,
            allow_plain_http,
        }: &Exposure,
    ) -> Result<Self, ServerError> {
        if !address.ip().is_loopback() && tls.is_none() && !allow_plain_http {
            return Err(ServerError::Exposed(*address));
        }
        let tls = tls.as_ref().map(acceptor).transpose()?;
        let bound = std::net::TcpListener::bind(address).and_then(|socket| {
            socket.set_nonblocking(true)?;
            Ok(Self {
                address: socket.local_addr()?,
                socket,
                tls,
                most_connections: USUAL_CONNECTIONS,
            })
        });
        bound.map_err(|error| ServerError::Bind(*address, error))
    }

    /// As many as the system allows, if that is fewer.
    pub fn with_connections(mut self, wanted: u32) -> Self {
        let files = allow_open_files(u64::from(wanted) + SPARE_FILES);
        self.most_connections = files.saturating_sub(SPARE_FILES).clamp(1, wanted.into()) as u32;
        self
    }

    pub fn url(&self) -> String {
        format!(
            "{}://{}",
            if self.tls.is_some() { "https" } else { "http" },
            self.address
        )
    }

    pub fn is_loopback(&self) -> bool {
        self.address.ip().is_loopback()
    }

    /// Serves until `shutdown` ends, and then lets the requests in hand finish.
    pub async fn serve(self, routes: Router, shutdown: impl Future<Output = ()>) -> io::Result<()> {
        let routes = routes
            .fallback(async || ApiError::not_found("there is no such route; see /openapi.json"))
            .method_not_allowed_fallback(async || {
                ApiError::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "wrong_method",
                    "see /openapi.json",
                )
            });
        let socket = tokio::net::TcpListener::from_std(self.socket)?;
        let places = Arc::new(Semaphore::new(self.most_connections as usize));
        let (stop, stopping) = watch::channel(());
        let mut shutdown = std::pin::pin!(shutdown);
        loop {
            let stream = tokio::select! {
                () = &mut shutdown => break,
                accepted = socket.accept() => accepted,
            };
            let (Ok((stream, _)), Ok(place)) = (stream, Arc::clone(&places).try_acquire_owned())
            else {
                tokio::time::sleep(Duration::from_millis(10)).await;
                continue;
            };
            let (routes, tls, stopping) = (routes.clone(), self.tls.clone(), stopping.clone());
            tokio::spawn(async move {
                stream.set_nodelay(true).ok();
                match tls {
                    None => converse(stream, routes, stopping).await,
                    Some(tls) => {
                        if let Ok(Ok(stream)) =
                            tokio::time::timeout(HEADER_DEADLINE, tls.accept(stream)).await
                        {
                            converse(stream, routes, stopping).await;
                        }
                    }
                }
                drop(place);
            });
        }
        drop((socket, stop));
        tokio::time::timeout(
            SHUTDOWN_DEADLINE,
            places.acquire_many(self.most_connections),
        )
        .await
        .ok();
        Ok(())
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    routes: Router,
    mut stopping: watch::Receiver<()>,
) {
    let second = Arc::new(Mutex::new((Instant::now(), 0)));
    let limit = move |request: Request, next: Next| {
        let (start, count) = &mut *second.lock().unwrap_or_else(PoisonError::into_inner);
        if start.elapsed() >= Duration::from_secs(1) {
            (*start, *count) = (Instant::now(), 0);
        }
        *count += 1;
        let allowed = *count <= MOST_REQUESTS_A_SECOND;
        async move {
            if allowed {
                return next.run(request).await;
            }
            let message =
                format!("a connection is limited to {MOST_REQUESTS_A_SECOND} requests a second");
            ApiError::new(StatusCode::TOO_MANY_REQUESTS, "too_fast", message).into_response()
        }
    };
    let service = TowerToHyperService::new(
        Router::new()
            .fallback_service(routes)
            .layer(middleware::from_fn(limit)),
    );
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_DEADLINE)
        .max_buf_size(64 << 10);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => return,
        _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
    }
    connection.await.ok();
}

/// Ends at SIGTERM or Ctrl-C. The signals are caught from this call on.
pub fn shutdown_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

    fn connect() -> (DuplexStream, watch::Sender<()>) {
        let ((client, server), (stop, stopping)) = (tokio::io::duplex(1 << 20), watch::channel(()));
        tokio::spawn(converse(
            server,
            Router::new().fallback(async || "served"),
            stopping,
        ));
        (client, stop)
    }

    async fn ask(client: &mut DuplexStream) -> String {
        client
            .write_all(b"GET / HTTP/1.1\r\nHost: test\r\n\r\n")
            .await
            .unwrap();
        let mut reply = Vec::new();
        while !reply.ends_with(b"served") && !reply.ends_with(b"}") {
            assert_ne!(client.read_buf(&mut reply).await.unwrap(), 0);
        }
        String::from_utf8(reply).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_is_refused_for_that_second_and_that_connection_only() {
        let ((mut flooder, _stop), (mut other, _other_stop)) = (connect(), connect());
        for _ in 0..2000 {
            assert!(ask(&mut flooder).await.starts_with("HTTP/1.1 200"));
        }
        let refusal = ask(&mut flooder).await;
        assert!(
            refusal.starts_with("HTTP/1.1 429") && refusal.contains("too_fast"),
            "{refusal}"
        );
        assert!(ask(&mut other).await.starts_with("HTTP/1.1 200"));
        tokio::time::advance(Duration::from_secs(1)).await;
        assert!(ask(&mut flooder).await.starts_with("HTTP/1.1 200"));
    }

    #[tokio::test(start_paused = true)]
    async fn headers_that_never_end_lose_their_connection() {
        let (mut client, _stop) = connect();
        client
            .write_all(b"GET / HTTP/1.1\r\nHost: te")
            .await
            .unwrap();
        let mut reply = Vec::new();
        let mut closed = std::pin::pin!(client.read_to_end(&mut reply));
        assert!(
            tokio::time::timeout(Duration::from_secs(19), &mut closed)
                .await
                .is_err()
        );
        assert!(
            tokio::time::timeout(Duration::from_secs(2), &mut closed)
                .await
                .is_ok()
        );
    }
}
