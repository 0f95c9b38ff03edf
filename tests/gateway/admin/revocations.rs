//! A revoked key stays revoked until an admin restores it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use super::{CLIENTS, site};
use crate::support::*;

fn with_key(gateway: &Gateway) -> u16 {
    gateway.get("/").key("acme-key").status()
}

fn warns(reply: &Value) -> bool {
    reply["warnings"].as_array().unwrap().iter().any(|warning| warning["type"] == "REVOKED_KEY")
}

#[test]
fn a_revocation_outlasts_a_rollback_an_older_file_and_a_restart_and_is_warned_of() {
    on_both_stores(|redis| {
        let site = site().on(redis);
        let mut gateway = site.spawn();
        let admin = site.log_in(&gateway, "admin").lasting();
        assert!(!warns(&admin.ok("DELETE", "/admin/clients", json!({"clientName": "acme"}))));
        assert!(warns(&admin.ok("POST", "/admin/policies/rollback", json!({}))));
        assert_eq!((site.read("clients.csv").as_str(), with_key(&gateway)), (CLIENTS, 401));
        assert!(warns(&admin.ok("POST", "/admin/policies/validate", json!({}))) && warns(&site.json("check")));
        let listed = admin.get("/admin/clients")["clients"][0].take();
        assert_eq!((&listed["active"], &listed["status"]), (&json!(false), &json!("revoked")));
        assert!(site.run("keys list").1.contains("revoked"));
        assert_eq!(site.json("explain GET / -H X-API-Key:acme-key")["status"], 401);

        gateway.terminate();
        redis.inspect(|redis| redis.query::<()>("FLUSHALL"));
        let gateway = site.spawn();
        gateway.wait_for_log("REVOKED_KEY");
        assert_eq!(with_key(&gateway), 401);
        admin.at(&gateway).ok("POST", "/admin/clients/restore", json!({"keyId": listed["keyId"]}));
        assert_eq!(with_key(&gateway), 200);
        assert!(!warns(&admin.at(&gateway).get("/admin/policies/stats")));
    });
}

#[test]
fn no_block_route_ends_or_replaces_a_revocation_but_an_admins_explicit_restoration() {
    let site = site();
    let gateway = site.start();
    let (admin, operator) = (site.log_in(&gateway, "admin"), site.log_in(&gateway, "operator"));
    let revocation = json!({"source": "acme-key", "type": "revoked_key"});
    let brief = |kind| json!({"source": "acme-key", "type": kind, "duration": "100ms"});
    admin.ok("POST", "/admin/blocks", revocation.clone());
    let attempts = [
        (&operator, "DELETE", revocation.clone(), 403),
        (&operator, "POST", brief("revoked_key"), 403),
        (&admin, "POST", brief("revoked_key"), 400),
        (&operator, "DELETE", json!({"source": "acme-key"}), 404),
        (&operator, "POST", brief("api_key"), 200),
    ];
    for (who, method, body, status) in attempts {
        assert_eq!(who.send(method, "/admin/blocks", body).status(), status);
        site.advance(SECOND);
        assert_eq!(with_key(&gateway), 401);
    }
    admin.ok("DELETE", "/admin/blocks", revocation);
    assert_eq!(with_key(&gateway), 200);
}

#[test]
fn the_commands_work_with_the_gateway_stopped_and_are_known_at_once_with_it_running() {
    let site = site().set("state_dir", "a-long-name-".repeat(10));
    assert_eq!(site.run("keys revoke acme").0, 0);
    site.write("clients.csv", CLIENTS);
    let gateway = site.start();
    assert_eq!(with_key(&gateway), 401);
    for (command, status) in [("restore acme", 200), ("revoke acme-key", 401), ("restore acme-key", 200)] {
        assert_eq!((site.run(&format!("keys {command}")).0, with_key(&gateway)), (0, status), "{command}");
    }
    let (_, added) = site.run("keys add shop");
    assert_eq!(gateway.get("/").key(added.lines().next().unwrap()).status(), 200);
    assert_eq!(site.run("keys restore nobody").0, 1);
}

#[test]
fn a_key_is_revoked_and_restored_in_a_read_only_folder() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    fs::set_permissions(site.path(""), Permissions::from_mode(0o555)).unwrap();
    assert!(warns(&admin.ok("DELETE", "/admin/clients", json!({"clientName": "acme"}))));
    assert_eq!(with_key(&gateway), 401);
    assert_eq!((site.run("keys restore acme").0, with_key(&gateway)), (0, 200));
    fs::set_permissions(site.path(""), Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn a_key_made_inactive_by_hand_is_only_suspended() {
    on_both_stores(|redis| {
        let site = site().on(redis);
        let gateway = site.start();
        site.write("clients.csv", "api_key,client_name,tier,active\nacme-key,acme,basic,false\n");
        site.log_in(&gateway, "admin").reload();
        assert!(with_key(&gateway) == 401 && site.run("keys list").1.contains("suspended"));
        drop(gateway);
        site.write("clients.csv", CLIENTS);
        assert_eq!(with_key(&site.start()), 200);
    });
}

#[test]
fn a_key_that_only_the_audit_trail_shows_as_revoked_is_revoked_for_good() {
    let site = site();
    assert_eq!(site.run("keys revoke acme").0, 0);
    // That is all that a release without the ledger left behind.
    ["state/ledger.v1.jsonl", "state/admin_blocks.csv"]
        .iter()
        .for_each(|name| fs::remove_file(site.path(name)).unwrap());
    drop(site.start());
    site.write("clients.csv", CLIENTS);
    assert_eq!(with_key(&site.start()), 401);
}

#[test]
fn a_damaged_or_torn_ledger_loses_only_its_bad_lines() {
    let site = site();
    assert_eq!(site.run("keys revoke acme").0, 0);
    site.write("clients.csv", CLIENTS);
    for ending in ["{\"kind\":\"blo", "garbage\n"] {
        fs::remove_file(site.path("state/admin_blocks.csv")).unwrap();
        site.write("state/ledger.v1.jsonl", site.read("state/ledger.v1.jsonl") + ending);
        assert_eq!((site.run("keys revoke acme").0, with_key(&site.start())), (0, 401));
        assert!(site.read("state/ledger.v1.jsonl").lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
    }
    assert!(site.read("state/ledger.v1.jsonl.corrupt").contains("garbage"));
}

#[test]
fn a_clients_tier_and_expiry_are_changed_in_its_rows() {
    let site = Site::new("")
        .with_admin()
        .file("clients.csv", "api_key,client_name,tier\na,acme,free\nb,acme,free\nc,shop,free\n");
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    let limits =
        || ["a", "b", "c"].map(|key| gateway.get("/").key(key).send().field("X-RateLimit-Limit").map(str::to_owned));
    admin.ok("PATCH", "/admin/clients", json!({"clientName": "acme", "tier": "Basic", "expires": "2020-01-01"}));
    assert_eq!(limits(), [None, None, Some("1".to_owned())]);
    admin.ok("PATCH", "/admin/clients", json!({"clientName": "acme", "expires": null}));
    assert_eq!(limits(), ["5", "5", "1"].map(|limit| Some(limit.to_owned())));
    let bodies = [
        json!({"clientName": "acme", "tier": "gold"}),
        json!({"clientName": "acme"}),
        json!({"clientName": "x", "tier": "free"}),
    ];
    assert_eq!(bodies.map(|body| admin.send("PATCH", "/admin/clients", body).status()), [400, 400, 404]);
}
