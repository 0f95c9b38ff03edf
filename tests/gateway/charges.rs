//! A charge is made once, when its request is admitted, and is settled whatever happens.

use std::net::Shutdown;
use std::time::Duration;

use base64::prelude::*;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use crate::support::*;

const SIGNER: &str = "api_key,client_name,tier,signing_secret\nthe-key,ann,paid,the-secret\n";

/// A signed POST that still owes its body, `{}`.
fn signed(gateway: &Gateway, nonce: usize) -> Call {
    let digest = format!("sha-256=:{}:", BASE64_STANDARD.encode(Sha256::digest("{}")));
    let input = format!(
        r#"("@method" "@authority" "@path" "content-digest");created={};keyid="ann";nonce="{nonce}""#,
        gateway.now() / SECOND
    );
    let base = format!(
        "\"@method\": POST\n\"@authority\": gateway.test\n\"@path\": /pay\n\"content-digest\": {digest}\n\"@signature-params\": {input}"
    );
    let mac = Hmac::<Sha256>::new_from_slice(b"the-secret").unwrap().chain_update(base).finalize().into_bytes();
    let call = gateway.post("/pay").key("the-key").with("Content-Digest", digest).with("Content-Length", 2);
    call.with("Signature-Input", format!("a={input}")).with("Signature", format!("a=:{}:", BASE64_STANDARD.encode(mac)))
}

fn finish(mut connection: Connection) -> u16 {
    connection.send("{}").message().unwrap().status()
}

/// Returns once the gateway has asked for the body.
fn opened(call: &Call) -> Connection {
    let mut connection = call.with("Expect", "100-continue").begin();
    assert_eq!(connection.head().unwrap().status(), 100);
    connection
}

fn held(gateway: &Gateway, backend: &Backend) -> Connection {
    let (seen, connection) = (backend.seen().len(), gateway.get("/").with("X-Hold", 1).begin());
    eventually(|| backend.seen().len() > seen);
    connection
}

fn on_one_port(site: Site) -> Site {
    site.set("listen", format!("127.0.0.1:{}", free_port()))
}

#[test]
fn a_signed_request_counts_when_its_body_arrives() {
    on_both_stores(|redis| {
        let site = Site::new("[tiers]\npaid = { second = 1 }").file("clients.csv", SIGNER).on(redis);
        let gateway = site.start();
        let waiting = [0, 1, 2].map(|nonce| {
            site.advance(2 * SECOND);
            opened(&signed(&gateway, nonce))
        });
        assert_eq!(waiting.map(finish), [200, 429, 429]);
    });
}

#[test]
fn used_signatures_leave_room_for_counters_and_survive_a_restart() {
    let site = Site::new("[tiers]\npaid = { minute = 1000 }")
        .file("clients.csv", SIGNER)
        .policies("endpoint,limit\n/search,2/min\n");
    let site = site.set("store.max_keys", 5).set("store.on_failure", "closed");
    let gateway = site.start();
    (0..20).for_each(|nonce| assert_eq!(finish(signed(&gateway, nonce).begin()), 200));
    assert_eq!(gateway.get("/search").admitted(3), 2);
    drop(gateway);
    let gateway = site.start();
    assert_eq!([0, 20].map(|nonce| finish(signed(&gateway, nonce).begin())), [401, 200]);
}

#[test]
fn a_half_closed_client_is_settled_like_any_other() {
    on_both_stores(|redis| {
        let backend = Backend::scripted(|connection| {
            let request = connection.message()?;
            std::thread::sleep(Duration::from_millis(50));
            connection.send("HTTP/1.1 200 OK\r\nConnection: close\r\nX-Tokens: 7\r\nContent-Length: 0\r\n\r\n");
            Some(request)
        });
        let table = "endpoint,limit,cost,reset_on\n/ask,9/min,response:X-Tokens\n/login,9/min,,200\n";
        let site = Site::with_policies(table).on(redis).before(&backend);
        let gateway = site.start();
        let left_after = |path| {
            let mut connection = gateway.get(path).begin();
            connection.0.get_ref().shutdown(Shutdown::Write).unwrap();
            connection.message().unwrap().standing().2
        };
        assert_eq!(["/ask", "/login"].map(left_after), [2, 9]);
    });
}

#[test]
fn a_crash_keeps_the_counters_that_replaced_evicted_ones() {
    let site = Site::with_policies("limit,per\n3/hour,header:K\n").set("store.max_keys", 4);
    let mut gateway = site.spawn();
    let wait_for_save = |before: usize| eventually(|| site.read("state/counters.bin").len() > before.max(30));
    (0..4).for_each(|number| assert_eq!(gateway.get("/").with("K", number).status(), 200));
    wait_for_save(0);
    let before = site.read("state/counters.bin").len();
    assert_eq!(gateway.get("/").with("K", "late").admitted(4), 3);
    wait_for_save(before);
    gateway.process().kill();
    assert_eq!(site.spawn().get("/").with("K", "late").status(), 429);
}

#[test]
fn a_request_that_a_takeover_finds_half_sent_is_served_and_counted_once() {
    let site = on_one_port(Site::with_policies("limit,per\n2/min,body:a\n").set("store.on_failure", "closed"));
    let old = site.spawn();
    let waiting = opened(&old.post("/").with("Content-Length", 2));
    // The second takeover leaves the first process without the successor that it knew.
    let (_between, new) = (site.spawn(), site.spawn());
    assert_eq!(finish(waiting), 200);
    assert_eq!(new.post("/").json(json!({})).admitted(3), 1);
}

