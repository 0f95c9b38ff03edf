use super::{enforces, site_on};
use crate::support::*;

const AWKWARD: &str = "a@b:c/d#e";

#[test]
fn a_password_may_hold_url_characters() {
    let redis = Redis::with(&format!("requirepass \"{AWKWARD}\""));
    let url = |credentials: &str| redis.url().replace("//", &format!("//{credentials}"));
    let from_file = site_on(&url("")).set("store.password_file", "password").file("password", format!("{AWKWARD}\n"));
    for site in [site_on(&url(&format!(":{AWKWARD}@"))), site_on(&url(":a%40b%3Ac%2Fd%23e@")), from_file] {
        assert!(enforces(&site.spawn()));
    }
    let site = site_on(&url(":not-the-password@"));
    let gateway = site.spawn();
    gateway.wait_for_log("Redis is unavailable");
    assert!(!gateway.log().contains("not-the-password"));
}

#[test]
fn the_documented_permissions_are_enough_and_a_missing_one_is_named() {
    let redis = Redis::start();
    let manual = std::fs::read_to_string(repository("docs/redis.md")).unwrap();
    redis.query::<()>(manual.lines().find(|line| line.starts_with("ACL SETUSER gateway")).unwrap());
    let site = site_on(&redis.url().replace("//", "//gateway:PASSWORD@")).with_admin();
    let mut gateway = site.spawn();
    assert!(enforces(&gateway));
    let admin = site.log_in(&gateway, "admin");
    admin.ok("POST", "/admin/rate-limits/anyone/reset", json!({}));
    admin.ok("POST", "/admin/blocks", json!({"source": "192.0.2.1"}));
    eventually(|| redis.query("EXISTS rate_limit:{fleet}:1:mark"));
    assert_eq!(redis.query::<Vec<redis::Value>>("ACL LOG"), []);
    gateway.terminate();

    redis.query::<()>("ACL SETUSER gateway -time -mget");
    site.spawn().wait_for_log("lacks permission for TIME, MGET");
}

#[test]
fn tls_to_redis_is_verified_both_ways() {
    let (site, port) = (site_on(""), free_port());
    let authority = Authority::new(&site, "ca");
    ["server", "client"].into_iter().for_each(|name| authority.issue(&site, name));
    let folder = site.path("").display().to_string();
    let _redis = Redis::with(&format!(
        "tls-port {port}\ntls-cert-file {folder}server.crt\ntls-key-file {folder}server.key\ntls-ca-cert-file {folder}ca.pem"
    ));
    let site = site
        .set("store.url", format!("rediss://127.0.0.1:{port}"))
        .set("store.cert", "client.crt")
        .set("store.key", "client.key");
    let site = site.set("store.ca", "ca.pem");
    assert!(enforces(&site.spawn()));

    Authority::new(&site, "ca");
    let gateway = site.spawn();
    gateway.wait_for_log("invalid peer certificate");
    assert!(!enforces(&gateway));
}
