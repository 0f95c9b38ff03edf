//! Every problem is reported, with its place.

use crate::support::*;

const POLICIES: &str = "rate_limit_policies.csv";

/// Each problem as `TYPE file:line field`.
pub fn problems(verdict: &Value, list: &str) -> Vec<String> {
    let describe = |problem: &Value| {
        let [kind, file, field] = ["type", "file", "field"].map(|name| problem[name].as_str().unwrap());
        assert!(problem["message"].as_str().unwrap().contains("; "), "no remedy in {problem}");
        format!("{kind} {}:{} {field}", file.rsplit('/').next().unwrap(), problem["line"]).trim().to_owned()
    };
    verdict[list].as_array().unwrap().iter().map(describe).collect()
}

fn site(settings: &str) -> Site {
    Site::empty().file("gateway.toml", format!("upstream = \"builtin:echo\"\n{settings}"))
}

#[test]
fn each_code_has_a_failing_input() {
    let keys = |rows: &str| site("").file("clients.csv", format!("api_key,client_name,tier,expires\n{rows}"));
    let cases = [
        (site("listen = "), "SYNTAX_ERROR gateway.toml:2"),
        (Site::empty().file("gateway.toml", ""), "MISSING_REQUIRED gateway.toml:1 upstream"),
        (site("contact_email = \"${UNSET}\""), "MISSING_REQUIRED gateway.toml:2 contact_email"),
        (site("").policies("limit\n100\n"), "MISSING_REQUIRED rate_limit_policies.csv:2 window"),
        (site("\nworkers = \"many\""), "TYPE_ERROR gateway.toml:3 workers"),
        (keys("1.2E+11,a,free\n"), "TYPE_ERROR clients.csv:2 api_key"),
        (keys("k,a,free,03/04/2027\n"), "TYPE_ERROR clients.csv:2 expires"),
        (site("[tiers]\nfree = { second = -1 }"), "RANGE_ERROR gateway.toml:3 tiers.free.second"),
        (site("").policies("id,limit\nreload,1/s\n"), "RANGE_ERROR rate_limit_policies.csv:2 id"),
        (site("").policies("limit\n1/5ms\n"), "RANGE_ERROR rate_limit_policies.csv:2 limit"),
        (site("[store]\ntimout = 1"), "UNKNOWN_FIELD gateway.toml:3 store.timout"),
        (keys("k,a,gold\n"), "UNKNOWN_TIER clients.csv:2 tier"),
        (
            site("[[policy]]\nid = \"a\"\nlimit = \"1/s\"").policies("id,limit\na,2/s\n"),
            "DUPLICATE_POLICY_ID rate_limit_policies.csv:2 id",
        ),
        (site("").file("ip_blocklist.csv", "# list\n10.0.0.0/33\n"), "INVALID_CIDR_MASK ip_blocklist.csv:2 ip_or_cidr"),
        (site("[tiers]\nfree = { second = 100, minute = 50 }"), "WINDOW_LOGIC_ERROR gateway.toml:3 tiers.free.minute"),
        (site("[[policy]]\nlimit = \"100/s 50/min\""), "WINDOW_LOGIC_ERROR gateway.toml:3 policy.limit"),
        (
            site("[tiers]\nfree = { day = 9 }\npremium = { day = 8 }"),
            "TIER_HIERARCHY_VIOLATION gateway.toml:4 tiers.premium.day",
        ),
        (site("[files]\nclients = \"gone.csv\""), "FILE_ERROR gateway.toml:3 files.clients"),
        (site("[tls]\ncert = \"a\"\nkey = \"b\""), "FILE_ERROR gateway.toml:3 tls.cert"),
        (keys("enc:v1:00000000:AAAA,a,free\n"), "SEALED_VALUE_ERROR clients.csv:2 api_key"),
        (site("[admin]\nlisten = \"0.0.0.0:9090\""), "CONFLICTING_SETTINGS gateway.toml:3 admin.listen"),
        (site("").policies("limit,per\n1/s,jwt:sub\n"), "CONFLICTING_SETTINGS rate_limit_policies.csv:2 per"),
    ];
    for (site, expected) in cases {
        let verdict = site.json("check");
        assert_eq!((problems(&verdict, "errors"), &verdict["valid"]), (vec![expected.to_owned()], &json!(false)));
        assert_eq!((site.run("check").0, site.run("").0), (1, 1), "{expected}");
    }
}

