use rustix::process::Signal;

use super::*;

#[test]
fn every_kind_of_change_reaches_every_gateway_and_writes_no_file() {
    let redis = Redis::start();
    let sites = sites::<3>(&redis);
    let files = || {
        ["gateway.toml", "clients.csv", "rate_limit_policies.csv", "ip_blocklist.csv"].map(|name| sites[0].read(name))
    };
    let (before, here, there) = (files(), sites[0].spawn(), sites[1].spawn());
    let admin = sites[0].log_in(&here, "admin");
    let key = new_key(&admin, "shop");
    soon(|| limit(&there.get("/").key(&key)) == 10);
    admin.ok("PUT", "/admin/rate-limits/tier/small", json!({"hour": 20}));
    admin.ok("PATCH", "/admin/clients", json!({"clientName": "acme", "tier": "large"}));
    put_policy(&admin, "made", 7);
    admin.ok("DELETE", "/admin/policies/filed", json!({}));
    admin.ok("PUT", "/admin/error-messages/contact-email", json!({"email": "help@example.com"}));
    admin.ok("PUT", "/admin/error-messages/ip_blocklist", json!({"messageTemplate": "Ask {{contactEmail}}"}));
    admin.ok("POST", "/admin/blocklist/add", json!({"ip": "192.0.2.0/24"}));
    soon(|| there.get("/").forwarded_for("192.0.2.1").status() == 403);
    for gateway in [&here, &there, &sites[2].spawn()] {
        let calls = [
            gateway.get("/").key(&key),
            gateway.get("/").key("filed-key"),
            gateway.get("/made"),
            gateway.get("/filed"),
        ];
        assert_eq!(calls.each_ref().map(limit), [20, 1000, 7, 200]);
        assert_eq!(gateway.get("/").forwarded_for("192.0.2.1").send().error().1, "Ask help@example.com");
    }
    assert_eq!(files(), before);
    let stored = String::from_utf8_lossy(&redis.dump()).into_owned() + &sites[1].read("state/ledger.v1.jsonl");
    assert!([&*key, "shop", "192.0.2.0", "argon2", "help@"].iter().all(|text| !stored.contains(text)));

    let explained =
        admin.at(&there).ok("POST", "/admin/explain", json!({"path": "/made", "headers": {"X-API-Key": key}}));
    assert_eq!(
        (&explained["keySource"], &explained["layers"][0]["candidates"][0]["source"]),
        (&json!("record"), &json!("fleet record (policy made)"))
    );
    assert!(sites[1].run("explain GET /made").1.contains("from a fleet record"));
    admin.at(&there).ok("DELETE", "/admin/blocklist/remove", json!({"ip": "192.0.2.0/24"}));
    soon(|| here.get("/").forwarded_for("192.0.2.1").status() == 200);
}

#[test]
fn records_work_under_sentinels_and_on_a_cluster() {
    let (group, cluster) = (Sentinels::start(), Cluster::start());
    for url in [group.url(), cluster.url()] {
        let sites = ["a", "b"].map(|name| site_on(&url, name));
        let [here, there] = sites.each_ref().map(Site::spawn);
        let key = new_key(&sites[0].log_in(&here, "admin").at(&there), "shop");
        soon(|| limit(&here.get("/").key(&key)) == 10);
    }
}

#[test]
fn changes_made_at_once_all_land_and_none_is_invalid_beside_another() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis).map(|site| site.file("clients.csv", "api_key,client_name,tier\nk,acme,free\n"));
    sites.iter().for_each(|site| {
        site.replace("gateway.toml", "small.hour = 10\nlarge", "small.hour = 10\nfree.hour = 10\nbasic");
    });
    let gateways = sites.each_ref().map(Site::spawn);
    let admin = sites[0].log_in(&gateways[0], "admin");
    let keys = at_once(16, |number| new_key(&admin.at(&gateways[number % 2]), &format!("client {number}")));
    soon(|| gateways.iter().all(|gateway| keys.iter().all(|key| limit(&gateway.get("/").key(key)) == 10)));
    // Each is valid alone, but together they would put free above basic.
    let mut statuses = at_once(2, |number| {
        let (tier, hour) = [("free", 500), ("basic", 100)][number];
        admin
            .at(&gateways[number])
            .send("PUT", &format!("/admin/rate-limits/tier/{tier}"), json!({"hour": hour}))
            .status()
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 400]);
}

#[test]
fn history_and_rollback_are_the_fleets_and_spare_revocations() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis);
    let [here, there] = sites.each_ref().map(Site::spawn);
    let admin = sites[0].log_in(&here, "admin");
    let other = admin.at(&there);
    put_policy(&admin, "filed", 6);
    let key = new_key(&other, "shop");
    put_policy(&admin, "filed", 7);
    admin.ok("DELETE", "/admin/clients", json!({"clientName": "acme"}));
    let history = other.get("/admin/policies/history");
    let actions: Vec<_> = history["history"].as_array().unwrap().iter().map(|one| one["action"].clone()).collect();
    assert_eq!(
        (&history["currentVersion"], json!(actions)),
        (&json!(4), json!(["policy.put", "key.add", "policy.put", "start"]))
    );
    assert!(other.get("/admin/policies/history/4").to_string().contains("+limit = 7/hour"));
    assert!(!other.get("/admin/policies/history/3").to_string().contains("enc:"));

    let seen = || [here.get("/filed"), here.get("/").key(&key), here.get("/").key("filed-key")].each_ref().map(limit);
    for (body, expected) in
        [(json!({}), [6, 10, 401]), (json!({"version": 1}), [5, 401, 401]), (json!({"version": 4}), [7, 10, 401])]
    {
        other.ok("POST", "/admin/policies/rollback", body);
        soon(|| seen() == expected);
    }
    assert_eq!(other.send("POST", "/admin/policies/rollback", json!({"version": 99})).status(), 400);
}

