//! Which policy applies, and who shares its counter.

use crate::support::*;

#[test]
fn spellings_of_a_path_share_a_counter_and_are_forwarded_as_sent() {
    let site = Site::with_policies("endpoint,limit\n/login,5/min\n");
    let gateway = site.start();
    for (used, target) in (1..).zip(["/login/", "//login", "/x/../login", "/login?a=1", "/%4Cogin;v=1"]) {
        let reply = gateway.get(target).send();
        assert_eq!((reply.standing(), &reply.json()["path"]), ((200, 5, 5 - used), &json!(target)));
    }
    assert_eq!(
        ["/login", "http://gateway.test/login", "/login-old"].map(|target| gateway.get(target).status()),
        [429, 429, 200]
    );
}

#[test]
fn no_reading_of_a_doubtful_path_gets_a_looser_limit() {
    let site = Site::with_policies("endpoint,limit\n/admin/*,1/min\n/public/*,unlimited\n");
    let gateway = site.start();
    let targets =
        ["/admin/a", "/admin/../public/a", "/public/../admin/a", "/admin%2Fa", "/public/..%2fadmin", "/public/a"];
    assert_eq!(targets.map(|target| gateway.get(target).status()), [200, 429, 429, 429, 429, 200]);
}

#[test]
fn case_can_be_made_to_matter() {
    let site = Site::with_policies("endpoint,limit\n/Login,0/min\n").set("matching.case_sensitive", true);
    let gateway = site.start();
    assert_eq!([gateway.get("/Login").status(), gateway.get("/login").status()], [429, 200]);
}

#[test]
fn ties_go_to_the_longer_path_then_the_host_then_the_method_then_the_earlier_row() {
    let table = "id,endpoint,host,method,limit\nfirst,/a/*,,,1/min\nlater,/a/*,,,2/min\nmethod,/a/*,,GET PUT,3/min\n\
                 host,/a/*,one.test two.test,,4/min\nlonger,/a/b/*,,,5/min\n";
    let site = Site::with_policies(table);
    let gateway = site.start();
    let limit = |method, path, host| gateway.call(method, path).with("Host", host).begin().head().unwrap().standing().1;
    assert_eq!(
        [
            limit("GET", "/a/b", "one.test"),
            limit("GET", "/a", "TWO.test.:8080"),
            limit("HEAD", "/a", "x"),
            limit("POST", "/a", "x")
        ],
        [5, 4, 3, 1]
    );
}

#[test]
fn an_endpoint_policy_in_main_replaces_the_tier_and_a_key_can_have_its_own() {
    let site = Site::with_policies("endpoint,api_key,limit\n/bulk,,3/s\n,second,4/s\n");
    let site = site.file("clients.csv", "api_key,client_name,tier\nfirst,acme,free\nsecond,acme,free\n");
    let gateway = site.start();
    assert_eq!(
        [("/bulk", "first"), ("/", "first"), ("/bulk", "second")]
            .map(|(path, key)| gateway.get(path).key(key).admitted(9)),
        [3, 1, 4]
    );
}

#[test]
fn each_part_tells_requests_apart_by_itself_alone() {
    let parts = ["global", "endpoint", "ip", "path", "method", "host", "header:K", "cookie:k", "query:k", "param:id"];
    let rows: String = parts.iter().enumerate().map(|(row, per)| format!("/{row}/:id/*,1/min,{per}\n")).collect();
    let site = Site::with_policies(&format!("endpoint,limit,per\n{rows}"));
    let gateway = site.start();
    for (row, per) in parts.iter().enumerate() {
        // Differs from the usual request in the named parts.
        let status = |changed: &dyn Fn(&str) -> bool| {
            let pick = |part, usual, other| if changed(part) { other } else { usual };
            let id = if changed("param:id") && *per != "path" { "b" } else { "a" };
            let target = format!("/{row}/{id}/{}?k={}", pick("path", "a", "b"), pick("query:k", "a", "b"));
            let call = gateway
                .call(pick("method", "GET", "PUT"), &target)
                .with("Host", pick("host", "a", "b"))
                .with("K", pick("header:K", "a", "b"));
            call.with("Cookie", pick("cookie:k", "k=a", "k=b"))
                .forwarded_for(pick("ip", "192.0.2.1", "192.0.2.2"))
                .status()
        };
        assert_eq!(
            [status(&|_| false), status(&|part| part != *per), status(&|part| part == *per)],
            [200, 429, if row < 2 { 429 } else { 200 }],
            "{per}"
        );
    }
}

#[test]
fn a_missing_part_is_shared_skipped_or_rejected() {
    let table = "endpoint,limit,per,on_missing\n/shared,1/min,ip+query:k\n/skip,1/min,query:k,skip\n/reject,1/min,query:k,reject\n*,9/min\n";
    let site = Site::with_policies(table);
    let gateway = site.start();
    let shared = |target, address| gateway.get(target).forwarded_for(address).status();
    assert_eq!(
        [shared("/shared", "192.0.2.1"), shared("/shared?k=", "192.0.2.1"), shared("/shared", "192.0.2.2")],
        [200, 429, 200]
    );
    assert_eq!(gateway.get("/skip").send().standing(), (200, 9, 8));
    assert_eq!(gateway.get("/reject").send().error(), (400, "The request lacks query:k".into()));
    assert_eq!([gateway.get("/skip?k=a&k=b").status(), gateway.get("/skip?k=a&k=A").status()], [400, 200]);
}

#[test]
fn only_an_enforcing_body_policy_refuses_a_large_body() {
    let site =
        Site::with_policies("endpoint,limit,per,mode\n/enforced,9/min,body:a.b\n/shadowed,9/min,body:a,shadow\n")
            .set("matching.max_body", 16);
    let gateway = site.start();
    let chunked = |path| {
        gateway
            .post(path)
            .with("Transfer-Encoding", "chunked")
            .begin()
            .send(format!("{}0\r\n\r\n", "9\r\n123456789\r\n".repeat(5)))
            .message()
            .unwrap()
    };
    assert_eq!(chunked("/enforced").status(), 413);
    assert_eq!(
        [chunked("/shadowed"), chunked("/other")].map(|reply| reply.json()["body"].take()),
        [json!("123456789".repeat(5)), json!("123456789".repeat(5))]
    );
}
