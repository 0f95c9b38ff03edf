//! Several descriptions of one request, which are charged all or nothing, and once for each counter.

use bytes::Bytes;

use super::count::SIGNPOSTS;
use super::{Body, Decision, Pipeline, Verdict};
use crate::base::Map;
use crate::store::Applied;

impl Pipeline {
    /// Gives each decision its own verdict and limits, with their costs multiplied by its `hits`. For more than one it
    /// also gives the decision of the whole, which has the caller that matters most and everyone's limits.
    pub async fn decide_jointly<'a>(
        &self,
        decisions: &mut [Decision<'a>],
        hits: impl Iterator<Item = u64>,
        asker: &impl Body,
    ) -> Option<Box<Decision<'a>>> {
        for (decision, hits) in decisions.iter_mut().zip(hits) {
            let early = self.steps(decision, &mut Bytes::new()).await;
            decision.verdict = early.map_or_else(Verdict::Refused, |verdict| verdict.unwrap_or(Verdict::Admitted));
            for Applied { claim, .. } in &mut decision.limits {
                // Any cost above the capacity is refused alike, and a store's numbers are not exact beyond 2^53.
                claim.cost = claim.cost.saturating_mul(hits).min(claim.rule.capacity + 1);
            }
        }
        match decisions {
            [only] => {
                self.count_unless_decided(only, asker).await;
                None
            }
            several => Box::pin(self.count_together(several, asker)).await,
        }
    }

    async fn count_unless_decided(&self, decision: &mut Decision<'_>, asker: &impl Body) {
        if matches!(decision.verdict, Verdict::Admitted) {
            decision.verdict = self.count(decision, asker).await.unwrap_or_else(Verdict::Refused);
        }
    }

    async fn count_together<'a>(&self, parts: &mut [Decision<'a>], asker: &impl Body) -> Option<Box<Decision<'a>>> {
        let mut whole = Box::new(foremost(parts)?.without_limits());
        if !matches!(whole.verdict, Verdict::Admitted) {
            return Some(whole);
        }
        gather_limits(&mut whole, parts);
        self.count_unless_decided(&mut whole, asker).await;
        let answers: Map<_, _> = whole.limits.iter().map(|limit| (limit.claim.key, limit.answer)).collect();
        for part in parts.iter_mut() {
            for limit in &mut part.limits {
                limit.answer = answers.get(&limit.claim.key).copied().unwrap_or(limit.answer);
            }
            if part.limits.iter().any(Applied::refuses) {
                part.verdict = whole.verdict.clone();
            }
        }
        // A refusal names the caller whom it is about.
        let headline = whole.headline().filter(|limit| limit.refuses()).map(|limit| limit.claim.key);
        if let Some(part) = parts.iter().find(|part| part.limits.iter().any(|limit| Some(limit.claim.key) == headline))
        {
            (whole.caller, whole.address) = (part.caller.clone(), part.address);
        }
        Some(whole)
    }
}

/// One that is already refused, else one that is counted, and of those one whose caller is known.
fn foremost<'p, 'a>(parts: &'p [Decision<'a>]) -> Option<&'p Decision<'a>> {
    parts.iter().min_by_key(|part| {
        let urgency = match part.verdict {
            Verdict::Refused(_) => 0,
            Verdict::Admitted => 1,
            _ => 2,
        };
        (urgency, part.caller.client().is_none())
    })
}

/// A counter that several parts reach is charged the greatest of their costs.
fn gather_limits<'a>(whole: &mut Decision<'a>, parts: &[Decision<'a>]) {
    let (mut positions, mut last_group) = (Map::default(), 0);
    for part in parts {
        let groups_before = last_group;
        for limit in &part.limits {
            let position = *positions.entry(limit.claim.key).or_insert(whole.limits.len());
            if let Some(Applied { claim, .. }) = whole.limits.get_mut(position) {
                claim.cost = claim.cost.max(limit.claim.cost);
                continue;
            }
            let mut limit = *limit;
            if !limit.enforces() {
                limit.claim.group = limit.claim.group.saturating_add(groups_before).min(SIGNPOSTS - 1);
                last_group = last_group.max(limit.claim.group);
            }
            whole.limits.push(limit);
        }
        whole.signposts.extend(part.signposts.iter().filter(|claim| positions.insert(claim.key, usize::MAX).is_none()));
    }
    whole.limits.sort_by_key(|limit| std::ptr::from_ref(limit.policy));
}

impl Decision<'_> {
    fn without_limits(&self) -> Self {
        Self {
            address: self.address,
            caller: self.caller.clone(),
            listed: self.listed,
            suspicions: self.suspicions.clone(),
            unknown_key: self.unknown_key,
            verdict: self.verdict.clone(),
            ..Self::new(self.snapshot, self.request, self.now)
        }
    }
}
