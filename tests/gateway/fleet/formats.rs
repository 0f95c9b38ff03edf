//! `tests/fixtures/v2/redis-fleet.txt` is what a fleet left in Redis: a record of each kind, a user, a token and its
//! figures. Its ledger's values are also the lines of the state folder's copy. Its secrets guard nothing.

use redis::Commands;

use super::*;

const SAMPLED_AT: u64 = 1_798_109_032_237;
const KEY: &str = "gwk_c992ae5d7994cb1e2aa7347b807d3a490eb60298de901bc5";
const TOKEN: &str = "gwt_4bbd9d108f7693b41f70297d4cff6c3b468fac9cf9473c62";

#[test]
fn a_fleets_records_and_figures_open_from_redis_and_its_records_from_disk() {
    let mut redis = Redis::start();
    let (sample, mut lines) = (Site::copy_of(&repository("tests/fixtures/v2")).read("redis-fleet.txt"), String::new());
    for line in sample.lines() {
        let [key, field, value] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let () = redis.connection().hset(key, field, value).unwrap();
        lines.extend(key.ends_with("ledger").then(|| format!("{value}\n")));
    }
    let [from_redis, from_disk] = sites(&redis);
    for (site, has_redis) in [(from_redis, true), (from_disk.file("state/ledger.v1.jsonl", lines), false)] {
        site.clock.set(SAMPLED_AT + MINUTE);
        site.change_setting("store.on_failure", "local");
        let gateway = site.start();
        let admin = Operator { address: gateway.admin_address.unwrap(), token: TOKEN.to_owned() };
        if has_redis {
            assert_eq!(admin.get("/admin/usage?client=shop")["totals"]["allowed"], 3);
            assert_eq!(admin.get("/admin/audit")["entries"][0]["action"], "policy.put");
        }
        let allowlisted = gateway.get("/filed").forwarded_for("192.0.2.2");
        let calls = [gateway.get("/").key(KEY), gateway.get("/").key("filed-key"), gateway.get("/filed"), allowlisted];
        assert_eq!(calls.each_ref().map(limit), [20, 1000, 7, 200]);
        assert_eq!(gateway.get("/").forwarded_for("192.0.2.1").send().error().1, "Ask help@example.com");
        assert_eq!(admin.get("/admin/policies/history")["currentVersion"], 9);
        redis.process.kill();
    }
}
