//! Sends a worker's jobs: at once when idle, and otherwise together with all that gathered meanwhile.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::script::{self, Work};
use super::supervisor::Supervisor;
use crate::store::Answers;

pub const MAX_QUEUED_JOBS: usize = 16_384;
/// Keeps one script call, during which Redis serves nobody else, to about a millisecond.
const MAX_JOBS_PER_CALL: usize = 128;

/// `done` is dropped if Redis does not decide the work.
pub struct Job {
    pub work: Work,
    pub deadline: Instant,
    pub done: oneshot::Sender<Answers>,
}

/// Jobs come in the order of their deadlines, so one timer for each call bounds every request's wait.
pub async fn run(supervisor: Arc<Supervisor>, mut queue: mpsc::Receiver<Job>) {
    let mut jobs = Vec::new();
    while queue.recv_many(&mut jobs, MAX_QUEUED_JOBS).await > 0 {
        let is_cluster = supervisor.redis.is_cluster();
        if !is_cluster && jobs.len() <= MAX_JOBS_PER_CALL {
            if call(&supervisor, jobs.drain(..)).await == Pace::Slow {
                supervisor.was_slow();
            }
            continue;
        }
        let slot = |job: &Job| if is_cluster { job.work.1[0].claim.key.subject } else { 0 };
        jobs.sort_by_key(slot);
        let mut calls: Vec<Vec<Job>> = Vec::new();
        for job in jobs.drain(..) {
            match calls.last_mut() {
                Some(call) if slot(&call[0]) == slot(&job) && call.len() < MAX_JOBS_PER_CALL => call.push(job),
                _ => calls.push(vec![job]),
            }
        }
        let paces = join_all(calls.into_iter().map(|jobs| call(&supervisor, jobs.into_iter()))).await;
        if paces.contains(&Pace::Slow) {
            supervisor.was_slow();
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Pace {
    InTime,
    Slow,
}

/// A call that timed out may still run, so it is never sent again.
async fn call(supervisor: &Supervisor, jobs: impl Iterator<Item = Job>) -> Pace {
    let mut deadline = Instant::now() + supervisor.redis.timeout;
    let (work, waiting): (Vec<_>, Vec<_>) =
        jobs.inspect(|job| deadline = deadline.min(job.deadline)).map(|job| (job.work, job.done)).unzip();
    let Some(mut connection) = supervisor.connection() else { return Pace::InTime };
    match timeout_at(deadline, script::decide(&supervisor.redis, &mut connection, &work)).await {
        Ok(Ok(answers)) => {
            let mut answers = answers.into_iter();
            for ((_, steps), done) in work.iter().zip(waiting) {
                let _ = done.send(answers.by_ref().take(steps.len()).collect());
            }
        }
        Ok(Err(error)) => supervisor.failed(&error),
        Err(_) => return Pace::Slow,
    }
    Pace::InTime
}
