use crate::support::*;

const POLICIES: &str = "rate_limit_policies.csv";

fn site() -> Site {
    Site::example("api-tiers")
}

fn as_tier(gateway: &Gateway, tier: &str) -> Call {
    gateway.get("/api/data").key(&format!("example-{tier}-key"))
}

#[test]
fn the_free_tier_holds_in_all_four_windows() {
    on_both_stores(|redis| {
        let site = site().on(redis);
        let gateway = site.start();
        let free = as_tier(&gateway, "free");
        // Each stage starts a day after the last, and is paced to stay under the shorter windows.
        for (limit, window, gap) in [(1, 1, 0), (10, 60, 1100), (100, 3600, 6100), (1000, 86_400, 37_000)] {
            site.advance(DAY);
            let mut connection = Connection::open(gateway.address);
            for _ in 0..limit {
                assert_eq!(connection.send(free.wire()).message().unwrap().status(), 200);
                site.advance(gap);
            }
            let error = free.send().json()["error"].take();
            assert_eq!(
                (&error["limit"], &error["window"], &error["status_code"]),
                (&json!(limit), &json!(window), &json!(429))
            );
        }
    });
}

#[test]
fn a_second_free_request_waits_a_second_in_real_time() {
    on_both_stores(|redis| {
        let site = site().on(redis);
        let gateway = site.spawn();
        let free = as_tier(&gateway, "free");
        let mut both = Connection::open(gateway.address);
        both.send(free.wire().repeat(2));
        let (first, second) = (both.message().unwrap(), both.message().unwrap());
        assert_eq!((first.status(), second.status(), second.number("Retry-After")), (200, 429, 1));
        std::thread::sleep(std::time::Duration::from_millis(1100));
        assert_eq!(free.status(), 200);
    });
}

#[test]
fn every_tier_admits_its_number_at_once() {
    on_both_stores(|redis| {
        let site = site().on(redis);
        let gateway = site.start();
        for (tier, limit) in [("free", 1), ("basic", 5), ("standard", 10), ("premium", 50), ("enterprise", 100)] {
            assert_eq!(as_tier(&gateway, tier).admitted_at_once(limit + 1), limit);
        }
    });
}

#[test]
fn clients_are_independent_and_a_reset_readmits() {
    on_both_stores(|redis| {
        let site = site().on(redis);
        site.append(
            "clients.csv",
            &(0..100).map(|number| format!("key-{number},client-{number},free\n")).collect::<String>(),
        );
        let gateway = site.start();
        assert_eq!(at_once(100, |number| gateway.get("/").key(&format!("key-{number}")).admitted(2)), [1; 100]);

        let (admin, basic) = (site.log_in(&gateway, "operator"), as_tier(&gateway, "basic"));
        assert_eq!(basic.admitted(3), 3);
        let standing = admin.get("/admin/rate-limits/small-shop");
        assert_eq!(standing["clientName"], "small-shop");
        for (window, limit) in [("second", 5), ("minute", 50), ("hour", 500), ("day", 5000)] {
            let shown = ["currentCount", "limit", "remainingRequests"]
                .map(|name| standing["windows"][window][name].as_u64().unwrap());
            assert_eq!(shown, [3, limit, limit - 3]);
        }
        assert_eq!(basic.admitted(5), 2);
        admin.ok("POST", "/admin/rate-limits/small-shop/reset", json!({}));
        assert_eq!((basic.admitted(9), gateway.get("/").key("key-0").status()), (5, 429));
    });
}

#[test]
fn keys_are_trimmed_checked_and_picked_up_without_a_restart() {
    let site = site();
    let gateway = site.start();
    let with_key = |key| gateway.get("/").key(key);
    assert_eq!(with_key("  example-basic-key\t").status(), 200);
    assert_eq!(with_key("").send().error(), (401, "Invalid API key format".into()));
    assert_eq!(with_key("two words").send().error(), (401, "Invalid API key format".into()));
    assert_eq!(gateway.get("/").send().error(), (401, "API key is required".into()));
    assert_eq!(with_key("new-key").send().error(), (401, "API key not found".into()));
    site.append("clients.csv", "new-key,newcomer,basic");
    eventually(|| with_key("new-key").status() == 200);
}

