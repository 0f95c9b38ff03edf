//! One runtime's way to Redis.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use parking_lot::Mutex;
use redis::{RedisResult, cmd};
use smallvec::{SmallVec, smallvec};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use super::Redis;
use super::batch::{self, Job};
use super::board::Board;
use super::connection::Connection;
use super::refusals::Refusals;
use super::script::{self, Op, Step, Work};
use super::supervisor::Supervisor;
use crate::limit::{Algorithm, CounterKey};
use crate::store::{Amendment, Answer, Answers, Change, Claim, Reset, Unavailable};

/// For the operator's commands, which no request waits on.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Link {
    supervisor: Arc<Supervisor>,
    supervising: AbortHandle,
    queue: mpsc::Sender<Job>,
    refusals: Mutex<Refusals>,
}

impl Link {
    pub async fn start(redis: Arc<Redis>) -> Self {
        let supervisor = Arc::new(Supervisor::new(redis));
        let (queue, jobs) = mpsc::channel(batch::MAX_QUEUED_JOBS);
        let (tried, first_attempt) = oneshot::channel();
        tokio::spawn(batch::run(Arc::clone(&supervisor), jobs));
        let supervising = tokio::spawn(Arc::clone(&supervisor).run(tried)).abort_handle();
        let _ = first_attempt.await;
        Self { supervisor, supervising, queue, refusals: Mutex::default() }
    }

    /// The answers to claims that were refused a moment ago.
    pub fn recall(&self, claims: &[Claim]) -> Option<Answers> {
        let redis = &self.supervisor.redis;
        self.refusals.lock().recall(claims, || redis.time.now(), redis.refunds.load(Acquire))
    }

    /// An answer that Redis did not give is uncounted. In a cluster each slot's claims are charged by themselves.
    pub async fn take(&self, claims: &[Claim]) -> Answers {
        let redis = &self.supervisor.redis;
        let (now, refunds) = (redis.time.now(), redis.refunds.load(Acquire));
        let answers = self.run(claims.iter().map(|claim| (Op::Take, Step { claim: *claim, refund: 0, at: 0 }))).await;
        self.refusals.lock().remember(claims, &answers, now, refunds);
        answers
    }

    pub async fn peek(&self, claims: &[Claim]) -> Result<Answers, Unavailable> {
        let answers = self.run(claims.iter().map(|claim| (Op::Peek, Step { claim: *claim, refund: 0, at: 0 }))).await;
        let is_whole = claims.iter().zip(&answers).all(|(claim, answer)| answer.source.is_some() || !claim.enforces());
        if is_whole { Ok(answers) } else { Err(Unavailable) }
    }

    pub async fn amend(&self, amendments: &[Amendment]) -> Answers {
        let step = |Amendment { receipt, change }: &Amendment| {
            let (op, refund, cost) = match *change {
                Change::Adjust { refund, cost } => (Op::Adjust, refund, cost),
                Change::Clear => (Op::Clear, 0, 0),
            };
            (op, Step { claim: Claim { cost, ..receipt.claim }, refund, at: receipt.at })
        };
        let answers = self.run(amendments.iter().map(step).collect::<Vec<_>>().into_iter()).await;
        if amendments.iter().any(|amendment| amendment.receipt.claim.rule.algorithm != Algorithm::Concurrency) {
            self.supervisor.redis.refunds.fetch_add(1, Release);
        }
        answers
    }

    /// Scans, because a key names all of a counter's values and a reset may know only one of them.
    pub async fn reset(&self, mut reset: Reset) -> Result<usize, Unavailable> {
        if reset.needs_signposts() {
            self.scan(|key| {
                reset.follow(key);
                false
            })
            .await?;
        }
        let removed = self.scan(|key| reset.clears(key)).await;
        self.supervisor.redis.refunds.fetch_add(1, Release);
        removed
    }

    /// Shows `removes` every counter's key, and says how many it removed.
    async fn scan(&self, mut removes: impl FnMut(&CounterKey) -> bool) -> Result<usize, Unavailable> {
        let prefix = &self.supervisor.redis.prefix;
        let (pattern, mut removed) = (format!("{prefix}{{*"), 0);
        for primary in self.command(async |redis| redis.primaries().await).await? {
            let mut cursor = 0u64;
            loop {
                let scan = cmd("SCAN").arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(2000).clone();
                let (next, mut names): (u64, Vec<Vec<u8>>) =
                    self.command(async |redis| redis.query_primary(&scan, primary).await).await?;
                names.retain(|name| script::read_key(name, prefix).is_some_and(|key| removes(&key)));
                for name in &names {
                    removed += self.command(async |redis| redis.query::<usize>(cmd("DEL").arg(name)).await).await?;
                }
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(removed)
    }

    pub fn board(&self) -> Board<'_> {
        Board::new(self, &self.supervisor.redis.prefix)
    }

    pub(super) async fn command<T>(
        &self,
        run: impl AsyncFnOnce(&mut Connection) -> RedisResult<T>,
    ) -> Result<T, Unavailable> {
        let mut connection = self.supervisor.connection().ok_or(Unavailable)?;
        timeout(COMMAND_TIMEOUT, run(&mut connection)).await.ok().and_then(Result::ok).ok_or(Unavailable)
    }

    /// Steps with the same operation are one job, unless a cluster keeps their subjects apart.
    async fn run(&self, steps: impl ExactSizeIterator<Item = (Op, Step)>) -> Answers {
        let is_cluster = self.supervisor.redis.is_cluster();
        let mut answers = Answers::from_elem(Answer::UNCOUNTED, steps.len());
        let mut jobs = SmallVec::<[(Work, SmallVec<[usize; 4]>); 1]>::new();
        for (index, (op, step)) in steps.enumerate() {
            let belongs = |(own, steps): &Work| {
                *own == op && (!is_cluster || steps[0].claim.key.subject == step.claim.key.subject)
            };
            match jobs.iter_mut().find(|(work, _)| belongs(work)) {
                Some(((_, steps), indexes)) => {
                    steps.push(step);
                    indexes.push(index);
                }
                None => jobs.push(((op, smallvec![step]), smallvec![index])),
            }
        }
        let sent: SmallVec<[_; 1]> =
            jobs.into_iter().filter_map(|(work, indexes)| Some((self.submit(work)?, indexes))).collect();
        for (decided, indexes) in sent {
            indexes
                .into_iter()
                .zip(decided.await.unwrap_or_default())
                .for_each(|(index, answer)| answers[index] = answer);
        }
        answers
    }

    fn submit(&self, work: Work) -> Option<oneshot::Receiver<Answers>> {
        if !self.supervisor.is_up() {
            return None;
        }
        let (done, answers) = oneshot::channel();
        self.queue.try_send(Job { work, deadline: Instant::now() + self.supervisor.redis.timeout, done }).ok()?;
        Some(answers)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.supervising.abort();
    }
}
