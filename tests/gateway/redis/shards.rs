//! Trouble with one shard or one slot touches only the keys that live there.

use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

fn lenient_cluster() -> Cluster {
    Cluster::with(|| "cluster-require-full-coverage no\ncluster-node-timeout 2000".to_owned())
}

fn site_on(cluster: &Cluster) -> Site {
    let site = Site::with_policies("limit,per\n1000/hour 2000/day,header:K\n").on_url(&cluster.url());
    site.set("store.timeout", "1s").set("store.on_failure", "closed").with_admin().set("admin.open_metrics", true)
}

/// A caller on each node, who has spent one unit.
fn callers(cluster: &Cluster, gateway: &Gateway) -> [String; 3] {
    cluster.0.each_ref().map(|node| {
        let lands_here = |caller: &String| {
            let before = node.counter_keys().len();
            assert_eq!(gateway.get("/").with("K", caller).status(), 200);
            node.counter_keys().len() > before
        };
        (0..100).map(|number| format!("{}-{number}", node.port)).find(lands_here).unwrap()
    })
}

#[test]
fn a_hung_or_dead_shard_fails_alone_and_is_named() {
    for (signal, reason) in [(Signal::STOP, "timeout"), (Signal::KILL, "unreachable")] {
        let cluster = lenient_cluster();
        let site = site_on(&cluster);
        let gateway = site.spawn();
        let (viewer, [first, lost, third]) = (site.log_in(&gateway, "admin"), callers(&cluster, &gateway));
        let (call, name) = (|caller| gateway.get("/").with("K", caller), format!("127.0.0.1:{}", cluster.0[1].port));
        let (statuses, _) = under_traffic(&call(&first), || {
            cluster.0[1].process.signal(signal);
            assert_eq!([(); 6].map(|()| call(&lost).status()), [503; 6]);
        });
        assert!(statuses.iter().all(|status| *status == 200), "{statuses:?}");
        assert_eq!(call(&first).send().standing().2, 998 - statuses.len() as u64);

        let (store, ready) = (viewer.get("/admin/stats")["store"].take(), gateway.admin("GET", "/ready").send());
        assert_eq!((&store["healthy"], store["shards"].as_array().unwrap().len()), (&json!(false), 3));
        let failing = ready.json()["failingShards"].take();
        assert_eq!((ready.status(), failing.as_array().unwrap().len()), (200, 1));
        assert_eq!((&failing[0]["shard"], &failing[0]["slots"]), (&json!(name), &json!("5461-10922")));
        let line = format!("gateway_store_shard_failing{{reason=\"{reason}\",shard=\"{name}\"}} 1");
        eventually(|| gateway.admin("GET", "/metrics").send().text().contains(&line));

        let reset = viewer.send("POST", &format!("/admin/rate-limits/{first}/reset"), json!({}));
        assert!(reset.status() == 503 && reset.text().contains(&name), "{}", reset.text());
        assert_eq!(call(&first).send().standing().2, 999);

        let later_site = site_on(&cluster);
        let later = later_site.spawn();
        assert_eq!(later.get("/").with("K", &third).send().standing(), (200, 1000, 998));
        assert_eq!(later.get("/").with("K", &lost).status(), 503);
    }
}

#[test]
fn a_replica_takes_over_with_the_counts() {
    let mut cluster = lenient_cluster();
    let replica = Redis::with("cluster-enabled yes\ncluster-require-full-coverage no\ncluster-node-timeout 2000");
    replica.query::<()>(&format!("CLUSTER MEET 127.0.0.1 {}", cluster.0[1].port));
    let primary: String = cluster.0[1].query("CLUSTER MYID");
    eventually(|| redis::cmd("CLUSTER").arg("REPLICATE").arg(&primary).exec(&mut replica.connection()).is_ok());
    let site = site_on(&cluster);
    let gateway = site.spawn();
    let [first, moved, _] = callers(&cluster, &gateway).map(|caller| gateway.get("/").with("K", caller));
    let is_known = |node: &Redis| node.query::<String>("CLUSTER NODES").contains(&format!("slave {primary}"));
    eventually(|| cluster.0.iter().all(is_known) && replica.counter_keys().len() == cluster.0[1].counter_keys().len());

    let (statuses, _) = under_traffic(&first, || {
        cluster.0[1].process.kill();
        eventually(|| replica.statistic("replication", "role") == "master");
    });
    assert!(statuses.iter().all(|status| matches!(status, 200 | 429)), "{statuses:?}");
    within(Duration::from_secs(5), || moved.status() == 200);
    assert_eq!(moved.send().standing(), (200, 1000, 997));
    eventually(|| gateway.admin("GET", "/ready").send().json() == json!({"status": "ready"}));
}

#[test]
fn a_slot_that_stays_half_moved_goes_on_counting() {
    let cluster = Cluster::start();
    let site = site_on(&cluster);
    let gateway = site.spawn();
    let call = gateway.get("/").with("K", "ann");
    assert_eq!(call.status(), 200);
    let home = cluster.0.iter().position(|node| !node.counter_keys().is_empty()).unwrap();
    let (from, to) = (&cluster.0[home], &cluster.0[(home + 1) % 3]);
    let key = from.counter_keys().remove(0);
    let slot: u16 = from.query(&format!("CLUSTER KEYSLOT {key}"));
    let [source, target] = [from, to].map(|node| node.query::<String>("CLUSTER MYID"));
    to.query::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {source}"));
    from.query::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {target}"));
    from.query::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", to.port));
    assert_eq!((call.admitted_at_once(20), call.send().standing()), (20, (200, 1000, 978)));
}

#[test]
fn a_slot_that_nobody_holds_fails_alone_and_is_shown() {
    let redis = Redis::one_shard("cluster-require-full-coverage no");
    let site = Site::with_policies("limit,per,on_failure\n9/hour,header:K,closed\n").on(Some(&redis)).with_admin();
    let gateway = site.spawn();
    let call = |caller| gateway.get("/").with("K", caller);
    assert_eq!(call("ann").status(), 200);
    let slot: u16 = redis.query(&format!("CLUSTER KEYSLOT {}", redis.counter_keys()[0]));
    redis.query::<()>(&format!("CLUSTER DELSLOTS {slot}"));
    for _ in 0..5 {
        assert_eq!([call("ann").status(), call("bob").status()], [503, 200]);
    }
    let failing = || gateway.admin("GET", "/ready").send().json()["failingShards"].clone();
    eventually(|| failing()[0]["slots"] == format!("{slot}-{slot}") && failing()[0]["reason"] == "unassigned");
    redis.query::<()>(&format!("CLUSTER ADDSLOTS {slot}"));
    within(Duration::from_secs(5), || call("ann").status() == 200);
}

#[test]
fn a_node_that_has_forgotten_the_cluster_takes_no_other_shard_out_of_use() {
    let cluster = lenient_cluster();
    let site = site_on(&cluster);
    let gateway = site.spawn();
    let [first, lost, _] = callers(&cluster, &gateway);
    let (statuses, _) = under_traffic(&gateway.get("/").with("K", &first), || {
        cluster.0[1].query::<()>("FLUSHALL");
        cluster.0[1].query::<()>("CLUSTER RESET");
        eventually(|| {
            assert_eq!(gateway.get("/").with("K", &lost).status(), 503);
            cluster.0[1].query::<String>("INFO commandstats").contains("cluster|slots")
        });
        std::thread::sleep(Duration::from_millis(1000));
    });
    assert!(!statuses.contains(&503), "{statuses:?}");
}
