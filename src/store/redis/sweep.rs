//! An operator's reset. It scans, because a key names all of a counter's values and a reset may know only one of them.

use std::sync::atomic::Ordering::Release;

use redis::cmd;

use super::health::Trouble;
use super::keys;
use super::link::Link;
use super::shard::{Declined, Shard};
use crate::limit::CounterKey;
use crate::store::reset::{Reset, ResetFailed};

/// Says how many counters it cleared. A shard that fails does not keep it from the others.
pub async fn reset(link: &Link, mut reset: Reset) -> Result<usize, ResetFailed> {
    let (shards, is_partial) = {
        let table = link.router.table();
        (table.shards(), table.is_partial())
    };
    let (mut removed, mut failures) = (0, Vec::from_iter(is_partial.then(|| "not every shard is known".to_owned())));
    for shard in shards.iter().filter(|_| reset.needs_signposts()).collect::<Vec<_>>() {
        let follow = |key: &CounterKey| {
            reset.follow(key);
            false
        };
        failures.extend(sweep(link, shard, follow).await.err().map(|trouble| describe(shard, &trouble)));
    }
    for shard in &shards {
        match sweep(link, shard, |key| reset.clears(key)).await {
            Ok(count) => removed += count,
            Err(trouble) => failures.push(describe(shard, &trouble)),
        }
    }
    link.router.redis.refunds.fetch_add(1, Release);
    failures.pop().map_or(Ok(removed), |cause| Err(ResetFailed { cause, removed }))
}

fn describe(shard: &Shard, trouble: &Trouble) -> String {
    match trouble.is_forbidden() {
        true => format!("a reset needs SCAN, which Redis at {} does not allow", shard.address),
        false => format!("Redis at {} failed: {}", shard.address, trouble.detail),
    }
}

/// Shows `removes` the key of every counter on the shard, and says how many it removed.
async fn sweep(link: &Link, shard: &Shard, mut removes: impl FnMut(&CounterKey) -> bool) -> Result<usize, Trouble> {
    let prefix = &shard.redis.prefix;
    let (pattern, mut cursor, mut removed) = (format!("{prefix}{{*"), "0".to_owned(), 0);
    loop {
        let scan = cmd("SCAN").arg(&cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(2000).clone();
        let names: Vec<Vec<u8>>;
        (cursor, names) = match shard.query(&scan, false).await {
            Ok(page) => redis::from_redis_value(page).map_err(|error| Trouble::new("error", error))?,
            Err(Declined::Failed(trouble)) => return Err(trouble),
            Err(Declined::Redirected(_)) => return Err(Trouble::new("redirected", "it redirected SCAN")),
        };
        for name in names {
            if let Some(key) = keys::read(&name, prefix).filter(&mut removes) {
                removed += link.command::<usize>(keys::slot(&key), cmd("DEL").arg(name)).await?;
            }
        }
        if cursor == "0" {
            return Ok(removed);
        }
    }
}
