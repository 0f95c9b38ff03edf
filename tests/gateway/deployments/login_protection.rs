use crate::support::*;

fn attempt(gateway: &Gateway, action: &str, email: &str) -> Call {
    gateway
        .post(&format!("/api/auth/{action}"))
        .with("X-Status", 401)
        .json(json!({"email": email, "password": "wrong"}))
}

fn scenario(check: impl Fn(&Gateway, &Backend)) {
    on_both_stores(|redis| {
        let backend = Backend::start();
        check(&Site::example("login-protection").on(redis).before(&backend).start(), &backend);
    });
}

#[test]
fn the_sixth_login_and_the_fourth_reset_are_refused() {
    scenario(|gateway, _| {
        for (action, limit) in [("login", 5), ("reset", 3)] {
            assert_eq!(attempt(gateway, action, "ann@example.com").admitted(limit), limit);
            let refused = attempt(gateway, action, "ann@example.com").send();
            assert_eq!((refused.standing(), refused.json()["error"].is_object()), ((429, limit as u64, 0), true));
            assert_eq!(attempt(gateway, action, "bob@example.com").status(), 401);
        }
    });
}

#[test]
fn a_success_clears_the_failures_and_the_body_arrives_intact() {
    scenario(|gateway, backend| {
        let body = "{ \"password\" : \"ünï\",\n\"email\":\"ann@example.com\" }";
        assert_eq!(attempt(gateway, "login", "ann@example.com").admitted(4), 4);
        assert_eq!(gateway.post("/api/auth/login").body("application/json", body).status(), 200);
        assert_eq!(attempt(gateway, "login", "ann@example.com").admitted(6), 5);
        assert_eq!((backend.seen().len(), backend.seen()[4].text()), (10, body.to_owned()));
    });
}

#[test]
fn many_emails_from_one_address_meet_the_address_layer() {
    scenario(|gateway, _| {
        assert_eq!(
            (0..40)
                .map(|number| attempt(gateway, "login", &format!("{number}@example.com")).admitted(1))
                .sum::<usize>(),
            30
        );
        assert_eq!(attempt(gateway, "login", "0@example.com").forwarded_for("192.0.2.1").status(), 401);
    });
}

#[test]
fn respelling_or_repeating_the_email_gains_nothing() {
    scenario(|gateway, backend| {
        assert_eq!(attempt(gateway, "login", "ann@example.com").admitted(5), 5);
        let (login, form) = (gateway.post("/api/auth/login"), "application/x-www-form-urlencoded");
        assert_eq!(attempt(gateway, "login", " ANN@Example.com\t").status(), 429);
        assert_eq!(login.body(form, "email=Ann%40example.com&email=ann@example.com").status(), 429);
        assert_eq!(login.body("application/json", r#"{"email":"x","email":"ann@example.com"}"#).status(), 400);
        assert_eq!(
            login.json(json!({"email": "ann@example.com", "padding": "x".repeat(70_000)})).send().json()["error"]["code"],
            "PAYLOAD_TOO_LARGE"
        );
        assert_eq!(backend.seen().len(), 5);
    });
}

#[test]
fn an_outage_does_not_open_the_door() {
    let mut redis = Redis::start();
    let site = Site::example("login-protection").variable("REDIS_URL", &redis.url());
    let gateway = site.start();
    redis.process.kill();
    assert_eq!(attempt(&gateway, "reset", "ann@example.com").admitted(9), 3);
}
