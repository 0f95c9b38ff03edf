//! The most that each caller asked for in one window, refused or not: the least limit that would have let it be.

use std::collections::BTreeMap;

use http::HeaderMap;

use crate::base::Map;
use crate::limit::{Algorithm, Counter, CounterKey, Rule};
use crate::policy::Settlement;
use crate::store::Applied;

/// Beyond this many callers, idle ones are entered in the totals and forgotten. One that returns counts again.
const REMEMBERED: usize = 250_000;

#[derive(Default)]
pub struct Demand {
    callers: Map<(usize, CounterKey), Caller>,
    /// For each slot, how many forgotten callers had each peak.
    peaks: Vec<BTreeMap<u64, u64>>,
    next_forgetting: usize,
}

#[derive(Default)]
struct Caller {
    counter: Counter,
    peak: u64,
    idle_from: u64,
}

/// What one request asked of one window of one policy.
pub struct Ask {
    slot: usize,
    key: CounterKey,
    rule: Rule,
    cost: u64,
    now: u64,
    is_reset: bool,
    is_refunded: bool,
}

impl Ask {
    /// A `slot` stands for the window and the policy.
    pub fn new(slot: usize, Applied { policy, claim, certainty, .. }: &Applied<'_>, now: u64, status: u16) -> Self {
        // A bucket that starts full admits whatever a sliding window of the same size does.
        let algorithm = if claim.rule.algorithm == Algorithm::FixedWindow {
            Algorithm::FixedWindow
        } else {
            Algorithm::SlidingWindow
        };
        let rule = Rule { algorithm, limit: 1, capacity: u64::MAX, ..claim.rule };
        let settlement =
            policy.terms.settlement(super::entry::ending(status, &HeaderMap::default()), *certainty, claim.cost);
        let (is_reset, is_refunded) = (settlement == Settlement::Reset, settlement == Settlement::Cost(0));
        Self { slot, key: claim.key, rule, cost: claim.cost, now, is_reset, is_refunded }
    }
}

impl FromIterator<Ask> for Demand {
    fn from_iter<I: IntoIterator<Item = Ask>>(asks: I) -> Self {
        let mut demand = Self::default();
        asks.into_iter().for_each(|ask| demand.add(ask));
        demand.forget_idle(u64::MAX);
        demand
    }
}

impl Demand {
    fn add(&mut self, Ask { slot, key, rule, cost, now, is_reset, is_refunded }: Ask) {
        let caller = self.callers.entry((slot, key)).or_default();
        let at = caller.counter.charge(&rule, now, cost);
        caller.peak = caller.peak.max(caller.counter.assess(&rule, now, 0).used);
        if is_reset {
            caller.counter = Counter::default();
        } else if is_refunded {
            caller.counter.refund(&rule, now, at, cost);
        }
        caller.idle_from = caller.counter.expires_at(&rule);
        if self.callers.len() > self.next_forgetting.max(REMEMBERED) {
            self.forget_idle(now);
            self.next_forgetting = 2 * self.callers.len();
        }
    }

    fn forget_idle(&mut self, now: u64) {
        for ((slot, _), caller) in self.callers.extract_if(|_, caller| caller.idle_from <= now) {
            self.peaks.resize(self.peaks.len().max(slot + 1), BTreeMap::new());
            *self.peaks[slot].entry(caller.peak).or_default() += 1;
        }
    }

    /// The least limit that leaves `percent` of the callers untouched.
    pub fn least_limit(&self, slot: usize, percent: u64) -> u64 {
        let Some(peaks) = self.peaks.get(slot) else { return 0 };
        let mut to_cover = (peaks.values().sum::<u64>() * percent).div_ceil(100);
        let reached = peaks.iter().find(|(_, callers)| {
            to_cover = to_cover.saturating_sub(**callers);
            to_cover == 0
        });
        reached.map_or(0, |(peak, _)| *peak)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::limit::Rate;
    use crate::policy::Policy;
    use crate::store::{Answer, Claim};

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn the_least_limit_is_the_busiest_window(mut requests in prop::collection::vec((0..5000u64, 0..3u64), 1..100)) {
            requests.sort_unstable();
            let rule = Rule::new(Algorithm::SlidingWindow, Rate::parse_list("1/s").unwrap()[0], None);
            let claim = |subject| Claim::new(CounterKey { subject, ..CounterKey::default() }, rule, 1);
            let policy = &Policy::default();
            let applied = |subject| Applied { policy, certainty: Default::default(), claim: claim(subject), answer: Answer::UNCOUNTED };
            let ask = |(now, subject): &(u64, u64)| Ask::new(0, &applied(*subject), *now, 200);
            let demand: Demand = requests.iter().map(ask).collect();
            let within = |(start, who): &(u64, u64)| requests.iter().filter(|(at, other)| other == who && (*start..start + 1000).contains(at)).count();
            prop_assert_eq!(demand.least_limit(0, 100), requests.iter().map(within).max().unwrap() as u64);
        }
    }
}
