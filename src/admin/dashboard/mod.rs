//! The dashboard's files, which are built into the binary.

use axum::Router;
use axum::routing::get;

/// Each file is served under its own name.
macro_rules! files {
    ($($name:literal),* $(,)?) => { [$((concat!("/", $name), include_str!($name))),*] };
}

pub fn router() -> Router {
    let files = files![
        "index.html",
        "style.css",
        "icon.svg",
        "main.js",
        "api.js",
        "dom.js",
        "widgets.js",
        "forms.js",
        "chart.js",
        "views/login.js",
        "views/overview.js",
        "views/client.js",
        "views/clients.js",
        "views/keys.js",
        "views/usage.js",
        "views/shadow.js",
        "views/access.js",
        "views/blocks.js",
        "views/lists.js",
        "views/policies.js",
        "views/fleet.js",
        "views/history.js",
        "views/explain.js",
        "views/records.js",
    ];
    files.into_iter().fold(Router::new(), |router, (path, content)| {
        let (path, content_type) = match path.rsplit('.').next() {
            Some("html") => ("/", "text/html; charset=utf-8"),
            Some("css") => (path, "text/css; charset=utf-8"),
            Some("svg") => (path, "image/svg+xml"),
            _ => (path, "text/javascript; charset=utf-8"),
        };
        router.route(path, get(async move || ([("content-type", content_type)], content)))
    })
}
