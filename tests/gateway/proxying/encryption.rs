use std::process::Command;

use super::curl;
use crate::support::*;

fn secured() -> (Site, Authority) {
    let site = Site::new("[tls]\ncert = \"first.crt\"\nkey = \"first.key\"");
    let authority = Authority::new(&site, "ca");
    authority.issue(&site, "first");
    (site, authority)
}

fn handshake(gateway: &Gateway, options: &str) -> (i32, String) {
    run(
        Command::new("openssl")
            .args(["s_client", "-connect", &gateway.address.to_string()])
            .args(options.split_whitespace()),
        b"",
    )
}

#[test]
fn clients_get_tls_1_2_or_later_with_either_http() {
    let site = secured().0.with_admin().set("admin.tls.cert", "first.crt").set("admin.tls.key", "first.key");
    let gateway = site.start();
    let trusting = format!("--cacert {}", site.path("ca.pem").display());
    for (option, version) in [("--http1.1", "1.1"), ("--http2", "2")] {
        let (_, output) =
            curl(&format!("{trusting} {option} -w %{{http_version}}"), &format!("https://{}/", gateway.address));
        assert!(
            output.contains(r#""x-forwarded-proto":"https""#) && output.ends_with(&format!("\n{version}")),
            "{output}"
        );
    }
    assert_eq!(
        curl(&trusting, &format!("https://{}/health", gateway.admin_address.unwrap())).1,
        r#"{"status":"healthy"}"#
    );
    assert_eq!([handshake(&gateway, "-tls1_2").0, handshake(&gateway, "-tls1_3").0], [0, 0]);
    let (code, output) = handshake(&gateway, "-tls1_1 -cipher DEFAULT@SECLEVEL=0");
    assert!(code != 0 && output.contains("SSL alert number"), "{output}");
}

#[test]
fn the_old_pair_serves_until_the_new_certificate_has_its_key() {
    let (site, authority) = secured();
    let gateway = site.spawn();
    let serves = |name: &str| handshake(&gateway, "").1.replace(' ', "").contains(&format!("subject=CN={name}"));
    authority.issue(&site, "second");
    site.write("first.crt", site.read("second.crt"));
    gateway.wait_for_log("keeping the certificates in use");
    assert!(serves("first"));
    site.write("first.key", site.read("second.key"));
    eventually(|| serves("second"));
}

#[test]
fn the_upstream_is_verified_shown_our_certificate_and_spoken_to_in_the_clients_version() {
    let (site, authority) = secured();
    authority.issue(&site, "client");
    let server = format!(
        "ssl_certificate {0}first.crt; ssl_certificate_key {0}first.key; ssl_protocols TLSv1.2 TLSv1.3; ssl_client_certificate {0}ca.pem; \
         ssl_verify_client on; return 200 \"$ssl_client_s_dn $server_protocol\";",
        site.path("").display()
    );
    let (_nginx, upstream) = nginx(&site.path(""), "ssl http2", &server);
    let site = site
        .set("upstream", format!("https://{upstream}"))
        .set("proxy.upstream_cert", "client.crt")
        .set("proxy.upstream_key", "client.key");
    let ask = |site: &Site, option: &str| {
        let gateway = site.start();
        curl(&format!("--cacert {} {option}", site.path("ca.pem").display()), &format!("https://{}/", gateway.address))
            .1
    };
    assert!(ask(&site, "").contains("UPSTREAM_UNAVAILABLE"));
    let site = site.set("proxy.upstream_ca", "ca.pem");
    assert_eq!([ask(&site, "--http1.1"), ask(&site, "--http2")], ["CN=client HTTP/1.1", "CN=client HTTP/2.0"]);
}

#[test]
fn a_self_signed_certificate_is_its_own_authority_for_its_own_name() {
    let site = Site::new("");
    for (name, alternative) in [("own", "IP:127.0.0.1"), ("other", "IP:127.0.0.1")] {
        site.sign_itself(name, alternative);
    }
    let server =
        format!("ssl_certificate {0}own.crt; ssl_certificate_key {0}own.key; return 200;", site.path("").display());
    let (_nginx, upstream) = nginx(&site.path(""), "ssl", &server);
    for (path, host, ca) in [("own", "127.0.0.1", "own"), ("other", "127.0.0.1", "other"), ("name", "localhost", "own")]
    {
        let url = format!("https://{host}:{}", upstream.port());
        site.append(
            "gateway.toml",
            &format!("[[route]]\nendpoint = '/{path}'\nupstream = '{url}'\nupstream_ca = '{ca}.crt'"),
        );
    }
    let gateway = site.start();
    assert_eq!(["/own", "/other", "/name"].map(|path| gateway.get(path).status()), [200, 502, 502]);
}

#[test]
fn certificates_are_chosen_by_name_and_one_is_added_without_a_restart() {
    let site = secured().0;
    let add = |name: &str, alternative: &str| {
        site.sign_itself(name, alternative);
        site.append("gateway.toml", &format!("[[tls.certificates]]\ncert = '{name}.crt'\nkey = '{name}.key'"));
    };
    add("wild", "DNS:*.example.com");
    add("exact", "DNS:api.example.com");
    let gateway = site.spawn();
    let serves = |host: &str, name: &str| {
        handshake(&gateway, &format!("-servername {host}")).1.replace(' ', "").contains(&format!("subject=CN={name}"))
    };
    assert!(serves("API.example.com", "exact") && serves("www.example.com", "wild"));
    assert!(serves("a.b.example.com", "first") && serves("example.org", "first"));
    add("later", "DNS:example.org");
    eventually(|| serves("example.org", "later"));
}
