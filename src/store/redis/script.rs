//! Keys, arguments and answers of `decide.lua`.

use std::sync::LazyLock;

use bytes::{Buf, BufMut};
use redis::{ErrorKind, RedisResult, Script};

use super::Redis;
use super::connection::Connection;
use crate::limit::{CounterKey, Standing};
use crate::store::{Claim, Op, Place};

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

/// Runs the jobs in order and fills in their claims. In a cluster they must all have one subject.
pub async fn decide<J: AsMut<[Claim]> + AsRef<[Claim]>>(
    redis: &Redis,
    connection: &mut Connection,
    jobs: &mut [(Op, J)],
) -> RedisResult<()> {
    let answers: Vec<u8> = match connection.query(&command(redis, ["EVALSHA", SCRIPT.get_hash()], jobs)).await {
        // The script did not run, so this cannot charge twice. EVAL also leaves it cached.
        Err(error) if error.code() == Some("NOSCRIPT") => {
            connection.query(&command(redis, ["EVAL", SOURCE], jobs)).await?
        }
        other => other?,
    };
    let mut answers = &answers[..];
    if answers.len() != ANSWER_BYTES * claim_count(jobs) + 4 {
        return Err((ErrorKind::UnexpectedReturnType, "the script's answer has the wrong length").into());
    }
    for claim in jobs.iter_mut().flat_map(|(_, claims)| claims.as_mut()) {
        let fits = answers.get_u8() == 1;
        let [used, reset, wait, charged_at] = std::array::from_fn(|_| answers.get_f64_le());
        claim.standing = Standing { fits, used: used as u64, reset: reset as u64, wait: wait as u64 };
        (claim.place, claim.charged_at) = (Place::Redis, (charged_at >= 0.0).then_some(charged_at as u64));
    }
    redis.note_corruption(answers.get_u32_le());
    Ok(())
}

fn claim_count<J: AsRef<[Claim]>>(jobs: &[(Op, J)]) -> usize {
    jobs.iter().map(|(_, claims)| claims.as_ref().len()).sum()
}

fn command<J: AsRef<[Claim]>>(redis: &Redis, call: [&str; 2], jobs: &[(Op, J)]) -> redis::Cmd {
    let count = claim_count(jobs);
    let mut command = redis::Cmd::with_capacity(count + 5, count * 128 + 64);
    command.arg(call[0]).arg(call[1]).arg(count);
    let (mut name, mut packed) = (Vec::with_capacity(80), Vec::with_capacity(count * 56));
    for (op, claims) in jobs {
        packed.put_u8(*op as u8);
        packed.put_u16_le(claims.as_ref().len() as u16);
        for Claim { key, rule, cost, refund, group, charged_at, .. } in claims.as_ref() {
            write_key(&mut name, &redis.prefix, key);
            command.arg(&name[..]);
            packed.put_u8(rule.algorithm as u8);
            packed.put_u16_le(*group);
            for number in [rule.limit, rule.window.code(), rule.capacity, *cost, *refund] {
                packed.put_f64_le(number as f64);
            }
            packed.put_f64_le(charged_at.map_or(-1.0, |at| at as f64));
        }
    }
    command.arg(redis.clock.manual_time().unwrap_or(0)).arg(&packed[..]);
    command
}
