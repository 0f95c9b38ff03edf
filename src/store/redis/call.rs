//! Script calls, sent to one server in one write. A call is sent again only when the server has said that it did nothing.

use std::sync::atomic::Ordering::Release;

use bytes::Buf;
use redis::{Cmd, ErrorKind, RedisError, RedisResult, Value};
use tokio::time::Instant;

use super::connection::Connection;
use super::decide;
use super::server::Redis;
use super::slide::{self, Tally};
use super::work::{Op, Preamble, Step, Work};
use crate::store::{Answer, Answers};

/// The script may be missing, then find the call late by a clock that has jumped, then leave it to the other script.
const MAX_TRIES: usize = 5;

/// In the order in which they are sent, so that a refund makes room for a request of the same round.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// It is as good late as never.
    Other,
    Take,
    Slide,
}

impl Kind {
    pub fn of(work: &Work) -> Self {
        match work.op {
            Op::Take if slide::can_do(work) => Self::Slide,
            Op::Take => Self::Take,
            Op::Peek | Op::Adjust | Op::Clear => Self::Other,
        }
    }
}

/// Works of one kind and one slot.
pub struct Call {
    pub kind: Kind,
    pub works: Vec<Work>,
    /// The slot is being moved to this server.
    pub is_asking: bool,
    with_source: bool,
    /// With the answers of each work. `None` as long as it has done nothing.
    pub outcome: Option<RedisResult<Vec<Answers>>>,
}

impl Call {
    pub fn new(work: Work, is_asking: bool) -> Self {
        Self { kind: Kind::of(&work), works: vec![work], is_asking, with_source: false, outcome: None }
    }

    fn tally(&self) -> Option<Tally<'_>> {
        if self.kind == Kind::Slide { Tally::of(&self.works) } else { None }
    }

    /// What follows the time in the script's reply.
    fn read(&self, tally: Option<&Tally<'_>>, now: u64, mut packed: &[u8], redis: &Redis) -> RedisResult<Vec<Answers>> {
        redis.note_corruption(packed.try_get_f64_le().unwrap_or(0.0) as u32);
        let answers = match tally {
            Some(tally) => tally.answers(now, packed),
            None => decide::answers(&self.works, packed),
        };
        answers.ok_or_else(malformed)
    }
}

/// What a reply means for its call.
enum Sequel {
    Over(RedisResult<Vec<Answers>>),
    NeedsSource,
    NeedsDecide,
    Late,
}

/// Gives each call an outcome, unless `deadline` passes first. It sets no timer itself.
pub async fn exchange(redis: &Redis, connection: &Connection, calls: &mut [Call], deadline: Instant) {
    for _ in 0..MAX_TRIES {
        let mut open: Vec<&mut Call> = calls.iter_mut().filter(|call| call.outcome.is_none()).collect();
        if open.is_empty() || Instant::now() >= deadline {
            return;
        }
        let sequels = try_once(redis, connection, &open, deadline).await;
        for (call, sequel) in open.iter_mut().zip(sequels) {
            match sequel {
                Sequel::Over(outcome) => call.outcome = Some(outcome),
                Sequel::NeedsSource => call.with_source = true,
                Sequel::NeedsDecide => call.kind = Kind::Take,
                Sequel::Late => {}
            }
        }
    }
}

async fn try_once(redis: &Redis, connection: &Connection, calls: &[&mut Call], deadline: Instant) -> Vec<Sequel> {
    let time = redis.dictates_time.then(|| redis.time.now());
    // A hung server runs what it was sent when it wakes. By then the request has had its answer, and must cost nothing.
    let deadline = connection.time_at(deadline).filter(|_| time.is_none());
    let tallies: Vec<_> = calls.iter().map(|call| call.tally()).collect();
    let mut commands = redis::Pipeline::with_capacity(calls.len());
    for (call, tally) in calls.iter().zip(&tallies) {
        let deadline = deadline.filter(|_| call.kind != Kind::Other);
        let preamble = Preamble { prefix: &redis.prefix, time, deadline, with_source: call.with_source };
        if call.is_asking {
            commands.cmd("ASKING");
        }
        let command: Cmd =
            tally.as_ref().map_or_else(|| decide::command(preamble, &call.works), |tally| tally.command(preamble));
        commands.add_command(command);
    }
    let mut replies = match connection.query_each(&commands).await {
        Ok(replies) => replies,
        Err(error) => return calls.iter().map(|_| Sequel::Over(Err(error.clone()))).collect(),
    };
    let mut latest = None;
    let judge = |(call, tally): (&&mut Call, &Option<Tally<'_>>)| match replies.nth(call.is_asking.into()) {
        Some(Err(error)) if error.code() == Some("NOSCRIPT") => Sequel::NeedsSource,
        Some(Err(error)) => Sequel::Over(Err(error)),
        Some(Ok(Value::BulkString(reply))) if reply.len() >= 8 => {
            let mut packed = &reply[..];
            let now = *latest.insert(packed.get_f64_le() as u64);
            match packed {
                [] if deadline.is_some_and(|deadline| now > deadline) => Sequel::Late,
                [] => Sequel::NeedsDecide,
                _ => Sequel::Over(call.read(tally.as_ref(), now, packed, redis)),
            }
        }
        _ => Sequel::Over(Err(malformed())),
    };
    let sequels = calls.iter().zip(&tallies).map(judge).collect();
    if let Some(now) = latest {
        connection.note_time(now);
    }
    sequels
}

/// A work that was done for a request that no longer waits.
pub struct Unwanted {
    pub work: Work,
    pub answers: Answers,
    /// Its slot is being moved to this shard, which would turn a plain refund away.
    pub is_asking: bool,
}

/// Undoes the charges of works whose requests no longer wait for them. It uses the connection that made them, which
/// works even if its shard is by now out of use.
pub async fn give_back(redis: &Redis, connection: &Connection, unwanted: Vec<Unwanted>, deadline: Instant) {
    let undo = |Unwanted { work, answers, is_asking }| {
        let refund =
            |(step, answer): (&Step, &Answer)| Some(Step::amending(&step.claim.receipt(answer)?.settled_at(0)).1);
        let steps: smallvec::SmallVec<_> = work.steps.iter().zip(&answers).filter_map(refund).collect();
        (work.op == Op::Take && !steps.is_empty()).then(|| Call::new(Work { op: Op::Adjust, steps, ..work }, is_asking))
    };
    let mut calls: Vec<Call> = unwanted.into_iter().filter_map(undo).collect();
    exchange(redis, connection, &mut calls, deadline).await;
    redis.refunds.fetch_add(1, Release);
}

fn malformed() -> RedisError {
    (ErrorKind::UnexpectedReturnType, "the script's answer has the wrong form").into()
}
