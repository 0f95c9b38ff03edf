//! What an earlier release stored still opens, whole. `tests/fixtures/v1` is a folder that a gateway ran in, with
//! what it left in Redis: three requests to each of `PATHS`, a block and a list edit. Its secrets guard nothing.

use redis::Commands;

use crate::support::*;

const SAMPLED_AT: u64 = 1_800_000_000_000;
const TOTP_SEED: &str = "GJERICUBSXBGK72BZMMEK2PIKQKEQMH6";
const AUTOMATION_TOKEN: &str = "gwt_ff51df8ce5d3a0039140a9646657b40b2e22edfec5e47108";
const PATHS: [&str; 8] = ["/tier", "/sliding", "/fixed", "/token", "/derived/7", "/address", "/parts?q=1", "/global"];

fn sample() -> Site {
    let site = Site::copy_of(&repository("tests/fixtures/v1"));
    site.clock.set(SAMPLED_AT + MINUTE);
    site
}

fn counters_and_blocks_go_on(gateway: &Gateway) {
    let call = |path| gateway.get(path).key("gwk_sample").with("X-Tenant", "Blue").with("Host", "api.test");
    for path in PATHS {
        assert_eq!(call(path).forwarded_for("2001:db8::7").send().standing(), (200, 10, 6), "{path}");
    }
    assert_eq!(call("/leaky").send().number("Retry-After"), (DAY - MINUTE) / SECOND);
    assert_eq!(gateway.get("/").forwarded_for("192.0.2.9").status(), 403);
}

#[test]
fn the_files_sealed_keys_and_counters_of_format_1_open() {
    counters_and_blocks_go_on(&sample().start());
}

#[test]
fn the_users_records_and_history_of_format_1_open() {
    let site = sample();
    let gateway = site.start();
    let login = json!({"username": "sample", "password": PASSWORD, "totp": totp(TOTP_SEED, gateway.now())});
    assert_eq!(gateway.admin("POST", "/admin/login").json(login).status(), 200);
    let admin = Operator { address: gateway.admin_address.unwrap(), token: AUTOMATION_TOKEN.to_owned() };
    assert_eq!(admin.get("/admin/blocks")["blocks"][0]["reason"], "=scraping, again");
    assert_eq!(admin.get("/admin/usage?client=acme")["totals"], json!({"allowed": 25, "refused": 2}));
    assert_eq!(admin.get("/admin/rate-limits/acme")["addresses"][0]["seenCount"], 27);
    assert_eq!(admin.get("/admin/alerts")["alerts"][0]["policy"], "leaky");
    assert_eq!(admin.get("/admin/audit?search=blocklist.add")["entries"][0]["target"], "198.51.100.1");

    let listed = gateway.get("/").forwarded_for("198.51.100.1");
    assert_eq!(listed.status(), 403);
    let changes = admin.get("/admin/policies/history/2")["changes"].to_string();
    assert!(changes.contains("+ip_or_cidr = 198.51.100.1"), "{changes}");
    admin.ok("POST", "/admin/policies/rollback", json!({"version": 1}));
    assert_eq!(listed.status(), 200);
}

#[test]
fn the_redis_records_of_format_1_open() {
    let redis = Redis::start();
    let (site, mut connection) = (sample().on(Some(&redis)), redis.connection());
    std::fs::remove_file(site.path("state/admin_blocks.csv")).unwrap();
    for (key, value) in site.read("redis-counters.txt").lines().filter_map(|line| line.split_once(' ')) {
        let () = connection.set(key, hex::decode(value).unwrap()).unwrap();
    }
    for (field, block) in site.read("redis-blocks.txt").lines().filter_map(|line| line.split_once(' ')) {
        let () = connection.hset("rate_limit:{fleet}:1:blocks", field, block).unwrap();
    }
    counters_and_blocks_go_on(&site.start());
}

/// `tests/fixtures/v2` is the ledger, on disk and in Redis: one entry of each kind, and the lifting of the sample's block.
#[test]
fn the_ledger_opens_from_disk_and_from_redis() {
    let (redis, ledger) = (Redis::start(), Site::copy_of(&repository("tests/fixtures/v2")));
    for (field, entry) in ledger.read("redis-ledger.txt").lines().filter_map(|line| line.split_once(' ')) {
        let () = redis.connection().hset("rate_limit:{fleet}:2:ledger", field, entry).unwrap();
    }
    let on_disk = sample().file("state/ledger.v1.jsonl", ledger.read("state/ledger.v1.jsonl"));
    for site in [on_disk, sample().on(Some(&redis))] {
        let gateway = site.start();
        let from = |address| gateway.get("/").forwarded_for(address).status();
        assert_eq!(["203.0.113.1", "203.0.113.2", "192.0.2.9"].map(from), [403, 403, 200]);
        assert_eq!(gateway.get("/").key("gwk_sample").status(), 401);
        let admin = Operator { address: gateway.admin_address.unwrap(), token: AUTOMATION_TOKEN.to_owned() };
        assert_eq!(admin.get("/admin/blocks")["revocations"].as_array().unwrap().len(), 2);
    }
    assert_eq!(redis.query::<usize>("HLEN rate_limit:{fleet}:2:ledger"), 5);
}
