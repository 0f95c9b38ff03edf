//! A request is charged at most once, and not at all if it got 503.

use rustix::process::Signal;

use crate::support::*;

fn closed_site(url: &str, algorithm: &str) -> Site {
    let site = Site::with_policies(&format!("limit,algorithm,on_failure\n10/day,{algorithm},closed\n"));
    site.on_url(url).set("store.timeout", "500ms").set("workers", 1)
}

fn remaining(gateway: &Gateway) -> Option<u64> {
    gateway.get("/_gateway/quota?path=/").send().json()["remainingRequests"].as_u64()
}

#[test]
fn a_call_whose_answer_is_lost_is_not_sent_again() {
    for redis in [Redis::start(), Redis::one_shard("")] {
        let relay = Relay::to(&redis);
        let site = closed_site(&format!("redis://127.0.0.1:{}", relay.port), "");
        let gateway = site.spawn();
        assert_eq!(gateway.get("/").status(), 200);
        relay.set(Some(Mishap::Lost));
        assert_eq!((gateway.get("/").status(), remaining(&gateway)), (503, Some(8)));
    }
}

#[test]
fn what_a_hung_server_was_sent_charges_nothing_when_it_wakes() {
    for algorithm in ["sliding_window", "token_bucket"] {
        let redis = Redis::start();
        let site = closed_site(&redis.url(), algorithm);
        let mut gateway = site.spawn();
        assert_eq!(gateway.get("/").status(), 200);
        redis.process.signal(Signal::STOP);
        assert_eq!([(); 5].map(|()| gateway.get("/").status()), [503; 5]);
        // Nobody is left to give anything back.
        gateway.process().kill();
        redis.process.signal(Signal::CONT);
        assert_eq!(site.spawn().get("/").admitted(12), 9);
    }
}

#[test]
fn a_charge_whose_answer_comes_too_late_is_given_back() {
    let redis = Redis::start();
    let relay = Relay::to(&redis);
    let site = closed_site(&format!("redis://127.0.0.1:{}", relay.port), "");
    let gateway = site.spawn();
    assert_eq!(gateway.get("/").status(), 200);
    let direct = closed_site(&redis.url(), "");
    let witness = direct.spawn();
    relay.set(Some(Mishap::Held));
    assert_eq!((gateway.get("/").status(), remaining(&witness)), (503, Some(8)));
    relay.set(None);
    eventually(|| remaining(&witness) == Some(9));
}

#[test]
fn a_connection_that_is_closed_while_idle_costs_no_request() {
    let goes_unnoticed = |redis: Redis| {
        let site = closed_site(&redis.url(), "").set("store.timeout", "10s").with_admin();
        let gateway = site.spawn();
        for left in (5..10).rev() {
            assert!(redis.query::<usize>("CLIENT KILL TYPE normal") > 0);
            // A round trip, so that the gateway has seen the close.
            assert_eq!(gateway.get("/health").status(), 200);
            assert_eq!(gateway.get("/").send().standing(), (200, 10, left));
        }
        !gateway.log().contains("Redis is unavailable")
    };
    // Now and then a close meets a background call. That connection was not idle, and is rightly logged.
    assert!((0..3).any(|_| goes_unnoticed(Redis::start())));
    assert!((0..3).any(|_| goes_unnoticed(Redis::one_shard(""))));
}
