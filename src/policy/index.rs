//! Finds the policies that match a request in time that does not grow with their number.

use compact_str::CompactString;
use smallvec::SmallVec;

use super::partial::stem;
use super::pattern::Segment;
use super::{Facts, Matcher, Mode, Part, Policy, Reading};
use crate::base::Map;
use crate::base::background::give_way;
use crate::identity::clients::{Fingerprint, TierId};
use crate::identity::networks::NetworkMap;
use crate::reading::{fields, path};

/// A policy's place in the order of precedence: the lowest wins.
pub(super) type Rank = u32;
/// Boxed, so that a growing list of millions does not need a gigabyte in one piece, and then two.
pub type BoxedPolicy = Box<Policy>;
pub(super) type Ranks = SmallVec<[Rank; 8]>;

#[derive(Debug, Default)]
pub struct Policies {
    pub(super) ranked: Vec<BoxedPolicy>,
    /// For each rank, the contest it takes part in. A layer has one for enforcing policies and one for shadows.
    pub(super) contests: Vec<u32>,
    root: Node,
    /// The headers that enforcing policies count by.
    counted_fields: Vec<String>,
    /// Those that have a [`super::Gauge`].
    gauged: Vec<Rank>,
}

/// A tree of path segments. Most nodes are leaves with one policy, so whatever else they could hold is boxed.
#[derive(Debug, Default)]
struct Node {
    children: Option<Box<Children>>,
    ending_here: Shelf,
    wildcards: Shelf,
}

/// A partial segment leads to a child that matches more than it does, and is checked afterwards.
#[derive(Debug, Default)]
struct Children {
    literals: Map<CompactString, Box<Node>>,
    stems: Map<CompactString, Box<Node>>,
    parameter: Option<Box<Node>>,
}

/// The policies of one endpoint, each filed under the most telling thing that it asks of the caller.
#[derive(Debug, Default)]
struct Shelf {
    for_anyone: SmallVec<[Rank; 4]>,
    by_caller: Option<Box<CallerShelf>>,
}

#[derive(Debug, Default)]
struct CallerShelf {
    tiers: Map<TierId, Vec<Rank>>,
    clients: Map<u64, Vec<Rank>>,
    keys: Map<Fingerprint, Vec<Rank>>,
    networks: NetworkMap<Vec<Rank>>,
    hosts: Map<String, Vec<Rank>>,
}

impl Policies {
    /// `policies` come in the order of their rows.
    pub fn new(policies: impl IntoIterator<Item = impl Into<BoxedPolicy>>) -> Self {
        let mut policies: Vec<BoxedPolicy> = policies.into_iter().map(Into::into).collect();
        policies.sort_by_cached_key(|policy| policy.precedence());
        let mut root = Node::default();
        let mut numbers: Map<(&str, Mode), u32> = Map::default();
        let mut contests = Vec::with_capacity(policies.len());
        for (rank, policy) in (0..).zip(&policies) {
            give_way();
            root.shelf_for(&policy.matcher).file(&policy.matcher, rank);
            let next = numbers.len() as u32;
            contests.push(*numbers.entry((&policy.layer, policy.mode)).or_insert(next));
        }
        let enforcing_parts =
            policies.iter().filter(|policy| policy.mode == Mode::Enforce).flat_map(|policy| policy.parts());
        let names =
            enforcing_parts.filter_map(|part| if let Part::Header(name) = part { Some(name.clone()) } else { None });
        let counted_fields = names.collect::<std::collections::BTreeSet<_>>().into_iter().collect();
        let gauged = (0..).zip(&policies).filter(|(_, policy)| policy.gauges().next().is_some());
        let gauged = gauged.map(|(rank, _)| rank).collect();
        Self { ranked: policies, contests, root, counted_fields, gauged }
    }

    pub fn gauged(&self) -> impl Iterator<Item = &Policy> {
        self.gauged.iter().map(|rank| &*self.ranked[*rank as usize])
    }

