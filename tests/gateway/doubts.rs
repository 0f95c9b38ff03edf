//! What a person plausibly writes either works as they meant it, or draws a warning.

use std::fs::File;
use std::io::Write;

use crate::support::*;
use crate::validation::problems;

const POLICIES: &str = "rate_limit_policies.csv";

/// The files must load all the same.
#[track_caller]
fn warnings(site: &Site) -> Vec<String> {
    let verdict = site.json("check");
    assert_eq!(verdict["valid"], true, "{verdict}");
    problems(&verdict, "warnings")
}

fn policy(field: &str, value: &str) -> Site {
    Site::with_policies(&format!("id,{field},limit\np,\"{value}\",100/min\n"))
}

fn limit(gateway: &Gateway, method: &str, path: &str) -> Option<u64> {
    gateway.call(method, path).send().field("X-RateLimit-Limit").map(|limit| limit.parse().unwrap())
}

#[test]
fn other_products_syntax_in_a_policy_draws_a_warning() {
    let cases = [
        ("method", "PSOT"),
        ("endpoint", "/a,/b"),
        ("endpoint", "/users/<id>"),
        ("endpoint", "/users/[id]"),
        ("endpoint", "/api/.+"),
        ("endpoint", "/api/(a|b)"),
        ("endpoint", "/api/a$"),
        ("endpoint", "/{proxy+}"),
        ("endpoint", "/files/:name:cancel"),
        ("endpoint", "//example.com/a"),
        ("endpoint", "/api/"),
        ("endpoint", "/log\u{200b}in"),
        ("host", "any"),
        ("host", ".example.com"),
        ("when", "header:A = b and header:B = b"),
        ("when", "header:A =~ b"),
        ("when", "header:A = a,b"),
        ("when", "header:A = (a|b)"),
        ("when", "method = GET POST"),
        ("when", "path != /health/"),
        ("when", "path = /users/:id"),
        ("when", "host = example.com:80"),
        ("when", "ip = 10.0.0"),
        ("when", "client = anonymous"),
        ("when", "body:messages[0].role = user"),
        ("layer", "shadow"),
        ("on_missing", "reject"),
        ("per", "header:X-Forwarded-For"),
        ("per", "header:http_x_user"),
        ("per", "body:$.email"),
        ("cost", "reply:/usage/total"),
    ];
    for (field, value) in cases {
        assert_eq!(warnings(&policy(field, value)), [format!("NO_EFFECT {POLICIES}:2 {field}")], "{value}");
    }
    for (field, value) in [
        ("method", "PROPFIND"),
        ("endpoint", "/v1.2/a-b/:user_id"),
        ("per", "body:user[email]"),
        ("when", "body:model = gpt-4.*|o3 & path != /health & method = GET|POST & ip = 10.*|::1"),
    ] {
        assert_eq!(warnings(&policy(field, value)), [""; 0], "{value}");
    }
    let (_, said) = policy("cost", "response:usage.total_tokens").run("check");
    assert!(said.contains("write reply:usage.total_tokens"), "{said}");
}

#[test]
fn settings_and_files_that_can_do_nothing_draw_a_warning() {
    let route = |line| Site::new(&format!("[[route]]\nendpoint = \"/a/*\"\nupstream = \"builtin:echo\"\n{line}"));
    let cases = [
        (Site::new("store.password = \"x\""), "store.password"),
        (Site::new("alerts.webhook_format = \"slack\""), "alerts.webhook_format"),
        (Site::new("health_path = \"/health*\""), "health_path"),
        (
            Site::empty()
                .file("gateway.toml", "upstream = \"builtin:echo\"\nidentity.client_ip_header = \"X-Real-IP\""),
            "identity.client_ip_header",
        ),
        (Site::new("").file("ip_blacklist.csv", "192.0.2.1\n"), "ip_blacklist.csv:1"),
        (Site::new("").file("rate_limit_policies.csv.txt", "limit\n1/s\n"), "rate_limit_policies.csv.txt:1"),
        (Site::new("identity.client_ip_header = \"X-Forwared-For\""), "identity.client_ip_header"),
        (Site::new("identity.api_key_header = \"$http_apikey\""), "identity.api_key_header"),
        (route("host_header = \"$host\""), "host_header"),
        (route("headers.X-Real-IP = \"$remote_addr\""), "X-Real-IP"),
        (Site::with_policies(""), "rate_limit_policies.csv:1"),
        (Site::new("").file("ip_allowlist.csv", "0.0.0.0/0\n"), "ip_or_cidr"),
        (Site::new("").file("ip_blocklist.csv", "ip,expires\n192.0.2.1,0068-12-31\n"), "expires"),
        (Site::new("").file("error_messages.csv", "block_type,message_template\nratelimit,No\n"), "block_type"),
    ];
    for (site, place) in cases {
        let found = warnings(&site);
        assert!(
            matches!(&found[..], [one] if one.starts_with("NO_EFFECT") && one.ends_with(place)),
            "{place}: {found:?}"
        );
    }
}

