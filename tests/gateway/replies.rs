//! The gateway's own replies and the headers that it adds.

use crate::support::*;

fn preflight(gateway: &Gateway, path: &str) -> Call {
    gateway.call("OPTIONS", path).with("Origin", "https://app.test").with("Access-Control-Request-Method", "GET")
}

#[test]
fn errors_have_one_shape() {
    let site = Site::with_policies("id,limit\nlogin,1/min\n").file("ip_blocklist.csv", "192.0.2.1\n");
    let gateway = site.start();
    assert_eq!(gateway.get("/").status(), 200);
    site.advance(8 * SECOND);
    let message = "Rate limit exceeded. Try again in 52 s.";
    let error = json!({"code": "RATE_LIMIT_EXCEEDED", "message": message, "status_code": 429, "retry_after": 52, "limit": 1, "window": 60, "policy": "login"});
    assert_eq!(gateway.get("/").send().json(), json!({"error": error}));
    let error = json!({"code": "BLOCKED", "message": "IP address is blocklisted", "status_code": 403});
    assert_eq!(gateway.get("/").forwarded_for("192.0.2.1").send().json(), json!({"error": error}));
    assert_eq!(gateway.get("/health").forwarded_for("192.0.2.1").status(), 200);
}

#[test]
fn the_health_path_can_be_left_to_the_backend() {
    let site = Site::new("health_path = \"\"");
    assert_eq!(site.start().get("/health").send().json()["path"], "/health");
}

#[test]
fn a_template_escapes_values_for_its_content_type() {
    let messages = "block_type,message_template,body_template\npage,Sorry {{clientName}},<p>{{message}}</p>\n";
    let site = Site::with_policies("endpoint,limit,message\n/page,0/s,page\n/other,0/s,undefined\n")
        .file("error_messages.csv", messages);
    let site = site.file("clients.csv", "api_key,client_name,tier\nk,<b>{{limit}},free\n");
    let gateway = site.start();
    let page = gateway.get("/page").key("k").send();
    assert_eq!(
        (page.field("Content-Type"), &*page.text()),
        (Some("text/html; charset=utf-8"), "<p>Sorry &lt;b&gt;{{limit}}</p>")
    );
    assert_eq!(gateway.get("/other").send().error().1, "Rate limit exceeded. Try again in 1 s.");
}

#[test]
fn ietf_fields_follow_the_chosen_draft() {
    let drafts = [
        (10, "RateLimit", "\"api\";r=99;t=60", "\"api\";q=100;w=60"),
        (7, "RateLimit", "limit=100, remaining=99, reset=60", "100;w=60"),
        (6, "RateLimit-Remaining", "99", "100;w=60"),
    ];
    for (draft, name, value, policy) in drafts {
        let site = Site::with_policies("id,limit,layer,headers\napi,100/min\nguard,5/s,burst,false\n")
            .set("headers.ietf_draft", draft);
        let reply = site.start().get("/").send();
        assert_eq!((reply.field(name), reply.field("RateLimit-Policy")), (Some(value), Some(policy)));
    }
}

#[test]
fn our_limit_fields_replace_the_backends_only_where_we_set_them() {
    let backend = Backend::start();
    let site = Site::with_policies("endpoint,limit\n/limited,5/min\n").before(&backend);
    let gateway = site.start();
    let limit = |path| gateway.get(path).with("X-Reply", "x-ratelimit-limit: 77").send().number("X-RateLimit-Limit");
    assert_eq!([limit("/limited"), limit("/free")], [5, 77]);
}

#[test]
fn preflights_spend_no_quota_and_a_browser_can_read_a_refusal() {
    let backend = Backend::start();
    let site = Site::new("identity.require_identity = true\ncors.origins = [\"https://app.test\"]").before(&backend);
    let site = site.file("clients.csv", "api_key,client_name,tier\nk,acme,basic\n");
    let gateway = site.start();
    let from = |origin| {
        gateway
            .get("/")
            .key("k")
            .with("Origin", origin)
            .with("X-Reply", "Access-Control-Allow-Origin: https://app.test")
    };
    for status in [200, 200, 200, 200, 200, 429] {
        assert_eq!(preflight(&gateway, "/").status(), 200);
        let reply = from("https://app.test").send();
        assert_eq!((reply.status(), reply.field("Access-Control-Allow-Origin")), (status, Some("https://app.test")));
        assert!(
            reply
                .field("Access-Control-Expose-Headers")
                .unwrap()
                .contains("X-RateLimit-Remaining, X-RateLimit-Reset, Retry-After")
        );
    }
    assert_eq!(from("https://other.test").send().field("Access-Control-Allow-Origin"), None);
    assert_eq!([gateway.call("OPTIONS", "/").status(), preflight(&gateway, "/").json(json!({})).status()], [401, 401]);
}

#[test]
fn preflights_have_a_limit_of_their_own_and_meet_policies_that_name_options() {
    let site = Site::with_policies("endpoint,method,limit\n/named,OPTIONS,1/min\n*,,0/min\n")
        .set("cors.preflight_limit", "4/min");
    let gateway = site.start();
    assert_eq!((preflight(&gateway, "/named").admitted(3), preflight(&gateway, "/").admitted(9)), (1, 3));
}
