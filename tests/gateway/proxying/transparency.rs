use std::io::Write;
use std::net::Shutdown;

use super::answering;
use crate::support::*;

fn pairs(fields: &[(String, String)]) -> Vec<String> {
    fields.iter().map(|(name, value)| format!("{name}: {value}")).collect()
}

#[test]
fn order_spelling_and_repeats_survive_and_only_hop_by_hop_fields_go() {
    let backend = answering(
        "HTTP/1.1 200 Fine, Thanks\r\nSet-Cookie: a=1\r\nETag: x\r\nset-cookie: b=2\r\nSET-COOKIE: c=3\r\nConnection: close, X-Hop\r\nX-Hop: 1\r\ncontent-LENGTH: 2\r\n\r\nok",
    );
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    let request = "PROPFIND /a%2fb/../é?x=|{}&x HTTP/1.1\r\nSOAPAction: \"a\"\r\nhOsT: API.test:81\r\nX-A: 1\r\nx-a: 2\r\nEmpty:\r\nKeep-Alive: 5\r\n\
                   Connection: X-Hop, Host, Content-Length\r\nX-Hop: 1\r\nUpgrade: h2c\r\nX-Forwarded-For: 192.0.2.1\r\nX-Forwarded-Proto: https\r\nContent-Length: 1\r\n\r\nx";
    let reply = Connection::open(gateway.address).send(request).message().unwrap();
    assert_eq!(reply.first_line, "HTTP/1.1 200 Fine, Thanks");
    assert_eq!(
        pairs(&reply.fields),
        ["Set-Cookie: a=1", "ETag: x", "set-cookie: b=2", "SET-COOKIE: c=3", "content-LENGTH: 2"]
    );
    eventually(|| !backend.seen().is_empty());
    let seen = backend.seen().remove(0);
    assert_eq!((&*seen.first_line, &*seen.text()), ("PROPFIND /a%2fb/../é?x=|{}&x HTTP/1.1", "x"));
    let expected = [
        "SOAPAction: \"a\"",
        "hOsT: API.test:81",
        "X-A: 1",
        "x-a: 2",
        "Empty: ",
        "X-Forwarded-Proto: https",
        "Content-Length: 1",
    ];
    assert_eq!(
        pairs(&seen.fields),
        [&expected[..], &["X-Forwarded-For: 192.0.2.1, 127.0.0.1", "X-Forwarded-Host: API.test:81"]].concat()
    );
}

#[test]
fn replies_without_a_body_keep_their_framing() {
    let backend = Backend::scripted(|connection| {
        loop {
            let request = connection.message()?;
            let (status, length) = (
                &request.first_line.split(' ').nth(1)?[1..],
                if request.first_line.contains("204") { "" } else { "Content-Length: 2\r\n" },
            );
            connection.send(format!(
                "HTTP/1.1 {status} X\r\n{length}\r\n{}",
                if request.first_line.starts_with("GET /200") { "ok" } else { "" }
            ));
        }
    });
    let site = Site::with_policies("endpoint,limit\n/429,0/s\n").before(&backend);
    let gateway = site.start();
    let mut connection = Connection::open(gateway.address);
    let requests = [("HEAD", "/200"), ("GET", "/204"), ("GET", "/304"), ("HEAD", "/429"), ("GET", "/200")];
    connection.send(requests.map(|(method, path)| gateway.call(method, path).wire()).concat());
    for (status, has_length) in [(200, true), (204, false), (304, true), (429, true)] {
        let head = connection.head().unwrap();
        assert_eq!(
            (head.status(), head.field("Content-Length").is_some(), head.field("Transfer-Encoding")),
            (status, has_length, None)
        );
    }
    assert_eq!((connection.message().unwrap().text(), backend.connections()), ("ok".to_owned(), 1));
}

#[test]
fn chunks_trailers_and_interim_replies_pass_both_ways() {
    let backend = answering(
        "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Sum: 9\r\n\r\n",
    );
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    let mut connection = gateway.post("/").with("Transfer-Encoding", "chunked").with("TE", "trailers").begin();
    connection.send("1;note\r\na\r\n2\r\nbc\r\n0\r\nX-Check: 7\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n");
    assert_eq!(connection.head().unwrap().field("Link"), Some("</a>"));
    let reply = connection.message().unwrap();
    assert_eq!((reply.text(), pairs(&reply.trailers)), ("ok".to_owned(), vec!["X-Sum: 9".to_owned()]));
    eventually(|| !backend.seen().is_empty());
    let seen = backend.seen().remove(0);
    assert_eq!(
        (&*seen.text(), pairs(&seen.trailers), seen.field("TE")),
        ("abc", vec!["X-Check: 7".to_owned()], Some("trailers"))
    );
}

#[test]
fn old_and_half_closed_clients_get_their_replies() {
    let backend = answering("HTTP/1.0 200 OK\r\n\r\nuntil the close");
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    let reply = Connection::open(gateway.address).send("GET / HTTP/1.0\r\n\r\n").message().unwrap();
    assert_eq!((&*reply.text(), reply.field("Transfer-Encoding")), ("until the close", None));
    assert_eq!(gateway.get("/").send().field("Transfer-Encoding"), Some("chunked"));
    let mut half_closed = gateway.get("/health").begin();
    half_closed.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(half_closed.message().unwrap().status(), 200);
}

