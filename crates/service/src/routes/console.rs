//! The console's files, which are part of the program.

use axum::{Router, http::header, routing::get};

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../console/", $name)))),*] };
}

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = files![
        "index.html",
        "console.css",
        "icon.svg",
        "main.js",
        "api.js",
        "dom.js",
        "words.js",
        "chinese.js",
        "english.js",
        "signal.js",
        "till.js",
        "pump.js",
        "tray.js",
        "journal.js",
        "today.js"
    ];
    files
        .into_iter()
        .fold(Router::new(), |routes, (name, text)| {
            let kind = match name.rsplit_once('.').map(|(_, ending)| ending) {
                Some("html") => "text/html; charset=utf-8",
                Some("css") => "text/css; charset=utf-8",
                Some("svg") => "image/svg+xml",
                _ => "text/javascript; charset=utf-8",
            };
            routes.route(
                &format!("/{}", name.trim_end_matches("index.html")),
                get(async move || ([(header::CONTENT_TYPE, kind)], text)),
            )
        })
}
