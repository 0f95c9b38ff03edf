//! Adds up a replay's decisions.

use std::cmp::Reverse;
use std::net::IpAddr;

use compact_str::{CompactString, ToCompactString};
use serde::Serialize;

use super::demand::{Ask, Demand};
use super::entry::Entry;
use super::input::{Leftovers, Unreadable};
use super::trial::{Trial, Unfed};
use crate::base::clock::MINUTE;
use crate::base::{Map, dates};
use crate::identity::{address, networks};
use crate::observe::Outcome;
use crate::pipeline::Decision;
use crate::policy::Mode;

const LISTED_CLIENTS: usize = 100;
const LISTED_MINUTES: usize = 5;
/// At this many, the less affected half is forgotten, so their counts of requests may be too low.
const MAX_CLIENTS: usize = 200_000;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Totals {
    pub allowed: u64,
    pub limited: u64,
    pub blocked: u64,
    /// Refused for their credentials or their form, before any limit.
    pub rejected: u64,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Findings {
    pub requests: u64,
    #[serde(flatten)]
    pub totals: Totals,
    pub skipped: u64,
    pub out_of_order: u64,
    pub unreadable: Vec<Unreadable>,
    pub from: Option<String>,
    pub to: Option<String>,
    pub policies: Vec<PolicyFinding>,
    /// The most refused first.
    pub clients: Vec<ClientFinding>,
    pub worst_minutes: Vec<MinuteFinding>,
    pub unfed: Vec<Unfed>,
    pub against: Option<Comparison>,
}

#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PolicyFinding {
    pub policy: String,
    pub limit: String,
    pub shadow: bool,
    pub requests: u64,
    /// For a shadow policy, those that it would have refused.
    pub limited: u64,
    pub smallest_limits: Vec<SmallestLimit>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SmallestLimit {
    pub window: String,
    pub for_99_percent: u64,
    pub for_everyone: u64,
    #[serde(skip)]
    slot: usize,
}

#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ClientFinding {
    pub client: CompactString,
    pub requests: u64,
    pub limited: u64,
    pub blocked: u64,
    /// The one that refused it last.
    pub policy: Option<CompactString>,
    #[serde(skip)]
    refused_by_other: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct MinuteFinding {
    pub minute: String,
    pub limited: u64,
}

/// How the other configuration does. A client gains if the other refuses it less.
#[derive(Debug, Serialize)]
pub struct Comparison {
    #[serde(flatten)]
    pub totals: Totals,
    pub gains: Vec<Change>,
    pub loses: Vec<Change>,
    pub unfed: Vec<Unfed>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Change {
    pub client: CompactString,
    pub refused: u64,
    pub refused_by_other: u64,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Who {
    Named(CompactString),
    Address(ipnet::IpNet),
}

#[derive(Default)]
pub struct Tally {
    requests: u64,
    span: Option<(u64, u64)>,
    totals: [Totals; 2],
    policies: Map<CompactString, PolicyFinding>,
    /// Since they were last taken.
    pub asks: Vec<Ask>,
    slots: usize,
    clients: Map<Who, ClientFinding>,
    /// Who made the current request, as the first configuration sees it.
    current: Option<Who>,
    /// The worst minutes so far, with the current one last.
    minutes: Vec<(u64, u64)>,
}

impl Tally {
    /// `trial` is 0 for the configuration being tried, and 1 for the one that it is compared against.
    pub fn add(&mut self, trial: usize, entry: &Entry, decision: Option<&Decision<'_>>) {
        let outcome = decision.map_or(Outcome::Unauthorized, |decision| decision.outcome().unwrap_or(Outcome::Allowed));
        let totals = &mut self.totals[trial];
        *match outcome {
            Outcome::Allowed | Outcome::Allowlisted => &mut totals.allowed,
            Outcome::Limited => &mut totals.limited,
            Outcome::Blocked => &mut totals.blocked,
            Outcome::Unauthorized | Outcome::Invalid | Outcome::Unavailable => &mut totals.rejected,
        } += 1;
        let [limited, blocked] = [Outcome::Limited, Outcome::Blocked].map(|refusal| u64::from(outcome == refusal));
        if trial > 0 {
            let client = self.current.as_ref().and_then(|who| self.clients.get_mut(who));
            return client.into_iter().for_each(|client| client.refused_by_other += limited + blocked);
        }
        self.requests += 1;
        self.span = Some((self.span.map_or(entry.time, |(first, _)| first), entry.time));
        self.current = None;
        let Some(decision) = decision else { return };
        self.add_policies(entry, decision);
        self.add_minute(entry.time, limited);
        let client = self.client(decision);
        (client.requests, client.limited, client.blocked) =
            (client.requests + 1, client.limited + limited, client.blocked + blocked);
        if limited > 0 {
            client.policy = decision.headline().map(|limit| limit.policy.id.as_str().into());
        }
    }

    pub fn finish(mut self, trials: &[Trial], demand: &Demand, leftovers: Leftovers) -> Findings {
        let mut policies: Vec<PolicyFinding> = self.policies.into_values().collect();
        for limit in policies.iter_mut().flat_map(|policy| &mut policy.smallest_limits) {
            (limit.for_99_percent, limit.for_everyone) =
                (demand.least_limit(limit.slot, 99), demand.least_limit(limit.slot, 100));
        }
        policies.sort_by_cached_key(|policy| (Reverse((policy.limited, policy.requests)), policy.policy.clone()));
        let clients: Vec<ClientFinding> =
            self.clients.into_iter().filter(|(_, client)| client.weight() > 0).map(named).collect();
        let changes = |sign: i128| {
            let change = |client: &ClientFinding| Change {
                client: client.client.clone(),
                refused: client.refused(),
                refused_by_other: client.refused_by_other,
            };
            leading(&clients, |client| sign * (i128::from(client.refused()) - i128::from(client.refused_by_other)))
                .map(change)
                .collect()
        };
        self.minutes.sort_by_key(|(_, limited)| Reverse(*limited));
        let minutes = self
            .minutes
            .iter()
            .take(LISTED_MINUTES)
            .map(|(minute, limited)| MinuteFinding { minute: dates::format(*minute), limited: *limited });
        Findings {
            requests: self.requests,
            totals: self.totals[0],
            skipped: leftovers.skipped,
            out_of_order: leftovers.late,
            unreadable: leftovers.unreadable,
            from: self.span.map(|(first, _)| dates::format(first)),
            to: self.span.map(|(_, last)| dates::format(last)),
            policies,
            clients: leading(&clients, |client| client.refused().into()).cloned().collect(),
            worst_minutes: minutes.collect(),
            unfed: trials[0].unfed.clone(),
            against: trials.get(1).map(|other| Comparison {
                totals: self.totals[1],
                gains: changes(1),
                loses: changes(-1),
                unfed: other.unfed.clone(),
            }),
        }
    }

    fn add_policies(&mut self, entry: &Entry, decision: &Decision<'_>) {
        for limits in crate::store::Applied::by_policy(&decision.limits) {
            let policy = limits[0].policy;
            let finding = self.policies.entry(policy.id.as_str().into()).or_insert_with(|| {
                let smallest = |limit: &crate::policy::Limit| {
                    self.slots += 1;
                    SmallestLimit {
                        window: limit.rule.window.to_string(),
                        for_99_percent: 0,
                        for_everyone: 0,
                        slot: self.slots - 1,
                    }
                };
                let (limit, shadow, smallest_limits) = (
                    policy.describe_limits(),
                    policy.mode == Mode::Shadow,
                    policy.limits.iter().map(smallest).collect(),
                );
                PolicyFinding { policy: policy.id.clone(), limit, shadow, smallest_limits, ..PolicyFinding::default() }
            });
            finding.requests += 1;
            finding.limited += u64::from(limits.iter().any(|limit| !limit.standing().fits));
            for (smallest, limit) in finding.smallest_limits.iter().cycle().zip(limits) {
                self.asks.push(Ask::new(smallest.slot, limit, entry.time, entry.status));
            }
        }
    }

    fn add_minute(&mut self, time: u64, limited: u64) {
        match self.minutes.last_mut() {
            _ if limited == 0 => {}
            Some((minute, count)) if time - *minute < MINUTE => *count += limited,
            _ => {
                self.minutes.sort_by_key(|(_, limited)| Reverse(*limited));
                self.minutes.truncate(LISTED_MINUTES);
                self.minutes.push((time - time % MINUTE, limited));
            }
        }
    }

    fn client(&mut self, decision: &Decision<'_>) -> &mut ClientFinding {
        if self.clients.len() >= MAX_CLIENTS {
            let mut weights: Vec<u64> = self.clients.values().map(ClientFinding::weight).collect();
            let median = *weights.select_nth_unstable(MAX_CLIENTS / 2).1;
            self.clients.retain(|_, client| client.weight() > median);
        }
        let by_address =
            |address: IpAddr| Who::Address(address::counted(address, decision.snapshot.settings.address.ipv6_prefix));
        let who = decision
            .caller
            .client()
            .map_or_else(|| by_address(decision.address), |client| Who::Named(client.name.clone()));
        self.clients.entry(self.current.insert(who).clone()).or_default()
    }
}

impl ClientFinding {
    fn refused(&self) -> u64 {
        self.limited + self.blocked
    }

    fn weight(&self) -> u64 {
        self.refused().max(self.refused_by_other)
    }
}

fn named((who, finding): (Who, ClientFinding)) -> ClientFinding {
    let client = match who {
        Who::Named(name) => name,
        Who::Address(network) => networks::format(network).to_compact_string(),
    };
    ClientFinding { client, ..finding }
}

/// The clients with the highest positive `measure`, highest first.
fn leading(
    clients: &[ClientFinding],
    measure: impl Fn(&ClientFinding) -> i128,
) -> impl Iterator<Item = &ClientFinding> {
    let mut found: Vec<&ClientFinding> = clients.iter().filter(|client| measure(client) > 0).collect();
    found.sort_by_key(|client| (Reverse(measure(client)), &client.client));
    found.into_iter().take(LISTED_CLIENTS)
}
