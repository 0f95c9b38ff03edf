use super::site;
use crate::support::*;

/// Every route, under the lowest role that may use it. A new route fails the test until it is listed here.
const ROUTES: [&str; 4] = [
    "POST /admin/login, GET /admin/setup, POST /admin/setup, GET /health, GET /ready",
    "GET /admin/openapi.json, GET /admin/session, GET /metrics, GET /admin/stats, GET /admin/traffic, GET /admin/usage, \
     GET /admin/audit, GET /admin/alerts, GET /admin/rate-limits/{client}, GET /admin/rate-limits/tier/{tier}, \
     POST /admin/explain, GET /admin/blocks, GET /admin/lists, GET /admin/clients, GET /admin/policies, \
     POST /admin/policies/validate, GET /admin/policies/stats, GET /admin/policies/history, \
     GET /admin/policies/history/{version}, GET /admin/error-messages/{type}, GET /admin/fleet, \
     GET /admin/usage/clients, GET /admin/refusals/{client}, GET /admin/shadow/{policy}, \
     POST /admin/logout",
    "POST /admin/rate-limits/{client}/reset, POST /admin/blocks, DELETE /admin/blocks, POST /admin/allowlist/add, \
     DELETE /admin/allowlist/remove, POST /admin/blocklist/add, DELETE /admin/blocklist/remove",
    "GET /admin/users, POST /admin/users, PATCH /admin/users/{name}, DELETE /admin/users/{name}, POST /admin/alerts/test, \
     PATCH /admin/tokens/{id}, GET /admin/tokens, POST /admin/tokens, DELETE /admin/tokens/{id}, PUT /admin/rate-limits/tier/{tier}, \
     POST /admin/clients, PATCH /admin/clients, DELETE /admin/clients, POST /admin/clients/restore, \
     PUT /admin/policies/{id}, DELETE /admin/policies/{id}, \
     POST /admin/policies/reload, POST /admin/policies/rollback, PUT /admin/error-messages/{type}, \
     POST /admin/error-messages/{type}/reset, PUT /admin/error-messages/contact-email",
];

fn log_in(gateway: &Gateway, user: &str, password: &str, code: &str) -> Message {
    gateway.admin("POST", "/admin/login").json(json!({"username": user, "password": password, "totp": code})).send()
}

#[test]
fn every_route_in_the_openapi_document_admits_exactly_its_roles() {
    let site = site();
    let gateway = site.start();
    let users = ["viewer", "operator", "admin"].map(|role| site.log_in(&gateway, role));
    let document = users[0].get("/admin/openapi.json");
    let paths = document["paths"].as_object().unwrap().iter();
    let mut routes: Vec<_> = paths
        .flat_map(|(path, methods)| {
            methods.as_object().unwrap().keys().map(move |method| (method.to_uppercase(), path))
        })
        .collect();
    assert_eq!(routes.len(), ROUTES.iter().map(|list| list.split(", ").count()).sum::<usize>());
    routes.sort_by_key(|(_, path)| *path == "/admin/logout");
    for (method, path) in routes {
        let route = format!("{method} {path}");
        let lowest = ROUTES
            .iter()
            .position(|list| list.split(", ").any(|listed| listed == route))
            .unwrap_or_else(|| panic!("{route} has no role"));
        let security = &document["paths"][path][method.to_lowercase()]["security"];
        let role = ["", "viewer", "operator", "admin"][lowest];
        assert_eq!(*security, if lowest == 0 { json!([{}]) } else { json!([{"bearer": [role]}]) }, "{route}");
        let target = path.replace(['{', '}'], "");
        assert!(
            gateway.call(&method, &target).send().json()["method"] == method || path == "/health",
            "{route} is on the public listener"
        );
        let strangers = [gateway.admin(&method, &target), gateway.admin(&method, &target).bearer("gws_made_up")]
            .map(|call| (0, call));
        for (rank, call) in strangers.into_iter().chain((1..).zip(users.iter().map(|user| user.call(&method, &target))))
        {
            match call.status() {
                status if rank >= lowest => {
                    assert!(matches!(status, 200 | 400 | 404 | 409), "{route} as {rank}: {status}");
                }
                status => assert_eq!(status, if rank == 0 { 401 } else { 403 }, "{route} as {rank}"),
            }
        }
    }
    assert_eq!(gateway.admin("PUT", "/admin/blocks").send().error().0, 405);
    assert_eq!(users[2].call("GET", "/admin/stats").status(), 401);
}

#[test]
fn logging_in_takes_the_password_and_a_code_that_works_once() {
    let site = site();
    let seed = site.add_user("ann", "viewer");
    let gateway = site.start();
    let code = totp(&seed, site.clock.now());
    let stale = totp(&seed, site.clock.now() - 2 * MINUTE);
    let attempts = [
        ("ann", "wrong password", &*code),
        ("ann", PASSWORD, ""),
        ("ann", PASSWORD, &stale),
        ("nobody", PASSWORD, &code),
        ("ann", PASSWORD, &code),
    ];
    assert_eq!(
        attempts.map(|(user, password, code)| log_in(&gateway, user, password, code).status()),
        [401, 401, 401, 401, 200]
    );
    assert_eq!(log_in(&gateway, "ann", PASSWORD, &code).status(), 401);
    drop(gateway);
    assert_eq!(log_in(&site.start(), "ann", PASSWORD, &code).status(), 401);
}

