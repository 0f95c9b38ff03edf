use std::time::Duration;

use crate::support::*;

#[test]
fn two_gateways_admit_exactly_the_limit_to_a_slow_backend() {
    let (redis, backend) = (Redis::start(), Backend::start());
    let sites = [(); 2].map(|()| Site::with_policies("limit\n100/min\n").on(Some(&redis)).before(&backend));
    let gateways = sites.each_ref().map(Site::spawn);
    let refused = std::sync::atomic::AtomicUsize::new(0);
    let statuses = at_once(300, |number| {
        let status = gateways[number % 2].get("/").with("X-Hold", 1).status();
        // The backend answers nobody until everyone else has been refused.
        if status == 429 && refused.fetch_add(1, std::sync::atomic::Ordering::SeqCst) == 199 {
            backend.release();
        }
        status
    });
    assert_eq!((statuses.iter().filter(|status| **status == 200).count(), backend.seen().len()), (100, 100));
}

#[test]
fn a_gateway_whose_clock_is_behind_admits_no_more() {
    let redis = Redis::start();
    let sites = [(); 2].map(|()| Site::with_policies("limit\n10/8s\n").on(Some(&redis)));
    let mut behind = sites[1].command("");
    let (_, preload) = run(std::process::Command::new("faketime").args(["-f", "-10", "printenv", "LD_PRELOAD"]), b"");
    behind.env("LD_PRELOAD", preload.trim()).env("FAKETIME", "-10").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let gateways = [sites[0].spawn(), Gateway::outside(&mut behind)];
    let resets = [1, 0].map(|which| gateways[which].get("/").send().number("X-RateLimit-Reset"));
    assert!((9..=11).contains(&(resets[1] - resets[0])), "the clock is not behind: {resets:?}");
    assert_eq!((0..20).map(|number| gateways[number % 2].get("/").admitted(1)).sum::<usize>(), 8);
}

#[test]
fn keys_have_the_prefix_and_a_ttl_and_name_nobody() {
    let redis = Redis::start();
    let site = Site::with_policies("limit,per\n1/s,ip+header:Email\n").on(Some(&redis)).set("store.prefix", "app:");
    let gateway = site.spawn();
    let call = gateway.get("/").with("Email", "ann@example.com").forwarded_for("192.0.2.1");
    let mut keys = Vec::new();
    eventually(|| {
        call.send();
        keys = redis.counter_keys();
        keys.len() == 1
            && (1..=1002).contains(&redis.query::<i64>(&format!("PTTL {}", keys[0])))
            && redis.query(&format!("PERSIST {}", keys[0]))
    });
    assert!(
        keys[0].strip_prefix("app:").unwrap().chars().all(|c| c.is_ascii_hexdigit() || "{}:".contains(c)),
        "{keys:?}"
    );
    // With its TTL gone, the record's own times still free the client.
    std::thread::sleep(Duration::from_millis(1010));
    assert_eq!(call.status(), 200);
    assert_ne!(redis.query::<i64>(&format!("PTTL {}", keys[0])), -1);
}

#[test]
fn a_flood_of_refusals_does_not_reach_redis() {
    let redis = Redis::start();
    let site = Site::with_policies("limit\n1/min\n").on(Some(&redis)).set("workers", 1);
    let gateway = site.start();
    let calls = || redis.statistic("commandstats", "cmdstat_mget").split(',').next().unwrap().to_owned();
    assert_eq!(gateway.get("/").admitted(2), 1);
    let before = calls();
    assert_eq!((gateway.get("/").admitted(200), calls()), (0, before.clone()));
    site.advance(250);
    assert_eq!(gateway.get("/").status(), 429);
    assert_ne!(calls(), before);
}

#[test]
fn the_places_of_a_dead_gateway_expire_and_those_of_a_live_one_do_not() {
    let (redis, backend) = (Redis::start(), Backend::start());
    let sites =
        [(); 2].map(|()| Site::with_policies("limit,algorithm\n2,concurrency\n").on(Some(&redis)).before(&backend));
    let [living, mut dying] = sites.each_ref().map(Site::spawn);
    let _held = [&living, &dying].map(|gateway| {
        let (seen, held) = (backend.seen().len(), gateway.get("/").with("X-Hold", 1).begin());
        eventually(|| backend.seen().len() > seen);
        held
    });
    dying.process().kill();
    assert_eq!(living.get("/").status(), 429);
    eventually(|| living.get("/").status() == 200);
    assert_eq!(living.get("/").send().standing(), (200, 2, 0));
}

#[test]
fn blocks_resets_and_revocations_reach_the_fleet_and_a_gateway_that_starts_later() {
    let redis = Redis::start();
    let clients = "api_key,client_name,tier\nfirst,acme,free\nsecond,shop,free\n";
    let sites = [(); 3].map(|()| {
        Site::with_policies("endpoint,limit\n/once,1/hour\n*,unlimited\n")
            .file("clients.csv", clients)
            .on(Some(&redis))
            .with_admin()
    });
    let (here, there) = (sites[0].spawn(), sites[1].spawn());
    let admin = sites[0].log_in(&here, "admin");
    let reaches = |call: Call, status| within(Duration::from_secs(1), || call.status() == status);

    assert_eq!(there.get("/once").key("first").admitted(3), 1);
    admin.ok("POST", "/admin/rate-limits/acme/reset", json!({}));
    reaches(there.get("/once").key("first"), 200);
    admin.ok("POST", "/admin/blocks", json!({"source": "192.0.2.0/24", "type": "cidr", "reason": "abuse"}));
    reaches(there.get("/").forwarded_for("192.0.2.1"), 403);
    admin.ok("DELETE", "/admin/clients", json!({"clientName": "shop"}));
    reaches(there.get("/").key("second"), 401);

    // Redis loses everything, and the gateways that know post it again.
    redis.query::<()>("FLUSHALL");
    eventually(|| redis.query::<usize>("HLEN rate_limit:{fleet}:1:blocks") == 2);
    let late = sites[2].spawn();
    assert_eq!([late.get("/").forwarded_for("192.0.2.1").status(), late.get("/").key("second").status()], [403, 401]);
    sites[2].log_in(&late, "operator").ok("DELETE", "/admin/blocks", json!({"source": "192.0.2.0/24"}));
    reaches(here.get("/").forwarded_for("192.0.2.1"), 200);
    assert!(redis.query::<Vec<String>>("KEYS *").iter().all(|key| redis.query::<i64>(&format!("TTL {key}")) != -1));
}
