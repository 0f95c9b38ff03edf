//! `when`, `limit_from`, `calendar` and `max_wait`.

use gateway::base::dates;

use crate::support::*;

#[test]
fn a_condition_chooses_the_policy_and_one_in_doubt_counts_both_ways() {
    let table = "id,limit,when\nall,50/day,\nexport,40/day,query:export\n\
                 dear,90/day,body:model = gpt-4*|o3 & header:X-Plan != gold\n";
    let site = Site::with_policies(table).set("matching.max_prompt", "100KiB");
    let gateway = site.start();
    let (limit, with_body) =
        (|call: Call| call.send().standing().1, |body: &str| gateway.post("/").body("application/json", body));
    assert_eq!([gateway.get("/"), gateway.get("/?export"), gateway.get("/?exports=1")].map(limit), [50, 40, 50]);
    let bodies = [r#"{"model":"GPT-4o"}"#, r#"{"m\u006fdel":"o3"}"#, r#"{"model":"o3-mini"}"#, "{}"];
    assert_eq!(bodies.map(|body| limit(with_body(body))), [90, 90, 50, 50]);
    assert_eq!(limit(with_body(bodies[0]).with("X-Plan", "Gold")), 50);

    let left = || {
        let limits = gateway.get("/_gateway/quota?method=POST").send().json()["limits"].take();
        [0, 1].map(|position| limits[position]["remainingRequests"].as_u64().unwrap())
    };
    assert_eq!(left(), [88, 45]);
    let padded = |length: usize| json!({"pad": "x".repeat(length), "model": "o3"}).to_string();
    assert_eq!((with_body(&padded(80_000)).status(), left()), (200, [87, 45]));
    for body in [&padded(200_000), r#"{"model":"o3","model":"small"}"#, r#"{"model":["o3"]}"#] {
        assert_eq!(with_body(body).status(), 200);
    }
    assert_eq!(left(), [84, 42]);
    assert!(site.run("explain GET /").1.contains("query:export does not hold"));
}

#[test]
fn a_limit_comes_from_a_claim_or_a_column() {
    on_both_stores(|redis| {
        let secret = "a secret that is long enough for HS256";
        let table = "endpoint,limit,limit_from\n/column,3/day,client:day_limit\n/claim,3/day,jwt:quota\n";
        let clients =
            "api_key,client_name,tier,Day Limit\nfive,ann,enterprise,5\nnone,bob,enterprise,\nodd,cy,enterprise,lots\n";
        let site = Site::with_policies(table).file("clients.csv", clients).set("identity.jwt.secret", secret).on(redis);
        let gateway = site.start();
        assert_eq!(["five", "none", "odd"].map(|key| gateway.get("/column").key(key).admitted(9)), [5, 3, 3]);
        let admitted = |quota: Value| {
            let token = jwt(secret, json!({"sub": quota.to_string(), "quota": quota}));
            gateway.get("/claim").bearer(&token).admitted(9)
        };
        assert_eq!([json!(6), json!("7"), json!(0), json!(-1), json!(null)].map(admitted), [6, 7, 0, 3, 3]);
        let (_, output) = site.run("check");
        assert!(!output.contains("Day Limit"), "{output}");
    });
}

#[test]
fn a_calendars_day_ends_at_its_midnight_when_the_clocks_change() {
    on_both_stores(|redis| {
        let site = Site::with_policies("limit,algorithm,calendar\n2/day,fixed_window,Europe/Berlin\n").on(redis);
        site.clock.set(dates::parse("2037-03-28T22:59:00Z").unwrap());
        let gateway = site.start();
        let call = gateway.get("/");
        assert_eq!((call.admitted(3), call.send().number("Retry-After")), (2, 60));
        site.advance(MINUTE);
        assert_eq!((call.admitted(3), call.send().number("Retry-After")), (2, 23 * 3600));
        site.advance(23 * HOUR - 1);
        assert_eq!(call.admitted(1), 0);
        site.advance(1);
        assert_eq!(call.admitted(3), 2);
    });
}

#[test]
fn requests_wait_in_order_and_one_that_leaves_is_not_charged() {
    on_both_stores(|redis| {
        let backend = Backend::start();
        let site = Site::with_policies("limit,max_wait\n1/min,200s\n").on(redis).before(&backend);
        let gateway = site.start();
        assert_eq!(gateway.get("/first").status(), 200);
        let queued = |call: Call| {
            let connection = call.begin();
            // A later request's answer shows that this one has been read.
            (0..20).for_each(|_| assert_eq!(gateway.get("/_gateway/quota").status(), 200));
            connection
        };
        let [mut second, leaving, mut third] =
            [gateway.get("/second"), gateway.post("/leaving").json(json!({})), gateway.get("/third")].map(queued);
        let refusal = gateway.get("/fifth").send();
        assert_eq!((refusal.status(), refusal.number("Retry-After")), (429, 240));
        drop(leaving);
        std::thread::sleep(std::time::Duration::from_millis(500));
        for waiting in [&mut second, &mut third] {
            site.advance(MINUTE);
            assert_eq!(waiting.message().unwrap().status(), 200);
        }
        site.advance(MINUTE);
        assert_eq!((gateway.get("/last").status(), backend.seen().len()), (200, 4));
    });
}

#[test]
fn a_request_waits_for_a_place_among_those_in_flight() {
    let backend = Backend::start();
    let gateway = Site::with_policies("limit,algorithm,max_wait\n1,concurrency,1min\n").before(&backend).start();
    let mut held = gateway.get("/").with("X-Hold", 1).begin();
    eventually(|| backend.seen().len() == 1);
    let mut waiting = gateway.get("/").begin();
    backend.release();
    assert_eq!([&mut held, &mut waiting].map(|connection| connection.message().unwrap().status()), [200, 200]);
}

#[test]
fn fields_that_would_do_nothing_are_errors() {
    for (columns, cells, complaint) in [
        ("when", "global", "not a condition"),
        ("when", "query:page>5", "not a condition"),
        ("when", "jwt:plan = gold", "needs verified tokens"),
        ("calendar", "UTC", "only a fixed_window"),
        ("algorithm,calendar", "fixed_window,Berlin", "not a time zone"),
        ("limit_from", "header:X-Limit", "jwt:CLAIM"),
        ("reserve", "5", "a fixed cost"),
        ("cost", "token", "input_tokens"),
    ] {
        let (code, output) = Site::with_policies(&format!("limit,{columns}\n9/day,{cells}\n")).run("check");
        assert!(code == 1 && output.contains(complaint), "{output}");
    }
    for (column, cell) in [("when", "body:model"), ("cost", "tokens")] {
        let site = Site::with_policies(&format!("limit,{column}\n9/day,{cell}\n")).set("upstream", "none");
        assert!(site.run("check").1.contains("decision mode sees neither"));
    }
}

#[test]
fn the_fields_are_set_and_explained_through_the_api_and_their_counts_survive_a_restart() {
    let site = Site::with_policies("id,limit\n").with_admin();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    let policy = json!({"limit": "900/day", "algorithm": "fixed_window", "calendar": "Asia/Tokyo", "cost": "tokens",
        "reserve": "700", "when": "body:model = o3", "max_wait": "1ms", "limit_from": "client:own"});
    admin.ok("PUT", "/admin/policies/dear", policy.clone());
    let listed = admin.get("/admin/policies")["policies"][0].take();
    policy.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&listed[name], value));
    let explained =
        admin.ok("POST", "/admin/explain", json!({"method": "POST", "path": "/", "body": r#"{"model":"o3"}"#}));
    let candidate = &explained["layers"][0]["candidates"][0];
    assert_eq!((&candidate["score"], &candidate["units"]), (&json!(20), &json!(700)));

    let call =
        |gateway: &Gateway| gateway.post("/").json(json!({"model": "o3", "prompt": "word".repeat(300)})).status();
    assert_eq!((call(&gateway), call(&gateway)), (200, 429));
    drop(gateway);
    assert_eq!(call(&site.start()), 429);
}

#[test]
fn replay_judges_what_a_log_holds_and_names_the_rest() {
    let table = "id,layer,limit,when,cost,max_wait\nexport,a,1/min,query:export\nplan,b,1/min,header:X-Plan\n\
                 tokens,c,1/min,,tokens\nwaits,d,1/min,,,5s\n";
    let line = |target| format!("192.0.2.1 - - [01/Jan/2027:10:00:00 +0000] \"POST {target} HTTP/1.1\" 200 1\n");
    let site = Site::with_policies(table).file("log", ["/?export", "/?export", "/"].map(line).concat());
    let found = site.json(&format!("replay {}", site.path("log").display()));
    let unfed: Vec<&Value> = found["unfed"].as_array().unwrap().iter().map(|one| &one["policy"]).collect();
    assert_eq!((&found["limited"], json!(unfed)), (&json!(1), json!(["plan", "tokens", "waits"])));
}