    pub fn count_by_field(&self, name: &[u8]) -> bool {
        self.counted_fields.iter().any(|counted| fields::is_spelling_of(name, counted))
    }

    /// Winners first.
    pub fn all(&self) -> impl ExactSizeIterator<Item = &Policy> + Clone {
        self.ranked.iter().map(|policy| &**policy)
    }

    pub(super) fn matching(&self, facts: &Facts<'_>, reading: Reading<'_>) -> Ranks {
        let mut ranks = Ranks::new();
        self.root.collect(path::segments(reading.path), facts, &mut ranks);
        ranks.retain(|rank| self.ranked[*rank as usize].matcher.accepts(facts, reading));
        ranks.sort_unstable();
        ranks
    }
}

impl Node {
    fn shelf_for(&mut self, matcher: &Matcher) -> &mut Shelf {
        let Some(pattern) = &matcher.endpoint else { return &mut self.wildcards };
        let node = pattern.segments.iter().fold(self, |node, segment| {
            let children = node.children.get_or_insert_default();
            match segment {
                Segment::Literal(text) => children.literals.entry(text.into()).or_default(),
                Segment::Partial(partial) if let Some(stem) = partial.fixed_stem() => {
                    children.stems.entry(stem.into()).or_default()
                }
                Segment::Parameter(_) | Segment::Partial(_) => children.parameter.get_or_insert_default(),
            }
        });
        if pattern.wildcard { &mut node.wildcards } else { &mut node.ending_here }
    }

    fn collect<'a>(&self, mut rest: impl Iterator<Item = &'a str> + Clone, facts: &Facts<'_>, ranks: &mut Ranks) {
        self.wildcards.collect(facts, ranks);
        let Some(segment) = rest.next() else { return self.ending_here.collect(facts, ranks) };
        let Some(Children { literals, stems, parameter }) = self.children.as_deref() else { return };
        let by_stem = if stems.is_empty() { None } else { stems.get(stem(segment)) };
        for child in [literals.get(segment), by_stem, parameter.as_ref()].into_iter().flatten() {
            child.collect(rest.clone(), facts, ranks);
        }
    }
}

impl Shelf {
    fn file(&mut self, matcher: &Matcher, rank: Rank) {
        let by_caller = &mut self.by_caller;
        if let Some(key) = matcher.api_key {
            by_caller.get_or_insert_default().keys.entry(key).or_default().push(rank);
        } else if let Some(client) = &matcher.client {
            by_caller.get_or_insert_default().clients.entry(client.subject).or_default().push(rank);
        } else if let Some(network) = matcher.network {
            by_caller.get_or_insert_default().networks.entry(network, Vec::new).push(rank);
        } else if !matcher.hosts.is_empty() {
            for host in &matcher.hosts {
                by_caller.get_or_insert_default().hosts.entry(host.clone()).or_default().push(rank);
            }
        } else if let Some(tier) = matcher.tier {
            by_caller.get_or_insert_default().tiers.entry(tier).or_default().push(rank);
        } else {
            self.for_anyone.push(rank);
        }
    }

    fn collect(&self, facts: &Facts<'_>, ranks: &mut Ranks) {
        self.for_anyone.iter().for_each(|rank| ranks.push(*rank));
        let Some(shelf) = &self.by_caller else { return };
        let mut add = |found: Option<&Vec<Rank>>| found.into_iter().flatten().for_each(|rank| ranks.push(*rank));
        let client = facts.caller.client();
        add(client.and_then(|client| shelf.tiers.get(&client.tier?)));
        add(client.and_then(|client| shelf.clients.get(&client.subject)));
        add(facts.caller.key().and_then(|key| shelf.keys.get(&key)));
        shelf.networks.each_holding(facts.address, |_, found| add(Some(found)));
        if !shelf.hosts.is_empty() {
            add(shelf.hosts.get(&facts.head.host().to_ascii_lowercase()));
        }
    }
}
