//! A request's charge, from its admission until it is settled.
//!
//! | How the request ends | Units that wait for the reply | Places under `concurrency` |
//! |---|---|---|
//! | [`Charge::settle`], then [`Charge::finish`] | As the reply decides | Free before the client sees the end |
//! | Dropped at any point | Stay, or rise to what has passed | Free a moment later |
//!
//! It holds nothing of the snapshot, so a reload does not touch it, and the store follows a takeover.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::reservation::Reservations;
use crate::limit::{Algorithm, LEASE};
use crate::observe::Bill;
use crate::policy::{Cost, Ending};
use crate::store::{Applied, Claim, Counters, Receipt};

const RENEW_EVERY: Duration = Duration::from_millis(LEASE / 3);

/// Most requests are paid for in full when they are admitted, and then this is empty.
#[derive(Default)]
#[must_use = "dropping a charge ends the request"]
pub struct Charge(Option<Box<Open>>);

struct Open {
    reservations: Reservations,
    lease: Option<Lease>,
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
    /// For limits that have just been charged. `prompt` is `None` for a request that can use no tokens.
    #[inline]
    pub(super) fn new(
        counters: &Arc<Counters>,
        limits: &[Applied<'_>],
        signposts: &[Claim],
        prompt: Option<u64>,
    ) -> Self {
        let is_open = |limit: &Applied<'_>| holds_place(limit) || limit.policy.terms.depends_on_reply();
        Self(limits.iter().any(is_open).then(|| {
            Box::new(Open {
                reservations: Reservations::new(counters, limits, signposts, prompt),
                lease: Lease::of(counters, limits),
            })
        }))
    }

    /// Has the units that the reply decides put on a bill.
    #[inline]
    pub fn bill_to(&mut self, bill: impl FnOnce() -> Option<Bill>) {
        if let Some(open) = self.0.as_mut().filter(|open| open.reservations.costs().any(|cost| *cost != Cost::Fixed(1)))
        {
            open.reservations.bill = bill();
        }
    }

    /// Whether the reply may cost more than has been charged, so that it is worth waiting for when the client has left.
    pub fn awaits_cost(&self) -> bool {
        self.costs().any(|cost| matches!(cost, Cost::Response(_)))
    }

    pub fn counts_tokens(&self) -> bool {
        self.costs().any(|cost| matches!(cost, Cost::Tokens(_)))
    }

    /// Whether the reply must come in a coding that can be read.
    pub fn reads_reply(&self) -> bool {
        self.0.as_ref().is_some_and(|open| open.reservations.reads_reply())
    }

    /// Settles what the head of the reply decides, and brings the decision's `limits` up to date.
    #[inline]
    pub async fn settle(&mut self, ending: Ending<'_>, limits: &mut [Applied<'_>]) {
        if let Some(open) = &mut self.0 {
            Box::pin(open.reservations.settle_by_head(ending, limits)).await;
        }
    }

    /// Takes in a piece of the reply's body. If that was a stream's last event, it may pass once the result is ready.
    #[inline]
    pub fn read(&mut self, data: &[u8]) -> Option<impl Future + use<>> {
        let reservations = &mut self.0.as_mut()?.reservations;
        reservations.read(data).then(|| reservations.settle_rest())
    }

    /// `bytes_sent` is how much of the request's body has been read.
    #[inline]
    pub fn note_progress(&mut self, bytes_sent: impl FnOnce() -> u64, has_reply_ended: bool) {
        if let Some(open) = &mut self.0 {
            (open.reservations.bytes_sent, open.reservations.has_ended) = (bytes_sent(), has_reply_ended);
        }
    }

    /// Returns once all is settled and the request's places are free, so that a client that waits for its reply is never
    /// refused for them.
    pub async fn finish(self) {
        let Some(mut open) = self.0 else { return };
        if !open.reservations.is_settled() {
            Box::pin(open.reservations.settle_rest()).await;
        }
        if let Some(Lease { held, keeper }) = open.lease {
            drop(held);
            let _ = keeper.await;
        }
    }

    /// Whether [`Self::finish`] has anything to do.
    pub fn is_open(&self) -> bool {
        self.0.as_ref().is_some_and(|open| open.lease.is_some() || !open.reservations.is_settled())
    }

    fn costs(&self) -> impl Iterator<Item = &Cost> {
        self.0.iter().flat_map(|open| open.reservations.costs())
    }
}

fn holds_place(limit: &Applied<'_>) -> bool {
    limit.rule().algorithm == Algorithm::Concurrency
}

impl Lease {
    fn of(counters: &Arc<Counters>, limits: &[Applied<'_>]) -> Option<Self> {
        let places = limits.iter().filter(|limit| holds_place(limit));
        let receipts: Vec<Receipt> = places.filter_map(|limit| limit.claim.receipt(&limit.answer)).collect();
        (!receipts.is_empty()).then(|| {
            let (held, released) = oneshot::channel();
            Self { held, keeper: tokio::spawn(Places { counters: Arc::clone(counters), receipts }.keep(released)) }
        })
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
