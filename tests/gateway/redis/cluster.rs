use std::process::Command;

use super::{each_failure_mode_applies, site_on, survives};
use crate::support::*;

const LAYERS: &str = "limit,per,layer,on_failure\n3/hour 5/day,header:K,user,closed\n20/hour,header:Team,team,closed\n";

#[test]
fn limits_in_different_slots_hold_and_a_refusal_gives_back() {
    let cluster = Cluster::start();
    let site = Site::with_policies(LAYERS).on_url(&cluster.url()).set("workers", 1).with_admin();
    let gateway = site.spawn();
    let call =
        |team: &str, user: usize| gateway.get("/").with("Team", team).with("K", format!("{{{team}}}{{user {user}"));
    assert_eq!((0..8).map(|user| call("a", user).admitted(9)).collect::<Vec<_>>(), [3, 3, 3, 3, 3, 3, 2, 0]);
    let at_once: usize = at_once(60, |number| call("b", number % 15).admitted(2)).into_iter().sum();
    let afterwards: usize = (15..30).map(|user| call("b", user).admitted(3)).sum();
    assert_eq!(at_once + afterwards, 20);
    assert!(cluster.0.iter().all(|node| !node.counter_keys().is_empty()));

    let admin = site.log_in(&gateway, "operator");
    assert_eq!(admin.ok("POST", "/admin/rate-limits/a/reset", json!({}))["countersReset"], 1);
    assert_eq!((call("a", 7).admitted(9), &admin.get("/admin/stats")["store"]["failures"]), (3, &json!(0)));
}

#[test]
fn slots_move_under_traffic_with_no_store_error() {
    let cluster = Cluster::start();
    let site = Site::with_policies(LAYERS).on_url(&cluster.url());
    let gateway = site.spawn();
    let call = gateway.get("/").with("Team", "a").with("K", "ann");
    assert_eq!(call.admitted(2), 2);
    let (statuses, _) = under_traffic(&call, || {
        let homes: Vec<_> =
            (0..3).flat_map(|node| cluster.0[node].counter_keys().into_iter().map(move |key| (node, key))).collect();
        let mut slots: Vec<_> = homes
            .iter()
            .map(|(node, key)| (*node, cluster.0[0].query::<u16>(&format!("CLUSTER KEYSLOT {key}"))))
            .collect();
        slots.sort_unstable();
        slots.dedup();
        assert_eq!(slots.len(), 2);
        slots
            .into_iter()
            .for_each(|(node, slot)| move_slot(&cluster, slot, &cluster.0[node], &cluster.0[(node + 1) % 3]));
    });
    assert_eq!(statuses.iter().filter(|status| **status != 429).collect::<Vec<_>>(), [&200]);
    assert_eq!(gateway.get("/").with("Team", "a").with("K", "bob").send().standing(), (200, 3, 2));
}

/// Key by key and slowly, so that requests meet the slot half moved.
fn move_slot(cluster: &Cluster, slot: u16, from: &Redis, to: &Redis) {
    let [source, target] = [from, to].map(|node| node.query::<String>("CLUSTER MYID"));
    to.query::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {source}"));
    from.query::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {target}"));
    for key in from.query::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 100")) {
        from.query::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", to.port));
        std::thread::sleep(std::time::Duration::from_millis(270));
    }
    for node in [to, from].into_iter().chain(&cluster.0) {
        node.query::<()>(&format!("CLUSTER SETSLOT {slot} NODE {target}"));
    }
    let (code, output) =
        run(Command::new("redis-cli").args(["--cluster", "check", &format!("127.0.0.1:{}", to.port)]), b"");
    assert_eq!(code, 0, "{output}");
}

#[test]
fn the_loss_of_the_nodes_is_survived() {
    let mut cluster = Cluster::start();
    let site = site_on(&cluster.url());
    let gateway = site.spawn();
    survives(&gateway, || {
        cluster.0[0].process.signal(rustix::process::Signal::STOP);
        cluster.0[1].process.kill();
        cluster.0[2].process.kill();
        gateway.wait_for_log("Redis is unavailable");
        each_failure_mode_applies(&gateway);
        cluster.0[0].process.signal(rustix::process::Signal::CONT);
        cluster.0[1].restart();
        cluster.0[2].restart();
        cluster.wait_until_well();
    });
}
