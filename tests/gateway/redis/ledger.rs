//! What an admin has decided lasts, whatever happens to Redis and in whatever order gateways come and go.

use gateway::identity::blocks::{Block, BlockKind};
use gateway::identity::clients::Fingerprint;
use gateway::store::{Ledger, Store};
use redis::Commands;
use rustix::process::Signal;

use crate::support::*;

const CLIENTS: &str = "api_key,client_name,tier\nacme-key,acme,enterprise\n";
const ADDRESS: &str = "192.0.2.7";
const FORMAT_1: &str = "rate_limit:{fleet}:1:blocks";

fn site_on(redis: &Redis) -> Site {
    Site::with_policies("limit\nunlimited\n").with_admin().file("clients.csv", CLIENTS).on(Some(redis))
}

fn from_address(gateway: &Gateway) -> u16 {
    gateway.get("/").forwarded_for(ADDRESS).status()
}

fn with_key(gateway: &Gateway) -> u16 {
    gateway.get("/").key("acme-key").status()
}

/// Returns once `to` has heard all that the admin's gateway had decided.
fn settle(admin: &Operator, to: &Gateway) {
    let source = std::net::Ipv6Addr::from(gateway::base::random::<16>()).to_string();
    admin.ok("POST", "/admin/blocks", json!({"source": source}));
    eventually(|| to.get("/").forwarded_for(&source).status() == 403);
}

#[test]
fn a_lifting_made_while_redis_hangs_outlasts_a_restart() {
    let redis = Redis::start();
    let site = site_on(&redis).set("store.timeout", "100ms");
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    admin.ok("POST", "/admin/blocks", json!({"source": ADDRESS}));
    eventually(|| redis.query(&format!("EXISTS {FORMAT_1}")));
    redis.process.signal(Signal::STOP);
    admin.ok("DELETE", "/admin/blocks", json!({"source": ADDRESS}));
    drop(gateway);
    redis.process.signal(Signal::CONT);
    assert_eq!(from_address(&site.start()), 200);
}

#[test]
fn a_gateway_that_was_away_for_a_year_brings_back_no_block_that_was_lifted_or_shortened() {
    for (method, ending) in
        [("DELETE", json!({"source": ADDRESS})), ("POST", json!({"source": ADDRESS, "duration": "1s"}))]
    {
        let redis = Redis::start();
        let sites = [(); 2].map(|()| site_on(&redis));
        let [here, there] = sites.each_ref().map(Site::start);
        let admin = sites[0].log_in(&here, "admin");
        admin.ok("POST", "/admin/blocks", json!({"source": ADDRESS}));
        eventually(|| from_address(&there) == 403);
        drop(there);
        admin.ok(method, "/admin/blocks", ending);
        drop(here);
        sites.iter().for_each(|site| site.advance(365 * DAY));
        drop(sites[0].start());
        redis.query::<()>("FLUSHALL");

        let (there, here) = (sites[1].start(), sites[0].start());
        eventually(|| from_address(&there) == 200);
        assert_eq!(from_address(&here), 200);
        assert!(!sites[0].read("state/ledger.v1.jsonl").contains(ADDRESS));
    }
}

#[test]
fn a_gateway_whose_clock_is_behind_has_the_last_word_if_it_speaks_last() {
    let redis = Redis::start();
    let sites = [(); 2].map(|()| site_on(&redis));
    sites[0].advance(400 * DAY);
    let [ahead, behind] = sites.each_ref().map(Site::start);
    sites[0].log_in(&ahead, "admin").ok("POST", "/admin/blocks", json!({"source": ADDRESS}));
    eventually(|| from_address(&behind) == 403);
    sites[1].log_in(&behind, "admin").ok("DELETE", "/admin/blocks", json!({"source": ADDRESS}));
    eventually(|| from_address(&ahead) == 200);
}

#[test]
fn a_revocation_outlasts_a_redeployed_file_and_is_restored_through_any_gateway() {
    let redis = Redis::start();
    let sites = [(); 2].map(|()| site_on(&redis));
    let [here, there] = sites.each_ref().map(Site::start);
    let admins = [sites[0].log_in(&here, "admin"), sites[1].log_in(&there, "admin")];
    admins[0].ok("DELETE", "/admin/clients", json!({"clientName": "acme"}));
    let revoked = sites[0].read("clients.csv");
    for file in [CLIENTS, &revoked] {
        sites[0].write("clients.csv", file);
        admins[0].reload();
        settle(&admins[0], &there);
        assert_eq!([with_key(&here), with_key(&there)], [401, 401]);
    }
    admins[1].ok("POST", "/admin/clients/restore", json!({"clientName": "acme"}));
    eventually(|| [with_key(&here), with_key(&there)] == [200, 200]);
}

#[test]
fn a_command_tells_the_fleet_itself_while_its_gateway_is_stopped() {
    let redis = Redis::start();
    let sites = [(); 3].map(|()| site_on(&redis));
    let running = sites[0].start();
    for (site, command, status) in [(&sites[1], "keys revoke acme", 401), (&sites[2], "keys restore acme", 200)] {
        assert_eq!(site.run(command).0, 0);
        eventually(|| with_key(&running) == status);
    }
    assert_eq!(with_key(&sites[1].start()), 200);
}

