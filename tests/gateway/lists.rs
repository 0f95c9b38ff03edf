//! Public blocklists, in the forms in which they are published.

use crate::support::*;

const BLOCKLIST: &str = "ip_blocklist.csv";

#[test]
fn each_published_form_blocks_exactly_its_addresses() {
    let forms = [
        "# IP\tnumber of lists\n192.0.2.8\t11\n192.0.2.15\t3\n",
        "; A drop list\n192.0.2.8/29 ; SBL1\n",
        "192.0.2.8-192.0.2.15\n",
        "192.0.2.8 - 192.0.2.15 , 000 , a host\n",
        "192.0.2.8 to 192.0.2.15\n",
        "192.0.2.8 – 192.0.2.15\n",
        "192.0.2.8 netmask 255.255.255.248\n",
        "192.0.2.8 255.255.255.248\n",
        "# Start\tEnd\tNetblock\n192.0.2.8\t192.0.2.15\t29\t513\tAS\n",
        "{\"cidr\":\"192.0.2.8/29\",\"sblid\":\"SBL1\"}\n{\"type\":\"metadata\",\"records\":1}\n",
    ];
    for form in forms {
        let site = Site::new("").file(BLOCKLIST, form);
        let gateway = site.start();
        let status = |last| gateway.get("/").forwarded_for(&format!("192.0.2.{last}")).status();
        assert_eq!([7, 8, 15, 16].map(status), [200, 403, 403, 200], "{form}");
        assert_eq!(site.json("check")["warnings"], json!([]), "{form}");
    }
}

#[test]
fn a_second_address_on_a_line_draws_a_warning() {
    let verdict = Site::new("").file(BLOCKLIST, "192.0.2.9 ; seen scanning\n192.0.2.1;192.0.2.2\n").json("check");
    assert_eq!(crate::validation::problems(&verdict, "warnings"), ["IGNORED_LINE ip_blocklist.csv:2"]);
}

#[test]
fn a_part_of_a_span_is_not_removed_in_name_only() {
    let site = Site::new("").with_admin().file(BLOCKLIST, "192.0.2.8-192.0.2.16\n");
    let gateway = site.start();
    let reply =
        site.log_in(&gateway, "operator").send("DELETE", "/admin/blocklist/remove", json!({"ip": "192.0.2.16"}));
    assert_eq!((reply.status(), gateway.get("/").forwarded_for("192.0.2.16").status()), (409, 403));
}