#[test]
fn places_and_reserved_units_are_settled_across_a_takeover() {
    for table in ["limit,algorithm\n1,concurrency\n", "limit,count_on\n1/min,401\n"] {
        let backend = Backend::start();
        let site = on_one_port(Site::with_policies(table).before(&backend));
        let old = site.spawn();
        let mut waiting = held(&old, &backend);
        let new = site.spawn();
        assert_eq!(new.get("/").status(), 429);
        backend.release();
        assert_eq!([waiting.message().unwrap().status(), new.get("/").status()], [200, 200], "{table}");
    }
}

#[test]
fn a_place_is_renewed_across_a_takeover() {
    let backend = Backend::start();
    let site = on_one_port(Site::with_policies("limit,algorithm\n1,concurrency\n").before(&backend));
    let old = site.start();
    let _waiting = held(&old, &backend);
    let new = site.start();
    site.advance(14 * SECOND);
    // Renewals come every five seconds of real time.
    std::thread::sleep(Duration::from_millis(5500));
    site.advance(14 * SECOND);
    assert_eq!(new.get("/").status(), 429);
}

#[test]
fn a_stop_frees_the_places_of_the_requests_that_it_cuts_off() {
    let backend = Backend::start();
    let site = Site::with_policies("limit,algorithm\n1,concurrency\n").before(&backend);
    let gateway = site.start();
    let _waiting = held(&gateway, &backend);
    drop(gateway);
    assert_eq!(site.start().get("/").status(), 200);
}

#[test]
fn a_lowered_bucket_remembers_what_was_spent() {
    on_both_stores(|redis| {
        let table = |limit| format!("limit,algorithm,burst\n{limit}/min,token_bucket,3\n");
        let site = Site::with_policies(&table(60)).on(redis);
        assert_eq!(site.start().get("/").admitted(4), 3);
        site.write("rate_limit_policies.csv", table(1));
        site.advance(70 * SECOND);
        assert_eq!(site.start().get("/").admitted(3), 1);
        if let Some(redis) = redis {
            assert!(redis.query::<u64>(&format!("PTTL {}", redis.counter_keys()[0])) > DAY + 2 * MINUTE);
        }
    });
}

#[test]
fn a_clock_set_back_grants_nothing_and_costs_at_most_a_window() {
    on_both_stores(|redis| {
        for (algorithm, restarts) in
            [("sliding_window", false), ("sliding_window", true), ("fixed_window", true), ("token_bucket", false)]
        {
            let table = format!("id,limit,algorithm\n{algorithm}-{restarts},2/min,{algorithm}\n");
            let site = Site::with_policies(&table).on(redis);
            let mut gateway = Some(site.start());
            assert_eq!(gateway.as_ref().unwrap().get("/").admitted(3), 2);
            gateway.take_if(|_| restarts);
            site.clock.set(site.clock.now() - HOUR);
            let gateway = gateway.unwrap_or_else(|| site.start());
            let wait = gateway.get("/").send().number("Retry-After");
            site.advance(wait * SECOND);
            assert_eq!((wait <= 60, gateway.get("/").status()), (true, 200), "{table}");
        }
    });
}

#[test]
fn a_reset_reaches_all_of_a_callers_counters_and_nobody_elses() {
    on_both_stores(|redis| {
        let table = "id,endpoint,limit,per\nown,/own,1/min,client\ntwo,/two,1/min,ip+query:u\n\
                     three,/three,1/min,ip+query:u+method\nall,/all,1/min,global\n";
        let site = Site::with_policies(table)
            .file("clients.csv", "api_key,client_name,tier\nk,acme,free\n")
            .on(redis)
            .with_admin();
        let gateway = site.start();
        let admin = site.log_in(&gateway, "operator");
        let targets = ["/own", "/two?u=acme", "/two?u=ann", "/three?u=ann", "/three?u=bob", "/two?u=all", "/all"];
        let admitted =
            || targets.into_iter().filter(|target| gateway.get(target).key("k").admitted(1) == 1).collect::<Vec<_>>();
        assert_eq!(admitted(), targets);
        let freed_by = |name: &str| {
            let cleared =
                admin.ok("POST", &format!("/admin/rate-limits/{name}/reset"), json!({}))["countersReset"].take();
            let freed = admitted();
            assert_eq!(cleared, freed.len(), "{name}");
            freed
        };
        assert_eq!(freed_by("acme"), ["/own"]);
        assert_eq!(freed_by("Ann"), ["/two?u=ann", "/three?u=ann"]);
        assert_eq!(freed_by("all"), ["/all"]);
        assert_eq!(freed_by("three"), ["/three?u=ann", "/three?u=bob"]);
        assert_eq!(freed_by("127.0.0.1"), targets[1..6]);
    });
}

#[test]
fn a_reset_finds_a_counter_that_only_a_late_cost_has_filled() {
    on_both_stores(|redis| {
        let backend = Backend::start();
        let site = Site::with_policies("limit,per,cost\n5/min,ip+header:U+method,response:X-Cost\n");
        let site = site.on(redis).before(&backend).with_admin();
        let gateway = site.start();
        let call = gateway.get("/").with("U", "ann");
        let mut slow = call.with("X-Hold", 1).with("X-Reply", "X-Cost: 9").begin();
        eventually(|| backend.seen().len() == 1);
        site.advance(10 * MINUTE);
        backend.release();
        assert_eq!(slow.message().unwrap().standing(), (200, 5, 0));
        site.log_in(&gateway, "admin").ok("POST", "/admin/rate-limits/ann/reset", json!({}));
        assert_eq!(call.status(), 200);
    });
}