#[test]
fn a_range_identifies_and_a_learned_address_does_not() {
    let site = site();
    let gateway = site.start();
    assert_eq!(gateway.get("/").forwarded_for("192.168.1.50").send().standing(), (200, 10, 9));
    let seen_count = || {
        site.read("state/client_ips.csv")
            .lines()
            .find_map(|line| line.strip_prefix("agency,198.51.100.7,")?.rsplit(',').next()?.parse().ok())
    };
    for count in [2, 4] {
        assert_eq!(as_tier(&gateway, "standard").forwarded_for("198.51.100.7").admitted(2), 2);
        site.advance(5 * SECOND);
        eventually(|| seen_count() == Some(count));
    }
    assert!(site.read("state/client_ips.csv").starts_with("client_name,ip_address,first_seen,last_seen,seen_count\n"));
    assert_eq!(gateway.get("/").forwarded_for("198.51.100.7").status(), 401);
}

#[test]
fn lists_match_ranges_count_hits_and_take_edits() {
    let site = site();
    site.append("ip_blocklist.csv", "44.0.0.0/8\n10.0.0.0/24\nfd00::7\n192.0.2.99");
    site.append("ip_allowlist.csv", "192.0.2.99");
    let gateway = site.start();
    let from = |address| as_tier(&gateway, "enterprise").forwarded_for(address);
    for blocked in ["203.0.113.66", "44.1.2.3", "fd00::7", "2001:db8:1::9", "10.0.0.5", "192.0.2.99"] {
        assert_eq!(gateway.get("/").forwarded_for(blocked).send().error(), (403, "IP address is blocklisted".into()));
    }
    assert_eq!([from("10.0.1.5").status(), from("fd00::8").status()], [200, 200]);

    assert_eq!(as_tier(&gateway, "free").forwarded_for("192.0.2.10").admitted(5), 5);
    let admin = site.log_in(&gateway, "operator");
    let stats = admin.get("/admin/stats");
    assert_eq!((&stats["allowlist"][0]["ip"], &stats["allowlist"][0]["hits"]), (&json!("192.0.2.10"), &json!(5)));
    assert_eq!((&stats["totals"]["allowlisted"], &stats["totals"]["blocked"]), (&json!(5), &json!(6)));
    assert_eq!(gateway.get("/").forwarded_for("192.0.2.10").status(), 401);

    for (list, status) in [("allowlist", 200), ("blocklist", 403)] {
        let (file, before) = (format!("ip_{list}.csv"), site.read(&format!("ip_{list}.csv")));
        admin.ok(
            "POST",
            &format!("/admin/{list}/add"),
            json!({"ip": "198.51.100.0/24", "description": "added, by API"}),
        );
        assert!(site.read(&file).starts_with(&format!("{before}198.51.100.0/24,\"added, by API\",20")));
        let reply = from("198.51.100.1").send();
        assert_eq!((reply.status(), reply.field("X-RateLimit-Limit")), (status, None));
        admin.ok("DELETE", &format!("/admin/{list}/remove"), json!({"ip_or_cidr": "198.51.100.0/24"}));
        assert_eq!((site.read(&file), from("198.51.100.1").send().standing().1), (before, 100));
    }
}

#[test]
fn the_most_specific_policy_wins() {
    let table = "client,endpoint,ip_or_cidr,tier,limit\n,,,PREMIUM,11/min\n,,198.51.100.1,,12/min\n,/api/report,,,13/min\n\
                 marketplace,/api/report,,,14/min\n,/api/users/:id,,,15/min\n,/api/*,,,16/min\n,,198.51.100.0/24,,17/min\n";
    let site = site().policies(table);
    site.append("client_cidr.csv", "partner,172.20.0.0/16");
    let gateway = site.start();
    let limit = |tier: &str, path, address| {
        gateway.get(path).key(&format!("example-{tier}-key")).forwarded_for(address).send().standing().1
    };
    assert_eq!(limit("premium", "/api/report", "198.51.100.1"), 14);
    assert_eq!(limit("basic", "/api/report", "198.51.100.1"), 13);
    assert_eq!(limit("premium", "/", "198.51.100.1"), 12);
    assert_eq!(limit("premium", "/", "198.51.100.2"), 17);
    assert_eq!(limit("premium", "/", "192.0.2.1"), 11);
    assert_eq!([limit("basic", "/api/users/7", "192.0.2.1"), limit("basic", "/api/users/7/x", "192.0.2.1")], [15, 16]);
    let unmatched = gateway.get("/").forwarded_for("172.20.0.1").send();
    assert_eq!((unmatched.status(), unmatched.field("X-RateLimit-Limit")), (200, None));
}

