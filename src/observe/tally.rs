//! One worker's counts since they were last gathered. Its lock is contended only for the moment of a swap.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::AddAssign;
use std::sync::Arc;
use std::time::Duration;

use compact_str::{CompactString, ToCompactString};
use ipnet::IpNet;
use parking_lot::Mutex;
use prometheus::local::LocalHistogram;
use serde::Serialize;

use super::capped::Capped;
use super::refusals::Ground;
use super::{Event, List, Metrics, OTHER, Outcome, Suspicion};
use crate::base::clock::SECOND;
use crate::base::{Map, clip};
use crate::identity::clients::{Client, Fingerprint};
use crate::identity::{address, networks};
use crate::limit::Rule;
use crate::policy::Mode;
use crate::reading::path;
use crate::store::Applied;

/// Beyond these, visits are counted without their names and other details are dropped.
const MAX_VISITS: usize = 28_000;
const MAX_DETAILS: usize = 4096;

pub struct Recorder(pub(super) Arc<Mutex<Tally>>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Counts {
    pub allowed: u64,
    pub refused: u64,
    /// Admitted, but a shadow policy would have refused.
    pub would_refuse: u64,
    /// What was charged by policies with a `cost`.
    #[serde(default, skip_serializing_if = "super::is_zero")]
    pub units: u64,
}

impl Counts {
    pub fn total(&self) -> u64 {
        self.allowed + self.refused
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.allowed += other.allowed;
        self.refused += other.refused;
        self.would_refuse += other.would_refuse;
        self.units = self.units.saturating_add(other.units);
    }
}

pub(super) struct Tally {
    pub outcomes: [u64; Outcome::NAMES.len()],
    /// By a hash of the second, client, address and endpoint.
    visits: Capped<u64, u32, MAX_VISITS>,
    visit_list: Vec<RawVisit>,
    /// What the first refusal of a visit was for, with the visit's place in the list.
    pub grounds: Vec<(usize, Ground)>,
    /// By the visit's place and a limit's key: the shadow policy, and how many it would have refused.
    pub shadow_hits: Capped<(usize, u64), (CompactString, u64), MAX_DETAILS>,
    /// With whether the policy is for particular callers, whose names its id may hold.
    pub policies: Map<CompactString, (Counts, bool)>,
    pub list_hits: Capped<(List, IpNet), u64, MAX_DETAILS>,
    pub suspicions: Capped<(Suspicion, IpAddr), u64, MAX_DETAILS>,
    /// Who sent which key that no client has. How often does not matter.
    pub unknown_keys: Capped<(IpAddr, Fingerprint), (), MAX_DETAILS>,
    pub near_limits: Capped<(u64, u64), NearLimit, MAX_DETAILS>,
    /// By the first digit of the status.
    pub upstream_replies: [u64; 6],
    pub upstream_seconds: LocalHistogram,
    pub upstream_failures: Option<(u64, String)>,
}

struct RawVisit {
    second: u64,
    address: IpAddr,
    client: Option<CompactString>,
    by_key: bool,
    endpoint: CompactString,
    is_pattern: bool,
    counts: Counts,
}

/// One caller's requests to one endpoint in one second.
pub(super) struct Visit {
    pub time: u64,
    /// The name, or else the address.
    pub client: CompactString,
    /// Set if the client was identified.
    pub seen_at: Option<IpAddr>,
    pub by_key: bool,
    pub endpoint: CompactString,
    /// A policy's pattern, as opposed to a path that a caller chose.
    pub is_pattern: bool,
    pub counts: Counts,
}

/// Who asked for what, and when.
#[derive(Clone, Copy)]
pub(super) struct Visitor<'a> {
    pub second: u64,
    pub address: IpAddr,
    pub client: Option<&'a Client>,
    pub by_key: bool,
    pub endpoint: &'a str,
    pub is_pattern: bool,
}

