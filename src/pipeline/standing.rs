//! Where one client, address or other counted value stands under every policy that counts by it alone.

use super::Pipeline;
use super::explain::{CounterView, client_named};
use crate::config::Snapshot;
use crate::identity::clients::Client;
use crate::identity::{networks, subject};
use crate::policy::{Choice, Matcher, Origin, Part, Policy};
use crate::store::{Claim, Unavailable};

/// The highest-ranking ones are looked at, which bounds the work for the store.
const MAX_COUNTERS: usize = 500;

pub struct Standing {
    pub client: Option<Client>,
    pub is_address: bool,
    /// Every window of the client's tier.
    pub tier_windows: Vec<CounterView>,
    /// Those of other policies that are in use.
    pub counters: Vec<CounterView>,
}

impl Pipeline {
    pub async fn standing(&self, snapshot: &Snapshot, name: &str) -> Result<Standing, Unavailable> {
        let client = client_named(snapshot, name);
        let address = networks::parse(name)
            .ok()
            .map(|network| subject::of_address(network.addr(), snapshot.settings.address.ipv6_prefix));
        let (own, as_text, as_claim) =
            (client.as_ref().map(|client| client.subject), subject::of_text(name), subject::of_exact_text(name));
        let subject_under = |policy: &Policy| {
            let Matcher { client: named, tier, .. } = &policy.matcher;
            let is_for_others = named.as_ref().is_some_and(|named| Some(named.subject) != own)
                || (tier.is_some() && *tier != client.as_ref().and_then(|client| client.tier));
            let mut parts = policy.per.iter().filter(|part| part.varies());
            match (parts.next(), parts.next()) {
                (None, _) => (policy.id == name).then_some(as_claim),
                (Some(Part::Client), None) => own.or(address).filter(|_| !is_for_others),
                (Some(Part::Ip), None) => address,
                (Some(Part::Jwt(_)), None) => Some(as_claim),
                (Some(_), None) => Some(as_text),
                (Some(_), Some(_)) => None,
            }
        };
        let choices = snapshot
            .policies
            .all()
            .iter()
            .filter_map(|policy| Some(Choice::for_subject(policy, subject_under(policy)?)));
        let (mut limits, mut written) = (Vec::new(), 0);
        for choice in choices {
            written += usize::from(choice.policy.origin != Origin::Tier);
            if written <= MAX_COUNTERS || choice.policy.origin == Origin::Tier {
                limits.extend(
                    choice
                        .policy
                        .limits
                        .iter()
                        .map(|limit| (choice.policy, Claim::new(choice.key(limit), limit.rule, 0))),
                );
            }
        }
        let (policies, mut claims): (Vec<&Policy>, Vec<Claim>) = limits.into_iter().unzip();
        self.counters.peek(&mut claims, self.shared.clock.now()).await?;
        let views = |wanted: &dyn Fn(&Policy, &Claim) -> bool| {
            let pairs = policies.iter().zip(&claims).filter(|(policy, claim)| wanted(policy, claim));
            pairs.map(|(policy, claim)| CounterView::new(policy, claim)).collect()
        };
        Ok(Standing {
            tier_windows: views(&|policy, _| policy.origin == Origin::Tier),
            counters: views(&|policy, claim| policy.origin != Origin::Tier && claim.standing.used > 0),
            is_address: address.is_some(),
            client,
        })
    }
}
