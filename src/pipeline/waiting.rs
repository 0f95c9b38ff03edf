//! The `max_wait` field: requests that wait for room, in the order in which they came to this gateway.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Body, Decision, Pipeline, Refusal};
use crate::base::Map;
use crate::limit::{Algorithm, CounterKey, Rule, Standing};
use crate::store::{Applied, Claim};

const MAX_IN_ONE_QUEUE: usize = 1000;
const MAX_IN_ALL: usize = 10_000;
/// A refund, a reset or a request's end can make room at any moment.
const LOOK_EVERY: u64 = 50;

/// A queue for each counter that has requests waiting.
#[derive(Default)]
pub struct Queues(Mutex<AllQueues>);

#[derive(Default)]
struct AllQueues {
    by_counter: Map<CounterKey, Queue>,
    waiting: usize,
}

#[derive(Default)]
struct Queue {
    /// The first in the queue holds it. It is handed on in the order in which it was asked for.
    front: Arc<tokio::sync::Mutex<()>>,
    waiting: usize,
    units: u64,
}

/// Dropping it leaves the queue.
struct Place<'q> {
    queues: &'q Queues,
    claim: Claim,
    front: Arc<tokio::sync::Mutex<()>>,
    turn: Option<OwnedMutexGuard<()>>,
}

#[inline]
pub fn may_wait(limit: &Applied<'_>) -> bool {
    limit.policy.max_wait > 0 && limit.enforces()
}

/// Whether room may come sooner than the counter says.
fn is_unforeseeable(limit: &Applied<'_>) -> bool {
    limit.rule().algorithm == Algorithm::Concurrency || limit.policy.terms.depends_on_reply()
}

impl Queues {
    /// The units that wait for a counter, if any request does.
    fn units_for(&self, key: CounterKey) -> Option<u64> {
        self.0.lock().by_counter.get(&key).map(|queue| queue.units)
    }

    /// `None` if there is no room in the queue.
    fn join(&self, claim: Claim) -> Option<Place<'_>> {
        let all = &mut *self.0.lock();
        let waiting = all.by_counter.get(&claim.key).map_or(0, |queue| queue.waiting);
        if all.waiting == MAX_IN_ALL || waiting == MAX_IN_ONE_QUEUE {
            return None;
        }
        let queue = all.by_counter.entry(claim.key).or_default();
        (all.waiting, queue.waiting, queue.units) = (all.waiting + 1, waiting + 1, queue.units + claim.cost);
        Some(Place { queues: self, claim, front: Arc::clone(&queue.front), turn: None })
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let all = &mut *self.queues.0.lock();
        all.waiting -= 1;
        match all.by_counter.get_mut(&self.claim.key) {
            Some(queue) if queue.waiting > 1 => {
                (queue.waiting, queue.units) = (queue.waiting - 1, queue.units - self.claim.cost);
            }
            _ => drop(all.by_counter.remove(&self.claim.key)),
        }
    }
}

impl Pipeline {
    /// Leaves the decision's limits charged, or with one that refuses.
    pub(super) async fn take_in_turn(
        &self,
        decision: &mut Decision<'_>,
        claims: &[Claim],
        body: &impl Body,
    ) -> Result<(), Refusal> {
        let (queues, clock, came_at, started) = (&self.shared.queues, &self.shared.clock, decision.now, Instant::now());
        let has_queue = |limit: &Applied<'_>| may_wait(limit) && queues.units_for(limit.claim.key).is_some();
        let (mut queued, mut place) = (decision.limits.iter().position(has_queue), None::<Place<'_>>);
        loop {
            let full = match queued.take() {
                Some(full) => full,
                None => {
                    let answers = self.consult(claims, true).await?;
                    Applied::set_answers(&mut decision.limits, answers);
                    let refusing = decision.limits.iter().enumerate().filter(|(_, limit)| limit.refuses());
                    match refusing.max_by_key(|(_, limit)| (!may_wait(limit), limit.standing().wait)) {
                        Some((full, limit)) if may_wait(limit) => full,
                        _ => return Ok(()),
                    }
                }
            };
            let limit = &mut decision.limits[full];
            place.take_if(|place| place.claim.key != limit.claim.key);
            if place.is_none() {
                place = self.join_behind_others(limit).await?;
            }
            let (max_wait, wait) = (limit.policy.max_wait, limit.standing().wait);
            let room_at = clock.now() + if is_unforeseeable(limit) { 1 } else { wait };
            let is_worth_it = room_at <= came_at + max_wait && limit.claim.cost.max(1) <= limit.rule().capacity;
            let Some(place) = place.as_mut().filter(|_| is_worth_it) else { return Ok(()) };
            let next_try = async {
                match place.turn {
                    Some(_) => sleep(Duration::from_millis(wait.clamp(1, LOOK_EVERY))).await,
                    None => place.turn = Some(Arc::clone(&place.front).lock_owned().await),
                }
            };
            // The real clock bounds the wait if the other is set back.
            let deadline = started + Duration::from_millis(max_wait + LOOK_EVERY);
            tokio::select! {
                biased;
                () = body.abandoned() => return Ok(()),
                outcome = timeout_at(deadline, next_try) => if outcome.is_err() || Instant::now() > deadline { return Ok(()) },
            }
            decision.now = clock.now();
        }
    }

    /// Makes the limit refuse, with the wait until those in its queue and this request have all had room.
    async fn join_behind_others(&self, limit: &mut Applied<'_>) -> Result<Option<Place<'_>>, Refusal> {
        let (queues, claim) = (&self.shared.queues, limit.claim);
        let Some(ahead) = queues.units_for(claim.key) else {
            limit.answer.standing.fits = false;
            return Ok(queues.join(claim));
        };
        let (place, Rule { capacity, limit: rate, window, .. }) = (queues.join(claim), claim.rule);
        let refills = (ahead + claim.cost).saturating_sub(1) / capacity.max(1);
        let rest = Claim { cost: ahead + claim.cost - refills * capacity, ..claim };
        limit.answer = self.counters.peek(&[rest]).await.map_err(|_| Refusal::STORE_UNAVAILABLE)?[0];
        let standing = limit.answer.standing;
        let for_refills = (refills * capacity) as f64 * window.millis() as f64 / rate.max(1) as f64;
        let wait = match claim.rule.algorithm {
            Algorithm::Concurrency => standing.reset,
            _ => (for_refills as u64).min(u64::MAX / 4) + if standing.fits { 0 } else { standing.wait },
        };
        limit.answer.standing = Standing { fits: false, wait, ..standing };
        Ok(place)
    }
}