#[test]
fn failed_logins_are_throttled_even_at_once() {
    let site = site();
    let (seed, gateway) = (site.add_user("ann", "viewer"), site.start());
    let statuses = at_once(12, |_| log_in(&gateway, "ann", "a guess", "000000").status());
    assert_eq!(statuses.iter().filter(|status| **status == 401).count(), 5);
    let refused = log_in(&gateway, "ann", PASSWORD, &totp(&seed, site.clock.now()));
    assert_eq!((refused.status(), refused.number("Retry-After")), (429, 300));
    site.advance(5 * MINUTE);
    assert_eq!(log_in(&gateway, "ann", PASSWORD, &totp(&seed, site.clock.now())).status(), 200);
}

#[test]
fn sessions_and_tokens_expire_and_can_be_ended() {
    let site = site();
    let gateway = site.start();
    let [admin, operator, viewer] = ["admin", "operator", "viewer"].map(|role| site.log_in(&gateway, role));
    let works = |who: &Operator| who.call("GET", "/admin/stats").status() == 200;
    let [daily, revoked] = ["1d", "30d"].map(|duration| {
        admin.ok("POST", "/admin/tokens", json!({"name": "ci", "role": "viewer", "duration": duration}))
    });
    admin.ok("DELETE", &format!("/admin/tokens/{}", revoked["id"].as_str().unwrap()), json!({}));
    let [daily, revoked] = [daily, revoked]
        .map(|issued| Operator { address: admin.address, token: issued["token"].as_str().unwrap().to_owned() });
    assert_eq!(
        (
            daily.call("POST", "/admin/policies/reload").status(),
            admin.lasting().send("POST", "/admin/tokens", json!({"name": "x", "role": "admin"})).status()
        ),
        (403, 409)
    );

    assert_eq!(site.run("admin remove viewer").0, 0);
    assert_eq!(run(&mut site.command("admin reset operator --password-stdin"), b"another password\n").0, 0);
    assert_eq!(
        site.run("admin list").1.split_whitespace().collect::<Vec<_>>(),
        ["USER", "ROLE", "admin", "admin", "operator", "operator"]
    );
    assert_eq!([&admin, &operator, &viewer, &daily, &revoked].map(works), [true, false, false, true, false]);
    site.advance(8 * HOUR);
    assert_eq!([&admin, &daily].map(works), [false, true]);
    site.advance(16 * HOUR);
    assert!(!works(&daily));
}

#[test]
fn the_cookie_changes_nothing_without_its_csrf_token() {
    let site = site();
    let (seed, gateway) = (site.add_user("ann", "admin"), site.start());
    let reply = log_in(&gateway, "ann", PASSWORD, &totp(&seed, site.clock.now()));
    let (cookie, attributes) = reply.field("Set-Cookie").unwrap().split_once(';').unwrap();
    assert!(attributes.contains("HttpOnly") && attributes.contains("SameSite=Strict"));
    let reload = gateway.admin("POST", "/admin/policies/reload").with("Cookie", cookie);
    assert_eq!(
        [
            gateway.admin("GET", "/admin/stats").with("Cookie", cookie).status(),
            reload.status(),
            reload.with("X-CSRF-Token", "guess").status()
        ],
        [200, 403, 403]
    );
    assert_eq!(reload.with("X-CSRF-Token", reply.json()["csrfToken"].as_str().unwrap()).status(), 200);
}

#[test]
fn the_set_up_link_makes_one_user() {
    let site = site();
    let mut gateway = site.spawn();
    let secret = gateway.setup_secret.clone().unwrap();
    let set_up = |token: &str, code: &str| {
        gateway
            .admin("POST", "/admin/setup")
            .json(json!({"token": token, "username": "ann", "password": PASSWORD, "totp": code}))
            .send()
    };
    let seed = set_up(&secret, "").json()["secret"].as_str().unwrap().to_owned();
    let code = totp(&seed, gateway.now());
    assert_eq!([set_up("a guess", &code).status(), set_up(&secret, "12345").status()], [401, 400]);
    assert_eq!((set_up(&secret, &code).json()["role"].take(), set_up(&secret, &code).status()), (json!("admin"), 401));
    gateway.terminate();
    assert_eq!(site.spawn().setup_secret, None);
}

#[test]
fn the_set_up_link_dies_with_a_user_who_came_and_went_unseen() {
    let site = site();
    let gateway = site.start();
    let asked = json!({"token": gateway.setup_secret, "username": "bob", "password": PASSWORD});
    let set_up = gateway.admin("POST", "/admin/setup").json(asked);
    assert_eq!((site.run("keys rotate-master").0, set_up.status()), (0, 200));
    site.add_user("ann", "admin");
    assert_eq!((site.run("admin remove ann").0, set_up.status()), (0, 401));
}
