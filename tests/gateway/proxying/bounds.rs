use std::process::Command;

use crate::support::*;

#[test]
fn ambiguous_requests_get_400_and_never_reach_the_backend() {
    let backend = Backend::start();
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    let heads = [
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: +5",
        "Content-Length: 99999999999999999999",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding : chunked",
        "X-Folded: a\r\n Content-Length: 5",
        "Host: second",
    ];
    let requests = heads.map(|fields| format!("POST / HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n0\r\n\r\n"));
    let others = [
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nab\r\n",
        "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        "GET / HTTP/1.1\r\n\r\n",
        "GET http://b/ HTTP/1.1\r\nHost: a\r\n\r\n",
        "GET /a#b HTTP/1.1\r\nHost: a\r\n\r\n",
        "GET login HTTP/1.1\r\nHost: a\r\n\r\n",
        "CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n",
    ];
    for request in requests.iter().map(String::as_str).chain(others) {
        let mut connection = Connection::open(gateway.address);
        assert_eq!(connection.send(request).message().unwrap().json()["error"]["status_code"], 400, "{request}");
        assert!(connection.is_closed());
    }
    assert_eq!(gateway.get("/").status(), 200);
    assert_eq!(backend.seen().len(), 1);
}

#[test]
fn a_request_with_two_framings_goes_on_in_chunks_and_is_the_last_on_its_connection() {
    let backend = Backend::start();
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    for fields in ["Content-Length: 5\r\nTransfer-Encoding: chunked", "Transfer-Encoding: chunked\r\nContent-Length: 5"]
    {
        let mut connection = Connection::open(gateway.address);
        connection
            .send(format!("POST / HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n0\r\n\r\n{}", gateway.get("/hidden").wire()));
        assert_eq!(connection.message().unwrap().field("Connection"), Some("close"));
        assert!(connection.is_closed());
    }
    let framing = |seen: &Message| (seen.first_line.clone(), seen.all("Content-Length").len());
    assert_eq!(backend.seen().iter().map(framing).collect::<Vec<_>>(), vec![("POST / HTTP/1.1".to_owned(), 0); 2]);
}

#[test]
fn large_headers_pass_and_larger_ones_get_431() {
    let site = Site::new("");
    let gateway = site.start();
    let with_cookie = |bytes| gateway.get("/").with("Cookie", "x".repeat(bytes)).status();
    assert_eq!([with_cookie(60_000), with_cookie(70_000)], [200, 431]);
    assert_eq!(
        [200, 300].map(|count| (0..count).fold(gateway.get("/"), |call, number| call.with("X-Many", number)).status()),
        [200, 431]
    );
}

#[test]
fn stalled_heads_and_bodies_get_408_and_idle_connections_are_closed() {
    let site = Site::new("[proxy]\nheader_timeout = \"1s\"\nidle_timeout = \"1s\"\nbody_timeout = \"1s\"")
        .policies("endpoint,limit,per\n/inspected,9/s,body:a\n");
    let gateway = site.start();
    let (mut silent, mut idle, mut dripping) =
        (Connection::open(gateway.address), gateway.get("/").begin(), Connection::open(gateway.address));
    let mut stalled = ["/", "/inspected"].map(|path| gateway.post(path).with("Content-Length", 9).begin());
    dripping.send("GET / HTTP/1.1\r\n");
    for _ in 0..15 {
        dripping.send("X-Slow: 1\r\n");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    assert_eq!(
        [&mut dripping]
            .into_iter()
            .chain(&mut stalled)
            .map(|connection| connection.message().unwrap().status())
            .collect::<Vec<_>>(),
        [408; 3]
    );
    assert!(silent.is_closed() && idle.message().is_some() && idle.is_closed());
}

#[test]
fn a_client_that_stops_reading_is_dropped() {
    let backend = Backend::scripted(|connection| {
        let request = connection.message();
        std::io::Write::write_all(connection.send("HTTP/1.1 200 OK\r\n\r\n").0.get_mut(), &vec![0; 100_000_000])
            .err()
            .and(request)
    });
    let site = Site::new("proxy.body_timeout = \"300ms\"").before(&backend);
    let gateway = site.start();
    let _never_read = gateway.get("/").begin();
    eventually(|| backend.seen().len() == 1);
}

#[test]
fn connections_over_a_limit_are_refused_until_there_is_room() {
    for setting in ["max_connections", "max_connections_per_address"] {
        let site = Site::new(&format!("proxy.{setting} = 3\nidentity.trusted_proxies = []"));
        let gateway = site.start();
        let mut open: Vec<Connection> = (0..3).map(|_| gateway.get("/").begin()).collect();
        assert!(open.iter_mut().all(|connection| connection.message().unwrap().status() == 200));
        assert_eq!(gateway.get("/").send().error(), (503, "Too many connections".into()));
        open.pop();
        eventually(|| gateway.get("/").status() == 200);
    }
}

#[test]
fn out_of_file_descriptors_it_backs_off_and_recovers() {
    let site = Site::new("");
    let gateway = Gateway::outside(
        Command::new("prlimit").args(["--nofile=64:64", BINARY, "--config"]).arg(site.path("gateway.toml")),
    );
    let crowd: Vec<Connection> = (0..100).map(|_| Connection::open(gateway.address)).collect();
    gateway.wait_for_log("backing off");
    drop(crowd);
    eventually(|| gateway.get("/").status() == 200);
    assert_eq!(gateway.log().matches("backing off").count(), 1);
}

#[test]
fn an_access_log_that_nobody_reads_blocks_no_request_and_counts_what_it_drops() {
    let site = Site::new("log.access = true\nadmin.open_metrics = true").with_admin().policies("limit\n0/s\n");
    assert_eq!(run(Command::new("mkfifo").arg(site.path("unread")), b"").0, 0);
    let gateway = Gateway::outside(
        Command::new("sh")
            .args(["-c", "exec \"$0\" --config gateway.toml 1<>unread", BINARY])
            .current_dir(site.path("")),
    );
    let mut connection = Connection::open(gateway.address);
    for _ in 0..350 {
        connection.send(gateway.get("/").wire().repeat(100));
        assert!((0..100).all(|_| connection.message().unwrap().status() == 429));
    }
    let metrics = gateway.admin("GET", "/metrics").send().text();
    let dropped: u64 = metrics
        .lines()
        .find_map(|line| line.strip_prefix("gateway_access_log_dropped_total "))
        .unwrap()
        .parse()
        .unwrap();
    assert!((1..35_000).contains(&dropped));
}
