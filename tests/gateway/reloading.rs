//! However a file is saved, it applies once.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::Duration;

use crate::support::*;

const POLICIES: &str = "rate_limit_policies.csv";

fn table(limit: u64) -> String {
    format!("limit\n{limit}/s\n")
}

/// Saves three versions in turn, under traffic that must always meet a limit.
fn each_save_applies_once(site: Site, bound: Duration, save: impl Fn(&Site, u64)) {
    let site = site.with_admin();
    save(&site, 1);
    let gateway = site.start();
    let viewer = site.log_in(&gateway, "viewer");
    assert_eq!(gateway.get("/").status(), 200);
    let (statuses, _) = under_traffic(&gateway.get("/"), || {
        for limit in 2..=4 {
            save(&site, limit);
            within(bound, || gateway.get("/").send().standing().1 == limit);
        }
    });
    assert!(statuses.iter().filter(|status| **status != 429).count() <= 3);
    eventually(|| viewer.get("/admin/policies/stats")["successfulReloads"] == 3);
    assert_eq!(viewer.get("/admin/policies/stats")["currentVersion"], 4);
}

const GENEROUS: Duration = Duration::from_secs(5);

#[test]
fn a_save_by_rename_applies() {
    each_save_applies_once(Site::new(""), GENEROUS, |site, limit| site.write(POLICIES, table(limit)));
}

#[test]
fn a_save_by_truncating_leaves_no_gap_even_if_the_writer_pauses() {
    each_save_applies_once(Site::new(""), GENEROUS, |site, limit| {
        fs::write(site.path(POLICIES), "").unwrap();
        std::thread::sleep(Duration::from_millis(100 * limit));
        fs::write(site.path(POLICIES), table(limit)).unwrap();
    });
}

#[test]
fn a_kubernetes_symlink_swap_applies() {
    let site = Site::new("");
    symlink(format!("..data/{POLICIES}"), site.path(POLICIES)).unwrap();
    each_save_applies_once(site, GENEROUS, |site, limit| {
        site.write(&format!("..{limit}/{POLICIES}"), table(limit));
        symlink(format!("..{limit}"), site.path("..data_tmp"))
            .and_then(|()| fs::rename(site.path("..data_tmp"), site.path("..data")))
            .unwrap();
        let _ = fs::remove_dir_all(site.path(&format!("..{}", limit - 1)));
    });
}

#[test]
fn a_save_applies_with_no_file_events_at_all() {
    each_save_applies_once(Site::new("watch = \"poll\""), GENEROUS, |site, limit| site.write(POLICIES, table(limit)));
}

#[test]
fn sighup_forces_a_reload_and_a_setting_that_needs_a_restart_says_so() {
    let site = Site::new("log.format = \"json\"");
    let mut gateway = site.spawn();
    gateway.process().signal(rustix::process::Signal::HUP);
    gateway.wait_for_log("configuration reloaded");
    site.change_setting("workers", 1);
    gateway.wait_for_log("workers: the change is not in effect; restart the gateway");
    let log = gateway.log();
    let warning: Value =
        serde_json::from_str(log.lines().find(|line| line.contains("RESTART_REQUIRED")).unwrap()).unwrap();
    assert_eq!(warning["level"], "WARN");
}
