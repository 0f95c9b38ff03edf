//! Behind a real nginx and a real Caddy, each set up with the manual's own snippet.

use std::net::SocketAddr;
use std::process::Command;

use crate::support::*;

fn site() -> Site {
    let site = Site::new("upstream = \"none\"").policies("endpoint,method,host,limit\n/login,POST,shop.test,2/min\n");
    site.file("clients.csv", "api_key,client_name,tier\nk,acme,free\n")
}

fn snippet(language: &str, gateway: &Gateway, backend: &Backend) -> String {
    let manual = std::fs::read_to_string(repository("docs/decision-mode.md")).unwrap();
    let snippet = manual.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0;
    snippet
        .replace("127.0.0.1:8080", &gateway.address.to_string())
        .replace("127.0.0.1:3000", &backend.address.to_string())
}

fn limits_hold_behind(front: SocketAddr, backend: &Backend) {
    let login = Call::new(front, "POST", "/login?next=1").with("Host", "shop.test").json(json!({"a": 1}));
    // None of these may pass for the front proxy's own word.
    let login = login.with("X-Forwarded-Uri", "/free").with("X-Forwarded-Method", "GET");
    let from = |address| login.forwarded_for(address).send();
    assert_eq!([from("192.0.2.1").standing(), from("192.0.2.2").standing()], [(200, 2, 1), (200, 2, 0)]);
    let refused = from("192.0.2.3");
    assert_eq!(
        (refused.standing(), refused.number("Retry-After"), &refused.json()["error"]["code"]),
        ((429, 2, 0), 60, &json!("RATE_LIMIT_EXCEEDED"))
    );
    let free = Call::new(front, "GET", "/login").with("Host", "shop.test");
    let passed = free.send();
    assert_eq!((passed.status(), passed.field("X-RateLimit-Limit"), free.key("wrong").status()), (200, None, 401));
    assert_eq!(backend.seen().iter().map(Message::text).collect::<Vec<_>>(), [r#"{"a":1}"#, r#"{"a":1}"#, ""]);
}

#[test]
fn it_serves_nginx() {
    let (site, backend) = (site(), Backend::start());
    let gateway = site.start();
    let (_nginx, front) = nginx(&site.path(""), "", &snippet("nginx", &gateway, &backend));
    limits_hold_behind(front, &backend);
}

#[test]
fn it_serves_caddy() {
    let (site, backend, port) = (site(), Backend::start(), free_port());
    let gateway = site.start();
    let block = snippet("caddyfile", &gateway, &backend)
        .replace("example.com {", &format!("http://:{port} {{\nbind 127.0.0.1"));
    site.write("Caddyfile", format!("{{\nadmin off\nauto_https off\n}}\n{block}"));
    let _caddy = Process::listening(
        Command::new("caddy").arg("run").current_dir(site.path("")).env("HOME", site.path("")),
        port,
    );
    limits_hold_behind(([127, 0, 0, 1], port).into(), &backend);
}

#[test]
fn only_trusted_proxies_may_ask() {
    let site = site().set("identity.trusted_proxies", "10.0.0.1");
    let gateway = site.start();
    assert_eq!(
        [gateway.get("/health").status(), gateway.get("/health").with("X-Forwarded-Uri", "/").status()],
        [200, 403]
    );
}

#[test]
fn a_refusal_is_never_a_200_whatever_the_content_type() {
    let site = Site::new("upstream = \"none\"").policies("limit\n1/min\n").file("ip_blocklist.csv", "192.0.2.7");
    let gateway = site.start();
    let ask = |address| gateway.get("/").with("Content-Type", "application/grpc").forwarded_for(address).status();
    assert_eq!([ask("192.0.2.1"), ask("192.0.2.1"), ask("192.0.2.7")], [200, 429, 403]);
}
