use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::{each_failure_mode_applies, enforces, site_on, survives};
use crate::support::*;

#[test]
fn a_restart_of_redis_is_survived_and_logged_without_a_flood() {
    let mut redis = Redis::start();
    let site = site_on(&redis.url());
    let gateway = site.spawn();
    survives(&gateway, || {
        redis.process.kill();
        each_failure_mode_applies(&gateway);
        assert_eq!(gateway.get("/open").admitted(300), 300);
        redis.restart();
    });
    assert!((1..=3).contains(&gateway.log().matches("Redis is unavailable").count()), "{}", gateway.log());
}

#[test]
fn a_demotion_to_replica_and_a_lack_of_memory_are_survived() {
    let (redis, primary) = (Redis::start(), Redis::start());
    let site = site_on(&redis.url());
    let gateway = site.spawn();
    for (fault, cure) in [
        (&*format!("REPLICAOF 127.0.0.1 {}", primary.port), "REPLICAOF NO ONE"),
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
    ] {
        survives(&gateway, || {
            redis.query::<()>(fault);
            each_failure_mode_applies(&gateway);
            redis.query::<()>(cure);
        });
    }
}

#[test]
fn a_suspension_for_fifteen_seconds_is_survived_and_soon_costs_no_waiting() {
    let redis = Redis::start();
    let site = site_on(&redis.url());
    let gateway = site.spawn();
    survives(&gateway, || {
        redis.process.signal(Signal::STOP);
        let suspended = Instant::now();
        each_failure_mode_applies(&gateway);
        gateway.wait_for_log("Redis is unavailable");
        // If each waited for the timeout, these would take over two minutes.
        assert_eq!(gateway.get("/open").admitted(300), 300);
        std::thread::sleep(Duration::from_secs(15).checked_sub(suspended.elapsed()).expect("requests kept waiting"));
        redis.process.signal(Signal::CONT);
    });
}

#[test]
fn the_gateway_starts_while_redis_is_down() {
    let mut redis = Redis::start();
    redis.process.kill();
    let site = site_on(&redis.url()).set("store.on_failure", "closed").with_admin();
    let gateway = site.spawn();
    assert_eq!(
        [gateway.get("/open").status(), gateway.get("/health").status(), gateway.admin("GET", "/ready").status()],
        [503, 200, 503]
    );
    redis.restart();
    within(Duration::from_secs(5), || gateway.get("/open").status() == 200);
    assert!(enforces(&gateway));
}

#[test]
fn a_flushed_script_cache_costs_no_request() {
    let redis = Redis::start();
    let site = site_on(&redis.url());
    let gateway = site.start();
    let call = gateway.get("/closed");
    assert_eq!(call.status(), 200);
    redis.query::<()>("SCRIPT FLUSH");
    assert_eq!(call.send().standing(), (200, 3, 1));
}

#[test]
fn the_gateway_follows_the_sentinels_through_failovers() {
    let mut group = Sentinels::start();
    let site = site_on(&group.url());
    let gateway = site.spawn();
    // Planned: the old primary stays up and writable for a while.
    survives(&gateway, || {
        eventually(|| {
            redis::cmd("SENTINEL").arg("FAILOVER").arg("main").exec(&mut group.sentinels[0].connection()).is_ok()
        });
        eventually(|| group.all_name(&group.replica));
    });
    within(Duration::from_secs(5), || !group.replica.statistic("commandstats", "cmdstat_evalsha").is_empty());

    group = Sentinels::start();
    let site = site_on(&group.url());
    let gateway = site.spawn();
    survives(&gateway, || {
        group.primary.process.kill();
        eventually(|| group.all_name(&group.replica));
    });
}
