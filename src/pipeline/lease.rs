//! A request's place under a concurrency limit, renewed while it runs and freed however it ends.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::{Decision, Pipeline};
use crate::limit::{Algorithm, LEASE};
use crate::store::{Claim, Op};

const RENEW_EVERY: Duration = Duration::from_millis(LEASE / 3);

/// Dropping it frees the place too, a moment later.
pub struct Lease {
    held: oneshot::Sender<()>,
    keeper: JoinHandle<()>,
}

impl Lease {
    /// Returns once the place is free, so that a client that waits for its reply is never refused for it.
    pub async fn release(self) {
        drop(self.held);
        let _ = self.keeper.await;
    }
}

impl Pipeline {
    pub fn lease(&self, decision: &Decision<'_>) -> Option<Lease> {
        let is_held = |claim: &&Claim| claim.rule.algorithm == Algorithm::Concurrency && claim.charged_at.is_some();
        decision.claims.iter().find(is_held)?;
        let mut claims: Vec<Claim> =
            decision.claims.iter().filter(is_held).map(|claim| claim.amended(claim.cost, claim.cost)).collect();
        let (counters, clock) = (Arc::clone(&self.counters), self.shared.clock.clone());
        let (held, mut released) = oneshot::channel();
        let keeper = tokio::spawn(async move {
            while timeout(RENEW_EVERY, &mut released).await.is_err() {
                counters.settle(Op::Amend, &mut claims, clock.now()).await;
            }
            claims.iter_mut().for_each(|claim| claim.cost = 0);
            counters.settle(Op::Amend, &mut claims, clock.now()).await;
        });
        Some(Lease { held, keeper })
    }
}
