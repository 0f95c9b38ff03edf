//! Redis as managed services and Kubernetes hand it out.

use super::{enforces, site_on};
use crate::support::*;

fn holds_two_layers(url: &str) {
    let table = "limit,per,layer,on_failure\n2/hour,header:K,each,closed\n25/hour,global,all,closed\n";
    let site = Site::with_policies(table).on_url(url).set("store.prefix", hex::encode(gateway::base::random::<4>()));
    let gateway = site.start();
    let admitted: Vec<_> = (0..14).map(|user| gateway.get("/").with("K", user).admitted(3)).collect();
    assert_eq!(admitted, [&[2; 12][..], &[1, 0]].concat(), "{url}");
}

#[test]
fn the_server_is_taken_for_what_it_is_whatever_the_url_says() {
    // It announces a port that nothing listens on, as from inside a container.
    let hidden = Redis::one_shard(&format!("cluster-announce-port {}", free_port()));
    holds_two_layers(&hidden.url());
    holds_two_layers(&Redis::start().url().replace("redis:", "redis+cluster:"));
    holds_two_layers(&Redis::start().url().replace("redis:", "valkey:"));
    let cluster = Cluster::with(|| "user plain on nopass ~* +@all -cluster".to_owned());
    holds_two_layers(&cluster.0[2].url());
    holds_two_layers(&cluster.0[0].url().replace("//", "//plain:any@"));
}

#[test]
fn a_missing_extra_turns_off_that_extra_alone_and_says_so() {
    let counting = "user gateway on >word ~rate_limit:* +time +eval +evalsha +mget +set +del";
    for (settings, login, extras) in [(counting, "gateway:word@", 2), ("rename-command SCAN \"\"", "", 1)] {
        let redis = Redis::with(settings);
        let site = site_on(&redis.url().replace("//", &format!("//{login}"))).with_admin();
        let gateway = site.spawn();
        let admin = site.log_in(&gateway, "admin");
        let reset = admin.send("POST", "/admin/rate-limits/ann/reset", json!({}));
        assert!(reset.status() == 503 && reset.text().contains("SCAN"), "{}", reset.text());
        admin.ok("POST", "/admin/blocks", json!({"source": "192.0.2.1"}));
        assert!(enforces(&gateway) && gateway.get("/").forwarded_for("192.0.2.1").status() == 403);
        let store = admin.get("/admin/stats")["store"].take();
        assert_eq!((&store["healthy"], store["turnedOff"].as_array().unwrap().len()), (&json!(true), extras));
        gateway.wait_for_log("Redis does not allow SCAN, so counters cannot be reset");
    }
}

#[test]
fn a_store_whose_calls_fail_is_not_shown_as_healthy() {
    let redis = Redis::start();
    let site = site_on(&redis.url()).with_admin();
    let gateway = site.spawn();
    for (fault, cure, reason) in [
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "out_of_memory"),
        ("CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0", "error"),
        ("ACL SETUSER default -evalsha", "ACL SETUSER default +evalsha", "forbidden"),
    ] {
        let failing = || gateway.admin("GET", "/ready").send().json()["failingShards"][0].clone();
        redis.query::<()>(fault);
        for _ in 0..20 {
            assert_eq!((gateway.get("/closed").status(), &failing()["healthy"]), (503, &json!(false)));
        }
        eventually(|| failing()["reason"] == reason);
        redis.query::<()>(cure);
        eventually(|| enforces(&gateway) && failing().is_null());
    }
}

#[test]
fn sentinels_take_their_own_user_or_else_the_primarys_password() {
    let primary = Redis::with("requirepass shared");
    let sentinel = Redis::with(&format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel auth-pass main shared\n\
         user default on >shared &* +@all\nuser watcher on >own &* +@all",
        primary.port
    ));
    let site = site_on(&format!("redis+sentinel://:shared@127.0.0.1:{}/main", sentinel.port));
    assert!(enforces(&site.spawn()));
    assert!(enforces(&site.set("store.sentinel_username", "watcher").set("store.sentinel_password", "own").spawn()));
}

#[test]
fn a_user_needs_no_password_and_a_secret_may_end_in_a_newline() {
    let redis = Redis::with("user default off\nuser open on nopass ~* +@all\nuser shut on >word ~* +@all");
    assert!(enforces(&site_on(&redis.url()).set("store.username", "open").spawn()));
    let url = redis.url().replace("//", "//shut:${WORD}@");
    assert!(enforces(&site_on(&url).variable("WORD", "word\r\n").spawn()));
}

#[test]
fn nodes_that_announce_addresses_may_show_a_self_signed_certificate_for_the_urls_host() {
    let site = site_on("").set("store.ca", "localhost.crt");
    site.sign_itself("localhost", "DNS:localhost");
    let (folder, mut ports) = (site.path("").display().to_string(), Vec::new());
    let _cluster = Cluster::with(|| {
        ports.push(free_port());
        format!(
            "tls-port {}\ntls-cluster yes\ntls-auth-clients no\ntls-cert-file {folder}localhost.crt\n\
             tls-key-file {folder}localhost.key\ntls-ca-cert-file {folder}localhost.crt",
            ports[ports.len() - 1]
        )
    });
    let site = site.set("store.url", format!("rediss+cluster://localhost:{}", ports[0]));
    let gateway = site.spawn();
    assert!((0..20).all(|_| enforces(&gateway)));
    drop(gateway);
    let site = site.set("store.url", format!("rediss+cluster://127.0.0.1:{}", ports[0]));
    site.spawn().wait_for_log("not valid for name");
}