#[test]
fn a_client_that_expects_to_continue_gets_one_100_or_none_with_a_refusal() {
    let backend = Backend::scripted(|connection| {
        let head = connection.head()?;
        let request = connection.send("HTTP/1.1 100 Continue\r\n\r\n").body_of(head)?;
        connection.send(format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 3\r\n\r\n{}", request.text()));
        Some(request)
    });
    let site = Site::with_policies("endpoint,limit,per\n/refused,0/s\n/inspected,9/s,body:a\n").before(&backend);
    let gateway = site.start();
    let begin = |path| gateway.post(path).with("Expect", "100-continue").with("Content-Length", 3).begin();
    for mut connection in [begin("/"), begin("/inspected")] {
        assert_eq!(connection.head().unwrap().status(), 100);
        let reply = connection.send("a=1").message().unwrap();
        assert_eq!((reply.status(), &*reply.text()), (200, "a=1"));
    }
    assert_eq!(begin("/refused").message().unwrap().status(), 429);
}

#[test]
fn an_early_refusal_of_a_large_upload_reaches_a_client_that_writes_first() {
    let backend = Backend::scripted(|connection| {
        connection.head().inspect(|_| _ = connection.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno"))
    });
    let site = Site::with_policies("endpoint,limit\n/refused,0/s\n").before(&backend);
    let gateway = site.start();
    for (path, status) in [("/", 413), ("/refused", 429)] {
        let mut connection = gateway.post(path).with("Content-Length", 30_000_000).begin();
        connection.0.get_mut().write_all(&vec![0; 30_000_000]).unwrap();
        assert_eq!(connection.message().unwrap().status(), status);
    }
    // A small body is skipped, and the connection goes on.
    assert_eq!(gateway.post("/refused").json(json!({"a": 1})).admitted(3), 0);
}

#[test]
fn large_bodies_arrive_whole_in_both_directions_at_once() {
    let backend = Backend::scripted(|connection| {
        let length = connection.head()?.number("Content-Length");
        connection.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n"));
        let mut writer = connection.0.get_ref().try_clone().unwrap();
        std::io::copy(&mut std::io::Read::take(&mut connection.0, length), &mut writer).ok().and(None)
    });
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    let body: Vec<u8> = (0..20_000_000u32).map(|at| (at % 251) as u8).collect();
    let mut connection = gateway.post("/").with("Content-Length", body.len()).begin();
    let mut writer = connection.0.get_ref().try_clone().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| writer.write_all(&body).unwrap());
        assert!(connection.message().unwrap().body == body);
    });
}

#[test]
fn events_pass_at_once_outlast_the_other_timeouts_and_the_backend_sees_the_disconnect() {
    let backend = Backend::scripted(|connection| {
        let request = connection.message();
        connection.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n9\r\ndata: 1\n\n\r\n");
        std::thread::sleep(std::time::Duration::from_millis(2500));
        request.filter(|_| connection.send("9\r\ndata: 2\n\n\r\n").is_closed())
    });
    let short = ["response", "idle", "body", "header", "upstream_idle"]
        .map(|name| format!("proxy.{name}_timeout = \"1s\"\n"))
        .concat();
    let site = Site::new(&format!("{short}proxy.upstream_max_age = \"1s\"")).before(&backend);
    let gateway = site.start();
    let mut stream = gateway.get("/events").begin();
    assert_eq!(stream.head().unwrap().status(), 200);
    assert_eq!([stream.chunk().unwrap(), stream.chunk().unwrap()], [b"data: 1\n\n", b"data: 2\n\n"]);
    drop(stream);
    eventually(|| backend.seen().len() == 1);
}

#[test]
fn a_reply_that_is_cut_short_does_not_look_complete() {
    for reply in [
        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n",
    ] {
        let backend = answering(reply);
        assert!(Site::new("").before(&backend).start().get("/").try_send().is_none());
    }
}

#[test]
fn the_proxy_protocol_names_the_client_and_only_a_trusted_peer_may_speak_it() {
    let site = Site::new("proxy.proxy_protocol = true");
    let gateway = site.start();
    let exchange = |gateway: &Gateway, header: &[u8]| {
        Connection::open(gateway.address).send([header, gateway.get("/").wire().as_bytes()].concat()).message()
    };
    let v2 = |rest: &[u8]| [b"\r\n\r\n\0\r\nQUIT\n", rest].concat();
    let cases = [
        (b"PROXY TCP4 192.0.2.1 127.0.0.1 1 2\r\n".to_vec(), "192.0.2.1"),
        (b"PROXY TCP6 2001:db8::7 ::1 1 2\r\n".to_vec(), "2001:db8::7"),
        (v2(&[0x21, 0x11, 0, 12, 192, 0, 2, 2, 127, 0, 0, 1, 0, 1, 0, 2]), "192.0.2.2"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
        (v2(&[0x20, 0, 0, 0]), "127.0.0.1"),
        (Vec::new(), "127.0.0.1"),
    ];
    for (header, address) in &cases {
        assert_eq!(exchange(&gateway, header).unwrap().json()["headers"]["x-forwarded-for"], *address);
    }
    assert!(exchange(&gateway, b"PROXY TCP4 nonsense\r\n").is_none());
    let wary = Site::new("proxy.proxy_protocol = true\nidentity.trusted_proxies = [\"10.0.0.1\"]");
    assert_eq!(exchange(&wary.start(), &cases[0].0).unwrap().status(), 400);
}
