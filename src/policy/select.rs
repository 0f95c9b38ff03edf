//! Picks each layer's winner and works out whose counters it uses.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::parts::Found;
use super::{Facts, Limit, Mode, OnMissing, Part, Policies, Policy};
use crate::identity::subject;
use crate::limit::{CounterKey, digest};

/// Stands in for a `per` value that the request lacks.
const MISSING: u64 = 1;

/// A policy that applies, with the values it counts by.
#[derive(Clone, Copy, Debug)]
pub struct Choice<'p> {
    pub policy: &'p Policy,
    subject: u64,
    detail: u64,
}

pub type Choices<'p> = SmallVec<[Choice<'p>; 4]>;

/// Why selection stopped.
#[derive(Clone, Copy, Debug)]
pub enum Obstacle<'p> {
    /// Read the body and ask again.
    NeedsBody(&'p Policy),
    Missing(&'p Part),
    Repeated(&'p Part),
}

/// How a policy that matched fared.
#[derive(Clone, Copy, Debug)]
pub enum Placing<'p> {
    Won,
    LostTo(&'p Policy),
    SkippedFor(&'p Part),
}

impl<'p> Choice<'p> {
    /// The choice for a policy that counts by `subject` alone.
    pub fn for_subject(policy: &'p Policy, subject: u64) -> Self {
        Self { policy, subject, detail: 0 }
    }

    pub fn key(&self, limit: &Limit) -> CounterKey {
        CounterKey { subject: self.subject, detail: self.detail, rule: limit.key }
    }

    fn counts_same_as(&self, other: &Self) -> bool {
        std::ptr::eq(self.policy, other.policy) && (self.subject, self.detail) == (other.subject, other.detail)
    }

    fn resolve(policy: &'p Policy, facts: &Facts<'_>, reading: &str) -> Result<Self, Obstacle<'p>> {
        if facts.body.is_none() && policy.reads_body() {
            return Err(Obstacle::NeedsBody(policy));
        }
        let mut values = SmallVec::<[u64; 8]>::new();
        for part in policy.per.iter().filter(|part| part.varies()) {
            values.push(match part.find(policy, facts, reading) {
                Found::One(value) => value,
                Found::Conflict => return Err(Obstacle::Repeated(part)),
                _ if policy.on_missing == OnMissing::Shared => MISSING,
                _ => return Err(Obstacle::Missing(part)),
            });
        }
        let (subject, detail) = match values[..] {
            // The policy is its own subject, which spreads such counters over a cluster and lets its id reset them.
            [] => (subject::of_exact_text(&policy.id), 0),
            [subject] => (subject, 0),
            [subject, detail] => (subject, detail),
            [subject, ref rest @ ..] => {
                let bytes: SmallVec<[u8; 64]> = rest.iter().flat_map(|value| value.to_be_bytes()).collect();
                (subject, digest(b'+', &bytes))
            }
        };
        Ok(Self { policy, subject, detail })
    }
}

impl Policies {
    /// The winners under every reading of the path. `report` hears how each matching policy fared.
    pub fn select<'p>(
        &'p self,
        facts: &Facts<'_>,
        readings: &[Cow<'_, str>],
        mut report: impl FnMut(&'p Policy, Placing<'p>),
    ) -> Result<Choices<'p>, Obstacle<'p>> {
        let mut choices = Choices::new();
        for reading in readings {
            let mut winners = SmallVec::<[(u32, &Policy); 4]>::new();
            for rank in self.matching(facts, reading) {
                let (policy, contest) = (&self.ranked[rank as usize], self.contests[rank as usize]);
                if let Some((_, winner)) = winners.iter().find(|(decided, _)| *decided == contest) {
                    report(policy, Placing::LostTo(winner));
                    continue;
                }
                let is_shadow = policy.mode == Mode::Shadow;
                match Choice::resolve(policy, facts, reading) {
                    Ok(choice) => {
                        report(policy, Placing::Won);
                        winners.push((contest, policy));
                        if !choices.iter().any(|chosen| chosen.counts_same_as(&choice)) {
                            choices.push(choice);
                        }
                    }
                    Err(Obstacle::Missing(part)) if is_shadow || policy.on_missing == OnMissing::Skip => {
                        report(policy, Placing::SkippedFor(part));
                    }
                    Err(Obstacle::Repeated(part)) if is_shadow => report(policy, Placing::SkippedFor(part)),
                    Err(obstacle) => return Err(obstacle),
                }
            }
        }
        Ok(choices)
    }
}
