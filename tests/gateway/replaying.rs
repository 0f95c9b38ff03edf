//! `gateway replay`, on logs that real servers wrote.

use std::io::Write;
use std::time::Duration;

use gateway::base::{Map, dates};

use crate::support::*;

fn replay(site: &Site, words: &str) -> Value {
    site.json(&format!("replay {}", words.replace('@', site.path("").to_str().unwrap())))
}

fn line(address: &str, second: u32, path: &str) -> String {
    format!(
        "{address} - - [01/Mar/2027:10:{:02}:{:02} +0000] \"GET {path} HTTP/1.1\" 200 5 \"-\" \"curl\"\n",
        second / 60,
        second % 60
    )
}

fn limited_by_client(findings: &Value) -> Map<String, u64> {
    let clients = findings["clients"].as_array().unwrap().iter().filter(|client| client["limited"] != 0);
    clients.map(|client| (client["client"].as_str().unwrap().to_owned(), client["limited"].as_u64().unwrap())).collect()
}

#[test]
fn a_gateways_own_log_replays_to_the_same_decisions() {
    let backend = Backend::start();
    let table = "endpoint,limit,algorithm,count_on\n/fast,2/100ms\n/bucket,20/s,token_bucket\n/login,2/min,,401\n";
    let site = Site::with_policies(table)
        .file("clients.csv", "api_key,client_name,tier\nk,acme,basic\n")
        .file("ip_blocklist.csv", "192.0.2.3");
    let site = site.set("log.access", true).before(&backend);
    let mut gateway = site.spawn();
    let (mut statuses, mut limited) = (Map::<u16, u64>::default(), Map::<String, u64>::default());
    for number in 0..400 {
        let address = format!("192.0.2.{}", number % 7 / 2);
        let call =
            gateway.get(["/fast", "/bucket?secret=1", "/login", "/", "/fast"][number % 5]).forwarded_for(&address);
        let (call, client) = match number % 11 {
            0..4 => (call.key("k"), "acme".to_owned()),
            4 => (call.key("wrong"), address),
            _ => (call.with("X-Status", if number % 3 == 0 { 401 } else { 200 }), address),
        };
        let reply = call.send();
        let status = if reply.text() == "ok" { 200 } else { reply.status() };
        *statuses.entry(status).or_default() += 1;
        limited.extend((status == 429).then(|| (client.clone(), limited.get(&client).unwrap_or(&0) + 1)));
        std::thread::sleep(Duration::from_millis(2));
    }
    gateway.terminate();
    site.write("access.log", gateway.process().stdout());
    let state = site.everything_in("state");
    let findings = replay(&site, "@access.log");
    assert_eq!(
        ["allowed", "limited", "blocked", "rejected"].map(|name| findings[name].as_u64().unwrap()),
        [200, 429, 403, 401].map(|status| statuses[&status])
    );
    assert_eq!(
        (limited_by_client(&findings), &findings["requests"], &findings["skipped"]),
        (limited, &json!(400), &json!(0))
    );
    assert_eq!(site.everything_in("state"), state);
    assert!(!site.read("access.log").contains("secret"));
}

#[test]
fn a_real_nginx_log_agrees_with_a_brute_force_count() {
    let site = Site::with_policies("id,endpoint,limit\napi,/api/*,7/2s\n");
    let (_nginx, address) =
        nginx(&site.path(""), "", "set_real_ip_from 127.0.0.1; real_ip_header X-Forwarded-For; return 204;");
    for number in 0..150 {
        let call = Call::new(address, "GET", if number % 4 == 0 { "/free" } else { "/api/a?q=\"x\"" });
        call.forwarded_for(&format!("192.0.2.{}", number * number % 7))
            .with("User-Agent", "a \"quoted\" agent")
            .begin()
            .head()
            .unwrap();
        std::thread::sleep(Duration::from_millis(20));
    }
    Connection::open(address).send("\x16\x03\x01 not HTTP\r\n\r\n").head();
    eventually(|| site.read("access.log").lines().count() == 151);

    let (log, mut admitted, mut expected) = (site.read("access.log"), Vec::new(), Map::<String, u64>::default());
    for words in log.lines().filter(|line| line.contains("/api/")).map(|line| line.split(' ').collect::<Vec<_>>()) {
        let time = dates::parse(&words[3][1..].replacen(':', " ", 1)).unwrap();
        if admitted.iter().filter(|(client, at)| *client == words[0] && at + 2000 > time).count() < 7 {
            admitted.push((words[0], time));
        } else {
            *expected.entry(words[0].to_owned()).or_default() += 1;
        }
    }
    let findings = replay(&site, "@access.log");
    assert!(!expected.is_empty());
    assert_eq!(
        (limited_by_client(&findings), &findings["requests"], &findings["skipped"]),
        (expected, &json!(150), &json!(1))
    );
}

