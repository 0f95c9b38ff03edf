//! Remembers refusals for a moment, so that a flood does not reach Redis.

use std::hash::BuildHasher;

use crate::base::Map;
use crate::limit::Algorithm;
use crate::store::{Answer, Answers, Claim};

/// Bounds how long a reset or refund on another gateway goes unnoticed.
const LONGEST_MEMORY: u64 = 250;
const MAX_REFUSALS: usize = 10_000;

#[derive(Default)]
pub struct Refusals {
    /// By a hash of the claims. The limits are part of that, so a reload that changes one is not answered from memory.
    by_request: Map<u64, Refusal>,
}

struct Refusal {
    at: u64,
    until: u64,
    refunds: u64,
    answers: Answers,
}

impl Refusals {
    /// Answers `claims` if the very same ones were refused a moment ago and nothing has been refunded since.
    pub fn recall(&self, claims: &[Claim], now: impl FnOnce() -> u64, refunds: u64) -> Option<Answers> {
        if self.by_request.is_empty() {
            return None;
        }
        let refusal = self.by_request.get(&self.by_request.hasher().hash_one(claims))?;
        let now = now();
        if !(refusal.at..refusal.until).contains(&now) || refusal.refunds != refunds {
            return None;
        }
        let mut answers = refusal.answers.clone();
        for Answer { standing, .. } in &mut answers {
            standing.reset = standing.reset.saturating_sub(now - refusal.at);
            standing.wait = standing.wait.saturating_sub(now - refusal.at);
        }
        Some(answers)
    }

    /// `now` and `refunds` are from before Redis was asked, so that the memory ends early rather than late.
    pub fn remember(&mut self, claims: &[Claim], answers: &[Answer], now: u64, refunds: u64) {
        // A place for a request in flight can come free at any moment.
        let lasting = claims
            .iter()
            .zip(answers)
            .filter(|(claim, answer)| claim.is_refused_by(answer) && claim.rule.algorithm != Algorithm::Concurrency);
        let Some(wait) = lasting.map(|(_, answer)| answer.standing.wait).max() else { return };
        if self.by_request.len() >= MAX_REFUSALS {
            self.by_request.clear();
        }
        let uncharged = |(claim, answer): (&Claim, &Answer)| {
            let mut answer = *answer;
            answer.standing.used -= answer.charged_at.take().map_or(0, |_| claim.cost.min(answer.standing.used));
            answer
        };
        let answers = claims.iter().zip(answers).map(uncharged).collect();
        let refusal = Refusal { at: now, until: now + wait.min(LONGEST_MEMORY), refunds, answers };
        self.by_request.insert(self.by_request.hasher().hash_one(claims), refusal);
    }
}
