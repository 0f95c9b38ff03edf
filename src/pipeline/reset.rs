//! What an operator means by the name that they reset.

use super::explain::client_named;
use crate::config::Snapshot;
use crate::identity::{address, networks, subject};
use crate::policy::{Origin, Part};
use crate::store::Reset;

/// A known client's name wins, then a policy's id. Anything else is an address or another `per` value.
pub fn named(snapshot: &Snapshot, name: &str) -> Reset {
    let (policies, mut reset) = (snapshot.policies.all(), Reset::default());
    let is_client = client_named(snapshot, name).is_some();
    if let Some(policy) =
        policies.clone().find(|policy| policy.id == name && policy.origin != Origin::Tier && !is_client)
    {
        policy.limits.iter().for_each(|limit| reset.add_rule(limit.key));
        return reset;
    }
    let address = counted_address(snapshot, name).filter(|_| !is_client);
    let (as_client, as_text, as_claim) =
        (subject::of_client(name), subject::of_text(name), subject::of_exact_text(name));
    for policy in policies.clone().chain([&snapshot.preflight_policy]) {
        let parts: Vec<&Part> = policy.per.iter().filter(|part| part.varies()).collect();
        for (position, part) in parts.iter().enumerate() {
            let value = match part {
                Part::Client => address.or(Some(as_client)),
                Part::Ip => address,
                _ if is_client => None,
                Part::Jwt(_) => Some(as_claim),
                _ => Some(as_text),
            };
            let Some(value) = value else { continue };
            policy.limits.iter().for_each(|limit| reset.add_value(limit.key, value, position > 0 && parts.len() > 2));
        }
    }
    reset
}

/// The subject of an address, or of the very range that is counted as one.
pub(super) fn counted_address(snapshot: &Snapshot, name: &str) -> Option<u64> {
    let (network, ipv6_prefix) = (networks::parse(name).ok()?, snapshot.settings.address.ipv6_prefix);
    let is_one_caller = address::counted(network.addr(), ipv6_prefix).contains(&network);
    is_one_caller.then(|| subject::of_address(network.addr(), ipv6_prefix))
}
