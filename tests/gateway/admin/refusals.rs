//! Why callers were refused, whom shadows would refuse, and how much each client used.

use super::site;
use crate::support::*;

const POLICIES: &str = "id,endpoint,limit,layer,mode\nsearch,/search,2/hour,a,\ntrial,,1/hour,b,shadow\n";

/// Each row's `fields`, as one line.
fn lines(rows: &Value, fields: &[&str]) -> Vec<String> {
    let line =
        |row: &Value| fields.iter().map(|field| row[field].to_string().replace('"', "")).collect::<Vec<_>>().join(" ");
    rows.as_array().unwrap().iter().map(line).collect()
}

#[test]
fn refusals_and_shadow_hits_are_kept_by_caller_for_a_time() {
    on_both_stores(|redis| {
        let site = site().policies(POLICIES).on(redis).file("ip_blocklist.csv", "2001:db8::/32\n");
        let gateway = site.start();
        let admin = site.log_in(&gateway, "admin").lasting();
        let grounds = |caller: &str| {
            lines(&admin.get(&format!("/admin/refusals/{caller}"))["refusals"], &["status", "policy", "limit", "count"])
        };
        assert_eq!(gateway.get("/search").key("acme-key").forwarded_for("192.0.2.1").admitted(5), 2);
        assert_eq!(gateway.get("/").forwarded_for("2001:db8::7").status(), 403);
        admin.reload();
        assert_eq!([grounds("acme"), grounds("192.0.2.1")], [["429 search 2/hour 3"]; 2]);
        assert_eq!(grounds("2001:db8::7"), ["403 null null 1"]);
        let shadow = admin.get("/admin/shadow/trial");
        let would_refuse = &shadow["counts"]["wouldRefuse"];
        assert!(would_refuse.as_u64() >= Some(1));
        assert_eq!(lines(&shadow["clients"], &["name", "wouldRefuse"]), [format!("acme {would_refuse}")]);
        assert_eq!(admin.call("GET", "/admin/shadow/search").status(), 404);
        site.advance(61 * MINUTE);
        eventually(|| grounds("acme").is_empty());
    });
}

#[test]
fn a_refusal_in_decision_mode_is_kept_too() {
    let site = site().policies(POLICIES).set("upstream", "none");
    let gateway = site.start();
    let question =
        gateway.get("/").key("acme-key").with("X-Forwarded-Method", "GET").with("X-Forwarded-Uri", "/search");
    assert_eq!(question.forwarded_for("192.0.2.1").admitted(3), 2);
    let refusals = &site.log_in(&gateway, "viewer").get("/admin/refusals/acme")["refusals"];
    assert_eq!(lines(refusals, &["policy", "endpoint"]), ["search /search"]);
}

#[test]
fn usage_adds_up_by_client_and_day_across_a_restart() {
    let site = site().policies(POLICIES);
    site.advance(DAY - site.clock.now() % DAY);
    let (first_day, gateway) = (site.clock.now(), site.start());
    let admin = site.log_in(&gateway, "admin").lasting();
    gateway.get("/search").key("acme-key").admitted(3);
    site.advance(DAY);
    drop(gateway);
    let gateway = site.start();
    gateway.get("/").key("acme-key").admitted(1);
    gateway.get("/").admitted(1);
    let admin = admin.at(&gateway);
    let usage = admin.get("/admin/usage/clients");
    assert_eq!(lines(&usage["clients"], &["client", "allowed", "refused"]), ["acme 3 1", "127.0.0.1 1 0"]);
    assert_eq!(lines(&usage["days"], &["allowed", "refused"]), ["2 1", "2 0"]);
    let day = gateway::base::dates::format(first_day)[..10].replace('-', "");
    assert_eq!(admin.get(&format!("/admin/usage/clients?clientName=acme&to={day}"))["totals"]["allowed"], 2);
    let file =
        admin.call("GET", &format!("/admin/usage/clients?format=csv&from={first_day}&to={}", first_day + DAY)).send();
    assert_eq!(file.text().lines().collect::<Vec<_>>(), ["client,allowed,refused,units", "acme,2,1,0"]);
}
