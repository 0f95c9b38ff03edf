//! Sends one shard's jobs: at once when it is idle, and otherwise together with all that gathered meanwhile.

use std::sync::Arc;
use std::time::Duration;

use smallvec::{SmallVec, smallvec};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::call::{self, Call, Kind, Unwanted};
use super::connection::Connection;
use super::redirect::Redirect;
use super::shard::Shard;
use super::work::Work;
use crate::store::Answers;

const MAX_QUEUED_JOBS: usize = 16_384;
const MAX_JOBS_PER_ROUND: usize = 1024;
/// Keeps one script call, during which Redis serves nobody else, to about a millisecond.
const MAX_STEPS_PER_CALL: usize = 256;
/// How long an overdue answer is waited for, so that what it charged can be given back.
const AFTERMATH: Duration = Duration::from_secs(30);

/// How a job is sent after a redirection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    Usual,
    /// Beside others' keys, its own would be turned away while their slot is half moved.
    Alone,
    /// Alone, to the node that its slot is being moved to.
    Asking,
}

pub enum Outcome {
    Decided(Answers),
    /// Nothing was done.
    Redirected(Box<Work>, Redirect),
}

/// `done` is dropped if Redis does not decide the work.
struct Job {
    work: Work,
    manner: Manner,
    deadline: Instant,
    done: oneshot::Sender<Outcome>,
}

/// For each call, who waits for its works.
type Waiting = Vec<SmallVec<[oneshot::Sender<Outcome>; 1]>>;

/// Once it is dropped, its jobs are finished and the connection is closed.
pub struct Lane {
    pub shard: Arc<Shard>,
    queue: mpsc::Sender<Box<Job>>,
}

impl Lane {
    pub fn open(shard: Shard) -> Self {
        let ((queue, jobs), shard) = (mpsc::channel(MAX_QUEUED_JOBS), Arc::new(shard));
        let (sending, keeping) = (Arc::clone(&shard), Arc::clone(&shard));
        let keeper = tokio::spawn(async move { keeping.stay_connected().await });
        tokio::spawn(async move {
            send_rounds(&sending, jobs).await;
            keeper.abort();
        });
        Self { shard, queue }
    }

    pub fn submit(&self, work: Work, manner: Manner, deadline: Instant) -> Option<oneshot::Receiver<Outcome>> {
        if self.shard.is_down() {
            return None;
        }
        let (done, outcome) = oneshot::channel();
        let queued = self.queue.try_send(Box::new(Job { work, manner, deadline, done }));
        queued.inspect_err(|_| self.shard.was_slow()).ok().map(|()| outcome)
    }
}

/// Jobs come in the order of their deadlines, so one timer for each round bounds every request's wait.
async fn send_rounds(shard: &Shard, mut queue: mpsc::Receiver<Box<Job>>) {
    let mut jobs = Vec::new();
    while queue.recv_many(&mut jobs, MAX_JOBS_PER_ROUND).await > 0 {
        let (now, received) = (Instant::now(), jobs.len());
        jobs.retain(|job| job.deadline > now);
        if jobs.len() < received {
            shard.was_slow();
        }
        let Some(deadline) = jobs.iter().map(|job| job.deadline).min() else { continue };
        let (calls, waiting) = gather(&mut jobs);
        match timeout_at(deadline, shard.connection()).await {
            Ok(Some(connection)) => send(shard, connection, calls, waiting, deadline).await,
            Ok(None) => {}
            Err(_) => shard.was_slow(),
        }
    }
}

#[expect(clippy::vec_box, reason = "a job is large, and sorting moves it")]
fn gather(jobs: &mut Vec<Box<Job>>) -> (Vec<Call>, Waiting) {
    let order = |job: &Job| (Kind::of(&job.work), job.work.slot, job.manner != Manner::Usual);
    jobs.sort_by_cached_key(|job| order(job));
    let (mut calls, mut waiting, mut steps) = (Vec::<Call>::new(), Waiting::new(), 0);
    for job in jobs.drain(..) {
        steps += job.work.steps.len();
        let joins = |call: &Call| (call.kind, call.works[0].slot, false) == order(&job) && steps <= MAX_STEPS_PER_CALL;
        match calls.last_mut().zip(waiting.last_mut()) {
            Some((call, waiters)) if joins(call) => {
                call.works.push(job.work);
                waiters.push(job.done);
            }
            _ => {
                steps = job.work.steps.len();
                calls.push(Call::new(job.work, job.manner == Manner::Asking));
                waiting.push(smallvec![job.done]);
            }
        }
    }
    (calls, waiting)
}

async fn send(shard: &Shard, connection: Connection, mut calls: Vec<Call>, waiting: Waiting, deadline: Instant) {
    let (redis, used) = (Arc::clone(&shard.redis), connection.clone());
    let mut exchanging = Box::pin(async move {
        call::exchange(&redis, &used, &mut calls, deadline).await;
        calls
    });
    let Ok(calls) = timeout_at(deadline, &mut exchanging).await else {
        shard.was_slow();
        let charges = |Call { works, outcome, is_asking, .. }| {
            let done = works.into_iter().zip(outcome.and_then(Result::ok).unwrap_or_default());
            done.map(move |(work, answers)| Unwanted { work, answers, is_asking })
        };
        return give_back(shard, connection, async move { exchanging.await.into_iter().flat_map(charges).collect() });
    };
    let unwanted = deliver(shard, calls, waiting);
    if !unwanted.is_empty() {
        give_back(shard, connection, async { unwanted });
    }
}

/// Returns the answers that nobody waits for any more.
fn deliver(shard: &Shard, calls: Vec<Call>, waiting: Waiting) -> Vec<Unwanted> {
    if calls.iter().any(|call| call.outcome.is_none()) {
        shard.was_slow();
    } else if calls.iter().any(|call| matches!(call.outcome, Some(Ok(_)))) {
        shard.answered();
    }
    let mut unwanted = Vec::new();
    for (call, waiters) in calls.into_iter().zip(waiting) {
        let jobs = call.works.into_iter().zip(waiters);
        match call.outcome {
            Some(Ok(answers)) => {
                for ((work, done), answers) in jobs.zip(answers) {
                    if let Err(Outcome::Decided(answers)) = done.send(Outcome::Decided(answers)) {
                        unwanted.push(Unwanted { work, answers, is_asking: call.is_asking });
                    }
                }
            }
            Some(Err(error)) => {
                let Some(redirect) = shard.judge(&error) else { continue };
                jobs.for_each(|(work, done)| drop(done.send(Outcome::Redirected(Box::new(work), redirect.clone()))));
            }
            None => {}
        }
    }
    unwanted
}

fn give_back(shard: &Shard, connection: Connection, unwanted: impl Future<Output = Vec<Unwanted>> + Send + 'static) {
    let (redis, deadline) = (Arc::clone(&shard.redis), Instant::now() + AFTERMATH);
    tokio::spawn(timeout_at(
        deadline,
        async move { call::give_back(&redis, &connection, unwanted.await, deadline).await },
    ));
}
