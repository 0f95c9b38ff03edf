//! The counting algorithms, as arithmetic on a [`Counter`] and a time that is passed in.
//!
//! `store/redis/decide.lua` does the same sums inside Redis, and a test holds the two together.

mod bucket;
pub mod calendar;
mod fixed;
mod key;
mod rate;
mod sliding;
#[cfg(test)]
mod tests;

pub use key::{CounterKey, digest};
pub use rate::{MAX_LIMIT, Rate, Window};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use strum::{IntoStaticStr, VariantArray};

use crate::base::clock::{DAY, SECOND};

/// How long a request in flight holds its place unless its gateway renews it.
pub const LEASE: u64 = 15 * SECOND;

/// The numbers are part of stored counter keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Algorithm {
    #[default]
    SlidingWindow = 1,
    FixedWindow = 2,
    TokenBucket = 3,
    LeakyBucket = 4,
    Concurrency = 5,
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// One limit and the way it is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rule {
    pub algorithm: Algorithm,
    pub limit: u64,
    pub window: Window,
    /// The most units that can be spent at once.
    pub capacity: u64,
}

impl Rule {
    pub fn new(algorithm: Algorithm, rate: Rate, burst: Option<u64>) -> Self {
        let Rate { limit, window } = rate;
        let capacity = match algorithm {
            _ if limit == 0 => 0,
            Algorithm::TokenBucket => burst.unwrap_or(limit),
            // One request goes at once and `burst` more may wait.
            Algorithm::LeakyBucket => burst.unwrap_or(limit) + 1,
            _ => limit,
        };
        let window = if algorithm == Algorithm::Concurrency { Window::Millis(LEASE) } else { window };
        Self { algorithm, limit, window, capacity }
    }

    /// Refuses nothing, and keeps a record of constant size for `lifetime` after each charge.
    pub fn signpost(lifetime: u64) -> Self {
        Self::new(Algorithm::TokenBucket, Rate { limit: MAX_LIMIT, window: Window::Millis(lifetime) }, None)
    }

    /// The longest that a counter is kept after a charge that fits.
    pub fn longest_memory(&self) -> u64 {
        match (self.algorithm, self.window) {
            (Algorithm::TokenBucket | Algorithm::LeakyBucket, window) => {
                bucket::time_to_forget(self.capacity as f64 * window.millis() as f64, self)
            }
            (_, Window::Month) => 31 * DAY,
            (_, window) => window.millis(),
        }
    }

    /// The limit that callers are shown: never less than what they can have left.
    pub fn shown_limit(&self) -> u64 {
        if self.algorithm == Algorithm::TokenBucket { self.limit.max(self.capacity) } else { self.limit }
    }

    /// The window that callers are shown. Requests in flight have none.
    pub fn shown_window(&self) -> u64 {
        if self.algorithm == Algorithm::Concurrency { 0 } else { self.window.millis() }
    }
}

/// Where a counter stands for a request of some cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub fits: bool,
    pub used: u64,
    /// Milliseconds until there is more room (for a bucket, until it is back at rest).
    pub reset: u64,
    /// Milliseconds until the request would fit or, if it fits a leaky bucket, until its turn.
    pub wait: u64,
}

/// What every algorithm remembers. Amounts are doubles because Redis's Lua has nothing else;
/// they are whole numbers, exact up to 2^53.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counter {
    total: f64,
    entries: SmallVec<[Entry; 1]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub at: u64,
    pub units: f64,
}

impl Counter {
    pub fn from_entries(entries: impl Iterator<Item = Entry>) -> Self {
        let entries: SmallVec<[Entry; 1]> = entries.collect();
        Self { total: entries.iter().map(|entry| entry.units).sum(), entries }
    }

    /// For a copy of a counter that another store keeps, which goes by its own total.
    pub fn with_total(total: f64, entries: impl Iterator<Item = Entry>) -> Self {
        Self { total, entries: entries.collect() }
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn assess(&self, rule: &Rule, now: u64, cost: u64) -> Standing {
        let mut standing = match rule.algorithm {
            Algorithm::SlidingWindow | Algorithm::Concurrency => sliding::assess(self, rule, now, cost),
            Algorithm::FixedWindow => fixed::assess(self, rule, now, cost),
            Algorithm::TokenBucket | Algorithm::LeakyBucket => bucket::assess(self, rule, now, cost),
        };
        if cost > rule.capacity || rule.capacity == 0 {
            (standing.fits, standing.wait) = (false, rule.window.millis());
        }
        if rule.algorithm == Algorithm::Concurrency {
            // Nobody knows when a request will end.
            (standing.reset, standing.wait) = (SECOND, if standing.fits { 0 } else { SECOND });
        }
        standing
    }

    /// Spends `units` whether or not they fit, and returns the time that a refund must quote.
    pub fn charge(&mut self, rule: &Rule, now: u64, units: u64) -> u64 {
        // A clock that went back must not make room.
        let at = self.entries.last().map_or(now, |last| last.at.max(now));
        if units > 0 {
            match rule.algorithm {
                Algorithm::SlidingWindow | Algorithm::Concurrency => sliding::charge(self, rule, at, units as f64),
                Algorithm::FixedWindow => fixed::charge(self, rule, at, units as f64),
                Algorithm::TokenBucket | Algorithm::LeakyBucket => bucket::charge(self, rule, at, units as f64),
            }
        }
        at
    }

    /// Gives back what still counts of `units` that were charged at `at`.
    pub fn refund(&mut self, rule: &Rule, now: u64, at: u64, units: u64) {
        match rule.algorithm {
            _ if units == 0 => {}
            Algorithm::SlidingWindow | Algorithm::Concurrency => sliding::refund(self, rule, now, at, units as f64),
            Algorithm::FixedWindow => fixed::refund(self, at, units as f64),
            Algorithm::TokenBucket | Algorithm::LeakyBucket => bucket::refund(self, rule, now, at, units as f64),
        }
    }

    /// For a counter from a clock that has since been set back: moves it so that its last charge is `now`, and says by
    /// how much. That makes no charge older than it is.
    pub fn rewind_to(&mut self, now: u64) -> u64 {
        let lead = self.entries.last().map_or(0, |last| last.at.saturating_sub(now));
        self.entries.iter_mut().for_each(|entry| entry.at = entry.at.saturating_sub(lead));
        lead
    }

    /// From this time on the counter is as good as new, even if its limit is lowered meanwhile.
    pub fn expires_at(&self, rule: &Rule) -> u64 {
        let Some(last) = self.entries.last() else { return 0 };
        match rule.algorithm {
            Algorithm::SlidingWindow | Algorithm::Concurrency => last.at + rule.window.millis(),
            Algorithm::FixedWindow => rule.window.end(last.at),
            Algorithm::TokenBucket | Algorithm::LeakyBucket => last.at + bucket::time_to_forget(last.units, rule),
        }
    }
}

/// What happens to a request whose counter cannot be reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum FailureMode {
    #[default]
    Open,
    Local,
    Closed,
}

impl FailureMode {
    pub fn name(self) -> &'static str {
        self.into()
    }
}
