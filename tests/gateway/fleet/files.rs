//! The files stay the base.

use super::*;

#[test]
fn a_row_that_changes_later_wins_for_good_and_the_audit_trail_says_so() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis);
    let gateways = sites.each_ref().map(Site::spawn);
    let admin = sites[0].log_in(&gateways[0], "admin");
    let limits = || gateways.each_ref().map(|gateway| limit(&gateway.get("/filed")));
    put_policy(&admin, "filed", 7);
    sites[0].write("rate_limit_policies.csv", "limit,id,endpoint\n1/s,other,/other\n# moved\n5/hour,filed,/filed\n");
    eventually(|| limit(&gateways[0].get("/other")) == 1 && limits() == [7, 7]);

    sites[0].write("rate_limit_policies.csv", POLICIES.replace('5', "8"));
    eventually(|| limits() == [8, 7] && admin.get("/admin/fleet")["drift"] == true);
    eventually(|| {
        admin.at(&gateways[1]).get("/admin/audit?search=record.superseded")["entries"][0]["target"] == "policy filed"
    });
    sites[1].write("rate_limit_policies.csv", POLICIES.replace('5', "8"));
    let has_ended = |line: &str| line.contains("\"setting\"") && line.contains("ended");
    eventually(|| sites.iter().all(|site| site.read("state/ledger.v1.jsonl").lines().any(has_ended)));
    sites.iter().for_each(|site| site.write("rate_limit_policies.csv", POLICIES));
    eventually(|| limits() == [5, 5]);
}

#[test]
fn a_gateway_that_starts_on_a_newer_row_goes_by_it_and_one_on_an_older_row_by_the_record() {
    let redis = Redis::start();
    let [first, older, newer] = sites(&redis);
    older.write("rate_limit_policies.csv", POLICIES.replace('5', "4"));
    let gateway = first.spawn();
    put_policy(&first.log_in(&gateway, "admin"), "filed", 7);
    // A file's time can be a few milliseconds behind the clock.
    std::thread::sleep(Duration::from_millis(20));
    newer.write("rate_limit_policies.csv", POLICIES.replace('5', "8"));
    assert_eq!([&older, &newer].map(|site| limit(&site.spawn().get("/filed"))), [7, 8]);
}

#[test]
fn a_record_that_does_not_fit_a_gateways_files_leaves_its_last_good_snapshot() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis);
    sites[1].replace("gateway.toml", "large.hour = 1000", "");
    let [here, mut there] = sites.each_ref().map(Site::spawn);
    let admin = sites[0].log_in(&here, "admin");
    put_policy(&admin, "made", 7);
    soon(|| limit(&there.get("/made")) == 7);
    let unfit = json!({"tier": "large", "endpoint": "/unfit", "limit": "9/hour"});
    assert_eq!(admin.at(&there).send("PUT", "/admin/policies/unfit", unfit.clone()).status(), 400);
    admin.ok("PUT", "/admin/policies/unfit", unfit);
    for _ in ["while it runs", "after a restart"] {
        let error = admin.at(&there).get("/admin/policies/stats")["errors"][0].take();
        assert_eq!((&error["file"], &error["type"]), (&json!("fleet record (policy unfit)"), &json!("UNKNOWN_TIER")));
        assert_eq!(limit(&there.get("/made")), 7);
        there.terminate();
        there = sites[1].spawn();
    }
    eventually(|| {
        admin.get("/admin/fleet")["gateways"][1]["problem"].as_str().is_some_and(|why| why.contains("unfit"))
    });
    admin.ok("DELETE", "/admin/policies/unfit", json!({}));
    assert_eq!(admin.at(&there).get("/admin/policies/stats")["errors"], json!([]));
}

#[test]
fn records_still_arrive_while_the_files_on_disk_are_refused() {
    let redis = Redis::start();
    let [site] = sites(&redis);
    let gateway = site.spawn();
    let admin = site.log_in(&gateway, "admin");
    site.append("rate_limit_policies.csv", "broken,/broken,many");
    gateway.wait_for_log("reload refused");
    put_policy(&admin, "made", 7);
    assert_eq!([limit(&gateway.get("/made")), limit(&gateway.get("/filed"))], [7, 5]);
    assert_eq!(admin.get("/admin/policies/stats")["errors"][0]["line"], 3);
}

#[test]
fn drift_is_about_what_the_files_mean_and_raises_one_alert_after_five_minutes() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis);
    sites[1].write("rate_limit_policies.csv", "# the same\nlimit;endpoint;id\n5/hour;/filed;filed\n");
    assert_eq!(sites[1].run("keys encrypt").0, 0);
    let gateways = sites.each_ref().map(Site::start);
    let admin = sites[0].log_in(&gateways[0], "admin");
    eventually(|| admin.get("/admin/fleet")["gateways"][1]["name"] == "edge-1");
    assert_eq!(admin.get("/admin/fleet")["drift"], false);
    sites[1].write("ip_blocklist.csv", "192.0.2.1\n");
    eventually(|| admin.get("/admin/fleet")["drift"] == true);
    let alerts = || admin.get("/admin/alerts")["alerts"].to_string().matches("fleet_drift").count();
    assert_eq!(alerts(), 0);
    eventually(|| {
        sites.iter().for_each(|site| site.advance(2 * SECOND));
        alerts() == 1
    });
}

