//! Runs a described request through the pipeline, charges nothing, and says why it came out as it did.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use serde::Serialize;
use serde_json::Value;

use super::headers::{self, Seconds};
use super::{Decision, Intent, Pipeline, Request, Verdict};
use crate::base::head::{BodyLength, RequestHead};
use crate::base::invalid::{Parsed, not_a};
use crate::config::Snapshot;
use crate::config::records::{self, Provenance, Topic};
use crate::identity::Caller;
use crate::identity::clients::Client;
use crate::identity::{address, jwt, networks, subject};
use crate::limit::Algorithm;
use crate::observe::List;
use crate::policy::{Mode, Origin, Placing, Policy};
use crate::store::Applied;

#[derive(Default)]
pub struct Question {
    pub method: String,
    pub path: String,
    pub ip: Option<String>,
    pub headers: Vec<(String, String)>,
    pub body: Option<String>,
    /// Takes the caller to be this client, in place of a key or token.
    pub client: Option<String>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    pub decision: &'static str,
    /// The gateway's own status, unless it would forward the request.
    pub status: Option<u16>,
    pub reason: String,
    pub client: String,
    pub identified_by: &'static str,
    pub tier: Option<String>,
    /// For a caller with a key, where the key and its tier come from.
    pub key_source: Option<Provenance>,
    #[schema(value_type = String)]
    pub address: IpAddr,
    pub paths: Vec<String>,
    pub route: Option<RouteView>,
    pub lists: Vec<ListHit>,
    pub layers: Vec<Layer>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct RouteView {
    /// Its hosts and endpoint, or `upstream` for the top-level one.
    pub name: String,
    pub source: String,
    pub upstreams: Vec<String>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct ListHit {
    pub list: &'static str,
    pub entry: String,
    pub description: String,
    pub source: Provenance,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Layer {
    pub layer: String,
    /// The enforcing winner.
    pub policy: Option<String>,
    pub score: Option<u32>,
    pub candidates: Vec<Candidate>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Candidate {
    pub policy: String,
    pub score: u32,
    pub won: bool,
    pub shadow: bool,
    pub reason: String,
    pub limit: String,
    pub per: String,
    /// The units that the request would be charged at admission, if the policy has a `cost`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub units: Option<u64>,
    pub source: String,
    pub counters: Vec<CounterView>,
}

/// Where one counter stands, for operators.
#[derive(Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct CounterView {
    pub policy: String,
    pub window: String,
    #[schema(value_type = f64)]
    pub window_seconds: Value,
    pub limit: u64,
    pub current_count: u64,
    pub remaining_requests: u64,
    pub reset_in_seconds: u64,
    pub shadow: bool,
}

impl From<&Applied<'_>> for CounterView {
    fn from(applied: &Applied<'_>) -> Self {
        let rule = applied.rule();
        Self {
            policy: applied.policy.id.clone(),
            window: if rule.algorithm == Algorithm::Concurrency {
                "at once".to_owned()
            } else {
                rule.window.to_string()
            },
            window_seconds: Seconds(rule.shown_window()).to_json(),
            limit: rule.shown_limit(),
            current_count: applied.standing().used,
            remaining_requests: applied.remaining(),
            reset_in_seconds: headers::seconds_to_reset(applied),
            shadow: applied.policy.mode == Mode::Shadow,
        }
    }
}

/// The client of that name, or the one that a token with that subject would give.
pub fn client_named(snapshot: &Snapshot, name: &str) -> Option<Client> {
    let by_token =
        || Some(Client::new(name, snapshot.jwt.as_ref()?.default_tier)).filter(|_| name.starts_with(jwt::NAME_PREFIX));
    snapshot.clients.with_subject(subject::of_client(name)).cloned().or_else(by_token)
}

impl Pipeline {
    /// `is_live` says whether this pipeline's counters are the running gateway's, and so worth showing.
    pub async fn explain(&self, snapshot: &Snapshot, question: &Question, is_live: bool) -> Parsed<Explanation> {
        let mut head = RequestHead::described(&question.method, &question.path)?;
        question.headers.iter().try_for_each(|(name, value)| head.add_field(name.trim(), value))?;
        let mut body = Bytes::from(question.body.clone().unwrap_or_default());
        head.body = BodyLength::Known(body.len() as u64);
        let peer = question
            .ip
            .as_ref()
            .map(|ip| address::parse_node(ip).ok_or_else(|| not_a(ip, "an address", "write it like 192.0.2.1")));
        let peer = peer.transpose()?.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let named = |name: &String| {
            client_named(snapshot, name).ok_or_else(|| not_a(name, "a known client", "use its client_name"))
        };
        let client = question.client.as_ref().map(named).transpose()?;

        let request = Request {
            head: &head,
            peer,
            secure: !snapshot.boot.tls.is_empty(),
            intent: Intent::Explain(client.as_ref()),
        };
        let mut decision = Decision::new(snapshot, request, self.shared.clock.now());
        self.decide(&mut decision, &mut body).await;
        Ok(Explanation {
            decision: decision.outcome().map_or("answered", |outcome| outcome.name()),
            status: match &decision.verdict {
                Verdict::Refused(refusal) => Some(refusal.status),
                Verdict::Healthy | Verdict::Quota => Some(200),
                Verdict::Admitted | Verdict::Allowlisted => None,
            },
            reason: reason(&decision),
            client: decision
                .caller
                .client()
                .map_or_else(|| decision.address.to_string(), |client| client.name.to_string()),
            identified_by: decision.caller.identified_by(),
            tier: decision.tier().map(str::to_owned),
            key_source: match decision.caller {
                Caller::Key(_, id) => snapshot.clients.keys.get(&id).map(|key| Provenance::of(key.is_recorded)),
                _ => None,
            },
            address: decision.address,
            paths: decision.readings.paths.iter().map(ToString::to_string).collect(),
            route: decision.route.map(|route| RouteView {
                name: route.name.clone(),
                source: route.source.clone(),
                upstreams: route.upstreams.iter().map(|upstream| upstream.place.to_string()).collect(),
            }),
            lists: list_hits(&decision),
            layers: layers(&decision, is_live),
        })
    }
}

fn reason(decision: &Decision<'_>) -> String {
    match (&decision.verdict, decision.headline()) {
        (Verdict::Healthy | Verdict::Quota, _) => "The gateway answers this path itself".to_owned(),
        (Verdict::Allowlisted, _) => "The address is on the allowlist, so no limit applies".to_owned(),
        (Verdict::Admitted, _) if decision.readings.is_preflight => {
            "A CORS preflight spends no client quota".to_owned()
        }
        (Verdict::Admitted, _) if decision.limits.iter().any(Applied::enforces) => "Every limit has room".to_owned(),
        (Verdict::Admitted, _) => "No limit applies".to_owned(),
        (Verdict::Refused(_), Some(limit)) if limit.refuses() => {
            let (id, seconds) = (&limit.policy.id, headers::seconds_to_reset(limit));
            let would_wait = limit.standing().wait <= limit.policy.max_wait;
            format!(
                "Policy {id} has no room for another {seconds} s{}",
                if would_wait { ", so the request would wait" } else { "" }
            )
        }
        (Verdict::Refused(_), _) if matches!(decision.listed, Some((List::Block, _))) => {
            "The address is on the blocklist".to_owned()
        }
        (Verdict::Refused(refusal), _) if refusal.code == super::Code::Blocked => {
            format!("A block is in force: {}", refusal.reason)
        }
        (Verdict::Refused(refusal), _) => refusal.reason.to_string(),
    }
}

fn list_hits(decision: &Decision<'_>) -> Vec<ListHit> {
    let lists = [(Topic::Blocklist, &decision.snapshot.blocklist), (Topic::Allowlist, &decision.snapshot.allowlist)];
    let hits =
        lists.into_iter().filter_map(|(list, entries)| Some((list, entries.listing(decision.address, decision.now)?)));
    hits.map(|(topic, (network, entry))| ListHit {
        list: if topic == Topic::Blocklist { "blocklist" } else { "allowlist" },
        entry: networks::format(network),
        description: entry.description.clone(),
        source: decision.snapshot.source_of(topic, &networks::format(network)),
    })
    .collect()
}

fn layers(decision: &Decision<'_>, is_live: bool) -> Vec<Layer> {
    let mut layers: Vec<Layer> = Vec::new();
    for (policy, placing) in &decision.placings {
        let position = layers.iter().position(|layer| layer.layer == policy.layer).unwrap_or_else(|| {
            layers.push(Layer { layer: policy.layer.clone(), policy: None, score: None, candidates: Vec::new() });
            layers.len() - 1
        });
        let (layer, mut candidate) = (&mut layers[position], candidate(decision.snapshot, policy, placing));
        let own = decision
            .limits
            .iter()
            .filter(|limit| is_live && candidate.won && limit.policy.id == policy.id && limit.is_counted());
        candidate.counters = own.map(CounterView::from).collect();
        let own = decision.limits.iter().filter(|limit| limit.policy.id == policy.id && policy.terms.has_units());
        candidate.units = own.map(|limit| limit.claim.cost).max();
        if candidate.won && !candidate.shadow && layer.policy.is_none() {
            (layer.policy, layer.score) = (Some(policy.id.clone()), Some(candidate.score));
        }
        // A policy can match under several readings of the path, and applies if it wins under any.
        match layer.candidates.iter_mut().find(|earlier| earlier.policy == policy.id) {
            Some(earlier) if candidate.won => *earlier = candidate,
            Some(_) => {}
            None => layer.candidates.push(candidate),
        }
    }
    layers.sort_by_key(|layer| layer.layer != "main");
    layers
}

fn candidate(snapshot: &Snapshot, policy: &Policy, placing: &Placing<'_>) -> Candidate {
    let tier = snapshot.tiers.name(policy.matcher.tier).unwrap_or("");
    let shadow = policy.mode == Mode::Shadow;
    let reason = match placing {
        Placing::Won if shadow => "counted in shadow, and never refuses".to_owned(),
        Placing::Won => "the highest score in its layer".to_owned(),
        Placing::SkippedFor(part) => format!("skipped: the request has no single value for {part}"),
        Placing::Unmet(condition) => format!("skipped: {condition} does not hold"),
        Placing::Unjudged(condition) => format!("{condition} cannot be judged, so it counts both ways"),
        Placing::LostTo(winner) => format!("lost to {}: {}", winner.id, winner.advantage_over(policy)),
    };
    Candidate {
        policy: policy.id.clone(),
        score: policy.score(),
        won: matches!(placing, Placing::Won | Placing::Unjudged(_)),
        shadow,
        reason,
        limit: policy.describe_limits(),
        per: policy.describe_per(),
        units: None,
        source: match &policy.origin {
            Origin::Written { file, .. } if records::is_label(file) => file.to_string(),
            Origin::Written { file, line } => format!("{file}:{line}"),
            Origin::Tier if snapshot.source_of(Topic::Tier, tier) == Provenance::Record => Topic::Tier.label(tier),
            Origin::Tier | Origin::BuiltIn => "tiers".to_owned(),
        },
        counters: Vec::new(),
    }
}
