use crate::support::*;

fn site(redis: Option<&Redis>) -> Site {
    Site::example("per-user-quota").on(redis)
}

fn as_user(gateway: &Gateway, email: &str) -> Call {
    gateway.get("/chat").with("X-User-Email", email)
}

/// Remaining, maximum, seconds to the reset, and minutes in the window.
fn quota(gateway: &Gateway, email: &str) -> [u64; 4] {
    let quota = gateway.get("/_gateway/quota?path=/chat&method=GET").with("X-User-Email", email).send().json();
    ["remainingRequests", "maxRequests", "nextResetInSeconds", "windowDurationMinutes"]
        .map(|name| quota[name].as_u64().unwrap())
}

#[test]
fn the_environment_sets_the_quota_and_bad_values_give_the_defaults() {
    let cases = [
        (["", ""], [10, 1]),
        (["many", "0"], [10, 1]),
        (["-3", "5"], [10, 5]),
        (["7", "soon"], [7, 1]),
        (["999999", "10080"], [999_999, 10_080]),
    ];
    for ([limit, minutes], expected) in cases {
        let site = site(None).variable("MAX_REQUESTS_PER_INTERVAL", limit).variable("RESET_INTERVAL_MINUTE", minutes);
        let gateway = site.start();
        assert_eq!(as_user(&gateway, "a@example.com").status(), 200);
        assert_eq!(quota(&gateway, "a@example.com"), [expected[0] - 1, expected[0], expected[1] * 60, expected[1]]);
    }
}

#[test]
fn a_limit_of_zero_refuses_all_who_have_an_email() {
    on_both_stores(|redis| {
        let site = site(redis).variable("MAX_REQUESTS_PER_INTERVAL", "0");
        let gateway = site.start();
        assert_eq!(as_user(&gateway, "a@example.com").send().standing(), (429, 0, 0));
        for uncounted in [gateway.get("/chat").send(), as_user(&gateway, " ").send()] {
            assert_eq!((uncounted.status(), uncounted.field("X-RateLimit-Limit")), (200, None));
        }
        assert_eq!(gateway.get("/_gateway/quota?path=/chat").status(), 404);
    });
}

#[test]
fn the_window_opens_with_the_first_request_and_reopens_exactly_at_its_end() {
    on_both_stores(|redis| {
        let (site, email) = (site(redis), "a@example.com");
        let gateway = site.start();
        assert_eq!([quota(&gateway, email), quota(&gateway, email)], [[10, 10, 60, 1]; 2]);
        site.advance(17 * SECOND);
        assert_eq!(as_user(&gateway, email).admitted(4), 4);
        site.advance(20 * SECOND);

        drop(gateway);
        let gateway = site.start();
        assert_eq!(as_user(&gateway, email).admitted(9), 6);
        let info =
            json!({"remainingRequests": 0, "maxRequests": 10, "nextResetInSeconds": 40, "windowDurationMinutes": 1});
        let body = json!({"allowed": false, "error": true, "success": false, "status": 429, "message": "Rate limit exceeded", "retryAfter": 40, "rateLimitInfo": info});
        assert_eq!(as_user(&gateway, email).send().json(), body);
        site.advance(40 * SECOND - 1);
        assert_eq!(as_user(&gateway, email).status(), 429);
        site.advance(1);
        assert_eq!((quota(&gateway, email), as_user(&gateway, email).admitted(11)), ([10, 10, 60, 1], 10));
    });
}

#[test]
fn refusals_write_nothing() {
    on_both_stores(|redis| {
        let site = site(redis);
        let stored = || {
            (
                std::fs::read(site.path("state/counters.bin")).unwrap(),
                redis.map(|redis| redis.query::<Vec<u8>>(&format!("GET {}", redis.counter_keys()[0]))),
            )
        };
        assert_eq!(as_user(&site.start(), "a@example.com").admitted(10), 10);
        let before = stored();
        site.advance(SECOND);
        assert_eq!(as_user(&site.start(), "a@example.com").admitted(20), 0);
        assert_eq!(stored(), before);
    });
}

#[test]
fn any_email_has_its_own_quota_whatever_its_case() {
    on_both_stores(|redis| {
        let site = site(redis);
        let gateway = site.start();
        for email in
            [&format!("{}@example.com", "a".repeat(488)), "a+tag@example.com", "a@example.com", "пример@例え.jp"]
        {
            assert_eq!(
                (as_user(&gateway, email).admitted(6), as_user(&gateway, &email.to_uppercase()).admitted(6)),
                (6, 4)
            );
        }
    });
}

#[test]
fn odd_clocks_and_old_records_stop_no_request() {
    on_both_stores(|redis| {
        let site = site(redis);
        let gateway = site.start();
        let user = as_user(&gateway, "a@example.com");
        assert_eq!(user.admitted(4), 4);
        site.clock.set(site.clock.now() - HOUR);
        assert_eq!(user.admitted(9), 6);
        site.advance(3 * 365 * DAY);
        assert_eq!(user.admitted(11), 10);
    });
}

#[test]
fn a_corrupt_record_and_a_failing_store_stop_no_request() {
    let mut redis = Redis::start();
    let site = site(Some(&redis)).file("state/counters.bin", "garbage");
    let gateway = site.spawn();
    let user = as_user(&gateway, "a@example.com");
    assert_eq!(user.admitted(3), 3);
    let key = redis.counter_keys().remove(0);
    for damage in
        [format!("SET {key} garbage"), format!("SET {key} {}", "x".repeat(25)), format!("LPUSH {key} wrong-type")]
    {
        redis.query::<()>(&format!("DEL {key}"));
        redis.query::<()>(&damage);
        assert_eq!([user.send().standing(), user.send().standing()], [(200, 10, 9), (200, 10, 8)]);
    }
    gateway.wait_for_log("corrupt records in Redis were replaced");
    redis.process.kill();
    assert_eq!(user.admitted(20), 20);
    assert_eq!(gateway.get("/_gateway/quota").with("X-User-Email", "a@example.com").status(), 503);
}