impl<'a> Visitor<'a> {
    #[inline]
    pub fn of(event: &Event<'a>) -> Self {
        let mut patterns = event.limits.iter().filter_map(|limit| limit.policy.matcher.endpoint.as_ref());
        let pattern = patterns.find(|pattern| !pattern.wildcard);
        Self {
            second: event.now / SECOND,
            address: event.address,
            client: event.caller.client(),
            by_key: event.caller.key().is_some(),
            endpoint: pattern.map_or(clip(event.path, 128), |pattern| &pattern.text),
            is_pattern: pattern.is_some(),
        }
    }
}

/// Units that are final at admission. The others go on a bill.
pub(super) fn fixed_units(limit: &Applied<'_>) -> u64 {
    let terms = &limit.policy.terms;
    if terms.has_units() && !terms.depends_on_reply() && limit.answer.charged_at.is_some() {
        limit.claim.cost
    } else {
        0
    }
}

pub(super) struct NearLimit {
    pub client: CompactString,
    pub policy: CompactString,
    pub rule: Rule,
    pub used: u64,
}

impl Recorder {
    pub fn record(&self, event: &Event<'_>) {
        let mut tally = self.0.lock();
        tally.outcomes[event.outcome as usize] += 1;
        let admitted = u64::from(event.outcome.is_admitted());
        let mut counts = Counts { allowed: admitted, refused: 1 - admitted, ..Counts::default() };
        for limits in Applied::by_policy(event.limits) {
            let own = tally.add_policy(event, limits);
            counts.would_refuse |= own.would_refuse;
            counts.units = counts.units.max(own.units);
        }
        let visit = tally.add_visit(&Visitor::of(event), counts);
        if let Some(refused) = &event.refused
            && tally.visit_list[visit].counts.refused == 1
        {
            tally.grounds.push((visit, Ground::of(event, refused)));
        }
        if counts.would_refuse > 0 {
            tally.add_shadow_hits(visit, event.limits);
        }
        if let Some(entry) = event.listed {
            count(&mut tally.list_hits, entry);
        }
        let hammering = (event.outcome == Outcome::Limited).then_some(&Suspicion::Hammering);
        for suspicion in event.suspicions.iter().chain(hammering) {
            count(&mut tally.suspicions, (*suspicion, event.address));
        }
        if let Some(entry) = event.unknown_key.and_then(|key| tally.unknown_keys.entry((event.address, key))) {
            entry.or_default();
        }
    }

    pub fn upstream_replied(&self, status: u16, took: Duration) {
        let mut tally = self.0.lock();
        tally.upstream_replies[usize::from(status / 100).min(5)] += 1;
        tally.upstream_seconds.observe(took.as_secs_f64());
    }

    pub fn upstream_failed(&self, cause: &dyn std::fmt::Display) {
        self.0.lock().upstream_failures.get_or_insert_with(|| (0, cause.to_string())).0 += 1;
    }
}

