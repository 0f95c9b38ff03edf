use super::{routed, to};
use crate::support::*;

#[test]
fn the_prefix_is_stripped_the_upstreams_path_is_put_before_and_policies_see_neither() {
    let backend = Backend::start();
    let based = format!("endpoint = '/v1/ai/*'\nstrip_prefix = true\nupstream = '{}/base/'", backend.url());
    let site = routed("", &[to(&backend, "endpoint = '/orders/*'\nstrip_prefix = true"), based]);
    let site = site.policies("endpoint,limit\n/orders/7,1/min\n");
    let gateway = site.start();
    for (sent, seen) in [
        ("/orders/7?a=%2F", "/7?a=%2F"),
        ("/Orders/a%20b/", "/a%20b/"),
        ("/%6frders/8", "/8"),
        ("/orders?x", "/?x"),
        ("/v1/ai/chat", "/base/chat"),
    ] {
        assert_eq!(gateway.get(sent).status(), 200, "{sent}");
        assert_eq!(backend.seen().pop().unwrap().first_line, format!("GET {seen} HTTP/1.1"));
    }
    assert_eq!(gateway.get("/orders/7").status(), 429);
    // These would climb out of the upstream's path, or name a host.
    for sent in ["/v1/ai/../ai/x", "/v1/ai/%2e%2e/ai/x", "/orders//host/x"] {
        assert_eq!(gateway.get(sent).status(), 400, "{sent}");
    }
}

#[test]
fn the_host_is_kept_or_the_upstreams_or_a_name() {
    let backend = Backend::start();
    let choices = [("keep", "gateway.test"), ("upstream", &backend.address.to_string()), ("inner.test", "inner.test")];
    let routes = choices.map(|(choice, _)| to(&backend, &format!("endpoint = '/{choice}'\nhost_header = '{choice}'")));
    let site = routed("", &routes);
    let gateway = site.start();
    for (choice, host) in choices {
        assert_eq!(gateway.get(&format!("/{choice}")).status(), 200);
        let seen = backend.seen().pop().unwrap();
        assert_eq!((seen.field("Host"), seen.field("X-Forwarded-Host")), (Some(host), Some("gateway.test")));
    }
}

#[test]
fn headers_replace_the_callers_in_any_spelling_and_stay_secret() {
    let (backend, secret) = (Backend::start(), "provider");
    let headers = "[route.headers]\nX-Client = '{{clientName}}'\nX-About = '{{tier}} at {{clientIP}}'\nX-API-Key = ''\n\
                   Authorization = 'Bearer ${PROVIDER_KEY}'\nX-Written = 'provider'";
    let site = routed("", &[to(&backend, headers)]).variable("PROVIDER_KEY", secret).with_admin();
    let site = site.file("clients.csv", "api_key,client_name,tier\nknown,{{tier}} é,free\n");
    let gateway = site.start();
    let posing = gateway.get("/").with("X-Client", "admin").with("x_client", "admin").bearer("own");
    let posing = posing.with("Connection", "X-Client");

    assert_eq!([posing.key("known").status(), posing.status()], [200, 200]);
    let [known, anonymous] = <[Message; 2]>::try_from(backend.seen()).unwrap();
    assert_eq!((known.field("X-Client"), known.field("X-About")), (Some("{{tier}} é"), Some("free at 127.0.0.1")));
    assert_eq!((known.field("Authorization"), known.field("X-API-Key")), (Some("Bearer provider"), None));
    assert_eq!([anonymous.field("X-Client"), anonymous.field("x_client")], [None, None]);
    assert_eq!(gateway.call("TRACE", "/").status(), 400);

    let admin = site.log_in(&gateway, "admin");
    site.replace("gateway.toml", "X-Written", "X-Renamed");
    admin.reload();
    let shown =
        [admin.get("/admin/policies/history/2").to_string(), site.run("explain GET / --json").1, site.run("check").1];
    assert!(shown[0].contains("X-Written") && !shown.concat().contains(secret), "{shown:?}");
}

#[test]
fn a_route_has_timeouts_of_its_own() {
    let backend = Backend::start();
    let site = routed("", &[to(&backend, "endpoint = '/quick'\nresponse_timeout = '100ms'"), to(&backend, "")]);
    let gateway = site.start();
    let mut patient = gateway.get("/other").with("X-Hold", 1).begin();
    assert_eq!(gateway.get("/quick").with("X-Hold", 1).status(), 504);
    backend.release();
    assert_eq!(patient.message().unwrap().status(), 200);
}