fn export_limit(gateway: &Gateway) -> u64 {
    let quota = gateway.get("/_gateway/quota?path=/api/export").key("example-premium-key").send().json();
    quota["limits"].as_array().unwrap().iter().find(|limit| limit["policy"] == "export").unwrap()["maxRequests"]
        .as_u64()
        .unwrap()
}

fn set_export_limit(site: &Site, limit: impl std::fmt::Display) {
    site.write(POLICIES, format!("id,endpoint,limit,layer\nexport,/api/export,{limit}/min,costly\n"));
}

#[test]
fn a_bad_or_missing_file_keeps_the_old_limits_and_two_changes_apply_together() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "viewer");
    let complaint = || admin.get("/admin/policies/stats")["errors"][0]["message"].to_string();
    set_export_limit(&site, -1);
    eventually(|| complaint().contains("below minimum"));
    std::fs::remove_file(site.path(POLICIES)).unwrap();
    eventually(|| complaint().contains("vanished"));
    assert_eq!(export_limit(&gateway), 2);

    // A change to another file waits for the broken one, and then both come at once.
    site.append("clients.csv", "new-key,newcomer,basic");
    eventually(|| admin.get("/admin/policies/stats")["failedReloads"] == 3);
    assert_eq!(gateway.get("/").key("new-key").status(), 401);
    set_export_limit(&site, 7);
    eventually(|| gateway.get("/_gateway/quota").key("new-key").status() == 200);
    assert_eq!((export_limit(&gateway), &admin.get("/admin/policies/stats")["currentVersion"]), (7, &json!(2)));
}

#[test]
fn ten_versions_are_kept_and_rollback_restores_the_files() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin").lasting();
    let change_to = |limit| {
        admin.ok(
            "PUT",
            "/admin/policies/export",
            json!({"endpoint": "/api/export", "limit": format!("{limit}/min"), "layer": "costly"}),
        )
    };
    (12..=14).for_each(|limit| drop(change_to(limit)));
    let fourth = site.read(POLICIES);
    assert_eq!(change_to(15)["version"], 5);
    admin.ok("POST", "/admin/policies/rollback", json!({}));
    assert_eq!((export_limit(&gateway), site.read(POLICIES)), (14, fourth));
    (17..=23).for_each(|limit| drop(change_to(limit)));

    drop(gateway);
    let gateway = site.start();
    let admin = admin.at(&gateway);
    let history = admin.get("/admin/policies/history")["history"].take();
    assert_eq!(
        history.as_array().unwrap().iter().map(|one| one["version"].as_u64().unwrap()).collect::<Vec<_>>(),
        [13, 12, 11, 10, 9, 8, 7, 6, 5, 4]
    );
    assert_eq!(admin.send("POST", "/admin/policies/rollback", json!({"version": 3})).status(), 400);
    admin.ok("POST", "/admin/policies/rollback", json!({"version": 5}));
    assert_eq!(export_limit(&gateway), 15);
}

#[test]
fn reloads_are_counted_run_one_at_a_time_and_fail_no_request() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    let counts = || {
        ["totalReloads", "successfulReloads", "failedReloads"]
            .map(|name| admin.get("/admin/policies/stats")[name].as_u64().unwrap())
    };
    for (total, limit) in (1..).zip(["3", "4", "x", "5", "y", "6", "7"]) {
        set_export_limit(&site, limit);
        eventually(|| counts()[0] == total);
    }
    assert_eq!(counts(), [7, 5, 2]);

    set_export_limit(&site, 8);
    at_once(3, |_| admin.reload());
    assert_eq!((export_limit(&gateway), &admin.get("/admin/policies/stats")["currentVersion"]), (8, &json!(7)));
    let (statuses, _) = under_traffic(&as_tier(&gateway, "free").forwarded_for("192.0.2.10"), || {
        for limit in 10..30 {
            set_export_limit(&site, limit);
            admin.reload();
        }
    });
    assert!(statuses.iter().all(|status| *status == 200));
    set_export_limit(&site, "z");
    let refused = admin.send("POST", "/admin/policies/reload", json!({}));
    assert_eq!((refused.status(), &refused.json()["errors"][0]["line"]), (400, &json!(2)));
}

