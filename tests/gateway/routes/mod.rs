//! Several upstreams behind one gateway.

mod balancing;
mod choosing;
mod rewriting;

use crate::support::*;

/// With no top-level `upstream`, unless `settings` have one. Each route is given as its lines.
fn routed(settings: &str, routes: &[String]) -> Site {
    let routes: String = routes.iter().map(|route| format!("[[route]]\n{route}\n")).collect();
    Site::new(&format!("{settings}\n{routes}"))
}

fn to(backend: &Backend, lines: &str) -> String {
    format!("upstream = '{}'\n{lines}", backend.url())
}