#[test]
fn all_problems_come_at_once_with_hints() {
    let site =
        site("upstrem = 1\n[identity]\nipv6_prefix = 200").policies("limit,algorithm\n-5/min\n1/s,token bukket\n");
    let (code, output) = site.run("check");
    assert_eq!(code, 1);
    for hint in
        ["did you mean `upstream`?", "above maximum 128", "below minimum", "did you mean `token_bucket`?", "errors: 4"]
    {
        assert!(output.contains(hint), "{hint} is not in {output}");
    }
}

#[test]
fn doubtful_settings_warn() {
    let table = "id,endpoint,limit,colour\nfirst,/a,10/s 100/min 5/10s 1000/day\nsecond,/a/,1/s\nvast,/b,1000000/s\n";
    let site =
        site("").policies(table).file("clients.csv", "api_key,client_name,classification,request_count\nk,a,free,7\n");
    let expected = [
        "PLAIN_SECRET clients.csv:2 api_key",
        "ANONYMOUS_UNLIMITED gateway.toml:1 identity.require_identity",
        "UNKNOWN_FIELD rate_limit_policies.csv:1 colour",
        "WINDOW_LOGIC_ERROR rate_limit_policies.csv:2 limit",
        "UNREACHABLE_POLICY rate_limit_policies.csv:3",
        "HIGH_LIMIT rate_limit_policies.csv:4 limit",
    ];
    assert_eq!(
        (problems(&site.json("check"), "warnings"), site.run("check").0),
        (expected.map(String::from).into(), 0)
    );
}

#[test]
fn three_faults_fail_the_check_but_have_a_safe_reading() {
    let site = Site::with_policies("ip_or_cidr,limit\n127.0.0.1/40,0/s\n").with_admin();
    let site = site.file("clients.csv", "api_key,client_name,tier\nk,first,basic\nk,second,free\n");
    let site = site.file("ip_allowlist.csv", "192.0.2.1\n").file("ip_blocklist.csv", "192.0.2.1/32\n");
    let expected = [
        "DUPLICATE_API_KEY clients.csv:3 api_key",
        "IP_LIST_CONFLICT ip_allowlist.csv:1 ip_or_cidr",
        "INVALID_CIDR_MASK rate_limit_policies.csv:2 ip_or_cidr",
    ];
    assert_eq!(problems(&site.json("check"), "errors"), expected);

    let gateway = site.spawn();
    gateway.wait_for_log("DUPLICATE_API_KEY");
    assert_eq!(
        (gateway.get("/").key("k").send().standing().1, gateway.get("/").forwarded_for("192.0.2.1").status()),
        (5, 403)
    );
    let admin = site.log_in(&gateway, "admin");
    let validated = admin.call("POST", "/admin/policies/validate").send();
    assert_eq!((validated.status(), problems(&validated.json(), "errors")), (400, expected.map(String::from).into()));
    admin.ok("PUT", "/admin/policies/new", json!({"endpoint": "/new", "limit": "1/s"}));
    assert!(site.read(POLICIES).contains("127.0.0.1/40"));
}

