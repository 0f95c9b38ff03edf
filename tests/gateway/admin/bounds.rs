//! What an admin call may hold, and what is said of the rest.

use super::site;
use crate::support::*;

const VALIDATE: &str = "/admin/policies/validate?type=policies";

#[test]
fn a_field_that_the_route_does_not_know_is_named_in_a_warning() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    let calls = [
        ("POST", "/admin/blocks", json!({"source": "192.0.2.2", "ttl": "1s"}), "ttl"),
        ("POST", "/admin/clients", json!({"clientName": "bob", "tier": "free", "expiry": "2068-12-31"}), "expiry"),
        ("POST", "/admin/tokens", json!({"name": "a", "role": "viewer", "expires": "1d"}), "expires"),
        ("GET", "/admin/usage?clinet=acme", Value::Null, "clinet"),
        ("POST", VALIDATE, json!({"policies": [], "polices": []}), "polices"),
    ];
    for (method, route, body, field) in calls {
        let warnings = &admin.ok(method, route, body)["warnings"];
        assert_eq!((&warnings[0]["type"], &warnings[0]["field"]), (&json!("UNKNOWN_FIELD"), &json!(field)), "{route}");
    }
    assert!(admin.ok("POST", "/admin/blocks", json!({"source": "192.0.2.3", "duration": "1s"}))["warnings"].is_null());
}

#[test]
fn a_document_is_refused_just_past_each_limit() {
    let site = site();
    let gateway = site.start();
    let viewer = site.log_in(&gateway, "viewer");
    let send = |body: String| viewer.call("POST", VALIDATE).body("application/json", &body).send();
    let nested = |depth: usize| format!(r#"{{"policies":[],"x":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1));
    assert_eq!([128, 129].map(|depth| send(nested(depth)).status()), [200, 400]);

    let faulty = send(format!(r#"{{"policies":[{}{{}}]}}"#, "{},".repeat(100_000))).json();
    assert!((1000..=1001).contains(&faulty["errors"].as_array().unwrap().len()));
    let missing = viewer.send("POST", "/admin/policies/validate?type=tiers", json!({})).json();
    assert_eq!([&missing["errors"][0]["type"], &missing["errors"][0]["field"]], ["MISSING_REQUIRED", "tiers"]);
    assert_eq!(gateway.admin("POST", "/admin/login").json(json!({"username": "a".repeat(9000)})).status(), 413);
}

#[test]
fn a_template_that_repeats_a_long_value_gives_way_to_the_built_in_reply() {
    let site = site().file(
        "error_messages.csv",
        format!("block_type,message_template\nip_blocklist,{}\n", "{{reason}}".repeat(6000)),
    );
    let site = site.file("ip_blocklist.csv", format!("ip,description\n192.0.2.1,{}\n", "a".repeat(60_000)));
    let reply = site.start().get("/").forwarded_for("192.0.2.1").send();
    assert_eq!(reply.error(), (403, "a".repeat(60_000)));
}

#[test]
fn a_claim_too_long_to_be_a_name_is_logged() {
    let secret = "a secret that is long enough for HS256";
    let site = site().set("identity.jwt.secret", secret).set("identity.require_identity", true);
    let gateway = site.spawn();
    let token = jwt(secret, json!({"sub": "a".repeat(513), "exp": 4_000_000_000_u64}));
    assert_eq!(gateway.get("/").bearer(&token).status(), 401);
    gateway.wait_for_log("has 513 bytes, over the limit of 512");
}

#[test]
fn a_block_on_nobody_draws_a_warning() {
    let site = site();
    let gateway = site.start();
    let operator = site.log_in(&gateway, "operator");
    let warns = |(source, kind)| {
        operator.ok("POST", "/admin/blocks", json!({"source": source, "type": kind}))["warnings"][0]["type"]
            == "NO_EFFECT"
    };
    assert_eq!([("Acme", "client"), ("192.0.2.1", "client"), ("acme", "api_key")].map(warns), [true; 3]);
    assert_eq!([("acme", "client"), ("jwt:ann", "client"), ("acme-key", "api_key")].map(warns), [false; 3]);
}
