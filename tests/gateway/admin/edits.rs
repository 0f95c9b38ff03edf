use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use super::site;
use crate::support::*;

#[test]
fn a_policy_is_edited_in_the_file_that_holds_it_and_the_rest_stays() {
    let settings = "# Ours\n[[policy]]  # first\nid = \"toml\"\nendpoint = \"/t\"\nlimit = \"${LIMIT:-1}/min\" # low\n";
    let table = "Endpoint;Limit;Owner\r\n# keep\r\n /a ;1/min;ann\r\n/b;2/min;bob\r\n";
    let site = Site::new(settings).with_admin().policies(table);
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    let mut listed = admin.get("/admin/policies")["policies"].take();
    listed[0]["layer"] = json!("extra");
    admin.ok("PUT", "/admin/policies/toml", listed[0].take());
    assert!(
        site.read("gateway.toml").contains(&format!("{settings}layer = \"extra\"\n")),
        "{}",
        site.read("gateway.toml")
    );

    let id = listed[1]["id"].as_str().unwrap();
    assert_eq!(gateway.get("/a").status(), 200);
    admin.ok("PUT", &format!("/admin/policies/{id}"), json!({"endpoint": "/a", "limit": "5/min"}));
    assert_eq!(
        site.read("rate_limit_policies.csv"),
        format!("Endpoint;Limit;Owner;id\r\n# keep\r\n /a ;5/min;ann;{id}\r\n/b;2/min;bob;\r\n")
    );
    assert_eq!(gateway.get("/a").send().standing(), (200, 5, 3));

    let before = site.everything_in("rate_limit_policies.csv") + &site.read("gateway.toml");
    for (id, fields) in
        [("new", json!({"limit": "often"})), ("new", json!({"limt": "1/s"})), ("toml", json!({"endpoint": "/t"}))]
    {
        assert_eq!(admin.send("PUT", &format!("/admin/policies/{id}"), fields).status(), 400);
    }
    assert_eq!(site.everything_in("rate_limit_policies.csv") + &site.read("gateway.toml"), before);
    let delete = |id: &str| admin.call("DELETE", &format!("/admin/policies/{id}")).status();
    assert_eq!([delete("toml"), delete(id), delete(id)], [200, 200, 404]);
    assert_eq!(admin.get("/admin/policies")["total"], 1);
}

#[test]
fn a_hand_edit_made_at_the_same_time_is_kept() {
    let site = site().file("ip_blocklist.csv", "ip_or_cidr,description\n");
    let gateway = site.start();
    let admin = site.log_in(&gateway, "operator");
    at_once(2, |who| {
        for number in 0..40 {
            if who == 0 {
                admin.ok(
                    "POST",
                    "/admin/blocklist/add",
                    json!({"ip": format!("10.0.0.{number}"), "description": "=cmd()"}),
                );
            } else {
                let mut file = fs::OpenOptions::new().append(true).open(site.path("ip_blocklist.csv")).unwrap();
                file.write_all(format!("10.0.1.{number},by hand\n").as_bytes()).unwrap();
                std::thread::sleep(std::time::Duration::from_millis(7));
            }
        }
    });
    let file = site.read("ip_blocklist.csv");
    assert_eq!((file.matches(",'=cmd()").count(), file.matches("by hand").count()), (40, 40), "{file}");
}

#[test]
fn a_read_only_folder_gives_409_and_blocks_still_work() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    fs::set_permissions(site.path(""), Permissions::from_mode(0o555)).unwrap();
    let (status, reason) = admin.send("POST", "/admin/blocklist/add", json!({"ip": "192.0.2.1"})).error();
    assert!(status == 409 && reason.contains("read-only"), "{reason}");
    admin.ok("POST", "/admin/blocks", json!({"source": "192.0.2.1", "type": "ip"}));
    assert_eq!(gateway.get("/").forwarded_for("192.0.2.1").status(), 403);
    fs::set_permissions(site.path(""), Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn a_reset_finds_counters_by_either_of_their_values() {
    on_both_stores(|redis| {
        let site = site().policies("limit,per\n1/hour,ip+header:Email\n").on(redis);
        let gateway = site.start();
        let admin = site.log_in(&gateway, "operator");
        let call = |address: &str, email: &str| gateway.get("/").forwarded_for(address).with("Email", email).status();
        let statuses =
            || [call("192.0.2.1", "ann@a.test"), call("192.0.2.1", "bob@a.test"), call("2001:db8::1", "ann@a.test")];
        assert_eq!([statuses(), statuses()], [[200; 3], [429; 3]]);
        for (value, expected) in
            [("Ann@a.test", [200, 429, 200]), ("192.0.2.1", [200, 200, 429]), ("2001:db8::9", [429, 429, 200])]
        {
            admin.ok("POST", &format!("/admin/rate-limits/{value}/reset"), json!({}));
            assert_eq!(statuses(), expected);
        }
    });
}

#[test]
fn kills_during_200_writes_leave_every_file_valid_and_every_acknowledged_change_present() {
    let site = site();
    let mut gateway = site.spawn();
    let mut admin = site.log_in(&gateway, "admin").lasting();
    let (mut acknowledged, mut number, mut kills) = (Vec::new(), 0u64, 0);
    while number < 200 {
        let delay = std::time::Duration::from_micros(gateway::limit::digest(b'k', &[kills]) % 150_000);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(delay);
                gateway.process().kill();
            });
            loop {
                number += 1;
                let (address, name) = (format!("10.0.{}.{}", number / 200, number % 200), format!("name-{number}-"));
                let (method, target, body, file, mark) = match number % 4 {
                    0 => (
                        "POST",
                        "/admin/blocklist/add".to_owned(),
                        json!({"ip": address, "description": name}),
                        "ip_blocklist.csv",
                        name,
                    ),
                    1 => (
                        "POST",
                        "/admin/blocks".to_owned(),
                        json!({"source": address, "reason": name}),
                        "state/admin_blocks.csv",
                        name,
                    ),
                    2 => (
                        "POST",
                        "/admin/clients".to_owned(),
                        json!({"clientName": name, "tier": "free"}),
                        "clients.csv",
                        name,
                    ),
                    _ => (
                        "PUT",
                        format!("/admin/policies/{name}"),
                        json!({"endpoint": format!("/{name}"), "limit": "1/s"}),
                        "rate_limit_policies.csv",
                        name,
                    ),
                };
                let Some(reply) = admin.call(method, &target).json(body).try_send() else { break };
                assert_eq!(reply.status(), 200, "{}", reply.text());
                acknowledged.push((file, mark));
            }
        });
        kills += 1;
        gateway = site.spawn();
        admin = admin.at(&gateway);
        assert_eq!(site.json("check")["errors"], json!([]));
        assert!(!gateway.log().contains("ERROR"), "{}", gateway.log());
    }
    let audit = admin.get("/admin/audit").to_string();
    assert!(kills >= 3 && !acknowledged.is_empty());
    for (file, mark) in acknowledged {
        assert!(
            site.read(file).contains(&mark) && audit.contains(&mark),
            "{mark} is not in {file} and the audit trail"
        );
    }
    admin.ok("POST", "/admin/policies/rollback", json!({}));
}

