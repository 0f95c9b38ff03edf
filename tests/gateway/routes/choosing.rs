use super::{routed, to};
use crate::support::*;

#[test]
fn a_named_host_wins_then_the_longer_path_then_the_earlier_route() {
    let backend = Backend::start();
    let matches = [
        "endpoint = '/orders/*'",
        "endpoint = '/orders/archive/*'",
        "endpoint = '/orders/:id'",
        "host = '*.example.com'",
        "host = ['api.example.com', 'example.org']\nendpoint = '/v1/*'",
    ];
    let numbered = |(number, lines)| to(&backend, &format!("{lines}\nheaders.X-Route = '{number}'"));
    let routes: Vec<String> = matches.into_iter().enumerate().map(numbered).collect();
    let site = routed(&format!("upstream = '{}'", backend.url()), &routes);
    let gateway = site.start();
    for (host, path, route) in [
        ("other.test", "/orders/7", Some("0")),
        ("other.test", "/ORDERS/archive/7", Some("1")),
        ("www.example.com", "/orders/archive/7", Some("3")),
        ("API.example.com.:8080", "/v1/x", Some("4")),
        ("api.example.com", "/v2/x", Some("3")),
        ("example.org", "/orders/7", Some("0")),
        ("example.com", "/v1/x", None),
        ("notexample.com", "/", None),
    ] {
        assert_eq!(gateway.get(path).with("Host", host).status(), 200);
        assert_eq!(backend.seen().pop().unwrap().field("X-Route"), route, "{host}{path}");
    }
}

#[test]
fn a_request_with_no_route_or_with_two_is_refused_and_not_charged() {
    on_both_stores(|redis| {
        let backend = Backend::start();
        let site = routed("", &[to(&backend, "endpoint = '/public/*'"), to(&backend, "endpoint = '/private/*'")]);
        let site = site.policies("limit\n5/min\n").on(redis);
        let gateway = site.start();
        let missing = gateway.get("/other").send();
        assert_eq!((missing.status(), &missing.json()["error"]["code"]), (404, &json!("NOT_FOUND")));
        for path in ["/public/../private/x", "/public/%2e%2e/private/x", "/public/..;/private/x", "/public/../other"] {
            assert_eq!(gateway.get(path).status(), 400, "{path}");
        }
        assert_eq!((gateway.get("/health").status(), gateway.get("/public/x").send().standing()), (200, (200, 5, 4)));
        assert_eq!(backend.seen().len(), 1);
    });
}

#[test]
fn routes_reload_with_no_request_lost_and_no_count_forgotten() {
    let (old, new) = (Backend::start(), Backend::start());
    let site = routed("", &[to(&old, "")]).policies("endpoint,limit\n/counted,3/hour\n").with_admin();
    let gateway = site.start();
    let (admin, counted) = (site.log_in(&gateway, "admin"), gateway.get("/counted"));
    let mut held = counted.with("X-Hold", 1).begin();
    eventually(|| old.seen().len() == 1);
    let (statuses, _) = under_traffic(&gateway.get("/"), || {
        for (from, onto) in [(&old, &new), (&new, &old), (&old, &new)] {
            site.replace("gateway.toml", &from.url(), &onto.url());
            admin.reload();
        }
    });
    old.release();
    assert!(statuses.iter().all(|status| *status == 200) && held.message().unwrap().status() == 200);
    assert_eq!(counted.admitted(5), 2);
    assert_eq!(new.seen().iter().filter(|seen| seen.first_line.contains("/counted")).count(), 2);
}

#[test]
fn explain_names_the_route_and_replay_follows_it() {
    let site = routed("", &["host = 'api.test'\nendpoint = '/a/*'\nupstream = 'builtin:echo'".to_owned()]);
    let site = site.policies("limit\n1/hour\n");
    let explained = site.json("explain GET http://api.test/a/1");
    assert_eq!(
        (&explained["route"]["name"], &explained["route"]["upstreams"]),
        (&json!("api.test /a/*"), &json!(["builtin:echo"]))
    );
    assert_eq!(site.json("explain GET http://api.test/b")["status"], 404);

    // This format has no host, which must not hide what the limits would do.
    site.write("access.log", "192.0.2.1 - - [04/Mar/2027:12:00:00 +0000] \"GET /a/1 HTTP/1.1\" 200 2\n".repeat(3));
    assert_eq!(site.json(&format!("replay {}", site.path("access.log").display()))["limited"], 2);
}

#[test]
fn check_names_the_line_of_each_mistake() {
    for (line, code) in [
        ("upstream = 'orders:8080'", "TYPE_ERROR"),
        ("upstream = []", "MISSING_REQUIRED"),
        ("upstream = ['http://a', 'none']", "TYPE_ERROR"),
        ("host = 'https://a.test'", "TYPE_ERROR"),
        ("host = 'a.test:80'", "TYPE_ERROR"),
        ("host = 'a.*.test'", "TYPE_ERROR"),
        ("hots = 'a.test'", "UNKNOWN_FIELD"),
        ("strip_prefix = true", "CONFLICTING_SETTINGS"),
        ("host_header = false", "TYPE_ERROR"),
        ("headers = { Host = 'a' }", "TYPE_ERROR"),
        ("headers = { Content-Length = '1' }", "TYPE_ERROR"),
        ("headers = { X = '{{client}}' }", "UNKNOWN_FIELD"),
        ("headers = { X = \"a\\nb\" }", "TYPE_ERROR"),
        ("headers = { X = '${UNSET}' }", "MISSING_REQUIRED"),
        ("upstream_ca = 'absent.pem'", "FILE_ERROR"),
        ("response_timeout = 'soon'", "TYPE_ERROR"),
    ] {
        let upstream = if line.starts_with("upstream =") { "" } else { "upstream = 'http://a'" };
        let (exit, output) = Site::empty().file("gateway.toml", format!("[[route]]\n{line}\n{upstream}")).run("check");
        assert!(exit == 1 && output.contains("gateway.toml:2") && output.contains(code), "{line}: {output}");
    }
    let route = "upstream = 'http://a'".to_owned();
    let (exit, output) = routed("", &[route.clone(), route.clone()]).run("check");
    assert!(exit == 0 && output.contains("UNREACHABLE_ROUTE"), "{output}");
    assert!(routed("upstream = 'none'", &[route]).run("check").1.contains("CONFLICTING_SETTINGS"));
}