#[test]
fn raising_a_tier_applies_at_once_and_keeps_the_others() {
    on_both_stores(|redis| {
        let site = site().on(redis);
        let gateway = site.start();
        let admin = site.log_in(&gateway, "admin");
        let raised = admin.ok("PUT", "/admin/rate-limits/tier/FREE", json!({"second": 5}));
        assert_eq!(raised, json!({"tier": "free", "second": 5, "minute": 10, "hour": 100, "day": 1000}));
        assert_eq!(as_tier(&gateway, "free").admitted_at_once(3), 3);
        assert!(site.read("gateway.toml").contains("free = { second = 5, minute = 10, hour = 100, day = 1000 }"));
        assert_eq!(admin.get("/admin/rate-limits/tier/enterprise")["day"], 100_000);
        let refused = admin.send("PUT", "/admin/rate-limits/tier/free", json!({"second": 6}));
        assert_eq!((refused.status(), &refused.json()["errors"][0]["type"]), (400, &json!("TIER_HIERARCHY_VIOLATION")));
    });
}

#[test]
fn templates_substitute_follow_the_contact_email_and_reset() {
    let site = site();
    let gateway = site.start();
    let (admin, free) = (site.log_in(&gateway, "admin"), as_tier(&gateway, "free"));
    assert_eq!(free.status(), 200);
    assert_eq!(
        free.send().error().1,
        "hobby-app has used its free limit of 1. Retry in 1 s or write to support@example.com."
    );
    admin.ok("PUT", "/admin/error-messages/contact-email", json!({"email": "${HOME}@example.com"}));
    admin.ok(
        "PUT",
        "/admin/error-messages/rate_limit",
        json!({"messageTemplate": "\"{{policy}}\", {{clientIP}}: {{contactEmail}}"}),
    );
    assert_eq!(free.send().error().1, "\"tier:free\", 127.0.0.1: ${HOME}@example.com");
    admin.ok("POST", "/admin/error-messages/rate_limit/reset", json!({}));
    assert_eq!(free.send().error().1, "Rate limit exceeded. Try again in 1 s.");
    assert_eq!(admin.get("/admin/error-messages/ip_blocklist")["messageTemplate"], "IP address is blocklisted");
}

#[test]
fn a_lone_tier_of_a_million_a_second_warns_and_works() {
    let site = Site::new("[tiers]\nfree = { second = 1_000_000 }\n[identity]\nrequire_identity = true")
        .file("clients.csv", "api_key,client_name,tier\nk,a,free");
    let verdict = site.json("check");
    assert!(verdict["valid"] == true && verdict["warnings"].to_string().contains("HIGH_LIMIT"), "{verdict}");
    assert_eq!(site.start().get("/").key("k").send().standing(), (200, 1_000_000, 999_999));
}

#[test]
fn blocks_expire_lift_survive_a_restart_and_are_audited() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    let block = |source, kind, duration| {
        admin.ok(
            "POST",
            "/admin/blocks",
            json!({"source": source, "type": kind, "reason": "abuse", "duration": duration}),
        )
    };
    block("example-basic-key", "api_key", "100ms");
    assert_eq!(as_tier(&gateway, "basic").send().json()["error"]["code"], "BLOCKED");
    site.advance(150);
    assert_eq!(as_tier(&gateway, "basic").status(), 200);
    block("agency", "client", "1h");
    block("192.0.2.0/28", "cidr", "none");
    let admin = admin.lasting();

    drop(gateway);
    let gateway = site.start();
    let admin = admin.at(&gateway);
    let statuses =
        || [as_tier(&gateway, "standard").status(), as_tier(&gateway, "basic").forwarded_for("192.0.2.10").status()];
    assert_eq!((statuses(), admin.get("/admin/blocks")["blocks"].as_array().unwrap().len()), ([403, 403], 2));
    assert!(
        site.read("state/admin_blocks.csv")
            .starts_with("source,type,reason,added_date,expiry,added_by\n192.0.2.0/28,cidr,abuse,")
    );
    admin.ok("DELETE", "/admin/blocks", json!({"source": "agency", "type": "client"}));
    admin.ok("DELETE", "/admin/blocks", json!({"source": "192.0.2.0/28"}));
    assert_eq!(statuses(), [200, 200]);
    let entry = admin.get("/admin/audit?search=agency")["entries"][1].take();
    assert_eq!(
        ["admin", "action", "target", "reason"].map(|name| &entry[name]),
        ["admin", "block.add", "client agency", "abuse"]
    );
}
