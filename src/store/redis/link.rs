//! One runtime's way to Redis.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue};
use smallvec::{SmallVec, smallvec};
use tokio::sync::oneshot::Receiver;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::health::Trouble;
use super::keys;
use super::lane::{Manner, Outcome};
use super::redirect::Redirect;
use super::refusals::Refusals;
use super::router::Router;
use super::server::Redis;
use super::shard::Declined;
use super::work::{Op, Step, Work};
use crate::limit::Algorithm;
use crate::store::{Amendment, Answer, Answers, Claim, Unavailable};

/// Beyond these the nodes disagree, and each further try waits a moment for them to settle.
const PROMPT_REDIRECTS: usize = 3;
const SETTLING: Duration = Duration::from_millis(3);

pub struct Link {
    pub(super) router: Arc<Router>,
    refusals: Mutex<Refusals>,
    _routing: AbortOnDropHandle<()>,
}

impl Link {
    pub async fn start(redis: Arc<Redis>) -> Self {
        let router = Arc::new(Router::start(redis).await);
        let routing = AbortOnDropHandle::new(tokio::spawn(Arc::clone(&router).stay_current()));
        Self { router, refusals: Mutex::default(), _routing: routing }
    }

    /// The answers to claims that were refused a moment ago.
    pub fn recall(&self, claims: &[Claim]) -> Option<Answers> {
        let redis = &self.router.redis;
        self.refusals.lock().recall(claims, || redis.time.now(), redis.refunds.load(Acquire))
    }

    /// An answer that Redis did not give is uncounted. In a cluster each slot's claims are charged by themselves.
    pub async fn take(&self, claims: &[Claim]) -> Answers {
        let redis = &self.router.redis;
        let (now, refunds) = (redis.time.now(), redis.refunds.load(Acquire));
        let answers = self.run(claims.iter().map(|claim| (Op::Take, Step::asking(claim)))).await;
        self.refusals.lock().remember(claims, &answers, now, refunds);
        answers
    }

    pub async fn peek(&self, claims: &[Claim]) -> Result<Answers, Unavailable> {
        let answers = self.peek_each(claims).await;
        let is_whole = claims.iter().zip(&answers).all(|(claim, answer)| answer.source.is_some() || !claim.enforces());
        if is_whole { Ok(answers) } else { Err(Unavailable) }
    }

    /// An answer that Redis did not give is uncounted.
    pub async fn peek_each(&self, claims: &[Claim]) -> Answers {
        self.run(claims.iter().map(|claim| (Op::Peek, Step::asking(claim)))).await
    }

    pub async fn amend(&self, amendments: &[Amendment]) -> Answers {
        let answers = self.run(amendments.iter().map(Step::amending)).await;
        if amendments.iter().any(|amendment| amendment.receipt.claim.rule.algorithm != Algorithm::Concurrency) {
            self.router.redis.refunds.fetch_add(1, Release);
        }
        answers
    }

    /// For anything but counting. All of the command's keys are in `slot`.
    pub(super) async fn command<T: FromRedisValue>(&self, slot: u16, command: &Cmd) -> Result<T, Trouble> {
        let mut asked = None;
        for _ in 0..=PROMPT_REDIRECTS {
            let shard = {
                let mut table = self.router.table();
                let lane = if let Some(address) = &asked { table.lane_to(address) } else { table.lane(Some(slot)) };
                Arc::clone(&lane.ok_or_else(|| Trouble::new("unassigned", "no server holds the key"))?.shard)
            };
            match shard.query(command, asked.take().is_some()).await {
                Ok(value) => return redis::from_redis_value(value).map_err(|error| Trouble::new("error", error)),
                Err(Declined::Failed(trouble)) => return Err(trouble),
                Err(Declined::Redirected(Redirect::Moved { slot, to })) => self.router.table().note_move(slot, &to),
                Err(Declined::Redirected(Redirect::Ask(address))) => asked = Some(address),
                Err(Declined::Redirected(Redirect::Scattered)) => sleep(SETTLING).await,
            }
        }
        Err(unsettled(slot))
    }

