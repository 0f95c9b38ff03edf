//! One configuration's pipeline, fed with log entries.

use bytes::Bytes;
use http::HeaderMap;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, HOST, ORIGIN};
use serde::Serialize;

use super::entry::{Entry, ending};
use crate::base::clock::Clock;
use crate::base::fields::{Fields, X_FORWARDED_FOR};
use crate::base::head::RequestHead;
use crate::config::Snapshot;
use crate::identity::clients::Client;
use crate::limit::Algorithm;
use crate::pipeline::{Decision, Intent, Pipeline, Request, Shared};
use crate::policy::{Cost, LimitFrom, Part, Policies, Policy};

/// Expired counters are freed after at least this many entries.
const SWEEP_AFTER: usize = 65_536;

pub struct Trial {
    snapshot: Snapshot,
    pub unfed: Vec<Unfed>,
    pipeline: Pipeline,
    head: RequestHead,
    until_sweep: usize,
}

/// What the log's format tells beyond the address, method, target and status.
#[derive(Clone, Copy)]
pub struct Knowledge {
    /// It names the caller, and leaves out the query.
    pub is_ours: bool,
    pub has_hosts: bool,
}

/// A policy that needs something that the log does not hold.
#[derive(Clone, Debug, Serialize)]
pub struct Unfed {
    pub policy: String,
    pub needs: String,
}

impl Trial {
    pub async fn new(mut snapshot: Snapshot, log: Knowledge) -> Self {
        let (mut policies, mut unfed) = (snapshot.policies.all().cloned().collect::<Vec<_>>(), Vec::new());
        for policy in &mut policies {
            let Some(needs) = lacking(policy, log) else { continue };
            let has_clients =
                || snapshot.jwt.is_some() || snapshot.clients.all().any(|client| client.tier == policy.matcher.tier);
            if policy.origin != crate::policy::Origin::Tier || has_clients() {
                unfed.push(Unfed { policy: policy.id.clone(), needs });
            }
            // It still displaces the policies that it outranks, but refuses nobody on a guess.
            if lacking_to_count(policy, log).is_some() {
                (policy.limits, policy.per) = (Vec::new(), Vec::new());
            }
        }
        snapshot.set_policies(Policies::new(policies));
        let pipeline = Pipeline::new(Shared::detached(Clock::manual(0))).await;
        Self { snapshot, unfed, pipeline, head: RequestHead::default(), until_sweep: SWEEP_AFTER }
    }

    /// `note` is given `None` for a request that the gateway had refused before any limit, for its key or its form.
    pub async fn decide(&mut self, entry: &Entry, note: impl FnOnce(Option<&Decision<'_>>)) {
        use crate::observe::Outcome::{Invalid, Unauthorized};
        if entry.ours.as_ref().is_some_and(|ours| matches!(ours.decision, Unauthorized | Invalid)) {
            return note(None);
        }
        self.describe(entry);
        self.pipeline.shared.clock.set(entry.time);
        let client = self.client_of(entry);
        let request =
            Request { head: &self.head, peer: entry.address, secure: false, intent: Intent::Replay(client.as_ref()) };
        let mut decision = Decision::new(&self.snapshot, request, entry.time);
        self.pipeline.decide(&mut decision, &mut Bytes::new()).await;
        note(Some(&decision));
        decision.charge.settle(ending(entry.status, &HeaderMap::default()), &mut decision.limits).await;
        self.until_sweep -= 1;
        if self.until_sweep == 0 {
            self.pipeline.shared.store.sweep();
            self.until_sweep = SWEEP_AFTER.max(self.pipeline.shared.store.health().local_keys);
        }
    }

    fn describe(&mut self, entry: &Entry) {
        let head = &mut self.head;
        head.method = entry.method.clone();
        entry.target.as_str().clone_into(&mut head.target);
        head.fields.clear();
        if !entry.forwarded_for.is_empty() {
            head.fields.add(X_FORWARDED_FOR, &entry.forwarded_for);
        }
        if entry.ours.is_some() || !entry.host.is_empty() {
            head.fields.add(HOST, &entry.host);
        }
        // In another server's log, nearly every OPTIONS is a preflight.
        if entry.ours.as_ref().map_or(entry.method == http::Method::OPTIONS, |ours| ours.preflight) {
            head.fields.add(ORIGIN, "null");
            head.fields.add(ACCESS_CONTROL_REQUEST_METHOD, "GET");
        }
    }

    /// With the tier that this configuration gives the client, or else the one in the log.
    fn client_of(&self, entry: &Entry) -> Option<Client> {
        let ours = entry.ours.as_ref()?;
        let mut client = Client::new(ours.client.as_ref()?, None);
        client.tier = ours.tier.as_ref().and_then(|name| self.snapshot.tiers.find(name).ok());
        Some(self.snapshot.clients.with_subject(client.subject).cloned().unwrap_or(client))
    }
}

fn lacking(policy: &Policy, log: Knowledge) -> Option<String> {
    let matcher = &policy.matcher;
    let to_match = match () {
        () if matcher.api_key.is_some() => Some("the API key"),
        () if log.is_ours => None,
        () if matcher.client.is_some() || matcher.tier.is_some() => Some("the caller's identity"),
        () if !matcher.hosts.is_empty() && !log.has_hosts => Some("the host"),
        () => None,
    };
    lacking_to_count(policy, log).or(to_match.map(str::to_owned))
}

fn lacking_to_count(policy: &Policy, log: Knowledge) -> Option<String> {
    let is_absent = |part: &&Part| match part {
        Part::Header(_) | Part::Cookie(_) | Part::Jwt(_) | Part::Body(_) => true,
        Part::Query(_) => log.is_ours,
        Part::Host => !log.has_hosts,
        _ => false,
    };
    let limit_from = policy.limit_from();
    match (policy.parts().find(is_absent), &policy.terms.cost) {
        (Some(part), _) => Some(part.to_string()),
        _ if matches!(limit_from, Some(LimitFrom::Claim(_))) => Some("the claim that holds the limit".to_owned()),
        _ if limit_from.is_some() && !log.is_ours => Some("the caller's identity".to_owned()),
        _ if policy.max_wait > 0 => Some("how long callers would have waited".to_owned()),
        (_, Cost::Response(header)) => Some(format!("the reply's {header}")),
        (_, Cost::Tokens(_) | Cost::Reply(_) | Cost::Bytes) => Some("the bodies".to_owned()),
        _ => policy
            .limits
            .iter()
            .any(|limit| limit.rule.algorithm == Algorithm::Concurrency)
            .then(|| "how long requests took".to_owned()),
    }
}
