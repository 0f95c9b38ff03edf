//! Why each caller was last refused, and whom shadow policies would have refused. Both are kept in memory only.

use std::cmp::Reverse;
use std::hash::Hash;

use compact_str::{CompactString, ToCompactString};

use super::tally::Visit;
use super::{Event, Refused};
use crate::base::clock::{DAY, HOUR};
use crate::base::{Map, clip};
use crate::limit::Rule;
use crate::store::Applied;

/// Of names, and again of addresses, so that a flood from many addresses leaves the names alone.
const MAX_CALLERS: usize = 4000;
const KEPT_FOR_EACH: usize = 10;
const MAX_SHADOW_HITS: usize = 20_000;
const MAX_REASON_BYTES: usize = 300;

/// What a request was refused for.
#[derive(Clone, Debug, PartialEq)]
pub struct Ground {
    pub status: u16,
    pub code: &'static str,
    pub reason: String,
    /// The policy that refused longest, and its limit.
    pub limit: Option<(CompactString, Rule)>,
    /// Whose key it was, if the key no longer works and so named nobody.
    key_owner: Option<CompactString>,
}

impl Ground {
    pub(super) fn of(event: &Event<'_>, refused: &Refused<'_>) -> Self {
        let refusing = Applied::refusing_longest(event.limits);
        let reason = refused.dead_key.map_or(refused.reason, |(_, why)| why);
        Self {
            status: refused.status,
            code: refused.code,
            reason: clip(reason, MAX_REASON_BYTES).to_owned(),
            limit: refusing.map(|limit| (limit.policy.id.as_str().into(), *limit.rule())),
            key_owner: refused.dead_key.map(|(owner, _)| owner.name.clone()),
        }
    }
}

/// A caller's refusals on one ground at one endpoint.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub ground: Ground,
    pub endpoint: CompactString,
    pub count: u64,
    pub first: u64,
    pub last: u64,
}

/// The requests of one caller to one endpoint that one shadow policy would have refused.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ShadowHit {
    pub policy: CompactString,
    pub client: CompactString,
    pub endpoint: CompactString,
}

#[derive(Default)]
pub struct Refusals {
    /// Newest first.
    by_name: Map<CompactString, Vec<Refusal>>,
    by_address: Map<CompactString, Vec<Refusal>>,
    /// How many, and when the last was.
    shadow_hits: Map<ShadowHit, (u64, u64)>,
}

impl Refusals {
    /// Newest first. `caller` is a name or an address.
    pub fn of(&self, caller: &str) -> &[Refusal] {
        self.by_name.get(caller).or(self.by_address.get(caller)).map_or(&[], Vec::as_slice)
    }

    /// Each with how many there were, and when the last was.
    pub fn shadow_hits<'s>(&'s self, policy: &'s str) -> impl Iterator<Item = (&'s ShadowHit, (u64, u64))> {
        self.shadow_hits.iter().filter(move |(hit, _)| hit.policy == policy).map(|(hit, seen)| (hit, *seen))
    }

    pub(super) fn add(&mut self, visit: &Visit, ground: &Ground) {
        let (name, address) = match visit.seen_at {
            Some(address) => (Some(&visit.client), address.to_compact_string()),
            None => (ground.key_owner.as_ref(), visit.client.clone()),
        };
        if let Some(name) = name {
            file(&mut self.by_name, name.clone(), visit, ground);
        }
        file(&mut self.by_address, address, visit, ground);
    }

    pub(super) fn add_shadow_hits(&mut self, policy: &str, visit: &Visit, count: u64) {
        make_room(&mut self.shadow_hits, MAX_SHADOW_HITS, |seen| *seen);
        let hit = ShadowHit { policy: policy.into(), client: visit.client.clone(), endpoint: visit.endpoint.clone() };
        let (total, last) = self.shadow_hits.entry(hit).or_default();
        (*total, *last) = (*total + count, visit.time.max(*last));
    }

    /// Nothing that names a caller outlives `cutoff`.
    pub(super) fn forget(&mut self, now: u64, cutoff: u64) {
        let [refusals_from, hits_from] = [HOUR, DAY].map(|life| now.saturating_sub(life).max(cutoff));
        for callers in [&mut self.by_name, &mut self.by_address] {
            callers.retain(|_, refusals| {
                refusals.retain(|refusal| refusal.last >= refusals_from);
                !refusals.is_empty()
            });
        }
        self.shadow_hits.retain(|_, (_, last)| *last >= hits_from);
    }
}

fn file(callers: &mut Map<CompactString, Vec<Refusal>>, caller: CompactString, visit: &Visit, ground: &Ground) {
    make_room(callers, MAX_CALLERS, |refusals| refusals.first().map(|latest| latest.last));
    let refusals = callers.entry(caller).or_insert_with(|| Vec::with_capacity(1));
    let (count, time) = (visit.counts.refused, visit.time);
    match refusals.iter_mut().find(|known| known.ground == *ground && known.endpoint == visit.endpoint) {
        Some(known) => (known.count, known.last) = (known.count + count, known.last.max(time)),
        None => {
            let (ground, endpoint) = (ground.clone(), visit.endpoint.clone());
            refusals.insert(0, Refusal { ground, endpoint, count, first: time, last: time });
        }
    }
    refusals.sort_by_key(|refusal| Reverse(refusal.last));
    refusals.truncate(KEPT_FOR_EACH);
}

/// A full map loses the half that is worth least.
fn make_room<K: Eq + Hash, V, Worth: Ord>(map: &mut Map<K, V>, most: usize, worth: impl Fn(&V) -> Worth) {
    if map.len() >= most {
        let mut entries: Vec<(K, V)> = map.drain().collect();
        entries.select_nth_unstable_by_key(most / 2, |(_, value)| Reverse(worth(value)));
        map.extend(entries.into_iter().take(most / 2));
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::observe::Counts;

    fn visit(client: &str, is_named: bool, time: u64) -> Visit {
        Visit {
            time,
            client: client.into(),
            seen_at: is_named.then_some(Ipv4Addr::LOCALHOST.into()),
            by_key: is_named,
            endpoint: "/".into(),
            is_pattern: false,
            counts: Counts { refused: 1, ..Counts::default() },
        }
    }

    #[test]
    fn a_flood_of_addresses_stays_bounded_and_pushes_out_no_name_and_no_heavy_hitter() {
        let ground = Ground { status: 403, code: "BLOCKED", reason: String::new(), limit: None, key_owner: None };
        let mut refusals = Refusals::default();
        refusals.add(&visit("acme", true, 0), &ground);
        refusals.add_shadow_hits("trial", &visit("acme", true, 0), 5);
        for number in 1..=50_000 {
            let stranger = visit(&Ipv4Addr::from_bits(number).to_string(), false, number.into());
            refusals.add(&stranger, &ground);
            refusals.add_shadow_hits("trial", &stranger, 1);
        }
        assert!(refusals.by_address.len() <= MAX_CALLERS && refusals.shadow_hits.len() <= MAX_SHADOW_HITS);
        assert_eq!(["acme", "0.0.0.1", "0.0.195.80"].map(|caller| refusals.of(caller).len()), [1, 0, 1]);
        assert!(refusals.shadow_hits("trial").any(|(hit, seen)| hit.client == "acme" && seen == (5, 0)));
        refusals.forget(50_000, 50_000);
        assert_eq!((refusals.by_name.len(), refusals.by_address.len(), refusals.shadow_hits.len()), (0, 1, 1));
    }
}