#[test]
fn exported_files_say_what_the_files_and_the_records_said() {
    let redis = Redis::start();
    let [site] = sites(&redis);
    site.append("rate_limit_policies.csv", "# a comment\n,/nameless,3/hour");
    site.write("ip_blocklist.csv", "192.0.2.1\n192.0.2.2\n");
    let gateway = site.spawn();
    let admin = site.log_in(&gateway, "admin");
    let (key, revoked) = (new_key(&admin, "shop"), new_key(&admin, "gone"));
    let nameless = admin.get("/admin/policies?search=nameless")["policies"][0]["id"].take();
    admin.ok("DELETE", &format!("/admin/policies/{}", nameless.as_str().unwrap()), json!({}));
    admin.ok("DELETE", "/admin/clients", json!({"clientName": "gone"}));
    admin.ok("PATCH", "/admin/clients", json!({"clientName": "acme", "tier": "large"}));
    admin.ok("PUT", "/admin/rate-limits/tier/small", json!({"hour": 20}));
    admin.ok("PUT", "/admin/error-messages/ip_blocklist", json!({"messageTemplate": "No, \"never\""}));
    admin.ok("POST", "/admin/blocklist/add", json!({"ip": "192.0.2.3", "description": "=new"}));
    admin.ok("DELETE", "/admin/blocklist/remove", json!({"ip": "192.0.2.1"}));
    put_policy(&admin, "filed", 6);
    put_policy(&admin, "made", 7);

    let copy = Site::empty().variable("GATEWAY_MASTER_KEY", MASTER_KEY);
    let (code, output) = site.run(&format!("fleet export {}", copy.path("").display()));
    assert!(code == 0 && copy.read("rate_limit_policies.csv").contains("# a comment"), "{output}");
    assert!(!copy.read("clients.csv").contains(&key));
    copy.replace("gateway.toml", "[fleet]\nname = \"edge-0\"", "");
    let copy = copy.on(None);
    for gateway in [gateway, copy.spawn()] {
        let by_key = [&*key, &revoked, "filed-key"].map(|key| limit(&gateway.get("/").key(key)));
        let by_path = ["/filed", "/made", "/nameless"].map(|path| limit(&gateway.get(path)));
        let by_address = [1, 2, 3].map(|host| gateway.get("/").forwarded_for(&format!("192.0.2.{host}")).status());
        assert_eq!((by_key, by_path, by_address), ([20, 401, 1000], [6, 7, 200], [200, 403, 403]));
        assert_eq!(gateway.get("/").forwarded_for("192.0.2.3").send().error().1, "No, \"never\"");
    }
}

#[test]
fn a_key_that_has_reached_one_gateways_file_can_be_changed_there_without_being_lost_elsewhere() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis);
    let gateways = sites.each_ref().map(Site::spawn);
    let admin = sites[0].log_in(&gateways[0], "admin");
    let key = new_key(&admin, "shop");
    sites[0].append("clients.csv", &format!("{key},shop,small"));
    admin.reload();
    admin.ok("PATCH", "/admin/clients", json!({"clientName": "shop", "tier": "large"}));
    soon(|| gateways.iter().all(|gateway| limit(&gateway.get("/").key(&key)) == 1000));
}

#[test]
fn a_rollback_leads_to_the_row_and_not_to_a_record_that_it_had_overruled() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis);
    let gateways = sites.each_ref().map(Site::spawn);
    let admin = sites[0].log_in(&gateways[0], "admin");
    put_policy(&admin, "filed", 7);
    sites[0].write("rate_limit_policies.csv", POLICIES.replace('5', "8"));
    admin.reload();
    put_policy(&admin, "filed", 9);
    admin.ok("POST", "/admin/policies/rollback", json!({}));
    assert_eq!(limit(&gateways[0].get("/filed")), 8);
}

#[test]
fn a_gateway_that_cannot_apply_the_records_acknowledges_no_key() {
    let redis = Redis::start();
    let [site, lacking] = sites(&redis);
    let gateway = site.spawn();
    let admin = site.log_in(&gateway, "admin");
    admin.ok("POST", "/admin/clients", json!({"clientName": "big", "tier": "large"}));
    lacking.replace("gateway.toml", "large.hour", "other.hour");
    let behind = lacking.spawn();
    let refusal = admin.at(&behind).send("POST", "/admin/clients", json!({"clientName": "new", "tier": "small"}));
    assert!(refusal.status() == 400 && refusal.text().contains("fleet record"), "{}", refusal.text());
}