#[test]
fn logs_merge_by_time_whether_gzipped_piped_or_slightly_unordered() {
    let site = Site::with_policies("limit\n1/10s\n");
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all([20, 0, 21].map(|second| line("192.0.2.1", second, "/")).concat().as_bytes()).unwrap();
    site.write("old.gz", packed.finish().unwrap());
    let piped = line("192.0.2.1", 10, "/") + "garbage\n\n" + &"x".repeat(200_000);
    let (_, output) = run(site.command("replay --json -").arg(site.path("old.gz")), piped.as_bytes());
    let findings: Value = serde_json::from_str(&output).unwrap();
    assert_eq!(
        ["requests", "allowed", "limited", "skipped", "outOfOrder"].map(|name| &findings[name]),
        [4, 3, 1, 2, 0]
    );
}

#[test]
fn findings_name_the_smallest_limits_the_worst_minute_the_unfed_and_who_gains() {
    let site = Site::with_policies("id,endpoint,limit,per\napi,/api,5/min\nlogin,/login,0/min,body:email\n");
    let quiet = (0..200)
        .map(|number| line(&format!("10.0.0.{number}"), number, "/api").repeat(if number == 0 { 4 } else { 2 }));
    site.write(
        "access.log",
        quiet.chain([line("192.0.2.1", 200, "/api").repeat(30), line("192.0.2.2", 201, "/login")]).collect::<String>(),
    );
    site.write("other/gateway.toml", "upstream = \"builtin:echo\"\n[[policy]]\nlimit = \"3/min\"\n[[policy]]\nip_or_cidr = \"192.0.2.1\"\nlimit = \"unlimited\"");
    let findings = replay(&site, "@access.log --against @other/gateway.toml");
    assert_eq!(
        findings["policies"][0]["smallestLimits"],
        json!([{"window": "minute", "for99Percent": 2, "forEveryone": 30}])
    );
    assert_eq!(findings["worstMinutes"], json!([{"minute": "2027-03-01T10:03:00Z", "limited": 25}]));
    assert_eq!(findings["unfed"], json!([{"policy": "login", "needs": "body:email"}]));
    assert_eq!(findings["against"]["gains"], json!([{"client": "192.0.2.1", "refused": 25, "refusedByOther": 0}]));
    assert_eq!(findings["against"]["loses"], json!([{"client": "10.0.0.0", "refused": 0, "refusedByOther": 1}]));
    let (_, text) = run(site.command("replay").arg(site.path("access.log")), b"");
    assert!(text.contains("SPARES 99% OF CLIENTS") && text.contains("2/minute"), "{text}");
}

#[test]
fn logs_joined_in_the_wrong_order_invent_no_refusals() {
    for (each, allowed, skipped) in [(1, 60, 0), (1024, 30 * 1024, 30 * 1024)] {
        let log = (30..60).chain(0..30).map(|minute| line("192.0.2.1", minute * 60, "/").repeat(each));
        let site = Site::with_policies(&format!("limit\n{}/min\n", 2 * each)).file("log", log.collect::<String>());
        let found = replay(&site, "@log");
        assert_eq!([&found["allowed"], &found["limited"], &found["skipped"]], [allowed, 0, skipped]);
    }
}

#[test]
fn lines_with_wrong_dates_spoil_no_others() {
    let flushed = |start: u32| {
        ["192.0.2.1", "192.0.2.2"].map(|who| (start..start + 30).map(|at| line(who, at, "/")).collect::<String>())
    };
    let wrong = ["2028", "2029", "1999"].map(|year| line("192.0.2.9", 0, "/").replace("2027", year)).concat();
    let log = (0..3600).step_by(30).map(|start| flushed(start).concat() + if start % 900 == 0 { &wrong } else { "" });
    let found = replay(&Site::with_policies("limit\n10/10s\n").file("log", log.collect::<String>()), "@log");
    assert_eq!([&found["allowed"], &found["limited"], &found["skipped"]], [7209, 0, 3]);
}