#[test]
fn months_and_milliseconds_that_are_read_as_minutes_and_seconds_draw_a_warning() {
    let codes = |site: Site| warnings(&site).iter().filter(|one| one.starts_with("AMBIGUOUS_VALUE")).count();
    let rows = ["1000/M,", "5,1M", "100,900000", "100/m,", "100,3600", "100,2592000"];
    assert_eq!(rows.map(|row| codes(Site::with_policies(&format!("limit,window\n{row}\n")))), [1, 1, 1, 0, 0, 0]);
    assert_eq!([5000, 5].map(|wait| codes(Site::new("").set("proxy.connect_timeout", wait))), [1, 0]);
}

#[test]
fn a_clients_own_limit_that_cannot_be_read_draws_a_warning() {
    let rows = "api_key;client_name;tier;Budget;note\nk;a;free;12.000;call first\nl;b;free;12 000;\nm;c;free;;\n";
    let found = warnings(&policy("limit_from", "client:budget").file("clients.csv", rows));
    assert_eq!(
        found.iter().filter(|one| one.starts_with("NO_EFFECT")).collect::<Vec<_>>(),
        ["NO_EFFECT clients.csv:2 budget"]
    );
}

#[test]
fn a_variable_as_a_key_in_a_csv_file_draws_a_warning() {
    let site = Site::new("").file("clients.csv", "api_key,client_name,tier\n${KEY},acme,free\n");
    assert!(warnings(&site).contains(&"PUBLIC_SECRET clients.csv:2 api_key".to_owned()));
}

#[test]
fn a_condition_on_the_address_takes_ranges() {
    let site = policy("when", "ip != 10.0.0.0/8|2001:DB8::/32|192.0.2.*");
    let gateway = site.start();
    let is_limited = |address| gateway.get("/").forwarded_for(address).send().field("X-RateLimit-Limit").is_some();
    assert_eq!(["10.1.2.3", "2001:db8::1", "192.0.2.9", "11.0.0.1"].map(is_limited), [false, false, false, true]);
}

#[test]
fn a_row_that_reads_as_a_comment_draws_a_warning_and_can_be_marked_as_a_row() {
    let site =
        |row: &str| Site::with_policies(&format!("id,endpoint,limit\n# Agreed with support, see the wiki\n{row}\n"));
    for row in ["#1 login,/login,5/min", "\"#1 login\",/login,5/min"] {
        assert_eq!(warnings(&site(row)), [format!("IGNORED_LINE {POLICIES}:3")]);
    }
    let marked = site("'#1 login,/login,5/min\n# old,/old,5/min");
    assert_eq!((warnings(&marked).len(), limit(&marked.start(), "GET", "/login")), (0, Some(5)));
}

#[test]
fn any_means_every_method_and_a_parameter_keeps_the_text_around_it() {
    let site = Site::with_policies(
        "endpoint,method,limit\n/a,ANY,1/s\n/b,all,2/s\n/users/:id.json,,3/s\n/files/{name}:cancel,,4/s\n/login.*,,5/s\n",
    );
    let gateway = site.start();
    let matched = ["/a", "/b", "/users/7.json", "/files/x:cancel", "/login.xml"];
    assert_eq!(matched.map(|path| limit(&gateway, "PUT", path)), [1, 2, 3, 4, 5].map(Some));
    assert_eq!(["/users/7.xml", "/files/x:start", "/logins"].map(|path| limit(&gateway, "PUT", path)), [None; 3]);
}

