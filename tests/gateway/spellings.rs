//! No spelling of a request gets a looser limit, and none earns what only the plain request should.

use std::io::Write;

use crate::support::*;

const SECRET: &str = "a-secret-that-only-these-tests-know";
const FORM: &str = "application/x-www-form-urlencoded";
const JSON: &str = "application/json";

fn multipart(call: &Call, email: &str) -> Call {
    let body = format!("--edge\r\nContent-Disposition: form-data; name=\"email\"\r\n\r\n{email}\r\n--edge--\r\n");
    call.body("multipart/form-data; boundary=edge", &body)
}

#[test]
fn every_path_that_a_backend_may_take_for_the_login_meets_its_policy() {
    let site = Site::with_policies("endpoint,limit\n/login,1/min\n");
    let gateway = site.start();
    assert_eq!([gateway.get("/login").status(), gateway.get("/x/login").status()], [200, 200]);
    for target in ["//x/login", "/\\x/login", "/%256cogin", "/login%3Fx", "/login%00"] {
        assert_eq!(gateway.get(target).status(), 429, "{target}");
    }
    assert_eq!(gateway.get("/").with("X-Original-URL", "/login?a").status(), 429);
    assert_eq!(gateway.get(&("/a".repeat(300) + "/../b")).status(), 400);
}

#[test]
fn a_method_override_meets_the_policy_of_that_method() {
    let site = Site::with_policies(
        "endpoint,method,limit,per\n/p,PUT,1/min,ip\n/form,POST,9/min,body:a\n/form,PUT,0/min,ip\n",
    );
    let gateway = site.start();
    assert_eq!([gateway.call("PUT", "/p").status(), gateway.post("/p?page=PUT").status()], [200, 200]);
    let preflight =
        |target| gateway.call("OPTIONS", target).with("Origin", "x").with("Access-Control-Request-Method", "PUT");
    let overridden = [
        gateway.post("/p").with("X-HTTP-Method-Override", "put"),
        gateway.post("/p").with("X_HTTP_Method", "GET, PUT"),
        gateway.post("/p?a=1&%5Fmethod=PUT"),
        gateway.post("/form").body(FORM, "a=1&_method=put"),
        preflight("/p").with("X-Method-Override", "PUT"),
    ];
    assert_eq!(overridden.map(|call| call.status()), [429; 5]);
    assert_eq!(preflight("/p?_method=PUT").status(), 200);
}

