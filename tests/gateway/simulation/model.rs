//! Every charge ever made, and what follows from adding them up.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use gateway::limit::Algorithm;

use super::plan::Row;

/// Names one counter.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub policy: String,
    pub window: u64,
    pub values: Vec<&'static str>,
    /// Whether the gateway counts it by itself, during an outage.
    pub is_apart: bool,
}

/// One limit of a row.
#[derive(Clone, Copy, Debug)]
pub struct Bound {
    pub algorithm: Algorithm,
    pub limit: u64,
    pub window: u64,
    pub capacity: u64,
}

impl Bound {
    pub fn all(row: &Row) -> impl Iterator<Item = Self> {
        row.rates.iter().map(|&(limit, window)| {
            let capacity = row.burst.unwrap_or(limit) + u64::from(row.algorithm == Algorithm::LeakyBucket);
            Self { algorithm: row.algorithm, limit, window, capacity: if limit == 0 { 0 } else { capacity } }
        })
    }

    pub fn can_hold(&self, cost: u64) -> bool {
        cost <= self.capacity && self.capacity > 0
    }
}

#[derive(Debug)]
struct Entry {
    id: usize,
    at: u64,
    units: u64,
    refunded: u64,
    /// What a refund may have taken that was meant for a charge from before a reset.
    doubtful: u64,
    /// The limit then in force.
    limit: u64,
    /// When the fixed window that it fell in opened.
    opened: u64,
}

#[derive(Default)]
pub struct Model {
    counters: HashMap<Name, Vec<Entry>>,
    charges: usize,
}

/// A stray refund may have emptied a fixed window, and then it is unknown when the windows open until there is a pause.
fn is_adrift(entries: &[Entry], window: u64) -> bool {
    let since_pause = entries.chunk_by(|one, next| next.at < one.at + window).next_back();
    since_pause.unwrap_or_default().iter().any(|entry| entry.doubtful > 0)
}

impl Model {
    /// The units in use: at least the first, or the limit could be passed, and at most the second.
    pub fn used(&self, name: &Name, bound: Bound, now: u64) -> RangeInclusive<u64> {
        let entries = self.counters.get(name).map_or(&[][..], Vec::as_slice);
        let kept = |entry: &Entry| entry.units - entry.refunded;
        let certain = |entry: &Entry| kept(entry).saturating_sub(entry.doubtful);
        match bound.algorithm {
            Algorithm::SlidingWindow | Algorithm::Concurrency => {
                let merges = entries.iter().any(|entry| entry.limit > 128);
                let longest = bound.window + if merges { bound.window / 100 } else { 0 };
                let least = entries.iter().filter(|entry| entry.at + bound.window > now).map(certain).sum();
                // What is given back after its window has ended may stay for the rest of that 1%.
                let held = |entry: &Entry| if entry.at + bound.window > now { kept(entry) } else { entry.units };
                least..=entries.iter().filter(|entry| entry.at + longest > now).map(held).sum()
            }
            Algorithm::FixedWindow if is_adrift(entries, bound.window) => {
                0..=entries.iter().filter(|entry| entry.at + bound.window > now).map(kept).sum()
            }
            Algorithm::FixedWindow => {
                let current = entries.iter().filter(|entry| entry.opened + bound.window > now);
                current.clone().map(certain).sum()..=current.map(kept).sum()
            }
            // A refund may come too late to count, so the two ends are with every refund and with none.
            Algorithm::TokenBucket | Algorithm::LeakyBucket => {
                let level = |units: &dyn Fn(&Entry) -> u64, slowest: u64| {
                    let (debt, then) = entries.iter().fold((0u64, 0), |(debt, then), entry| {
                        let drained = (entry.at - then) * entry.limit.max(slowest);
                        (debt.saturating_sub(drained) + units(entry) * bound.window, entry.at)
                    });
                    debt.saturating_sub((now - then) * bound.limit.max(slowest)).div_ceil(bound.window)
                };
                // Under a limit of 0, which refuses all anyway, a debt is forgotten as under a limit of 1.
                level(&certain, 1)..=level(&|entry| entry.units, 0)
            }
        }
    }

    /// `None` where either answer is right.
    pub fn fits(&self, name: &Name, bound: Bound, cost: u64, now: u64) -> Option<bool> {
        let used = self.used(name, bound, now);
        let [at_least, at_most] =
            [used.start(), used.end()].map(|used| bound.can_hold(cost) && used + cost <= bound.capacity);
        (at_least == at_most).then_some(at_most)
    }

    /// Returns the charge's id.
    pub fn charge(&mut self, name: &Name, bound: Bound, units: u64, at: u64) -> usize {
        self.charges += 1;
        if units == 0 {
            return self.charges;
        }
        let entries = self.counters.entry(name.clone()).or_default();
        let in_open_window =
            entries.iter().find(|entry| entry.opened + bound.window > at && entry.units > entry.refunded);
        let opened = in_open_window.map_or(at, |entry| entry.opened);
        entries.push(Entry { id: self.charges, at, units, refunded: 0, doubtful: 0, limit: bound.limit, opened });
        self.charges
    }

    pub fn refund(&mut self, name: &Name, id: usize, units: u64) {
        let Some(entries) = self.counters.get_mut(name) else { return };
        let own = entries.iter_mut().find(|entry| entry.id == id);
        let astray = own.map_or(units, |entry| {
            entry.refunded += units;
            entry.doubtful.min(units)
        });
        // The manual lists this among the exceptions.
        entries.iter_mut().for_each(|entry| entry.doubtful += astray);
    }

    pub fn clear(&mut self, goes: impl Fn(&Name) -> bool) {
        self.counters.retain(|name, _| !goes(name));
    }
}