    /// Steps with the same operation are one work, unless they are in different slots.
    async fn run(&self, steps: impl ExactSizeIterator<Item = (Op, Step)>) -> Answers {
        let (has_slots, deadline) = (self.router.table().has_slots(), Instant::now() + self.router.redis.timeout);
        let mut answers = Answers::from_elem(Answer::UNCOUNTED, steps.len());
        let (mut works, mut places) = (SmallVec::<[Work; 1]>::new(), SmallVec::<[usize; 8]>::new());
        for (op, step) in steps {
            let slot = has_slots.then(|| keys::slot(&step.claim.key));
            let place = works.iter().position(|work| (work.op, work.slot) == (op, slot)).unwrap_or(works.len());
            match works.get_mut(place) {
                Some(work) => work.steps.push(step),
                None => works.push(Work { op, steps: smallvec![step], slot }),
            }
            places.push(place);
        }
        if works.len() == 1 {
            return self.carry(works.remove(0), deadline).await.unwrap_or(answers);
        }
        let found = join_all(works.into_iter().map(|work| self.carry(work, deadline))).await;
        let mut found: Vec<_> = found.into_iter().map(|answers| answers.unwrap_or_default().into_iter()).collect();
        for (answer, place) in answers.iter_mut().zip(places) {
            *answer = found[place].next().unwrap_or(Answer::UNCOUNTED);
        }
        answers
    }

    async fn carry(&self, work: Work, deadline: Instant) -> Option<Answers> {
        let outcome = self.router.table().lane(work.slot)?.submit(work, Manner::Usual, deadline)?;
        match outcome.await.ok()? {
            Outcome::Decided(answers) => Some(answers),
            Outcome::Redirected(work, redirect) => self.follow(*work, redirect, deadline).await,
        }
    }

    /// Follows redirections until the deadline.
    fn follow(&self, mut work: Work, mut redirect: Redirect, deadline: Instant) -> BoxFuture<'_, Option<Answers>> {
        Box::pin(async move {
            let slot = keys::slot(&work.steps[0].claim.key);
            for hop in 0.. {
                if redirect == Redirect::Scattered && work.steps.len() > 1 {
                    return Some(self.one_by_one(work, deadline).await);
                }
                if hop >= PROMPT_REDIRECTS && Instant::now() + 3 * SETTLING >= deadline {
                    break;
                } else if hop >= PROMPT_REDIRECTS {
                    sleep(SETTLING).await;
                }
                work.slot = Some(slot);
                match timeout_at(deadline, self.resubmit(work, &redirect)?).await.ok()?.ok()? {
                    Outcome::Decided(answers) => return Some(answers),
                    Outcome::Redirected(again, next) => (work, redirect) = (*again, next),
                }
            }
            self.router.table().lane(Some(slot))?.shard.condition.note_failure(unsettled(slot));
            None
        })
    }

    /// With a fresh deadline, which keeps the lane's jobs in order. What is decided for nobody, the lane gives back.
    fn resubmit(&self, work: Work, redirect: &Redirect) -> Option<Receiver<Outcome>> {
        let (mut table, deadline) = (self.router.table(), Instant::now() + self.router.redis.timeout);
        match redirect {
            Redirect::Moved { slot, to } => {
                table.note_move(*slot, to);
                table.lane(work.slot)?.submit(work, Manner::Alone, deadline)
            }
            Redirect::Ask(address) => table.lane_to(address)?.submit(work, Manner::Asking, deadline),
            Redirect::Scattered => table.lane(work.slot)?.submit(work, Manner::Alone, deadline),
        }
    }

    /// One key is always on one node or the other, however long its slot takes to move.
    async fn one_by_one(&self, work: Work, deadline: Instant) -> Answers {
        let single = |step: &Step| Work { op: work.op, steps: smallvec![*step], slot: None };
        let found =
            join_all(work.steps.iter().map(|step| self.follow(single(step), Redirect::Scattered, deadline))).await;
        found.into_iter().map(|answers| answers.map_or(Answer::UNCOUNTED, |answers| answers[0])).collect()
    }
}

fn unsettled(slot: u16) -> Trouble {
    Trouble::new("redirected", format_args!("the nodes do not agree on who holds slot {slot}"))
}
