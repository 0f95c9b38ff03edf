//! Addresses, keys and tokens.

use crate::support::*;

const SECRET: &str = "the secret of the identity tests";
const TWO_LIMITS: &str = "tier,limit\n,2/min\nfree,7/min\npremium,9/min\n";

/// 2 for an anonymous caller, and otherwise the tier's.
fn limit_for(gateway: &Gateway, token: &str) -> u64 {
    gateway.get("/").bearer(token).send().standing().1
}

#[test]
fn spellings_of_one_address_are_one_client() {
    let site = Site::with_policies("limit\n3/min\n");
    let gateway = site.start();
    let from = |address| gateway.get("/").forwarded_for(address).status();
    assert_eq!(["192.0.2.1:5001", "192.0.2.1:5002", "::ffff:192.0.2.1", "192.0.2.1"].map(from), [200, 200, 200, 429]);
    assert_eq!(
        ["2001:db8::1", "[2001:db8::2]:9", "2001:db8::ffff:3", "2001:db8::4", "2001:db8:0:1::1"].map(from),
        [200, 200, 200, 429, 200]
    );
}

#[test]
fn the_forwarded_header_is_read_when_it_is_the_one_named() {
    let site = Site::with_policies("limit\n1/min\n").set("identity.client_ip_header", "Forwarded");
    let gateway = site.start();
    let from = |value| gateway.get("/").with("Forwarded", value).forwarded_for("192.0.2.9").status();
    assert_eq!(
        [r#"for="[2001:db8::7]:4711""#, r#"for="[2001:db8::7]""#, "for=unknown", "for=_hidden"].map(from),
        [200, 429, 200, 429]
    );
}

#[test]
fn an_untrusted_peer_cannot_name_its_own_address() {
    let site = Site::with_policies("limit\n1/min\n").set("identity.trusted_proxies", "10.0.0.1");
    let gateway = site.start();
    let told = gateway
        .get("/")
        .forwarded_for("192.0.2.1")
        .with("X-Forwarded-Proto", "https")
        .with("X-Forwarded-Host", "evil.test");
    let headers = told.send().json()["headers"].take();
    assert_eq!(
        ["for", "proto", "host"].map(|name| &headers[format!("x-forwarded-{name}")]),
        ["127.0.0.1", "http", "gateway.test"]
    );
    assert_eq!(gateway.get("/").forwarded_for("192.0.2.2").status(), 429);
}

#[test]
fn keys_of_one_client_share_its_quota_until_they_expire_or_are_switched_off() {
    let clients = "api_key,client_name,tier,expires,active\na,acme,basic\nb,acme,basic,2999-01-01\nold,acme,basic,2001-01-01\noff,acme,basic,,no\n";
    let site = Site::new("").file("clients.csv", clients);
    let gateway = site.start();
    assert_eq!((gateway.get("/").key("a").admitted(3), gateway.get("/").key("b").admitted(3)), (3, 2));
    for key in ["old", "off"] {
        assert_eq!(gateway.get("/").key(key).send().error(), (401, "API key not found".into()));
    }
    assert_eq!(gateway.get("/").key("a").key("b").status(), 401);
}

#[test]
fn with_no_clients_the_key_header_is_just_a_header() {
    let site = Site::new("");
    assert_eq!(
        site.start().get("/").key("the backend's own").send().json()["headers"]["x-api-key"],
        "the backend's own"
    );
}

#[test]
fn a_token_counts_only_with_the_right_time_issuer_and_audience() {
    let settings = format!(
        "[identity.jwt]\nsecret = \"{SECRET}\"\nissuer = \"us\"\naudience = \"api\"\ntier_claim = \"plan\"\ndefault_tier = \"free\""
    );
    let site = Site::new(&settings).policies(TWO_LIMITS);
    let (gateway, now) = (site.start(), site.clock.now() / SECOND);
    let token = |secret, name: &str, value: Value| {
        let mut claims = json!({"sub": "ann", "iss": "us", "aud": ["other", "api"], "exp": now + 10});
        claims[name] = value;
        jwt(secret, claims)
    };
    let good = token(SECRET, "plan", json!("Premium"));
    assert_eq!([limit_for(&gateway, &good), limit_for(&gateway, &token(SECRET, "plan", json!("unheard of")))], [9, 7]);
    for (name, value) in [
        ("iss", json!("them")),
        ("iss", json!(null)),
        ("aud", json!("web")),
        ("exp", json!(now)),
        ("nbf", json!(now + 5)),
        ("sub", json!("")),
    ] {
        assert_eq!(limit_for(&gateway, &token(SECRET, name, value)), 2, "{name}");
    }
    assert_eq!(limit_for(&gateway, &token("another secret, just as long as ours", "plan", json!("premium"))), 2);
    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", good.split('.').nth(1).unwrap());
    assert_eq!([limit_for(&gateway, &unsigned), limit_for(&gateway, "opaque")], [2, 2]);
    // It is in the cache by now, and must expire there too.
    site.advance(10 * SECOND);
    assert_eq!(limit_for(&gateway, &good), 2);
}

#[test]
fn a_token_never_shares_counters_or_overrides_with_a_client_of_the_same_name() {
    let site = Site::new(&format!("identity.jwt.secret = \"{SECRET}\""))
        .file("clients.csv", "api_key,client_name,tier\nk,acme,free");
    let site = site.policies("client,limit,layer\nacme,1/min,main\n,3/min,shared\n");
    let gateway = site.start();
    assert_eq!(
        (
            gateway.get("/").key("k").admitted(3),
            gateway.get("/").bearer(&jwt(SECRET, json!({"sub": "acme"}))).admitted(5)
        ),
        (1, 3)
    );
}
