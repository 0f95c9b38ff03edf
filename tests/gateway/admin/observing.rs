use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use gateway::base::dates;

use super::site;
use crate::support::*;

fn alerts(viewer: &Operator, field: &str) -> Vec<String> {
    let alerts = viewer.get("/admin/alerts")["alerts"].take();
    alerts.as_array().unwrap().iter().rev().filter_map(|alert| Some(alert[field].as_str()?.to_owned())).collect()
}

#[test]
fn nearing_a_limit_alerts_once_in_five_minutes_and_the_webhook_is_retried() {
    let has_failed = AtomicBool::new(false);
    let webhook = Backend::scripted(move |connection| {
        let (request, accepts) = (connection.message(), has_failed.swap(true, SeqCst));
        connection.send(format!("HTTP/1.1 {} X\r\nContent-Length: 0\r\n\r\n", if accepts { 200 } else { 500 }));
        request.filter(|_| accepts)
    });
    let site = site().policies("id,endpoint,limit\napi,*,10/min\n").set("alerts.webhook", webhook.url());
    site.replace("clients.csv", ",acme,", ",<!channel>,");
    let gateway = site.start();
    let (viewer, call) = (site.log_in(&gateway, "viewer"), gateway.get("/").key("acme-key"));
    for (requests, pause, expected) in [(7, 0, 0), (1, 0, 1), (2, 4 * MINUTE, 1), (9, MINUTE, 1), (9, 0, 2)] {
        assert_eq!(
            (call.admitted(requests), alerts(&viewer, "type")),
            (requests, vec!["near_limit".to_owned(); expected])
        );
        site.advance(pause);
    }
    eventually(|| webhook.seen().len() == 2);
    let posted = webhook.seen()[0].json();
    assert_eq!(["type", "client", "policy"].map(|name| &posted[name]), ["near_limit", "<!channel>", "api"]);
    assert_eq!(posted["text"], r#""&lt;!channel&gt;" has used 8 of 10 per minute under policy "api""#);
}

#[test]
fn alerts_are_capped_overall() {
    let site = site().policies("limit\n1/min\n");
    let gateway = site.start();
    (0..100).for_each(|number| drop(gateway.get("/").forwarded_for(&format!("10.0.0.{number}")).send()));
    assert_eq!(alerts(&site.log_in(&gateway, "viewer"), "type").len(), 30);
}

#[test]
fn each_kind_of_bypass_attempt_alerts_once() {
    let site = site()
        .set("identity.trusted_proxies", "")
        .set("identity.jwt.secret", "the gateway's own long secret text")
        .policies("endpoint,limit\n/shut,0/s\n");
    site.write(
        "clients.csv",
        (0..5).fold("api_key,client_name,tier,signing_secret\nsigner,signer,free,s\n".to_owned(), |file, n| {
            format!("{file}k{n},c{n},premium\n")
        }),
    );
    let gateway = site.start();
    let viewer = site.log_in(&gateway, "viewer");
    let forged = jwt("somebody else's long secret text", json!({"sub": "a"}));
    let attempts: [(&str, &dyn Fn(usize) -> Call); 7] = [
        ("spoofed_forwarding", &|_| gateway.get("/").forwarded_for("192.0.2.1")),
        ("key_guessing", &|number| gateway.get("/").key(&format!("guess-{number}"))),
        ("key_rotation", &|number| gateway.get("/").key(&format!("k{}", number % 5))),
        ("bad_signature", &|_| gateway.get("/").key("signer")),
        ("forged_token", &|_| gateway.get("/").bearer(&forged)),
        ("disguised_path", &|_| gateway.get("/a/%2e%2e/b")),
        ("hammering", &|_| gateway.get("/shut")),
    ];
    for (count, (sign, call)) in (1..).zip(attempts) {
        (0..25).for_each(|number| drop(call(number).send()));
        let signs = alerts(&viewer, "sign");
        assert_eq!((signs.len(), signs.last().unwrap().as_str()), (count, sign));
    }
}

#[test]
fn the_ban_rule_blocks_a_repeat_offender_for_a_time_but_never_an_allowlisted_one() {
    let site = site().set("bans.after", 6).set("bans.duration", "10min").file("ip_allowlist.csv", "192.0.2.2");
    let gateway = site.start();
    let from = |address| gateway.get("/").forwarded_for(address);
    assert_eq!(from("192.0.2.4").key("one-mistyped-key").admitted(30), 30);
    for (address, guesses) in [("192.0.2.3", 5), ("192.0.2.2", 9), ("192.0.2.1", 6)] {
        (0..guesses).for_each(|number| drop(from(address).key(&format!("guess-{number}")).send()));
    }
    eventually(|| from("192.0.2.1").status() == 403);
    assert_eq!(["192.0.2.2", "192.0.2.3", "192.0.2.4"].map(|address| from(address).status()), [200; 3]);
    let viewer = site.log_in(&gateway, "viewer");
    assert!(!alerts(&viewer, "client").contains(&"192.0.2.4".to_owned()), "retrying one key is not guessing");
    eventually(|| viewer.get("/admin/audit?search=ban")["entries"][0]["target"] == "192.0.2.1");
    site.advance(10 * MINUTE);
    assert_eq!(from("192.0.2.1").status(), 200);
}

#[test]
fn a_ban_spares_allowlisted_and_trusted_neighbours_and_a_manual_block_does_not() {
    let site = site().set("bans.after", 6).file("ip_allowlist.csv", "2001:db8::5");
    let site = site.set("identity.trusted_proxies", toml_edit::Array::from_iter(["127.0.0.1", "2001:db8::6"]));
    let gateway = site.start();
    let from = |host| gateway.get("/").forwarded_for(&format!("2001:db8::{host}"));
    (0..6).for_each(|number| drop(from("bad").key(&format!("guess-{number}")).send()));
    eventually(|| from("7").status() == 403);
    assert_eq!([from("5").status(), from("6").status()], [200, 200]);
    let (operator, range) = (site.log_in(&gateway, "operator"), json!({"source": "2001:db8::/64"}));
    operator.ok("POST", "/admin/blocks", range.clone());
    assert_eq!(from("5").status(), 403);
    operator.ok("DELETE", "/admin/blocks", range);
    assert_eq!([from("5").status(), from("7").status()], [200, 200]);
}

#[test]
fn usage_is_kept_by_hour_client_and_endpoint_across_a_restart() {
    let site = site().policies("endpoint,limit\n/users/:id,2/min\n");
    site.replace("clients.csv", ",acme,", ",=acme,");
    site.clock.set(dates::parse("2027-03-01T10:30:00Z").unwrap());
    assert_eq!(site.start().get("/users/ann").key("acme-key").admitted(3), 2);
    let gateway = site.start();
    assert_eq!(gateway.get("/users/bob").key("acme-key").status(), 429);
    site.advance(HOUR);
    assert_eq!(gateway.get("/orders/12345").admitted(4), 4);
    let viewer = site.log_in(&gateway, "viewer");
    let first = json!({"time": "2027-03-01T10:00:00Z", "client": "=acme", "endpoint": "/users/:id", "allowed": 2, "refused": 2});
    let second = json!({"time": "2027-03-01T11:00:00Z", "client": "127.0.0.1", "endpoint": "/orders/:id", "allowed": 4, "refused": 0});
    let usage = |query: &str| viewer.get(&format!("/admin/usage?{query}"))["usage"].take();
    assert_eq!(usage("client=&endpoint=&from=&to="), json!([first, second]));
    assert_eq!(
        [usage("client=%3Dacme"), usage("endpoint=/users/*"), usage("to=2027-03-01T11:00:00Z")],
        [json!([first]), json!([first]), json!([first])]
    );
    assert_eq!(usage("from=2027-03-01T11:15:00Z"), json!([second]));
    let csv = viewer.call("GET", "/admin/usage?format=csv&client=%3Dacme").send().text();
    assert_eq!(csv, "time,client,endpoint,allowed,refused\n2027-03-01T10:00:00Z,'=acme,/users/:id,2,2\n");
}

#[test]
fn metrics_pass_promtool_name_no_client_and_are_all_documented() {
    let site = site().policies("id,client,limit\nacme-override,acme,1/min\nall,,1/min\n");
    let gateway = site.start();
    assert_eq!(
        [gateway.get("/").key("acme-key").admitted(3), gateway.get("/").forwarded_for("192.0.2.1").admitted(2)],
        [1, 1]
    );
    let metrics = site.log_in(&gateway, "viewer").call("GET", "/metrics").send().text();
    assert_eq!(run(Command::new("promtool").args(["check", "metrics"]), metrics.as_bytes()), (0, String::new()));
    assert!(!metrics.contains("acme") && !metrics.contains("192.0.2.1"));
    for line in [
        "gateway_requests_total{outcome=\"limited\"} 3",
        "{decision=\"refused\",policy=\"all\"} 1",
        "gateway_upstream_response_seconds_count 2",
    ] {
        assert!(metrics.contains(line), "{line} is not in {metrics}");
    }
    let manual = std::fs::read_to_string(repository("docs/monitoring.md")).unwrap();
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(manual.contains(&format!("| `{name}`")), "{name} is not documented");
    }
    site.write("rules.yml", manual.split_once("```yaml\n").unwrap().1.split_once("```").unwrap().0);
    assert_eq!(run(Command::new("promtool").args(["check", "rules"]).arg(site.path("rules.yml")), b"").0, 0);
}

#[test]
fn usage_up_to_a_date_includes_that_day() {
    let site = Site::new("").with_admin();
    let gateway = site.start();
    gateway.get("/").send();
    let today = &gateway::base::dates::format(gateway.now())[..10];
    let usage = site.log_in(&gateway, "viewer").get(&format!("/admin/usage?from={today}&to={today}"));
    assert_eq!(usage["totals"]["allowed"], 1);
}