#[test]
fn without_redis_changes_get_503_and_a_gateway_starts_from_its_copy_and_posts_it_again() {
    let mut redis = Redis::start();
    let sites = sites::<2>(&redis);
    let mut here = sites[0].spawn();
    let admin = sites[0].log_in(&here, "admin");
    let (kept, revoked) = (new_key(&admin, "kept"), new_key(&admin, "revoked"));
    redis.process.signal(Signal::STOP);
    assert_eq!(admin.send("PUT", "/admin/policies/late", json!({"endpoint": "/late", "limit": "1/s"})).status(), 503);
    redis.process.kill();
    here.process().kill();

    here = sites[0].spawn();
    admin.at(&here).ok("DELETE", "/admin/clients", json!({"clientName": "revoked"}));
    assert_eq!([here.get("/").key(&kept).status(), here.get("/").key(&revoked).status()], [200, 401]);
    assert_eq!(sites[0].log_in(&here, "viewer").get("/admin/audit")["partial"], true);
    redis.restart();
    let there = sites[1].spawn();
    eventually(|| {
        [there.get("/").key(&kept), there.get("/").key(&revoked), there.get("/late")].each_ref().map(limit)
            == [10, 401, 200]
    });
}

#[test]
fn the_commands_work_on_the_fleet_with_no_gateway_beside_them() {
    let redis = Redis::start();
    let [served, desk] = sites(&redis);
    let gateway = served.spawn();
    let (code, output) = desk.run("keys add shop --tier large");
    let call = gateway.get("/").key(output.lines().next().unwrap());
    assert!(code == 0 && desk.read("clients.csv") == CLIENTS, "{output}");
    soon(|| limit(&call) == 1000);
    assert!(served.run("keys list").1.contains("shop") && served.run("check").1.contains("keys: 2"));
    for (command, expected) in [("keys revoke shop", 401), ("keys restore shop", 1000)] {
        assert_eq!(desk.run(command).0, 0);
        soon(|| limit(&call) == expected);
    }
    let audit = desk.log_in(&gateway, "viewer").get("/admin/audit").to_string();
    assert!(
        ["key.add", "key.revoke", "key.restore", "user.add"].iter().all(|action| audit.contains(action)),
        "{audit}"
    );
}

#[test]
fn a_gateway_with_another_master_key_says_so_and_changes_nothing() {
    let redis = Redis::start();
    let [own, other] = sites(&redis);
    let (member, other) = (own.spawn(), other.variable("GATEWAY_MASTER_KEY", OTHER_KEY));
    let admin = own.log_in(&member, "admin");
    put_policy(&admin, "made", 7);
    // Its user is from before it had the table.
    let settings = other.read("gateway.toml");
    other.replace("gateway.toml", "[fleet]\nname = \"edge-1\"", "");
    let seed = other.add_user("stranger", "admin");
    other.write("gateway.toml", settings);
    let entries = || redis.query::<usize>("HLEN rate_limit:{fleet}:2:ledger");
    let (before, stranger) = (entries(), other.spawn());
    stranger.wait_for_log("master key is not the fleet's");
    let outsider = Operator::logged_in(&stranger, "stranger", &seed);
    let refused = outsider.send("POST", "/admin/clients", json!({"clientName": "shop", "tier": "small"}));
    assert!(refused.status() == 409 && refused.text().contains("master key"), "{}", refused.text());
    assert!(other.run("keys add shop --tier small").1.contains("master key"));
    assert_eq!((entries(), limit(&stranger.get("/made")), limit(&member.get("/made"))), (before, 200, 7));
}

#[test]
fn the_master_key_is_rotated_for_all_records_and_users() {
    let redis = Redis::start();
    let [first, later] = sites(&redis);
    let key = first.run("keys add shop --tier small").1.lines().next().unwrap().to_owned();
    let seed = first.add_user("ann", "admin");
    let both = first.variable("GATEWAY_MASTER_KEY", &format!("{OTHER_KEY},{MASTER_KEY}"));
    let (code, output) = both.run("keys rotate-master");
    assert_eq!(code, 0, "{output}");
    let later = later.variable("GATEWAY_MASTER_KEY", OTHER_KEY);
    let gateway = later.spawn();
    assert_eq!(limit(&gateway.get("/").key(&key)), 10);
    Operator::logged_in(&gateway, "ann", &seed).ok("POST", "/admin/policies/rollback", json!({}));
}

#[test]
fn a_fleet_needs_redis() {
    let (code, output) = Site::new("[fleet]").run("check");
    assert!(code == 1 && output.contains("CONFLICTING_SETTINGS"), "{output}");
}
