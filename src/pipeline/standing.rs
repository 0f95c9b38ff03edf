//! Where one client, address or other counted value stands under every policy that counts by it alone.

use super::Pipeline;
use super::explain::{CounterView, client_named};
use super::reset::counted_address;
use crate::config::Snapshot;
use crate::identity::clients::Client;
use crate::identity::{Caller, subject};
use crate::policy::{Choice, Matcher, Origin, Part, Policy};
use crate::store::{Answer, Applied, Claim, Unavailable};

/// The highest-ranking ones are looked at, which bounds the work for the store.
const MAX_COUNTERS: usize = 500;

pub struct Overview {
    pub client: Option<Client>,
    pub is_address: bool,
    /// Every window of the client's tier.
    pub tier_windows: Vec<CounterView>,
    /// Those of other policies that are in use.
    pub counters: Vec<CounterView>,
}

impl Pipeline {
    pub async fn standing(&self, snapshot: &Snapshot, name: &str) -> Result<Overview, Unavailable> {
        let client = client_named(snapshot, name);
        let address = counted_address(snapshot, name);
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
        let choices =
            snapshot.policies.all().filter_map(|policy| Some(Choice::for_subject(policy, subject_under(policy)?)));
        let (caller, now) = (client.as_ref().map_or(Caller::Anonymous, Caller::Named), self.shared.clock.now());
        let (mut limits, mut written) = (Vec::new(), 0);
        for choice in choices {
            let Choice { policy, certainty, .. } = choice;
            written += usize::from(policy.origin != Origin::Tier);
            if written <= MAX_COUNTERS || policy.origin == Origin::Tier {
                let claim = |limit| Claim::new(choice.key(limit), policy.rule_for(limit, &caller, now), 0);
                let claims = policy.limits.iter().map(claim);
                limits.extend(claims.map(|claim| Applied { policy, certainty, claim, answer: Answer::UNCOUNTED }));
            }
        }
        self.peek(&mut limits).await?;
        let (of_tier, others): (Vec<&Applied<'_>>, Vec<_>) =
            limits.iter().partition(|limit| limit.policy.origin == Origin::Tier);
        Ok(Overview {
            tier_windows: of_tier.into_iter().map(CounterView::from).collect(),
            counters: others.into_iter().filter(|limit| limit.standing().used > 0).map(CounterView::from).collect(),
            is_address: address.is_some(),
            client,
        })
    }
}
