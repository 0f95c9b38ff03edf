//! One runtime's way to Redis.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use parking_lot::Mutex;
use redis::{RedisResult, cmd};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use super::Redis;
use super::batch::{self, Claims, Job};
use super::board::Board;
use super::connection::Connection;
use super::refusals::Refusals;
use super::supervisor::Supervisor;
use crate::limit::Algorithm;
use crate::store::{Claim, Op, Unavailable};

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

    pub async fn take(&self, claims: &mut [Claim], now: u64) -> Result<(), Unavailable> {
        let refunds = self.supervisor.redis.refunds.load(Acquire);
        if !self.refusals.lock().recall(claims, now, refunds) {
            self.run(Op::Take, claims).await?;
            self.refusals.lock().remember(claims, now, refunds);
        }
        Ok(())
    }

    pub async fn settle(&self, op: Op, claims: &mut [Claim]) -> Result<(), Unavailable> {
        let outcome = self.run(op, claims).await;
        let frees_units =
            |claim: &Claim| (op == Op::Clear || claim.refund > 0) && claim.rule.algorithm != Algorithm::Concurrency;
        if claims.iter().any(frees_units) {
            self.supervisor.redis.refunds.fetch_add(1, Release);
        }
        outcome
    }

    pub async fn run(&self, op: Op, claims: &mut [Claim]) -> Result<(), Unavailable> {
        let Some(subject) = claims.first().map(|claim| claim.key.subject) else { return Ok(()) };
        if self.supervisor.redis.is_cluster() && claims.iter().any(|claim| claim.key.subject != subject) {
            return Box::pin(self.run_across_slots(op, claims)).await;
        }
        claims.copy_from_slice(&self.submit(op, Claims::from_slice(claims))?.await.map_err(|_| Unavailable)?);
        Ok(())
    }

    /// Scans, because a key names all of a counter's values and `subjects` may be only one of them.
    pub async fn reset(&self, subjects: &[u64]) -> Result<usize, Unavailable> {
        let wanted: Vec<String> = subjects.iter().map(|subject| format!("{subject:016x}")).collect();
        let pattern = format!("{}{{*", self.supervisor.redis.prefix);
        let mut removed = 0;
        for primary in self.command(async |redis| redis.primaries().await).await? {
            let mut cursor = 0u64;
            loop {
                let scan = cmd("SCAN").arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(2000).clone();
                let (next, keys): (u64, Vec<Vec<u8>>) =
                    self.command(async |redis| redis.query_primary(&scan, primary).await).await?;
                for key in
                    keys.iter().filter(|key| wanted.iter().any(|hash| String::from_utf8_lossy(key).contains(hash)))
                {
                    removed += self.command(async |redis| redis.query::<usize>(cmd("DEL").arg(key)).await).await?;
                }
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
        self.supervisor.redis.refunds.fetch_add(1, Release);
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

    fn submit(&self, op: Op, claims: Claims) -> Result<oneshot::Receiver<Claims>, Unavailable> {
        if !self.supervisor.is_up() {
            return Err(Unavailable);
        }
        let (done, answer) = oneshot::channel();
        let job = Job { op, claims, deadline: Instant::now() + self.supervisor.redis.timeout, done };
        self.queue.try_send(job).map(|()| answer).map_err(|_| Unavailable)
    }

    /// No script can span slots, so each part reserves by itself, and all give back if one refuses or fails.
    async fn run_across_slots(&self, op: Op, claims: &mut [Claim]) -> Result<(), Unavailable> {
        let mut subjects: Vec<u64> = claims.iter().map(|claim| claim.key.subject).collect();
        subjects.sort_unstable();
        subjects.dedup();
        let part = |subject: &u64| claims.iter().filter(|claim| claim.key.subject == *subject).copied().collect();
        let answers: Vec<_> = subjects.iter().map(|subject| self.submit(op, part(subject))).collect();
        let mut outcome = Ok(());
        for (subject, answer) in subjects.iter().zip(answers) {
            match async { answer.ok()?.await.ok() }.await {
                Some(decided) => claims
                    .iter_mut()
                    .filter(|claim| claim.key.subject == *subject)
                    .zip(decided)
                    .for_each(|(claim, new)| *claim = new),
                None => outcome = Err(Unavailable),
            }
        }
        if op == Op::Take && (outcome.is_err() || claims.iter().any(Claim::refuses)) {
            for claim in claims.iter_mut().filter(|claim| claim.charged_at.is_some()) {
                // Not awaited: the queue keeps it ahead of this worker's later requests.
                drop(self.submit(Op::Amend, [claim.amended(claim.cost, 0)].into()));
                (claim.charged_at, claim.standing.used) = (None, claim.standing.used.saturating_sub(claim.cost));
            }
        }
        outcome
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.supervising.abort();
    }
}
