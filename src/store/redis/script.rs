//! Keys, arguments and answers of `decide.lua`.

use std::sync::LazyLock;

use bytes::{Buf, BufMut};
use redis::{ErrorKind, RedisResult, Script};
use smallvec::SmallVec;

use super::Redis;
use super::connection::Connection;
use crate::limit::{CounterKey, Standing};
use crate::store::{Answer, Claim, Source};

const SOURCE: &str = include_str!("decide.lua");
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(SOURCE));
const ANSWER_BYTES: usize = 33;

/// `<prefix>{<subject>}:<detail>:<rule>`. The braces put one subject's counters in one cluster slot.
pub fn write_key(name: &mut Vec<u8>, prefix: &str, key: &CounterKey) {
    name.clear();
    name.extend_from_slice(prefix.as_bytes());
    for (before, number) in [("{", key.subject), ("}:", key.detail), (":", key.rule)] {
        let mut digits = [0; 16];
        hex::encode_to_slice(number.to_be_bytes(), &mut digits).expect("8 bytes make 16 digits");
        name.extend_from_slice(before.as_bytes());
        name.extend_from_slice(&digits);
    }
}

/// The key that [`write_key`] gave this name.
pub fn read_key(name: &[u8], prefix: &str) -> Option<CounterKey> {
    let (subject, rest) = str::from_utf8(name).ok()?.strip_prefix(prefix)?.strip_prefix('{')?.split_once("}:")?;
    let (detail, rule) = rest.split_once(':')?;
    let [subject, detail, rule] = [subject, detail, rule].map(|digits| u64::from_str_radix(digits, 16).ok());
    Some(CounterKey { subject: subject?, detail: detail?, rule: rule? })
}

/// The numbers are shared with `decide.lua`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Take = 1,
    Peek = 2,
    Adjust = 3,
    Clear = 4,
}

/// A claim as the script takes it. `refund` and `at` are an adjustment's.
#[derive(Clone, Copy)]
pub struct Step {
    pub claim: Claim,
    pub refund: u64,
    pub at: u64,
}

/// Steps that are decided together.
pub type Work = (Op, SmallVec<[Step; 4]>);

/// Runs the jobs in order, and answers all of their steps. In a cluster they must all have one subject.
pub async fn decide(redis: &Redis, connection: &mut Connection, jobs: &[Work]) -> RedisResult<Vec<Answer>> {
    let packed: Vec<u8> = match connection.query(&command(redis, ["EVALSHA", SCRIPT.get_hash()], jobs)).await {
        // The script did not run, so this cannot charge twice. EVAL also leaves it cached.
        Err(error) if error.code() == Some("NOSCRIPT") => {
            connection.query(&command(redis, ["EVAL", SOURCE], jobs)).await?
        }
        other => other?,
    };
    if packed.len() != ANSWER_BYTES * step_count(jobs) + 4 {
        return Err((ErrorKind::UnexpectedReturnType, "the script's answer has the wrong length").into());
    }
    let (answers, mut corrupt) = packed.split_at(packed.len() - 4);
    redis.note_corruption(corrupt.get_u32_le());
    let unpack = |mut answer: &[u8]| {
        let fits = answer.get_u8() == 1;
        let [used, reset, wait, charged_at] = std::array::from_fn(|_| answer.get_f64_le());
        Answer {
            standing: Standing { fits, used: used as u64, reset: reset as u64, wait: wait as u64 },
            source: Some(Source::Redis),
            charged_at: (charged_at >= 0.0).then_some(charged_at as u64),
        }
    };
    Ok(answers.chunks(ANSWER_BYTES).map(unpack).collect())
}

fn step_count(jobs: &[Work]) -> usize {
    jobs.iter().map(|(_, steps)| steps.len()).sum()
}

fn command(redis: &Redis, call: [&str; 2], jobs: &[Work]) -> redis::Cmd {
    let count = step_count(jobs);
    let mut command = redis::Cmd::with_capacity(count + 5, count * 128 + 64);
    command.arg(call[0]).arg(call[1]).arg(count);
    let (mut name, mut packed) = (Vec::with_capacity(80), Vec::with_capacity(count * 56));
    for (op, steps) in jobs {
        packed.put_u8(*op as u8);
        packed.put_u16_le(steps.len() as u16);
        for Step { claim: Claim { key, rule, cost, group, .. }, refund, at } in steps {
            write_key(&mut name, &redis.prefix, key);
            command.arg(&name[..]);
            packed.put_u8(rule.algorithm as u8);
            packed.put_u16_le(*group);
            for number in [rule.limit, rule.window.code(), rule.capacity, *cost, *refund, *at] {
                packed.put_f64_le(number as f64);
            }
        }
    }
    command.arg(if redis.dictates_time { redis.time.now() } else { 0 }).arg(&packed[..]);
    command
}