#[test]
fn rolling_back_a_refused_edit_keeps_a_copy_of_it_and_the_version_in_use() {
    let site = Site::new("").with_admin().file("clients.csv", "api_key,client_name,tier\nk,acme,free\n");
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    admin.ok("DELETE", "/admin/clients", json!({"clientName": "acme"}));
    site.write("ip_blocklist.csv", "192.0.2.1\n192.0.2.x\n");
    assert_eq!(admin.send("POST", "/admin/policies/reload", json!({})).status(), 400);
    admin.ok("POST", "/admin/policies/rollback", json!({}));
    assert_eq!((gateway.get("/").key("k").status(), site.run("check").0), (401, 0));
    assert_eq!(site.read("ip_blocklist.csv.refused"), "192.0.2.1\n192.0.2.x\n");
    assert!(!site.path("clients.csv.refused").exists());
}

#[test]
fn entries_and_blocks_take_an_expiry_and_adding_again_keeps_the_description() {
    let site = Site::new("").with_admin().file("ip_blocklist.csv", "ip_or_cidr,description\n192.0.2.1,scraper\n");
    let gateway = site.start();
    let (admin, expiry) = (site.log_in(&gateway, "admin"), gateway::base::dates::format(gateway.now() + HOUR));
    admin.ok("POST", "/admin/blocklist/add", json!({"ip": "192.0.2.1", "expires": expiry}));
    admin.ok("POST", "/admin/blocks", json!({"source": "192.0.2.2", "expiry": expiry}));
    assert_eq!(site.read("ip_blocklist.csv"), format!("ip_or_cidr,description,expires\n192.0.2.1,scraper,{expiry}\n"));
    assert_eq!(admin.send("POST", "/admin/blocks", json!({"source": "::1", "expiry": "2020-01-01"})).status(), 400);
    let statuses = || ["192.0.2.1", "192.0.2.2"].map(|address| gateway.get("/").forwarded_for(address).status());
    assert_eq!(statuses(), [403, 403]);
    site.advance(HOUR);
    assert_eq!(statuses(), [200, 200]);
}

#[test]
fn a_reset_does_not_put_a_cookie_in_the_audit_trail() {
    let site = Site::with_policies("limit,per\n1/min,cookie:sid\n").with_admin();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    admin.ok("POST", "/admin/rate-limits/s3cr3t42/reset", json!({}));
    assert_eq!(admin.get("/admin/audit")["entries"][0]["target"], "s3…");
}

#[test]
fn revoking_one_client_among_rows_that_end_in_cr_spares_the_others() {
    let site = Site::new("").file("clients.csv", "api_key,client_name,tier\ra,ann,free\rb,bob,free\rc,cy,free\n");
    assert_eq!(site.run("keys revoke bob").0, 0);
    let gateway = site.start();
    assert_eq!(["a", "b", "c"].map(|key| gateway.get("/").key(key).status()), [200, 401, 200]);
}

#[test]
fn no_description_changes_who_else_is_blocked_or_outgrows_a_cell() {
    let header = "see\nip_or_cidr;description;added_date;expires\n198.51.100.0/24\n#";
    for file in ["ip_or_cidr,description\n192.0.2.1,old\n", "192.0.2.1 # old\n"] {
        let site = Site::new("").with_admin().file("ip_blocklist.csv", file);
        let gateway = site.start();
        let admin = site.log_in(&gateway, "operator");
        let add = |ip, text: &str| admin.send("POST", "/admin/blocklist/add", json!({"ip": ip, "description": text}));
        let (status, reason) = add("192.0.2.2", &"a".repeat(70_000)).error();
        assert_eq!((status, site.read("ip_blocklist.csv")), (400, file.to_owned()), "{reason}");
        assert_eq!([add("192.0.2.2", header).status(), add("192.0.2.3", "abuse | ip").status()], [200, 200]);
        let status = |address| gateway.get("/").forwarded_for(address).status();
        assert_eq!(["192.0.2.1", "192.0.2.2", "192.0.2.3", "198.51.100.7"].map(status), [403, 403, 403, 200]);
    }
}
