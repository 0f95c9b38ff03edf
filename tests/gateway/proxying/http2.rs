use std::io::Write;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::curl;
use crate::support::*;

const PRIOR_KNOWLEDGE: &str = "--http2-prior-knowledge";

#[test]
fn split_cookies_and_the_authority_become_one_field_each() {
    let backend = Backend::start();
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    assert_eq!(
        curl(
            &format!("{PRIOR_KNOWLEDGE} -H cookie:a=1 -H cookie:b=2 -d text"),
            &format!("http://{}/x?y", gateway.address)
        )
        .1,
        "ok"
    );
    let seen = backend.seen().remove(0);
    assert_eq!((seen.all("Cookie"), seen.all("Host")), (vec!["a=1; b=2"], vec![&*gateway.address.to_string()]));
    assert_eq!((&*seen.first_line, &*seen.text()), ("POST /x?y HTTP/1.1", "text"));
}

#[test]
fn bodies_larger_than_any_window_cross_every_pairing_of_versions() {
    let files = Site::empty().file("large", (0..3_000_000u32).map(|at| b'a' + (at % 23) as u8).collect::<Vec<_>>());
    let server = format!("root {}; client_max_body_size 0; dav_methods PUT;", files.path("").display());
    for (protocol, listen) in [("http1", ""), ("http2", "http2")] {
        let (_nginx, upstream) = nginx(&files.path(""), listen, &server);
        let site = Site::new("").set("upstream", format!("http://{upstream}")).set("proxy.upstream_protocol", protocol);
        let gateway = site.start();
        for client in ["--http1.1", PRIOR_KNOWLEDGE] {
            let url = format!("http://{}/copy{protocol}{client}", gateway.address);
            assert_eq!(
                curl(&format!("{client} -T {} -w %{{http_code}}", files.path("large").display()), &url).1,
                "201"
            );
            assert!(curl(client, &url).1 == files.read("large"), "{client} to {protocol}");
            assert!(curl(&format!("{client} --head"), &url).1.to_lowercase().contains("content-length: 3000000"));
        }
    }
}

#[test]
fn h2load_gets_exactly_the_limit() {
    let site = Site::with_policies("limit\n300/min\n");
    let gateway = site.start();
    let (_, output) =
        run(Command::new("h2load").args(["-n1000", "-c4", "-m25", &format!("http://{}/", gateway.address)]), b"");
    assert!(output.contains("300 2xx, 0 3xx, 700 4xx, 0 5xx") && output.contains("0 errored"), "{output}");
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// `GET /` with `x-hold: 1`.
fn held_request(stream: u32) -> Vec<u8> {
    frame(1, 5, stream, b"\x82\x86\x84\x01\x01a\x00\x06x-hold\x011")
}

fn open(gateway: &Gateway) -> Connection {
    let mut connection = Connection::open(gateway.address);
    connection.send([&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(4, 0, 0, b"")].concat());
    connection
}

/// The error code of the next RST_STREAM (3) or GOAWAY (7).
fn next_code(connection: &mut Connection, kind: u8) -> u8 {
    loop {
        let head = connection.bytes(9).unwrap();
        let payload = connection.bytes(u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize).unwrap();
        if head[3] == kind {
            return payload[if kind == 7 { 7 } else { 3 }];
        }
    }
}

#[test]
fn streams_and_resets_are_bounded() {
    let backend = Backend::start();
    let site = Site::new("[proxy]\nhttp2_max_streams = 2\nhttp2_max_resets = 5").before(&backend);
    let gateway = site.start();
    let (refused_stream, enhance_your_calm) = (7, 11);
    let mut crowded = open(&gateway);
    assert_eq!(next_code(crowded.send([1, 3, 5].map(held_request).concat()), 3), refused_stream);
    eventually(|| backend.seen().len() == 2);

    let mut fickle = open(&gateway);
    for stream in (1..40).step_by(2) {
        fickle.send([held_request(stream), frame(3, 0, stream, &[0, 0, 0, 8])].concat());
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    assert_eq!(next_code(&mut fickle, 7), enhance_your_calm);
}

#[test]
fn an_idle_connection_is_told_to_go_away() {
    let site = Site::new("proxy.idle_timeout = \"200ms\"");
    let gateway = site.start();
    assert_eq!(next_code(&mut open(&gateway), 7), 0);
}

#[test]
fn a_client_that_grants_a_window_and_never_reads_loses_its_connection() {
    let backend = Backend::scripted(|connection| {
        let request = connection.message();
        connection.send("HTTP/1.1 200 OK\r\n\r\n");
        while connection.0.get_mut().write_all(&[b'x'; 65_536]).is_ok() {}
        request
    });
    let site = Site::new("proxy.body_timeout = \"300ms\"\nadmin.open_metrics = true").with_admin().before(&backend);
    let gateway = site.start();
    let (mut client, huge) = (open(&gateway), (1u32 << 30).to_be_bytes());
    let initial_window = [&[0, 4], &huge[..]].concat();
    client.send([frame(4, 0, 0, &initial_window), frame(8, 0, 0, &huge), held_request(1)].concat());
    eventually(|| backend.seen().len() == 1);
    eventually(|| gateway.admin("GET", "/metrics").send().text().contains("\ngateway_connections 0\n"));
}

#[test]
fn a_post_that_the_upstream_has_not_taken_is_sent_again_with_its_body() {
    let (refused_stream, go_away) = (frame(3, 0, 1, &[0, 0, 0, 7]), frame(7, 0, 0, &[0; 8]));
    for rebuff in [refused_stream, go_away] {
        let is_first = AtomicBool::new(true);
        let backend = Backend::scripted(move |connection| {
            connection.bytes(24)?;
            connection.send(frame(4, 0, 0, b""));
            let mut body = Vec::new();
            loop {
                let head = connection.bytes(9)?;
                let payload = connection.bytes(u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize)?;
                let (is_data, is_last, stream) = (head[3] == 0, head[4] & 1 == 1, head[8].into());
                body.extend(payload.into_iter().filter(|_| is_data));
                if is_data && is_last {
                    let echo = [frame(1, 4, stream, b"\x88"), frame(0, 1, stream, &std::mem::take(&mut body))].concat();
                    connection.send(if is_first.swap(false, SeqCst) { &rebuff } else { &echo });
                }
            }
        });
        let site = Site::new("proxy.upstream_protocol = \"http2\"").before(&backend);
        let reply = site.start().post("/").body("text/plain", "once").send();
        assert_eq!((reply.status(), reply.text().as_str()), (200, "once"));
    }
}
