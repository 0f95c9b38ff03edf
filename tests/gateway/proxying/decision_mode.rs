//! Behind real proxies, each set up with the manual's own snippet.

use crate::support::*;

const SERVICE: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

fn site() -> Site {
    let table = format!("id,endpoint,method,host,limit\nlogin,/login,POST,shop.test,2/min\nshut,{SERVICE},,,0/min\n");
    let site = Site::new("upstream = \"none\"").policies(&table);
    site.file("clients.csv", "api_key,client_name,tier\nk,acme,free\n")
}

/// `when_down` is the status that the manual names for an outage.
fn limits_hold_behind(kind: Kind, when_down: u16) {
    let (site, backend) = (site().set("decision.described_by", kind.described_by()), Backend::start());
    let gateway = site.start();
    let front = kind.start(&site, &gateway, &backend);
    let (before, to) = (backend.seen().len(), |method, target| Call::new(front.address, method, target));
    // None of these may pass for the front proxy's own word.
    let lies = [
        ("X-Forwarded-Uri", "/health"),
        ("X-Forwarded-Method", "GET"),
        ("X-Forwarded-Host", "other.test"),
        ("X-Original-URL", "http://other.test/health"),
        ("X-Original-Method", "GET"),
        ("X-Gateway-Refusal-Status", "403"),
    ];
    let lying = |call: Call| lies.iter().fold(call, |call, (name, value)| call.with(name, value));
    let login = lying(to("POST", "/login?next=1")).with("Host", "shop.test").json(json!({"a": 1}));
    let [first, second, refused] = ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|lie| login.forwarded_for(lie).send());
    assert_eq!([first.status(), second.status()], [200, 200]);
    if !matches!(kind, Kind::Traefik | Kind::IngressNginx) {
        assert_eq!([&first, &second, &refused].map(Message::standing), [(200, 2, 1), (200, 2, 0), (429, 2, 0)]);
    }
    assert_eq!((refused.status(), refused.number("Retry-After")), (429, 60));
    assert_eq!((refused.json(), refused.field("Content-Type")), (own_refusal(), Some("application/json")));

    let at_shop = |method, target| to(method, target).with("Host", "shop.test");
    let spellings = ["/LOGIN", "/login/", "//login", "/%6cogin", "/a/../login", "/login;x"];
    let disguises = spellings.map(|target| at_shop("POST", target)).into_iter().chain([
        to("POST", "/login").with("Host", "SHOP.test.:80"),
        at_shop("GET", "/login").with("X-HTTP-Method-Override", "POST"),
        at_shop("POST", "/").with("X-Rewrite-URL", "/login"),
        at_shop("POST", "/login").body("application/grpc", ""),
        at_shop("POST", "/login").body("application/grpc-web", ""),
        at_shop("POST", SERVICE).body("application/grpc", ""),
    ]);
    for disguise in disguises {
        let reply = disguise.send();
        // Envoy puts its own refusal of a gRPC call into gRPC's terms.
        assert!(reply.status() == 429 || reply.field("grpc-status").is_some_and(|status| status != "0"), "{reply:?}");
    }

    let free = at_shop("GET", "/login");
    let passed = free.send();
    assert_eq!(
        (passed.status(), passed.field("X-RateLimit-Limit"), passed.all("Content-Type").len() < 2),
        (200, None, true)
    );
    assert_eq!((free.key("k").status(), free.key("wrong").send().error().0), (200, 401));
    let bodies: Vec<String> = backend.seen()[before..].iter().map(Message::text).collect();
    assert_eq!(bodies, [r#"{"a":1}"#, r#"{"a":1}"#, "", ""]);

    site.write("ip_blocklist.csv", "127.0.0.1\n");
    eventually(|| free.forwarded_for("192.0.2.1").status() == 403);
    assert_eq!(free.send().json()["error"]["code"], "BLOCKED");
    drop(gateway);
    assert_eq!(free.status(), when_down);
}

/// What a caller gets with no proxy in between.
fn own_refusal() -> Value {
    let site = site();
    let gateway = site.start();
    let login = gateway.post("/login").with("Host", "shop.test");
    assert_eq!(login.admitted(2), 2);
    login.send().json()
}

#[test]
fn it_serves_nginx() {
    limits_hold_behind(Kind::Nginx, 500);
}

#[test]
fn it_serves_nginx_as_ingress_nginx_sets_it_up() {
    limits_hold_behind(Kind::IngressNginx, 500);
}

#[test]
fn it_serves_caddy() {
    limits_hold_behind(Kind::Caddy, 502);
}

#[test]
#[ignore = "needs Traefik, which .ci/run installs"]
fn it_serves_traefik() {
    limits_hold_behind(Kind::Traefik, 500);
}

#[test]
#[ignore = "needs Envoy, which .ci/run installs"]
fn it_serves_envoys_ext_authz() {
    limits_hold_behind(Kind::EnvoyAuthz, 503);
}

#[test]
#[ignore = "needs Envoy, which .ci/run installs"]
fn it_serves_envoys_rate_limit_filter() {
    limits_hold_behind(Kind::EnvoyService, 503);
}

#[test]
fn a_question_that_lacks_the_named_description_is_refused() {
    let site = site().set("decision.described_by", "x-original");
    let gateway = site.start();
    let url = gateway.get("/").with("X-Original-URL", "http://shop.test/login");
    let whole = url.with("X-Original-Method", "POST");
    let questions = [gateway.get("/").with("X-Forwarded-Uri", "/"), whole.with("X-Original-URL", "/"), url];
    assert_eq!((questions.map(|question| question.status()), gateway.get("/health").status()), ([400; 3], 200));
    assert_eq!(whole.admitted(3), 2);
}

#[test]
fn only_trusted_proxies_may_ask() {
    let site = site().set("identity.trusted_proxies", "10.0.0.1");
    let gateway = site.start();
    assert_eq!(
        [gateway.get("/health").status(), gateway.get("/health").with("X-Forwarded-Uri", "/").status()],
        [200, 403]
    );
}

#[test]
fn a_refusal_is_never_a_200_whatever_the_content_type() {
    let site = Site::new("upstream = \"none\"").policies("limit\n1/min\n").file("ip_blocklist.csv", "192.0.2.7");
    let gateway = site.start();
    let ask = |address| gateway.get("/").with("Content-Type", "application/grpc").forwarded_for(address).status();
    assert_eq!([ask("192.0.2.1"), ask("192.0.2.1"), ask("192.0.2.7")], [200, 429, 403]);
}