#[test]
fn a_log_that_cannot_be_read_is_a_failure_that_shows_a_line_and_the_formats() {
    let site = Site::new("")
        .file("good", line("::1", 0, "/") + "noise")
        .file("bad", "\nlorem \x1b[2J\nipsum")
        .file("empty", "");
    let outcome = |names: &[&str]| run(site.command("replay").args(names.iter().map(|name| site.path(name))), b"");
    assert_eq!([&["good", "empty"][..], &["empty"], &["bad"]].map(|names| outcome(names).0), [0, 1, 1]);
    let (code, said) = outcome(&["good", "bad"]);
    assert!(
        code == 1 && ["1 requests", "/bad", "lorem \\u{1b}[2J", "HAProxy"].iter().all(|part| said.contains(part)),
        "{said}"
    );
}

#[test]
fn a_log_that_names_the_host_feeds_policies_for_hosts() {
    let site = Site::with_policies("id,host,limit\nshop,shop.test,1/min\n").file("plain", line("::1", 0, "/"));
    site.write(
        "named",
        ["shop.test:443 ", "blog.test:80 "].map(|host| (host.to_owned() + &line("::1", 0, "/")).repeat(3)).concat(),
    );
    let (named, plain) = (replay(&site, "@named"), replay(&site, "@plain"));
    assert_eq!(
        (&named["limited"], &named["unfed"], &plain["unfed"][0]["needs"]),
        (&json!(2), &json!([]), &json!("the host"))
    );
}

/// Sends the same traffic through `front`, and replays all that it printed, noise included.
fn its_real_log_gives_the_same_counts(start: impl Fn(&Site, &Gateway, &Backend) -> Front) {
    let (asked, backend) = (Site::new("upstream = \"none\""), Backend::start());
    let gateway = asked.start();
    let front = start(&asked, &gateway, &backend);
    for number in 0..24 {
        let call = match number % 3 {
            0 => Call::new(front.address, "POST", "/login").with("X-Status", if number < 15 { 401 } else { 200 }),
            _ => Call::new(front.address, "GET", &format!("/items?page={number}")),
        };
        call.with("User-Agent", r#"a "quoted" [agent] {}"#).send();
    }
    let log = || asked.read("access.log") + &front.process.output();
    eventually(|| log().matches("/items?page=").count() == 16 && log().matches("/login").count() == 8);
    let table = "id,endpoint,method,limit,count_on\nitems,/items,GET,10/hour\nlogin,/login,POST,6/hour,401\n";
    let found = replay(&Site::with_policies(table).file("log", log()), "@log");
    let policies = found["policies"].as_array().unwrap().iter();
    let counts: Vec<Value> = policies.map(|one| json!([one["policy"], one["requests"], one["limited"]])).collect();
    assert_eq!(counts, [json!(["items", 16, 6]), json!(["login", 8, 0])], "{}", log());
    // Envoy writes its own address for a client on the loopback, so the name is not compared.
    assert_eq!(limited_by_client(&found).into_values().collect::<Vec<_>>(), [6]);
    assert_eq!(found["policies"][1]["smallestLimits"][0]["forEveryone"], 6);
}

#[test]
fn the_real_logs_of_nginx_caddy_and_haproxy_agree() {
    for kind in [Kind::Nginx, Kind::Caddy] {
        its_real_log_gives_the_same_counts(|site, gateway, backend| kind.start(site, gateway, backend));
    }
    its_real_log_gives_the_same_counts(|site, _, backend| Front::haproxy(site, backend));
}

#[test]
#[ignore = "needs Envoy and Traefik, which .ci/run installs"]
fn the_real_logs_of_envoy_and_traefik_agree() {
    for kind in [Kind::EnvoyService, Kind::Traefik] {
        its_real_log_gives_the_same_counts(|site, gateway, backend| kind.start(site, gateway, backend));
    }
    its_real_log_gives_the_same_counts(|site, gateway, backend| {
        drop(Kind::Traefik.start(site, gateway, backend));
        Front::traefik(site, &site.read("traefik/routes.yml"), "json")
    });
}
