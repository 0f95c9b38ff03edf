//! A secret in the wrong place is not repeated by an error, the log or the history.

use crate::support::*;

/// Does not look random, so only its place gives it away.
const TYPED: &str = "open-sesame-7";
const RANDOM: &str = "tk_4fTq81LmZx0Rb7Ye2Vw9";

#[test]
fn check_names_the_place_of_a_misplaced_secret_and_not_the_secret() {
    let clients = |rows: String| Site::new("").file("clients.csv", rows);
    let row = |cells: String| clients(format!("api_key,client_name,tier,signing_secret,expires,active\n{cells}\n"));
    let sites = [
        row(format!("k,ann,{TYPED}")),
        row(format!("k,ann,free,,{TYPED}")),
        row(format!("k,ann,free,,,a \"{TYPED}\" b")),
        row(format!("k,jwt:{TYPED},free")),
        clients(format!("{TYPED},ann,free,active\n")),
        clients(format!("{TYPED},tier,free,active\n")),
        Site::with_policies(&format!("api_key,limit\n,{TYPED}\n")),
        Site::with_policies(&format!("api_key,ip_or_cidr,tier,method,limit\n,{TYPED},{TYPED},{TYPED},1/s\n")),
        Site::with_policies(&format!("{TYPED},client,1/s\n")),
        Site::new("").file("ip_blocklist.csv", RANDOM),
        Site::new(&format!("upstream = \"http://a.test/{TYPED}#\"")),
        Site::new(&format!("upstream = \"htp://a.test/?token={TYPED}\"")),
        Site::new(&format!("cors.origins = \"https://ann:{TYPED}@a.test/x\"")),
        Site::new(&format!("store.password = \"${{PASSWORD:{TYPED}}}\"")),
        Site::new(&format!("store.password_file = \"{TYPED}\"")),
        Site::new(&format!("store.url_file = \"redis://:{TYPED}@a.test\"")),
        Site::new(&format!("tls.cert = \"a\"\ntls.key = \"-----BEGIN PRIVATE KEY-----\\n{TYPED}\"")),
        Site::new(&format!("{RANDOM} = true")),
    ];
    for site in sites {
        let (code, output) = site.run("check");
        assert!(code == 1 && !output.contains(TYPED) && !output.contains(RANDOM), "{output}");
    }
    let (_, output) = row("k,ann,gold,,03/04/2027".to_owned()).run("check");
    assert!(output.contains("\"gold\"") && output.contains("\"03/04/2027\""), "{output}");
}

#[test]
fn a_refused_reload_and_a_validated_document_show_no_secret() {
    let site = Site::new("").with_admin();
    let mut gateway = site.spawn();
    let admin = site.log_in(&gateway, "admin");
    site.write("clients.csv", format!("api_key,client_name,tier,signing_secret,expires\nk,ann,free,,{TYPED}\n"));
    let document = json!({"clients": [TYPED, {"apiKey": "k", "clientName": "ann", "tier": TYPED, "active": [TYPED]}]});
    let replies = [
        admin.send("POST", "/admin/policies/reload", json!({})),
        admin.send("POST", "/admin/policies/validate?type=clients", document),
    ];
    assert_eq!(replies.each_ref().map(Message::status), [400, 400]);
    let stats = admin.get("/admin/policies/stats");
    assert_eq!((&stats["errors"][0]["line"], &stats["errors"][0]["field"]), (&json!(2), &json!("expires")));
    gateway.terminate();
    let shown = [replies[0].text(), replies[1].text(), stats.to_string(), gateway.log()].concat();
    assert!(!shown.contains(TYPED), "{shown}");
}

#[test]
fn the_history_shows_that_a_value_changed_and_not_the_secret_in_it() {
    let provider = Backend::start();
    let settings = format!(
        "contact_email = \"${{MAIL_PASSWORD:-{TYPED}}}\"\ncors.origins = [[\"*\", # {TYPED}\n]]\n\
         [identity.jwt]\njwks_url = \"{url}/{TYPED}?token={TYPED}\"\nissuer = \"${{ISSUER:-https://ann:{TYPED}@a.test}}\"\n\
         [[policy]]\nlimit = \"${{LIMIT:-100}}/min\"\ndescription = \"was {RANDOM}\"\n",
        url = provider.url()
    );
    let site = Site::new(&settings).with_admin().file("ip_blocklist.csv", format!("192.0.2.1 # used {RANDOM}\n"));
    let gateway = site.start();
    let shown = site.log_in(&gateway, "viewer").get("/admin/policies/history/1").to_string();
    assert!(!shown.contains(TYPED) && !shown.contains(RANDOM), "{shown}");
    for text in ["jwks_url", "http://127.0.0.1/", "${LIMIT:-100}/min", "192.0.2.1", "used (hidden)"] {
        assert!(shown.contains(text), "{text} is not in {shown}");
    }
}