#[test]
fn a_suspension_reaches_the_fleet_and_ends_with_the_file() {
    let redis = Redis::start();
    let sites = [(); 2].map(|()| site_on(&redis));
    let [_here, there] = sites.each_ref().map(Site::start);
    for (active, status) in [(false, 401), (true, 200)] {
        sites[0].write("clients.csv", format!("api_key,client_name,tier,active\nacme-key,acme,free,{active}\n"));
        eventually(|| with_key(&there) == status);
    }
}

#[test]
fn gateways_of_format_1_are_heard_and_told_but_cannot_undo_a_revocation() {
    let redis = Redis::start();
    let site = site_on(&redis);
    let gateway = site.start();
    let (admin, now) = (site.log_in(&gateway, "admin"), site.clock.now());
    let field = |kind: &str, source: &str| Fingerprint::of(format!("{kind}:{source}")).to_string();
    let say = |kind: &str, source: &str, at: u64, expires: Option<u64>| {
        let block = json!({"kind": kind, "source": source, "reason": "", "added_at": at, "expires": expires, "added_by": "(file)"});
        let () = redis.connection().hset(FORMAT_1, field(kind, source), block.to_string()).unwrap();
        redis.query::<()>(&format!("SET rate_limit:{{fleet}}:1:mark {kind}{at}"));
    };
    let is_told = |kind: &str, source: &str, after: u64, expires: Value| {
        let block: String = redis.connection().hget(FORMAT_1, field(kind, source)).unwrap();
        let block: Value = serde_json::from_str(&block).unwrap();
        block["added_at"].as_u64().unwrap() > after && block["expires"] == expires
    };
    for (at, expires, status) in [(now, None, 403), (now + 1, Some(0), 200), (now + 2, None, 403)] {
        say("ip", ADDRESS, at, expires);
        eventually(|| from_address(&gateway) == status);
    }
    admin.ok("DELETE", "/admin/blocks", json!({"source": ADDRESS}));
    eventually(|| is_told("ip", ADDRESS, now + 2, json!(0)));

    let id = Fingerprint::of("acme-key").to_string();
    say("revoked_key", &id, now, None);
    eventually(|| with_key(&gateway) == 401);
    say("revoked_key", &id, now + 5, Some(0));
    eventually(|| is_told("revoked_key", &id, now + 5, Value::Null));
    assert_eq!(with_key(&gateway), 401);
    admin.ok("POST", "/admin/clients/restore", json!({"keyId": id}));
    eventually(|| is_told("revoked_key", &id, now + 6, json!(0)));
    assert_eq!(with_key(&gateway), 200);
}

#[test]
fn one_more_change_is_exchanged_alone_and_evicted_entries_are_posted_again() {
    let redis = Redis::start();
    let site = site_on(&redis);
    let (boot, now) = (gateway::config::read::load_usable(&site.setup()).unwrap().boot.clone(), site.clock.now());
    let block = |number: usize| {
        let (source, reason, added_by) = (format!("client-{number}"), String::new(), "ann".to_owned());
        Block { kind: BlockKind::Client, source, reason, added_at: now, expires: None, added_by }
    };
    gateway::daemon::control_runtime().unwrap().block_on(async {
        let counters = Store::new(&boot.store, &site.clock).counters().await;
        let ledgers: [Ledger; 3] = Default::default();
        let exchange = async |which: &[usize]| {
            for index in which {
                ledgers[*index].exchange(&counters, now).await.unwrap();
            }
        };
        ledgers[0].impose((0..1200).map(block).collect(), now).unwrap();
        exchange(&[0, 1]).await;
        redis.query::<()>("CONFIG RESETSTAT");
        ledgers[0].impose(vec![block(1200)], now).unwrap();
        exchange(&[0, 1]).await;
        assert_eq!(ledgers[1].in_force(now).len(), 1201);
        let calls = |name| redis.statistic("commandstats", name).split(',').next().unwrap().to_owned();
        assert_eq!([calls("cmdstat_hgetall"), calls("cmdstat_hset")], ["", "calls=2"]);

        redis.query::<()>("DEL rate_limit:{fleet}:2:ledger");
        exchange(&[0; 25]).await;
        exchange(&[2]).await;
        assert_eq!(ledgers[2].in_force(now).len(), 1201);
    });
}

#[test]
fn bans_neither_replace_a_block_nor_crowd_out_a_revocation() {
    let (ledger, id) = (Ledger::default(), Fingerprint::of("acme-key"));
    let block = |number: u32, by: &str, expires| {
        let (source, reason) = (std::net::Ipv4Addr::from(number).to_string(), String::new());
        Block { kind: BlockKind::Ip, source, reason, added_at: 1, expires, added_by: by.to_owned() }
    };
    let ban = |number| block(number, Block::BAN_RULE, Some(10));
    ledger.impose(vec![block(0, "ann", None)], 1).unwrap();
    ledger.impose((0..100_000).map(ban).collect(), 2).unwrap();
    assert!(ledger.impose(vec![ban(100_000)], 3).is_err());
    ledger.revoke(&[id], "ann", "", 4).unwrap();
    assert!(ledger.is_revoked(id) && ledger.in_force(10).len() == 2);
}
