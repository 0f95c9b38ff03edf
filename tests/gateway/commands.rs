//! The command line.

use std::process::Command;

use crate::support::*;

fn gateway(words: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(words.split_whitespace());
    command
}

#[test]
fn flags_alone_run_a_gateway_that_writes_nothing() {
    let folder = Site::empty();
    let mut running = Gateway::outside(
        gateway("--upstream builtin:echo --limit 2/min --listen 127.0.0.1:0").current_dir(folder.path("")),
    );
    assert!(running.log().contains(&format!("curl -i http://{}/", running.address)));
    assert_eq!(running.get("/").admitted(5), 2);
    assert_eq!(run(&mut gateway(&format!("health http://{}/health", running.address)), b"").0, 0);
    running.terminate();
    assert_eq!(run(&mut gateway(&format!("health http://{}/health", running.address)), b"").0, 1);
    assert_eq!(folder.everything_in(""), "");
}

#[test]
fn flags_override_a_file() {
    let site = Site::new("upstream = \"http://127.0.0.1:1\"\n[[policy]]\nid = \"default\"\nlimit = 100\nwindow = 60");
    assert_eq!(
        Gateway::outside(&mut site.command("--upstream builtin:echo --limit 3/min")).get("/").send().standing(),
        (200, 3, 2)
    );
}

#[test]
fn usage_errors_exit_with_2() {
    for words in [
        "",
        "--limit 1/s",
        "--nonsense",
        "--upstream builtin:echo --limit often",
        "explain GET",
        "admin add-user a --role king --password-stdin",
    ] {
        assert_eq!(run(&mut gateway(words), b"").0, 2, "{words}");
    }
    assert_eq!(run(&mut gateway("--config /nonexistent/gateway.toml"), b"").0, 1);
}

#[test]
fn init_writes_files_that_run_as_they_are_and_never_overwrites() {
    let site = Site::empty();
    assert_eq!(run(gateway("init").arg(site.path("")), b"").0, 0);
    assert_eq!(site.json("check"), json!({"valid": true, "errors": [], "warnings": []}));
    let running = Gateway::outside(&mut site.command("--listen 127.0.0.1:0 --admin-listen 127.0.0.1:0"));
    assert_eq!((running.get("/demo").admitted(3), running.admin("GET", "/").status()), (2, 200));
    site.write("clients.csv", "mine");
    assert_eq!((run(gateway("init").arg(site.path("")), b"").0, &*site.read("clients.csv")), (1, "mine"));
}

#[test]
fn help_has_examples_and_there_are_completions_and_a_man_page() {
    for (words, expected) in [
        ("--help", "Examples:"),
        ("completions bash", "rotate-master"),
        ("completions zsh", "#compdef"),
        ("man", ".TH gateway 1"),
    ] {
        let (code, output) = run(&mut gateway(words), b"");
        assert!(code == 0 && output.contains(expected), "{words}: {output}");
    }
}

#[test]
fn explain_shows_every_candidate_and_charges_nothing() {
    let table = "id,endpoint,limit,layer,per\nwide,/api/*,9/min\nexact,/api/login,1/min\nemail,/api/login,2/min,extra,body:email\n";
    let site = Site::with_policies(table)
        .file("clients.csv", "api_key,client_name,tier\nk,acme,free\n")
        .file("ip_blocklist.csv", "192.0.2.0/24 # bots")
        .with_admin();
    let found = site.json("explain POST /api/login -H X-API-Key:k --body email=a");
    assert_eq!(
        [&found["decision"], &found["client"], &found["layers"][0]["policy"], &found["layers"][1]["policy"]],
        ["allowed", "acme", "exact", "email"]
    );
    let candidates = found["layers"][0]["candidates"].as_array().unwrap().iter();
    let summary: Vec<_> = candidates
        .map(|one| format!("{} {} {}", one["policy"], one["score"], one["reason"]).replace('"', ""))
        .collect();
    assert_eq!(
        summary,
        [
            "exact 1000 the highest score in its layer",
            "wide 100 lost to exact: a higher score",
            "tier:free 50 lost to exact: a higher score"
        ]
    );
    let (code, text) = site.run("explain GET / --ip 192.0.2.7");
    assert!(
        code == 0
            && text.starts_with("BLOCKED (403): The address is on the blocklist")
            && text.contains("192.0.2.0/24  bots"),
        "{text}"
    );
    assert_eq!(site.everything_in("state"), "");

    let running = site.start();
    let viewer = site.log_in(&running, "viewer");
    let explain =
        || viewer.ok("POST", "/admin/explain", json!({"method": "POST", "path": "/api/login", "client": "acme"}));
    assert_eq!([explain()["decision"].take(), explain()["decision"].take()], ["allowed", "allowed"]);
    assert_eq!(running.post("/api/login").key("k").status(), 200);
    assert_eq!(
        (&explain()["decision"], &explain()["layers"][0]["candidates"][0]["counters"][0]["currentCount"]),
        (&json!("limited"), &json!(1))
    );
}

#[test]
fn health_asks_the_health_path_of_a_bare_address() {
    let site = Site::with_policies("limit\n0/min\n");
    let gateway = site.start();
    let health = |path| run(Command::new(BINARY).args(["health", &format!("http://{}{path}", gateway.address)]), b"").0;
    assert_eq!([health(""), health("/health"), health("/other")], [0, 0, 1]);
}
