//! Commands find the gateway's master key, and never make a second one.

use std::fs;

use crate::support::*;

const NOTE: &str = ".gateway.toml.state";

fn with_state_elsewhere(site: &Site) -> Gateway {
    Gateway::outside(site.command("").arg("--state-dir").arg(site.path("elsewhere")))
}

#[track_caller]
fn add_key(site: &Site) -> String {
    let (code, output) = site.run("keys add acme --tier basic");
    assert_eq!(code, 0, "{output}");
    output.split_whitespace().find(|word| word.starts_with("gwk_")).unwrap().to_owned()
}

#[track_caller]
fn assert_no_key_is_made(site: &Site, sign: &str) {
    for words in
        ["keys add other --tier basic", "keys rotate-master", "admin add-user ann --role admin --password-stdin"]
    {
        let (code, output) = run(&mut site.command(words), PASSWORD.as_bytes());
        assert!(code == 1 && output.contains(sign) && !site.path("state/master.key").exists(), "{words}: {output}");
    }
}

#[test]
fn commands_follow_a_gateway_that_has_its_state_folder_from_a_flag() {
    let site = Site::new("").with_admin();
    let mut gateway = with_state_elsewhere(&site);
    let key = add_key(&site);
    assert_eq!(gateway.get("/").key(&key).status(), 200);
    site.log_in(&gateway, "admin");
    gateway.terminate();
    let later_key = add_key(&site);
    let gateway = with_state_elsewhere(&site);
    assert_eq!([key, later_key].map(|key| gateway.get("/").key(&key).status()), [200, 200]);
    assert!(!site.path("state").exists());
}

#[test]
fn a_note_of_format_1_is_followed() {
    let site = Site::new("");
    fs::create_dir(site.path("elsewhere")).unwrap();
    let sample = fs::read_to_string(repository("tests/fixtures/v2/state-note.json")).unwrap();
    site.write(NOTE, sample.replace("/var/lib/gateway", site.path("elsewhere").to_str().unwrap()));
    add_key(&site);
    assert!(site.path("elsewhere/master.key").exists());
}

#[test]
fn no_key_is_made_beside_a_gateway_that_could_leave_no_note() {
    let site = Site::new("");
    // Root can write anywhere, but not over a folder.
    fs::create_dir(site.path(NOTE)).unwrap();
    let _gateway = with_state_elsewhere(&site);
    assert_no_key_is_made(&site, "another state folder");
}

#[test]
fn no_key_is_made_while_a_value_is_sealed_with_a_lost_one() {
    let site = Site::new("");
    add_key(&site);
    fs::remove_file(site.path("state/master.key")).unwrap();
    assert_no_key_is_made(&site, "master key");
}

#[test]
fn init_can_name_the_state_folder() {
    let site = Site::empty();
    let mut init = std::process::Command::new(BINARY);
    assert_eq!(run(init.arg("init").arg(site.path("")).arg("--state-dir").arg(site.path("kept")), b"").0, 0);
    add_key(&site);
    assert!(site.path("kept/master.key").exists() && !site.path("state").exists());
}