impl Tally {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            outcomes: Default::default(),
            visits: Capped::default(),
            visit_list: Vec::new(),
            grounds: Vec::new(),
            shadow_hits: Capped::default(),
            policies: Map::default(),
            list_hits: Capped::default(),
            suspicions: Capped::default(),
            unknown_keys: Capped::default(),
            near_limits: Capped::default(),
            upstream_replies: Default::default(),
            upstream_seconds: metrics.upstream_seconds.local(),
            upstream_failures: None,
        }
    }

    /// Keeps the maps' memory, so that a worker does not grow them again every second.
    pub fn clear(&mut self) {
        (self.outcomes, self.upstream_replies, self.upstream_failures) = Default::default();
        self.visits.clear();
        self.visit_list.clear();
        self.grounds.clear();
        self.shadow_hits.clear();
        self.policies.clear();
        self.list_hits.clear();
        self.suspicions.clear();
        self.unknown_keys.clear();
        self.near_limits.clear();
    }

    pub fn visits(&self, ipv6_prefix: u8) -> impl Iterator<Item = Visit> {
        self.visit_list.iter().map(move |raw| Visit {
            time: raw.second * SECOND,
            client: raw
                .client
                .clone()
                .unwrap_or_else(|| networks::format(address::counted(raw.address, ipv6_prefix)).into()),
            seen_at: (raw.client.is_some() && !raw.address.is_unspecified()).then_some(raw.address),
            by_key: raw.by_key,
            endpoint: if raw.is_pattern { raw.endpoint.clone() } else { shape(&raw.endpoint) },
            is_pattern: raw.is_pattern,
            counts: raw.counts,
        })
    }

    fn add_policy(&mut self, event: &Event<'_>, limits: &[Applied<'_>]) -> Counts {
        let policy = limits[0].policy;
        let (fits, admitted) = (limits.iter().all(|limit| limit.standing().fits), event.outcome.is_admitted());
        let counts = Counts {
            allowed: u64::from(admitted && fits),
            refused: u64::from(!fits && policy.mode == Mode::Enforce),
            would_refuse: u64::from(admitted && !fits),
            units: fixed_units(&limits[0]),
        };
        self.add_to_policy(&policy.id, policy.is_override(), counts);
        let is_near = |limit: &&Applied<'_>| {
            limit.standing().used as f64 + 1e-9 >= event.threshold * limit.rule().capacity as f64
        };
        if let Some(Applied { claim, answer, .. }) =
            limits.iter().filter(|limit| limit.enforces() && limit.answer.charged_at.is_some()).find(is_near)
            && let Some(entry) = self.near_limits.entry((claim.key.subject, claim.key.rule))
        {
            entry.or_insert_with(|| NearLimit {
                client: event
                    .caller
                    .client()
                    .map_or_else(|| event.address.to_compact_string(), |client| client.name.clone()),
                policy: policy.id.as_str().into(),
                rule: claim.rule,
                used: answer.standing.used,
            });
        }
        counts
    }

    #[inline]
    pub fn add_to_policy(&mut self, id: &str, is_override: bool, counts: Counts) {
        match self.policies.get_mut(id) {
            Some((total, _)) => *total += counts,
            None => drop(self.policies.insert(id.into(), (counts, is_override))),
        }
    }

    fn add_shadow_hits(&mut self, visit: usize, limits: &[Applied<'_>]) {
        for limits in Applied::by_policy(limits).filter(|limits| limits.iter().any(|limit| !limit.standing().fits)) {
            if let Some(entry) = self.shadow_hits.entry((visit, limits[0].claim.key.rule)) {
                entry.or_insert_with(|| (limits[0].policy.id.as_str().into(), 0)).1 += 1;
            }
        }
    }

    /// Returns the visit's place in the list.
    pub fn add_visit(&mut self, visitor: &Visitor<'_>, counts: Counts) -> usize {
        let Visitor { second, address, client, by_key, endpoint, is_pattern } = *visitor;
        let key = self.visits.hasher().hash_one((second, client.map(|client| client.subject), address, endpoint));
        let entry = self.visits.entry_or(key, || second);
        let is_named = *entry.key() == key;
        let index = *entry.or_insert_with(|| {
            self.visit_list.push(RawVisit {
                second,
                address: if is_named { address } else { Ipv4Addr::UNSPECIFIED.into() },
                client: if is_named { client.map(|client| client.name.clone()) } else { Some(OTHER.into()) },
                by_key,
                endpoint: if is_named { endpoint.into() } else { OTHER.into() },
                is_pattern: is_pattern || !is_named,
                counts: Counts::default(),
            });
            self.visit_list.len() as u32 - 1
        });
        self.visit_list[index as usize].counts += counts;
        index as usize
    }
}

fn count<K: Eq + std::hash::Hash>(counts: &mut Capped<K, u64, MAX_DETAILS>, key: K) {
    if let Some(entry) = counts.entry(key) {
        *entry.or_default() += 1;
    }
}

/// The first segments of a path, without those that look like an id, an email address or a token.
fn shape(path: &str) -> CompactString {
    let is_value = |segment: &str| {
        let digits = segment.bytes().filter(u8::is_ascii_digit).count();
        segment.len() > 24 || digits > 2 || digits == segment.len() || segment.contains('@')
    };
    let mut shape = CompactString::default();
    for segment in path::segments(path).take(5) {
        shape.extend(["/", if is_value(segment) { ":id" } else { segment }]);
    }
    if shape.is_empty() { "/".into() } else { shape }
}
