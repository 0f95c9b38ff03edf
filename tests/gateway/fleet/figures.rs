use super::*;

fn ten_seconds(happened: impl FnMut() -> bool) {
    within(Duration::from_secs(10), happened);
}

#[test]
fn usage_traffic_and_audit_are_the_fleets_and_outlast_a_gateway_and_redis() {
    let redis = Redis::start();
    let sites = sites::<3>(&redis);
    let [here, mut there] = [0, 1].map(|number| sites[number].spawn());
    let admin = sites[0].log_in(&here, "admin");
    put_policy(&admin.at(&there), "made", 7);
    assert_eq!([&here, &there].map(|gateway| gateway.get("/").key("filed-key").admitted(6)), [6, 4]);
    let is_whole = |admin: &Operator| {
        let usage = admin.get("/admin/usage?client=acme");
        let has_usage = usage["totals"] == json!({"allowed": 10, "refused": 2}) && usage["partial"] == false;
        has_usage && admin.get("/admin/audit?search=policy.put")["entries"].as_array().unwrap().len() == 1
    };
    ten_seconds(|| is_whole(&admin) && admin.get("/admin/traffic")["clients"][0]["allowed"] == 10);
    assert!(!String::from_utf8_lossy(&redis.dump()).contains("acme"));
    assert!(redis.query::<Vec<String>>("KEYS *").iter().all(|key| redis.query::<i64>(&format!("TTL {key}")) != -1));

    redis.query::<()>("FLUSHALL");
    eventually(|| is_whole(&admin) && is_whole(&admin.at(&there)));
    there.terminate();
    let later = sites[2].spawn();
    assert!(is_whole(&admin.at(&later)));
    let names = || {
        admin.get("/admin/fleet")["gateways"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["name"].clone())
            .collect::<Value>()
    };
    ten_seconds(|| names() == json!(["edge-0", "edge-2"]));
}

#[test]
fn one_event_raises_one_alert_and_one_webhook_call() {
    let (redis, webhook) = (Redis::start(), Backend::start());
    let sites = sites::<2>(&redis).map(|site| site.set("alerts.webhook", webhook.url()));
    let gateways = sites.each_ref().map(Site::spawn);
    let admin = sites[0].log_in(&gateways[0], "viewer");
    (0..10).for_each(|number| assert_eq!(gateways[number % 2].get("/").key("filed-key").status(), 200));
    let kinds = |gateway| {
        admin.at(gateway).get("/admin/alerts")["alerts"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["type"].clone())
            .collect::<Value>()
    };
    ten_seconds(|| gateways.iter().all(|gateway| kinds(gateway) == json!(["near_limit"])));
    // Each gateway delivers in order, so these come after any second alert.
    for (gateway, address) in gateways.iter().zip(["192.0.2.1", "192.0.2.2"]) {
        gateway.get("/a/../b").forwarded_for(address).send();
    }
    let posted = |kind: &str| webhook.seen().iter().filter(|post| post.json()["type"] == kind).count();
    eventually(|| posted("bypass_attempt") == 2);
    assert_eq!(posted("near_limit"), 1);
}

#[test]
fn retention_takes_the_names_out_of_redis_and_leaves_the_totals() {
    let redis = Redis::start();
    let [gone, staying] = sites(&redis);
    let mut gateway = gone.spawn();
    assert_eq!(gateway.get("/").key("filed-key").admitted(3), 3);
    gateway.terminate();
    let named = || redis.query::<Vec<String>>("KEYS rate_limit:{fleet}:2:usage:*");
    let life: u64 = redis.query(&format!("PTTL {}", named()[0]));
    assert!((30 * DAY - MINUTE..=30 * DAY + HOUR).contains(&life));

    staying.advance(31 * DAY);
    let gateway = staying.start();
    let usage = staying.log_in(&gateway, "viewer").get("/admin/usage");
    assert_eq!((&usage["usage"][0]["client"], &usage["totals"]["allowed"]), (&json!("(anonymised)"), &json!(3)));
    eventually(|| named().is_empty());
}