#[test]
fn a_part_or_a_cost_that_never_comes_is_reported_while_running() {
    let rows = "id,endpoint,limit,per,cost\nuser,/a,900/min,header:X-Usr,\nunits,/b,900/min,,response:X-Cost\n\
                sound,/c,900/min,header:X-User,response:X-Units\n";
    let backend = Backend::start();
    let site = Site::with_policies(rows).before(&backend).with_admin();
    let gateway = site.spawn();
    for path in ["/a", "/b", "/c"] {
        assert_eq!(gateway.get(path).with("X-User", "ann").with("X-Reply", "X-Units: 2").admitted(20), 20);
    }
    gateway.wait_for_log("nearly every request lacks header:x-usr");
    gateway.wait_for_log("nearly every reply lacks a number in the header x-cost");
    let stats = site.log_in(&gateway, "viewer").get("/admin/policies/stats");
    assert_eq!(
        problems(&stats, "warnings"),
        ["2 per", "3 cost"].map(|place| format!("NEVER_PRESENT {POLICIES}:{place}"))
    );
}

#[test]
fn every_key_and_secret_of_the_examples_draws_a_warning_beyond_loopback() {
    let is_public = |site: &Site| site.run("check").1.contains("PUBLIC_SECRET");
    let printed = ["config", "docs"].map(|folder| Site::copy_of(&repository(folder)).everything_in("")).concat();
    let mut keys: Vec<&str> = Vec::new();
    for table in printed.split("\napi_key,").skip(1) {
        let rows = table.lines().skip(1).take_while(|row| row.contains(',')).filter(|row| !row.starts_with('#'));
        keys.extend(rows.filter_map(|row| row.split(',').next()));
    }
    assert!(keys.len() >= 8, "{keys:?}");
    let keyed =
        keys.iter().map(|key| Site::new("").file("clients.csv", format!("api_key,client_name,tier\n{key},a,free\n")));
    for site in keyed.chain([Site::example("multi-tenant")]) {
        assert!(!is_public(&site));
        let site = site.set("listen", "0.0.0.0:8080");
        assert!(is_public(&site), "{}", site.read("clients.csv"));
    }
}

#[test]
fn a_file_is_not_live_until_its_writer_has_closed_it() {
    let site = Site::with_policies("id,endpoint,window,limit\nlogin,/login,60,500\n").with_admin();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    let mut file = File::create(site.path(POLICIES)).unwrap();
    file.write_all(b"id,endpoint,window,limit\nlogin,/login,60,6").unwrap();
    eventually(|| {
        admin.send("POST", "/admin/blocklist/add", json!({"ip": "192.0.2.1"})).text().contains("still writing")
    });
    assert_eq!(limit(&gateway, "GET", "/login"), Some(500));
    file.write_all(b"00\n").unwrap();
    drop(file);
    eventually(|| limit(&gateway, "GET", "/login") == Some(600));
}

#[test]
fn a_mistyped_variable_never_sends_traffic_to_the_default_upstream() {
    let site = Site::new("upstream = \"${UPSTREAM:-builtin:echo}\"").variable("UPSTREAM", "htp://127.0.0.1:3000");
    assert_eq!(site.run("check").0, 1);
}

#[test]
fn later_drafts_have_the_newest_syntax_and_earlier_ones_list_each_quota_once() {
    let site =
        |draft: i64| Site::with_policies("id,limit,layer\na,10/min,a\nb,10/hour,b\n").set("headers.ietf_draft", draft);
    let quotas = |draft| site(draft).start().get("/").send().field("RateLimit-Policy").unwrap().to_owned();
    assert_eq!([quotas(11), quotas(12)], [r#""a";q=10;w=60, "b";q=10;w=3600"#; 2]);
    assert_eq!([12, 13].map(|draft| warnings(&site(draft)).len()), [0, 1]);
    let standing = |draft: i64| {
        let site = Site::with_policies("id,limit,layer,cost\na,10/min,a,\nA,20/min,b,\nb,900/min,c,bytes\n");
        let reply = site.set("headers.ietf_draft", draft).start().get("/").send();
        ["RateLimit", "RateLimit-Policy"].map(|name| reply.field(name).unwrap().to_owned())
    };
    assert_eq!(standing(11)[0], r#""a";r=9;t=60"#);
    assert_eq!(standing(12), [r#""a";a=9;w=60"#, r#""a";q=10;w=60, "b";q=900;qu="content-bytes";w=60"#]);
    assert_eq!([6, 7].map(|draft| quotas(draft).matches("10;w=").count()), [1, 1]);
}

#[test]
fn no_command_prints_a_control_character_of_a_settings_name() {
    let site = Site::new("\"a\\u001b[2J\\nFORGED\" = 1");
    for words in ["check", "explain GET /", "replay log", "keys list", ""] {
        let (code, output) = site.run(words);
        assert!(code == 1 && !output.contains('\x1b') && !output.contains("\nFORGED"), "{words}: {output}");
    }
}