#[test]
fn json_documents_are_validated_by_the_same_rules() {
    let site = Site::new("").with_admin();
    let gateway = site.start();
    let viewer = site.log_in(&gateway, "viewer");
    let validate = |kind: &str, body: &str| {
        viewer.call("POST", &format!("/admin/policies/validate?type={kind}")).body("application/json", body).send()
    };
    let cases = [
        ("tiers", r#"{"tiers":{"free":{"limits":{"second":100,"minute":50}}}}"#, "WINDOW_LOGIC_ERROR"),
        ("tiers", r#"{"tiers":{"free":{"limits":{"second":"fast"}}}}"#, "TYPE_ERROR"),
        ("tiers", "{}", "MISSING_REQUIRED"),
        (
            "clients",
            r#"{"clients":[{"apiKey":"k","clientName":"a","tier":"free"},{"api_key":"k","client_name":"b","tier":"free"}]}"#,
            "DUPLICATE_API_KEY",
        ),
        ("ip-lists", r#"{"allowlist":["10.0.0.1"],"blocklist":[{"ip":"10.0.0.1"}]}"#, "IP_LIST_CONFLICT"),
        ("policies", r#"{"policies":[{"limit":-1,"window":60}]}"#, "RANGE_ERROR"),
        ("policies", &"[".repeat(100_000), "SYNTAX_ERROR"),
    ];
    for (kind, body, code) in cases {
        let reply = validate(kind, body);
        assert_eq!((reply.status(), &reply.json()["errors"][0]["type"]), (400, &json!(code)), "{}", reply.text());
    }
    assert_eq!(
        validate("tiers", r#"{"tiers":{"free":{"limits":{"second":1}}}}"#).json(),
        json!({"valid": true, "errors": [], "warnings": []})
    );
}

#[test]
fn decision_mode_refuses_policies_that_need_the_body_or_the_reply() {
    let table = "id,limit,per,count_on,algorithm\na,1/s,body:email\nb,1/s,,401\nc,5,,,concurrency\nd,1/s\n";
    let verdict = Site::new("upstream = \"none\"").policies(table).json("check");
    assert_eq!(problems(&verdict, "errors"), [2, 3, 4].map(|line| format!("CONFLICTING_SETTINGS {POLICIES}:{line}")));
}

#[test]
fn the_settings_file_reads_as_windows_saves_it_and_an_edit_keeps_it_so() {
    let text = "\u{feff}# Grüße\r\nupstream = \"builtin:echo\"\r\nlisten = \"127.0.0.1:0\"\r\nadmin.listen = \"127.0.0.1:0\"\r\n\r\n[[policy]]\r\nid = \"a\"\r\nlimit = \"3/min\" # why\r\n";
    let encodings: [fn(&str) -> Vec<u8>; 2] =
        [|text| text.into(), |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect()];
    for encode in encodings {
        let site = Site::empty().file("gateway.toml", encode(text));
        let gateway = site.start();
        assert_eq!(gateway.get("/").send().standing(), (200, 3, 2));
        site.log_in(&gateway, "admin").ok("PUT", "/admin/policies/a", json!({"limit": "4/min"}));
        assert_eq!(std::fs::read(site.path("gateway.toml")).unwrap(), encode(&text.replace("3/min", "4/min")));
    }
}

#[test]
fn oversized_files_are_refused_by_their_limit() {
    let site = site("");
    std::fs::File::create(site.path("clients.csv")).unwrap().set_len(300 << 20).unwrap();
    site.write(POLICIES, format!("limit,description\n1/s,{}\n", "x".repeat(70_000)));
    let (_, output) = site.run("check");
    assert!(output.contains("larger than the limit of 256 MiB") && output.contains("over 64 KiB"), "{output}");
}

#[test]
fn a_cost_that_never_fits_and_an_undefined_message_warn() {
    let warnings = &Site::with_policies("limit,cost,message\n5/min,10,typo\n").json("check")["warnings"];
    assert_eq!([&warnings[0]["type"], &warnings[1]["field"]], ["NEVER_ADMITS", "message"]);
}

#[test]
fn what_came_along_with_pasted_text_is_named() {
    let cases = [
        (site("workers =\u{a0}2"), "no-break space"),
        (site("").policies("id,limit\na,1/s\nb\0,1/s\n"), "line 3 holds a NUL"),
        (site("").policies("id,endpoint,limit,window\na,/a,10,60\nb,/b,5,60\nTotal,,15,120\n"), "row of totals"),
    ];
    for (site, words) in cases {
        let (_, output) = site.run("check");
        assert!(output.contains(words), "{output}");
    }
}

#[test]
fn files_too_large_for_the_address_space_are_an_error_and_no_abort() {
    let site = site(&format!("x = [{}]", "1,".repeat(4_000_000)));
    let mut capped = std::process::Command::new("prlimit");
    capped.args(["--as=1500000000", BINARY, "check", "--config"]).arg(site.path("gateway.toml"));
    let (code, output) = run(&mut capped, b"");
    assert!(code == 1 && output.contains("more memory than the process's limit of 1430 MiB"), "{output}");
}
