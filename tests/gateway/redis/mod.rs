//! Several gateways on one Redis, and Redis going wrong.

mod access;
mod cluster;
mod fleet;
mod ledger;
mod managed;
mod once;
mod outages;
mod shards;

use std::time::Duration;

use crate::support::*;

/// `/open`, `/local` and `/closed` are named for their failure modes.
const POLICIES: &str = "endpoint,limit,per,on_failure\n/open,3/hour,header:K\n/local,3/hour,header:K,local\n/closed,3/hour,header:K,closed\n";

fn site_on(url: &str) -> Site {
    Site::with_policies(POLICIES).on_url(url).set("store.timeout", "500ms").set("workers", 1)
}

/// Whether a new caller gets exactly the limit, which only Redis can give it on this path.
fn enforces(gateway: &Gateway) -> bool {
    let call = gateway.get("/open").with("K", hex::encode(gateway::base::random::<8>()));
    call.admitted(5) == 3
}

/// Runs `outage` under traffic. It must end with Redis well again, and from then on the gateway has five seconds.
fn survives(gateway: &Gateway, outage: impl FnOnce()) {
    assert!(enforces(gateway));
    let mut outcomes = Vec::new();
    let local = under_traffic(&gateway.get("/local"), || {
        outcomes.push(under_traffic(&gateway.get("/open"), || {
            outage();
            within(Duration::from_secs(5), || enforces(gateway));
        }));
    });
    for (statuses, longest_wait) in outcomes.into_iter().chain([local]) {
        assert!(statuses.iter().all(|status| matches!(status, 200 | 429)), "{statuses:?}");
        assert!(longest_wait < Duration::from_secs(3), "a request hung for {longest_wait:?}");
    }
}

fn each_failure_mode_applies(gateway: &Gateway) {
    eventually(|| gateway.get("/closed").with("K", hex::encode(gateway::base::random::<8>())).status() == 503);
    let caller = hex::encode(gateway::base::random::<8>());
    assert_eq!(["/open", "/local"].map(|path| gateway.get(path).with("K", &caller).admitted(5)), [5, 3]);
    assert_eq!(gateway.get("/closed").with("K", caller).send().json()["error"]["code"], "STORE_UNAVAILABLE");
}
