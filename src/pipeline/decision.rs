//! Everything that is known about one request, filled in step by step.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use http::{HeaderName, Method};
use ipnet::IpNet;
use smallvec::SmallVec;

use super::{Charge, Intent, Refusal, Request};
use crate::base::clock::SECOND;
use crate::base::dates;
use crate::base::fields::{Fields, X_FORWARDED_PROTO};
use crate::config::Snapshot;
use crate::config::routes::Route;
use crate::identity::Caller;
use crate::identity::clients::{Client, Fingerprint};
use crate::limit::Algorithm;
use crate::observe::{AccessLine, Event, List, Outcome, Refused, Suspicion};
use crate::policy::{Placing, Policy};
use crate::reading::{self, Readings, fields, path};
use crate::store::{Applied, Claim};

pub struct Decision<'a> {
    pub snapshot: &'a Snapshot,
    pub request: Request<'a>,
    pub now: u64,
    pub address: IpAddr,
    pub peer_is_trusted: bool,
    pub caller: Caller<'a>,
    pub readings: Readings<'a>,
    /// `None` in decision mode, and until it has been found.
    pub route: Option<&'a Route>,
    pub listed: Option<(List, IpNet)>,
    pub suspicions: SmallVec<[Suspicion; 8]>,
    /// The key that the caller sent, if no client has it.
    pub unknown_key: Option<Fingerprint>,
    /// The owner of the key that the caller sent, if it no longer works, and why it does not.
    pub(super) dead_key: Option<(&'a Client, &'static str)>,
    /// One policy's limits stand together.
    pub limits: SmallVec<[Applied<'a>; 4]>,
    /// Charged along with the limits, so that a reset can find their counters.
    pub(super) signposts: Vec<Claim>,
    /// An estimate, if a policy counts tokens and the request can use any.
    pub(super) prompt_tokens: Option<u64>,
    /// What is still to be settled of an admitted request.
    pub charge: Charge,
    /// How every matching policy fared. Only `explain` has this kept.
    pub placings: Vec<(&'a Policy, Placing<'a>)>,
    pub verdict: Verdict,
}

#[derive(Clone, Debug)]
pub enum Verdict {
    Admitted,
    Allowlisted,
    Healthy,
    /// The caller asked where it stands, and the claims say.
    Quota,
    Refused(Refusal),
}

impl<'a> Decision<'a> {
    /// Finds the address and lists the readings.
    #[inline]
    pub fn new(snapshot: &'a Snapshot, request: Request<'a>, now: u64) -> Self {
        let (head, rules) = (request.head, &snapshot.settings.address);
        let peer_is_trusted = rules.trusts(request.peer);
        let mut readings = Readings::of(head, snapshot.settings.case_sensitive);
        let mut address = request.peer;
        if peer_is_trusted {
            match reading::address::resolve(rules, address, &head.fields) {
                Ok(named) => address = named,
                Err(ambiguity) => readings.ambiguity = Some(ambiguity),
            }
        }
        let mut suspicions = SmallVec::new();
        let names_a_hop = || {
            let is_about_hops = |name| name == "x-forwarded-for" || name == "forwarded" || name == rules.header;
            head.fields.keys().map(HeaderName::as_str).any(is_about_hops)
        };
        if !peer_is_trusted && names_a_hop() {
            suspicions.push(Suspicion::SpoofedForwarding);
        }
        if matches!(readings.paths[0], Cow::Owned(_)) && path::is_disguised(head.path()) {
            suspicions.push(Suspicion::DisguisedPath);
        }
        Self {
            snapshot,
            request,
            now,
            address,
            peer_is_trusted,
            caller: Caller::Anonymous,
            readings,
            route: None,
            listed: None,
            suspicions,
            unknown_key: None,
            dead_key: None,
            limits: SmallVec::new(),
            signposts: Vec::new(),
            prompt_tokens: None,
            charge: Charge::default(),
            placings: Vec::new(),
            verdict: Verdict::Admitted,
        }
    }

    pub fn is_admitted(&self) -> bool {
        matches!(self.verdict, Verdict::Admitted | Verdict::Allowlisted)
    }

    /// `None` for the gateway's own routes, which are not traffic.
    pub fn outcome(&self) -> Option<Outcome> {
        match &self.verdict {
            Verdict::Admitted => Some(Outcome::Allowed),
            Verdict::Allowlisted => Some(Outcome::Allowlisted),
            Verdict::Refused(refusal) if refusal.code != super::Code::NotFound || !self.asks_for_quota() => {
                Some(refusal.code.outcome())
            }
            Verdict::Refused(_) | Verdict::Healthy | Verdict::Quota => None,
        }
    }

