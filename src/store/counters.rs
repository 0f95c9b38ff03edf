//! One runtime's handle on the counters. Every call here is safe to cancel at any await.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::claim::{self, Amendment, Answer, Answers, Claim, Claims, Source};
use super::embedded::Declined;
use super::local::Call;
use super::redis::{self, Link};
use super::reset::{Reset, ResetFailed};
use super::{Store, Unavailable};
use crate::base::background::to_the_end;
use crate::limit::FailureMode;

pub struct Counters {
    pub(super) store: Arc<Store>,
    pub(super) link: Option<Link>,
}

impl Counters {
    /// Charges every enforcing claim or none. It fails only where a claim must not go uncounted.
    /// If it is cancelled, the request was never admitted, and whatever was charged is given back.
    pub async fn take(self: &Arc<Self>, claims: &[Claim]) -> Result<Answers, Unavailable> {
        if let Some(link) = &self.link {
            if let Some(answers) = link.recall(claims) {
                return Ok(answers);
            }
        } else {
            match self.store.local.take(claims) {
                Err(Declined::Retired) => {}
                outcome => return outcome.map_err(|_| Unavailable),
            }
        }
        let (counters, claims) = (Arc::clone(self), Claims::from_slice(claims));
        let taking = to_the_end(async move {
            let answers = counters.take_elsewhere(&claims).await?;
            Ok(Unclaimed { counters, claims, answers })
        });
        taking.await.map(|mut unclaimed| std::mem::take(&mut unclaimed.answers))
    }

    /// Where the claims stand. It charges nothing.
    pub async fn peek(&self, claims: &[Claim]) -> Result<Answers, Unavailable> {
        match &self.link {
            Some(link) => link.peek(claims).await,
            None => self.locally(&Call::Peek(claims.to_vec())).await,
        }
    }

    /// The answers that [`Self::take`] would give, failure modes and all, without charging.
    pub async fn foresee(&self, claims: &[Claim]) -> Result<Answers, Unavailable> {
        let Some(link) = &self.link else { return self.peek(claims).await };
        let mut answers = link.peek_each(claims).await;
        self.follow_failure_modes(claims, &mut answers, Call::Peek).await.map(|()| answers)
    }

    /// Changes charges in the stores that made them, whether or not the future is polled. A charge whose store cannot
    /// be reached stands until it expires, and its answer is uncounted.
    pub fn amend(self: &Arc<Self>, amendments: Vec<Amendment>) -> impl Future<Output = Answers> + use<> {
        let is_here = amendments.iter().all(|amendment| amendment.receipt.source == Source::Local);
        let at_once = is_here.then(|| self.store.local.run(&Call::Amend(amendments.clone())).ok()).flatten();
        let counters = Arc::clone(self);
        let later = at_once.is_none().then(|| to_the_end(async move { counters.amend_elsewhere(amendments).await }));
        async move {
            match later {
                Some(later) => later.await,
                None => at_once.unwrap_or_default(),
            }
        }
    }

    /// Says how many counters it cleared.
    pub async fn reset(&self, mut reset: Reset) -> Result<usize, ResetFailed> {
        let local = self.store.local.counters.reset(&mut reset);
        match &self.link {
            Some(link) => Ok(local + redis::reset(link, reset).await?),
            None => Ok(local),
        }
    }

    async fn take_elsewhere(self: &Arc<Self>, claims: &[Claim]) -> Result<Answers, Unavailable> {
        let Some(link) = &self.link else { return self.locally(&Call::Take(claims.to_vec())).await };
        let mut answers = link.take(claims).await;
        if answers.iter().all(|answer| answer.source.is_some()) && !claim::is_refused(claims, &answers) {
            return Ok(answers);
        }
        if !claim::is_refused(claims, &answers) {
            self.store.failures.fetch_add(1, Relaxed);
        }
        let outcome = Box::pin(self.follow_failure_modes(claims, &mut answers, Call::Take)).await;
        // No script can span a cluster's slots, so one part may have been charged though another refused or failed.
        let refunds = claim::refunds(claims, &answers);
        if !refunds.is_empty() && (outcome.is_err() || claim::is_refused(claims, &answers)) {
            self.amend(refunds).await;
            for (claim, answer) in claims.iter().zip(&mut answers).filter(|(_, answer)| answer.charged_at.is_some()) {
                answer.charged_at = None;
                answer.standing.used = answer.standing.used.saturating_sub(claim.cost);
            }
        }
        outcome.map(|()| answers)
    }

    /// Fills in the answers that Redis did not give.
    async fn follow_failure_modes(
        &self,
        claims: &[Claim],
        answers: &mut [Answer],
        call: fn(Vec<Claim>) -> Call,
    ) -> Result<(), Unavailable> {
        let undecided: Vec<usize> = (0..claims.len()).filter(|index| answers[*index].source.is_none()).collect();
        if undecided.is_empty() || claim::is_refused(claims, answers) {
            return Ok(());
        }
        if undecided.iter().any(|index| claims[*index].fails_closed()) {
            return Err(Unavailable);
        }
        let here: Vec<usize> =
            undecided.into_iter().filter(|index| claims[*index].on_failure == FailureMode::Local).collect();
        if !here.is_empty() {
            let found = self.locally(&call(here.iter().map(|index| claims[*index]).collect())).await?;
            here.into_iter().zip(found).for_each(|(index, answer)| answers[index] = answer);
        }
        Ok(())
    }

    async fn amend_elsewhere(&self, amendments: Vec<Amendment>) -> Answers {
        let mut answers = Answers::from_elem(Answer::UNCOUNTED, amendments.len());
        for source in [Source::Local, Source::Redis] {
            let own = amendments.iter().enumerate().filter(|(_, amendment)| amendment.receipt.source == source);
            let (indexes, own): (Vec<usize>, Vec<Amendment>) = own.unzip();
            let found = match (source, &self.link) {
                _ if own.is_empty() => continue,
                (Source::Redis, Some(link)) => link.amend(&own).await,
                _ => self.locally(&Call::Amend(own)).await.unwrap_or_default(),
            };
            indexes.into_iter().zip(found).for_each(|(index, answer)| answers[index] = answer);
        }
        answers
    }

    async fn locally(&self, call: &Call) -> Result<Answers, Unavailable> {
        let outcome = match (self.store.local.run(call), self.store.successor.get()) {
            (Err(Declined::Retired), Some(successor)) => Box::pin(successor.run(call)).await,
            (outcome, _) => outcome,
        };
        outcome.map_err(|_| Unavailable)
    }
}

/// Charges on their way to a request. If that has gone, they are given back.
struct Unclaimed {
    counters: Arc<Counters>,
    claims: Claims,
    answers: Answers,
}

impl Drop for Unclaimed {
    fn drop(&mut self) {
        let refunds = claim::refunds(&self.claims, &self.answers);
        if !refunds.is_empty() {
            drop(self.counters.amend(refunds));
        }
    }
}
