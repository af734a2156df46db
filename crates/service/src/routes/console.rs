//! The console's files, which are part of the program.

use axum::Router;
use fenpos_web::{page_files, page_routes, shared_page_routes};

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = page_files![
        "console": "index.html", "main.js", "api.js", "signal.js", "sound.js", "till.js", "pump.js", "tray.js",
        "forecourt.js", "journal.js", "today.js", "staff.js"
    ];
    page_routes(&files).merge(shared_page_routes())
}
