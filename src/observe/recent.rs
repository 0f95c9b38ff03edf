//! The last minutes, second by second, with who and what was busiest in each.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::Counts;
use super::tally::Visit;
use crate::base::Map;
use crate::base::clock::MINUTE;

/// Of each second's clients and endpoints, this many of the busiest are kept.
const LEADERS: usize = 25;

type Ranking = Vec<(CompactString, Counts)>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Recent {
    seconds: BTreeMap<u64, Second>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Second {
    counts: Counts,
    clients: Ranking,
    endpoints: Ranking,
}

impl Recent {
    pub const SPAN: u64 = 5 * MINUTE;

    pub fn part(&self, during: Range<u64>) -> Self {
        Self { seconds: self.seconds.range(during).map(|(time, second)| (*time, second.clone())).collect() }
    }

    /// Adds another gateway's.
    pub fn merge(&mut self, other: &Self) {
        for (time, theirs) in &other.seconds {
            let second = self.seconds.entry(*time).or_default();
            second.counts += theirs.counts;
            second.clients = rank(entries(&second.clients).chain(entries(&theirs.clients)));
            second.endpoints = rank(entries(&second.endpoints).chain(entries(&theirs.endpoints)));
        }
    }

    pub(super) fn add(&mut self, visits: &[Visit]) {
        for visits in visits.chunk_by(|one, next| one.time == next.time) {
            let second = self.seconds.entry(visits[0].time).or_default();
            visits.iter().for_each(|visit| second.counts += visit.counts);
            second.clients =
                rank(entries(&second.clients).chain(visits.iter().map(|visit| (&visit.client, visit.counts))));
            second.endpoints =
                rank(entries(&second.endpoints).chain(visits.iter().map(|visit| (&visit.endpoint, visit.counts))));
        }
    }

    pub(super) fn forget_before(&mut self, now: u64) {
        self.seconds.retain(|time, _| time.abs_diff(now) <= Self::SPAN);
    }

    /// Seconds without requests are left out.
    pub fn series(&self) -> impl Iterator<Item = (u64, Counts)> {
        self.seconds.iter().map(|(time, second)| (*time, second.counts))
    }

    /// The busiest clients and the busiest endpoints.
    pub fn leaders(&self, during: &RangeInclusive<u64>) -> [Ranking; 2] {
        let seconds = || self.seconds.iter().filter(|(time, _)| during.contains(time)).map(|(_, second)| second);
        [
            rank(seconds().flat_map(|second| entries(&second.clients))),
            rank(seconds().flat_map(|second| entries(&second.endpoints))),
        ]
    }
}

fn entries(ranking: &Ranking) -> impl Iterator<Item = (&CompactString, Counts)> {
    ranking.iter().map(|(name, counts)| (name, *counts))
}

fn rank<'a>(entries: impl Iterator<Item = (&'a CompactString, Counts)>) -> Ranking {
    let mut sums: Map<&CompactString, Counts> = Map::default();
    entries.for_each(|(name, counts)| *sums.entry(name).or_default() += counts);
    let mut sums: Vec<_> = sums.into_iter().collect();
    let order = |(_, counts): &(&CompactString, Counts)| std::cmp::Reverse(counts.total());
    if sums.len() > LEADERS {
        sums.select_nth_unstable_by_key(LEADERS, order);
        sums.truncate(LEADERS);
    }
    sums.sort_by_key(|entry| (order(entry), entry.0));
    sums.into_iter().map(|(name, counts)| (name.clone(), counts)).collect()
}
