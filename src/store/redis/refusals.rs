//! Remembers refusals for a moment, so that a flood does not reach Redis.

use std::hash::{BuildHasher, Hash, Hasher};

use super::batch::Claims;
use crate::base::Map;
use crate::limit::Algorithm;
use crate::store::Claim;

/// Bounds how long a reset or refund on another gateway goes unnoticed.
const LONGEST_MEMORY: u64 = 250;
const MAX_REFUSALS: usize = 10_000;

#[derive(Default)]
pub struct Refusals {
    by_request: Map<u64, Refusal>,
}

struct Refusal {
    at: u64,
    until: u64,
    refunds: u64,
    claims: Claims,
}

impl Refusals {
    /// Answers `claims` if the very same ones were refused a moment ago and nothing has been refunded since.
    pub fn recall(&self, claims: &mut [Claim], now: u64, refunds: u64) -> bool {
        if self.by_request.is_empty() {
            return false;
        }
        let is_current = |refusal: &&Refusal| (refusal.at..refusal.until).contains(&now) && refusal.refunds == refunds;
        let Some(refusal) = self.by_request.get(&self.name(claims)).filter(is_current) else { return false };
        for (claim, earlier) in claims.iter_mut().zip(&refusal.claims) {
            (claim.place, claim.standing) = (earlier.place, earlier.standing);
            claim.standing.reset = earlier.standing.reset.saturating_sub(now - refusal.at);
            claim.standing.wait = earlier.standing.wait.saturating_sub(now - refusal.at);
        }
        true
    }

    /// `now` and `refunds` are from before Redis was asked, so that the memory ends early rather than late.
    pub fn remember(&mut self, claims: &[Claim], now: u64, refunds: u64) {
        // A place for a request in flight can come free at any moment.
        let lasting = claims.iter().filter(|claim| claim.refuses() && claim.rule.algorithm != Algorithm::Concurrency);
        let Some(wait) = lasting.map(|claim| claim.standing.wait).max() else { return };
        if self.by_request.len() >= MAX_REFUSALS {
            self.by_request.clear();
        }
        let refusal = Refusal { at: now, until: now + wait.min(LONGEST_MEMORY), refunds, claims: claims.into() };
        self.by_request.insert(self.name(claims), refusal);
    }

    /// The limits are part of the name, so a reload that changes one is not answered from memory.
    fn name(&self, claims: &[Claim]) -> u64 {
        let mut hasher = self.by_request.hasher().build_hasher();
        claims.iter().for_each(|claim| (claim.key, claim.rule, claim.cost, claim.group).hash(&mut hasher));
        hasher.finish()
    }
}
