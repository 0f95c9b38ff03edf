use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn sigterm_lets_active_requests_finish_and_exits_by_the_deadline() {
    let (release, released) = std::sync::mpsc::channel::<()>();
    let released = std::sync::Mutex::new(released);
    let backend = Backend::scripted(move |connection| {
        if connection.message()?.first_line.contains("/endless") {
            return connection.send("HTTP/1.1 200 OK\r\n\r\nfirst").message();
        }
        released.lock().unwrap().recv().ok()?;
        connection.send("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").message()
    });
    let site = Site::new("proxy.drain_timeout = \"4s\"").before(&backend).with_admin();
    let mut gateway = site.spawn();
    let (mut silent, mut endless, mut active) =
        (Connection::open(gateway.address), gateway.get("/endless").begin(), gateway.get("/slow").begin());
    eventually(|| backend.connections() == 2);
    gateway.process().signal(Signal::TERM);
    assert!(silent.is_closed());
    assert!(gateway.get("/").try_send().is_none());
    assert_eq!(gateway.admin("GET", "/ready").status(), 503);
    release.send(()).unwrap();
    let reply = active.message().unwrap();
    assert_eq!((&*reply.text(), reply.field("Connection")), ("ok", Some("close")));
    assert_eq!(gateway.process().exit_code(), Some(0));
    assert!(endless.message().is_none());
}

#[test]
fn a_new_process_takes_over_the_ports_and_the_counters_with_no_request_lost() {
    let backend = Backend::start();
    let site = Site::with_policies("endpoint,limit\n/counted,1000000/hour\n").before(&backend);
    let site = site
        .set("listen", format!("127.0.0.1:{}", free_port()))
        .set("admin.listen", format!("127.0.0.1:{}", free_port()));
    // Longer than a socket's path may be.
    let site = site.set("state_dir", "s".repeat(120));
    let mut gateways = vec![site.spawn()];
    let (mut held, call) = (gateways[0].get("/").with("X-Hold", 1).begin(), gateways[0].get("/counted"));
    let (statuses, _) = under_traffic(&call, || gateways.extend([site.spawn(), site.spawn()]));
    assert!(statuses.iter().all(|status| *status == 200));
    assert_eq!(call.send().standing().2, 1_000_000 - 1 - statuses.len() as u64);
    assert_eq!((gateways[1].process().exit_code(), gateways[2].admin("GET", "/ready").status()), (Some(0), 200));
    backend.release();
    assert_eq!((held.message().unwrap().status(), gateways[0].process().exit_code()), (200, Some(0)));
}

#[test]
fn a_gateway_that_cannot_take_over_leaves_the_running_one_alone() {
    let site = Site::new("");
    let gateway = site.spawn();
    let (code, output) = site.run("");
    assert!(code == 1 && output.contains(&format!("is in use by the gateway on {}", gateway.address)), "{output}");
    let (code, output) = Site::new("").run(&format!("--listen {}", gateway.address));
    assert!(code == 1 && output.contains("cannot listen on"), "{output}");
    assert_eq!(gateway.get("/").status(), 200);
}

#[test]
fn systemd_can_pass_the_socket_and_hears_of_readiness() {
    let site = Site::new("");
    let (listener, manager) =
        (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), UnixDatagram::bind(site.path("notify")).unwrap());
    let mut early = Call::new(listener.local_addr().unwrap(), "GET", "/").begin();
    let mut command = Command::new("sh");
    command
        .args(["-c", "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$0\" --config gateway.toml 3<&0", BINARY])
        .current_dir(site.path(""));
    let mut gateway =
        Gateway::outside(command.stdin(OwnedFd::from(listener)).env("NOTIFY_SOCKET", site.path("notify")));
    assert_eq!(early.message().unwrap().status(), 200);
    gateway.terminate();
    manager.set_nonblocking(true).unwrap();
    for expected in ["READY=1", "STOPPING=1"] {
        let mut message = [0; 100];
        let length = manager.recv(&mut message).unwrap();
        assert!(String::from_utf8_lossy(&message[..length]).contains(expected));
    }
}
