use crate::support::*;

const SECRET: &str = "the secret of the multi-tenant tests";
const POLICIES: &str = "rate_limit_policies.csv";

fn site(redis: Option<&Redis>) -> Site {
    Site::example("multi-tenant").variable("JWT_SECRET", SECRET).on(redis)
}

fn token(tenant: &str, user: &str) -> String {
    jwt(SECRET, json!({"tenant_id": tenant, "sub": user}))
}

#[test]
fn each_endpoint_admits_exactly_its_number() {
    on_both_stores(|redis| {
        let site = site(redis);
        let gateway = site.start();
        let endpoints = [
            ("POST", "/api/v1/auth/login", 10),
            ("POST", "/api/v1/auth/register", 5),
            ("GET", "/api/v1/properties", 100),
            ("POST", "/api/v1/properties", 20),
            ("POST", "/api/v1/ml/valuation", 50),
            ("GET", "/api/v1/analytics/market", 30),
            ("GET", "/api/v1/other", 100),
        ];
        for (method, path, limit) in endpoints {
            let call = gateway.call(method, path).bearer(&token("acme", "ann"));
            site.advance(MINUTE);
            for used in 1..=limit {
                assert_eq!(call.send().standing(), (200, limit, limit - used), "{path}");
                site.advance(550);
            }
            let (refused, wait) = (call.send(), (MINUTE - 550 * limit).div_ceil(SECOND));
            assert_eq!(
                refused.json(),
                json!({"detail": "Rate limit exceeded", "limit": limit, "window": "60 seconds", "retry_after": wait})
            );
            assert_eq!((refused.standing(), refused.number("X-RateLimit-Reset")), ((429, limit, 0), wait));
            assert!(refused.field("X-Response-Time").unwrap().ends_with("ms"));
        }
        assert_eq!(gateway.get("/api/v1/another").bearer(&token("acme", "ann")).send().standing(), (200, 100, 99));
    });
}

#[test]
fn one_callers_refusal_touches_nobody_else() {
    on_both_stores(|redis| {
        let backend = Backend::start();
        let site = site(redis).before(&backend);
        let gateway = site.start();
        let login = |address| gateway.post("/api/v1/auth/login").with("X-Status", 401).forwarded_for(address).status();
        assert_eq!([(); 11].map(|()| login("192.0.2.1")), [401, 401, 401, 401, 401, 401, 401, 401, 401, 401, 429]);
        assert_eq!(
            [login("192.0.2.2"), gateway.get("/api/v1/properties").forwarded_for("192.0.2.1").status()],
            [401, 200]
        );

        let add = |tenant, user| gateway.post("/api/v1/properties").bearer(&token(tenant, user));
        assert_eq!(add("acme", "ann").admitted(20), 20);
        site.advance(10 * SECOND);
        assert_eq!(
            [add("acme", "ann").status(), add("acme", "bob").status(), add("other", "ann").status()],
            [429, 200, 200]
        );
    });
}

#[test]
fn the_burst_layer_and_the_tenant_total_apply_beside_the_endpoints() {
    on_both_stores(|redis| {
        let site = site(redis);
        site.replace(POLICIES, "20/10s", "10/5s");
        site.replace(POLICIES, "1000/min", "18/min");
        let gateway = site.start();
        let list = |tenant, user| gateway.get("/api/v1/properties").bearer(&token(tenant, user));
        assert_eq!(list("acme", "ann").admitted_at_once(15), 10);
        assert_eq!(list("acme", "ann").send().json()["detail"], "Burst limit exceeded");
        site.advance(6 * SECOND);
        assert_eq!(
            [list("acme", "ann").admitted(3), list("acme", "bob").admitted(9), list("other", "bob").admitted(9)],
            [3, 5, 9]
        );
        assert_eq!(list("acme", "bob").send().standing(), (429, 18, 0));
    });
}

#[test]
fn the_window_slides_across_the_minute() {
    on_both_stores(|redis| {
        let site = site(redis);
        site.replace(POLICIES, "burst,*,,20/10s,client,burst,,false,burst\n", "");
        site.clock.set(site.clock.now() / MINUTE * MINUTE + 50 * SECOND);
        let gateway = site.start();
        assert_eq!(gateway.get("/api/v1/properties").admitted(100), 100);
        site.advance(15 * SECOND);
        assert_eq!(gateway.get("/api/v1/properties").admitted(5), 0);
    });
}

#[test]
fn requests_pass_while_redis_is_stopped_and_limits_hold_once_it_is_back() {
    let mut redis = Redis::start();
    let site = site(Some(&redis));
    let gateway = site.spawn();
    let register = gateway.post("/api/v1/auth/register");
    redis.process.kill();
    assert_eq!(register.admitted(30), 30);
    gateway.wait_for_log("WARN Redis is unavailable");
    redis.restart();
    gateway.wait_for_log("Redis is back");
    assert_eq!(register.admitted(9), 5);
}
