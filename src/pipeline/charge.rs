//! A request's charge, from its admission until it is settled.
//!
//! | How the request ends | Units that wait for the reply | Places under `concurrency` |
//! |---|---|---|
//! | [`Charge::settle`], then [`Charge::finish`] | As the reply decides | Free before the client sees the end |
//! | Dropped at any point | Stay as they were charged | Free a moment later |
//!
//! It holds nothing of the snapshot, so a reload does not touch it, and the store follows a takeover.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::limit::{Algorithm, LEASE};
use crate::policy::{Cost, Ending, Settlement, Terms};
use crate::reading::Certainty;
use crate::store::{Amendment, Applied, Counters, Receipt};

const RENEW_EVERY: Duration = Duration::from_millis(LEASE / 3);

/// Most requests are paid for in full when they are admitted, and then this is empty.
#[derive(Default)]
#[must_use = "dropping a charge ends the request"]
pub struct Charge(Option<Box<Open>>);

struct Open {
    counters: Arc<Counters>,
    awaiting_reply: Vec<Reserved>,
    lease: Option<Lease>,
}

/// Units whose fate the reply decides.
struct Reserved {
    /// Its position among the decision's limits.
    index: usize,
    receipt: Receipt,
    terms: Terms,
    certainty: Certainty,
}

/// The task that renews a request's places until `held` is dropped.
struct Lease {
    held: oneshot::Sender<()>,
    keeper: JoinHandle<()>,
}

/// Places under `concurrency` limits, which are freed even if their keeper is dropped with its runtime.
struct Places {
    counters: Arc<Counters>,
    receipts: Vec<Receipt>,
}

impl Charge {
    /// For limits that have just been charged.
    #[inline]
    pub(super) fn new(counters: &Arc<Counters>, limits: &[Applied<'_>]) -> Self {
        let is_open = |limit: &Applied<'_>| holds_place(limit) || limit.policy.terms.depends_on_reply();
        Self(limits.iter().any(is_open).then(|| Open::new(counters, limits)))
    }

    /// Whether the reply may cost more than has been charged, so that it is worth waiting for when the client has left.
    pub fn awaits_cost(&self) -> bool {
        let mut reserved = self.0.iter().flat_map(|open| &open.awaiting_reply);
        reserved.any(|reserved| matches!(reserved.terms.cost, Cost::Response(_)))
    }

    /// Settles what the reply decides, once, and brings the decision's `limits` up to date.
    #[inline]
    pub async fn settle(&mut self, ending: Ending<'_>, limits: &mut [Applied<'_>]) {
        if let Some(open) = &mut self.0 {
            Box::pin(open.settle(ending, limits)).await;
        }
    }

    /// Returns once the request's places are free, so that a client that waits for its reply is never refused for them.
    pub async fn finish(self) {
        if let Some(Lease { held, keeper }) = self.0.and_then(|open| open.lease) {
            drop(held);
            let _ = keeper.await;
        }
    }

    /// Whether [`Self::finish`] has anything to do.
    pub fn holds_places(&self) -> bool {
        self.0.as_ref().is_some_and(|open| open.lease.is_some())
    }
}

fn holds_place(limit: &Applied<'_>) -> bool {
    limit.rule().algorithm == Algorithm::Concurrency
}

impl Open {
    fn new(counters: &Arc<Counters>, limits: &[Applied<'_>]) -> Box<Self> {
        let (mut awaiting_reply, mut receipts) = (Vec::new(), Vec::new());
        for (index, limit) in limits.iter().enumerate() {
            let Some(receipt) = limit.claim.receipt(&limit.answer) else { continue };
            if holds_place(limit) {
                receipts.push(receipt);
            } else if limit.policy.terms.depends_on_reply() {
                let terms = limit.policy.terms.clone();
                awaiting_reply.push(Reserved { index, receipt, terms, certainty: limit.certainty });
            }
        }
        let lease = (!receipts.is_empty()).then(|| {
            let (held, released) = oneshot::channel();
            Lease { held, keeper: tokio::spawn(Places { counters: Arc::clone(counters), receipts }.keep(released)) }
        });
        Box::new(Self { counters: Arc::clone(counters), awaiting_reply, lease })
    }

    async fn settle(&mut self, ending: Ending<'_>, limits: &mut [Applied<'_>]) {
        let change = |Reserved { index, receipt, terms, certainty }| match terms.settlement(ending, certainty) {
            Settlement::Reset => Some((index, receipt.cleared())),
            Settlement::Cost(cost) => (cost != receipt.claim.cost).then(|| (index, receipt.settled_at(cost))),
        };
        let (indexes, amendments): (Vec<usize>, Vec<Amendment>) =
            self.awaiting_reply.drain(..).filter_map(change).unzip();
        let answers = self.counters.amend(amendments).await;
        for (index, answer) in indexes.into_iter().zip(answers).filter(|(_, answer)| answer.source.is_some()) {
            if let Some(limit) = limits.get_mut(index) {
                limit.answer.standing = answer.standing;
            }
        }
    }
}

impl Places {
    async fn keep(mut self, mut released: oneshot::Receiver<()>) {
        while timeout(RENEW_EVERY, &mut released).await.is_err() {
            let answers = self.counters.amend(self.receipts.iter().map(|receipt| receipt.renewed()).collect()).await;
            for (receipt, answer) in self.receipts.iter_mut().zip(answers) {
                receipt.at = answer.charged_at.unwrap_or(receipt.at);
            }
        }
        self.free().await;
    }

    fn free(&mut self) -> impl Future + use<> {
        self.counters.amend(self.receipts.drain(..).map(|receipt| receipt.settled_at(0)).collect())
    }
}

impl Drop for Places {
    fn drop(&mut self) {
        if !self.receipts.is_empty() {
            drop(self.free());
        }
    }
}
