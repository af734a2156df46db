//! Logs and traces, on standard error.

use super::options::Global;
use fenpos_reader::{PERSONAL_TRACE, TRACE};
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

/// A service logs JSON, and any other command plain lines.
pub(super) fn start(global: &Global, is_service: bool) {
    let level = |is_on: bool| if is_on { Level::DEBUG } else { Level::INFO };
    let filter = Targets::new()
        .with_default(Level::INFO)
        .with_target(TRACE, level(global.trace))
        .with_target(PERSONAL_TRACE, level(global.trace && global.trace_personal));
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    let layer = if is_service {
        layer.json().flatten_event(true).boxed()
    } else {
        layer
            .without_time()
            .with_level(false)
            .with_target(false)
            .boxed()
    };
    tracing_subscriber::registry()
        .with(layer)
        .with(filter)
        .try_init()
        .ok();
}
