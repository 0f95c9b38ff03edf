//! Gateways that are administered as one.

mod accounts;
mod figures;
mod files;
mod formats;
mod records;

use std::time::Duration;

use crate::support::*;

pub const MASTER_KEY: &str = "0000000000000000000000000000000000000000000000000000000000000001";
const OTHER_KEY: &str = "0000000000000000000000000000000000000000000000000000000000000002";
const POLICIES: &str = "id,endpoint,limit\nfiled,/filed,5/hour\n";
const CLIENTS: &str = "api_key,client_name,tier\nfiled-key,acme,small\n";

fn site_on(url: &str, name: &str) -> Site {
    let site = Site::new("[tiers]\nsmall.hour = 10\nlarge.hour = 1000").policies(POLICIES).file("clients.csv", CLIENTS);
    let site = site.on_url(url).set("store.timeout", "1s").with_admin();
    site.set("fleet.name", name).variable("GATEWAY_MASTER_KEY", MASTER_KEY)
}

fn sites<const COUNT: usize>(redis: &Redis) -> [Site; COUNT] {
    std::array::from_fn(|number| site_on(&redis.url(), &format!("edge-{number}")))
}

/// The limit that the call is under, or else its status.
fn limit(call: &Call) -> u64 {
    let reply = call.send();
    reply.field("X-RateLimit-Limit").map_or(reply.status().into(), |limit| limit.parse().unwrap())
}

/// A change has a second to arrive. The rest is for a busy test machine.
#[track_caller]
fn soon(happened: impl FnMut() -> bool) {
    within(Duration::from_secs(3), happened);
}

fn new_key(admin: &Operator, client: &str) -> String {
    admin.ok("POST", "/admin/clients", json!({"clientName": client, "tier": "small"}))["apiKey"]
        .as_str()
        .unwrap()
        .to_owned()
}

fn put_policy(admin: &Operator, id: &str, limit: u64) {
    admin.ok(
        "PUT",
        &format!("/admin/policies/{id}"),
        json!({"endpoint": format!("/{id}"), "limit": format!("{limit}/hour")}),
    );
}
