//! No client inherits another's login, poses as a proxy, or is served another's refusal.

use crate::support::*;

#[test]
fn a_connection_that_has_been_logged_in_serves_only_its_client() {
    // As IIS does, it remembers who has proved themselves on a connection.
    let backend = Backend::scripted(|connection| {
        let mut status = 401;
        loop {
            if connection.message()?.field("Authorization").is_some_and(|value| value.ends_with("proof")) {
                status = 200;
            }
            connection.send(format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n"));
        }
    });
    let rival = Backend::scripted(|connection| {
        loop {
            connection.message()?;
            connection.send("HTTP/1.1 401 X\r\nContent-Length: 0\r\n\r\n");
        }
    });
    for scheme in ["NTLM", "negotiate"] {
        let site = Site::new(&format!("upstream = [{:?}, {:?}]", backend.url(), rival.url())).set("workers", 1);
        let gateway = site.start();
        let (plain, mut own) = (gateway.get("/"), Connection::open(gateway.address));
        let mut ask = |call: &Call| own.send(call.wire()).message().unwrap().status();
        let steps = ["hello", "proof"].map(|token| ask(&plain.with("Authorization", format!("{scheme} {token}"))));
        assert_eq!(
            (steps, [plain.status(), plain.status()], ask(&plain), ask(&plain)),
            ([401, 200], [401; 2], 200, 200)
        );
        drop(own);
        assert_eq!([plain.status(), plain.status()], [401; 2]);
    }
}

#[test]
fn only_a_trusted_proxys_forwarding_headers_pass() {
    let names = [
        "X-Forwarded-For",
        "Forwarded",
        "X-Real-IP",
        "X-Caller",
        "X-Forwarded-Port",
        "X-Forwarded-Prefix",
        "X_Real_IP",
    ];
    let passed = |trusted: &str| {
        let backend = Backend::start();
        let site = Site::new("identity.client_ip_header = \"X-Caller\"").set("identity.trusted_proxies", trusted);
        let site = site.before(&backend);
        let gateway = site.start();
        assert_eq!(names.iter().fold(gateway.get("/"), |call, name| call.with(name, "192.0.2.1")).status(), 200);
        let seen = backend.seen().remove(0);
        names.into_iter().filter(|name| seen.all(name).concat().contains("192.0.2.1")).collect::<Vec<_>>()
    };
    assert_eq!(passed("127.0.0.1"), names[..6]);
    assert_eq!(passed("198.51.100.1"), [""; 0]);
}

#[test]
fn refusals_cannot_be_cached() {
    let site = Site::with_policies("limit\n1/hour\n").file("ip_blocklist.csv", "ip_or_cidr\n192.0.2.9\n");
    let site = site.file("clients.csv", "api_key,client_name,tier\nknown,acme,free\n");
    let gateway = site.start();
    let call = gateway.get("/");
    assert_eq!(call.send().field("Cache-Control"), None);
    for (call, status) in [(call.clone(), 429), (call.forwarded_for("192.0.2.9"), 403), (call.key("unknown"), 401)] {
        let reply = call.send();
        assert_eq!((reply.status(), reply.field("Cache-Control")), (status, Some("no-store")));
    }
}

#[test]
fn a_backends_own_429_keeps_its_own_figures() {
    let backend = Backend::start();
    let site = Site::with_policies("limit\n1000/min\n").before(&backend);
    let gateway = site.start();
    let with_figure = gateway.get("/").with("X-Reply", "X-RateLimit-Remaining: 0");
    assert_eq!(with_figure.send().standing(), (200, 1000, 999));
    let refused = with_figure.with("X-Status", 429).send();
    assert_eq!((refused.number("X-RateLimit-Remaining"), refused.field("X-RateLimit-Limit")), (0, None));
}
