use std::io::{Read, Write};

use super::answering;
use crate::support::*;

#[test]
fn an_upstream_that_is_down_or_broken_is_502_and_a_slow_one_504() {
    let code = |site: Site, call: fn(&Gateway) -> Call| {
        let reply = call(&site.start()).send();
        (reply.status(), reply.json()["error"]["code"].as_str().unwrap().to_owned())
    };
    let down = Site::new("").set("upstream", format!("http://127.0.0.1:{}", free_port()));
    assert_eq!(code(down, |gateway| gateway.get("/")), (502, "UPSTREAM_UNAVAILABLE".into()));
    for nonsense in [
        "SSH-2.0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 101 Unasked\r\n\r\n",
    ] {
        let backend = answering(nonsense);
        assert_eq!(code(Site::new("").before(&backend), |gateway| gateway.get("/")).0, 502);
    }
    let backend = Backend::start();
    let slow = Site::new("proxy.response_timeout = \"200ms\"").before(&backend);
    assert_eq!(code(slow, |gateway| gateway.get("/").with("X-Hold", 1)), (504, "UPSTREAM_TIMEOUT".into()));
    eventually(|| backend.seen().len() == 1);
}

#[test]
fn on_a_connection_closed_as_it_is_reused_get_is_retried_and_post_is_not() {
    // Answers one request, and closes on the next, which it records.
    let backend = Backend::scripted(|connection| {
        connection.message()?;
        connection.send("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").message()
    });
    let site = Site::with_policies("limit\n10/min\n")
        .before(&backend)
        .set("workers", 1)
        .set("proxy.upstream_idle_timeout", "1min");
    let gateway = site.start();
    assert_eq!([gateway.get("/").send().standing(), gateway.get("/").send().standing()], [(200, 10, 9), (200, 10, 8)]);
    assert_eq!(
        [gateway.post("/").status(), gateway.get("/").status(), gateway.post("/").json(json!({})).status()],
        [502, 200, 502]
    );
    assert_eq!((backend.seen().len(), backend.connections()), (3, 3));
}

#[test]
fn connections_are_reused_until_they_age_and_then_the_name_is_looked_up_again() {
    let backend = Backend::start();
    let site = Site::new("proxy.upstream_max_age = \"2s\"")
        .set("upstream", format!("http://localhost:{}", backend.address.port()));
    let gateway = site.start();
    assert_eq!((gateway.get("/").admitted(5), backend.connections()), (5, 1));
    let mut connection = Connection::open(gateway.address);
    eventually(|| {
        connection.send(gateway.get("/").wire()).message().unwrap().status() == 200 && backend.connections() > 3
    });
}

#[test]
fn the_upstream_may_be_a_unix_socket() {
    let site = Site::new("upstream = \"unix:app.sock\"");
    let listener = std::os::unix::net::UnixListener::bind(site.path("app.sock")).unwrap();
    let gateway = site.start();
    let (mut client, (mut backend, _)) = (gateway.get("/x").begin(), listener.accept().unwrap());
    let mut start = [0; 6];
    backend.read_exact(&mut start).and_then(|()| backend.write_all(b"HTTP/1.1 204 No Content\r\n\r\n")).unwrap();
    assert_eq!((&start, client.head().unwrap().status()), (b"GET /x", 204));
}