#[test]
fn every_kind_of_body_counts_under_its_email_or_gets_400() {
    let site = Site::with_policies("limit,per,on_missing\n1/min,body:email,skip\n");
    let gateway = site.start();
    let post = gateway.post("/");
    assert_eq!(post.json(json!({"email": "ann"})).status(), 200);
    let deep = format!(r#"{{"x":{}{},"email":"ann"}}"#, "[".repeat(500), "]".repeat(500));
    let counted = [
        multipart(&post, "ann"),
        post.body(JSON, &deep),
        post.json(json!({"email": ["ann"]})),
        post.body(FORM, "email[]=ann"),
        gateway.post("/?email=ann").json(json!({"email": "other"})),
    ];
    assert_eq!(counted.map(|call| call.status()), [429; 5]);
    for lenient in [r#"{"email":"ann"} x"#, r#"{"email":"ann","x":NaN}"#, r#"{"email":"ann",}"#] {
        assert_eq!([post.body(JSON, lenient).status(), post.body(FORM, lenient).status()], [400, 400], "{lenient}");
    }
    assert_eq!([multipart(&post, "bob").status(), post.body(JSON, "not json").status()], [200, 200]);

    let compressed = |body: &str, coding: &str| {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        gzip.write_all(body.as_bytes()).unwrap();
        let bytes = gzip.finish().unwrap();
        let call = post.with("Content-Encoding", coding).with("Content-Type", JSON).with("Content-Length", bytes.len());
        call.begin().send(bytes).message().unwrap().status()
    };
    let ann = r#"{"email":"ann"}"#;
    assert_eq!(
        [compressed(ann, "gzip"), compressed(ann, "br"), compressed(&" ".repeat(70_000), "gzip")],
        [429, 400, 413]
    );
}

#[test]
fn cookies_headers_and_queries_count_as_any_backend_reads_them() {
    let site = Site::with_policies(
        "endpoint,limit,per,on_missing\n/c,1/min,cookie:sid,skip\n/h,1/min,header:X-User,skip\n/q,1/min,query:u,skip\n",
    );
    let gateway = site.start();
    let cookie = |line| gateway.get("/c").with("Cookie", line).status();
    assert_eq!(
        ["sid=abc", "sid=\"abc\"", r#"sid="\141bc""#, r#"sid="a\bc""#, "a=1, sid=abc"].map(cookie),
        [200, 429, 429, 429, 429]
    );
    assert_eq!(["X-User", "X_User"].map(|name| gateway.get("/h").with(name, "ann").status()), [200, 429]);
    assert_eq!(
        ["/q?u=ann", "/q?U=ann", "/q?a=1;u=ann", "/q?u=x&u[]=ann"].map(|target| gateway.get(target).status()),
        [200, 429, 429, 429]
    );
}

#[test]
fn credentials_identify_their_caller_however_they_are_sent() {
    let site = Site::with_policies("limit\n1/min\n").set("identity.jwt.secret", SECRET);
    let site = site.file("clients.csv", "api_key,client_name,tier\nthe-key,acme,free\n");
    let (gateway, token) = (site.start(), jwt(SECRET, json!({"sub": "ann"})));
    let call = gateway.get("/");
    assert_eq!([call.bearer(&token).status(), call.key("the-key").status()], [200, 200]);
    let respelled = [
        call.bearer(&token).bearer(&token),
        call.bearer("x").bearer(&token),
        call.bearer(&format!("{token}=")),
        call.with("Authorization", format!("JWT\t{token}")),
        call.with("X_API_Key", "the-key"),
    ];
    assert_eq!(respelled.map(|call| call.status()), [429; 5]);
    assert_eq!(call.bearer(&token).bearer(&jwt(SECRET, json!({"sub": "bob"}))).status(), 400);
}

#[test]
fn connection_cannot_take_away_what_was_judged() {
    let site = Site::with_policies("limit,per,mode\n9/min,header:X-User\n9/min,header:X-Trial,shadow\n");
    let gateway = site.start();
    let naming =
        |name: &str| gateway.get("/").with(name, "192.0.2.1").with("Connection", format!("close, {name}")).status();
    assert_eq!(["X-User", "Cookie", "Authorization", "X-API-Key", "X-Forwarded-For"].map(naming), [400; 5]);
    assert_eq!(["X-Other", "X-Trial"].map(naming), [200; 2]);
    assert_eq!(gateway.get("/").with("Connection", "a,".repeat(30_000)).status(), 400);
}

#[test]
fn the_address_is_the_one_that_the_trusted_proxy_wrote() {
    let cases = [
        ("Forwarded", "for=\"198.51.100.1, for=192.0.2.7"),
        ("Forwarded", "for=192.0.2.7;host=\"x,for=198.51.100.2\""),
        ("Forwarded", "host=\"x;for=198.51.100.3\";for=192.0.2.7"),
        ("CloudFront-Viewer-Address", "2001:db8::7:4711"),
    ];
    for (header, line) in cases {
        let site =
            Site::new("").set("identity.client_ip_header", header).file("ip_blocklist.csv", "192.0.2.7\n2001:db8::7\n");
        assert_eq!(site.start().get("/").with(header, line).status(), 403, "{line}");
    }
}

#[test]
fn only_a_plain_login_clears_the_failures() {
    on_both_stores(|redis| {
        let backend = Backend::start();
        let site = Site::with_policies("endpoint,limit,per,reset_on\n/auth/login,2/min,body:email,2xx\n")
            .on(redis)
            .before(&backend);
        let gateway = site.start();
        let mut users = (0..).map(|number| json!({"email": number}));
        let mut left_after = |call: Call| {
            let user = users.next().unwrap();
            assert_eq!(call.json(user.clone()).status(), 200);
            gateway.post("/auth/login").with("X-Status", 401).json(user).admitted(3)
        };
        assert_eq!([left_after(gateway.post("/auth/login")), left_after(gateway.post("/auth/login/?a"))], [2, 2]);
        for target in [
            "/pages/../auth/login",
            "/auth%2Flogin",
            "//x/auth/login",
            "/AUTH/login",
            "/auth/login;x",
            "/auth/login?_method=GET",
        ] {
            assert_eq!(left_after(gateway.post(target)), 1, "{target}");
        }
        assert_eq!(["OPTIONS", "GET"].map(|method| left_after(gateway.call(method, "/auth/login"))), [1, 1]);
        assert!(site.run("check").1.contains("name the method"));
    });
}

#[test]
fn a_doubtful_reading_earns_no_refund() {
    let site = Site::with_policies("endpoint,limit,count_on\n/login,2/min,401\n/files/*,2/min,401\n");
    let gateway = site.start();
    assert_eq!(["/LOGIN/", "/files/a%2Fb", "/x/../login"].map(|target| gateway.get(target).admitted(5)), [5, 5, 2]);
}

#[test]
fn a_shadow_policy_changes_nothing_for_the_caller() {
    let table = "endpoint,limit,per,on_missing,mode\n/both,9/min,body:a,,shadow\n/shadow,9/min,body:a,,shadow\n/both/*,9/min,body:a,skip\n";
    let site = Site::with_policies(table).set("matching.max_body", 16).set("proxy.body_timeout", "600ms");
    let gateway = site.start();
    assert_eq!(gateway.post("/both").body(JSON, &" ".repeat(17)).status(), 413);
    assert_eq!(gateway.post("/shadow").with("Content-Encoding", "br").body(JSON, r#"{"a":1,}"#).status(), 200);
    let mut slow = gateway.post("/shadow").with("Content-Length", 10).begin();
    for _ in 0..10 {
        std::thread::sleep(std::time::Duration::from_millis(100));
        slow.send("x");
    }
    assert_eq!(slow.message().unwrap().json()["body"], "x".repeat(10));
}

#[test]
fn a_shadow_policy_takes_no_room_from_an_enforcing_one() {
    let site = Site::with_policies("endpoint,limit,per,mode\n/real,3/min,header:K\n/trial,3/min,header:K,shadow\n");
    let site = site.set("store.max_keys", 4).set("store.on_failure", "closed");
    let gateway = site.start();
    assert_eq!(gateway.get("/real").with("K", "ann").admitted(1), 1);
    (0..20).for_each(|number| assert_eq!(gateway.get("/trial").with("K", number).admitted(2), 2));
    assert_eq!(["bob", "ann"].map(|name| gateway.get("/real").with("K", name).admitted(9)), [3, 2]);
}
