//! Replies that are cut or break the rules, and requests that are rare but right.

use super::answering;
use crate::support::*;

const CUT_REPLY: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n";

#[test]
fn a_cut_reply_never_looks_whole_and_is_counted_as_a_failure() {
    for reply in [CUT_REPLY, "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf"] {
        let backend = answering(reply);
        let site = Site::new("admin.open_metrics = true").before(&backend);
        let gateway = site.start();
        for request in ["GET / HTTP/1.1\r\nHost: a\r\n\r\n", "GET / HTTP/1.0\r\n\r\n"] {
            let reply = Connection::open(gateway.address).send(request).message();
            assert!(reply.is_none(), "{reply:?}");
        }
        assert_ne!(super::curl("--http2-prior-knowledge", &format!("http://{}/", gateway.address)).0, 0);
        eventually(|| gateway.admin("GET", "/metrics").send().text().contains("gateway_upstream_failures_total 3\n"));
    }
}

#[test]
fn a_whole_reply_of_unknown_length_ends_cleanly_for_http_1_0() {
    let backend = answering("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nall\r\n0\r\n\r\n");
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    assert_eq!(Connection::open(gateway.address).send("GET / HTTP/1.0\r\n\r\n").message().unwrap().text(), "all");
}

#[test]
fn a_101_must_name_a_protocol_that_was_asked_for() {
    for (reply, status) in [
        ("HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: WebSocket\r\n\r\n", 101),
        ("HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n", 502),
        ("HTTP/1.1 101 X\r\nConnection: Upgrade\r\n\r\n", 502),
    ] {
        let backend = answering(reply);
        let site = Site::new("").before(&backend);
        let gateway = site.start();
        let call = gateway.get("/").with("Connection", "Upgrade").with("Upgrade", "websocket");
        assert_eq!(call.begin().head().unwrap().status(), status);
    }
}

#[test]
fn a_request_with_a_body_can_switch_protocols() {
    let backend = Backend::scripted(|connection| {
        let request = connection.message()?;
        let word = connection.send("HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n").bytes(4)?;
        connection.send([request.body, word].concat());
        None
    });
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    let mut client = gateway.post("/").with("Connection", "Upgrade").with("Upgrade", "tcp").json(json!({})).begin();
    assert_eq!(client.head().unwrap().status(), 101);
    assert_eq!(client.send("ping").bytes(6).unwrap(), b"{}ping");
}

#[test]
fn a_204_loses_a_false_length() {
    let backend = answering("HTTP/1.1 204 No Content\r\nContent-Length: 5\r\n\r\n");
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    let reply = gateway.get("/").begin().head().unwrap();
    assert_eq!((reply.status(), reply.field("Content-Length")), (204, None));
    let (code, head) = super::curl("-i --http2-prior-knowledge", &format!("http://{}/", gateway.address));
    assert!(code == 0 && head.contains(" 204") && !head.contains("content-length"), "{head}");
}

#[test]
fn grpcs_content_type_does_not_lift_the_timeouts_of_http_1() {
    let backend = Backend::start();
    let site = Site::new("[proxy]\nbody_timeout = \"200ms\"\nresponse_timeout = \"200ms\"").before(&backend);
    let gateway = site.start();
    let call = gateway.post("/").with("X-Hold", 1).body("application/grpc", "ab");
    let stalled = Connection::open(gateway.address).send(call.wire().trim_end_matches('b')).head().unwrap();
    let silent = call.begin().head().unwrap();
    for reply in [stalled, silent] {
        assert!(reply.status() >= 400 || reply.field("grpc-status").is_some_and(|status| status != "0"), "{reply:?}");
    }
}

#[test]
fn an_idempotent_request_is_sent_again_with_its_body() {
    // Answers one request, and closes on the next.
    let backend = Backend::scripted(|connection| {
        let body = connection.message()?.text();
        connection.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len())).message()
    });
    let site = Site::new("").before(&backend).set("workers", 1);
    let gateway = site.start();
    let put = |body| gateway.call("PUT", "/").body("text/plain", body).send().text();
    assert_eq!([put("first"), put("second")], ["first", "second"]);
    assert_eq!(backend.connections(), 2);
}

#[test]
fn a_local_proxy_header_needs_no_addresses_in_any_family() {
    let site = Site::new("proxy.proxy_protocol = true");
    let gateway = site.start();
    for family in [0x00, 0x11, 0x21] {
        let header = [&b"\r\n\r\n\0\r\nQUIT\n\x20"[..], &[family, 0, 0]].concat();
        let reply = Connection::open(gateway.address).send(header).send(gateway.get("/").wire()).message();
        assert_eq!(reply.unwrap().status(), 200);
    }
}
