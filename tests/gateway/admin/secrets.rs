use std::os::unix::fs::PermissionsExt;

use base64::prelude::*;
use hmac::{Hmac, KeyInit, Mac};

use super::{CLIENTS, site};
use crate::support::*;

const MASTER_KEYS: [&str; 2] = [
    "1111111111111111111111111111111111111111111111111111111111111111",
    "IiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiI=",
];

fn signed(gateway: &Gateway, client: &str, secret: &str) -> Call {
    let input = format!(r#"("@method" "@authority" "@path");created={};keyid="{client}""#, gateway.now() / SECOND);
    let base = format!("\"@method\": GET\n\"@authority\": gateway.test\n\"@path\": /\n\"@signature-params\": {input}");
    let mac =
        Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap().chain_update(base).finalize().into_bytes();
    gateway
        .get("/")
        .with("Signature-Input", format!("sig={input}"))
        .with("Signature", format!("sig=:{}:", BASE64_STANDARD.encode(mac)))
}

fn first_line(output: (i32, String)) -> String {
    assert_eq!(output.0, 0, "{}", output.1);
    output.1.lines().next().unwrap().to_owned()
}

#[test]
fn a_signature_works_once_across_the_fleet_and_not_once_it_is_stale() {
    on_both_stores(|redis| {
        let sites = [(); 2].map(|()| {
            site().file("clients.csv", "api_key,client_name,tier,signing_secret\nk,acme,premium,s3cret\n").on(redis)
        });
        let [here, there] = sites.each_ref().map(Site::start);
        let request = signed(&here, "acme", "s3cret").key("k");
        assert_eq!((request.status(), request.send().error().1), (200, "The signature has been used before".into()));
        assert_eq!(
            Connection::open(there.address).send(request.wire()).message().unwrap().status(),
            if redis.is_some() { 401 } else { 200 }
        );
        sites[0].advance(SECOND);
        let unused = signed(&here, "acme", "s3cret").key("k");
        for call in [
            signed(&here, "acme", "wrong").key("k"),
            signed(&here, "other", "s3cret").key("k"),
            here.get("/").key("k"),
            unused.json(json!({})),
        ] {
            assert_eq!(call.send().json()["error"]["code"], "INVALID_SIGNATURE");
        }
        sites[0].advance(5 * MINUTE + SECOND);
        assert_eq!(unused.send().error(), (401, "The signature is stale".into()));
    });
}

#[test]
fn keys_are_added_listed_sealed_and_revoked_beside_a_running_gateway() {
    let site = site().policies("api_key,limit\nacme-key,77/min\n");
    let gateway = site.start();
    assert!(site.run("check").1.contains("gateway keys encrypt"));
    let key = first_line(site.run("keys add shop --tier Premium"));
    assert_eq!(gateway.get("/").key(&key).status(), 200);
    assert_eq!(first_line(site.run("keys encrypt")), "rows sealed: 2");
    let files = site.read("clients.csv") + &site.read("rate_limit_policies.csv");
    assert!(files.matches("enc:v1:").count() == 2 && !files.contains("acme-key") && !files.contains(&key), "{files}");
    assert_eq!(std::fs::metadata(site.path("state/master.key")).unwrap().permissions().mode() & 0o777, 0o600);

    let listed = site.run("keys list").1;
    let id = listed.lines().find(|line| line.starts_with("shop")).unwrap().rsplit(' ').next().unwrap();
    first_line(site.run(&format!("keys revoke {id}")));
    assert_eq!(gateway.get("/").key(&key).status(), 401);
    assert_eq!((gateway.get("/").key("acme-key").send().standing().1, site.run("keys revoke nobody").0), (77, 1));
}

#[test]
fn a_wrong_or_missing_master_key_is_a_clear_error_and_destroys_nothing() {
    let mut site = site().variable("GATEWAY_MASTER_KEY", MASTER_KEYS[0]);
    let key = first_line(site.run("keys add shop"));
    site.add_user("ann", "admin");
    drop(site.start());
    let (before, right) = (site.everything_in(""), site.environment.clone());
    for (variable, complaint) in [
        (MASTER_KEYS[1], "the master key is the wrong one"),
        ("", "the master key is missing"),
        ("short", "not 32 bytes"),
    ] {
        site.environment[0].1 = variable.to_owned();
        for words in [
            "",
            "check",
            "keys add other",
            "keys encrypt",
            "keys rotate-master",
            "admin add-user bob --role admin --password-stdin",
        ] {
            let (code, output) = run(&mut site.command(words), PASSWORD.as_bytes());
            assert!(code == 1 && output.contains(complaint), "{words}: {output}");
        }
    }
    assert_eq!(site.everything_in(""), before);
    site.environment = right;
    assert_eq!(site.start().get("/").key(&key).status(), 200);
}

/// Everything that was sealed still opens: the key, the user's seed, and an old version.
fn all_opens(site: &Site, key: &str, seed: &str) {
    site.advance(MINUTE);
    let gateway = site.start();
    let login = gateway
        .admin("POST", "/admin/login")
        .json(json!({"username": "ann", "password": PASSWORD, "totp": totp(seed, gateway.now())}));
    let admin = Operator {
        address: gateway.admin_address.unwrap(),
        token: login.send().json()["token"].as_str().unwrap().to_owned(),
    };
    let oldest = admin.get("/admin/policies/history")["history"].as_array().unwrap().last().unwrap()["version"].clone();
    admin.ok("POST", "/admin/policies/rollback", json!({"version": oldest}));
    assert_eq!(gateway.get("/").key(key).status(), 200);
}

#[test]
fn rotating_the_master_key_survives_being_killed_at_any_point() {
    let site = site();
    let (key, seed) = (first_line(site.run("keys add shop")), site.add_user("ann", "admin"));
    all_opens(&site, &key, &seed);
    let (first_key, started) = (site.read("state/master.key"), std::time::Instant::now());
    first_line(site.run("keys rotate-master"));
    let whole = started.elapsed();
    for step in 1..=12 {
        let mut rotation = Process::start(&mut site.command("keys rotate-master"));
        std::thread::sleep(whole * step / 12);
        rotation.kill();
        all_opens(&site, &key, &seed);
    }
    first_line(site.run("keys rotate-master"));
    assert!(site.read("state/master.key").lines().count() == 1 && site.read("state/master.key") != first_key);
    all_opens(&site, &key, &seed);
}

#[test]
fn a_master_key_from_the_environment_rotates_too() {
    let mut site = site().variable("GATEWAY_MASTER_KEY", MASTER_KEYS[0]);
    let (key, seed) = (first_line(site.run("keys add shop")), site.add_user("ann", "admin"));
    all_opens(&site, &key, &seed);
    assert!(site.run("keys rotate-master").1.contains("GATEWAY_MASTER_KEY=NEW,OLD"));
    site.environment[0].1 = format!("{},{}", MASTER_KEYS[1], MASTER_KEYS[0]);
    first_line(site.run("keys rotate-master"));
    site.environment[0].1 = MASTER_KEYS[1].to_owned();
    all_opens(&site, &key, &seed);
    assert!(!site.path("state/master.key").exists());
}

#[test]
fn no_secret_is_written_anywhere_and_after_a_month_no_name_or_address_is_left() {
    let (redis, webhook) = (Redis::start(), Backend::start());
    redis.query::<()>("ACL SETUSER gateway on >redis-password ~* +@all");
    let jwt_secret = "the-jwt-secret-of-this-very-test";
    let settings = format!(
        "[log]\naccess = true\nlevel = \"debug\"\n[identity.jwt]\nsecret = \"{jwt_secret}\"\n[alerts]\nwebhook = \"${{HOOK}}\""
    );
    let site = Site::new(&settings)
        .with_admin()
        .file("clients.csv", CLIENTS)
        .on_url(&redis.url().replace("//", "//gateway:${REDIS_PASSWORD}@"));
    let site = site
        .variable("GATEWAY_MASTER_KEY", MASTER_KEYS[0])
        .variable("REDIS_PASSWORD", "redis-password")
        .variable("HOOK", &format!("{}/hook-secret", webhook.url()));
    let site =
        site.policies("endpoint,limit,per\n/by-cookie,1/min,cookie:session\n").file("ip_allowlist.csv", "192.0.2.200");
    let seed = site.add_user("ann", "viewer");
    let mut gateway = site.spawn();
    let session = site.log_in(&gateway, "admin");
    let admin = session.lasting();
    let made =
        admin.ok("POST", "/admin/clients", json!({"clientName": "signing-shop", "tier": "free", "signing": true}));
    let [key, signing_secret] = ["apiKey", "signingSecret"].map(|name| made[name].as_str().unwrap());
    let token = jwt(jwt_secret, json!({"sub": "token-holder"}));
    let calls = [
        signed(&gateway, "signing-shop", signing_secret).key(key),
        gateway.get("/users/acme?password=query-secret").key("acme-key"),
        gateway.get("/").bearer(&token),
        gateway.get("/").key("mistyped-key"),
        gateway.get("/by-cookie").with("Cookie", "session=a-secret-session-cookie"),
    ];
    calls.iter().for_each(|call| _ = call.forwarded_for("198.51.100.77").admitted(6));
    admin.ok("POST", "/admin/rate-limits/a-secret-session-cookie/reset", json!({}));
    admin.ok("PUT", "/admin/policies/for-key", json!({"api_key": "acme-key", "limit": "9/s"}));
    admin.ok(
        "POST",
        "/admin/blocks",
        json!({"source": "acme-key", "type": "api_key", "reason": "acme at 198.51.100.77", "duration": "1h"}),
    );
    admin.ok("POST", "/admin/blocks", json!({"source": "198.51.100.77", "duration": "1h"}));
    admin.ok("POST", "/admin/blocks", json!({"source": "203.0.113.9", "reason": "for good"}));
    admin.ok("DELETE", "/admin/clients", json!({"apiKey": key}));
    assert_eq!(
        gateway
            .admin("POST", "/admin/login")
            .json(json!({"username": "ann", "password": "a-wrong-password", "totp": "1"}))
            .status(),
        401
    );
    eventually(|| !webhook.seen().is_empty() && redis.query::<usize>("HLEN rate_limit:{fleet}:1:blocks") == 4);

    let routes = [
        "stats",
        "traffic",
        "usage",
        "audit",
        "alerts",
        "blocks",
        "clients",
        "tokens",
        "policies",
        "policies/history/1",
        "policies/history/2",
        "policies/history/3",
    ];
    let mut written: String = routes.iter().map(|route| admin.get(&format!("/admin/{route}")).to_string()).collect();
    written += &admin.call("GET", "/metrics").send().text();
    let (totals, audited) =
        (admin.get("/admin/usage")["totals"].take(), admin.get("/admin/audit")["entries"].as_array().unwrap().len());
    gateway.terminate();
    written.extend([
        gateway.log(),
        site.everything_in("state"),
        site.read("rate_limit_policies.csv"),
        site.read("clients.csv").replacen("acme-key", "", 1),
    ]);
    written
        .extend(webhook.seen().iter().map(Message::text).chain([String::from_utf8_lossy(&redis.dump()).into_owned()]));
    let typed = [
        "acme-key",
        "mistyped-key",
        "query-secret",
        "a-secret-session-cookie",
        "a-wrong-password",
        "redis-password",
        "hook-secret",
    ];
    for secret in typed.into_iter().chain([
        key,
        signing_secret,
        &token,
        jwt_secret,
        &seed,
        PASSWORD,
        &session.token,
        &admin.token,
        MASTER_KEYS[0],
    ]) {
        assert!(!written.contains(secret), "{secret} was written");
    }

    let personal = ["198.51.100.77", "acme", "signing-shop", "token-holder"];
    assert!(personal.iter().all(|text| site.everything_in("state").contains(text)));
    site.advance(31 * DAY);
    let gateway = site.start();
    let admin = admin.at(&gateway);
    // Sealed versions of the configuration are random text, in which a short name can turn up by chance.
    let retained = || site.everything_in("state").lines().filter(|line| !line.contains("enc:v1:")).collect::<String>();
    eventually(|| personal.iter().all(|text| !retained().contains(text)));
    assert_eq!(
        (admin.get("/admin/usage")["totals"].take(), admin.get("/admin/audit")["entries"].as_array().unwrap().len()),
        (totals, audited)
    );
    assert_eq!(gateway.get("/").forwarded_for("203.0.113.9").status(), 403);
}

#[test]
fn a_rollback_writes_back_no_secret_that_was_sealed() {
    let clients = "api_key,client_name,tier,signing_secret\nacme-key,acme,basic,\nshop-key,shop,free,shop-secret\n";
    let site = site().file("clients.csv", clients).policies("api_key,limit\nacme-key,77/min\n");
    site.append("gateway.toml", "[[policy]]\napi_key = \"shop-key\"\nlimit = \"5/min\"");
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    first_line(site.run("keys encrypt"));
    admin.reload();
    for _ in 0..2 {
        admin.ok("POST", "/admin/policies/rollback", json!({"version": 1}));
        let files = ["clients.csv", "rate_limit_policies.csv", "gateway.toml"].map(|name| site.read(name)).concat();
        assert!(["acme-key", "shop-key", "shop-secret"].iter().all(|secret| !files.contains(secret)), "{files}");
        assert_eq!(gateway.get("/").key("acme-key").send().standing().1, 77);
    }
}

#[test]
fn a_rollback_leaves_plain_a_key_that_was_never_sealed() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    admin.ok("POST", "/admin/clients", json!({"clientName": "shop", "tier": "free"}));
    admin.ok("POST", "/admin/policies/rollback", json!({}));
    assert_eq!(site.read("clients.csv"), CLIENTS);
}

#[test]
fn the_signing_secret_of_a_revoked_key_stops_counting_though_its_row_is_active() {
    let clients = "api_key,client_name,tier,signing_secret\nold,shop,premium,old-secret\nnew,shop,premium,new-secret\n";
    let site = site().file("clients.csv", clients);
    first_line(site.run("keys revoke old"));
    site.write("clients.csv", clients);
    let gateway = site.start();
    let statuses = ["old-secret", "new-secret"].map(|secret| signed(&gateway, "shop", secret).key("new").status());
    assert_eq!(statuses, [401, 200]);
}