    /// The limit that the caller is told about: the one that refuses longest, or else the one with least left.
    pub fn headline(&self) -> Option<&Applied<'a>> {
        Applied::refusing_longest(&self.limits)
            .or_else(|| self.shown_limits().min_by_key(|limit| (limit.remaining(), Reverse(limit.standing().reset))))
    }

    /// How long a leaky bucket holds the request.
    pub fn delay(&self) -> Duration {
        let queues =
            self.limits.iter().filter(|limit| limit.enforces() && limit.rule().algorithm == Algorithm::LeakyBucket);
        Duration::from_millis(queues.map(|limit| limit.standing().wait).max().unwrap_or(0))
    }

    pub fn event(&self) -> Option<Event<'_>> {
        let refused = match &self.verdict {
            Verdict::Refused(Refusal { code, status, reason, .. }) => {
                Some(Refused { status: *status, code: code.name(), reason, dead_key: self.dead_key })
            }
            _ => None,
        };
        Some(Event {
            refused,
            now: self.now,
            address: self.address,
            caller: &self.caller,
            path: &self.readings.paths[0],
            outcome: self.outcome()?,
            listed: self.listed,
            suspicions: &self.suspicions,
            unknown_key: self.unknown_key,
            limits: &self.limits,
            threshold: self.snapshot.settings.alerts.threshold,
        })
    }

    /// The store reads the clock again, and replay needs its very millisecond. A clock that is further off is another's.
    fn counted_at(&self) -> u64 {
        let charged_at = self.limits.iter().find_map(|limit| limit.answer.charged_at);
        charged_at.filter(|at| at.abs_diff(self.now) < SECOND / 10).unwrap_or(self.now)
    }

    pub fn access_line(&self, status: u16, took: Duration) -> Option<AccessLine<'_>> {
        let head = self.request.head;
        Some(AccessLine {
            time: dates::timestamp(self.counted_at()),
            address: self.address,
            method: head.method.as_str().into(),
            host: crate::base::clip(head.host(), 256).into(),
            path: crate::base::clip(head.path(), 2048).into(),
            client: self.caller.client().map(|client| client.name.as_str().into()),
            tier: self.tier().map(Cow::from),
            decision: self.outcome()?,
            policy: self.headline().map(|limit| limit.policy.id.as_str().into()),
            status,
            duration_ms: took.as_micros() as f64 / 1000.0,
            preflight: self.readings.is_preflight,
        })
    }

    pub fn tier(&self) -> Option<&'a str> {
        self.snapshot.tiers.name(self.caller.client()?.tier)
    }

    pub(super) fn shown_limits(&self) -> impl Iterator<Item = &Applied<'a>> {
        self.limits
            .iter()
            .filter(|limit| limit.enforces() && limit.is_counted() && (!limit.policy.hidden || limit.refuses()))
    }

    /// Refuses a request that the backend might read in a way that is not among the readings.
    pub(super) fn check_readings(&self) -> Result<(), Refusal> {
        if let Some(ambiguity) = self.readings.ambiguity {
            return Err(ambiguity.into());
        }
        Ok(fields::check_connection(&self.request.head.fields, |name| self.snapshot.judges_field(name))?)
    }

    pub(super) fn charges(&self) -> bool {
        !matches!(self.request.intent, Intent::Explain(_))
    }

    pub(super) fn asks_for_health(&self) -> bool {
        let head = self.request.head;
        head.has_path(&self.snapshot.settings.health_path) && matches!(head.method, Method::GET | Method::HEAD)
    }

    /// In decision mode a 200 would send the request on to the backend, so there the route does not exist.
    pub(super) fn asks_for_quota(&self) -> bool {
        let head = self.request.head;
        head.has_path(&self.snapshot.settings.quota_path)
            && (matches!(head.method, Method::GET | Method::HEAD) || self.readings.is_preflight)
            && !self.snapshot.boot.decides_only
    }

    /// As the caller used it, which only a trusted proxy may tell us.
    pub(super) fn scheme(&self) -> &'static str {
        let told = self.request.head.fields.first(X_FORWARDED_PROTO).filter(|_| self.peer_is_trusted);
        if told.map_or(self.request.secure, |scheme| scheme.starts_with(b"https")) { "https" } else { "http" }
    }
}
