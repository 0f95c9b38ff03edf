//! The input is what a caller writes in a forwarding header. Whatever it is, the caller cannot choose its address.

use std::net::IpAddr;
use std::sync::LazyLock;

use gateway::config::Snapshot;
use gateway::identity::networks;
use gateway::pipeline::explain::Question;

use crate::support::{explain, get, valid};

const PROXY: &str = "10.0.0.1";
const CALLER: &str = "192.0.2.7";

/// Each header, what a proxy adds to it, and a gateway that believes it.
static HEADERS: LazyLock<[(&str, String, Snapshot); 2]> = LazyLock::new(|| {
    [("X-Forwarded-For", CALLER.to_owned()), ("Forwarded", format!("for={CALLER};proto=https"))].map(|(name, added)| {
        let settings = format!("[identity]\ntrusted_proxies = \"10.0.0.0/8\"\nclient_ip_header = \"{name}\"");
        (name, added, valid(&settings, &[]))
    })
});

pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(network) = networks::parse(&text) {
        assert_eq!(networks::parse(&networks::format(network)), Ok(network));
    }
    let caller: IpAddr = CALLER.parse().unwrap();
    for (name, added, snapshot) in &*HEADERS {
        // `None` if the request is refused.
        let address = |peer: &str, value: &str| {
            let headers = value.split('\n').map(|line| ((*name).to_owned(), line.to_owned())).collect();
            let answer = explain(snapshot, &Question { ip: Some(peer.to_owned()), headers, ..get("/") })?;
            answer.status.is_none().then_some(answer.address)
        };
        let as_sent = address(CALLER, &text);
        let on_the_same_line = address(PROXY, &format!("{text}, {added}"));
        let on_a_new_line = address(PROXY, &format!("{text}\n{added}"));
        for found in [as_sent, on_the_same_line, on_a_new_line] {
            assert!(found.is_none_or(|found| found == caller), "{name} gave {found:?}");
        }
        assert!(address(PROXY, &text).is_none_or(|found| found == found.to_canonical()));
    }
}
