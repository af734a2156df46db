//! Starting and stopping a long-running server.

use super::context::{Context, Exit};
use axum::Router;
use clap::Args;
use fenpos_reader::Peer;
use fenpos_service::Service;
use fenpos_station::{
    failure::{Failure, Result},
    home::{Home, TOKEN_FILE},
};
use fenpos_web::{Exposure, Listener, Tls};
use serde_json::json;
use std::{net::SocketAddr, path::PathBuf};

#[derive(Args)]
pub(super) struct Listening {
    /// The address to listen on. Port 0 takes any free one
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// A PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
    /// Listen beyond loopback without TLS, as behind a proxy that has it
    #[arg(long)]
    allow_plain_http: bool,
}

pub(super) type Arguments = Listening;

impl Listening {
    pub(super) fn at(listen: SocketAddr) -> Self {
        Self {
            listen: Some(listen),
            tls_certificate: None,
            tls_key: None,
            allow_plain_http: false,
        }
    }

    pub(super) fn bind(self, default: SocketAddr) -> Result<Listener> {
        let tls = self
            .tls_certificate
            .zip(self.tls_key)
            .map(|(certificate, key)| Tls { certificate, key });
        let exposure = Exposure {
            address: self.listen.unwrap_or(default),
            tls,
            allow_plain_http: self.allow_plain_http,
        };
        Listener::bind(&exposure).map_err(|error| Failure::new("cannot_listen", error))
    }
}

/// `announce` runs once signals are caught, and `stopping` when one comes.
pub(super) fn until_stopped(
    listener: Listener,
    routes: Router,
    announce: impl FnOnce(),
    stopping: impl FnOnce(),
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(32)
        .enable_all()
        .build()?;
    Ok(runtime.block_on(async {
        let signal = fenpos_web::shutdown_signal()?;
        announce();
        listener
            .serve(routes, async {
                signal.await;
                tracing::info!("stopping");
                stopping();
            })
            .await
    })?)
}

pub(super) fn run(context: &Context, listening: Listening) -> Exit {
    let mut home = context.home()?;
    let lane = home.lane(context.lane.name.as_deref())?.name.clone();
    let [card, psam] = [Peer::Card, Peer::Psam].map(|peer| context.lane.reader(&home, peer));
    if let Some(lane) = home
        .settings
        .lanes
        .iter_mut()
        .find(|other| other.name == lane)
    {
        (lane.card, lane.psam) = (card?, psam?);
    }
    station(context, &home, listening, |url, _| {
        let token_file = home.path.join(TOKEN_FILE);
        let text = || {
            format!(
                "The console is at {url}/ and the API's description at {url}/openapi.json\nThe token is in {}",
                token_file.display()
            )
        };
        context.out.emit(
            &json!({ "listening": url, "token_file": token_file.to_string_lossy() }),
            text,
        );
    })
}

/// `announce` is given the URL and the token.
pub(super) fn station(
    context: &Context,
    home: &Home,
    listening: Listening,
    announce: impl FnOnce(&str, &str),
) -> Exit {
    let listener = listening.bind(home.settings.service.listen)?;
    let (url, service) = (
        listener.url(),
        Service::start(home, &context.wiring, context.wait(home))?,
    );
    let served = until_stopped(
        listener,
        service.routes(),
        || announce(&url, &service.token),
        || service.stop(),
    );
    service.join();
    served.map(|()| 0)
}
