//! One policy, checked and ready to apply.

use std::cmp::Reverse;

use ipnet::IpNet;
use strum::{IntoStaticStr, VariantArray};

use super::{Condition, Facts, Gauge, Part, Pattern, Reading, Tailoring, Terms};
use crate::identity::clients::{Client, Fingerprint, TierId};
use crate::limit::{Algorithm, FailureMode, Rule, digest};

#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub id: String,
    pub origin: Origin,
    pub matcher: Matcher,
    pub when: Vec<Condition>,
    /// Empty for `unlimited`.
    pub limits: Vec<Limit>,
    pub tailoring: Option<Box<Tailoring>>,
    /// In milliseconds. 0 refuses at once.
    pub max_wait: u64,
    pub per: Vec<Part>,
    /// One for each of `per` that a request can lack, in their order.
    pub part_gauges: Box<[Gauge]>,
    pub layer: String,
    pub terms: Terms,
    pub mode: Mode,
    pub on_missing: OnMissing,
    pub message: Option<String>,
    pub on_failure: Option<FailureMode>,
    pub hidden: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    Written {
        file: std::sync::Arc<str>,
        line: usize,
    },
    /// A tier's own limits.
    Tier,
    #[default]
    BuiltIn,
}

/// Every part that is filled in must match.
#[derive(Clone, Debug, Default)]
pub struct Matcher {
    pub endpoint: Option<Pattern>,
    /// In upper case.
    pub methods: Vec<String>,
    /// In lower case.
    pub hosts: Vec<String>,
    pub client: Option<Client>,
    pub api_key: Option<Fingerprint>,
    pub network: Option<IpNet>,
    pub tier: Option<TierId>,
}

#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub rule: Rule,
    /// The `rule` part of its counters' keys.
    pub key: u64,
}

impl Limit {
    /// Limits of the same `family`, algorithm and window share their counters.
    pub fn new(family: &str, rule: Rule) -> Self {
        let name = [family.as_bytes(), &[rule.algorithm as u8], &rule.window.code().to_be_bytes()].concat();
        Self { rule, key: digest(b'r', &name) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Mode {
    #[default]
    Enforce,
    Shadow,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum OnMissing {
    #[default]
    Shared,
    Skip,
    Reject,
}

impl Policy {
    pub fn score(&self) -> u32 {
        let Matcher { endpoint, client, api_key, network, tier, .. } = &self.matcher;
        let address = |network: IpNet| 300 + u32::from(network.prefix_len() / (network.max_prefix_len() / 32));
        u32::from(client.is_some() || api_key.is_some()) * 10_000
            + endpoint.as_ref().map_or(0, Pattern::score)
            + network.map_or(0, address)
            + u32::from(tier.is_some()) * 50
            + self.when.len() as u32 * 20
    }

    /// Sorts winners first. What it leaves equal is settled by the order of the rows.
    pub(super) fn precedence(&self) -> Reverse<[u32; 5]> {
        let Matcher { endpoint, hosts, methods, .. } = &self.matcher;
        let literal_length = endpoint.as_ref().map_or(0, Pattern::literal_length) as u32;
        let [host, method, written] =
            [!hosts.is_empty(), !methods.is_empty(), self.origin != Origin::Tier].map(u32::from);
        Reverse([self.score(), literal_length, host, method, written])
    }

    /// What makes this policy win against `loser`.
    pub fn advantage_over(&self, loser: &Self) -> &'static str {
        let reasons = [
            "a higher score",
            "a longer literal path",
            "it names a host",
            "it names a method",
            "tier limits lose ties",
        ];
        let mut criteria = self.precedence().0.into_iter().zip(loser.precedence().0).zip(reasons);
        criteria.find(|((own, other), _)| own != other).map_or("an earlier row", |(_, reason)| reason)
    }

    /// Such as `10/second 100/minute`.
    pub fn describe_limits(&self) -> String {
        let limits: Vec<String> = self.limits.iter().map(|limit| describe_rule(&limit.rule)).collect();
        if limits.is_empty() { "unlimited".to_owned() } else { limits.join(" ") }
    }

    /// Such as `ip+body:email`.
    pub fn describe_per(&self) -> String {
        self.per.iter().map(Part::to_string).collect::<Vec<_>>().join("+")
    }

    /// Such as `query:export & body:model = o3`.
    pub fn describe_when(&self) -> String {
        self.when.iter().map(Condition::to_string).collect::<Vec<_>>().join(" & ")
    }

    /// Those that it counts by, and those of its conditions.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.per.iter().chain(self.when.iter().map(|condition| &condition.part))
    }

    /// Those of its `per` parts and of its cost.
    pub fn gauges(&self) -> impl Iterator<Item = &Gauge> {
        self.part_gauges.iter().chain(self.terms.gauge.as_deref())
    }

    /// Whether it is for particular callers, whose names its id may hold.
    pub fn is_override(&self) -> bool {
        self.matcher.client.is_some() || self.matcher.api_key.is_some() || self.matcher.network.is_some()
    }

    /// Whether it counts by a part of the body.
    pub fn reads_body(&self) -> bool {
        self.per.iter().any(|part| matches!(part, Part::Body(_)))
    }
}

/// Such as `100/minute`.
pub fn describe_rule(rule: &Rule) -> String {
    match rule.algorithm {
        Algorithm::Concurrency => format!("{} at once", rule.limit),
        _ => format!("{}/{}", rule.limit, rule.window),
    }
}

impl Matcher {
    /// Checks all that the index has not: everything but the endpoint's whole segments.
    pub(super) fn accepts(&self, facts: &Facts<'_>, reading: Reading<'_>) -> bool {
        let client = facts.caller.client();
        let method = reading.method.as_str();
        let names_method =
            |own: &String| own.eq_ignore_ascii_case(method) || (own == "GET" && method.eq_ignore_ascii_case("HEAD"));
        ((self.methods.is_empty() && !reading.is_preflight) || self.methods.iter().any(names_method))
            && self.endpoint.as_ref().is_none_or(|own| !own.has_partial_segment() || own.matches(reading.path))
            && (self.hosts.is_empty() || self.hosts.iter().any(|host| host.eq_ignore_ascii_case(facts.head.host())))
            && self.client.as_ref().is_none_or(|own| client.is_some_and(|client| client.subject == own.subject))
            && self.api_key.is_none_or(|key| facts.caller.key() == Some(key))
            && self.network.is_none_or(|network| network.contains(&facts.address))
            && self.tier.is_none_or(|tier| client.is_some_and(|client| client.tier == Some(tier)))
    }
}

// The allocator's next size is a quarter larger, which counts where there are millions.
const _: () = assert!(size_of::<Policy>() <= 512);
