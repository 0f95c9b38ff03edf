//! What the upstream's reply does to a charge: `count_on`, `reset_on` and costs from a response header.

use smallvec::SmallVec;

use super::{Decision, Pipeline};
use crate::limit::MAX_LIMIT;
use crate::message::Fields;
use crate::policy::{Cost, Policy};
use crate::store::{Claim, Op};

impl Decision<'_> {
    pub fn depends_on_reply(&self) -> bool {
        self.policies.iter().any(|policy| policy.depends_on_reply())
    }
}

impl Pipeline {
    /// `fields` is `None` where the status is the gateway's own, which resets nothing.
    pub async fn settle(&self, decision: &mut Decision<'_>, status: u16, fields: Option<&Fields>) {
        let now = self.shared.clock.now();
        for op in [Op::Clear, Op::Amend] {
            let changes = decision.limits().enumerate().filter_map(|(index, (policy, claim))| {
                settlement(policy, claim, status, fields)
                    .filter(|(own, _)| *own == op)
                    .map(|(_, change)| (index, change))
            });
            let (indexes, mut changes): (SmallVec<[usize; 4]>, SmallVec<[Claim; 4]>) = changes.unzip();
            self.counters.settle(op, &mut changes, now).await;
            for (index, change) in indexes.into_iter().zip(changes) {
                decision.claims[index].standing = change.standing;
            }
        }
    }
}

fn settlement(policy: &Policy, claim: &Claim, status: u16, fields: Option<&Fields>) -> Option<(Op, Claim)> {
    claim.charged_at?;
    if fields.is_some() && policy.reset_on.contains(status) {
        return Some((Op::Clear, claim.amended(0, 0)));
    }
    let cost = match &policy.cost {
        _ if policy.refunds(status) => 0,
        Cost::Response(header) => {
            let stated: f64 = str::from_utf8(fields?.named(header).next()?).ok()?.trim().parse().ok()?;
            (stated >= 0.0).then(|| (stated.ceil() as u64).min(MAX_LIMIT))?
        }
        Cost::Fixed(cost) => *cost,
    };
    (cost != claim.cost)
        .then(|| (Op::Amend, claim.amended(claim.cost.saturating_sub(cost), cost.saturating_sub(claim.cost))))
}
