//! Alerts in the form that each chat service documents.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::site;
use crate::support::*;

const NAME: &str = "<!channel> @everyone ```*x* [a](http://b)";

/// What is posted when a client with that name nears its limit.
fn posted(format: &str, path: &str) -> Value {
    let hook = Backend::start();
    let site = site().file("clients.csv", format!("api_key,client_name,tier\nk,{NAME},free\n"));
    let site = site.set("alerts.webhook", hook.url() + path).set("alerts.webhook_format", format);
    let gateway = site.start();
    assert_eq!(gateway.get("/").key("k").status(), 200);
    eventually(|| !hook.seen().is_empty());
    hook.seen()[0].json()
}

#[test]
fn a_callers_name_is_neither_a_mention_nor_markup() {
    let slack = posted("slack", "/");
    let block = &slack["blocks"][0]["text"];
    assert_eq!((&block["type"], &slack["mrkdwn"]), (&json!("plain_text"), &json!(false)));
    assert!(block["text"].as_str().unwrap().contains("&lt;!channel&gt; @\u{200b}everyone"), "{slack}");

    let (discord, mattermost) = (posted("discord", "/"), posted("", "/hooks/abcdefghijklmnopqrstuvwxyz"));
    assert_eq!(discord["allowed_mentions"], json!({"parse": []}));
    for text in [&discord["content"], &mattermost["text"]].map(|text| text.as_str().unwrap()) {
        assert!(text.starts_with("```\n") && text.ends_with("\n```") && text.matches('`').count() == 6, "{text}");
    }
    assert!(
        mattermost["type"].is_null() && !["<!", "@e"].iter().any(|mention| mattermost.to_string().contains(mention))
    );

    let teams = posted("teams", "/");
    let run = &teams["attachments"][0]["content"]["body"][0]["inlines"][0];
    assert_eq!((&teams["type"], &run["type"]), (&json!("message"), &json!("TextRun")));
    assert!(run["text"].as_str().unwrap().contains(NAME));
    assert_eq!(posted("json", "/")["client"], NAME);
}

#[test]
fn a_post_is_not_repeated_before_retry_after() {
    static TRIES: Mutex<Vec<Instant>> = Mutex::new(Vec::new());
    let hook = Backend::scripted(|connection| {
        let request = connection.message();
        TRIES.lock().unwrap().push(Instant::now());
        connection.send("HTTP/1.1 429 Slow\r\nRetry-After: 1.5\r\nContent-Length: 0\r\n\r\n");
        request
    });
    let site = site().policies("endpoint,limit\n/,1/min\n").set("alerts.webhook", hook.url());
    let gateway = site.start();
    gateway.get("/").key("acme-key").send();
    eventually(|| hook.seen().len() >= 2);
    let tries = TRIES.lock().unwrap();
    assert!(tries[1] - tries[0] >= Duration::from_millis(1500));
}

#[test]
fn a_test_alert_says_whether_it_arrived() {
    let hook = Backend::start();
    let site = site().set("alerts.webhook", hook.url().replace("//", "//ann:p%40ss@"));
    assert_eq!(site.run("test-alert").0, 0);
    let sent = &hook.seen()[0];
    assert_eq!((sent.field("Authorization"), &sent.json()["type"]), (Some("Basic YW5uOnBAc3M="), &json!("test")));

    let refusing = Backend::scripted(|connection| {
        let request = connection.message();
        connection.send("HTTP/1.1 404 Gone\r\nContent-Length: 0\r\n\r\n");
        request
    });
    let site = site.set("alerts.webhook", refusing.url() + "/a-secret-path");
    let (gateway, (code, output)) = (site.start(), site.run("test-alert"));
    let reply = site.log_in(&gateway, "admin").send("POST", "/admin/alerts/test", json!({}));
    assert_eq!((code, reply.status()), (1, 502));
    assert!([output, reply.text()].iter().all(|said| said.contains("404") && !said.contains("a-secret-path")));
}
